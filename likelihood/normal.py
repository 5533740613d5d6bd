"""Normal distribution functions in log space, accurate in relative terms however far into the tail."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erfcx

from simulator.physics import Array

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_KNEE = 3.75


@cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def log_normal(residual: Array, variance: Array) -> Array:
    return -0.5 * (residual**2 / variance + jnp.log(variance)) - LOG_SQRT_2PI


def log_sum(log_terms: Array, weights: Array = 1.0) -> Array:
    """log Σ weights × exp(log_terms) over the first axis."""
    if len(log_terms) == 1:
        return (log_terms + jnp.log(weights))[0]
    peak = jax.lax.stop_gradient(jnp.max(log_terms, axis=0))
    return peak + jnp.log(jnp.sum(weights * jnp.exp(log_terms - peak), axis=0))


@cache
def _erfcx_polynomial() -> np.ndarray:
    """(1 + 2x) erfcx(x) is smooth in t = (x − k) / (x + k) over all x ≥ 0; degree 16 gives 1e-12."""

    def scaled(t: Array) -> Array:
        x = _KNEE * (1 + t) / (1 - t)
        return (1 + 2 * x) * erfcx(x)

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(scaled, 16))


@jax.custom_jvp
def log_cdf(h: Array) -> Array:
    """log Φ(h). JAX's own evaluates three branches and takes four times as long."""
    x = jnp.abs(h) / math.sqrt(2)
    t, series = (x - _KNEE) / (x + _KNEE), jnp.zeros(())
    for coefficient in _erfcx_polynomial()[::-1]:
        series = series * t + float(coefficient)
    scaled_tail = series / (2 + 4 * x)
    return jnp.log(jnp.where(h < 0, scaled_tail, 1 - scaled_tail * jnp.exp(-(x**2)))) - jnp.where(h < 0, x**2, 0)


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (h,), value = primals, log_cdf(*primals)
    # Far out, the exponent is a difference of huge numbers, while the slope is simply −h.
    return value, tangents[0] * jnp.where(h < -1e4, -h, jnp.exp(-(h**2) / 2 - LOG_SQRT_2PI - value))


def _log_cdf2(h: Array, k: Array, rho: Array, nodes: int) -> Array:
    """Integrate the density over the correlation, from 0 if ρ > 0 and from −1 if not, so that all terms add.

    With correlation −tanh v the integrand is exp(−a e^2v − b e^−2v) / cosh v, which is log-concave, so
    the stretch of v that holds the integral is the solution of a quadratic.
    """
    a, b = (h + k) ** 2 / 8 + 1e-30, (h - k) ** 2 / 8 + 1e-30
    start = (1 - rho) / (1 + rho)  # these bounds are on e^2v
    stop = jnp.where(rho > 0, 1.0, start * math.exp(30))
    peak = jnp.clip(jnp.sqrt(b / a), start, stop)
    least = a * peak + b / peak
    root = least + 15 + jnp.sqrt(jnp.maximum((least + 15) ** 2 - 4 * a * b, 0))
    low, high = jnp.log(jnp.maximum(start, 2 * b / root)) / 2, jnp.log(jnp.minimum(stop, root / (2 * a))) / 2
    at, weights = gauss_legendre(nodes)
    growth = jnp.exp(low + (high - low) * at.reshape((-1,) + (1,) * jnp.ndim(low)))
    terms = jnp.exp(least - a * growth**2 - b / growth**2) * growth / (1 + growth**2)
    integral = jnp.maximum((high - low) * jnp.tensordot(weights, terms, 1) / math.pi, 1e-300)
    smaller, larger = jnp.minimum(h, k), jnp.maximum(h, k)
    first, second = log_cdf(smaller), log_cdf(jnp.where(rho > 0, larger, -larger))
    at_minus_one = jnp.log(jnp.maximum(-jnp.expm1(second - first), 0))
    base = first + jnp.where(rho > 0, second, at_minus_one)
    return jnp.logaddexp(base, jnp.log(integral) - least - (h**2 + k**2) / 4)


log_cdf2 = jax.custom_jvp(_log_cdf2, nondiff_argnums=(3,))
log_cdf2.__doc__ = "log Φ₂(h, k; ρ) for |ρ| < 1, with the given number of quadrature nodes."


@log_cdf2.defjvp
def _log_cdf2_jvp(nodes: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    h, k, rho = primals
    value, spread = log_cdf2(h, k, rho, nodes), jnp.sqrt(1 - rho**2)

    def relative(log_derivative: Array) -> Array:
        return jnp.exp(jnp.minimum(log_derivative - LOG_SQRT_2PI - value, 50))  # rounding must not overflow

    k_given_h, h_given_k = (k - rho * h) / spread, (h - rho * k) / spread
    return value, (
        tangents[0] * relative(log_cdf(k_given_h) - h**2 / 2)
        + tangents[1] * relative(log_cdf(h_given_k) - k**2 / 2)
        + tangents[2] * relative(-(h**2 + k_given_h**2) / 2 - LOG_SQRT_2PI) / spread
    )
