"""What a table's labels say of each star's type and pulsation mode."""

import re
from collections import Counter

import numpy as np

from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.quantities.spellings import (
    FIRST_OVERTONE,
    FUNDAMENTAL,
    UNDECIDED,
    UNKNOWN,
    letters,
    mode_of,
    naming,
    others_than,
)
from cepheid_sbi.reading.tables.cells import is_null
from cepheid_sbi.reading.tables.names import simplify
from simulator.model.candles import CEPHEID, Candle
from simulator.support.spelling import option

_BLANK = re.compile(r"|NAN?|NULL|NONE")
_TELLS_A_COLUMN = re.compile(
    r"CEP|^CW[AB]?$|^RR(AB|C|D|LYR.*)?$|FUNDAMENTAL|OVERTONE|^F?([123]O)+$|^F?FO(SO)?$|BLHER|WVIR|RVTAU"
)
_BY_NUMBER = {"0": FUNDAMENTAL, "1": FIRST_OVERTONE, "2": "2O"}
_OVERTONE_PERIODS = {"p1o": "1O", "p2o": "2O", "p3o": "3O"}
_MOST_LABELS = 40  # a column with more holds names or remarks
_ROWS_TO_SAMPLE = 2000
_MOST_NAMED = 10


def _holds_labels(found: Columns, column: int, candle: Candle) -> bool:
    """Whether its values are mostly types or modes, whatever it is called."""
    cells = found.raw.cells[column]
    if cells.dtype.kind != "O" or len(set(cells[:_ROWS_TO_SAMPLE].tolist())) > _MOST_LABELS:
        return False
    labels, counts = np.unique(found.raw.text(column), return_counts=True)
    given = {label: count for label, count in zip(labels.tolist(), counts, strict=True) if not is_null(label)}
    known = [label for label in given if mode_of(label, candle) is not None]
    is_telling = any(_TELLS_A_COLUMN.search(letters(label)) for label in known)
    is_telling |= not candle.is_cepheid and bool(naming(known, candle))
    return is_telling and sum(given[label] for label in known) > sum(given.values()) / 2


def label_columns(found: Columns, candle: Candle) -> list[int]:
    """In rising order of authority."""
    modes = found.candidates("mode")
    types = found.candidates("type")
    if "type" in found.chosen:
        return [*types, *modes]
    spoken_for = {*modes, *types, *found.taken, *found.sources.values()}
    others = [i for i in range(len(found.raw.names)) if i not in spoken_for and not found.raw.header]
    return [*(i for i in others if _holds_labels(found, i, candle)), *types, *modes]


def _is_bare_mode(label: str) -> bool:
    """Whether it gives a mode and no type, as F does."""
    return mode_of(label, CEPHEID) in (FUNDAMENTAL, FIRST_OVERTONE) and not naming([label], CEPHEID)


def has_bare_modes(cells: np.ndarray) -> bool:
    """Beside another candle's types, they are those of Cepheids."""
    return any(map(_is_bare_mode, set(cells.tolist())))


def may_be_fundamental(found: Columns) -> bool:
    """Whether any star may, by its labels. A table of overtone Cepheids alone has short periods too."""
    modes = read_modes(found.on_trial(), np.full(len(found.raw), ""), CEPHEID)
    return modes is None or bool(np.isin(modes, (FUNDAMENTAL, UNKNOWN)).any())


def _numbered_modes(found: Columns, column: int, labels: list[str], candle: Candle) -> dict[str, str]:
    """OGLE writes 1 for the first overtone. Among 1 and 2 alone, 1 may as well be the fundamental."""
    numbers = {label: _BY_NUMBER[whole] for label in labels if (whole := label.removesuffix(".0")) in _BY_NUMBER}
    has_fundamental = FUNDAMENTAL in (*numbers.values(), *(mode_of(label, candle) for label in labels))
    if column not in found.candidates("mode") or not (has_fundamental or set(numbers.values()) == {FIRST_OVERTONE}):
        return {}
    if not has_fundamental:
        found.raw.warnings.append(
            f"The mode 1 in '{found.raw.names[column]}' is taken as the first overtone. If it is the fundamental, "
            f"give {option('column', 'mode=F')}"
        )
    return numbers


def _ordinary(candle: Candle) -> str:
    return "fundamental-mode Cepheids" if candle.is_cepheid else f"{candle.name} stars of the fundamental mode"


def _read_column(found: Columns, column: int, candle: Candle) -> np.ndarray:
    """A label that we do not know sets its star apart, unless we know none of the column's."""
    raw = found.raw
    name = found.raw.names[column]
    unique, inverse = np.unique(raw.text(column), return_inverse=True)
    labels: list[str] = unique.tolist()
    meanings = {label: mode_of(label, candle) for label in labels} | _numbered_modes(found, column, labels, candle)
    own = naming(labels, candle)
    meanings |= {label: label for other in others_than(candle) for label in naming(labels, other) if label not in own}
    if not candle.is_cepheid and any(meanings[label] == FUNDAMENTAL for label in own):
        meanings |= {label: f"{CEPHEID.name} {label}" for label in labels if _is_bare_mode(label)}
    strange = [label for label in labels if meanings[label] is None]
    is_understood = any(meanings[label] is not None and not is_null(label) for label in labels)
    listing = ", ".join(strange[:_MOST_NAMED])
    if strange and raw.header:
        is_understood = True  # they were set apart when the file was written
    elif strange and is_understood:
        raw.warnings.append(
            f"{np.isin(unique, strange)[inverse].sum()} stars have a label in '{name}' that is not known, and are set "
            f"apart: {listing}. If one means an ordinary {candle.name}, give {option('null', f'{name}=LABEL')}"
        )
    elif strange:
        raw.warnings.append(
            f"The labels {listing} in '{name}' are not known, and their stars are taken as {_ordinary(candle)}. "
            f"Choose rows with {option('where')}, or confirm it with {option('column', 'mode=F')}"
        )
    if is_understood:
        found.origins["mode"] = name
        raw.used.add(column)
    meanings |= {label: label if is_understood else UNKNOWN for label in strange}
    return np.array([meanings[label] for label in labels], object)[inverse]


