"""The pipeline that turns a file or table into a validated catalogue."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from astropy.table import Table

from cepheid_sbi.data import h0dn, ladder, sh0es
from cepheid_sbi.reading import conditions, covariances, hidden_galaxies, identity, real_sample, rows
from cepheid_sbi.reading.conditions import Condition
from cepheid_sbi.reading.ladder import attaching, exclusion, supernovae
from cepheid_sbi.reading.omissions import extinction
from cepheid_sbi.reading.options import Matrix, Options
from cepheid_sbi.reading.quantities import (
    bands,
    candles,
    galaxies,
    kept,
    labels,
    magnitudes,
    positions,
    types,
    zero_point,
)
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables import files, libraries, several
from cepheid_sbi.reading.tables.names import simplify
from cepheid_sbi.reading.tables.raw import RawTable
from cepheid_sbi.storage.catalogue_file import Header
from simulator.catalogue import UNITS, Catalogue, candle_of, starless, with_kept, with_notes, with_warnings
from simulator.components.bands import with_default_magnitudes
from simulator.magnitude import SH0ES
from simulator.model.bands import Bands
from simulator.model.candles import CEPHEID, Candle
from simulator.model.description import Model
from simulator.model.file import load_candle
from simulator.support.coded_text import Code, CodedText
from simulator.support.errors import MAX_STARS, InputError, check_count
from simulator.support.spelling import option


@runtime_checkable
class DataFrame(Protocol):
    """The interface of a pandas DataFrame, which avoids importing pandas for a type annotation."""

    def to_records(self) -> np.recarray: ...


DataLike: TypeAlias = Catalogue | str | Path | Table | DataFrame


class Loaded(NamedTuple):
    catalogue: Catalogue
    origins: dict[str, str]  # the source of each catalogue column
    unused: list[str]  # the table's other columns


def load(source: DataLike | None, model: Model | None, options: Options) -> Loaded:
    """Read a source into a catalogue. The model only supplies defaults: the catalogue is not yet matched to it."""
    raw, hashes = raw_table(source, model, options)
    return interpret(raw, hashes, model, options)


def interpret(
    raw: RawTable,
    hashes: dict[str, str],
    model: Model | None,
    options: Options,
    expected: Candle = CEPHEID,
    known_bands: Bands | None = None,
) -> Loaded:
    """Convert a raw table into a validated catalogue.

    If there is no model, `expected` is the candle to assume, and `known_bands` has passbands that need not be given.
    """
    options = _with_the_band_as_mW(options)
    galaxy_covariances = dict(options.covariances or {})
    supernova_covariance = galaxy_covariances.pop(supernovae.COVARIANCE, None)
    options = replace(options, covariances=galaxy_covariances)
    if raw.header and not (raw.header.stars or len(raw)):
        return Loaded(_without_stars(raw.header.details, hashes, options, supernova_covariance), {}, [])
    check_count(f"The number of rows in {raw.source}", len(raw), 1, MAX_STARS)
    if raw.header and raw.header.stars != len(raw):
        raw.warnings.append(f"{raw.source} was written with {raw.header.stars} stars and now has {len(raw)}.")
    ladder_tables = attaching.LadderTables.of(options, supernova_covariance)
    declare_nulls([raw, *ladder_tables.raw], options)
    covariates = _covariates(raw, model, options)
    units, supernova_units = supernovae.split_units(options.units or {}, covariates, ladder_tables.supernovae)
    options = _with_default_bands(options, raw, model)
    reader = Columns(raw, _standard_columns(options), units, covariates)
    population = labels.populations(reader, model, options.population, list(options.covariances or ()))
    stored = raw.header.details if raw.header else Catalogue({})
    columns = {"name": labels.names(reader, population), "population": population}
    # A covariance covers all the table's rows, so it is attached before any row is dropped.
    labelled = replace(stored, columns=columns, hashes={**stored.hashes, **hashes})
    if known_bands := model.bands if model else known_bands:
        labelled = replace(labelled, bands={**known_bands.passbands, **labelled.bands})
    named = covariances.attach(labelled, options.covariances or {})
    row_filters = [Condition.parse(text) for text in options.where]
    table_filters = [condition for condition in row_filters if condition.has_column_in(raw)]
    has_supernovae = bool(stored.supernovae) or options.supernovae is not None or options.anchors == ladder.NAME
    excluded = exclusion.Excluded.split(options.exclude, named["name"], has_supernovae)
    wanted = _wanted_rows(raw, named["name"], table_filters, excluded.stars)
    raw.keep(wanted)
    with np.errstate(over="ignore", invalid="ignore"):  # non-finite values are refused row by row below
        limits = conditions.limits_among(raw, table_filters)
        catalogue = _with_measurements(
            named.select(wanted), reader, options, limits, model.candle if model else expected
        )
        catalogue = _with_further_columns(catalogue, reader, model, options)
    if not (options.population or options.covariances or reader.has("population")):
        catalogue = galaxies.with_magellanic_populations(catalogue, labels.default_population(model))
    catalogue = _filter_on_derived_columns(
        catalogue, raw, [condition for condition in row_filters if condition not in table_filters]
    )
    catalogue = hidden_galaxies.with_hidden_galaxy_warnings(catalogue, raw)
    catalogue = extinction.with_unused_extinction_warning(catalogue, raw, bool(options.magnitude or options.band))
    catalogue = _validate_rows(catalogue, raw)
    catalogue = replace(
        catalogue,
        _conditions=tuple(dict.fromkeys((*catalogue._conditions, *map(str, row_filters)))),
        _excluded=tuple(dict.fromkeys((*catalogue._excluded, *options.exclude))),
    )
    if catalogue.bands and (options.anchors or catalogue.correlations):
        other = option("anchors" if options.anchors else "covariance")
        raise InputError(f"{other} is for one Wesenheit magnitude, so it does not go with {option('bands')}.")
    catalogue = real_sample.with_anchors(catalogue, options.anchors, model)
    catalogue = attaching.with_ladder_tables(catalogue, options, ladder_tables, supernova_units, excluded)
    covariances.refuse_indefinite(catalogue)
    return Loaded(catalogue, reader.origins, [name for i, name in enumerate(raw.names) if name and i not in raw.used])


def _without_stars(stored: Catalogue, hashes: dict[str, str], options: Options, covariance: Matrix | None) -> Catalogue:
    """Return a ladder of any `stored` tables and those of the options. `covariance` is the supernovae's."""
    catalogue = replace(stored, columns=starless().columns, hashes={**stored.hashes, **hashes})
    tables = attaching.LadderTables.of(options, covariance)
    if tables.raw:
        declare_nulls(tables.raw, options)
    star_units, units = supernovae.split_units(options.units or {}, (), tables.supernovae)
    attaching.refuse_options_for_stars(options, star_units, bool(stored.supernovae) or options.supernovae is not None)
    excluded = exclusion.Excluded((), options.exclude, catalogue["name"])
    catalogue = attaching.with_ladder_tables(catalogue, options, tables, units, excluded)
    attaching.refuse_nothing_to_read(catalogue)
    return replace(catalogue, _excluded=tuple(dict.fromkeys((*catalogue._excluded, *options.exclude))))


