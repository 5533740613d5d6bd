"""How JAX runs our code: on which device, in which precision, and with which compiler settings."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from simulator.physics import Array
from simulator.support.errors import InputError

VECTOR = 8  # float64 numbers in the widest instruction; an array's remainder is done one number at a time
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 64 * VECTOR,
    "xla_backend_optimization_level": 1,  # nearly as fast a kernel as level 3 gives, a fifth sooner
    # The first would split each short sum into stages. The second takes longer than it saves.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,while-loop-invariant-code-motion",
    "xla_cpu_experimental_ynn_fusion_type": "",  # a library call cannot be part of a kernel
}


class _OnDevice(Protocol):
    device: jax.Device


_Owner = TypeVar("_Owner", bound=_OnDevice)
_Returned = TypeVar("_Returned")
_Arguments = ParamSpec("_Arguments")
Tree = Any  # arrays, in any nest of tuples and dicts


class Compiled(Protocol):
    def __call__(self, *arguments: Tree) -> Tree: ...

    def lower(self, *arguments: Tree) -> object: ...


def find_device(name: str) -> jax.Device:
    platform, _, index = name.partition(":")
    try:
        return jax.devices(platform)[int(index or 0)]
    except (RuntimeError, IndexError, ValueError):
        present = ", ".join(sorted({"cpu", jax.default_backend()}))
        raise InputError(f"JAX has no device '{name}' here. It has: {present}.") from None


def as_one_kernel(function: Callable[..., Tree]) -> Compiled:
    """Compile for a CPU as XLA does its own small loops. It returns the function's result and a by-product.

    XLA's scheduler otherwise hands out the operations one by one, which takes longer than doing them.
    A kernel cannot sort, scatter or call LAPACK.
    """

    def call(*arguments: Tree) -> tuple[Tree, Array]:
        leaves, structure = jax.tree.flatten(arguments)

        def kernel(*given: Array) -> tuple[Tree, Array]:
            # XLA aborts on a kernel that ignores an argument, so empty ones stay outside and the rest are touched.
            rest = iter(given)
            whole = [next(rest) if leaf.size else np.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
            return function(*jax.tree.unflatten(structure, whole)), sum(1.0 * leaf.ravel()[0] for leaf in given)

        result, touched = jax.jit(kernel)(*(leaf for leaf in leaves if leaf.size))
        # Marking a value marks the call that made it.
        return result, set_xla_metadata(touched, xla_cpu_small_call="true", inlineable="false")

    return jax.jit(call, compiler_options=_CPU_OPTIONS)


class _WithoutByProduct:
    def __init__(self, kernel: Compiled) -> None:
        self.kernel = kernel

    def __call__(self, *arguments: Tree) -> Tree:
        return self.kernel(*arguments)[0]

    def lower(self, *arguments: Tree) -> object:
        return self.kernel.lower(*arguments)


def compiled(function: Callable[..., Tree], device: jax.Device) -> Compiled:
    """`jax.jit`, tuned for many operations on small arrays."""
    return _WithoutByProduct(as_one_kernel(function)) if device.platform == "cpu" else jax.jit(function)


def in_float64(
    method: Callable[Concatenate[_Owner, _Arguments], _Returned],
) -> Callable[Concatenate[_Owner, _Arguments], _Returned]:
    """Run a method in double precision on its object's device, leaving the caller's JAX as it was."""

    @wraps(method)
    def wrapped(self: _Owner, /, *args: _Arguments.args, **options: _Arguments.kwargs) -> _Returned:
        with jax.enable_x64(True), jax.default_device(self.device):
            return method(self, *args, **options)

    return wrapped
