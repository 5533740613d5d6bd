"""The base class of the model-file tables that define a sum Σ coefficient × column: terms and distance indicators."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Self

import numpy as np

from simulator.model.priors import FileTable
from simulator.model.sections import Quantity
from simulator.physics import Array, Number


class Probe(Mapping[str, Array]):
    """A dummy mapping of star columns or parameter values that records which names are accessed."""

    def __init__(self, **given: float) -> None:
        self.given = given
        self.accessed: dict[str, None] = {}

    def __getitem__(self, name: str) -> Array:
        self.accessed[name] = None
        return np.array([self.given.get(name, 0.37)])

    def __iter__(self) -> Iterator[str]:
        return iter(self.accessed)

    def __len__(self) -> int:
        return len(self.accessed)


class LinearTable(FileTable):
    """A table that defines `coefficients`, and the `columns` that they multiply."""

    _key: str = ""
    _pivot: float = 1.0

    def coefficients(self) -> dict[str, Quantity]:
        """Return the table's coefficients, keyed by their names in results."""
        raise NotImplementedError

    def columns(self, rows: Mapping[str, Number], /) -> dict[str, Number]:
        """Return the column that each coefficient multiplies."""
        raise NotImplementedError

    def with_key(self, key: str, pivot: float = 1.0) -> Self:
        """Return a copy of the table that records its name in the model file and the log P of the candle's pivot."""
        named = self.model_copy()
        named._key = key
        named._pivot = pivot
        return named

    @property
    def key(self) -> str:
        return self._key

    def evaluate_on(self, probe: Probe) -> None:
        """Call every method that reads columns, so that `probe` records them."""
        self.columns(probe)

    @cached_property
    def _reads(self) -> tuple[str, ...]:
        self.evaluate_on(probe := Probe())
        return tuple(probe.accessed)

    @property
    def reads(self) -> tuple[str, ...]:
        """The columns that the table depends on, found by evaluating it so that they cannot be misdeclared."""
        return self._reads
