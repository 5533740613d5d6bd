"""Parses a variable star's type or mode label, such as DCEP_1O or RRab."""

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


def normalise_label(label: str) -> str:
    """Return a label's first 40 letters and digits, in capitals."""
    return re.sub(r"[^A-Z0-9]", "", unicodedata.normalize("NFKC", label).upper())[:40]


def _without_prefix(label: str, candle: Candle) -> str:
    whole = normalise_label(label)
    return min(
        (whole.removeprefix(normalise_label(prefix)) for prefix in candle.labels.prefixes), key=len, default=whole
    )


def _is_listed(label: str, candle: Candle, listed: Iterable[str]) -> bool:
    return bool({normalise_label(label), _without_prefix(label, candle)}.intersection(map(normalise_label, listed)))


def mode_of(label: str, candle: Candle) -> str | None:
    """Return a label's mode: "F", "1O", "" if unknown, the label for another mode or type, or None if unrecognised."""
    key = _without_prefix(label, candle)
    known = candle.labels
    if is_null(label) or UNDECIDED.fullmatch(key) or (normalise_label(label) and not key):
        return UNKNOWN
    if _is_listed(label, candle, known.no_mode):
        return UNKNOWN
    if _FUNDAMENTAL.fullmatch(key) or _is_listed(label, candle, known.fundamental):
        return FUNDAMENTAL
    if _FIRST_OVERTONE.fullmatch(key) or _is_listed(label, candle, known.first_overtone):
        return FIRST_OVERTONE
    is_bare_letter = key in ("S", "B") and len(label) == 1  # unlike DCEPS and CEP(B)
    is_other = (_OTHER.fullmatch(key) and not is_bare_letter) or _is_listed(label, candle, known.other)
    has_a_prefix = any(_without_prefix(label, other) != normalise_label(label) for other in other_candles(candle))
    return label if is_other or has_a_prefix else None


def other_candles(candle: Candle) -> list[Candle]:
    """Return the built-in candles other than `candle`."""
    return [other for other in map(built_in, FILES) if other.name != candle.name]


def labels_specific_to(labels: Collection[str], candle: Candle) -> list[str]:
    """Return the labels that are specific to this candle. Single letters count only if a longer label also matches."""
    known = candle.labels
    listed = (*known.no_mode, *known.fundamental, *known.first_overtone, *known.other)
    specific = [
        label
        for label in labels
        if not is_null(label)
        and (_without_prefix(label, candle) != normalise_label(label) or _is_listed(label, candle, listed))
    ]
    return specific if any(len(normalise_label(label)) > 1 for label in specific) else []
