"""exp and log for float64, in a few vector instructions each.

They are most of a gradient: with XLA's own, a whole `fit` of 900 Gaia stars takes 54% longer.
XLA's own log calls the C library for each element, and its exp takes twice as
long as this one. Both end in a division, since XLA repeats cheaper arithmetic wherever its result is read.
A single number takes XLA's own, which is as quick and far less to compile.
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
_WHOLE = 1.5 * 2**_MANTISSA_BITS  # added to a whole number, it leaves that in the last bits


def horner(coefficients: Sequence[float] | Array, x: Array) -> Array:
    """A polynomial with constant coefficients, highest first."""
    total = float(coefficients[0]) * x + float(coefficients[1])
    for coefficient in coefficients[2:]:
        total = total * x + float(coefficient)
    return total


def _bits(x: Array) -> Array:
    return jax.lax.bitcast_convert_type(jnp.asarray(x, jnp.float64), jnp.int64)


def _times_power_of_two(x: Array, n: Array) -> Array:
    """Only the last 12 bits of the integer n count."""
    return jax.lax.bitcast_convert_type(_bits(x) + (n << _MANTISSA_BITS), jnp.float64)


def _log_pade(order: int) -> tuple[Array, Array]:
    """ln(1 + y) / y = ∫₀¹ dt / (1 + t y) by Gauss–Legendre, over a common denominator."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    poles = -2 / (nodes + 1)
    return add_up(-w * poles[j] / 2 * np.poly(np.delete(poles, j)) for j, w in enumerate(weights)), np.poly(poles)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """ln x = n ln 2 + ln(1 + y) for x = 2ⁿ (1 + y). It is −709 at zero, and NaN unless 0 ≤ x < ∞."""
    if x.size == 1:
        return jnp.where((x >= 0) & (x < jnp.inf), jnp.maximum(jnp.log(x), -1023 * _LN_2), jnp.nan)
    n = (_bits(x) - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    y = _times_power_of_two(x, -n) - 1
    above, below = (horner(coefficients, y) for coefficients in _log_pade(7))
    return jnp.where((x >= 0) & (x < jnp.inf), n.astype(jnp.int32) * _LN_2 * below + y * above, jnp.nan) / below


@jax.custom_jvp
@jax.jit
def exp(x: Array) -> Array:
    """eˣ = 2ⁿ eʳ, with a Padé approximant for eʳ. It levels off at 10^±300, and keeps a NaN."""
    x = jnp.where(x < -_EXP_LIMIT, -_EXP_LIMIT, jnp.where(x > _EXP_LIMIT, _EXP_LIMIT, x))
    if x.size == 1:
        return jnp.exp(x)
    n = jnp.floor(x * (1 / _LN_2) + 0.5)
    r = x - n * _LN_2
    even = horner([30, 3360, 30240], r * r)
    odd = r * horner([1, 420, 15120], r * r)
    return _times_power_of_two(even + odd, _bits(n + _WHOLE)) / (even - odd)


log.defjvps(lambda tangent, _, x: tangent / x)
exp.defjvps(lambda tangent, value, _: tangent * value)
