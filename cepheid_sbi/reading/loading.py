"""The steps from a source to a checked catalogue."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cepheid_sbi.data import sh0es
from cepheid_sbi.reading import covariances, formats, rows
from cepheid_sbi.reading.columns import Columns
from cepheid_sbi.reading.raw import RawTable
from simulator.catalogue import UNITS, Catalogue, join
from simulator.model.description import Model
from simulator.support.errors import MAX_STARS, InputError, check_count

DEFAULT_POPULATION = "MW"
_MENDS = {
    "logP": "--column logP=NAME or --column period=NAME",
    "mW": "--column mW=NAME, or build it with --wesenheit",
    "mW_err": "--column mW_err=NAME, or a constant as in --column mW_err=0.02",
    "parallax_err": "--column parallax_err=NAME",
}


@dataclass(frozen=True)
class Options:
    """The arguments of `read_catalogue`."""

    columns: Mapping[str, str | float] | None = None
    units: Mapping[str, str] | None = None
    wesenheit: str | None = None
    where: Sequence[str] = ()
    exclude: Sequence[str] = ()
    include: Sequence[str] = ()
    population: str | None = None
    anchors: str | None = None
    covariances: Mapping[str, Any] | None = None
    covariates: Sequence[str] = ()
    encoding: str | None = None


def load(source: Any, model: Model | None, options: Options) -> tuple[Catalogue, dict[str, str]]:
    """The catalogue, and where each column came from. A model supplies defaults, and is not yet matched."""
    raw = _raw_table(source, model, options)
    check_count(f"The number of rows in {raw.source}", len(raw), 1, MAX_STARS)
    if (written := raw.details.pop("written", len(raw))) != len(raw):
        raw.notes.append(f"Warning: {raw.source} was written with {written} stars and now has {len(raw)}.")
    found = Columns(raw, options.columns or {}, options.units or {}, _covariates(raw, model, options))
    named = Catalogue(
        {"name": _names(found), "population": _populations(found, model, options.population)}, **raw.details
    )
    # A covariance is over the rows as the table has them, so it comes before any is left out.
    named = covariances.attach(named, options.covariances or {})
    wanted = _wanted_rows(raw, named["name"], options)
    raw.keep(wanted)
    catalogue = _usable(_measured(named.select(wanted), found, options.wesenheit), raw)
    catalogue = _with_anchors(catalogue, options.anchors)
    covariances.refuse_indefinite(catalogue)
    return catalogue, found.origins


def _raw_table(source: Any, model: Model | None, options: Options) -> RawTable:
    if isinstance(source, str) and source == sh0es.NAME:
        sample = sh0es.sample(options.include, with_anchors=model is None or bool(model.anchors))
        if model and np.any(wanted := np.isin(sample["population"], list(model.populations))):
            sample = sample.select(wanted)
        return formats.from_catalogue(sample, sh0es.NAME)
    if options.include:
        raise InputError(f"--include puts stars back into '{sh0es.NAME}', and applies to no other data.")
    if isinstance(source, str | Path):
        return formats.read_file(Path(source), options.encoding)
    convert = formats.from_catalogue if isinstance(source, Catalogue) else formats.from_table
    return convert(source, describe(source))


def describe(source: Any) -> str:
    return str(source) if isinstance(source, str | Path) else f"the {type(source).__name__}"


def _covariates(raw: RawTable, model: Model | None, options: Options) -> list[str]:
    """Those asked for, the model's, and any that one of our own catalogues carries."""
    names = [*options.covariates, *(model.covariates if model else ())]
    if "truth" in raw.details:
        names += [name for name in raw.names if f"{name}_err" in raw.names and name not in UNITS]
    return list(dict.fromkeys(names))


def _names(found: Columns) -> np.ndarray:
    names, numbered = found.text("name"), np.char.add("star-", (np.arange(len(found.raw)) + 1).astype(str))
    return numbered if names is None else np.where(names == "", numbered, names)


def _populations(found: Columns, model: Model | None, given: str | None) -> np.ndarray:
    if not given and (column := found.text("population")) is not None:
        return column
    only = next(iter(model.campaigns)) if model and len(model.campaigns) == 1 else DEFAULT_POPULATION
    return np.full(len(found.raw), " ".join((given or only).split()))


def _wanted_rows(raw: RawTable, names: np.ndarray, options: Options) -> np.ndarray:
    met, spared = rows.meeting(raw, options.where), rows.not_excluded(names, options.exclude, raw.source)
    if options.where:
        raw.notes.append(f"Kept the {met.sum()} of {len(raw)} rows where {' and '.join(options.where)}.")
    if options.exclude:
        raw.notes.append(f"Excluded by name: {', '.join(names[~spared])}.")
    if not np.any(met & spared):
        raise InputError(f"No star of {raw.source} is left.")
    return met & spared


def _measured(named: Catalogue, found: Columns, wesenheit: str | None) -> Catalogue:
    raw, measured = found.raw, found.measurements(wesenheit)
    measured["mW_err"] = np.where(np.isnan(named["mW_err"]), measured["mW_err"], named["mW_err"])
    missing = {key for key, column in measured.items() if np.isnan(column).all()}
    if "parallax" in missing:
        raw.notes.append("Warning: no parallaxes were found, which suits only anchors. See --column parallax=NAME.")
        missing.discard("parallax_err")
    for key, mend in _MENDS.items():
        if key in missing:
            raise InputError(f"{raw.source} has no {key}. Its columns are {', '.join(raw.names)}. Give {mend}")
    notes = tuple(dict.fromkeys((*named.notes, *raw.notes, *rows.overtone_warnings(raw))))
    return replace(named, columns={"name": named["name"], "population": named["population"], **measured}, notes=notes)


def _usable(catalogue: Catalogue, raw: RawTable) -> Catalogue:
    def label(row: int) -> str:
        return f"{catalogue['name'][row]} ({raw.where(row)})"

    blanks = rows.blanks(catalogue)
    usable, kept = rows.without(catalogue, blanks, label), np.flatnonzero(~np.any(list(blanks.values()), axis=0))
    rows.refuse_wrong_rows(usable, lambda row: label(kept[row]))
    return usable


def _with_anchors(catalogue: Catalogue, anchors: str | None) -> Catalogue:
    if anchors is None:
        return catalogue
    if anchors != sh0es.NAME:
        raise InputError(f"--anchors takes '{sh0es.NAME}'. Your own anchors are rows without a parallax.")
    real = sh0es.anchor_stars()
    if twice := real.counts.keys() & catalogue.counts.keys():
        raise InputError(f"The catalogue already has {', '.join(sorted(twice))}. Leave out --anchors.")
    return join(catalogue, real)
