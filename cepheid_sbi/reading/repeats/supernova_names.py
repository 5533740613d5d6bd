"""Normalises supernova names, so that different spellings can be compared."""

import re

from cepheid_sbi.data import pantheon
from cepheid_sbi.reading.tables.cells import without_mark

_DESIGNATION = re.compile(r"(19|20)\d\d[a-z]{1,4}")


def supernova_key(name: str) -> str:
    """Return a key that is equal for all spellings of one supernova's name, such as `SN 2011fe` and `2011fe`.

    Case, separators, a footnote mark and Pantheon+'s suffixes _ANU and _comb are ignored.
    """
    bare = pantheon.without_suffix(without_mark(name.strip())).casefold()
    key = re.sub(r"(?<=\d)[-_\s]+(?=\d)", "/", bare)  # a break between numbers is significant
    key = re.sub(r"^(snf[-_\s]?\d{8}|ps1)/", r"\1", key)  # except where SH0ES omits it, as in PS114xw for PS1-14xw
    return re.sub(r"^(?:sn|at)(?=\d{4}|\d\d[a-z])", "", re.sub(r"[-_\s]", "", key))


def is_designation(key: str) -> bool:
    """Return whether a key is an IAU designation, which names one supernova in every table."""
    return _DESIGNATION.fullmatch(key) is not None


def without_century(key: str) -> str:
    """Return an IAU designation's key with a two-digit year, as `11fe`, and any other key unchanged."""
    return key[2:] if is_designation(key) else key
