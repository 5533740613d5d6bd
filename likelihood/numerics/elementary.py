"""Fast exp and log for float64, in a few vector instructions each.

These two functions dominate the cost of a gradient: with XLA's versions, a whole `fit` of 900 Gaia stars takes 42%
longer. XLA's log calls the C library for each element, and XLA's exp takes twice as long as this one.
Both functions end in a division, since XLA repeats cheaper arithmetic wherever the result is read.
A scalar uses XLA's version, which is as quick and far less to compile.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from simulator.physics import Array, add_up

_LN_2 = math.log(2)
_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))
_EXP_LIMIT = 690.0
_INTEGER_SHIFT = 1.5 * 2**_MANTISSA_BITS  # adding this to a whole number puts that number in the lowest bits


def horner(coefficients: Sequence[float] | Array, x: Array) -> Array:
    """Evaluate a polynomial at x by Horner's rule. The coefficients are constants, highest first."""
    total = float(coefficients[0]) * x + float(coefficients[1])
    for coefficient in coefficients[2:]:
        total = total * x + float(coefficient)
    return total


def _bits(x: Array) -> Array:
    return jax.lax.bitcast_convert_type(jnp.asarray(x, jnp.float64), jnp.int64)


def _times_power_of_two(x: Array, n: Array) -> Array:
    """Return x × 2ⁿ by adding to the exponent bits. Only the last 12 bits of the integer n count."""
    return jax.lax.bitcast_convert_type(_bits(x) + (n << _MANTISSA_BITS), jnp.float64)


def _log_pade(order: int) -> tuple[Array, Array]:
    """Return the numerator and denominator of ln(1 + y) / y = ∫₀¹ dt / (1 + t y), by Gauss–Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    poles = -2 / (nodes + 1)
    return add_up(-w * poles[j] / 2 * np.poly(np.delete(poles, j)) for j, w in enumerate(weights)), np.poly(poles)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """Return ln x = n ln 2 + ln(1 + y), for x = 2ⁿ (1 + y). The result is −709 at zero, and NaN unless 0 ≤ x < ∞."""
    if x.size == 1:
        return jnp.where((x >= 0) & (x < jnp.inf), jnp.maximum(jnp.log(x), -1023 * _LN_2), jnp.nan)
    n = (_bits(x) - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    y = _times_power_of_two(x, -n) - 1
    numerator, denominator = (horner(coefficients, y) for coefficients in _log_pade(7))
    return (
        jnp.where((x >= 0) & (x < jnp.inf), n.astype(jnp.int32) * _LN_2 * denominator + y * numerator, jnp.nan)
        / denominator
    )


@jax.custom_jvp
@jax.jit
def exp(x: Array) -> Array:
    """Return eˣ = 2ⁿ eʳ, with a Padé approximant for eʳ. The result saturates at 10^±300, and a NaN stays NaN."""
    x = jnp.where(x < -_EXP_LIMIT, -_EXP_LIMIT, jnp.where(x > _EXP_LIMIT, _EXP_LIMIT, x))
    if x.size == 1:
        return jnp.exp(x)
    n = jnp.floor(x * (1 / _LN_2) + 0.5)
    r = x - n * _LN_2
    even = horner([30, 3360, 30240], r * r)
    odd = r * horner([1, 420, 15120], r * r)
    return _times_power_of_two(even + odd, _bits(n + _INTEGER_SHIFT)) / (even - odd)


log.defjvps(lambda tangent, _, x: tangent / x)
exp.defjvps(lambda tangent, value, _: tangent * value)
