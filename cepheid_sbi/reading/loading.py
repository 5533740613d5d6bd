"""The steps from a source to a checked catalogue."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from astropy.table import Table

from cepheid_sbi.data import ladder, sh0es
from cepheid_sbi.reading import conditions, covariances, hidden_galaxies, identity, real_sample, rows
from cepheid_sbi.reading.conditions import Condition
from cepheid_sbi.reading.ladder import exclusion, supernovae
from cepheid_sbi.reading.omissions import extinction
from cepheid_sbi.reading.options import Options
from cepheid_sbi.reading.quantities import candles, galaxies, kept, labels, magnitudes, positions, types, zero_point
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables import files, libraries, several
from cepheid_sbi.reading.tables.names import simplify
from cepheid_sbi.reading.tables.raw import RawTable
from cepheid_sbi.storage.catalogue_file import Header
from simulator.catalogue import UNITS, Catalogue, candle_of, with_kept, with_notes, with_warnings
from simulator.magnitude import SH0ES
from simulator.model.candles import CEPHEID, Candle
from simulator.model.description import Model
from simulator.model.file import load_candle
from simulator.support.coded_text import Code, CodedText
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
    raw, hashes = raw_table(source, model, options)
    return interpret(raw, hashes, model, options)


def interpret(
    raw: RawTable, hashes: dict[str, str], model: Model | None, options: Options, expected: Candle = CEPHEID
) -> Loaded:
    options = _with_the_band_as_mW(options)
    of_galaxies = dict(options.covariances or {})
    of_supernovae = of_galaxies.pop(supernovae.COVARIANCE, None)
    options = replace(options, covariances=of_galaxies)
    check_count(f"The number of rows in {raw.source}", len(raw), 1, MAX_STARS)
    if raw.header and raw.header.stars != len(raw):
        raw.warnings.append(f"{raw.source} was written with {raw.header.stars} stars and now has {len(raw)}.")
    supernova_table = supernovae.raw_table(options, of_supernovae)
    declare_nulls(raw, options, supernova_table.raw if supernova_table else None)
    covariates = _covariates(raw, model, options)
    units, supernova_units = supernovae.split_units(options.units or {}, covariates, supernova_table)
    found = Columns(raw, options.columns or {}, units, covariates)
    population = labels.populations(found, model, options.population, list(options.covariances or ()))
    details = raw.header.details if raw.header else Catalogue({})
    columns = {"name": labels.names(found, population), "population": population}
    # A covariance is over the rows as the table has them, so it comes before any is left out.
    described = replace(details, columns=columns, hashes={**details.hashes, **hashes})
    named = covariances.attach(described, options.covariances or {})
    asked = [Condition.parse(text) for text in options.where]
    on_the_table = [condition for condition in asked if condition.is_about(raw)]
    has_supernovae = bool(details.supernovae) or options.supernovae is not None or options.anchors == ladder.NAME
    excluded = exclusion.Excluded.split(options.exclude, named["name"], has_supernovae)
    wanted = _wanted_rows(raw, named["name"], on_the_table, excluded.stars)
    raw.keep(wanted)
    with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is refused by row below
        limits = conditions.limits_among(raw, on_the_table)
        catalogue = _measured(named.select(wanted), found, options, limits, model.candle if model else expected)
        catalogue = _with_further_columns(catalogue, found, model, options)
    if not (options.population or options.covariances or found.has("population")):
        catalogue = galaxies.with_clouds_apart(catalogue, labels.default_population(model))
    catalogue = _meeting_later(catalogue, raw, [condition for condition in asked if condition not in on_the_table])
    catalogue = hidden_galaxies.warned_of_hidden_galaxies(catalogue, raw)
    catalogue = extinction.warned_of_unused_extinctions(catalogue, raw, bool(options.magnitude or options.band))
    catalogue = _checked_by_row(catalogue, raw)
    catalogue = replace(
        catalogue,
        _conditions=tuple(dict.fromkeys((*catalogue._conditions, *map(str, asked)))),
        _excluded=tuple(dict.fromkeys((*catalogue._excluded, *options.exclude))),
    )
    catalogue = real_sample.with_anchors(catalogue, options.anchors, model)
    if supernova_table:
        chosen = options.supernova_columns or {}
        catalogue = supernovae.attach(catalogue, supernova_table, chosen, supernova_units, excluded)
    elif has_supernovae:
        catalogue = catalogue if options.supernovae is None else supernovae.attach_sh0es(catalogue)
        catalogue = excluded.applied_to(catalogue)
    covariances.refuse_indefinite(catalogue)
    return Loaded(catalogue, found.origins, [name for i, name in enumerate(raw.names) if name and i not in raw.used])


def _with_the_band_as_mW(options: Options) -> Options:
    if not options.band:
        return options
    if options.wesenheit or "mW" in (options.columns or {}):
        raise InputError(f"{option('band')} says which column is mW. Leave out the other option that does.")
    return replace(options, columns={**(options.columns or {}), "mW": options.band})


def _with_further_columns(catalogue: Catalogue, found: Columns, model: Model | None, options: Options) -> Catalogue:
    """Those that are always kept, those that were asked for, and those of the table that the model's terms read."""
    of_terms = [name for term in (model.further_terms if model else ()) for name in term.table_columns]
    of_terms += model.sky_errors.columns if model and model.sky_errors else []
    asked = [*options.keep, *(name for name in of_terms if name in found.raw.names and name not in catalogue.columns)]
    with_gaia = options.photometry_alone or not np.isnan(catalogue["parallax"]).all()
    columns = kept.kept_columns(found, options.wesenheit or options.magnitude, asked, with_gaia)
    return with_notes(with_kept(replace(catalogue, _kept=()), columns), *found.raw.notes)


