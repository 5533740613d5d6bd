"""What one label, such as DCEP_1O or RRab, says of a star."""

import re
import unicodedata
from collections.abc import Collection, Iterable

from cepheid_sbi.reading.tables.cells import is_null
from simulator.model.candles import FILES, Candle, built_in

FUNDAMENTAL = "F"
FIRST_OVERTONE = "1O"
UNKNOWN = ""
# These match a label in capitals, without punctuation, and without the candle's prefix.
UNDECIDED = re.compile(r"UNDEFINED|UNKNOWN")
_FUNDAMENTAL = re.compile(r"F|FU|FM|FUND|FUNDAMENTAL(MODE)?")
_FIRST_OVERTONE = re.compile(r"1O|FO|O1|1OT|(FIRST|1ST)?OVERTONE")
_OTHER = re.compile(
    r"(F[UM]?|[FST123]O|O[123])+X?|[23]OT|MULTI.*|.*OVERTONE|.*MODE|DMC?|BEAT.*|S|B|NOTAPPLICABLE"  # other modes
    r"|[TP]2(C|CEP.*)?|[TP]?II.*|(TYPE|POP|POPULATION)(II|2).*"  # type II Cepheids, and then their subtypes
    r"|BLH(ER.*)?|P?WV(IR.*)?|RVT(AU?|AURI)?|RV[AB]?|CW[AB]?"
    r"|A(NOM.*|N?CEP.*|N?C)|RR.*|AB|DSCT.*"
)


def letters(label: str) -> str:
    return re.sub(r"[^A-Z0-9]", "", unicodedata.normalize("NFKC", label).upper())[:40]


def _without_prefix(label: str, candle: Candle) -> str:
    whole = letters(label)
    return min((whole.removeprefix(letters(prefix)) for prefix in candle.labels.prefixes), key=len, default=whole)


def _is_listed(label: str, candle: Candle, listed: Iterable[str]) -> bool:
    return bool({letters(label), _without_prefix(label, candle)}.intersection(map(letters, listed)))


def mode_of(label: str, candle: Candle) -> str | None:
    """F, 1O, nothing, or another mode or type as it was written. None if it is not recognised."""
    key = _without_prefix(label, candle)
    own = candle.labels
    if is_null(label) or UNDECIDED.fullmatch(key) or (letters(label) and not key):
        return UNKNOWN
    if _is_listed(label, candle, own.no_mode):
        return UNKNOWN
    if _FUNDAMENTAL.fullmatch(key) or _is_listed(label, candle, own.fundamental):
        return FUNDAMENTAL
    if _FIRST_OVERTONE.fullmatch(key) or _is_listed(label, candle, own.first_overtone):
        return FIRST_OVERTONE
    is_bare_letter = key in ("S", "B") and len(label) == 1  # unlike DCEPS and CEP(B)
    is_other = (_OTHER.fullmatch(key) and not is_bare_letter) or _is_listed(label, candle, own.other)
    has_a_prefix = any(_without_prefix(label, other) != letters(label) for other in others_than(candle))
    return label if is_other or has_a_prefix else None


def others_than(candle: Candle) -> list[Candle]:
    """Of ours."""
    return [other for other in map(built_in, FILES) if other.name != candle.name]


def naming(labels: Collection[str], candle: Candle) -> list[str]:
    """Those of one column's labels that are this candle's alone. A single letter is, only beside a clearer one."""
    own = candle.labels
    listed = (*own.no_mode, *own.fundamental, *own.first_overtone, *own.other)
    found = [
        label
        for label in labels
        if not is_null(label)
        and (_without_prefix(label, candle) != letters(label) or _is_listed(label, candle, listed))
    ]
    return found if any(len(letters(label)) > 1 for label in found) else []
