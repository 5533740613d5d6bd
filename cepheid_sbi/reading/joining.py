"""Several tables as one catalogue: stacked, or matched star by star."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from itertools import combinations
from typing import Any

import numpy as np

from cepheid_sbi.data.sh0es import star_key
from cepheid_sbi.reading import conditions, loading, rows
from cepheid_sbi.reading.loading import DataLike, describe
from cepheid_sbi.reading.options import Options
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables.cells import without_mark
from cepheid_sbi.reading.tables.names import simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue, candle_of, definition_of, join, with_notes, with_warnings
from simulator.support.errors import MAX_STARS, InputError, check_count
from simulator.support.spelling import option

Source = DataLike | tuple[DataLike, Mapping[str, Any]]

_OF_ONE_FILE = ("encoding", "table", "readme", "names", "null", "where", "include")
_MOST_NAMED = 10


def join_catalogues(sources: Sequence[Source], *, on: str | None = None) -> Catalogue:
    """Make one catalogue of several tables, each read once with its own options.

    Parameters
    ----------
    sources : sequence
        Each is whatever `read_catalogue` takes, or a pair of that and a dict of its other arguments.
    on : str, optional
        Match rows on this column, such as "source_id", and keep the stars that are in every table. "name" takes
        whichever column holds the names, in any spelling of them. Without it the tables' stars are stacked.

    Returns
    -------
    Catalogue
        Its `notes` say what did not match.

    Raises
    ------
    InputError
        If stacked magnitudes are known to differ, a table lacks the column to match on, or no star matches.

    Examples
    --------
    >>> mock = cs.simulate("baseline")
    >>> parts = [(mock, {"where": "population=C27"}), (mock, {"where": "population=LMC"})]
    >>> cs.join_catalogues(parts).counts
    {'C27': 22, 'LMC': 69}
    """
    if isinstance(sources, str) or len(sources) < 2:
        raise InputError("Give two or more tables to join.")
    pairs = [source if isinstance(source, tuple) else (source, {}) for source in sources]
    read = [(source, Options.given(**own)) for source, own in pairs]
    catalogue = _matched(read, on) if on else _stacked(read)
    check_count("The number of stars", len(catalogue), 1, MAX_STARS)
    return catalogue


def _some(names: Sequence[str] | np.ndarray) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (" and others" if len(names) > _MOST_NAMED else "")


def _doubts_about_magnitudes(parts: Sequence[tuple[str, Catalogue]]) -> list[str]:
    doubts = []
    for (first, one), (second, other) in combinations(parts, 2):
        agreement = definition_of(one).agreement_with(definition_of(other))
        if agreement == "different":
            raise InputError(
                f"The magnitude of {first} is {definition_of(one)}, and that of {second} is {definition_of(other)}. "
                f"One relation cannot describe both. Build the same one for each with {option('wesenheit')}"
            )
        if agreement == "unknown" and not (one.truth and other.truth):
            doubts.append(
                f"It is not known whether {first} and {second} have the same magnitude. If they do not, a fit is "
                f"wrong. Say what each is, as in {option('magnitude', 'H,0.386,V,I')}"
            )
    return doubts


def _without_repeats(part: Catalogue, earlier: Catalogue, label: str) -> Catalogue:
    """A name that is taken is the same star again, unless it is a number or is in another galaxy."""
    known = {star_key(name): row for row, name in enumerate(earlier["name"].tolist())}
    twin = np.array([known.get(star_key(name), -1) for name in part["name"].tolist()])
    both_are_near = ~np.isnan(part["parallax"] + earlier["parallax"][twin])
    is_alike = np.abs(part["logP"] - earlier["logP"][twin]) < 0.01
    is_numbered = np.char.startswith(part["name"], "star-") | bool(part.truth)
    is_repeat = (twin >= 0) & is_alike & ~is_numbered
    is_repeat &= both_are_near | (part["population"] == earlier["population"][twin])
    if is_repeat.all():
        raise InputError(f"Every star of {label} is in an earlier one. To match them, give {option('on', 'name')}")
    if (is_taken := (twin >= 0) & ~is_repeat).any():
        names = np.where(is_taken, np.char.add(part["name"], f" ({label})"), part["name"])
        part = replace(part, columns={**part.columns, "name": names})
        part = with_notes(part, f"{is_taken.sum()} names of {label} were taken, and have its own added.")
    if is_repeat.any():
        warning = f"Left out {is_repeat.sum()} of the stars of {label}, which an earlier table has: "
        part = with_warnings(part.select(~is_repeat), warning + f"{_some(part['name'][is_repeat])}.")
    return part


def _on_top(first: Catalogue, second: Catalogue, label: str) -> Catalogue:
    if candle_of(first) != candle_of(second):
        raise InputError(
            f"{label} has the candle {candle_of(second).name}, and the stars before it {candle_of(first).name}. One "
            f"relation cannot describe both. If they are of one kind, say which with {option('candle')}"
        )
    for name in first.counts.keys() & second.counts.keys():
        if name in first.correlations or name in second.correlations:
            raise InputError(
                f"{name} has a covariance, so those of {label} cannot join it. Name them with {option('population')}"
            )
    best_described = max(first, second, key=lambda part: (bool(part.magnitude), bool(part.band)))
    with_parallaxes = [part for part in (first, second) if not np.isnan(part["parallax"]).all()]
    states = {part.gaia_zero_point for part in with_parallaxes}
    joined = replace(
        join(first, second),
        truth=first.truth if first.truth == second.truth else {},
        warnings=first.warnings + second.warnings,
        gaia_zero_point="raw" if "raw" in states else "applied" if states == {"applied"} else "unknown",
        band=best_described.band,
        magnitude=best_described.magnitude,
        parallax_cuts={**second.parallax_cuts, **first.parallax_cuts},
        _overtone_periods=first._overtone_periods or second._overtone_periods,
    )
    if len(with_parallaxes) == 2 and first.parallax_cuts != second.parallax_cuts:
        return with_warnings(joined, "The tables had different cuts on parallax. Declare each for its own stars only.")
    return joined


def _stacked(read: Sequence[tuple[DataLike, Options]]) -> Catalogue:
    parts = []
    for number, (source, options) in enumerate(read, 1):
        part = loading.load(source, None, options).catalogue
        rows.refuse_wrong_units(part, describe(source))
        label = describe(source).replace("\\", "/").rpartition("/")[2]
        is_unique = [describe(other).endswith(label) for other, _ in read].count(True) == 1
        parts.append((label if is_unique else f"table {number}", part))
    doubts = _doubts_about_magnitudes(parts)
    joined = parts[0][1]
    for label, part in parts[1:]:
        joined = _on_top(joined, _without_repeats(part, joined, label), label)
    notes = [note for note in joined.notes if not note.startswith(loading.NO_PARALLAXES)]
    notes.append("Stacked " + ", ".join(f"{len(part):,} stars of {label}" for label, part in parts) + ".")
    joined = with_warnings(replace(joined, notes=tuple(dict.fromkeys(notes))), *doubts)
    return rows.usable(joined, lambda row: joined["name"][row])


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
    """A row without a key matches nothing."""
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


def _as_one_table(raws: Sequence[RawTable], keys: Sequence[int]) -> RawTable:
    """With the first table's key alone, and without the columns that one of our own catalogues leaves blank."""
    by_key = [_rows_by_key(raw, column) for raw, column in zip(raws, keys, strict=True)]
    common = [key for key in by_key[0] if all(key in own for own in by_key)]
    if not common:
        examples = "; ".join(
            f"{raw.source} has {_some(raw.text(key)[:2])}" for raw, key in zip(raws, keys, strict=True)
        )
        raise InputError(f"No star is in every table: {examples}. Choose another column with {option('on')}")
    first = raws[0]
    places = first.places[[by_key[0][key] for key in common]]
    table = RawTable(f"{first.source} with its matches", [], [], [], places, first.place_word)
    for raw, key_column, own in zip(raws, keys, by_key, strict=True):
        matched = np.array([own[key] for key in common])
        table.notes += raw.notes
        table.warnings += raw.warnings
        if len(unmatched := np.delete(raw.text(key_column), matched)):
            table.notes.append(
                f"{len(unmatched)} of the {len(raw)} rows of {raw.source} did not match: {_some(unmatched)}."
            )
        for column, name in enumerate(raw.names):
            is_blank = raw.header and raw.cells[column].dtype.kind == "f" and np.isnan(raw.cells[column]).all()
            if (column != key_column or raw is first) and not is_blank:
                table.nulls[len(table.names)] = raw.nulls.get(column, [])
                table.names.append(name)
                table.cells.append(raw.cells[column][matched])
                table.units.append(raw.units[column])
    table.notes.append(f"{len(common)} stars are in every table.")
    return table


