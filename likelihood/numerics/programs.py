"""The cache key of compiled code: a checksum of every operation and constant in a JAX function."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# A custom derivative is a Python function that is traced only later. Each one here follows from its primal function.
_DERIVATIVE_RULE = "jvp_jaxpr_fun"


def checksum_of(traced: jax.stages.Traced) -> str:
    """Return a SHA-256 of every operation and constant in a traced function.

    Any number that the function reads from its closure is a constant of the traced program, and so is included.
    """
    return _sha256(f"{_Describer().describe(traced.jaxpr)} {jax.tree.structure(traced.out_info)}".encode())


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class _Describer:
    """Writes a traced program as text. JAX's own printer is slower, and leaves out the values of constant arrays."""

    def __init__(self) -> None:
        # Inner programs are called many times. Each is kept beside its checksum, so that its id is not reused.
        self._checksums: dict[int, tuple[str, Jaxpr]] = {}

    def describe(self, node: object) -> str:
        if isinstance(node, ClosedJaxpr):  # first, since in newer versions of JAX every Jaxpr is closed
            return f"{self._checksum(node.jaxpr)} {self.describe(tuple(map(np.asarray, node.consts)))}"
        if isinstance(node, Jaxpr):
            return self._checksum(node)
        if isinstance(node, tuple | list):
            return f"({', '.join(map(self.describe, node))})"
        if isinstance(node, np.ndarray):
            return f"{node.dtype}{node.shape} {_sha256(node.tobytes())}"
        return repr(node)

    def _checksum(self, program: Jaxpr) -> str:
        if id(program) not in self._checksums:
            self._checksums[id(program)] = (_sha256(self._operations(program).encode()), program)
        return self._checksums[id(program)][0]

    def _operations(self, program: Jaxpr) -> str:
        numbers: dict[object, int] = {}

        def name(variable: Any) -> str:
            if isinstance(variable, Literal):
                return self.describe(np.asarray(variable.val))
            return f"v{numbers.setdefault(variable, len(numbers))}"

        lines = [f"{name(variable)}: {variable.aval}" for variable in (*program.constvars, *program.invars)]
        for operation in program.eqns:
            settings = [item for item in operation.params.items() if item[0] != _DERIVATIVE_RULE]
            inputs, outputs = (" ".join(map(name, side)) for side in (operation.invars, operation.outvars))
            lines.append(f"{outputs} = {operation.primitive.name} {self.describe(settings)} {inputs}")
        return "\n".join([*lines, *map(name, program.outvars)])
