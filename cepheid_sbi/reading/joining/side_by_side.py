"""Tables matched star by star, with their columns set side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from cepheid_sbi.data.sh0es import star_key
from cepheid_sbi.reading import conditions, loading, rows
from cepheid_sbi.reading.identity import some_of
from cepheid_sbi.reading.joining.row_order import MatchedFile, covariances_in_matched_order
from cepheid_sbi.reading.loading import DataLike
from cepheid_sbi.reading.options import Options
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.quantities.hints.gaia_release import release_of_whole_table
from cepheid_sbi.reading.tables.cells import without_mark
from cepheid_sbi.reading.tables.names import simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue, with_notes, with_warnings
from simulator.support.errors import InputError
from simulator.support.spelling import option

_OF_ONE_FILE = ("encoding", "table", "readme", "names", "null", "where", "include")


def _key_column(raw: RawTable, on: str, options: Options) -> int:
    chosen = {key: value for key, value in (options.columns or {}).items() if key == "name"}
    if on != "name" and len(found := [i for i, name in enumerate(raw.names) if simplify(name) == simplify(on)]) == 1:
        return found[0]
    if on != "name" and not chosen:
        return raw.find(on)
    columns = Columns(raw, chosen, {}, ())
    if not columns.candidates("name"):
        raise InputError(f"{raw.source} has no column of names to match on. Give {option('column', 'name=NAME')}")
    return columns.one("name")


def _rows_by_key(raw: RawTable, column: int) -> dict[str, int]:
    """Map each star identifier in a column to its row. Blank identifiers are skipped, and duplicates are refused."""
    by_key: dict[str, int] = {}
    for row, cell in enumerate(raw.text(column).tolist()):
        if "e+1" in cell:
            raise InputError(f"{raw.where(row)}: {raw.names[column]} has lost digits. Save it as text or as integers.")
        key = star_key(cell if cell[-1:].isdigit() else without_mark(cell))
        key = key.lstrip("0") if key.isdigit() else key
        if key and by_key.setdefault(key, row) != row:
            raise InputError(
                f"{raw.where(row)}: {cell} is there twice, so it cannot be matched. Choose rows with {option('where')}"
            )
    return by_key


def _as_one_table(raws: Sequence[RawTable], keys: Sequence[int]) -> tuple[RawTable, list[np.ndarray]]:
    """Return the matched table, and the rows of each table that it is made of.

    It has the first table's key alone, and none of the columns that one of our own catalogues leaves blank.
    """
    by_key = [_rows_by_key(raw, column) for raw, column in zip(raws, keys, strict=True)]
    common = [key for key in by_key[0] if all(key in own for own in by_key)]
    if not common:
        examples = "; ".join(
            f"{raw.source} has {some_of(raw.text(key)[:2])}" for raw, key in zip(raws, keys, strict=True)
        )
        raise InputError(f"No star is in every table: {examples}. Choose another column with {option('on')}")
    first = raws[0]
    places = first.places[[by_key[0][key] for key in common]]
    table = RawTable(f"{first.source} with its matches", [], [], [], places, first.place_word)
    table.gaia_release = next(filter(None, map(release_of_whole_table, raws)), "")
    taken = [np.array([own[key] for key in common]) for own in by_key]
    for raw, key_column, its_rows in zip(raws, keys, taken, strict=True):
        table.notes += raw.notes
        table.warnings += raw.warnings
        if len(unmatched := np.delete(raw.text(key_column), its_rows)):
            table.notes.append(
                f"{len(unmatched)} of the {len(raw)} rows of {raw.source} did not match: {some_of(unmatched)}."
            )
        for column, name in enumerate(raw.names):
            is_blank = raw.header and raw.cells[column].dtype.kind == "f" and np.isnan(raw.cells[column]).all()
            if (column != key_column or raw is first) and not is_blank:
                table.nulls[len(table.names)] = raw.nulls.get(column, [])
                table.names.append(name)
                table.cells.append(raw.cells[column][its_rows])
                table.units.append(raw.units[column])
    table.notes.append(f"{len(common)} stars are in every table.")
    return table, taken


def _is_the_same(one: object, other: object) -> bool:
    """Compare two values of an option. Tables, whose comparison is by element, are the same only as one object."""
    return one is other or (not hasattr(one, "columns") and not hasattr(other, "columns") and one == other)


def _merged_options(read: Sequence[tuple[DataLike, Options]]) -> Options:
    """Merge the files' options into those of the matched table."""
    merged: dict[str, Any] = {}
    for _, options in read:
        for key in (field.name for field in fields(Options) if field.name not in _OF_ONE_FILE):
            if isinstance(value := getattr(options, key), Mapping):
                shared = {name: own for name, own in value.items() if (key, name) != ("columns", "name")}
                merged[key] = {**merged.get(key, {}), **shared}
            elif isinstance(value, list | tuple):
                merged[key] = [*merged.get(key, ()), *value]
            elif value is not None and value is not False and not _is_the_same(merged.setdefault(key, value), value):
                raise InputError(f"The matched table is read once, so give {option(key)} with one file only.")
    return Options(**merged)