def _with_the_band_as_mW(options: Options) -> Options:
    if not options.band:
        return options
    if options.wesenheit or "mW" in (options.columns or {}):
        raise InputError(f"{option('band')} says which column is mW. Leave out the other option that does.")
    return replace(options, columns={**(options.columns or {}), "mW": options.band})


def _with_default_bands(options: Options, raw: RawTable, model: Model | None) -> Options:
    """Return the options with a stored catalogue's bands, or else the model's, unless they choose the magnitude."""
    chooses_mW = options.wesenheit or options.band or options.magnitude or "mW" in (options.columns or {})
    if options.bands and chooses_mW:
        raise InputError(f"{option('bands')} says what the magnitudes are. Leave out the other option that does.")
    if not (options.bands or chooses_mW):
        if raw.header:
            options = replace(options, bands=list(raw.header.details.bands))
        elif model and model.bands:
            options = replace(options, bands=list(model.bands.filters))
    if raw.header and (band := (options.columns or {}).get("mW")) in raw.header.details.bands:
        options = replace(options, columns={"mW_err": f"{band}_err", **(options.columns or {})})
    if options.computed and not options.bands:
        raise InputError(f"{option('computed')} is for a table that is read with {option('bands')}.")
    return options


def _band_errors(options: Options) -> dict[str, str]:
    """Return the user's column or constant for each band's errors. That for "mW" serves any band that has none."""
    names = ["mW", *(request.name for request in bands.requests_of(options.bands))] if options.bands else []
    return {name: str(chosen) for name in names if (chosen := (options.columns or {}).get(f"{name}_err")) is not None}


