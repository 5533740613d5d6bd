"""The steps from a source to a checked catalogue."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from astropy.table import Table

from cepheid_sbi.data import sh0es
from cepheid_sbi.reading import covariances, rows
from cepheid_sbi.reading.options import Options
from cepheid_sbi.reading.quantities import labels, magnitudes, modes, positions, zero_point
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables import files, libraries, several
from cepheid_sbi.reading.tables.raw import RawTable
from cepheid_sbi.storage.catalogue_file import Header
from simulator.catalogue import UNITS, Catalogue, join, with_notes, with_warnings
from simulator.model.description import Model
from simulator.support.errors import MAX_STARS, InputError, check_count
from simulator.support.spelling import option


@runtime_checkable
class DataFrame(Protocol):
    """pandas's, which is not imported just to be named."""

    def to_records(self) -> np.recarray: ...


DataLike: TypeAlias = Catalogue | str | Path | Table | DataFrame


class Loaded(NamedTuple):
    catalogue: Catalogue
    origins: dict[str, str]  # where each of our columns came from
    unused: list[str]  # the table's other columns


def load(source: DataLike, model: Model | None, options: Options) -> Loaded:
    """A model supplies defaults, and is not yet matched."""
    raw, hashes = _raw_table(source, model, options)
    check_count(f"The number of rows in {raw.source}", len(raw), 1, MAX_STARS)
    if raw.header and raw.header.stars != len(raw):
        raw.warnings.append(f"{raw.source} was written with {raw.header.stars} stars and now has {len(raw)}.")
    _declare_nulls(raw, options)
    found = Columns(raw, options.columns or {}, options.units or {}, _covariates(raw, model, options))
    population, details = (
        labels.populations(found, model, options.population),
        raw.header.details if raw.header else Catalogue({}),
    )
    columns = {"name": labels.names(found, population), "population": population}
    # A covariance is over the rows as the table has them, so it comes before any is left out.
    named = covariances.attach(
        replace(details, columns=columns, hashes={**details.hashes, **hashes}), options.covariances or {}
    )
    wanted = _wanted_rows(raw, named["name"], options)
    raw.keep(wanted)
    with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is refused by row below
        measured = _measured(named.select(wanted), found, options)
    catalogue = _with_anchors(
        rows.usable(measured, lambda row: f"{measured['name'][row]} ({raw.where(row)})"), options.anchors
    )
    covariances.refuse_indefinite(catalogue)
    return Loaded(catalogue, found.origins, [name for i, name in enumerate(raw.names) if i not in raw.used])


def describe(source: DataLike) -> str:
    return str(source) if isinstance(source, str | Path) else f"the {type(source).__name__}"


def _from_catalogue(catalogue: Catalogue, source: str) -> RawTable:
    columns = [np.asarray(column) for column in catalogue.columns.values()]
    raw = libraries.from_columns(source, list(catalogue.columns), columns, [""] * len(columns))
    raw.header = Header(catalogue, len(raw))
    return raw


def _raw_table(source: DataLike, model: Model | None, options: Options) -> tuple[RawTable, dict[str, str]]:
    """And the checksum of its file."""
    if isinstance(source, str) and source == sh0es.NAME:
        sample = sh0es.sample(options.include, with_anchors=model is None or bool(model.anchors))
        if model and np.any(wanted := np.isin(sample["population"], list(model.populations))):
            sample = sample.select(wanted)
        return _from_catalogue(replace(sample, gaia_zero_point="applied", band="H"), sh0es.NAME), {}
    if options.include:
        raise InputError(f"{option('include')} puts stars back into '{sh0es.NAME}', and applies to no other data.")
    hashes = {}
    if isinstance(source, str | Path):
        content = files.content_of(path := Path(source))
        tables = files.tables_in(content, path, options.encoding, options.readme, options.names)
        hashes[path.name] = hashlib.sha256(content).hexdigest()
    elif isinstance(source, Catalogue):
        tables = [_from_catalogue(source, describe(source))]
    elif isinstance(source, Table):
        tables = [libraries.from_table(source, describe(source))]
    elif isinstance(source, DataFrame):
        tables = [libraries.from_data_frame(source, describe(source))]
    else:
        raise InputError(f"Expected a file, 'sh0es', a Table or a DataFrame, not a {type(source).__name__}.")
    for raw in (raw for raw in tables if len(raw.names) == len(options.names)):
        raw.names = list(options.names)
    raw = several.choose(tables, options.table, lambda raw: _could_be_catalogue(raw, options))
    if options.names and len(options.names) != len(raw.names):
        raise InputError(
            f"{option('names')} gives {len(options.names)} names, and {raw.source} has {len(raw.names)} columns."
        )
    return raw, hashes


