"""The probability of passing selection cuts, for observed quantities and for Gaussian ones."""

import jax.numpy as jnp

from likelihood.numerics.elementary import exp, log
from likelihood.numerics.normal import log_cdf, log_cdf2, log_normal
from simulator.catalogue import Stars
from simulator.model.cuts import Cut
from simulator.physics import Array, Values, add_up
from simulator.support.quadrature import gauss_legendre

MIN_WIDTH = 1e-10  # replaces a width of zero, so that a sharp cut keeps finite gradients
_NODES_PER_SIDE = 10


def width_of(cut: Cut, values: Values) -> Array:
    return jnp.maximum(values[cut.width], MIN_WIDTH)


def log_pass_observed(cuts: list[Cut], stars: Stars, values: Values) -> Array:
    """Return ln S = Σ ln Φ(sign (x − threshold) / width), the log selection probability of observed values x."""
    return add_up(log_cdf(cut.sign * (stars[cut.quantity] - values[cut.at]) / width_of(cut, values)) for cut in cuts)


def log_pass_gaussians(
    values: Values, cuts: list[tuple[Cut, Array, Array]], covariance: Array, nodes: int = 24
) -> Array:
    """Return the log probability of passing up to two cuts, each given with its quantity's mean and variance."""
    spreads = [jnp.sqrt(variance + width_of(cut, values) ** 2) for cut, _, variance in cuts]
    z_scores = [cut.sign * (mean - values[cut.at]) / sd for (cut, mean, _), sd in zip(cuts, spreads, strict=True)]
    if len(cuts) < 2:
        return log_cdf(z_scores[0]) if cuts else jnp.zeros(())
    rho = cuts[0][0].sign * cuts[1][0].sign * covariance / (spreads[0] * spreads[1])
    h = z_scores[0]
    k = z_scores[1]
    rho = jnp.clip(rho, -1 + 1e-10, 1 - 1e-10)
    return log_cdf2(h, k, rho, nodes)


def log_pass_gaussian(cuts: list[Cut], values: Values, mean: Array, variance: Array) -> Array:
    """Return the log probability that one Gaussian quantity passes its lower and upper cuts."""
    return log_pass_gaussians(values, [(cut, mean, variance) for cut in cuts], variance)


def log_pass_window_and_cut(
    values: Values, window: tuple[list[Cut], Array, Array], cut: tuple[Cut, Array, Array], covariance: Array
) -> Array:
    """Return the log probability that a Gaussian x passes a lower and an upper cut, and a correlated y passes `cut`.

    P(both) = P(passes the nearer edge) − P(fails the farther) + P(fails both), each jointly with the cut on y.
    The first two are bivariate normal integrals, and the last is small unless soft edges overlap.
    """
    (lower, upper), mean, variance = window
    y_cut, y_mean, y_variance = cut
    low, high, low_width, high_width = (
        values[lower.at],
        values[upper.at],
        *(width_of(edge, values) for edge in window[0]),
    )
    y_sd = jnp.sqrt(y_variance + width_of(y_cut, values) ** 2)
    y_score = y_cut.sign * (y_mean - values[y_cut.at]) / y_sd
    slope = y_cut.sign * covariance / y_sd

    # From the side on which the selected x lie, both integrals are tails, and their difference keeps its precision.
    side = jnp.where(mean + slope * jnp.maximum(-y_score, 0) > (low + high) / 2, -1.0, 1.0)

    def log_beyond(at: Array, width: Array) -> Array:
        sd = jnp.sqrt(variance + width**2)
        return log_cdf2(side * (mean - at) / sd, y_score, jnp.clip(side * slope / sd, -1 + 1e-10, 1 - 1e-10), 24)

    near = log_beyond(jnp.where(side > 0, low, high), jnp.where(side > 0, low_width, high_width))
    far = log_beyond(jnp.where(side > 0, high, low), jnp.where(side > 0, high_width, low_width))

    # A soft cut is a sharp cut with a random threshold. If the two thresholds cross, any x between them fails both.
    joint_width = jnp.hypot(low_width, high_width)
    gap = (high - low) / joint_width
    share = (low_width / joint_width) ** 2
    reach = jnp.sqrt(jnp.maximum(gap, 0) ** 2 + 32) - gap
    blurred = variance + share * high_width**2
    at, weights = (part.reshape(-1, *[1] * near.ndim) for part in gauss_legendre(_NODES_PER_SIDE))
    log_crossed = log_cdf(-gap - reach * at)
    fails_both = 0.0
    for stretch in (share * joint_width, (share - 1) * joint_width):
        offset = low + share * (high - low) + stretch * reach * at - mean
        y_given_x = (y_score + slope * offset / blurred) / jnp.sqrt(jnp.maximum(1 - slope**2 / blurred, 1e-20))
        terms = log_crossed + log_normal(offset, blurred) + log_cdf(y_given_x) - near
        fails_both += jnp.abs(stretch) * reach * exp(jnp.minimum(terms, 50))
    pass_ratio = 1 - exp(jnp.minimum(far - near, 50)) + jnp.sum(weights * fails_both, axis=0)
    # Far in a tail the nodes do not cover the integrand. There x sits at the nearer edge, and need only pass the other.
    is_resolved = jnp.asarray(fails_both)[-1] < 0.05 * pass_ratio
    return near + jnp.where(is_resolved, log(jnp.maximum(pass_ratio, 1e-300)), log_cdf(gap))
