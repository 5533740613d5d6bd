"""Sums over many stars, a block at a time, so that the work stays in the processor's cache."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from likelihood.numerics.compilation import Tree
from simulator.catalogue import Stars
from simulator.physics import Array

BLOCK = 256  # stars in a block
BLOCK_WITH_BANDS = 64  # a divisor of that, since each star then has many more numbers
MAX_UNBLOCKED = 1024  # the most stars that are summed without blocks


def sum_in_blocks(
    term: Callable[[Array, Stars], Array], vector: Array, columns: Stars, axes: dict[str, int], size: int
) -> Array:
    """Return Σ term(vector, block), differentiable in `vector`. `axes` gives the star axis of each per-star column.

    Each block's gradient is taken while its `size` stars are in cache. JAX would keep them all for one backward pass.
    """
    count = columns["valid"].shape[0] // size

    def summed(function: Callable[[Array, Stars], Tree], vector: Array, columns: Stars, zero: Tree) -> Tree:
        def add(number: Array, total: Array) -> Array:
            block = {k: jax.lax.dynamic_slice_in_dim(columns[k], number * size, size, axis) for k, axis in axes.items()}
            return jax.tree.map(jnp.add, total, function(vector, columns | block))

        return jax.lax.fori_loop(0, count, add, zero)

    @jax.custom_jvp
    def total(vector: Array, columns: Stars) -> Array:
        return summed(term, vector, columns, jnp.zeros(()))

    @total.defjvp
    def _(primals: tuple[Array, Stars], tangents: tuple[Array, Stars]) -> tuple[Array, Array]:
        value, gradient = summed(jax.value_and_grad(term), *primals, (jnp.zeros(()), jnp.zeros_like(primals[0])))
        return value, jnp.sum(gradient * tangents[0])

    return total(vector, columns)
