"""Reading a catalogue from whatever it was saved in."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cepheid_sbi import downloads, sh0es
from cepheid_sbi.reading import covariances as anchor_covariances
from cepheid_sbi.reading import formats, matching, rows
from cepheid_sbi.reading.columns import Columns
from cepheid_sbi.reading.raw import RawTable
from simulator.catalogue import UNITS, Catalogue, join
from simulator.errors import MAX_STARS, InputError, check_count
from simulator.model import Model

REAL_SAMPLE = "sh0es"
DEFAULT_POPULATION = "MW"
_MENDS = {
    "logP": "--column logP=NAME or --column period=NAME",
    "mW": "--column mW=NAME, or build it with --wesenheit",
    "mW_err": "--column mW_err=NAME, or a constant as in --column mW_err=0.02",
}


def read_catalogue(
    source: Any,
    *,
    columns: Mapping[str, str | float] | None = None,
    units: Mapping[str, str] | None = None,
    wesenheit: str | None = None,
    where: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    include: str | Sequence[str] = (),
    population: str | None = None,
    anchors: str | None = None,
    covariances: Mapping[str, Any] | None = None,
    covariates: str | Sequence[str] = (),
    encoding: str | None = None,
) -> Catalogue:
    """Read a file, an astropy Table, a pandas DataFrame, or `"sh0es"`, the real sample.

    The options are the command line's; see docs/catalogues.md. What was left out, and why, is in `notes`.
    """
    options = {key: value for key, value in locals().items() if key != "source"}
    catalogue = load(source, None, **options)[0]
    rows.refuse_wrong_units(catalogue, describe(source))
    return catalogue


def describe(source: Any) -> str:
    return str(source) if isinstance(source, str | Path) else f"the {type(source).__name__}"


def _listed(given: str | Sequence[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def _raw_table(source: Any, model: Model | None, include: list[str], encoding: str | None) -> RawTable:
    is_real = isinstance(source, str) and source == REAL_SAMPLE
    if include and not is_real:
        raise InputError(f"--include puts stars back into '{REAL_SAMPLE}', and applies to no other data.")
    if is_real:
        with_anchors = model is None or bool(model.anchors)
        downloads.locate(
            ["stars", "positions", *["y", "L", "errors"] * with_anchors]
        )  # names all that are missing at once
        source = sh0es.milky_way_stars(include)
        if with_anchors:
            source = join(source, sh0es.anchor_stars())
        if model and np.any(wanted := np.isin(source["population"], list(model.populations))):
            source = source.select(wanted)
    if isinstance(source, Catalogue):
        details = {key: getattr(source, key) for key in ("correlations", "truth", "notes", "sources", "hashes")}
        names, label = list(source.columns), REAL_SAMPLE if is_real else "the catalogue"
        return RawTable(
            label, names, list(source.columns.values()), [""] * len(names), np.arange(len(source)) + 1, details=details
        )
    return (
        formats.read_file(Path(source), encoding)
        if isinstance(source, str | Path)
        else formats.from_table(source, describe(source))
    )


def _covariates(raw: RawTable, model: Model | None, asked: list[str]) -> list[str]:
    """Those asked for, the model's, and any that one of our own catalogues carries."""
    carried = (
        [name for name in raw.names if f"{name}_err" in raw.names and name not in UNITS]
        if "truth" in raw.details
        else []
    )
    return list(dict.fromkeys([*asked, *(model.covariates if model else ()), *carried]))


def _populations(found: Columns, model: Model | None, given: str | None) -> np.ndarray:
    if not given and (column := found.text("population")) is not None:
        return column
    only = next(iter(model.campaigns)) if model and len(model.campaigns) == 1 else DEFAULT_POPULATION
    return np.full(len(found.raw), " ".join((given or only).split()))


