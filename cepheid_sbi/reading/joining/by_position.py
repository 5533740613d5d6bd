"""Matches the rows of tables by their positions on the sky."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from cepheid_sbi.reading.options import Options
from cepheid_sbi.reading.quantities import positions
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.support.errors import InputError
from simulator.support.spelling import option

_KEYS = ("l", "b", "ra", "dec")  # the standard columns of a position
_REQUEST = re.compile(r"position(?::(.*))?")
_RADIUS = 1.0  # arcsec
_MAX_RADIUS = 60.0
_SAME_PERIOD = 0.02  # the relative difference that two surveys' periods of one star may have
_ARCSEC = np.radians(1 / 3600)


def radius_in(on: str) -> float | None:
    """Return the radius in arcseconds that "position" or "position:RADIUS" asks for, or None for any other text."""
    if not (match := _REQUEST.fullmatch(on)):
        return None
    if match[1] is None:
        return _RADIUS
    if not (re.fullmatch(r"\d*\.?\d+", match[1]) and 0 < float(match[1]) <= _MAX_RADIUS):
        raise InputError(f"Give a radius of up to {_MAX_RADIUS:g} arcseconds, as in {option('on', 'position:0.5')}.")
    return float(match[1])


def directions(raw: RawTable, options: Options) -> tuple[np.ndarray, set[int]]:
    """Return each row's unit vector, which is NaN if it has no position, and the columns that hold positions."""
    chosen = {key: column for key, column in (options.columns or {}).items() if key in _KEYS}
    units = {key: unit for key, unit in (options.units or {}).items() if key in _KEYS}
    reader = Columns(raw, chosen, units, ()).trial_copy()
    keys = _KEYS if reader.has("l") else ("ra", "dec")  # a column B without an L is a band
    columns = {column for key in keys for column in reader.candidates(key)}
    l, b = np.radians(positions.galactic(reader, has_parallaxes=False))
    if np.isnan(l + b).all():
        raise InputError(f"{raw.source} has no positions to match on. Give {option('column', 'ra=NAME,dec=NAME')}")
    return np.column_stack([np.cos(b) * np.cos(l), np.cos(b) * np.sin(l), np.sin(b)]), columns | reader.raw.used


def without_positions(options: Options) -> Options:
    """Return a file's options without those that describe its positions."""
    columns = {key: column for key, column in (options.columns or {}).items() if key not in _KEYS}
    return replace(
        options, columns=columns, units={k: unit for k, unit in (options.units or {}).items() if k not in _KEYS}
    )


def matched_rows(raws: Sequence[RawTable], vectors: Sequence[np.ndarray], radius: float) -> list[np.ndarray]:
    """Return each table's rows for the stars that are in all.

    Two rows match if each is the other's only neighbour within `radius` arcseconds.
    """
    known = [np.flatnonzero(~np.isnan(table).any(axis=1)) for table in vectors]
    first, *others = (KDTree(table[rows]) for table, rows in zip(vectors, known, strict=True))
    partners = np.full((len(raws), len(raws[0])), -1)
    partners[0, known[0]] = known[0]
    for number, tree in enumerate(others, 1):
        pairs = first.sparse_distance_matrix(tree, radius * _ARCSEC, output_type="ndarray")
        is_unique = (np.bincount(pairs["i"])[pairs["i"]] == 1) & (np.bincount(pairs["j"])[pairs["j"]] == 1)
        partners[number, known[0][pairs["i"][is_unique]]] = known[number][pairs["j"][is_unique]]
        if not is_unique.any():
            nearest = tree.query(first.data)[0].min() / _ARCSEC
            raise InputError(
                f"No star of {raws[0].source} has a single match within {radius:g}″ in {raws[number].source}. The "
                f"nearest pair is {nearest:.3g}″ apart. Check the units, or give {option('on', 'position:2')}"
            )
        separation = np.median(pairs["v"][is_unique]) / _ARCSEC
        raws[number].notes.append(f"The matches in {raws[number].source} are a median of {separation:.2f}″ away.")
        if ambiguous := len(np.unique(pairs["i"][~is_unique])):
            raws[number].notes.append(
                f"{ambiguous} rows of {raws[0].source} are left out, since their matches within {radius:g}″ in "
                f"{raws[number].source} are not unique."
            )
    if not (is_in_all := (partners >= 0).all(axis=0)).any():
        raise InputError("No star is in every table. Match two tables at a time, to see which has none of them.")
    for raw in (raw for raw in raws if len(raw) > is_in_all.sum()):
        raw.notes.append(f"{len(raw) - is_in_all.sum()} of the {len(raw)} rows of {raw.source} did not match.")
    return list(partners[:, is_in_all])


def repeated_columns(raws: Sequence[RawTable], matched: Sequence[np.ndarray]) -> list[set[int]]:
    """Return each table's columns of names and periods that the first table has too, and supplies.

    Warn if the periods of matched stars differ, which shows false matches.
    """
    first = raws[0]
    repeated: list[set[int]] = [set()]
    for raw, rows in zip(raws[1:], matched[1:], strict=True):
        reader = Columns(raw, {}, {}, ()).trial_copy()
        by_key = {key: reader.candidates(key) for key in ("name", "period", "logP")}
        repeated.append({i for columns in by_key.values() for i in columns if first.names.count(raw.names[i]) == 1})
        for column in repeated[-1] - set(by_key["name"]):
            ours, theirs = first.numbers(first.find(raw.names[column]))[matched[0]], raw.numbers(column)[rows]
            if differing := np.sum(np.abs(ours - theirs) > _SAME_PERIOD * np.maximum(np.abs(ours), 1)):
                raw.warnings.append(
                    f"{differing} matched stars have another {raw.names[column]} in {raw.source}, and keep that of "
                    f"{first.source}. They may be false matches, so try a smaller radius."
                )
    return repeated