def _computed_rows(raw: RawTable, options: Options) -> list[bands.Computed]:
    declared = (text.partition(":") for text in options.computed)
    return [
        (name.strip(), conditions.rows_meeting(raw, [Condition.parse(condition)] if condition else []))
        for name, _, condition in declared
    ]


def _standard_columns(options: Options) -> dict[str, str | float]:
    """Return the user's choice of columns, without those of the bands' errors."""
    of_bands = {f"{name}_err" for name in _band_errors(options)}
    return {key: chosen for key, chosen in (options.columns or {}).items() if key not in of_bands}


def _with_further_columns(catalogue: Catalogue, reader: Columns, model: Model | None, options: Options) -> Catalogue:
    """Add the optional columns: those kept by default, those requested, and those that the model's terms read."""
    term_columns = [name for term in (model.further_terms if model else ()) for name in term.table_columns]
    term_columns += model.added_columns() if model else []
    term_columns += model.sky_errors.columns if model and model.sky_errors else []
    requested = [
        *options.keep,
        *(name for name in term_columns if name in reader.raw.names and name not in catalogue.columns),
    ]
    with_gaia = options.photometry_alone or not np.isnan(catalogue["parallax"]).all()
    columns = kept.kept_columns(reader, options.wesenheit or options.magnitude, requested, with_gaia)
    if catalogue.bands:
        columns = kept.beside_bands(columns, catalogue, with_gaia and not reader.raw.header)
    catalogue = with_notes(with_kept(replace(catalogue, _kept=()), columns), *reader.raw.notes)
    return with_default_magnitudes(catalogue) if catalogue.bands else catalogue


def _filter_on_derived_columns(catalogue: Catalogue, raw: RawTable, filters: list[Condition]) -> Catalogue:
    """Apply the row conditions that refer to columns which the reader derives, such as `population`."""
    if not filters:
        return catalogue
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {**catalogue.columns, "parallax_over_error": catalogue["parallax"] / catalogue["parallax_err"]}
    columns = {"period": 10 ** catalogue["logP"]} | columns
    columns |= {
        row_filter.column: columns["EBV"]
        for row_filter in filters
        if "EBV" in columns and simplify(row_filter.column) == "ebv"
    }
    derived = libraries.from_columns(raw.source, list(columns), list(columns.values()), [""] * len(columns))
    for condition in filters:
        if not condition.has_column_in(derived):
            raw.find(condition.column)  # raises an error that suggests one of the table's columns
    passes = conditions.rows_meeting(derived, filters)
    note = _filter_note(passes, filters)
    raw.keep(passes)
    derived.keep(passes)
    catalogue = with_notes(catalogue.select(passes), note)
    return conditions.with_parallax_cuts(catalogue, conditions.limits_among(derived, filters), catalogue["parallax"])


def _validate_rows(catalogue: Catalogue, raw: RawTable) -> Catalogue:
    """Drop the incomplete and duplicate rows, and refuse rows with invalid values."""
    names = catalogue["name"]
    usable = rows.usable(catalogue, lambda row: f"{names[row]} ({raw.where(row)})", may_have_totals=not raw.header)
    if raw.header:
        return usable
    raw.keep(np.isin(names, usable["name"]) & ~np.any(list(rows.blanks(catalogue).values()), axis=0))
    return rows.without_repeats(usable, raw.stars is not None, raw.listed)


def describe(source: DataLike | None) -> str:
    """Return a source's name for messages: its path, or else its type."""
    if source is None:
        return "the ladder's tables"
    return str(source) if isinstance(source, str | Path) else f"the {type(source).__name__}"


def _from_catalogue(catalogue: Catalogue, source: str) -> RawTable:
    columns = [np.asarray(column) for column in catalogue.columns.values()]
    raw = libraries.from_columns(source, list(catalogue.columns), columns, [""] * len(columns))
    raw.header = Header(catalogue, len(raw))
    return raw


