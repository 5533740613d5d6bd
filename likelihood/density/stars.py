"""Per-star terms that the likelihoods share: population densities, and quadrature nodes in distance."""

from itertools import accumulate, pairwise

import jax
import jax.numpy as jnp

from likelihood.density.cuts import width_of
from likelihood.numerics.elementary import exp, log
from likelihood.numerics.normal import log_normal
from likelihood.numerics.quadrature import panel_rule
from simulator.catalogue import Stars
from simulator.components import metallicity
from simulator.components.distances import DistanceEstimate
from simulator.components.photometry import LOG_COLOURS
from simulator.components.population import photometry_of
from simulator.model.cuts import Cut
from simulator.model.description import Model
from simulator.physics import Array, Values

WINDOW = 5.4  # standard deviations on each side of a star's most probable distance
NO_LIMITS = (-12.0, 12.0)  # in ln d
_NODES_PER_PANEL = 16

Limits = tuple[float, float]  # in ln d


def log_period(name: str, values: Values, stars: Stars) -> Array:
    """Return ln N(log P | μ_logP, σ_logP²) for each star, before selection."""
    return log_normal(stars["logP"] - values[f"{name}.mu_logP"], values[f"{name}.sigma_logP"] ** 2)


def log_covariates(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """Return the log density of each star's measured metallicity, covariates and colours, before selection.

    Exactly measured values contribute too, unless the model gives them zero spread or conditions on them.
    """
    total = photometry_of(model, name).colour_columns(values, stars).get(LOG_COLOURS, jnp.zeros(()))
    are_given = name in model.anchors and model.anchors[name].is_conditional
    for term in model.noisy_columns(name):
        exact_ones_count = term.measured == "exact" and model.range_of(term.sigma)[1] > 0 and not are_given
        if term.measured == "noisy" or exact_ones_count:
            total += metallicity.is_known(term, stars) * log_normal(
                *metallicity.population_residual(term, values, stars)
            )
    return total


def peak(estimate: DistanceEstimate, parallax: Array, error: Array, limits: Limits) -> tuple[Array, Array]:
    """Return the ln d that maximises N(ln d | mean, variance) N(parallax | 1/d, error²), and the curvature there.

    An integral does not depend on where its nodes lie, so no gradient passes through either result.
    """
    mean, variance, parallax, error = jax.lax.stop_gradient((estimate.mean, estimate.variance, parallax, error))
    photometric_precision = 1 / variance
    parallax_precision = 1 / error**2

    def newton_step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ln_distance = jnp.clip(state[0], *limits)
        predicted = exp(-ln_distance)
        score = predicted * (predicted - parallax) * parallax_precision
        curvature = photometric_precision + predicted**2 * parallax_precision
        curvature = jnp.maximum(curvature + score, curvature / 2)
        return ln_distance - ((ln_distance - mean) * photometric_precision - score) / curvature, curvature

    weight = variance * jnp.maximum(parallax, 0) ** 2 * parallax_precision
    start = (mean - weight * log(jnp.maximum(parallax, 1e-9))) / (1 + weight)
    return jax.lax.fori_loop(0, 4, newton_step, (start, parallax_precision))


def window(estimate: DistanceEstimate, parallax: Array, error: Array, limits: Limits) -> tuple[Array, Array]:
    """Return the interval of ln d, within `limits`, that holds the product of the photometric and parallax terms."""
    mode, curvature = peak(estimate, parallax, error, limits)
    half_width = jnp.sqrt((mode - jnp.clip(mode, *limits)) ** 2 + WINDOW**2 / curvature)
    return jnp.maximum(mode - half_width, limits[0]), jnp.minimum(mode + half_width, limits[1])


def log_product(estimate: DistanceEstimate, parallax: Array, error: Array, ln_distance: Array, inverse: Array) -> Array:
    """Return −χ²/2 of the photometric distance and the parallax at `ln_distance`, where 1/d is `inverse`."""
    photometric_chi2 = (ln_distance - estimate.mean) ** 2 * (1 / estimate.variance)
    return -0.5 * (photometric_chi2 + (inverse - parallax) ** 2 * (1 / error**2))


def nodes_across_cuts(
    estimate: DistanceEstimate, cuts: list[Cut], values: Values, zero_point: Array, error: Array, limits: Limits | None
) -> tuple[Array, Array]:
    """Return nodes in ln d and their weights, for ∫ N(ln d) P(pass the parallax cuts | d) d ln d.

    A star at infinity has the expected parallax `zero_point`. Each cut's edge gets a separate panel.
    """
    nearest, farthest = limits or (-jnp.inf, jnp.inf)
    centre = jnp.clip(estimate.mean, nearest, farthest)
    beyond = jnp.zeros(())
    breakpoints = []
    for cut in cuts[::-1]:  # upper limits on parallax come first in distance
        threshold = values[cut.at] - zero_point
        blur = jnp.sqrt(error**2 + width_of(cut, values) ** 2)
        breakpoints += [-log(jnp.maximum(threshold + side * WINDOW * blur, 1e-5)) for side in (1, -1)]
        # A star that the photometry puts outside the cut passes only from the tail that reaches towards it.
        edge = peak(estimate, threshold, blur, limits or NO_LIMITS)[0]
        beyond = jnp.maximum(beyond, cut.sign * (centre - edge))
    half_width = jnp.sqrt(beyond**2 + WINDOW**2 * estimate.variance)
    low = jnp.maximum(centre - half_width, nearest)
    high = jnp.minimum(centre + half_width, farthest)
    inner_edges = accumulate([low, *(jnp.minimum(point, high) for point in breakpoints)], jnp.maximum)
    edges = jax.lax.stop_gradient([*inner_edges, high])
    ln_distance, widths = panel_rule([(start, stop, _NODES_PER_PANEL) for start, stop in pairwise(edges)], jnp)
    return ln_distance, widths + 1e-200  # a panel may be empty
