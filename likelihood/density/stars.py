"""What the likelihoods share about one star: its population's density, and the product of its two measurements."""

import jax
import jax.numpy as jnp

from likelihood.numerics.elementary import exp, log
from likelihood.numerics.normal import log_normal
from simulator.catalogue import Stars
from simulator.model.description import Model
from simulator.physics import Array, Values
from simulator.pieces import metallicity
from simulator.pieces.photometry import DistanceEstimate

WINDOW = 5.4  # standard deviations on each side of a star's most probable distance

Limits = tuple[float, float]  # in ln d


def log_period(name: str, values: Values, stars: Stars) -> Array:
    """ln N(log P | μ_logP, σ_logP²), before selection."""
    return log_normal(stars["logP"] - values[f"{name}.mu_logP"], values[f"{name}.sigma_logP"] ** 2)


def log_covariates(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """The log density of each star's measured metallicity and covariates, before selection.

    Exact values count as noisy ones do, unless the model gives them no spread at all.
    """
    total = 0.0
    for term in model.linear_terms(name):
        if term.measured == "noisy" or (term.measured == "exact" and model.range_of(term.sigma)[1] > 0):
            total += metallicity.is_known(term, stars) * log_normal(*metallicity.about_the_mean(term, values, stars))
    return total


def peak(estimate: DistanceEstimate, parallax: Array, error: Array, limits: Limits) -> tuple[Array, Array]:
    """The ln d at which N(ln d | mean, variance) N(parallax | 1/d, error²) is greatest, and the curvature there.

    An integral does not depend on where its nodes lie, so no gradient passes through these.
    """
    mean, variance, parallax, error = jax.lax.stop_gradient((estimate.mean, estimate.variance, parallax, error))
    by_magnitude, by_parallax = 1 / variance, 1 / error**2

    def newton_step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        nearest = jnp.clip(state[0], *limits)
        model = exp(-nearest)
        pull = model * (model - parallax) * by_parallax
        curvature = by_magnitude + model**2 * by_parallax
        curvature = jnp.maximum(curvature + pull, curvature / 2)
        return nearest - ((nearest - mean) * by_magnitude - pull) / curvature, curvature

    weight = variance * jnp.maximum(parallax, 0) ** 2 * by_parallax
    start = (mean - weight * log(jnp.maximum(parallax, 1e-9))) / (1 + weight)
    return jax.lax.fori_loop(0, 4, newton_step, (start, by_parallax))


def window(estimate: DistanceEstimate, parallax: Array, error: Array, limits: Limits) -> tuple[Array, Array]:
    """The stretch of ln d, within the limits, that holds the product of the two measurements."""
    point, curvature = peak(estimate, parallax, error, limits)
    reach = jnp.sqrt((point - jnp.clip(point, *limits)) ** 2 + WINDOW**2 / curvature)
    return jnp.maximum(point - reach, limits[0]), jnp.minimum(point + reach, limits[1])


def log_product(estimate: DistanceEstimate, parallax: Array, error: Array, ln_distance: Array, inverse: Array) -> Array:
    """The exponent of that product at `ln_distance`, where 1/d is `inverse`."""
    by_magnitude = (ln_distance - estimate.mean) ** 2 * (1 / estimate.variance)
    return -0.5 * (by_magnitude + (inverse - parallax) ** 2 * (1 / error**2))
