"""The likelihood of an anchor's stars, which share one distance and may have outliers and a magnitude limit.

L = p(log P, [O/H]) S(mW) Σ_k w_k N_k(mW) / Σ_k w_k P_k(pass). A conditional anchor leaves out the periods' density.
"""

import jax.numpy as jnp
import numpy as np

from likelihood.density.cuts import log_pass_gaussian, log_pass_observed
from likelihood.density.groups import gaussian
from likelihood.density.stars import log_covariates, log_period
from likelihood.numerics.normal import log_mixture, log_normal
from simulator.catalogue import Stars
from simulator.components.population import group_of
from simulator.model.cuts import Cut
from simulator.model.description import Model
from simulator.physics import Array, Values


def _soft_or_inferred(model: Model, cuts: list[Cut]) -> list[Cut]:
    """Return the cuts that are soft or have an inferred threshold. Every catalogued star passes a fixed sharp cut."""
    return [cut for cut in cuts if model.range_of(cut.width)[1] > 0 or np.ptp(model.range_of(cut.at)) > 0]


def log_population(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """Return the log density of each selected star's period, metallicity and covariates."""
    covariates = log_covariates(model, name, values, stars)
    if model.anchors[name].is_conditional:
        return covariates
    cuts = model.cuts_of(name)
    detection = log_pass_gaussian(cuts, values, values[f"{name}.mu_logP"], values[f"{name}.sigma_logP"] ** 2)
    passed = log_pass_observed(_soft_or_inferred(model, cuts), stars, values)
    return log_period(name, values, stars) + covariates + passed - detection


def log_magnitudes(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """Return the magnitudes' log density: one term per star or, for correlated errors, per covariance eigenvector."""
    group = group_of(model, name)
    if group.is_gaussian:
        return log_normal(*gaussian.residuals(model, name, values, stars))
    parts = group.magnitudes(values, stars)
    weights = [part.weight for part in parts]
    total = log_mixture([log_normal(stars["mW"] - part.mean, part.variance) for part in parts], weights)
    if group.limit is None:
        return total
    log_pass = [log_pass_gaussian([group.limit], values, jnp.asarray(part.mean), part.variance) for part in parts]
    return (
        total
        + log_pass_observed(_soft_or_inferred(model, [group.limit]), stars, values)
        - log_mixture(log_pass, weights)
    )


def log_stars(model: Model, name: str, values: Values, stars: Stars) -> Array:
    return log_magnitudes(model, name, values, stars) + log_population(model, name, values, stars)