def _could_be_catalogue(raw: RawTable, options: Options) -> bool:
    try:
        found = Columns(raw, options.columns or {}, {}, options.covariates)
        has_magnitudes = magnitudes.weights_of(raw, options.wesenheit) if options.wesenheit else found.has("mW")
    except InputError:
        return False
    return bool(len(raw) and has_magnitudes and any(map(found.has, ("logP", "period", "overtone_period"))))


def _declare_nulls(raw: RawTable, options: Options) -> None:
    """`VALUE` is a blank in every column, and `COLUMN=VALUE` in one."""
    for given in options.null:
        name, _, value = given.rpartition("=")
        for column in [raw.find(name)] if name else range(len(raw.names)):
            raw.nulls.setdefault(column, []).append(value.strip())
    if options.null:
        raw.notes.append(f"Taken as blanks: {', '.join(options.null)}.")


def _covariates(raw: RawTable, model: Model | None, options: Options) -> list[str]:
    """Those asked for, the model's, and any that one of our own catalogues carries."""
    names = [*options.covariates, *(model.covariates if model else ())]
    if raw.header:
        names += [name for name in raw.names if f"{name}_err" in raw.names and name not in UNITS]
    return list(dict.fromkeys(names))


def _wanted_rows(raw: RawTable, names: np.ndarray, options: Options) -> np.ndarray:
    met, spared = rows.meeting(raw, options.where), rows.not_excluded(names, options.exclude, raw.source)
    if options.where:
        raw.notes.append(f"Kept the {met.sum()} of {len(raw)} rows where {' and '.join(options.where)}.")
    if options.exclude:
        raw.notes.append(f"Excluded by name: {', '.join(names[~spared])}.")
    if not np.any(met & spared):
        raise InputError(f"No star of {raw.source} is left.")
    return met & spared


def _measured(named: Catalogue, found: Columns, options: Options) -> Catalogue:
    raw, logP = found.raw, found.log_period()
    mW, mW_err = (
        magnitudes.wesenheit(found, options.wesenheit) if options.wesenheit else map(found.numbers, ("mW", "mW_err"))
    )
    metallicity, parallax, parallax_err = found.metallicity(), found.numbers("parallax"), found.numbers("parallax_err")
    parallax, state = zero_point.corrected(found, parallax, named["name"], options.gaia_zero_point)
    l, b = positions.galactic(found, not np.isnan(parallax).all())
    columns = {"name": named["name"], "population": named["population"], "l": l, "b": b, "logP": logP, "mW": mW}
    columns |= {"mW_err": np.where(np.isnan(named["mW_err"]), mW_err, named["mW_err"]), "OH": metallicity["OH"]}
    columns |= {"parallax": parallax, "parallax_err": parallax_err, **metallicity}
    columns |= {key: found.numbers(key) for name in found.extra for key in (name, f"{name}_err")}
    _refuse_missing(raw, columns)
    if (mode := modes.read_modes(found, named["name"])) is not None:
        columns["mode"] = mode
    catalogue = replace(
        named,
        columns=columns,
        sources=tuple(dict.fromkeys([*named.sources, *([zero_point.SOURCE] if options.gaia_zero_point else [])])),
        gaia_zero_point=state,
        band=magnitudes.band_of(found, options.wesenheit) or named.band,
        _overtone_periods=named._overtone_periods or found.has_overtone_periods,
    )
    return with_warnings(with_notes(catalogue, *raw.notes), *raw.warnings)


def _refuse_missing(raw: RawTable, columns: dict[str, np.ndarray]) -> None:
    mends = {
        "logP": f"{option('column', 'logP=NAME')} or {option('column', 'period=NAME')}",
        "mW": f"{option('column', 'mW=NAME')}, or build it with {option('wesenheit')}",
        "mW_err": f"{option('column', 'mW_err=NAME')}, or a constant as in {option('column', 'mW_err=0.02')}",
        "parallax_err": option("column", "parallax_err=NAME"),
    }
    if np.isnan(columns["parallax"]).all():
        raw.notes.append(
            f"Warning: no parallaxes were found, which suits only anchors. See {option('column', 'parallax=NAME')}."
        )
        del mends["parallax_err"]
    for key in (key for key in mends if np.isnan(columns[key]).all()):
        blanked = "".join(f" {note}" for note in dict.fromkeys(raw.notes) if len(raw.notes) < 6)
        raise InputError(
            f"{raw.source} has no {key}.{blanked} Its columns are {', '.join(raw.names[:100])}. Give {mends[key]}"
        )


def _with_anchors(catalogue: Catalogue, anchors: str | None) -> Catalogue:
    if anchors is None:
        return catalogue
    if anchors != sh0es.NAME:
        raise InputError(f"{option('anchors')} takes '{sh0es.NAME}'. Your own anchors are rows without a parallax.")
    real = sh0es.anchor_stars()
    if twice := real.counts.keys() & catalogue.counts.keys():
        raise InputError(f"The catalogue already has {', '.join(sorted(twice))}. Leave out {option('anchors')}.")
    return join(catalogue, real)
