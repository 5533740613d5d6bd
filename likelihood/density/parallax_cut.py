"""The probability that a star passes one cut on its measured parallax, given its photometric distance.

The measured parallax is exp(−ln d) + σ ε, where ln d and ε are both normal. The integral over either one is a normal
distribution function. It is taken over the one that spreads the parallax more, which leaves a smooth integral over the
other for a few Gauss–Hermite nodes. The composite quadrature that several cuts need takes 2.5 to 4 times as long.
"""

import jax
import jax.numpy as jnp

from likelihood.density.cuts import width_of
from likelihood.density.stars import NO_LIMITS, peak
from likelihood.numerics.elementary import exp, log
from likelihood.numerics.normal import LOG_SQRT_2PI, log_cdf, log_sum
from likelihood.numerics.quadrature import gauss_hermite
from simulator.components.distances import DistanceEstimate
from simulator.model.cuts import Cut
from simulator.physics import Array, Values

# The number of nodes, and the ratio of photometric spread to noise up to which the nodes are in ln d.
_NARROW = (9, 1.0)
_WIDE = (21, 1.5)
_FARTHEST_EDGE = 100.0  # standard deviations; beyond it, the truncated normal's variance would lose its precision


def _placement(
    estimate: DistanceEstimate, sign: float, threshold: Array, noise: Array, max_ratio: float
) -> tuple[Array, Array, Array]:
    """Return whether the nodes are in ln d or in ε, and the mean and sd of that standard score for a star that passes.

    In the plane of the two standard scores, the cut is taken as a straight line at the distance `edge` from the origin.
    Across that line the scores are a truncated normal, whose mean is the inverse Mills ratio φ(edge) / Φ(−edge).
    `cosine` projects that direction on the axis of the nodes.
    """
    ln_distance = peak(estimate, threshold, noise, NO_LIMITS)[0]
    parallax, spread = exp(-ln_distance), jnp.sqrt(estimate.variance)
    ratio = spread * parallax / noise
    length = jnp.sqrt(1 + ratio**2)
    edge = sign * (ratio * (estimate.mean - ln_distance) / spread + (threshold - parallax) / noise) / length
    edge = jnp.clip(edge, -_FARTHEST_EDGE, _FARTHEST_EDGE)
    mean = exp(-(edge**2) / 2 - LOG_SQRT_2PI - log_cdf(-edge))
    in_distance = ratio < max_ratio
    cosine = jnp.where(in_distance, ratio, 1.0) / length
    return in_distance, sign * cosine * mean, jnp.sqrt(1 - cosine**2 * jnp.clip(mean * (mean - edge), 0, 1))


def log_pass_one_cut(
    estimate: DistanceEstimate, cut: Cut, values: Values, zero_point: Array, error: Array, *, is_wide: bool
) -> Array:
    """Return ln ∫ N(ln d) P(pass | d) d ln d. A star at infinity has the expected parallax `zero_point`.

    The error is below 1e-4 for a photometric scatter of up to 0.6 mag, and with `is_wide` below 2e-3 up to 1.3 mag.
    """
    count, max_ratio = _WIDE if is_wide else _NARROW
    threshold = values[cut.at] - zero_point
    noise = jnp.sqrt(error**2 + width_of(cut, values) ** 2)
    spread = jnp.sqrt(estimate.variance)
    fixed_estimate, fixed_threshold, fixed_noise = jax.lax.stop_gradient((estimate, threshold, noise))
    in_distance, centre, scale = _placement(fixed_estimate, cut.sign, fixed_threshold, fixed_noise, max_ratio)
    at, weights = gauss_hermite(count)
    nodes = centre + scale * at[:, None]
    given_distance = (exp(spread * nodes - estimate.mean) - threshold) * (1 / noise)
    given_noise = (-estimate.mean - log(jnp.maximum(threshold - noise * nodes, 1e-30))) * (1 / spread)
    terms = log_cdf(cut.sign * jnp.where(in_distance, given_distance, given_noise)) - nodes**2 / 2
    return log_sum(terms, weights[:, None]) + log(scale) - LOG_SQRT_2PI
