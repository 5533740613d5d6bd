"""Cross-matches tables on a key column or by position, and merges their columns."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from cepheid_sbi.data.sh0es import star_key
from cepheid_sbi.reading import conditions, loading, rows
from cepheid_sbi.reading.identity import some_of
from cepheid_sbi.reading.joining import by_position
from cepheid_sbi.reading.joining.row_order import MatchedFile, covariances_in_matched_order
from cepheid_sbi.reading.loading import DataLike
from cepheid_sbi.reading.options import Options
from cepheid_sbi.reading.quantities.bands import requests_of
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.quantities.hints.gaia_release import release_of_whole_table
from cepheid_sbi.reading.tables.cells import without_mark
from cepheid_sbi.reading.tables.names import simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue, with_notes, with_warnings
from simulator.model.bands import bands_of
from simulator.support.errors import InputError
from simulator.support.spelling import option

_PER_FILE_OPTIONS = ("encoding", "table", "readme", "names", "null", "where", "include")


def _key_column(raw: RawTable, on: str, options: Options) -> int:
    """Return the index of the column to match on."""
    chosen = {key: value for key, value in (options.columns or {}).items() if key == "name"}
    if on != "name" and len(matches := [i for i, name in enumerate(raw.names) if simplify(name) == simplify(on)]) == 1:
        return matches[0]
    if on != "name" and not chosen:
        return raw.find(on)
    columns = Columns(raw, chosen, {}, ())
    if not columns.candidates("name"):
        raise InputError(f"{raw.source} has no column of names to match on. Give {option('column', 'name=NAME')}")
    return columns.column_for("name")


def _rows_by_key(raw: RawTable, column: int) -> dict[str, int]:
    """Map each star identifier in a column to its row. Blank identifiers are skipped, and duplicates are refused."""
    by_key: dict[str, int] = {}
    for row, cell in enumerate(raw.text(column).tolist()):
        if "e+1" in cell:
            raise InputError(f"{raw.where(row)}: {raw.names[column]} has lost digits. Save it as text or as integers.")
        key = star_key(cell if cell[-1:].isdigit() else without_mark(cell))
        key = str(int(key)) if key.isdecimal() else key
        if key and by_key.setdefault(key, row) != row:
            raise InputError(
                f"{raw.where(row)}: {cell} is there twice, so it cannot be matched. Choose rows with {option('where')}"
            )
    return by_key


def _rows_with_common_keys(raws: Sequence[RawTable], keys: Sequence[int]) -> list[np.ndarray]:
    """Return each table's rows for the stars whose key is in all of them."""
    by_key = [_rows_by_key(raw, column) for raw, column in zip(raws, keys, strict=True)]
    common = [key for key in by_key[0] if all(key in index for index in by_key)]
    if not common:
        examples = "; ".join(
            f"{raw.source} has {some_of(raw.text(key)[:2])}" for raw, key in zip(raws, keys, strict=True)
        )
        raise InputError(f"No star is in every table: {examples}. Choose another column with {option('on')}")
    for raw, key, index in zip(raws, keys, by_key, strict=True):
        if len(unmatched := np.delete(raw.text(key), [index[star] for star in common])):
            raw.notes.append(
                f"{len(unmatched)} of the {len(raw)} rows of {raw.source} did not match: {some_of(unmatched)}."
            )
    return [np.array([index[key] for key in common]) for index in by_key]


def _inner_join(raws: Sequence[RawTable], matched_rows: Sequence[np.ndarray], keys: Sequence[set[int]]) -> RawTable:
    """Return the tables' `matched_rows` side by side.

    Only the first table keeps its columns `keys`. The columns that a stored catalogue leaves blank are omitted.
    """
    first = raws[0]
    table = RawTable(f"{first.source} with its matches", [], [], [], first.places[matched_rows[0]], first.place_word)
    table.gaia_release = next(filter(None, map(release_of_whole_table, raws)), "")
    for raw, key_columns, indices in zip(raws, keys, matched_rows, strict=True):
        table.notes += raw.notes
        table.warnings += raw.warnings
        for column, name in enumerate(raw.names):
            is_blank = raw.header and raw.cells[column].dtype.kind == "f" and np.isnan(raw.cells[column]).all()
            if (column not in key_columns or raw is first) and not is_blank:
                table.nulls[len(table.names)] = raw.nulls.get(column, [])
                table.names.append(name)
                table.cells.append(raw.cells[column][indices])
                table.units.append(raw.units[column])
    table.notes.append(f"{len(table)} stars are in every table.")
    return table


def _is_the_same(one: object, other: object) -> bool:
    """Compare two values of an option. Tables are compared by identity, since their `==` is elementwise."""
    return one is other or (not hasattr(one, "columns") and not hasattr(other, "columns") and one == other)


