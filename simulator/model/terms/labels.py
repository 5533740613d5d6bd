"""An offset for each value of a label, for tables that mix sources."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from simulator.model.sections import Quantity, Setting, about
from simulator.model.terms.term import StarColumns, Target, Term
from simulator.physics import Number
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import option


class LabelOffsets(Term):
    """Its table is named after the column of labels. Stars with any other label have no offset, and set the scale."""

    offsets: dict[str, Setting] = about("by label: what its stars' measurements have too much", min_length=1)
    adds_to: Literal["magnitude", "metallicity"] = about("the 'magnitude' or the 'metallicity'", "magnitude")

    @property
    def target(self) -> Target:
        return self.adds_to

    @property
    def table_columns(self) -> tuple[str, ...]:
        return (self.key,)

    def _name(self, label: str) -> str:
        """A dot would make it a population's."""
        return f"{'mW' if self.adds_to == 'magnitude' else 'OH'}_offset[{self._column(label)}]".replace(".", "_")

    def _column(self, label: str) -> str:
        """Of ones for the stars that have the label, and zeros for the others."""
        return f"{self.key}={label}"

    def coefficients(self) -> dict[str, Quantity]:
        unit = "mag" if self.adds_to == "magnitude" else "dex"
        return {self._name(label): Quantity(setting, unit) for label, setting in self.offsets.items()}

    def columns(self, stars: StarColumns) -> dict[str, Number]:
        return {self._name(label): stars[self._column(label)] for label in self.offsets}

    def written(self) -> dict[str, str]:
        return {self._name(label): f"(1 if {self.key} is {label})" for label in self.offsets}

    def labels_in(self, catalogue: Mapping[str, np.ndarray]) -> np.ndarray:
        """As text."""
        labels = catalogue[self.key]
        return np.array([f"{label:.15g}" for label in labels.tolist()]) if labels.dtype.kind == "f" else labels

    def derived(self, catalogue: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        if self.key not in catalogue:
            if set(self.copied) <= catalogue.keys():  # as in a mock
                return {}
            raise InputError(f"[labels.{self.key}] needs the column {self.key}. Give {option('keep', self.key)}")
        labels = self.labels_in(catalogue)
        if absent := [label for label in self.offsets if label not in labels]:
            hint = suggest(absent[0], np.unique(labels).tolist())
            raise InputError(f"[labels.{self.key}]: no star has the label '{absent[0]}'. {hint}")
        return {self._column(label): 1.0 * (labels == label) for label in self.offsets}

    def example_columns(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        group = (quantiles * (len(self.offsets) + 1)).astype(int)
        return {self._column(label): 1.0 * (group == number) for number, label in enumerate(self.offsets)}