def _real_sample(name: str, model: Model | None, options: Options) -> Catalogue:
    """Load the SH0ES sample or ladder. For a model without a ladder, keep only the sample's populations in it."""
    if name == ladder.NAME:
        return real_sample.with_real_stars(sh0es.sample(options.include, with_anchors=False), ladder.upper_rungs())
    if model is None or model.ladder:
        return sh0es.sample(options.include, with_anchors=True)
    sample = sh0es.sample(options.include, with_anchors=bool(model.anchors))
    respelt = identity.with_one_spelling(sample, model.anchors)
    wanted = np.isin(respelt["population"], list(model.populations))
    return sample.select(wanted) if wanted.any() else sample


def raw_table(source: DataLike | None, model: Model | None, options: Options) -> tuple[RawTable, dict[str, str]]:
    """Return the source's uninterpreted table, and the SHA-256 checksum of its file by file name."""
    options = _with_the_band_as_mW(options)
    if isinstance(source, str) and source in (sh0es.NAME, ladder.NAME):
        sample = _real_sample(source, model, options)
        return _from_catalogue(replace(sample, gaia_zero_point="applied", band="H", magnitude=str(SH0ES)), source), {}
    if source is None or (isinstance(source, str) and source == h0dn.NAME):
        return _from_catalogue(starless() if source is None else attaching.distance_network(), describe(source)), {}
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
    """Return whether a table has rows, magnitudes and periods."""
    try:
        reader = Columns(raw, _standard_columns(options), {}, options.covariates)
        has_magnitudes = magnitudes.weights_of(raw, options.wesenheit) if options.wesenheit else reader.has("mW")
        has_magnitudes = has_magnitudes or bands.has_any(raw, bands.requests_of(options.bands))
    except InputError:
        return False
    return bool(len(raw) and has_magnitudes and any(map(reader.has, ("logP", "period", "overtone_period"))))


def declare_nulls(tables: list[RawTable], options: Options) -> None:
    """Register the user's null values in all the tables: `VALUE` in every column, and `COLUMN=VALUE` in one."""
    for given in options.null:
        name, _, value = given.rpartition("=")
        with_column = [table for table in tables if not name or name.lower() in map(str.lower, table.names)]
        for table in with_column or tables[:1]:
            for column in [table.find(name)] if name else range(len(table.names)):
                table.nulls.setdefault(column, []).append(value.strip())
    if options.null:
        tables[0].notes.append(f"Taken as blanks: {', '.join(options.null)}.")


def _covariates(raw: RawTable, model: Model | None, options: Options) -> list[str]:
    """Return the names of the covariates that are requested, in the model, or carried by a stored catalogue."""
    names = [*options.covariates, *(model.covariates if model else ())]
    if raw.header:
        others = {*UNITS, *raw.header.details._kept}
        names += [name for name in raw.names if f"{name}_err" in raw.names and name not in others]
    return list(dict.fromkeys(names))


def _filter_note(passes: np.ndarray, filters: list[Condition]) -> str:
    return f"Kept the {passes.sum()} of {len(passes)} rows where {' and '.join(map(str, filters))}."


def _wanted_rows(raw: RawTable, names: np.ndarray, filters: list[Condition], excluded: Sequence[str]) -> np.ndarray:
    """Return the mask of the rows that pass the filters and are not excluded by name."""
    passes = conditions.rows_meeting(raw, filters)
    is_included = rows.not_excluded(names, excluded, raw.source)
    if filters:
        raw.notes.append(_filter_note(passes, filters))
    if excluded:
        raw.notes.append(f"Excluded by name: {', '.join(names[~is_included])}.")
    if not np.any(passes & is_included):
        raise InputError(f"No star of {raw.source} is left.")
    return passes & is_included


def _candle(reader: Columns, logP: np.ndarray, options: Options, expected: Candle) -> Candle | None:
    """Return the candle from the options, the header or the data. `expected` counts only if most periods fit it."""
    if options.candle:
        return options.candle if isinstance(options.candle, Candle) else load_candle(options.candle)
    if reader.raw.header:
        return reader.raw.header.details._candle
    if not expected.is_cepheid and candles.has_usual_period(logP, expected).mean() > 0.5:
        return expected
    return candles.infer_candle(reader, logP)


