"""Space-separated tables whose columns the user has named, where a star's name may be several words.

The number of words in a name decides which column every later cell falls in. So each plausible split is tried, and
the one whose cells best suit their columns' names is taken. If two splits suit the names equally well, the table is
refused with a message that shows both readings.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from cepheid_sbi.reading.tables import aligned
from cepheid_sbi.reading.tables.cells import is_null, is_number
from cepheid_sbi.reading.tables.names import holds_numbers, holds_words, is_alias
from simulator.support.errors import InputError

REST = "..."  # as the last column name that a user gives, stands for the rest of the line

_MAX_NAME_WORDS = 5  # in a star's name
_SAMPLED_ROWS = 200  # for each number of words in a row
_DECIMAL = re.compile(r"[<>~]?[-+−–]?\d*\.\d")  # at a word's start, so that a mistyped number counts
_CATALOGUE = re.compile(r"HD|HDE|HIP|HR|HV|SAO|NGC|IC|NSV|KIC|TIC|EPIC|OGLE|E?DR\d")
_CONSTELLATION = re.compile(
    "And|Ant|Aps|Aql|Aqr|Ara|Ari|Aur|Boo|Cae|Cam|Cap|Car|Cas|Cen|Cep|Cet|Cha|Cir|CMa|CMi|Cnc|Col|Com|CrA|CrB|Crt|Cru|"
    "Crv|CVn|Cyg|Del|Dor|Dra|Equ|Eri|For|Gem|Gru|Her|Hor|Hya|Hyi|Ind|Lac|Leo|Lep|Lib|LMi|Lup|Lyn|Lyr|Men|Mic|Mon|Mus|"
    "Nor|Oct|Oph|Ori|Pav|Peg|Per|Phe|Pic|PsA|Psc|Pup|Pyx|Ret|Scl|Sco|Sct|Ser|Sex|Sge|Sgr|Tau|Tel|TrA|Tri|Tuc|UMa|UMi|"
    "Vel|Vir|Vol|Vul",
    re.IGNORECASE,
)
_MODE = re.compile(r"F|FU|FO|[12]O|DCEP.*|RR(ab|c)")


def _continues_a_name(previous: str, word: str) -> bool:
    """Return whether `word` is part of a star's name: a constellation, or the number after a catalogue's prefix."""
    return bool(_CONSTELLATION.fullmatch(word) or (word.isdigit() and _CATALOGUE.fullmatch(previous)))


def _is_numeric_cell(previous: str, word: str) -> bool:
    """Return whether `word` is a number or a blank, and not part of a name such as HD 12345."""
    return bool(_DECIMAL.match(word) or is_number(word) or is_null(word)) and not _continues_a_name(previous, word)


def _is_decimal(previous: str, word: str) -> bool:
    return _DECIMAL.match(word) is not None


class _Split(NamedTuple):
    """One way to split each row into cells."""

    rows: Sequence[list[str]]  # each row's words, or its aligned fields
    start: int  # the name's column
    width: int = 0  # words in the name; 0 if their number varies, and `is_boundary` finds the name's end
    labels: int = 0  # text cells between the name and the boundary
    is_boundary: Callable[[str, str], bool] = _is_numeric_cell  # marks the first numeric cell after the name

    def cells(self, row: int) -> list[str]:
        words = self.rows[row]
        stop = self.start + self.width
        if not self.width:
            ends = (i for i in range(self.start + 1, len(words)) if self.is_boundary(words[i - 1], words[i]))
            stop = max(next(ends, len(words)) - self.labels, self.start + 1)
        return [*words[: self.start], " ".join(filter(None, words[self.start : stop])), *words[stop:]]


def _candidate_splits(words: Sequence[list[str]], lines: Sequence[str], names: Sequence[str]) -> Iterator[_Split]:
    start = next((i for i, name in enumerate(names) if is_alias(name, "name")), 0)
    widths = range(1, 2 if holds_numbers(names[start]) else _MAX_NAME_WORDS + 1)
    yield from (_Split(words, start, width) for width in widths)
    for is_boundary in (_is_numeric_cell, _is_decimal) if len(widths) > 1 else ():
        counts = range(min(len(names) - start, _MAX_NAME_WORDS))
        yield from (_Split(words, start, 0, labels, is_boundary) for labels in counts)
    if fields := aligned.fields(lines):
        yield from (_Split(fields, start, width) for width in widths)


def _count_inconsistencies(rows: list[list[str]], names: Sequence[str], start: int) -> int:
    """Count the signs that the rows were split in the wrong places."""
    count = len(rows) - Counter(map(len, rows)).most_common(1)[0][1]
    for column, name in enumerate(names):
        cells = [row[column] for row in rows if not is_null(row[column])]
        if holds_numbers(name):
            count += sum(not is_number(cell.partition(":")[0]) for cell in cells)  # sexagesimal angles too
        elif column != start:
            numbers = sum(map(is_number, cells))
            count += min(numbers, len(cells) - numbers)
            count += holds_words(name) * sum(bool(_DECIMAL.match(cell)) and not cell.endswith(".0") for cell in cells)
    stars = Counter(row[start] for row in rows)
    next_name = "".join(names[start + 1 : start + 2])
    for row in rows:
        *first, last = row[start].split() or [""]
        following = "".join(row[start + 1 : start + 2])
        count += bool(first and _MODE.fullmatch(last))
        count += _continues_a_name(last, following) and not _CONSTELLATION.fullmatch(last)
        if stars[row[start]] > 1 and not holds_words(next_name):  # a repeated name may be cut short: `Cep` for Cep 12
            count += holds_numbers(next_name) if following.isdigit() else not _is_numeric_cell(last, following)
    return count


def _numbers_in_names(rows: list[list[str]], start: int) -> int:
    return sum(word.isdigit() for row in rows for word in row[start].split()[1:])


def _unlikely_periods(rows: list[list[str]], names: Sequence[str]) -> int:
    """Count the periods that are whole numbers or sexagesimal, and so more likely identifiers or angles."""
    columns = [column for column, name in enumerate(names) if is_alias(name, "period", "logP")]
    return sum(row[column].isdigit() or row[column].count(":") == 2 for row in rows for column in columns)


def _could_be_a_name(cell: str) -> bool:
    return not any(_DECIMAL.match(word) or is_null(word) for word in cell.split()[1:])


def _sample_rows(words: Sequence[list[str]]) -> list[int]:
    """Return the indices of a sample of rows that includes every number of words per row."""
    seen: Counter[int] = Counter()
    sample = []
    for row, cells in enumerate(words):
        seen[len(cells)] += 1
        sample += [row] * (seen[len(cells)] <= _SAMPLED_ROWS)
    return sample


def cells_under(
    names: Sequence[str], words: Sequence[list[str]], lines: Sequence[str], source: str
) -> list[list[str]] | None:
    """Split each line, whose `words` are given too, into one cell for each name. Return None if no split does so.

    A last name of "..." stands for the rest of the line, and gets no cell.
    """
    has_rest = names[-1] == REST
    names = names[:-1] if has_rest else names
    sample = _sample_rows(words)
    is_rectangular = len(set(map(len, words))) == 1
    ranked = []
    for split in _candidate_splits(words, lines, names):
        rows = [split.cells(row) for row in sample]
        is_complete = all(len(row) >= len(names) if has_rest else len(row) == len(names) for row in rows)
        if is_complete and all(_could_be_a_name(row[split.start]) for row in rows):
            rank = (
                _count_inconsistencies(rows, names, split.start),
                _numbers_in_names(rows, split.start),
                _unlikely_periods(rows, names),
                is_rectangular and split.rows is not words,  # equal word counts imply that no cell is blank
            )
            ranked.append((rank, split, [row[: len(names)] for row in rows]))
    if not ranked:
        return None
    best_rank, best, best_rows = min(ranked, key=lambda entry: entry[0])
    for rival_rows in (rows for rank, _, rows in ranked if rank == best_rank and rows != best_rows):
        one, other = next(pair for pair in zip(best_rows, rival_rows, strict=True) if pair[0] != pair[1])
        column = next(i for i in reversed(range(len(names))) if one[i] != other[i])
        remedy = f"Name every column in place of {REST}, or quote" if has_rest else "Quote"
        raise InputError(
            f"{source}: is the {names[column]} of {one[best.start]} '{one[column]}' or '{other[column]}'? The spaces "
            f"do not show where each cell ends. {remedy} names with spaces and mark blanks with ---."
        )
    rows = [best.cells(row) for row in range(len(words))]
    return [row[: len(names)] for row in rows] if has_rest else rows
