"""The chance to pass a cut, for a quantity that is known and for one that is Gaussian."""

import jax.numpy as jnp

from likelihood.numerics.elementary import exp, log
from likelihood.numerics.normal import log_cdf, log_cdf2, log_normal
from simulator.catalogue import Stars
from simulator.model.cuts import Cut
from simulator.physics import Array, Values, add_up
from simulator.support.quadrature import gauss_legendre

SHARP = 1e-10  # stands for a width of zero, so that a sharp cut keeps finite gradients
_NODES_A_SIDE = 10


def width_of(gate: Cut, values: Values) -> Array:
    return jnp.maximum(values[gate.width], SHARP)


def log_pass_observed(gates: list[Cut], stars: Stars, values: Values) -> Array:
    """log S: the chance that stars with these observed values were selected."""
    return add_up(log_cdf(g.sign * (stars[g.quantity] - values[g.at]) / width_of(g, values)) for g in gates)


def log_pass_gaussians(
    values: Values, cuts: list[tuple[Cut, Array, Array]], covariance: Array, nodes: int = 24
) -> Array:
    """The log chance to pass up to two cuts, each given with the mean and variance of its quantity."""
    spreads = [jnp.sqrt(variance + width_of(gate, values) ** 2) for gate, _, variance in cuts]
    scores = [g.sign * (mean - values[g.at]) / sd for (g, mean, _), sd in zip(cuts, spreads, strict=True)]
    if len(cuts) < 2:
        return log_cdf(scores[0]) if cuts else jnp.zeros(())
    rho = cuts[0][0].sign * cuts[1][0].sign * covariance / (spreads[0] * spreads[1])
    h = scores[0]
    k = scores[1]
    rho = jnp.clip(rho, -1 + 1e-10, 1 - 1e-10)
    return log_cdf2(h, k, rho, nodes)


def log_pass_gaussian(gates: list[Cut], values: Values, mean: Array, variance: Array) -> Array:
    """The log chance that one Gaussian quantity passes its lower and upper cuts."""
    return log_pass_gaussians(values, [(gate, mean, variance) for gate in gates], variance)


def log_pass_window_and_cut(
    values: Values, window: tuple[list[Cut], Array, Array], cut: tuple[Cut, Array, Array], covariance: Array
) -> Array:
    """The log chance that x passes a lower and an upper cut, and that y, correlated with it, passes a third.

    P(both) = P(passes the nearer edge) − P(fails the farther) + P(fails both), each together with the third cut.
    The first two are bivariate normal integrals, and the last is small unless soft edges overlap.
    """
    (lower, upper), mean, variance = window
    gate, other, other_variance = cut
    low, high, low_width, high_width = values[lower.at], values[upper.at], *(width_of(g, values) for g in window[0])
    spread = jnp.sqrt(other_variance + width_of(gate, values) ** 2)
    score = gate.sign * (other - values[gate.at]) / spread
    slope = gate.sign * covariance / spread

    # From the side on which the selected x lie, both integrals are tails, and their difference keeps its precision.
    side = jnp.where(mean + slope * jnp.maximum(-score, 0) > (low + high) / 2, -1.0, 1.0)

    def log_beyond(at: Array, width: Array) -> Array:
        sd = jnp.sqrt(variance + width**2)
        return log_cdf2(side * (mean - at) / sd, score, jnp.clip(side * slope / sd, -1 + 1e-10, 1 - 1e-10), 24)

    near = log_beyond(jnp.where(side > 0, low, high), jnp.where(side > 0, low_width, high_width))
    far = log_beyond(jnp.where(side > 0, high, low), jnp.where(side > 0, high_width, low_width))

    # Each soft edge is a sharp one at a random place. Where the two cross, the x between them fail both.
    apart = jnp.hypot(low_width, high_width)
    gap = (high - low) / apart
    share = (low_width / apart) ** 2
    reach = jnp.sqrt(jnp.maximum(gap, 0) ** 2 + 32) - gap
    blurred = variance + share * high_width**2
    at, weights = (part.reshape(-1, *[1] * near.ndim) for part in gauss_legendre(_NODES_A_SIDE))
    log_crossed = log_cdf(-gap - reach * at)
    both = 0.0
    for stretch in (share * apart, (share - 1) * apart):
        offset = low + share * (high - low) + stretch * reach * at - mean
        third = (score + slope * offset / blurred) / jnp.sqrt(jnp.maximum(1 - slope**2 / blurred, 1e-20))
        terms = log_crossed + log_normal(offset, blurred) + log_cdf(third) - near
        both += jnp.abs(stretch) * reach * exp(jnp.minimum(terms, 50))
    share_left = 1 - exp(jnp.minimum(far - near, 50)) + jnp.sum(weights * both, axis=0)
    # Far out in a tail the nodes end too soon. There x sits at the nearer edge, and must only pass the farther.
    is_resolved = jnp.asarray(both)[-1] < 0.05 * share_left
    return near + jnp.where(is_resolved, log(jnp.maximum(share_left, 1e-300)), log_cdf(gap))
