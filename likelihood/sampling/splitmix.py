"""Random keys for the choices inside a NUTS trajectory, by the hash of SplitMix64 (Steele, Lea & Flood 2014).

numpyro splits a key at every leapfrog step. JAX's own generators take hundreds of operations to do so, and each is
compiled again wherever it is used. This one takes ten.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from simulator.physics import Array

_STRIDE = np.uint64(0x9E3779B97F4A7C15)


def _outputs(key: Array, shape: tuple[int, ...]) -> Array:
    """The first 64-bit numbers of the sequence that this key seeds."""
    steps = np.arange(1, math.prod(shape) + 1, dtype=np.uint64).reshape(shape)
    x = jax.lax.bitcast_convert_type(key, jnp.uint64) + np.multiply(steps, _STRIDE)
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def _as_key(number: Array) -> Array:
    return jax.lax.bitcast_convert_type(number, jnp.uint32)


SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=_as_key,
    split=lambda key, shape: _as_key(_outputs(key, shape)),
    random_bits=lambda key, width, shape: _outputs(key, shape).astype(f"uint{width}"),
    fold_in=lambda key, number: _as_key(_outputs(key ^ number, ())),
    name="splitmix64",
)