def _meeting_later(catalogue: Catalogue, raw: RawTable, later: list[Condition]) -> Catalogue:
    """Conditions on columns that the reader has made, such as `population`."""
    if not later:
        return catalogue
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {**catalogue.columns, "parallax_over_error": catalogue["parallax"] / catalogue["parallax_err"]}
    columns = {"period": 10 ** catalogue["logP"]} | columns
    columns |= {own.column: columns["EBV"] for own in later if "EBV" in columns and simplify(own.column) == "ebv"}
    made = libraries.from_columns(raw.source, list(columns), list(columns.values()), [""] * len(columns))
    for condition in later:
        if not condition.is_about(made):
            raw.find(condition.column)  # which refuses it, and suggests one of the table's own
    met = conditions.meeting(made, later)
    note = _kept(met, later)
    raw.keep(met)
    made.keep(met)
    catalogue = with_notes(catalogue.select(met), note)
    return conditions.with_parallax_cuts(catalogue, conditions.limits_among(made, later), catalogue["parallax"])


def _checked_by_row(catalogue: Catalogue, raw: RawTable) -> Catalogue:
    names = catalogue["name"]
    usable = rows.usable(catalogue, lambda row: f"{names[row]} ({raw.where(row)})", may_have_totals=not raw.header)
    if raw.header:
        return usable
    raw.keep(np.isin(names, usable["name"]) & ~np.any(list(rows.blanks(catalogue).values()), axis=0))
    return rows.without_repeats(usable, raw.stars is not None, raw.listed)


def describe(source: DataLike) -> str:
    return str(source) if isinstance(source, str | Path) else f"the {type(source).__name__}"


def _from_catalogue(catalogue: Catalogue, source: str) -> RawTable:
    columns = [np.asarray(column) for column in catalogue.columns.values()]
    raw = libraries.from_columns(source, list(catalogue.columns), columns, [""] * len(columns))
    raw.header = Header(catalogue, len(raw))
    return raw


def _real_sample(name: str, model: Model | None, options: Options) -> Catalogue:
    if name == ladder.NAME:
        return real_sample.with_real_stars(sh0es.sample(options.include, with_anchors=False), ladder.upper_rungs())
    if model is None or model.ladder:
        return sh0es.sample(options.include, with_anchors=True)
    sample = sh0es.sample(options.include, with_anchors=bool(model.anchors))
    spelt = identity.with_one_spelling(sample, model.anchors)
    wanted = np.isin(spelt["population"], list(model.populations))
    return sample.select(wanted) if wanted.any() else sample


def raw_table(source: DataLike, model: Model | None, options: Options) -> tuple[RawTable, dict[str, str]]:
    """And the checksum of its file."""
    options = _with_the_band_as_mW(options)
    if isinstance(source, str) and source in (sh0es.NAME, ladder.NAME):
        sample = _real_sample(source, model, options)
        return _from_catalogue(replace(sample, gaia_zero_point="applied", band="H", magnitude=str(SH0ES)), source), {}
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


def declare_nulls(raw: RawTable, options: Options, of_supernovae: RawTable | None = None) -> None:
    """Mark the blanks in the stars' table and the supernovae's: `VALUE` in every column, and `COLUMN=VALUE` in one."""
    tables = [raw] if of_supernovae is None else [raw, of_supernovae]
    for given in options.null:
        name, _, value = given.rpartition("=")
        with_column = [table for table in tables if not name or name.lower() in map(str.lower, table.names)]
        for table in with_column or [raw]:
            for column in [table.find(name)] if name else range(len(table.names)):
                table.nulls.setdefault(column, []).append(value.strip())
    if options.null:
        raw.notes.append(f"Taken as blanks: {', '.join(options.null)}.")


def _covariates(raw: RawTable, model: Model | None, options: Options) -> list[str]:
    """Those asked for, the model's, and any that one of our own catalogues carries."""
    names = [*options.covariates, *(model.covariates if model else ())]
    if raw.header:
        others = {*UNITS, *raw.header.details._kept}
        names += [name for name in raw.names if f"{name}_err" in raw.names and name not in others]
    return list(dict.fromkeys(names))


