"""The two simpler likelihoods, which compare each parallax with a photometric one."""

import jax.numpy as jnp

from likelihood.numerics.normal import log_normal
from simulator import physics
from simulator.catalogue import Stars
from simulator.model.description import Model
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values


def _residuals(model: Model, name: str, values: Values, stars: Stars) -> tuple[Array, Array, Array]:
    """The photometric ln d, the parallax residual and its variance. Covariates are taken as exact."""
    absolute = physics.period_luminosity(values, stars["logP"])
    for term in model.linear_terms(name):
        absolute += values[term.coefficient] * (values[term.mu] if term.measured == "absent" else stars[term.column])
    ln_distance = physics.ln_distance_of(stars["mW"] - absolute)
    photometric = jnp.exp(-ln_distance)
    variance = (LN_DISTANCE_PER_MAG * photometric) ** 2 * (stars["mW_err"] ** 2 + values[f"{name}.sigma_int"] ** 2)
    variance += (values["f_parallax"] * stars["parallax_err"]) ** 2
    return ln_distance, stars["parallax"] - physics.observed_parallax(values, photometric), variance


def log_chi2(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """−χ²/2 for each star (Riess et al. 2021): no selection, and no log-variance term."""
    _, residual, variance = _residuals(model, name, values, stars)
    return -0.5 * residual**2 / variance


def log_linearised(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """The forward model to first order, for a population uniform in volume and a sharp cut.

    The volume gives a factor d³. A faint magnitude limit cancels it; a lower parallax limit turns it
    into (d / d_limit)³. Where a campaign has both, the parallax limit is taken to dominate.
    """
    ln_distance, residual, variance = _residuals(model, name, values, stars)
    cuts, volume = model.campaigns[name].cuts, 3 * ln_distance
    if "parallax_min" in cuts:
        limit = values[f"{name}.parallax_min"] - physics.observed_parallax(values, 0.0)
        volume += 3 * jnp.log(jnp.maximum(limit, 1e-6))
    elif "mW_max" in cuts:
        volume = 0.0
    return log_normal(residual, variance) + volume
