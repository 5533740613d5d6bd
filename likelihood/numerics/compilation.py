"""The device, precision and compiler settings with which JAX runs the likelihood."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from likelihood.numerics import compile_cache
from likelihood.numerics.programs import checksum_of
from simulator.physics import Array, add_up
from simulator.support.errors import InputError

VECTOR = 8  # float64 numbers in the widest instruction; an array's remainder is done one number at a time
_UNWANTED_PASSES = (
    "tree_reduction_rewriter",  # would split each short sum into stages
    # Inside one kernel, these passes take longer than they save.
    *("while-loop-invariant-code-motion", "simplify-while-loops", "small-while-loop-hoisting"),
    "cpu-parallel-task-assigner",
)
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 64 * VECTOR,
    "xla_backend_optimization_level": 1,  # nearly as fast a kernel as level 3 gives, a fifth sooner
    "xla_disable_hlo_passes": ",".join(_UNWANTED_PASSES),
    "xla_cpu_experimental_ynn_fusion_type": "",  # a library call cannot be part of a kernel
}


class _OnDevice(Protocol):
    device: jax.Device


_Owner = TypeVar("_Owner", bound=_OnDevice)
_Returned = TypeVar("_Returned")
_Arguments = ParamSpec("_Arguments")
Tree = Any  # arrays, in any nest of tuples and dicts


def find_device(name: str) -> jax.Device:
    """Return the JAX device with a name such as "cpu" or "cuda:0"."""
    platform, _, index = name.partition(":")
    try:
        return jax.devices(platform)[int(index or 0)]
    except (RuntimeError, IndexError, ValueError):
        present = ", ".join(sorted({"cpu", jax.default_backend()}))
        raise InputError(f"JAX has no device '{name}' here. It has: {present}.") from None


@cache
def _knows_cpu_options() -> bool:
    """Return whether JAX's compiler accepts our settings for speed, and warn if not. They do not affect accuracy."""
    try:
        jax.jit(lambda: None, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError as error:
        warnings.warn(f"This version of JAX will sample more slowly, since XLA lacks a setting: {error}", stacklevel=1)
        return False
    return True


def as_one_kernel(function: Callable[..., Tree]) -> jax.stages.Wrapped:
    """Compile `function` into a single CPU kernel, as XLA does small loops. The kernel returns (result, by-product).

    XLA's scheduler otherwise dispatches the operations one by one, which takes longer than running them.
    A kernel cannot sort, scatter or call LAPACK.
    """

    def call(*arguments: Tree) -> tuple[Tree, Array]:
        leaves, structure = jax.tree.flatten(arguments)

        def kernel(*given: Array) -> tuple[Tree, Array]:
            # XLA aborts on a kernel that ignores an argument, so empty ones stay outside and the rest are touched.
            nonempty = iter(given)
            all_leaves = [next(nonempty) if leaf.size else np.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
            return function(*jax.tree.unflatten(structure, all_leaves)), add_up(1.0 * leaf.ravel()[0] for leaf in given)

        result, touched = jax.jit(kernel)(*(leaf for leaf in leaves if leaf.size))
        # Marking a value marks the call that made it.
        return result, set_xla_metadata(touched, xla_cpu_small_call="true", inlineable="false")

    return jax.jit(call, compiler_options=_CPU_OPTIONS)


class Compiled:
    """A function compiled with `jax.jit`, whose machine code is reused by any function with the same computation."""

    def __init__(self, function: Callable[..., Tree], device: jax.Device, *, one_kernel: bool = True) -> None:
        self.function = function
        self.device = device
        self.one_kernel = one_kernel and device.platform == "cpu" and _knows_cpu_options()
        self._slots: dict[object, compile_cache.Slot] = {}  # by the arguments' nesting, shapes and types
        self._tracing = threading.Lock()

    def _slot(self, arguments: Tree) -> compile_cache.Slot:
        leaves, nesting = jax.tree.flatten(arguments)
        shapes = tuple((leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf) for leaf in leaves)
        signature = nesting, shapes, jax.dtypes.canonicalize_dtype(float)
        with self._tracing:
            if signature not in self._slots:
                traced = self._jitted().trace(*arguments)
                key = compile_cache.Key(checksum_of(traced), self.one_kernel, self.device, signature)
                slot = self._slots[signature] = compile_cache.slot_for(key)
                slot.traced = traced if slot.code is None else None
            return self._slots[signature]

    def _jitted(self) -> jax.stages.Wrapped:
        """Return a new function each time, since JAX would reuse the earlier trace of a function that it has seen."""
        if self.one_kernel:
            return as_one_kernel(self.function)
        return jax.jit(lambda *given: (self.function(*given), None))

    def _lower(self, slot: compile_cache.Slot, arguments: Tree) -> jax.stages.Lowered:
        """Return the slot's lowered program, and release its trace."""
        if slot.lowered is None:
            slot.lowered = (slot.traced or self._jitted().trace(*arguments)).lower()
        slot.traced = None
        return slot.lowered

    def lower(self, *arguments: Tree) -> None:
        """Trace and lower the function ahead of the first call, unless its compiled code is already in memory."""
        slot = self._slot(arguments)
        with slot.lock:
            if slot.code is None:
                self._lower(slot, arguments)

    def __call__(self, *arguments: Tree) -> Tree:
        slot = self._slot(arguments)

        def compile_and_run() -> Tree:
            lowered = self._lower(slot, arguments)
            slot.lowered = None
            code = lowered.compile()
            returned = jax.block_until_ready(code(*arguments))
            slot.code = code  # cached only once the code has run
            return returned[0]

        with slot.lock:
            if slot.code is None:
                self._lower(slot, arguments)  # an error here must not count as a cache miss
                return compile_cache.with_disk_cache(compile_and_run)
        return slot.code(*arguments)[0]


@contextmanager
def float64_settings() -> Iterator[None]:
    """Use double precision and numpy's usual rules in this thread, whatever the caller's JAX settings are."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield


def in_float64(
    method: Callable[Concatenate[_Owner, _Arguments], _Returned],
) -> Callable[Concatenate[_Owner, _Arguments], _Returned]:
    """Decorate a method to run in double precision on its object's device, without changing the caller's settings."""

    @wraps(method)
    def wrapped(self: _Owner, /, *args: _Arguments.args, **options: _Arguments.kwargs) -> _Returned:
        with float64_settings(), jax.default_device(self.device):
            return method(self, *args, **options)

    return wrapped