def matched(read: Sequence[tuple[DataLike, Options]], on: str) -> Catalogue:
    raws = []
    hashes: dict[str, str] = {}
    later = []
    earlier: list[str] = []
    files = []
    for source, options in read:
        raw, own = loading.raw_table(source, None, options)
        loading.declare_nulls(raw, options)
        hashes |= own
        asked = {text: conditions.Condition.parse(text) for text in options.where}
        on_its_rows = [own for own in asked.values() if own.is_about(raw) and not conditions.limits_among(raw, [own])]
        later += [text for text, condition in asked.items() if condition not in on_its_rows]
        earlier += map(str, on_its_rows)
        met = conditions.meeting(raw, on_its_rows)
        files.append(MatchedFile(replace(raw), np.flatnonzero(met), options))
        if on_its_rows:
            raw.notes.append(f"Kept {met.sum()} of the {len(raw)} rows of {raw.source}.")
            raw.keep(met)
        raws.append(raw)
    keys = [_key_column(raw, on, options) for raw, (_, options) in zip(raws, read, strict=True)]
    table, taken = _as_one_table(raws, keys)
    options = _merged_options(read)
    files = [file._replace(rows=file.rows[its_rows]) for file, its_rows in zip(files, taken, strict=True)]
    options = replace(options, covariances=covariances_in_matched_order(files, table, options))
    ours = [raw.header.details for raw in raws if raw.header]
    named_by = {} if on != "name" else {"name": table.label(table.names.index(raws[0].names[keys[0]]))}
    keep = [*options.keep, *(name for details in ours for name in details._kept)]
    options = replace(options, columns={**(options.columns or {}), **named_by}, where=later, keep=keep)
    if candle := next((details._candle for details in ours if details._candle), None):
        chosen = options.columns or {}
        as_stored = {"OH": "OH"} if "OH" in table.names and "FeH" not in chosen else {}
        options = replace(options, candle=candle, columns={**as_stored, **chosen})
    catalogue = loading.interpret(table, hashes, None, options).catalogue
    catalogue = replace(catalogue, _conditions=tuple(dict.fromkeys((*earlier, *catalogue._conditions))))
    rows.refuse_wrong_units(catalogue, table.source)
    for details in ours:
        catalogue = _with_stored_header(catalogue, details, keeps_magnitude=not (options.wesenheit or options.band))
    return catalogue


def _with_stored_header(catalogue: Catalogue, details: Catalogue, keeps_magnitude: bool) -> Catalogue:
    """Return the catalogue with a stored catalogue's header merged in."""
    if details.correlations or details._shared_errors:
        raise InputError("A catalogue with a covariance can be stacked, but not matched.")
    if keeps_magnitude and not catalogue.magnitude:
        catalogue = replace(catalogue, band=details.band, magnitude=details.magnitude)
    if details.supernovae and catalogue.supernovae:
        catalogue = with_warnings(catalogue, "Several tables came with supernovae, and only one table's are kept.")
    return replace(
        with_warnings(with_notes(catalogue, *details.notes), *details.warnings),
        sources=tuple(dict.fromkeys(catalogue.sources + details.sources)),
        supernovae=catalogue.supernovae or details.supernovae,
        _conditions=tuple(dict.fromkeys(details._conditions + catalogue._conditions)),
        _excluded=tuple(dict.fromkeys(details._excluded + catalogue._excluded)),
        _gaia_release=catalogue._gaia_release or details._gaia_release,
        parallax_cuts={**details.parallax_cuts, **catalogue.parallax_cuts},
        gaia_zero_point=details.gaia_zero_point
        if catalogue.gaia_zero_point == "unknown"
        else catalogue.gaia_zero_point,
    )
