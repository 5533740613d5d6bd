"""What the likelihoods share about one star: its population's density, and the product of its two measurements."""

from itertools import accumulate, pairwise

import jax
import jax.numpy as jnp

from likelihood.density.cuts import width_of
from likelihood.numerics.elementary import exp, log
from likelihood.numerics.normal import log_normal
from likelihood.numerics.quadrature import panel_rule
from simulator.catalogue import Stars
from simulator.components import metallicity
from simulator.components.photometry import DistanceEstimate
from simulator.model.cuts import Cut
from simulator.model.description import Model
from simulator.physics import Array, Values

WINDOW = 5.4  # standard deviations on each side of a star's most probable distance
ANYWHERE = (-12.0, 12.0)  # in ln d
_NODES_A_PANEL = 16

Limits = tuple[float, float]  # in ln d


def log_period(name: str, values: Values, stars: Stars) -> Array:
    """ln N(log P | μ_logP, σ_logP²), before selection."""
    return log_normal(stars["logP"] - values[f"{name}.mu_logP"], values[f"{name}.sigma_logP"] ** 2)


def log_covariates(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """The log density of each star's measured metallicity and covariates, before selection.

    Exact values count as noisy ones do, unless the model gives them no spread at all, or takes them as given.
    """
    total = jnp.zeros(())
    are_given = name in model.anchors and model.anchors[name].is_conditional
    for term in model.noisy_columns(name):
        exact_ones_count = term.measured == "exact" and model.range_of(term.sigma)[1] > 0 and not are_given
        if term.measured == "noisy" or exact_ones_count:
            total += metallicity.is_known(term, stars) * log_normal(*metallicity.about_the_mean(term, values, stars))
    return total


def peak(estimate: DistanceEstimate, parallax: Array, error: Array, limits: Limits) -> tuple[Array, Array]:
    """The ln d at which N(ln d | mean, variance) N(parallax | 1/d, error²) is greatest, and the curvature there.

    An integral does not depend on where its nodes lie, so no gradient passes through these.
    """
    mean, variance, parallax, error = jax.lax.stop_gradient((estimate.mean, estimate.variance, parallax, error))
    by_magnitude = 1 / variance
    by_parallax = 1 / error**2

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


def nodes_across_cuts(
    estimate: DistanceEstimate, gates: list[Cut], values: Values, zero: Array, error: Array, limits: Limits | None
) -> tuple[Array, Array]:
    """Nodes in ln d and their weights, for the photometric distance times the chance to pass cuts on parallax.

    A star at infinity has the parallax `zero`. Each cut's edge gets a panel of its own.
    """
    nearest, farthest = limits or (-jnp.inf, jnp.inf)
    centre = jnp.clip(estimate.mean, nearest, farthest)
    beyond = jnp.zeros(())
    marks = []
    for gate in gates[::-1]:  # upper limits on parallax come first in distance
        threshold = values[gate.at] - zero
        blur = jnp.sqrt(error**2 + width_of(gate, values) ** 2)
        marks += [-log(jnp.maximum(threshold + side * WINDOW * blur, 1e-5)) for side in (1, -1)]
        # A star that the photometry puts outside the cut passes only from the tail that reaches towards it.
        edge = peak(estimate, threshold, blur, limits or ANYWHERE)[0]
        beyond = jnp.maximum(beyond, gate.sign * (centre - edge))
    reach = jnp.sqrt(beyond**2 + WINDOW**2 * estimate.variance)
    low = jnp.maximum(centre - reach, nearest)
    high = jnp.minimum(centre + reach, farthest)
    inner_edges = accumulate([low, *(jnp.minimum(mark, high) for mark in marks)], jnp.maximum)
    edges = jax.lax.stop_gradient([*inner_edges, high])
    ln_distance, widths = panel_rule([(start, stop, _NODES_A_PANEL) for start, stop in pairwise(edges)], jnp)
    return ln_distance, widths + 1e-200  # a panel may be empty
