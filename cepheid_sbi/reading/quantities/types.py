"""Reads each star's type and pulsation mode from a table's labels."""

import re
from collections import Counter

import numpy as np

from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.quantities.spellings import (
    FIRST_OVERTONE,
    FUNDAMENTAL,
    UNDECIDED,
    UNKNOWN,
    labels_specific_to,
    mode_of,
    normalise_label,
    other_candles,
)
from cepheid_sbi.reading.tables.cells import is_null
from cepheid_sbi.reading.tables.names import simplify
from simulator.model.candles import CEPHEID, Candle
from simulator.support.spelling import option

_BLANK = re.compile(r"|NAN?|NULL|NONE")
_DISTINCTIVE_LABEL = re.compile(
    r"CEP|^CW[AB]?$|^RR(AB|C|D|LYR.*)?$|FUNDAMENTAL|OVERTONE|^F?([123]O)+$|^F?FO(SO)?$|BLHER|WVIR|RVTAU"
)
_BY_NUMBER = {"0": FUNDAMENTAL, "1": FIRST_OVERTONE, "2": "2O"}
_OVERTONE_PERIODS = {"p1o": "1O", "p2o": "2O", "p3o": "3O"}
_MOST_LABELS = 40  # a column with more holds names or remarks
_ROWS_TO_SAMPLE = 2000
_MOST_NAMED = 10


def _holds_labels(reader: Columns, column: int, candle: Candle) -> bool:
    """Return whether a column's values are mostly types or modes, whatever the column's name."""
    cells = reader.raw.cells[column]
    if cells.dtype.kind != "O" or len(set(cells[:_ROWS_TO_SAMPLE].tolist())) > _MOST_LABELS:
        return False
    labels, counts = np.unique(reader.raw.text(column), return_counts=True)
    given = {label: count for label, count in zip(labels.tolist(), counts, strict=True) if not is_null(label)}
    known = [label for label in given if mode_of(label, candle) is not None]
    is_distinctive = any(_DISTINCTIVE_LABEL.search(normalise_label(label)) for label in known)
    is_distinctive |= not candle.is_cepheid and bool(labels_specific_to(known, candle))
    return is_distinctive and sum(given[label] for label in known) > sum(given.values()) / 2


def label_columns(reader: Columns, candle: Candle) -> list[int]:
    """Return the columns that hold types or modes, in increasing order of precedence."""
    modes = reader.candidates("mode")
    types = reader.candidates("type")
    if "type" in reader.chosen:
        return [*types, *modes]
    assigned = {*modes, *types, *reader.taken, *reader.sources.values()}
    others = [i for i in range(len(reader.raw.names)) if i not in assigned and not reader.raw.header]
    return [*(i for i in others if _holds_labels(reader, i, candle)), *types, *modes]


def _is_bare_mode(label: str) -> bool:
    """Return whether a label gives a mode but no type, as F does."""
    return mode_of(label, CEPHEID) in (FUNDAMENTAL, FIRST_OVERTONE) and not labels_specific_to([label], CEPHEID)


def has_bare_modes(cells: np.ndarray) -> bool:
    """Return whether any label is a mode without a type. Beside another candle's types, such labels mark Cepheids."""
    return any(map(_is_bare_mode, set(cells.tolist())))


def may_be_fundamental(reader: Columns) -> bool:
    """Return whether the labels allow any fundamental-mode star. Overtone Cepheids alone also have short periods."""
    modes = read_modes(reader.trial_copy(), np.full(len(reader.raw), ""), CEPHEID)
    return modes is None or bool(np.isin(modes, (FUNDAMENTAL, UNKNOWN)).any())


def _numbered_modes(reader: Columns, column: int, labels: list[str], candle: Candle) -> dict[str, str]:
    """Map numeric labels to modes, with OGLE's 1 for the first overtone. Among only 1 and 2, 1 is ambiguous."""
    numbers = {label: _BY_NUMBER[digit] for label in labels if (digit := label.removesuffix(".0")) in _BY_NUMBER}
    has_fundamental = FUNDAMENTAL in (*numbers.values(), *(mode_of(label, candle) for label in labels))
    if column not in reader.candidates("mode") or not (has_fundamental or set(numbers.values()) == {FIRST_OVERTONE}):
        return {}
    if not has_fundamental:
        reader.raw.warnings.append(
            f"The mode 1 in '{reader.raw.names[column]}' is taken as the first overtone. If it is the fundamental, "
            f"give {option('column', 'mode=F')}"
        )
    return numbers


def _default_type(candle: Candle) -> str:
    return "fundamental-mode Cepheids" if candle.is_cepheid else f"{candle.name} stars of the fundamental mode"


