"""Normal distribution functions in log space, accurate in relative terms however far into the tail."""

import math
from collections.abc import Sequence
from functools import cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erfcx

from likelihood.numerics.elementary import exp, horner, log
from likelihood.numerics.quadrature import chebyshev_interpolant
from simulator.physics import Array, Number
from simulator.support.quadrature import gauss_legendre

SQRT_2PI = math.sqrt(2 * math.pi)
LOG_SQRT_2PI = math.log(SQRT_2PI)
_KNEE = 5.0


def log_normal(residual: Array, variance: Array) -> Array:
    """Return ln N(residual | 0, variance)."""
    return -0.5 * (residual**2 / variance + log(variance)) - LOG_SQRT_2PI


def log_sum(log_terms: Array, weights: Number = 1.0) -> Array:
    """Return ln Σ weights × exp(log_terms), summed over the first axis."""
    if len(log_terms) == 1:
        return (log_terms + log(weights))[0]
    peak = jax.lax.stop_gradient(jnp.max(log_terms, axis=0))
    return peak + log(jnp.sum(weights * exp(log_terms - peak), axis=0))


def log_mixture(log_terms: list[Array], weights: Sequence[Number]) -> Array:
    """Return ln Σ_k weights[k] × exp(log_terms[k]), for weights that sum to one."""
    if len(log_terms) == 1:
        return log_terms[0]
    peak = jax.lax.stop_gradient(reduce(jnp.maximum, log_terms))
    return peak + log(sum(weight * exp(term - peak) for term, weight in zip(log_terms, weights, strict=True)))


@cache
def _tail_polynomial() -> np.ndarray:
    """Return the coefficients of (x + k) Φ(−x) exp(x²/2) as a polynomial in t = (x − k) / (x + k), with k = _KNEE.

    The function is smooth in t over all x ≥ 0, and degree 15 is accurate to 1e-11.
    """

    def scaled(t: Array) -> Array:
        x = _KNEE * (1 + t) / (1 - t)
        return (x + _KNEE) * erfcx(x / math.sqrt(2)) / 2

    return chebyshev_interpolant(scaled, 15)


def _scaled_tail(h: Array) -> Array:
    """Return Φ(−|h|) exp(h²/2)."""
    shifted = jnp.abs(h) + _KNEE
    return horner(_tail_polynomial(), 1 - 2 * _KNEE / shifted) / shifted


@jax.jit  # so that the function is traced once for each shape
def _log_cdf_and_slope(h: Array) -> tuple[Array, Array]:
    tail = _scaled_tail(h)
    gaussian = exp(-(h**2) / 2)
    scaled = jnp.where(h < 0, tail, 1 - tail * gaussian)
    return log(scaled) - jnp.where(h < 0, h**2 / 2, 0), jnp.where(h < 0, 1, gaussian) / (SQRT_2PI * scaled)


@jax.custom_jvp
def log_cdf(h: Array) -> Array:
    """Return ln Φ(h). JAX's version evaluates three branches and takes four times as long."""
    return _log_cdf_and_slope(h)[0]


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = _log_cdf_and_slope(*primals)
    return value, tangents[0] * slope


def _log_cdf2(h: Array, k: Array, rho: Array, nodes: int) -> Array:
    """Return ln Φ₂(h, k; ρ) by integrating the bivariate normal density over the correlation.

    The integral starts from 0 if ρ > 0 and from −1 otherwise, so that all terms are positive. With correlation −tanh v
    the integrand is exp(−a e^2v − b e^−2v) / cosh v, which is log-concave, so the interval of v that holds the
    integral is the solution of a quadratic.
    """
    a = (h + k) ** 2 / 8 + 1e-30
    b = (h - k) ** 2 / 8 + 1e-30
    start = (1 - rho) / (1 + rho)  # these bounds are on e^2v
    stop = jnp.where(rho > 0, 1.0, start * math.exp(30))
    peak = jnp.clip(jnp.sqrt(b / a), start, stop)
    min_exponent = a * peak + b / peak
    root = min_exponent + 15 + jnp.sqrt(jnp.maximum((min_exponent + 15) ** 2 - 4 * a * b, 0))
    low = log(jnp.maximum(start, 2 * b / root)) / 2
    high = log(jnp.minimum(stop, root / (2 * a))) / 2

    def add_node(total: Array, node: Array) -> tuple[Array, None]:
        at, weight = node
        growth = exp(low + (high - low) * at)
        decay = 1 / growth
        return total + exp(min_exponent - a * growth**2 - b * decay**2) * weight / (growth + decay), None

    total, _ = jax.lax.scan(add_node, jnp.zeros_like(low), gauss_legendre(nodes))
    integral = jnp.maximum((high - low) * total / math.pi, 1e-300)
    smaller = jnp.minimum(h, k)
    larger = jnp.maximum(h, k)
    first = log_cdf(smaller)
    second = log_cdf(jnp.where(rho > 0, larger, -larger))
    at_minus_one = jnp.where(second < first, log(jnp.maximum(1 - exp(second - first), 0)), -jnp.inf)
    base = first + jnp.where(rho > 0, second, at_minus_one)
    log_integral = log(integral) - min_exponent - (h**2 + k**2) / 4
    return jnp.maximum(base, log_integral) + log(1 + exp(-jnp.abs(base - log_integral)))


log_cdf2 = jax.custom_jvp(_log_cdf2, nondiff_argnums=(3,))
log_cdf2.__doc__ = "Return ln Φ₂(h, k; ρ) for |ρ| < 1, with the given number of quadrature nodes."


@log_cdf2.defjvp
def _log_cdf2_jvp(nodes: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    h, k, rho = primals
    value = log_cdf2(h, k, rho, nodes)
    spread = jnp.sqrt(1 - rho**2)

    def relative(log_derivative: Array) -> Array:
        return exp(jnp.minimum(log_derivative - LOG_SQRT_2PI - value, 50))  # rounding must not overflow

    k_given_h = (k - rho * h) / spread
    h_given_k = (h - rho * k) / spread
    return value, (
        tangents[0] * relative(log_cdf(k_given_h) - h**2 / 2)
        + tangents[1] * relative(log_cdf(h_given_k) - k**2 / 2)
        + tangents[2] * relative(-(h**2 + k_given_h**2) / 2 - LOG_SQRT_2PI) / spread
    )
