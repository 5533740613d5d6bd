"""Parsing of a table's cell as a number, in the notations that papers use."""

import re
from typing import NamedTuple

import numpy as np

_NULL = re.compile(r"[-.⋯…–—_?*\s]*|nan|n/?a|null|none|#n/a|\\nodata|\\[cl]?dots|<na>", re.IGNORECASE)
_PLAIN = re.compile(r"-?[0-9]++\.?[0-9]*+")
_SIGNS = str.maketrans({"−": "-", "–": "-", "‐": "-", "‑": "-", "$": None, "\u200b": None, "\ufeff": None})
_MAX_LENGTH = 200  # characters; nothing longer is a number
_UNSIGNED = r"((?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][-+]?\d+)?)"
_NUMBER = re.compile(rf"([-+]?){_UNSIGNED}")
_PLUS_OR_MINUS = re.compile(rf"(?:±|\\pm|\+/?-)\{{?{_UNSIGNED}\}}?")
_IN_BRACKETS = re.compile(rf"\((?:±|\\pm)?{_UNSIGNED}\)")
_ONE_SIDE = rf"[\^_]?[{{(]?([-+]){_UNSIGNED}[}})]?"
_TWO_SIDED = re.compile(rf"{_ONE_SIDE}[/,;]?{_ONE_SIDE}")
_SPACING = re.compile(r"\s+|\\[,;:! ]|\{\}")
_SUPERSCRIPT = r"\^\{[\w,*\\ †‡]{1,12}\}|\^[\w*†‡]|\^\\[a-z]{3,8}|[*†‡§¶ᵃᵇᶜᵈᵉᶠᵍʰ]"
_NUMBER_FOOTNOTE = re.compile(rf"(?:{_SUPERSCRIPT}|[:?#]|\([a-z]\)|\[[a-z]\])$")
_NAME_FOOTNOTE = re.compile(rf"(?<=\S) ?\$?(?:{_SUPERSCRIPT}){{1,3}}\$?$")


class Cell(NamedTuple):
    value: float
    error: float = np.nan
    marked: bool = False  # by a footnote or a flag
    asymmetric: bool = False  # `error` is the mean of unequal upper and lower errors


def is_null(cell: str) -> bool:
    return _NULL.fullmatch(cell.translate(_SIGNS)) is not None


def _float(text: str) -> float:
    return float(text.replace(",", ".").lower().replace("d", "e"))


def parse(cell: str) -> Cell:
    """Parse a cell such as `6.412`, `6.412 ± 0.021`, `6.412(21)` or `6.412^{+0.02}_{-0.03}`.

    A blank gives NaN, and any other text raises ValueError.
    """
    if is_null(cell):
        return Cell(np.nan)
    text = cell.translate(_SIGNS).strip()
    if text.lower().lstrip("+-") in ("inf", "infinity", "nan"):
        return Cell(float(text))
    if (
        len(text) > _MAX_LENGTH
        or re.search(r"[\d.]\s+[\d.]", text)
        or not (number := _NUMBER.match(text := _SPACING.sub("", text)))
    ):
        raise ValueError(cell)
    value = _float(number[0])
    rest = text[number.end() :]
    marked = False
    while (mark := _NUMBER_FOOTNOTE.search(rest)) and not (number[2] == "10" and re.search(r"\d", mark[0])):
        rest = rest[: mark.start()]
        marked = True
    if not rest:
        return Cell(value, marked=marked)
    if error := _PLUS_OR_MINUS.fullmatch(rest):
        return Cell(value, _float(error[1]), marked)
    if (error := _IN_BRACKETS.fullmatch(rest)) and "e" not in number[2].lower():
        decimals = len(number[2].replace(",", ".").partition(".")[2]) if error[1].isdigit() else 0
        return Cell(value, _float(error[1]) / 10**decimals, marked)
    if (sides := _TWO_SIDED.fullmatch(rest)) and sides[1] != sides[3]:
        first = _float(sides[2])
        second = _float(sides[4])
        return Cell(value, (first + second) / 2, marked, first != second)
    raise ValueError(cell)


def is_plain(cell: str) -> bool:
    """Return whether a cell is a plain decimal number, with no exponent, error or footnote mark."""
    return _PLAIN.fullmatch(cell) is not None


def to_number(cell: str) -> float:
    """Return a cell's value, or NaN for a blank. Raise ValueError if the cell is not a number."""
    return float(cell) if is_plain(cell) else parse(cell).value


def is_number(cell: str) -> bool:
    try:
        return not np.isnan(to_number(cell))
    except ValueError:
        return False


def without_mark(name: str) -> str:
    """Return a name without its trailing footnote mark."""
    return name[:-40] + _NAME_FOOTNOTE.sub("", name[-40:])
