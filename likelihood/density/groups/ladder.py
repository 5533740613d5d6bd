"""The likelihood of the ladder's upper rungs: every indicator's rows, and the distance prior of the free systems.

If all the indicators are Gaussian, the free moduli are integrated out in closed form. Otherwise they are latent
parameters, the Gaussian indicators are reduced to a quadratic form, and the others are evaluated row by row.

Hosts in a volume have the prior exp(K Σ μ), with K = 0.6 ln 10. Under a limit on an apparent magnitude, of any
softness, the number that pass falls as exp(−K M) with the absolute magnitude M of what is limited, so each host adds
K M. Both terms are linear, and leave the likelihood Gaussian in M_W, M_B, 5 log H0 and the other coefficients.

Selection also shifts the mean of an error that is common to all the hosts.
That shift is subtracted from the magnitudes.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from likelihood.density.groups import mixture
from likelihood.density.groups.raw_supernovae import RawSupernovaLikelihood
from likelihood.density.structure import padded, padded_length
from likelihood.numerics.normal import LOG_SQRT_2PI
from simulator.catalogue import Catalogue, Stars
from simulator.components.photometry import LOG_COLOURS
from simulator.model.description import Model
from simulator.physics import LN_VOLUME_PER_MAG, Array, Values
from simulator.systems.equations import (
    Systems,
    coefficients_at,
    systems_of,
    upper_rungs,
    with_moduli,
)
from simulator.systems.indicators import STARS, magnitudes_in, star_measurements
from simulator.systems.reduction import reduction_of

# Keys of the prepared data, which begin with a space so as to differ from the populations' names.
_REDUCED = " ladder"
_ROWS = " rows of "


def _volume_prior_slopes(systems: Systems) -> np.ndarray:
    """Return d ln prior / dμ of the uniform-in-volume prior, for each free system."""
    is_host = np.arange(len(systems.free)) < len(systems.hosts)
    return LN_VOLUME_PER_MAG * is_host * (systems.selection != "flat")


def _corrected_magnitudes(systems: Systems, ladder: Catalogue) -> np.ndarray:
    """Return the ladder's magnitudes, corrected for the shift that host selection gives to their correlated errors."""
    magnitudes = systems.stacked(magnitudes_in(ladder))
    limited = systems.limited_average
    return magnitudes - LN_VOLUME_PER_MAG * systems.shared_covariance(limited) if limited else magnitudes


def _reference_moduli(systems: Systems, magnitudes: np.ndarray) -> Stars:
    """Return the linear function of the coefficients from which each latent modulus is measured."""
    return {
        "reference": magnitudes @ systems.by_calibrators.weights,
        "reference slopes": -systems.by_calibrators.columns,
    }


def _free_moduli(reference: Stars, coefficients: Array, latents: Array, xp: ModuleType) -> Array:
    return (
        reference["reference"] + xp.sum(reference["reference slopes"] * coefficients[..., None, :], axis=-1) + latents
    )


def reduce_ladder(systems: Systems, ladder: Catalogue) -> Stars:
    """Reduce the Gaussian part to ln L = constant + linear · β − |measured − root β|² / 2.

    β holds the coefficients and any latent systems' moduli. The constant omits the value of the hosts' magnitude
    limit and the range of their moduli, which depend on no parameter.
    """
    magnitudes = _corrected_magnitudes(systems, ladder)
    has_latents = bool(systems.non_gaussian)
    reduction = reduction_of(systems, has_latents)
    of_latents, volume = np.split(_volume_prior_slopes(systems), [len(systems.free) * has_latents])
    limited = systems.limited_average
    of_coefficients = LN_VOLUME_PER_MAG * limited.columns.sum(axis=0) if limited else np.zeros(len(systems.names))
    linear = np.append(of_coefficients, of_latents) + reduction.moduli_slopes @ volume
    errors = [indicator.errors for indicator in systems.indicators.values() if indicator.is_gaussian]
    at_zero = reduction.moduli(magnitudes, np.zeros(len(linear)))
    constant = volume @ (at_zero + reduction.moduli_covariance @ volume / 2)
    constant -= reduction.chi_squared(reduction.residuals(magnitudes)) / 2
    constant -= sum(block.log_determinant / 2 + block.rank * LOG_SQRT_2PI for block in errors)
    constant += np.linalg.slogdet(reduction.moduli_covariance)[1] / 2 + len(systems.free) * LOG_SQRT_2PI
    measured = magnitudes @ reduction.projection
    reduced = {"measured": measured, "root": reduction.root, "linear": linear, "constant": np.array(constant)}
    return reduced | (_reference_moduli(systems, magnitudes) if has_latents else {})


