"""Tables whose cells may contain spaces: fixed-width columns, or columns separated by two or more spaces."""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cepheid_sbi.reading.tables.cells import is_null, is_number
from cepheid_sbi.reading.tables.names import is_known, is_unit

_MAX_CHARACTERS = 400_000_000
_MAX_NAME_WORDS = 4  # in a column's name

Line = tuple[int, str]


def as_tab_separated(lines: list[Line], is_data: Callable[[list[str]], bool], name_count: int) -> Iterator[list[Line]]:
    """Yield the lines as tab-separated text, for each way of splitting them that suits every row.

    Every row must get as many cells as the header or, if the user named the columns, `name_count` cells.
    """
    lines = [(number, line.expandtabs().rstrip()) for number, line in lines]
    rows = [line for line in lines if not line[1].lstrip().startswith("#") and is_data(line[1].split())]
    above = [(n, line.replace("#", " ", 1)) for n, line in lines if rows and n < rows[0][0] and not is_null(line)]
    if not rows or not (above or name_count):
        return
    head = [] if name_count else [max(above, key=lambda line: sum(map(is_known, line[1].split())))]
    units = [line for line in above if head and line[0] > head[0][0] and any(map(is_unit, line[1].split()))]
    data_line_numbers = {number for number, _ in rows}
    # The other lines are passed on, so that they are reported as skipped.
    others = [(n, line.strip() + "\n") for n, line in lines if n > rows[0][0] and n not in data_line_numbers]
    with_units = head + units[:1] + rows
    for split, chosen in (
        (_split_at_blank_columns, with_units),
        (_split_at_wide_gaps, head + rows),
        (_split_at_right_edges, with_units),
    ):
        cells = split([line for _, line in chosen], bool(head))
        fits = all(len(row) == (name_count or len(cells[0])) > 2 for row in cells)
        if fits and not any(map(_holds_two_cells, (cell for row in cells[len(chosen) - len(rows) :] for cell in row))):
            tabbed = [(number, "\t".join(row) + "\n") for (number, _), row in zip(chosen, cells, strict=True)]
            yield sorted(tabbed + others)


def fields(lines: Sequence[str]) -> list[list[str]]:
    """Split the lines wherever all of them have a space. Return [] unless every number gets a field to itself."""
    lines = [line.expandtabs().rstrip() for line in lines]
    if max(map(len, lines)) * len(lines) > _MAX_CHARACTERS or any('"' in line for line in lines):
        return []
    _, starts = _filled_columns(lines)
    rows = _split_at(starts, lines)
    words = (cell.split() for row in rows for cell in row if " " in cell)
    # An integer may end a name, as in HD 123.
    runs_together = any(is_number(word) and (i == 0 or "." in word) for cell in words for i, word in enumerate(cell))
    return [] if runs_together else rows


def _holds_two_cells(cell: str) -> bool:
    """Return whether a cell looks like two merged columns. A sexagesimal angle does not: it starts with integers."""
    words = cell.split()
    return len(words) > 1 and not is_number(cell) and any("." in word and is_number(word) for word in words[:-1])


def _split_at_wide_gaps(lines: list[str], has_header: bool) -> list[list[str]]:
    return [re.split(r" {2,}", line.strip()) for line in lines]


def _filled_columns(lines: list[str]) -> tuple[np.ndarray, list[int]]:
    """Return whether any line has a character at each position, and the positions at which such runs start."""
    filled = np.zeros(max(map(len, lines)) + 1, bool)
    for line in lines:
        filled[: len(line)] |= np.frombuffer(line.encode("utf-32-le", "replace"), "<u4") != ord(" ")
    return filled, np.flatnonzero(filled & ~np.roll(filled, 1)).tolist()


def _split_at(starts: list[int], lines: list[str]) -> list[list[str]]:
    spans = list(zip([0, *starts[1:]], [*starts[1:], None], strict=True))
    return [[line[start:stop].strip() for start, stop in spans] for line in lines]


def _split_at_blank_columns(lines: list[str], has_header: bool) -> list[list[str]]:
    """Split where every line has a space. A field with no name above it is merged into the previous field."""
    if (width := max(map(len, lines))) * len(lines) > _MAX_CHARACTERS:
        return [[]] * len(lines)
    filled, starts = _filled_columns(lines)
    spans = list(zip(starts, [*starts[1:], width], strict=True))
    if has_header:
        starts = [start for start, stop in spans if (name := lines[0][start:stop].strip()) and not _is_only_unit(name)]
        starts = _merge_multiword_names(starts, lines)
    else:  # the words of a name are one space apart, and are not both numbers
        starts = [
            s
            for s, stop in spans
            if s == starts[0] or not filled[s - 2] or all(_is_numeric(line[s:stop]) for line in lines[:200])
        ]
    return _split_at(starts, lines)


def _merge_multiword_names(starts: list[int], lines: list[str]) -> list[int]:
    """Return `starts` without the splits inside a known name, such as `Gaia DR3 Parallax`, that heads one column."""
    spans = list(zip(starts, [*starts[1:], None], strict=False))
    has_cells = [any(line[start:stop].strip() for line in lines[1:]) for start, stop in spans]
    within: set[int] = set()
    for first in range(len(spans)):
        for last in range(first + 1, min(first + _MAX_NAME_WORDS, len(spans))):
            words = [lines[0][start:stop] for start, stop in spans[first : last + 1]]
            is_one_name = is_known("".join(words)) and not any(map(is_known, words))
            if is_one_name and sum(has_cells[first : last + 1]) == 1:
                within.update(starts[first + 1 : last + 1])
    return [start for start in starts if start not in within]


def _split_at_right_edges(lines: list[str], has_header: bool) -> list[list[str]]:
    """Split after each header name if the cells are right-aligned to the names, as pandas and astropy print them."""
    ends = [word.end() for word in re.finditer(r"\S+", lines[0])]
    starts = [0, *ends[:-1]]
    is_right_aligned = all(
        not line[start:end].strip() or (line[end - 1 : end].strip() and not line[end : end + 1].strip())
        for line in lines[1:]
        for start, end in zip(starts, ends, strict=True)
    )
    return _split_at(starts, lines) if has_header and is_right_aligned else [[]] * len(lines)


def _is_only_unit(name: str) -> bool:
    return name[0] in "([" and is_unit(name)


def _is_numeric(cell: str) -> bool:
    return is_number(cell.strip()) or is_null(cell)
