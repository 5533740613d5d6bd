"""A table as it was found, and its cells as text or numbers."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from cepheid_sbi.reading.tables.cells import is_number, is_plain, parse, to_number
from cepheid_sbi.storage.catalogue_file import Header
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import option

_MOST_PLACES = 10


class Measured(NamedTuple):
    values: np.ndarray
    errors: np.ndarray  # those printed in the same cells; else NaN


@dataclass
class RawTable:
    """Columns in file order, so that two may share a name. `places` says where each row is, as in "line 12"."""

    source: str
    names: list[str]
    cells: list[np.ndarray]
    units: list[str]
    places: np.ndarray
    place_word: str = "row"
    header: Header | None = None  # of one of our own catalogues
    number: int = 1  # among its file's tables
    title: str = ""
    gaia_release: str = ""  # as recorded by one of our own catalogues that was matched into this table
    nulls: dict[int, list[str]] = field(default_factory=dict)  # by column, what stands for a blank
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    used: set[int] = field(default_factory=set)
    stars: np.ndarray | None = None  # each row's name, if the table has names and they have been read

    def __len__(self) -> int:
        return len(self.places)

    def where(self, row: int) -> str:
        return f"{self.source}, {self.place_word} {self.places[row]}"

    def listed(self, rows: np.ndarray) -> str:
        """`line 4 (S Vul), 9 (T Mon)` for a mask over the rows. A long list comes after its total."""
        places = list(map(str, self.places[rows][:_MOST_PLACES]))
        if self.stars is not None:
            places = [f"{place} ({star})" for place, star in zip(places, self.stars[rows], strict=False)]
        listing = f"{self.place_word} {', '.join(places)}"
        return listing if rows.sum() <= _MOST_PLACES else f"{rows.sum():,} rows, beginning with {listing}"

    def label(self, column: int) -> str:
        """The name by which `find` knows it."""
        name = self.names[column]
        return f"{name}#{self.names[: column + 1].count(name)}" if self.names.count(name) > 1 else name

    def find(self, name: str) -> int:
        """A column by its name, in any case if that is unambiguous; `Plx#2` is the second of that name."""
        is_numbered = re.search(r".#\d{1,4}$", name) and name not in self.names
        base, _, nth = name.rpartition("#") if is_numbered else (name, "", "")
        found = [i for i, own in enumerate(self.names) if own == base]
        found = found or [i for i, own in enumerate(self.names) if own.lower() == base.lower()]
        found = found[int(nth) - 1 : int(nth)] if nth else found
        if not found:
            raise InputError(f"{self.source} has no column '{name}'. {suggest(name, self.names)}")
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns called '{name}'. Say which, as in '{name}#1'.")
        return found[0]

    def text(self, column: int) -> np.ndarray:
        nulls = self.nulls.get(column, ())
        cells = (" ".join(str(cell).split())[:1000] if cell == cell else "" for cell in self.cells[column].tolist())
        if not self.header:  # macOS stores an accent as a character of its own
            cells = (normalize("NFC", cell) for cell in cells)
        return np.array([cell if cell not in nulls else "" for cell in cells], str)

    def numbers(self, column: int) -> np.ndarray:
        return self.measured(column).values

    def measured(self, column: int) -> Measured:
        self.used.add(column)
        cells = self.cells[column]
        nulls = self.nulls.get(column, ())
        if cells.dtype.kind in "fiu":
            found = Measured(cells.astype(float), np.full(len(cells), np.nan))
        else:
            found = self._parsed(column, nulls)
        found.values[np.isin(found.values, [to_number(null) for null in nulls if is_number(null)])] = np.nan
        return found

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
        marked, lopsided = flags.T
        if marked.any():
            self.notes.append(
                f"{name} has a footnote mark or flag in {self.listed(marked)}. The number was taken as it is."
            )
        if lopsided.any():
            self.notes.append(
                f"{name} has unequal upper and lower errors in {self.listed(lopsided)}. Their mean was taken."
            )
        return Measured(values, errors)

    def keep(self, rows: np.ndarray) -> None:
        self.cells = [column[rows] for column in self.cells]
        self.places = self.places[rows]
        self.stars = None if self.stars is None else self.stars[rows]


def of_text(source: str, names: list[str], rows: list[tuple[int, list[str]]], units: list[str]) -> RawTable:
    """From each row's line number and cells."""
    columns = [np.array([cells[i] for _, cells in rows], object) for i in range(len(names))]
    return RawTable(source, names, columns, units, np.array([number for number, _ in rows], int), "line")