def _with_measurements(
    named: Catalogue, reader: Columns, options: Options, limits: list[conditions.Limit], expected: Candle
) -> Catalogue:
    """Add the positions, periods, magnitudes, parallaxes, metallicities and modes to a catalogue of star names."""
    raw = reader.raw
    logP = reader.log_period()
    named = replace(named, _candle=_candle(reader, logP, options, expected))
    candle = candle_of(named)
    band_columns, passbands = bands.read_bands(
        reader, bands.requests_of(options.bands), named.bands, _band_errors(options), _computed_rows(raw, options)
    )
    if passbands:  # any band stands for mW, until E(B−V) has been read too
        mW, mW_err = (np.fmin.reduce([band_columns[name + suffix] for name in passbands]) for suffix in ("", "_err"))
        reader.origins["mW"] = "the bands"
    elif options.wesenheit:
        mW, mW_err = magnitudes.wesenheit(reader, options.wesenheit)
    else:
        mW, mW_err = map(reader.numbers, ("mW", "mW_err"))
    metallicity = reader.metallicity(candle.metallicity)
    tabulated = reader.numbers("parallax")
    parallax_err = reader.numbers("parallax_err")
    if options.photometry_alone:
        if not np.isnan(tabulated).all():
            raw.notes.append("The table's parallaxes are not used.")
        tabulated, parallax_err = np.full((2, len(raw)), np.nan)
    if "parallax_err" not in reader.with_units and not raw.header:
        rows.refuse_ambiguous_error_units(tabulated, parallax_err, raw.source)
    parallax, state = zero_point.corrected(reader, tabulated, named["name"], options.gaia_zero_point)
    l, b = positions.galactic(reader, not np.isnan(parallax).all())
    columns = {"name": named["name"], "population": named["population"], "l": l, "b": b, "logP": logP, "mW": mW}
    columns |= {"mW_err": np.where(np.isnan(named["mW_err"]), mW_err, named["mW_err"]), "OH": metallicity["OH"]}
    columns |= {"parallax": parallax, "parallax_err": parallax_err, **metallicity}
    columns |= {key: reader.numbers(key) for name in reader.extra for key in (name, f"{name}_err")}
    _refuse_missing(raw, columns, options)
    magnitudes.refuse_absolute(reader, mW, not np.isnan(parallax).all())
    if (mode := types.read_modes(reader, named["name"], candle)) is not None:
        columns["mode"] = mode
    candles.warn_of_hidden_overtones(reader, candle, mode)
    catalogue = replace(
        named,
        columns=columns | band_columns,
        bands=passbands,
        sources=tuple(dict.fromkeys([*named.sources, *([zero_point.SOURCE] if options.gaia_zero_point else [])])),
        gaia_zero_point=state,
        _gaia_release=named._gaia_release or zero_point.release_of(reader),
        _overtone_periods=named._overtone_periods or reader.has_overtone_periods,
    )
    if not passbands:
        catalogue = magnitudes.with_definition(catalogue, reader, options.magnitude or options.wesenheit, options.band)
    catalogue = with_warnings(with_notes(catalogue, *raw.notes), *raw.warnings)
    return conditions.with_parallax_cuts(catalogue, limits, tabulated)


def _refuse_missing(raw: RawTable, columns: dict[str, np.ndarray], options: Options) -> None:
    """Raise an error if a required column is entirely blank, and add a note if there are no parallaxes."""
    remedies = {
        "logP": f"{option('column', 'logP=NAME')} or {option('column', 'period=NAME')}",
        "mW": f"{option('column', 'mW=NAME')}, or build it with {option('wesenheit')}",
        "mW_err": f"{option('column', 'mW_err=NAME')}, or a constant as in {option('column', 'mW_err=0.02')}",
        "parallax_err": option("column", "parallax_err=NAME"),
    }
    if np.isnan(columns["parallax"]).all():
        del remedies["parallax_err"]
        if not options.photometry_alone:
            note = (
                f"Warning: no parallaxes were found, which suits only anchors. See {option('column', 'parallax=NAME')}."
            )
            raw.notes.append(CodedText.of(Code.NO_PARALLAXES, note))
    for key in (key for key in remedies if np.isnan(columns[key]).all()):
        context = "".join(f" {note}" for note in dict.fromkeys(raw.notes) if len(raw.notes) < 6)
        raise InputError(
            f"{raw.source} has no {key}.{context} Its columns are {', '.join(raw.names[:100])}. Give {remedies[key]}"
        )
