"""A reader of delimited text tables. astropy's guesser is avoided, since it can shift values into a blank cell."""

import csv
import re
from collections.abc import Sequence
from itertools import dropwhile

from cepheid_sbi.reading.tables import aligned, headerless
from cepheid_sbi.reading.tables.cells import is_null, is_number
from cepheid_sbi.reading.tables.names import is_alias, is_known, is_unit
from cepheid_sbi.reading.tables.raw import RawTable, from_text_rows
from simulator.support.errors import InputError
from simulator.support.spelling import option

_DELIMITERS = ("\t", ";", "|", ",", " ")  # in order of preference: a comma may be a decimal mark
# An empty line, a ruled one, or RDB's line of column types.
_RULE = re.compile(r"[-=+|:\s]*+|(?:\d*+[NS]\t)++\d*+[NS]")
_LOOKAHEAD = 200
_MAX_COLUMNS = 5000
_MAX_CELLS = 100_000_000

Line = tuple[int, str]  # a line number, and the line's text
Row = tuple[int, list[str]]  # a line number, and its cells


class NoHeader(InputError):
    def __init__(self, source: str, line: int) -> None:
        remedy = f"Add a line of column names, or give {option('names', 'name,P,mW,...')}"
        super().__init__(
            f"{source} has no header above line {line}. {remedy}; for a CDS table, give {option('readme')}."
        )


def _with_errors_joined(line: str) -> str:
    """Remove the spaces around ±, so that `6.412 ± 0.021` stays one cell."""
    return re.sub(r"(?<=\d) {0,3}(?:±|\+/-) {0,3}(?=[\d.])", "±", line) if "±" in line or "+/-" in line else line