def _kept(met: np.ndarray, asked: list[Condition]) -> str:
    return f"Kept the {met.sum()} of {len(met)} rows where {' and '.join(map(str, asked))}."


def _wanted_rows(raw: RawTable, names: np.ndarray, asked: list[Condition], excluded: Sequence[str]) -> np.ndarray:
    met = conditions.meeting(raw, asked)
    spared = rows.not_excluded(names, excluded, raw.source)
    if asked:
        raw.notes.append(_kept(met, asked))
    if excluded:
        raw.notes.append(f"Excluded by name: {', '.join(names[~spared])}.")
    if not np.any(met & spared):
        raise InputError(f"No star of {raw.source} is left.")
    return met & spared


def _candle(found: Columns, logP: np.ndarray, options: Options, expected: Candle) -> Candle | None:
    """What is `expected`, as by a model, counts only where the table does not gainsay it."""
    if options.candle:
        return options.candle if isinstance(options.candle, Candle) else load_candle(options.candle)
    if found.raw.header:
        return found.raw.header.details._candle
    if not expected.is_cepheid and candles.has_usual_period(logP, expected).mean() > 0.5:
        return expected
    return candles.told_from(found, logP)


def _measured(
    named: Catalogue, found: Columns, options: Options, limits: list[conditions.Limit], expected: Candle
) -> Catalogue:
    raw = found.raw
    logP = found.log_period()
    named = replace(named, _candle=_candle(found, logP, options, expected))
    candle = candle_of(named)
    mW, mW_err = (
        magnitudes.wesenheit(found, options.wesenheit) if options.wesenheit else map(found.numbers, ("mW", "mW_err"))
    )
    metallicity = found.metallicity(candle.metallicity)
    tabulated = found.numbers("parallax")
    parallax_err = found.numbers("parallax_err")
    if options.photometry_alone:
        if not np.isnan(tabulated).all():
            raw.notes.append("The table's parallaxes are not used.")
        tabulated, parallax_err = np.full((2, len(raw)), np.nan)
    if "parallax_err" not in found.with_units and not raw.header:
        rows.doubt_unstated_errors(tabulated, parallax_err, raw.source)
    parallax, state = zero_point.corrected(found, tabulated, named["name"], options.gaia_zero_point)
    l, b = positions.galactic(found, not np.isnan(parallax).all())
    columns = {"name": named["name"], "population": named["population"], "l": l, "b": b, "logP": logP, "mW": mW}
    columns |= {"mW_err": np.where(np.isnan(named["mW_err"]), mW_err, named["mW_err"]), "OH": metallicity["OH"]}
    columns |= {"parallax": parallax, "parallax_err": parallax_err, **metallicity}
    columns |= {key: found.numbers(key) for name in found.extra for key in (name, f"{name}_err")}
    _refuse_missing(raw, columns, options)
    magnitudes.refuse_absolute(found, mW, not np.isnan(parallax).all())
    if (mode := types.read_modes(found, named["name"], candle)) is not None:
        columns["mode"] = mode
    candles.warn_of_hidden_overtones(found, candle, mode)
    catalogue = replace(
        named,
        columns=columns,
        sources=tuple(dict.fromkeys([*named.sources, *([zero_point.SOURCE] if options.gaia_zero_point else [])])),
        gaia_zero_point=state,
        _gaia_release=named._gaia_release or zero_point.release_of(found),
        _overtone_periods=named._overtone_periods or found.has_overtone_periods,
    )
    catalogue = magnitudes.described(catalogue, found, options.magnitude or options.wesenheit, options.band)
    catalogue = with_warnings(with_notes(catalogue, *raw.notes), *raw.warnings)
    return conditions.with_parallax_cuts(catalogue, limits, tabulated)


def _refuse_missing(raw: RawTable, columns: dict[str, np.ndarray], options: Options) -> None:
    mends = {
        "logP": f"{option('column', 'logP=NAME')} or {option('column', 'period=NAME')}",
        "mW": f"{option('column', 'mW=NAME')}, or build it with {option('wesenheit')}",
        "mW_err": f"{option('column', 'mW_err=NAME')}, or a constant as in {option('column', 'mW_err=0.02')}",
        "parallax_err": option("column", "parallax_err=NAME"),
    }
    if np.isnan(columns["parallax"]).all():
        del mends["parallax_err"]
        if not options.photometry_alone:
            note = (
                f"Warning: no parallaxes were found, which suits only anchors. See {option('column', 'parallax=NAME')}."
            )
            raw.notes.append(CodedText.of(Code.NO_PARALLAXES, note))
    for key in (key for key in mends if np.isnan(columns[key]).all()):
        blanked = "".join(f" {note}" for note in dict.fromkeys(raw.notes) if len(raw.notes) < 6)
        raise InputError(
            f"{raw.source} has no {key}.{blanked} Its columns are {', '.join(raw.names[:100])}. Give {mends[key]}"
        )