def _read_column(reader: Columns, column: int, candle: Candle) -> np.ndarray:
    """Return the modes in one column. An unrecognised label counts as another type, unless no label is recognised."""
    raw = reader.raw
    name = reader.raw.names[column]
    unique, inverse = np.unique(raw.text(column), return_inverse=True)
    labels: list[str] = unique.tolist()
    meanings = {label: mode_of(label, candle) for label in labels} | _numbered_modes(reader, column, labels, candle)
    specific = labels_specific_to(labels, candle)
    meanings |= {
        label: label
        for other in other_candles(candle)
        for label in labels_specific_to(labels, other)
        if label not in specific
    }
    if not candle.is_cepheid and any(meanings[label] == FUNDAMENTAL for label in specific):
        meanings |= {label: f"{CEPHEID.name} {label}" for label in labels if _is_bare_mode(label)}
    unknown = [label for label in labels if meanings[label] is None]
    is_understood = any(meanings[label] is not None and not is_null(label) for label in labels)
    listing = ", ".join(unknown[:_MOST_NAMED])
    if unknown and raw.header:
        is_understood = True  # these labels counted as other types when the file was written
    elif unknown and is_understood:
        raw.warnings.append(
            f"{np.isin(unique, unknown)[inverse].sum()} stars have a label in '{name}' that is not known, and are set "
            f"apart: {listing}. If one means an ordinary {candle.name}, give {option('null', f'{name}=LABEL')}"
        )
    elif unknown:
        raw.warnings.append(
            f"The labels {listing} in '{name}' are not known, and their stars are taken as {_default_type(candle)}. "
            f"Choose rows with {option('where')}, or confirm it with {option('column', 'mode=F')}"
        )
    if is_understood:
        reader.origins["mode"] = name
        raw.used.add(column)
    meanings |= {label: label if is_understood else UNKNOWN for label in unknown}
    return np.array([meanings[label] for label in labels], object)[inverse]


def _from_periods(reader: Columns) -> np.ndarray:
    """Return the modes implied by which period columns are filled, as the Gaia archive has one for each mode."""
    raw = reader.raw
    modes = np.full(len(raw), UNKNOWN, object)
    overtones = {
        i: _OVERTONE_PERIODS[key] for i, name in enumerate(raw.names) if (key := simplify(name)) in _OVERTONE_PERIODS
    }
    overtones |= dict.fromkeys(reader.candidates("overtone_period"), FIRST_OVERTONE)
    if not overtones:
        return modes
    periods = {mode: reader.without_placeholders(i, "period", raw.numbers(i)) for i, mode in overtones.items()}
    fundamentals = [i for i, name in enumerate(raw.names) if simplify(name) == "pf"] or reader.candidates("period")
    for column in (i for i in fundamentals[:1] if i not in overtones):
        main = reader.without_placeholders(column, "period", raw.numbers(column))
        is_overtone_period = np.any([np.isclose(main, period, rtol=0.01) for period in periods.values()], axis=0)
        periods[FUNDAMENTAL] = np.where(is_overtone_period, np.nan, main)
    for mode in (FUNDAMENTAL, *_OVERTONE_PERIODS.values()):
        if mode in periods:
            modes = np.where(np.isnan(periods[mode]), modes, modes + "/" + mode)
    return np.char.lstrip(modes.astype(str), "/").astype(object)


def _is_other(modes: np.ndarray) -> np.ndarray:
    return ~np.isin(modes, (FUNDAMENTAL, FIRST_OVERTONE, UNKNOWN))


def _merge_modes(by_periods: np.ndarray, by_columns: list[np.ndarray]) -> np.ndarray:
    """Merge the modes from all sources. Another type overrides any mode; between F and 1O, the last column wins."""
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
    return np.isin(cells, [cell for cell in set(cells.tolist()) if pattern.fullmatch(normalise_label(cell))])


def _warn_of_unlabelled(reader: Columns, columns: list[int], modes: np.ndarray, candle: Candle) -> None:
    """Warn of the stars whose mode is labelled as unknown, or that lack the labels which other stars have."""
    raw = reader.raw
    if not (cells := [raw.text(column) for column in columns if column in raw.used]):
        return
    is_undecided = np.any([_matches(labels, UNDECIDED) for labels in cells], axis=0)
    is_blank = np.all([_matches(labels, _BLANK) for labels in cells], axis=0)
    if (assumed := (modes == UNKNOWN) & (is_undecided | is_blank)).any():
        raw.warnings.append(
            f"{assumed.sum()} stars have no stated type or mode, and are taken as {_default_type(candle)}: "
            f"{raw.listed(assumed)}."
        )


def read_modes(reader: Columns, names: np.ndarray, candle: Candle) -> np.ndarray | None:
    """Return each star's mode, or None if the table gives no modes. Another type of star counts as another mode."""
    raw = reader.raw
    if reader.is_constant("mode"):
        return np.full(len(raw), reader.chosen["mode"])
    columns = label_columns(reader, candle)
    modes = _merge_modes(_from_periods(reader), [_read_column(reader, column, candle) for column in columns])
    if not raw.header:
        _warn_of_unlabelled(reader, columns, modes, candle)
        if (others := ~np.isin(modes, (FUNDAMENTAL, UNKNOWN))).any():
            raw.notes.append(
                f"{others.sum()} stars are overtones or of other types: {mode_counts(modes[others], names[others])}."
            )
    return modes if np.any(modes != UNKNOWN) else None


def mode_counts(modes: np.ndarray, names: np.ndarray) -> str:
    """Return the number of stars of each mode as text, such as `2 T2CEP (W Vir, BL Her), 40 1O`."""
    parts = []
    for mode, count in Counter(modes.tolist()).most_common(_MOST_NAMED):
        named = f" ({', '.join(names[modes == mode])})" if count <= _MOST_NAMED else ""
        parts.append(f"{count} {mode}{named}")
    return ", ".join(parts)