class LadderLikelihood:
    """The likelihood of ladders that have the systems of the catalogue `ladder`.

    `latents` names the systems whose moduli are latent. Each latent is the modulus minus the weighted mean modulus of
    the system's calibrators, in mag, which is nearly independent of the coefficients. Every engine gives a latent a
    standard normal prior, so the likelihood divides by that density.
    """

    def __init__(self, model: Model, ladder: Catalogue) -> None:
        self.model = model
        systems = systems_of(model, ladder)
        self.indicators = {key: one for key, one in systems.non_gaussian.items() if not one.light_curves}
        self.raw_supernovae = RawSupernovaLikelihood(model, systems) if systems.has_light_curves else None
        self.has_latents = bool(systems.non_gaussian)
        self.latents = systems.free if self.has_latents else []

    def prepare(self, catalogue: Catalogue) -> dict[str, Stars]:
        """Return the Gaussian indicators' reduction, and the padded rows of each other indicator."""
        ladder = upper_rungs(self.model, catalogue)
        systems = systems_of(self.model, ladder)
        data = {_REDUCED: reduce_ladder(systems, ladder)}
        for key, indicator in self.indicators.items():
            magnitude = indicator.photometry.magnitude
            measured = star_measurements(ladder) if key == STARS else [magnitude]
            rows = systems.rows_of(key) | {name: magnitudes_in(ladder)[name] for name in measured}
            data[_ROWS + key] = padded(rows, padded_length(len(rows[magnitude])))
        return data | (self.raw_supernovae.prepare(systems, ladder) if self.raw_supernovae else {})

    def log_likelihood(self, values: Values, latents: Array, data: dict[str, Stars]) -> Array:
        """Return the log-likelihood of everything but the `other_terms` of any raw supernovae."""
        reduced = data[_REDUCED]
        unknowns = coefficients = coefficients_at(self.model, values, jnp)
        total = reduced["constant"]
        if self.has_latents:
            moduli = _free_moduli(reduced, coefficients, latents, jnp)
            unknowns = jnp.concatenate([coefficients, moduli])
            total += jnp.sum(latents**2) / 2
        if self.raw_supernovae:
            total += self.raw_supernovae.log_of_calibrators(values, data, moduli, coefficients)
        for key, indicator in self.indicators.items():
            rows = with_moduli(data[_ROWS + key], moduli, coefficients, jnp)
            rows |= indicator.photometry.colour_columns(values, rows)
            by_row = mixture.log_density(self.model, indicator, values, rows) + rows.get(LOG_COLOURS, 0.0)
            total += jnp.sum(rows["valid"] * (by_row + mixture.log_selection_of_colours(indicator, values, rows)))
        residuals = reduced["measured"] - jnp.sum(reduced["root"] * unknowns, axis=1)
        return total + jnp.sum(reduced["linear"] * unknowns) - jnp.sum(residuals**2) / 2

    def draw_moduli(
        self, catalogue: Catalogue, draws: Values, latents: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Return the free systems' moduli at each draw: from its `latents`, or else from their normal distribution."""
        ladder = upper_rungs(self.model, catalogue)
        systems = systems_of(self.model, ladder)
        magnitudes = _corrected_magnitudes(systems, ladder)
        coefficients = coefficients_at(self.model, self.model.values(draws))
        if self.has_latents:
            moduli = _free_moduli(_reference_moduli(systems, magnitudes), coefficients, latents, np)
        else:
            reduction = reduction_of(systems, False)
            covariance = reduction.moduli_covariance
            mean = reduction.moduli(magnitudes, coefficients) + covariance @ _volume_prior_slopes(systems)
            moduli = mean + rng.standard_normal((len(latents), len(covariance))) @ np.linalg.cholesky(covariance).T
        return {f"{name}.mu": column for name, column in zip(systems.free, moduli.T, strict=True)}
