"""Sums over many stars, a block at a time, so that the work stays in the processor's cache."""

from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
import numpy as np

from likelihood.numerics.compilation import Tree
from simulator.catalogue import Stars
from simulator.physics import Array

BLOCK = 256  # stars in a block
BLOCK_WITH_BANDS = 64  # a divisor of that, since each star then has many more numbers
MAX_UNBLOCKED = 1024  # the most stars that are summed without blocks


def _block(columns: Stars, axes: dict[str, int], number: Array, size: int) -> Stars:
    """Return the data of the `number`-th group of `size` stars. `axes` says along which axis each array has stars."""
    sliced = {key: jax.lax.dynamic_slice_in_dim(columns[key], number * size, size, axis) for key, axis in axes.items()}
    return columns | sliced


def map_in_blocks(function: Callable[[Stars], Tree], columns: Stars, axes: dict[str, int]) -> Tree:
    """Apply a per-star `function` to the stars' `columns`. A large catalogue is taken in blocks, to save memory."""
    stars = len(columns["valid"])
    if stars <= MAX_UNBLOCKED:
        return function(columns)
    by_block = jax.lax.map(lambda number: function(_block(columns, axes, number, BLOCK)), jnp.arange(stars // BLOCK))
    return jax.tree.map(jnp.ravel, by_block)


def sum_in_blocks(
    term: Callable[[Array, Stars], Array],
    vector: Array,
    columns: Stars,
    axes: dict[str, int],
    size: int,
    differentiated: Collection[str] = (),
) -> Array:
    """Return Σ term(vector, block), which is differentiable only in `vector` and in the columns `differentiated`.

    Each block's gradient is taken while its `size` stars are in cache. JAX would keep them all for one backward pass.
    """
    numbers = np.arange(columns["valid"].shape[0] // size)

    @jax.custom_jvp
    def total(vector: Array, columns: Stars) -> Array:
        def add(number: Array, value: Array) -> Array:
            return value + term(vector, _block(columns, axes, number, size))

        return jax.lax.fori_loop(0, len(numbers), add, jnp.zeros(()))

    @total.defjvp
    def _(primals: tuple[Array, Stars], tangents: tuple[Array, Stars]) -> tuple[Array, Array]:
        vector, columns = primals

        def add(sums: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Stars]:
            block = _block(columns, axes, number, size)
            with_gradients = jax.value_and_grad(lambda vector, varied: term(vector, block | varied), (0, 1))
            value, (gradient, by_star) = with_gradients(vector, {key: block[key] for key in differentiated})
            return (sums[0] + value, sums[1] + gradient), by_star

        (value, gradient), by_star = jax.lax.scan(add, (jnp.zeros(()), jnp.zeros_like(vector)), numbers)
        of_columns = sum(jnp.sum(by_star[key].ravel() * tangents[1][key]) for key in differentiated)
        return value, jnp.sum(gradient * tangents[0]) + of_columns

    return total(vector, columns)
