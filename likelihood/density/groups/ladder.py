"""The likelihood of the ladder's upper rungs, marginalised over the moduli of all galaxies but the anchors.

Hosts in a volume have the prior exp(K Σ μ), with K = 0.6 ln 10. Under a limit on an apparent magnitude, of any
softness, the number that pass falls as exp(−K M) with the absolute magnitude M of what is limited, so each host adds
K M. Both terms are linear, and leave the likelihood Gaussian in M_W, M_B, 5 log H0 and the other coefficients.

An error that the hosts share changes the number that pass just as M does, so it has the same linear term. That term
shifts the error's mean, which is taken off the magnitudes.
"""

import jax.numpy as jnp
import numpy as np

from simulator.catalogue import Catalogue, Stars
from simulator.ladder.reduction import reduction_of
from simulator.ladder.rungs import (
    LN_VOLUME_PER_MAG,
    Rungs,
    coefficients_at,
    ladder_section,
    linear_values,
    rungs_of,
    upper_rungs,
)
from simulator.model.description import Model
from simulator.physics import Array, Values


def _volume_prior_slopes(model: Model, rungs: Rungs) -> np.ndarray:
    """Return d ln prior / dμ of the uniform-in-volume prior, for each galaxy whose modulus is marginalised."""
    is_host = np.arange(len(rungs.galaxies)) < len(rungs.hosts)
    return LN_VOLUME_PER_MAG * is_host * (ladder_section(model).hosts.selection != "flat")


def _corrected_magnitudes(model: Model, rungs: Rungs, ladder: Catalogue) -> np.ndarray:
    """Return the ladder's magnitudes, corrected for the shift that host selection gives to their correlated errors."""
    magnitudes = rungs.magnitudes_of(ladder)
    limited = rungs.limited_average(model)
    return magnitudes - LN_VOLUME_PER_MAG * rungs.shared_covariance(limited) if limited else magnitudes


def prepare(model: Model, catalogue: Catalogue) -> Stars:
    """Reduce the ladder to ln L = constant + tilt · β − |measured − root β|² / 2, in the coefficients β.

    The constant omits the magnitude limit's value and the range of the moduli, which depend on no parameter.
    """
    ladder = upper_rungs(model, catalogue)
    rungs = rungs_of(model, ladder)
    reduction = reduction_of(rungs)
    magnitudes = _corrected_magnitudes(model, rungs, ladder)
    volume = _volume_prior_slopes(model, rungs)
    tilt = reduction.moduli_slopes @ volume
    if limited := rungs.limited_average(model):
        tilt += LN_VOLUME_PER_MAG * limited.columns.sum(axis=0)
    at_zero = reduction.moduli(magnitudes, np.zeros(len(tilt)))
    constant = volume @ (at_zero + reduction.moduli_covariance @ volume / 2)
    constant -= (reduction.chi_squared(reduction.residuals(magnitudes)) + rungs.log_determinant) / 2
    constant += np.linalg.slogdet(reduction.moduli_covariance)[1] / 2
    constant -= (len(magnitudes) - len(volume)) * np.log(2 * np.pi) / 2
    measured = magnitudes @ reduction.projection
    return {"measured": measured, "root": reduction.root, "tilt": tilt, "constant": np.array(constant)}


def log_likelihood(model: Model, values: Values, data: Stars) -> Array:
    coefficients = jnp.stack(linear_values(model, values, jnp.log))
    residuals = data["measured"] - jnp.sum(data["root"] * coefficients, axis=1)
    return data["constant"] + jnp.sum(data["tilt"] * coefficients) - jnp.sum(residuals**2) / 2


def draw_moduli(model: Model, catalogue: Catalogue, draws: Values, rng: np.random.Generator) -> dict[str, Array]:
    """Draw the marginalised moduli from their normal distribution given each draw. Empty without a ladder."""
    if not model.ladder:
        return {}
    ladder = upper_rungs(model, catalogue)
    rungs = rungs_of(model, ladder)
    reduction = reduction_of(rungs)
    covariance = reduction.moduli_covariance
    mean = reduction.moduli(_corrected_magnitudes(model, rungs, ladder), coefficients_at(model, model.values(draws)))
    mean = mean + covariance @ _volume_prior_slopes(model, rungs)
    noise = rng.standard_normal((len(next(iter(draws.values()))), len(covariance)))
    moduli = mean + noise @ np.linalg.cholesky(covariance).T
    return {f"{name}.mu": column for name, column in zip(rungs.galaxies, moduli.T, strict=True)}