def _split(lines: list[Line], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [(number, _with_errors_joined(line.replace("\t", " ").strip()) + "\n") for number, line in lines]
    reader = csv.reader((line for _, line in lines), delimiter=delimiter, skipinitialspace=True)
    rows = []
    start = 0
    for cells in reader:
        rows.append((lines[start][0], [cell.strip() for cell in cells]))
        start = reader.line_num
    return rows


def _is_data(cells: list[str]) -> bool:
    """Return whether a row looks like data and not like a header."""
    numbers = sum(map(is_number, cells))
    column_names = set(filter(is_known, cells))  # a star's name may resemble column names, as DW Per does
    return numbers >= 2 and (len(column_names) < 3 or numbers > 2 * len(column_names))


def _is_two_numbers(cell: str) -> bool:
    """Return whether a cell holds several decimal numbers, as when both tabs and spaces separate the columns.

    A sexagesimal angle does not count, since it starts with integers.
    """
    words = cell.split()
    return sum("." in word and is_number(word) for word in words) > 1 and not is_number(cell)


def _detect_delimiter(lines: list[Line]) -> str | None:
    """Return the first delimiter that yields at least half as many data rows as the best one, or None."""
    row_counts = {}
    for delimiter in _DELIMITERS:
        rows = [cells for _, cells in _split(lines, delimiter) if _is_data(cells)]
        is_only_white_space = delimiter == "\t" and rows and all(any(map(_is_two_numbers, row)) for row in rows)
        row_counts[delimiter] = 0 if is_only_white_space else len(rows)
    best_count = max(row_counts.values())
    return next(d for d in _DELIMITERS if row_counts[d] >= 0.5 * best_count) if best_count else None


def read_delimited(text: str, source: str, names: Sequence[str] = (), delimiter: str | None = None) -> RawTable:
    """Read a delimited text table. `names`, if given, are the column names and replace any header."""
    lines = [(number, line + "\n") for number, line in enumerate(text.split("\n"), 1) if not _RULE.fullmatch(line)]
    try:
        if not (
            delimiter := delimiter or _detect_delimiter([line for line in lines if not _is_comment(line)][:_LOOKAHEAD])
        ):
            return _read_with_few_numbers(lines, source, names)
        if delimiter != " ":
            return _table(lines, delimiter, source, names)
        if _has_rest(names):  # with "...", the cell count cannot reveal a star's name that has a space
            return _read_by_given_names(lines, source, names) or _table(lines, " ", source, names)
        try:
            return _table(lines, " ", source, names)
        except InputError:
            # A space may be part of a star's name. A layout is accepted only if it suits every row.
            for tabbed in aligned.as_tab_separated(lines, _is_data, len(names)):
                return _table(tabbed, "\t", source, names)
            if names and (raw := _read_by_given_names(lines, source, names)):
                return raw
            raise
    except csv.Error as error:
        raise InputError(f"{source} is not a readable table ({error}). Look for an unclosed quotation mark.") from None


def _has_rest(names: Sequence[str]) -> bool:
    """Return whether the column names end in "...", which stands for the rest of each line."""
    return len(names) > 1 and names[-1] == headerless.REST


def _without_the_rest(cells: list[str], names: Sequence[str]) -> list[str]:
    """Return the cells with one blank in place of all those that the last name, "...", stands for."""
    return [*cells[: len(names) - 1], ""] if len(cells) >= len(names) - 1 else cells


def _read_by_given_names(all_lines: list[Line], source: str, names: Sequence[str]) -> RawTable | None:
    """Read a space-separated table whose stars' names may hold spaces, or return None if `names` do not suit it."""
    text = dict(all_lines)
    rows = _split([line for line in all_lines if not _is_comment(line)], " ")
    rows = list(dropwhile(lambda row: not _is_data(row[1]), rows))
    measured = [(number, words) for number, words in rows if any(map(is_number, words))]
    numbers = [number for number, _ in measured]
    words = [parts for _, parts in measured]
    if not words or not (cells := headerless.cells_under(names, words, [text[n] for n in numbers], source)):
        return None
    tabbed = {number: " ".join(parts) for number, parts in rows} | dict(
        zip(numbers, map("\t".join, cells), strict=True)
    )
    return _table([(number, line + "\n") for number, line in tabbed.items()], "\t", source, names)


def _read_with_few_numbers(all_lines: list[Line], source: str, given_names: Sequence[str]) -> RawTable:
    """Read a table with too few numbers to detect its delimiter, such as one of names and periods.

    Such a table lists galaxies, or is cross-matched with another. Every row must have a cell for each column name.
    """
    for delimiter in _DELIMITERS:
        rows = _split([line for line in all_lines if not _is_comment(line)], delimiter)
        names = list(given_names) or (rows.pop(0)[1] if rows else [])
        if _has_rest(given_names) and delimiter != " ":
            rows = [(number, _without_the_rest(cells, names)) for number, cells in rows]
        is_a_header = any(is_known(name) or is_alias(name, "host") for name in names)
        if rows and len(names) > 1 and is_a_header and all(len(row) == len(names) for _, row in rows):
            return from_text_rows(source, names, rows, [""] * len(names))
    raise _no_rows(source)


def _no_rows(source: str) -> InputError:
    return InputError(f"{source} has no rows of numbers. It should be a table with a header and a row for each star.")


def _is_comment(line: Line) -> bool:
    return line[1].lstrip(" ").startswith("#")


def _commented_header(commented: list[Row], first: Row, source: str) -> Row:
    """Return the comment that names the columns, when none above the `first` row has that row's number of cells."""
    candidates = [row for row in commented if row[0] < first[0] and sum(map(is_known, row[1])) >= 2]
    if not candidates:
        raise NoHeader(source, first[0])
    line, names = max(candidates, key=lambda row: sum(map(is_known, row[1])))
    names = names[1:] if names[0].endswith(":") else names  # as in "# Columns: name period"
    while not names[-1]:
        names = names[:-1]
    if len(names) != len(first[1]):
        raise InputError(
            f"{source}: the header in line {line} has {len(names)} names ({', '.join(names[:30])}), which stand over "
            f"{len(first[1])} cells in line {first[0]}. Correct the header, or name the columns with {option('names')}"
        )
    return line, names


def _table(all_lines: list[Line], delimiter: str, source: str, given_names: Sequence[str]) -> RawTable:
    """Split the lines at `delimiter`, identify the header and any row of units, and return the table."""
    lines = [line for line in all_lines if not _is_comment(line)]
    rows = [row for row in _split(lines, delimiter) if not all(map(is_null, row[1]))]
    commented = [
        row for n, line in filter(_is_comment, all_lines) for row in _split([(n, line.lstrip(" #"))], delimiter)
    ]
    if (first := next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)) is None:
        raise _no_rows(source)
    above = rows[:first] + [row for row in commented if row[0] < rows[first][0] and len(row[1]) == len(rows[first][1])]
    if not (above or given_names):
        above = [_commented_header(commented, rows[first], source)]
    line, names = max(above, key=lambda row: (sum(map(is_known, row[1])), sum(map(bool, row[1]))), default=(0, []))
    line, repeated, names = (rows[first][0] - 1, names, list(given_names)) if given_names else (line, names, names)
    if len(names) > _MAX_COLUMNS or len(names) * len(rows) > _MAX_CELLS:
        raise InputError(f"{source} has {len(names):,} columns, which is too many. Keep those that are needed.")
    body = [row for row in rows if row[0] > line and row[1] != repeated]
    if _has_rest(given_names):
        body = [(number, _without_the_rest(cells, names)) for number, cells in body]
    units = [""] * len(names)
    if body and not _is_data(body[0][1]) and any(map(is_unit, body[0][1])) and len(body[0][1]) <= len(names):
        units = (body.pop(0)[1] + units)[: len(names)]
    notes = [f"Skipped line {n}, which is commented out." for n, cells in commented if n > line and _is_data(cells)]
    table = []
    for number, cells in body:
        if sum(map(bool, cells)) == 1 or not (any(map(is_number, cells)) or len(cells) == len(names)):
            notes.append(f"Skipped line {number}, which holds no measurement: {' '.join(cells).strip()[:60]}")
        elif any(cells[len(names) :]) or (len(cells) < len(names) and delimiter != "\t"):
            remedy = "Quote names with spaces, and mark blanks with ---." if delimiter == " " else "Correct the line."
            if given_names and len(cells) > len(names):
                remedy += f" To ignore the ends of the lines, end the names with {headerless.REST}"
            raise InputError(f"{source}, line {number}: {len(cells)} cells under a header of {len(names)}. {remedy}")
        else:
            table.append((number, cells + [""] * (len(names) - len(cells))))
    raw = from_text_rows(source, [" ".join(name.split()) for name in names], table, units)
    raw.notes += notes
    return raw
