"""CDS and AAS machine-readable tables, whose columns are described byte by byte.

astropy's reader stops at a repeated label or at dashes in any column, and loses the sign of −00°. Here the cells
stay text until they are needed.
"""

import fnmatch
import re
from typing import NamedTuple

from cepheid_sbi.reading.tables.raw import RawTable, from_text_rows
from simulator.support.errors import InputError

_TITLE = re.compile(r"^[ \t]*+Byte-by-byte Description(?: of(?: files?)?)?:?(.*)", re.MULTILINE | re.IGNORECASE)
_COLUMN = re.compile(r" *+(\d{1,5})(?: *+- *+(\d{1,5}))? ++\d*+[AIFED]\d[\d.]*+ ++(\S++) ++(\S++)(.*)")
_RULE = ("------", "======")
_MAX_CELLS = 100_000_000


class _Column(NamedTuple):
    start: int
    stop: int
    unit: str
    label: str
    explanation: str


def has_description(text: str) -> bool:
    return _TITLE.search(text) is not None


def _columns(lines: list[str], source: str) -> list[_Column]:
    """Parse the columns of the byte-by-byte description at the start of `lines`."""
    columns: list[_Column] = []
    for line in lines:
        if match := _COLUMN.fullmatch(line):
            unit = "dex(d)" if match[3] == "[d]" else match[3]
            columns.append(_Column(int(match[1]) - 1, int(match[2] or match[1]), unit, match[4], match[5]))
        elif columns and line.startswith(_RULE):
            break
    if not columns:
        raise InputError(f"{source} looks like a CDS table, but its byte-by-byte description lists no column.")
    return columns


def _table(columns: list[_Column], lines: list[str], first_line: int, source: str) -> RawTable:
    if len(columns) * len(lines) > _MAX_CELLS:
        raise InputError(f"{source} has {len(columns):,} columns, which is too many. Keep those that are needed.")
    numbered = ((number, line) for number, line in enumerate(lines, first_line) if line.strip())
    rows = [(number, [line[c.start : c.stop].strip() for c in columns]) for number, line in numbered]
    raw = from_text_rows(source, [c.label for c in columns], rows, [c.unit for c in columns])
    for index, column in enumerate(columns):
        if null := re.match(r"""\s*+\*?(?:[][][^][]*+[][])?\s?\?\s?=\s?("[^"]*+"|'[^']*+'|\S++)""", column.explanation):
            raw.nulls[index] = [null[1].strip("\"' ")]
    return raw


def read_with_description(text: str, source: str) -> RawTable:
    """Read a table that includes its byte-by-byte description. The data rows follow the last ruled line."""
    title = _TITLE.search(text)
    lines = text.split("\n")
    assert title
    last_rule = max((i for i, line in enumerate(lines) if line.startswith(_RULE)), default=len(lines))
    return _table(_columns(text[title.end() :].split("\n"), source), lines[last_rule + 1 :], last_rule + 2, source)


def read_by_readme(text: str, name: str, readme: str, source: str, *, any_name: bool) -> RawTable | None:
    """Read a table by its description in a ReadMe, or return None if the ReadMe describes no file called `name`.

    With `any_name`, a ReadMe that has only one description is used whatever file it names.
    """
    titles = list(_TITLE.finditer(readme))
    matching = [
        title for title in titles if any(fnmatch.fnmatch(name, word[:80]) for word in re.split(r"[\s,]+", title[1]))
    ]
    if not (matching := matching or (titles if any_name and len(titles) == 1 else [])):
        return None
    return _table(_columns(readme[matching[0].end() :].split("\n"), source), text.split("\n"), 1, source)
