"""An offset for each value of a categorical column, for catalogues that mix sources."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Literal, Self

import numpy as np

from simulator.model.sections import Quantity, Setting, about
from simulator.model.terms.term import StarColumns, Target, Term
from simulator.physics import Number
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import option


def respelt_labels(labels: Iterable[str], known: Collection[str]) -> dict[str, str]:
    """Map each label that is not `known` to the one known label that differs from it only in case or spacing."""

    def key(label: str) -> str:
        return re.sub(r"[\s_]|(?<=\d)\.0+$", "", label).casefold()

    matches = {label: [other for other in known if key(other) == key(label)] for label in labels if label not in known}
    return {label: others[0] for label, others in matches.items() if len(others) == 1}


class LabelOffsets(Term):
    """A [labels.COLUMN] table of offsets by label. Stars with any other label have no offset, and set the scale."""

    offsets: dict[str, Setting] = about("measured minus true value, for each label", min_length=1)
    adds_to: Literal["magnitude", "metallicity"] = about("'magnitude' or 'metallicity'", "magnitude")

    @property
    def target(self) -> Target:
        return self.adds_to

    @property
    def table_columns(self) -> tuple[str, ...]:
        return (self.key,)

    def _name(self, label: str) -> str:
        """Return the name of a label's offset, without dots, which would mark it as a population's parameter."""
        return f"{'mW' if self.adds_to == 'magnitude' else 'OH'}_offset[{self._column(label)}]".replace(".", "_")

    def _column(self, label: str) -> str:
        """Return the name of the indicator column, which is 1 for stars with this label and 0 otherwise."""
        return f"{self.key}={label}"

    def coefficients(self) -> dict[str, Quantity]:
        unit = "mag" if self.adds_to == "magnitude" else "dex"
        return {self._name(label): Quantity(setting, unit) for label, setting in self.offsets.items()}

    def columns(self, stars: StarColumns) -> dict[str, Number]:
        return {self._name(label): stars[self._column(label)] for label in self.offsets}

    def equation_text(self) -> dict[str, str]:
        return {self._name(label): f"(1 if {self.key} is {label})" for label in self.offsets}

    def labels_in(self, catalogue: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return each star's label as text."""
        labels = catalogue[self.key]
        return np.array([f"{label:.15g}" for label in labels.tolist()]) if labels.dtype.kind == "f" else labels

    def for_the_labels_in(self, catalogue: Mapping[str, np.ndarray]) -> Self | None:
        """Return this term with only the offsets whose labels a catalogue's stars have, or None if there are none."""
        labels = self.labels_in(catalogue) if self.key in catalogue else ()
        offsets = {label: offset for label, offset in self.offsets.items() if label in labels}
        return self.model_copy(update={"offsets": offsets}).with_key(self.key) if offsets else None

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

    def recovered(self, catalogue: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        if self.key in catalogue or not set(self.copied) <= catalogue.keys():
            return {}
        has_label = [catalogue[self._column(label)] == 1 for label in self.offsets]
        return {self.key: np.select(has_label, list(self.offsets), "")}

    def example_columns(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        group = (quantiles * (len(self.offsets) + 1)).astype(int)
        return {self._column(label): 1.0 * (group == number) for number, label in enumerate(self.offsets)}
