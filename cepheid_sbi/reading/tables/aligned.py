"""Tables whose cells may hold spaces: columns that line up, or that are parted by two spaces or more."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from cepheid_sbi.reading.tables.cells import is_null, is_number
from cepheid_sbi.reading.tables.names import is_known, is_unit

REST = "..."  # as the last of the names that a user gives
_MOST_CHARACTERS = 400_000_000

Line = tuple[int, str]


def as_tab_separated(lines: list[Line], is_data: Callable[[list[str]], bool], named: int) -> Iterator[list[Line]]:
    """Each reading that gives all the rows the header's number of cells or, without a header, `named` cells."""
    lines = [(number, line.expandtabs().rstrip()) for number, line in lines]
    rows = [line for line in lines if not line[1].lstrip().startswith("#") and is_data(line[1].split())]
    above = [(n, line.replace("#", " ", 1)) for n, line in lines if rows and n < rows[0][0] and not is_null(line)]
    if not rows or not (above or named):
        return
    head = [] if named else [max(above, key=lambda line: sum(map(is_known, line[1].split())))]
    units = [line for line in above if head and line[0] > head[0][0] and any(map(is_unit, line[1].split()))]
    kept = {number for number, _ in rows}
    others = [(n, line.strip() + "\n") for n, line in lines if n > rows[0][0] and n not in kept]  # for their notes
    for split, chosen in ((_at_gutters, head + units[:1] + rows), (_at_wide_gaps, head + rows)):
        cells = split([line for _, line in chosen], bool(head))
        whole = all(len(row) == (named or len(cells[0])) > 2 for row in cells)
        if whole and not any(map(_holds_two_cells, (cell for row in cells[len(chosen) - len(rows) :] for cell in row))):
            tabbed = [(number, "\t".join(row) + "\n") for (number, _), row in zip(chosen, cells, strict=True)]
            yield sorted(tabbed + others)


def with_names_whole(lines: list[Line], columns: list[str]) -> list[Line] | None:
    """For a table without a header whose first column holds names with spaces, and whose others are single words.

    A name runs up to the first number or blank. If the last of the `columns` is "...", it takes the rest of a line.
    """
    has_rest = columns[-1] == REST
    tabbed = []
    for number, line in lines:
        words = line.split()
        length = next((i for i, word in enumerate(words) if i and _is_numeric(word)), 1)
        cells = [" ".join(words[:length]), *words[length:]]
        if has_rest and len(cells) >= len(columns) - 1:
            cells = [*cells[: len(columns) - 1], ""]
        if len(cells) != len(columns):
            return None
        tabbed.append((number, "\t".join(cells) + "\n"))
    return tabbed


def _holds_two_cells(cell: str) -> bool:
    """A sign that two columns ran together. Sexagesimal angles have whole numbers first."""
    words = cell.split()
    return len(words) > 1 and not is_number(cell) and any("." in word and is_number(word) for word in words[:-1])


def _at_wide_gaps(lines: list[str], has_header: bool) -> list[list[str]]:
    return [re.split(r" {2,}", line.strip()) for line in lines]


def _at_gutters(lines: list[str], has_header: bool) -> list[list[str]]:
    """Cut where every line has a space. A piece that no name stands over belongs to the one before it."""
    if (width := max(map(len, lines))) * len(lines) > _MOST_CHARACTERS:
        return [[]] * len(lines)
    filled = np.zeros(width + 1, bool)
    for line in lines:
        filled[: len(line)] |= np.frombuffer(line.encode("utf-32-le", "replace"), "<u4") != ord(" ")
    starts = np.flatnonzero(filled & ~np.roll(filled, 1)).tolist()
    pieces = list(zip(starts, [*starts[1:], width], strict=True))
    if has_header:
        starts = [start for start, stop in pieces if (name := lines[0][start:stop].strip()) and not _is_only_unit(name)]
    else:  # the words of a name are one space apart, and are not both numbers
        starts = [
            s
            for s, stop in pieces
            if s == starts[0] or not filled[s - 2] or all(_is_numeric(line[s:stop]) for line in lines[:200])
        ]
    starts = [0, *starts[1:]]
    return [
        [line[start:stop].strip() for start, stop in zip(starts, [*starts[1:], width], strict=True)] for line in lines
    ]


def _is_only_unit(name: str) -> bool:
    return name[0] in "([" and is_unit(name)


def _is_numeric(cell: str) -> bool:
    return is_number(cell.strip()) or is_null(cell)