def _wanted_rows(raw: RawTable, found: Columns, where: list[str], exclude: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The stars' names, and which of them were asked for."""
    names = found.text("name")
    numbered = np.char.add("star-", (np.arange(len(raw)) + 1).astype(str))
    names = numbered if names is None else np.where(names == "", numbered, names)
    met, spared = rows.meeting(raw, where), rows.not_excluded(names, exclude, raw.source)
    raw.notes += [f"Kept the {met.sum()} of {len(raw)} rows where {' and '.join(where)}."] * bool(where)
    raw.notes += [f"Excluded by name: {', '.join(names[~spared])}."] * bool(exclude)
    if not np.any(met & spared):
        raise InputError(f"No star of {raw.source} is left.")
    return names, met & spared


def load(source: Any, model: Model | None, **options: Any) -> tuple[Catalogue, dict[str, str]]:
    """The catalogue, and where each column came from. A model supplies defaults, and is not yet matched."""
    where, exclude, include, asked = (
        _listed(options.get(key, ())) for key in ("where", "exclude", "include", "covariates")
    )
    raw = _raw_table(source, model, include, options.get("encoding"))
    check_count(f"The number of rows in {raw.source}", len(raw), 1, MAX_STARS)
    if (written := raw.details.pop("written", len(raw))) != len(raw):
        raw.notes.append(f"Warning: {raw.source} was written with {written} stars and now has {len(raw)}.")
    found = Columns(raw, options.get("columns") or {}, options.get("units") or {}, _covariates(raw, model, asked))
    populations = _populations(found, model, options.get("population"))
    names, wanted = _wanted_rows(raw, found, where, exclude)
    everything = Catalogue(
        {"name": names, "population": populations, "mW_err": np.full(len(raw), np.nan)}, **raw.details
    )
    for name, matrix in everything.correlations.items():
        if np.ndim(matrix) and np.shape(matrix)[0] != np.sum(populations == name):
            raise InputError(
                f"The covariance of {name} in {raw.source} no longer fits its rows. Restore them, and use --exclude."
            )
    catalogue = anchor_covariances.attach(everything, options.get("covariances") or {}).select(wanted)
    raw.keep(wanted)
    measured = found.measurements(options.get("wesenheit"))
    measured["mW_err"] = np.where(np.isnan(catalogue["mW_err"]), measured["mW_err"], catalogue["mW_err"])
    needed = _MENDS | ({"parallax_err": "--column parallax_err=NAME"} if found.has("parallax") else {})
    for key, mend in needed.items():
        if np.isnan(measured[key]).all() and (key in _MENDS or not np.isnan(measured["parallax"]).all()):
            raise InputError(f"{raw.source} has no {key}. Its columns are {', '.join(raw.names)}. Give {mend}")
    notes = (*catalogue.notes, *raw.notes, *rows.overtone_warnings(raw))
    catalogue = replace(
        catalogue, columns={"name": catalogue["name"], "population": catalogue["population"]} | measured, notes=notes
    )
    blanks, labels = rows.blanks(catalogue), lambda row: f"{names[wanted][row]} ({raw.where(row)})"
    usable = np.flatnonzero(~np.any(list(blanks.values()), axis=0))
    catalogue = rows.without(catalogue, blanks, labels)
    rows.refuse_wrong_rows(catalogue, lambda row: labels(usable[row]))
    catalogue = _with_anchors(catalogue, options.get("anchors"))
    anchor_covariances.refuse_indefinite(catalogue)
    return catalogue, found.origins


def _with_anchors(catalogue: Catalogue, anchors: str | None) -> Catalogue:
    if anchors is None:
        return catalogue
    if anchors != REAL_SAMPLE:
        raise InputError(
            f"--anchors takes '{REAL_SAMPLE}'. Your own anchors go in the catalogue, as rows without a parallax."
        )
    real = sh0es.anchor_stars()
    if twice := real.counts.keys() & catalogue.counts.keys():
        raise InputError(f"The catalogue already has {', '.join(sorted(twice))}. Leave out --anchors.")
    return join(catalogue, real)


def for_model(data: Any, model: Model, *, strict: bool = True) -> Catalogue:
    """The stars of `data` that the model can use. Without `strict`, implausible ones are left for the misfit alarm."""
    catalogue = matching.match(load(data, model)[0], model)
    if strict:
        rows.refuse_wrong_units(catalogue, describe(data))
        matching.refuse_impossible_stars(catalogue, model)
    return catalogue