def _merged_options(inputs: Sequence[tuple[DataLike, Options]]) -> Options:
    """Merge the files' options into those of the matched table."""
    merged: dict[str, Any] = {}
    for _, options in inputs:
        for key in (field.name for field in fields(Options) if field.name not in _PER_FILE_OPTIONS):
            if isinstance(value := getattr(options, key), Mapping):
                shared = {name: entry for name, entry in value.items() if (key, name) != ("columns", "name")}
                merged[key] = {**merged.get(key, {}), **shared}
            elif isinstance(value, list | tuple):
                merged[key] = [*merged.get(key, ()), *value]
            elif value is not None and value is not False and not _is_the_same(merged.setdefault(key, value), value):
                raise InputError(f"The matched table is read once, so give {option(key)} with one file only.")
    return Options(**merged)


def cross_match_tables(inputs: Sequence[tuple[DataLike | None, Options]], on: str) -> Catalogue:
    """Cross-match the tables on the column `on` or by position, and read the result as one catalogue."""
    raws = []
    hashes: dict[str, str] = {}
    deferred = []
    applied: list[str] = []
    files = []
    for source, options in inputs:
        raw, checksums = loading.raw_table(source, None, options)
        loading.declare_nulls([raw], options)
        hashes |= checksums
        filters = {text: conditions.Condition.parse(text) for text in options.where}
        file_filters = [
            test for test in filters.values() if test.has_column_in(raw) and not conditions.limits_among(raw, [test])
        ]
        deferred += [text for text, condition in filters.items() if condition not in file_filters]
        applied += map(str, file_filters)
        passes = conditions.rows_meeting(raw, file_filters)
        files.append(MatchedFile(replace(raw), np.flatnonzero(passes), options))
        if file_filters:
            raw.notes.append(f"Kept {passes.sum()} of the {len(raw)} rows of {raw.source}.")
            raw.keep(passes)
        raws.append(raw)
    name_column: dict[str, str | float] = {}
    if radius := by_position.radius_in(on):
        vectors, columns = zip(*map(by_position.directions, raws, (options for _, options in inputs)), strict=True)
        matched_rows = by_position.matched_rows(raws, vectors, radius)
        repeated = by_position.repeated_columns(raws, matched_rows)
        table = _inner_join(raws, matched_rows, list(map(set.union, columns, repeated)))
        inputs = [inputs[0], *((source, by_position.without_positions(options)) for source, options in inputs[1:])]
        named = [options.columns["name"] for _, options in inputs if options.columns and "name" in options.columns]
        name_column = {"name": named[0]} if named else {}
    else:
        keys = [_key_column(raw, on, options) for raw, (_, options) in zip(raws, inputs, strict=True)]
        table = _inner_join(raws, matched_rows := _rows_with_common_keys(raws, keys), [{key} for key in keys])
        name_column = {"name": table.label(table.names.index(raws[0].names[keys[0]]))} if on == "name" else {}
    options = _merged_options(inputs)
    files = [file._replace(rows=file.rows[indices]) for file, indices in zip(files, matched_rows, strict=True)]
    options = replace(options, covariances=covariances_in_matched_order(files, table, options))
    stored = [raw.header.details for raw in raws if raw.header]
    if passbands := {name: passband for details in stored for name, passband in details.bands.items()}:
        given = {request.name for request in requests_of(options.bands)}
        options = replace(options, bands=[*(name for name in passbands if name not in given), *options.bands])
    if options.bands and any(not details.bands for details in stored):
        table.warnings.append(f"A stored table has one magnitude, mW, which {option('bands')} leaves out.")
    keep = [*options.keep, *(name for details in stored for name in details._kept)]
    options = replace(options, columns={**(options.columns or {}), **name_column}, where=deferred, keep=keep)
    if candle := next((details._candle for details in stored if details._candle), None):
        chosen = options.columns or {}
        as_stored = {"OH": "OH"} if "OH" in table.names and "FeH" not in chosen else {}
        options = replace(options, candle=candle, columns={**as_stored, **chosen})
    catalogue = loading.interpret(
        table, hashes, None, options, known_bands=bands_of(passbands) if passbands else None
    ).catalogue
    catalogue = replace(catalogue, _conditions=tuple(dict.fromkeys((*applied, *catalogue._conditions))))
    rows.refuse_wrong_units(catalogue, table.source)
    for details in stored:
        catalogue = _with_stored_header(
            catalogue, details, keeps_magnitude=not (options.wesenheit or options.band or options.bands)
        )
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
        indicators={**details.indicators, **catalogue.indicators},
        _conditions=tuple(dict.fromkeys(details._conditions + catalogue._conditions)),
        _excluded=tuple(dict.fromkeys(details._excluded + catalogue._excluded)),
        _gaia_release=catalogue._gaia_release or details._gaia_release,
        parallax_cuts={**details.parallax_cuts, **catalogue.parallax_cuts},
        gaia_zero_point=details.gaia_zero_point
        if catalogue.gaia_zero_point == "unknown"
        else catalogue.gaia_zero_point,
    )
