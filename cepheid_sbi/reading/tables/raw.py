"""A table as read from its file, before interpretation, with access to its cells as text or numbers."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from cepheid_sbi.reading.tables.cells import is_number, is_plain, parse, to_number
from cepheid_sbi.storage.catalogue_file import Header
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import option

_MAX_ROWS_LISTED = 10


class Measured(NamedTuple):
    values: np.ndarray
    errors: np.ndarray  # the errors printed in the same cells as the values, or NaN


@dataclass
class RawTable:
    """Columns in file order, so that two may share a name. `places` holds each row's line or row number."""

    source: str
    names: list[str]
    cells: list[np.ndarray]
    units: list[str]
    places: np.ndarray
    place_word: str = "row"
    header: Header | None = None  # present if cepheid-sbi wrote the file
    number: int = 1  # the table's position in its file
    title: str = ""
    gaia_release: str = ""  # as recorded in a cepheid-sbi catalogue that was cross-matched into this table
    nulls: dict[int, list[str]] = field(default_factory=dict)  # each column's placeholders for a missing value
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    used: set[int] = field(default_factory=set)
    stars: np.ndarray | None = None  # each row's name, if the table has names and they have been read

    def __len__(self) -> int:
        return len(self.places)

    def where(self, row: int) -> str:
        return f"{self.source}, {self.place_word} {self.places[row]}"

    def listed(self, rows: np.ndarray) -> str:
        """Describe the rows in a mask, as in `line 4 (S Vul), 9 (T Mon)`. A long list is truncated, with its total."""
        places = list(map(str, self.places[rows][:_MAX_ROWS_LISTED]))
        if self.stars is not None:
            places = [f"{place} ({star})" for place, star in zip(places, self.stars[rows], strict=False)]
        listing = f"{self.place_word} {', '.join(places)}"
        return listing if rows.sum() <= _MAX_ROWS_LISTED else f"{rows.sum():,} rows, beginning with {listing}"

    def label(self, column: int) -> str:
        """Return the name by which `find` identifies a column, such as `Plx#2` for a repeated name."""
        name = self.names[column]
        return f"{name}#{self.names[: column + 1].count(name)}" if self.names.count(name) > 1 else name

    def find(self, name: str) -> int:
        """Return a column's index, ignoring case if that is unambiguous. `Plx#2` is the second column named Plx."""
        is_numbered = re.search(r".#\d{1,4}$", name) and name not in self.names
        base, _, nth = name.rpartition("#") if is_numbered else (name, "", "")
        matches = [i for i, candidate in enumerate(self.names) if candidate == base]
        matches = matches or [i for i, candidate in enumerate(self.names) if candidate.lower() == base.lower()]
        matches = matches[int(nth) - 1 : int(nth)] if nth else matches
        if not matches:
            raise InputError(f"{self.source} has no column '{name}'. {suggest(name, self.names)}")
        if len(matches) > 1:
            raise InputError(f"{self.source} has {len(matches)} columns called '{name}'. Say which, as in '{name}#1'.")
        return matches[0]

    def text(self, column: int) -> np.ndarray:
        nulls = self.nulls.get(column, ())
        cells = (" ".join(str(cell).split())[:1000] if cell == cell else "" for cell in self.cells[column].tolist())
        if not self.header:  # macOS stores an accent as a separate combining character
            cells = (normalize("NFC", cell) for cell in cells)
        return np.array([cell if cell not in nulls else "" for cell in cells], str)

    def numbers(self, column: int) -> np.ndarray:
        return self.measured(column).values

    def measured(self, column: int) -> Measured:
        """Return a column's values and any errors printed with them, and mark the column as used."""
        self.used.add(column)
        cells = self.cells[column]
        nulls = self.nulls.get(column, ())
        if cells.dtype.kind in "fiu":
            parsed = Measured(cells.astype(float), np.full(len(cells), np.nan))
        else:
            parsed = self._parsed(column, nulls)
        parsed.values[np.isin(parsed.values, [to_number(null) for null in nulls if is_number(null)])] = np.nan
        return parsed

    def _parsed(self, column: int, nulls: list[str] | tuple[()]) -> Measured:
        name = self.names[column]
        (values, errors) = np.full((2, len(self)), np.nan)
        flags = np.zeros((len(self), 2), bool)
        for row, cell in enumerate(self.cells[column].tolist()):
            try:
                if is_plain(cell):
                    values[row] = float(cell)
                elif cell.strip() not in nulls:
                    values[row], errors[row], *flags[row] = parse(cell)
            except ValueError:
                raise InputError(
                    f"{self.where(row)}: '{cell[:60]}' in the column '{name}' is not a number. Correct it, leave the "
                    f"cell blank, or give {option('null', cell[:60].strip())} if it stands for a blank."
                ) from None
        marked, asymmetric = flags.T
        if marked.any():
            self.notes.append(
                f"{name} has a footnote mark or flag in {self.listed(marked)}. The number was taken as it is."
            )
        if asymmetric.any():
            self.notes.append(
                f"{name} has unequal upper and lower errors in {self.listed(asymmetric)}. Their mean was taken."
            )
        return Measured(values, errors)

    def keep(self, rows: np.ndarray) -> None:
        self.cells = [column[rows] for column in self.cells]
        self.places = self.places[rows]
        self.stars = None if self.stars is None else self.stars[rows]


def from_text_rows(source: str, names: list[str], rows: list[tuple[int, list[str]]], units: list[str]) -> RawTable:
    """Return a raw table from `rows` of (line number, text cells)."""
    columns = [np.array([cells[i] for _, cells in rows], object) for i in range(len(names))]
    return RawTable(source, names, columns, units, np.array([number for number, _ in rows], int), "line")
