"""Recognises metallicity columns whose names are not among the usual aliases."""

import re
from collections.abc import Collection

from cepheid_sbi.reading.tables.cells import is_number
from cepheid_sbi.reading.tables.names import simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.support.spelling import option

# Some formats save the minus sign and the decimal point as underscores.
_MINUS_A_CONSTANT = re.compile(r"(.+?)\s*(?:[-−–_]|minus|m)\s*([89])[._](\d\d?)\W*")
_ABUNDANCE = re.compile(r"metal(?:licity)?|met|(?:12)?(?:log)?oh(?:12)?")
_METALLICITY = re.compile(
    r"metal|fe.?h|\b[MO]/H\b|(?<![a-z])(?:met|(?:log)?o_?h|mh_\w*(?:spec|phot))(?![a-z])", re.IGNORECASE
)
_NOT_A_VALUE = re.compile(r"^[efnoqr]_|err|sig|unc|flag|ref|source|upper|lower", re.IGNORECASE)


def subtracted_abundance(name: str) -> float | None:
    """Return the 12 + log(O/H) that a column's name says was subtracted, such as 8.69 for `metal-8.69`."""
    match = _MINUS_A_CONSTANT.fullmatch(name.strip())
    return float(f"{match[2]}.{match[3]}") if match and _ABUNDANCE.fullmatch(simplify(match[1])) else None


def advice(raw: RawTable, taken: Collection[int]) -> list[str]:
    """Return a note that names the columns which may be metallicities, for a table in which none was found."""
    labels = [
        raw.label(column)
        for column, name in enumerate(raw.names)
        if column not in {*taken, *raw.used} and _METALLICITY.search(name) and not _NOT_A_VALUE.search(name)
        if any(map(is_number, raw.text(column)))
    ]
    if not labels:
        return []
    return [
        f"The stars have no metallicity, though {' or '.join(labels)} may be one. To use it, give "
        f"{option('column', f'FeH={labels[0]}')} for [Fe/H], or {option('column', f'OH={labels[0]}')} for [O/H] or "
        "12 + log(O/H)."
    ]
