"""Tables of text with any delimiter. astropy's guesser can shift values into a blank cell, so this does not guess."""

import csv
import re
from collections import Counter

import numpy as np

from cepheid_sbi.reading.names import is_known, is_unit
from cepheid_sbi.reading.raw import RawTable, is_null, is_number
from simulator.support.errors import InputError

_DELIMITERS = ("\t", ";", "|", ",", " ")  # in order of preference: a comma may be a decimal mark
_LOOKAHEAD = 200

Row = tuple[int, list[str]]  # a line number, and its cells


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [(number, line.replace("\t", " ").strip() + "\n") for number, line in lines]
    reader, rows, start = csv.reader((line for _, line in lines), delimiter=delimiter, skipinitialspace=True), [], 0
    for cells in reader:
        rows.append((lines[start][0], [cell.strip() for cell in cells]))
        start = reader.line_num
    return rows


def _is_data(cells: list[str]) -> bool:
    numbers = sum(map(is_number, cells))
    return numbers >= 2 and sum(map(is_known, cells)) < 3


def _delimiter(lines: list[tuple[int, str]]) -> str | None:
    """The first that cuts most lines into the same number of cells, some of them numbers."""
    shares = {}
    for delimiter in _DELIMITERS:
        widths = Counter(len(cells) for _, cells in _split(lines, delimiter) if _is_data(cells))
        shares[delimiter] = widths.total()
    most = max(shares.values())
    return next(d for d in _DELIMITERS if shares[d] >= 0.5 * most) if most else None


def read_delimited(text: str, source: str) -> RawTable:
    lines = [(number, line + "\n") for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    comments = [(number, line.lstrip(" #")) for number, line in lines if line.lstrip(" ").startswith("#")]
    lines = [(number, line) for number, line in lines if not line.lstrip(" ").startswith("#")]
    try:
        if not (delimiter := _delimiter(lines[:_LOOKAHEAD])):
            raise InputError(
                f"{source} has no rows of numbers. It should be a table with a header and a row for each star."
            )
        rows = [row for row in _split(lines, delimiter) if not all(map(is_null, row[1]))]
        commented = [row for line in comments for row in _split([line], delimiter)]
    except csv.Error as error:
        raise InputError(f"{source} is not a readable table ({error}). Look for an unclosed quotation mark.") from None
    first = next(i for i, (_, cells) in enumerate(rows) if _is_data(cells))
    above = rows[:first] + [row for row in commented if row[0] < rows[first][0] and len(row[1]) == len(rows[first][1])]
    if not above:
        raise InputError(f"{source} has no header above line {rows[first][0]}. Add a line of column names.")
    line, names = max(above, key=lambda row: (sum(map(is_known, row[1])), sum(map(bool, row[1]))))
    body, units = [row for row in rows if row[0] > line and row[1] != names], [""] * len(names)
    if not _is_data(body[0][1]) and any(map(is_unit, body[0][1])) and len(body[0][1]) <= len(names):
        units = (body.pop(0)[1] + units)[: len(names)]
    notes = [f"Skipped line {n}, which is commented out." for n, cells in commented if n > line and _is_data(cells)]
    table = []
    for number, cells in body:
        if sum(map(bool, cells)) == 1 or not (any(map(is_number, cells)) or len(cells) == len(names)):
            notes.append(f"Skipped line {number}, which holds no measurement: {' '.join(cells).strip()[:60]}")
        elif any(cells[len(names) :]) or (len(cells) < len(names) and delimiter != "\t"):
            mend = "Quote names with spaces, and mark blanks with ---." if delimiter == " " else "Mend the line."
            raise InputError(f"{source}, line {number}: {len(cells)} cells under a header of {len(names)}. {mend}")
        else:
            table.append((number, (cells + [""] * len(names))[: len(names)]))
    columns = [np.array(column, object) for column in zip(*(cells for _, cells in table), strict=True)]
    names = [re.sub(r"\s+", " ", name) for name in names]
    return RawTable(source, names, columns, units, np.array([number for number, _ in table]), "line", notes=notes)