def _of_the_whole(read: Sequence[tuple[DataLike, Options]]) -> Options:
    """What says how to read the matched table's columns may be given with any of the files."""
    merged: dict[str, Any] = {}
    for _, options in read:
        for key in (field.name for field in fields(Options) if field.name not in _OF_ONE_FILE):
            if isinstance(value := getattr(options, key), Mapping):
                merged[key] = {**merged.get(key, {}), **{name: own for name, own in value.items() if name != "name"}}
            elif isinstance(value, list | tuple):
                merged[key] = [*merged.get(key, ()), *value]
            elif value and merged.setdefault(key, value) != value:
                raise InputError(f"The matched table is read once, so give {option(key)} with one file only.")
    return Options(**merged)


def _matched(read: Sequence[tuple[DataLike, Options]], on: str) -> Catalogue:
    raws = []
    hashes: dict[str, str] = {}
    later = []
    for source, options in read:
        raw, own = loading.raw_table(source, None, options)
        loading.declare_nulls(raw, options)
        hashes |= own
        asked = {text: conditions.Condition.parse(text) for text in options.where}
        on_its_rows = [own for own in asked.values() if own.is_about(raw) and not conditions.limits_among(raw, [own])]
        later += [text for text, condition in asked.items() if condition not in on_its_rows]
        if on_its_rows:
            met = conditions.meeting(raw, on_its_rows)
            raw.notes.append(f"Kept {met.sum()} of the {len(raw)} rows of {raw.source}.")
            raw.keep(met)
        raws.append(raw)
    keys = [_key_column(raw, on, options) for raw, (_, options) in zip(raws, read, strict=True)]
    table = _as_one_table(raws, keys)
    options = _of_the_whole(read)
    ours = [raw.header.details for raw in raws if raw.header]
    named_by = {} if on != "name" else {"name": table.label(table.names.index(raws[0].names[keys[0]]))}
    keep = [*options.keep, *(name for details in ours for name in details._kept)]
    options = replace(options, columns={**(options.columns or {}), **named_by}, where=later, keep=keep)
    if candle := next((details._candle for details in ours if details._candle), None):
        chosen = options.columns or {}
        as_stored = {"OH": "OH"} if "OH" in table.names and "FeH" not in chosen else {}
        options = replace(options, candle=candle, columns={**as_stored, **chosen})
    catalogue = loading.interpret(table, hashes, None, options).catalogue
    rows.refuse_wrong_units(catalogue, table.source)
    for details in ours:
        catalogue = _described_as(catalogue, details, keeps_magnitude=not (options.wesenheit or options.band))
    return catalogue


def _described_as(catalogue: Catalogue, details: Catalogue, keeps_magnitude: bool) -> Catalogue:
    """With what one of our own catalogues said of itself."""
    if details.correlations or details._shared_errors:
        raise InputError("A catalogue with a covariance can be stacked, but not matched.")
    if keeps_magnitude and not catalogue.magnitude:
        catalogue = replace(catalogue, band=details.band, magnitude=details.magnitude)
    return replace(
        with_warnings(with_notes(catalogue, *details.notes), *details.warnings),
        sources=tuple(dict.fromkeys(catalogue.sources + details.sources)),
        parallax_cuts={**details.parallax_cuts, **catalogue.parallax_cuts},
        gaia_zero_point=details.gaia_zero_point
        if catalogue.gaia_zero_point == "unknown"
        else catalogue.gaia_zero_point,
    )
