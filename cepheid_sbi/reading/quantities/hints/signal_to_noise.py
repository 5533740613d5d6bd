"""Pairs signal-to-noise columns, such as Gaia's parallax_over_error or VizieR's RPlx, with their parallax columns."""

import re

from cepheid_sbi.reading.tables.names import is_alias, is_signal_to_noise, simplify, split_release
from cepheid_sbi.reading.tables.raw import RawTable

RATIO = "parallax_over_error"
_UNCORRECTED = re.compile(r"(un|non?|not|pre|before|without|wo)(zpt?|zeropoint)?corr")


def is_uncorrected(name: str) -> bool:
    """Return whether a parallax column's name says that its zero-point was not corrected."""
    return _UNCORRECTED.search(simplify(name)) is not None


def is_corrected(name: str) -> bool:
    """Return whether a parallax column's name says that its zero-point was corrected."""
    return "corr" in simplify(name) and not is_uncorrected(name)


def parallax_columns(raw: RawTable) -> list[int]:
    """Return the indices of the columns whose names denote a parallax without a zero-point correction."""
    bare = (split_release(name)[0] for name in raw.names)
    return [i for i, name in enumerate(bare) if is_alias(name, "parallax") and not is_corrected(name)]


def ratio_columns(raw: RawTable) -> list[int]:
    return [i for i, name in enumerate(raw.names) if is_signal_to_noise(name)]


def numerator_of(raw: RawTable, ratio: int) -> int | None:
    """Return the uncorrected parallax column that is the numerator of the column `ratio`, or None if ambiguous."""
    stem, suffix = split_release(raw.names[ratio])
    columns = parallax_columns(raw)
    columns = [i for i in columns if split_release(raw.names[i])[1] == suffix or (len(columns) == 1 and not suffix)]
    columns = [i for i in columns if simplify(split_release(raw.names[i])[0]) in simplify(stem)] or columns
    same_named = [i for i, name in enumerate(raw.names) if name == raw.names[ratio]]
    return columns[same_named.index(ratio)] if len(columns) == len(same_named) else None


def ratios_for(raw: RawTable, parallax: int) -> list[int]:
    """Return the signal-to-noise columns from which the errors of the column `parallax` can be derived."""
    others = set(parallax_columns(raw)) - {parallax}
    suffix = split_release(raw.names[parallax])[1]
    may_be_a_corrected_copy = len(others) == 1 and is_corrected(raw.names[parallax])
    return [
        ratio
        for ratio in ratio_columns(raw)
        if numerator_of(raw, ratio) == parallax
        or (split_release(raw.names[ratio])[1] in (suffix, "") and (not others or may_be_a_corrected_copy))
    ]