def _from_periods(found: Columns) -> np.ndarray:
    """As in the Gaia archive, which has a column of periods for each mode."""
    raw = found.raw
    modes = np.full(len(raw), UNKNOWN, object)
    overtones = {
        i: _OVERTONE_PERIODS[key] for i, name in enumerate(raw.names) if (key := simplify(name)) in _OVERTONE_PERIODS
    }
    overtones |= dict.fromkeys(found.candidates("overtone_period"), FIRST_OVERTONE)
    if not overtones:
        return modes
    periods = {mode: found.without_placeholders(i, "period", raw.numbers(i)) for i, mode in overtones.items()}
    fundamentals = [i for i, name in enumerate(raw.names) if simplify(name) == "pf"] or found.candidates("period")
    for column in (i for i in fundamentals[:1] if i not in overtones):
        main = found.without_placeholders(column, "period", raw.numbers(column))
        is_an_overtones = np.any([np.isclose(main, own, rtol=0.01) for own in periods.values()], axis=0)
        periods[FUNDAMENTAL] = np.where(is_an_overtones, np.nan, main)
    for mode in (FUNDAMENTAL, *_OVERTONE_PERIODS.values()):
        if mode in periods:
            modes = np.where(np.isnan(periods[mode]), modes, modes + "/" + mode)
    return np.char.lstrip(modes.astype(str), "/").astype(object)


def _is_other(modes: np.ndarray) -> np.ndarray:
    return ~np.isin(modes, (FUNDAMENTAL, FIRST_OVERTONE, UNKNOWN))


def _combined(by_periods: np.ndarray, by_columns: list[np.ndarray]) -> np.ndarray:
    """Another type outweighs any mode. Between F and 1O, the last column has the last word."""
    modes = by_periods
    for labels in by_columns:
        modes = np.where(_is_other(modes) | (labels == UNKNOWN), modes, labels)
    for labels in by_columns[::-1]:
        stated = by_columns[-1]
        # GCVS's DCEPS only hints at an overtone, so it gives way to a stated mode.
        is_hint = _matches(labels, re.compile("DCEPS")) & np.isin(stated, (FUNDAMENTAL, FIRST_OVERTONE))
        modes = np.select([is_hint & (modes == labels), _is_other(labels) & ~is_hint], [stated, labels], modes)
    return modes.astype(str)


def _matches(cells: np.ndarray, pattern: re.Pattern[str]) -> np.ndarray:
    return np.isin(cells, [cell for cell in set(cells.tolist()) if pattern.fullmatch(letters(cell))])


def _warn_of_unlabelled(found: Columns, columns: list[int], modes: np.ndarray, candle: Candle) -> None:
    """Of stars whose mode is said to be unknown, or that lack the labels that the others have."""
    raw = found.raw
    if not (cells := [raw.text(column) for column in columns if column in raw.used]):
        return
    is_undecided = np.any([_matches(own, UNDECIDED) for own in cells], axis=0)
    is_blank = np.all([_matches(own, _BLANK) for own in cells], axis=0)
    if (assumed := (modes == UNKNOWN) & (is_undecided | is_blank)).any():
        raw.warnings.append(
            f"{assumed.sum()} stars have no stated type or mode, and are taken as {_ordinary(candle)}: "
            f"{raw.listed(assumed)}."
        )


def read_modes(found: Columns, names: np.ndarray, candle: Candle) -> np.ndarray | None:
    """None if the table says nothing of them. Another type of star counts as another mode."""
    raw = found.raw
    if found.is_constant("mode"):
        return np.full(len(raw), found.chosen["mode"])
    columns = label_columns(found, candle)
    modes = _combined(_from_periods(found), [_read_column(found, column, candle) for column in columns])
    if not raw.header:
        _warn_of_unlabelled(found, columns, modes, candle)
        if (differ := ~np.isin(modes, (FUNDAMENTAL, UNKNOWN))).any():
            raw.notes.append(
                f"{differ.sum()} stars are overtones or of other types: {counted(modes[differ], names[differ])}."
            )
    return modes if np.any(modes != UNKNOWN) else None


def counted(modes: np.ndarray, names: np.ndarray) -> str:
    """`2 T2CEP (W Vir, BL Her), 40 1O`."""
    parts = []
    for mode, count in Counter(modes.tolist()).most_common(_MOST_NAMED):
        named = f" ({', '.join(names[modes == mode])})" if count <= _MOST_NAMED else ""
        parts.append(f"{count} {mode}{named}")
    return ", ".join(parts)
