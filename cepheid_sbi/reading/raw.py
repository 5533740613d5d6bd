"""A table as it was found, and its cells as text or numbers."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simulator.support.errors import InputError, suggest

_NULL = re.compile(r"[-.⋯…–—_?*\s]*|nan|n/?a|null|none|#n/a|\\nodata|\\[cl]?dots|<na>", re.IGNORECASE)
_PLAIN = re.compile(r"-?\d+\.?\d*")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_SIGNS = str.maketrans({"−": "-", "–": "-", "‐": "-", "‑": "-", "$": None, "\u200b": None, "\ufeff": None})


def is_null(cell: str) -> bool:
    return _NULL.fullmatch(cell.translate(_SIGNS)) is not None


def to_number(cell: str) -> float:
    """NaN for a blank; ValueError for anything else that is not a number."""
    if _PLAIN.fullmatch(cell):
        return float(cell)
    cell = cell.translate(_SIGNS).strip()
    if is_null(cell):
        return np.nan
    if "_" in cell:  # Python would read 1_0 as 10
        raise ValueError(cell)
    return float(cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell)


def is_number(cell: str) -> bool:
    try:
        return not np.isnan(to_number(cell))
    except ValueError:
        return False


@dataclass
class RawTable:
    """Columns in file order, so that two may share a name. `places` says where each row is, as in "line 12"."""

    source: str
    names: list[str]
    cells: list[np.ndarray]
    units: list[str]
    places: np.ndarray
    place_word: str = "row"
    details: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.places)

    def where(self, row: int) -> str:
        return f"{self.source}, {self.place_word} {self.places[row]}"

    def find(self, name: str) -> int:
        """A column by its name, in any case if that is unambiguous; `Plx#2` is the second of that name."""
        base, _, nth = name.rpartition("#") if re.search(r".#\d+$", name) and name not in self.names else (name, "", "")
        found = [i for i, own in enumerate(self.names) if own == base]
        found = found or [i for i, own in enumerate(self.names) if own.lower() == base.lower()]
        found = found[int(nth) - 1 : int(nth)] if nth else found
        if not found:
            raise InputError(f"{self.source} has no column '{name}'. {suggest(name, self.names)}")
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns called '{name}'. Say which, as in '{name}#1'.")
        return found[0]

    def text(self, column: int) -> np.ndarray:
        cells = (" ".join(str(cell).split()) if cell == cell else "" for cell in self.cells[column].tolist())
        return np.array(list(cells), str)

    def numbers(self, column: int) -> np.ndarray:
        cells = self.cells[column]
        if cells.dtype.kind in "fiu":
            return cells.astype(float)
        numbers = np.empty(len(cells))
        for row, cell in enumerate(cells.tolist()):
            try:
                numbers[row] = to_number(cell)
            except ValueError:
                raise InputError(
                    f"{self.where(row)}: '{cell}' in the column '{self.names[column]}' is not a number. "
                    "Correct it, or leave the cell blank."
                ) from None
        return numbers

    def keep(self, rows: np.ndarray) -> None:
        self.cells, self.places = [column[rows] for column in self.cells], self.places[rows]
