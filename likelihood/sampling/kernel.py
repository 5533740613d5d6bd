"""NUTS transitions as one compiled function of the data. The only module that touches numpyro's sampler."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from likelihood.numerics.compilation import Tree
from simulator.physics import Array

BLOCK = 250  # the most transitions in one call
MAX_DEPTH = 10


class Noise(NamedTuple):
    """The random numbers for one call. Row 0 serves the first gradient, and each further row one transition."""

    momenta: Array
    keys: Array

    @classmethod
    def none(cls, size: int) -> "Noise":
        return cls(np.zeros((BLOCK + 1, size)), np.zeros((BLOCK + 1, 2), np.uint32))

    @classmethod
    def drawn(cls, size: int, rng: np.random.Generator) -> "Noise":
        return cls(rng.standard_normal((BLOCK + 1, size)), rng.integers(2**32, size=(BLOCK + 1, 2), dtype=np.uint32))


class Trace(NamedTuple):
    """A chain's state after one call (the first four fields), and a row for each transition (the other fields)."""

    z: Array
    potential: Array
    gradient: Array
    step_size: Array
    positions: Array
    steps: Array
    diverging: Array
    potentials: Array
    energies: Array


def transitions(potential: Callable[[Array, Tree], Array]) -> Callable[..., Trace]:
    """Return `advance(z, arguments, noise, count, step_size, depth, target)`, a NUTS run on `potential(z, arguments)`.

    A `target` acceptance rate above zero adapts the step size. `count = 0` only evaluates the potential and gradient.
    """

    def advance(
        z: Array, arguments: Tree, noise: Noise, count: Array, step_size: Array, depth: Array, target: Array
    ) -> Trace:
        # Imported here, so that a fit whose code is already compiled does not wait for numpyro.
        from numpyro.infer.hmc_util import (
            IntegratorState,
            build_tree,
            dual_averaging,
            euclidean_kinetic_energy,
            velocity_verlet,
        )

        _, leapfrog = velocity_verlet(lambda point: potential(point, arguments), euclidean_kinetic_energy)
        start_tuning, tune = dual_averaging(gamma=0.1)

        def transition(index: Array, carry: tuple[Trace, Tree]) -> tuple[Trace, Tree]:
            trace, tuning = carry
            # Transition 0 takes one step of length zero. It gets the first gradient from the tree's own
            # copy of the potential, so that only one copy is compiled.
            is_moving = index > 0
            adapting = (index > 0) & (target > 0)
            size = is_moving * jnp.where(adapting & (index > 1), jnp.exp(tuning[0]), step_size)
            state = IntegratorState(trace.z, noise.momenta[index], trace.potential, trace.gradient)
            tree = build_tree(
                leapfrog,
                euclidean_kinetic_energy,
                state,
                jnp.ones(len(z)),
                size,
                # numpyro splits a key at every leapfrog step, and a Philox key splits without a loop.
                jax.random.wrap_key_data(noise.keys[index], impl="philox4x32"),
                max_tree_depth=(jnp.where(is_moving, depth, 1), MAX_DEPTH),
            )
            tuned = tune(target - tree.sum_accept_probs / tree.num_proposals, tuning)
            tuning = jax.tree.map(lambda new, old: jnp.where(adapting, new, old), tuned, tuning)
            new = tree.z_proposal, tree.num_proposals, tree.diverging, tree.z_proposal_pe, tree.z_proposal_energy
            rows = zip(trace[4:], new, strict=True)
            current = (tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad)
            size = jnp.where(adapting, jnp.exp(tuning[1]), step_size)
            return Trace(*current, size, *(jnp.asarray(table).at[index - 1].set(row) for table, row in rows)), tuning

        tables = jnp.zeros((BLOCK, len(z))), jnp.zeros(BLOCK, int), jnp.zeros(BLOCK, bool), *jnp.zeros((2, BLOCK))
        trace = Trace(z, jnp.array(1e300), jnp.zeros(len(z)), step_size, *tables)
        return jax.lax.fori_loop(0, count + 1, transition, (trace, start_tuning(jnp.log(step_size))))[0]

    return advance
