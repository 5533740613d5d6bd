"""A user's table of supernovae, with a row for each light curve."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from cepheid_sbi.data import ladder
from cepheid_sbi.reading.covariances import errors_and_correlation
from cepheid_sbi.reading.options import Matrix
from cepheid_sbi.reading.tables import files, libraries
from cepheid_sbi.reading.tables.cells import is_null
from cepheid_sbi.reading.tables.names import error_names, simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue, with_notes, with_warnings
from simulator.supernovae import Supernovae
from simulator.support.errors import MAX_ANCHOR_STARS, InputError, check_count

COVARIANCE = "supernovae"  # the name under which theirs is given, beside the galaxies'
_MAGNITUDES = ["mb", "mbcorr", "mb0", "mag", "m"]
_ALIASES = {  # in the form that `simplify` gives
    "name": {"name", "sn", "supernova", "cid"},
    "host": {"host", "galaxy", "hostgalaxy", "population"},
    "mB": set(_MAGNITUDES),
    "mB_err": error_names(_MAGNITUDES),
    "z": {"z", "zhd", "zcmb", "redshift"},
}
_PLAUSIBLE = {"mB": (5.0, 30.0), "mB_err": (1e-4, 3.0), "z": (-0.01, 3.0)}


def _column(raw: RawTable, key: str) -> int | None:
    found = [place for place, name in enumerate(raw.names) if simplify(name) in _ALIASES[key]]
    if len(found) > 1:
        names = " or ".join(raw.names[place] for place in found)
        raise InputError(f"{raw.source}: which column is the supernovae's {key}: {names}? Keep only that one.")
    return found[0] if found else None


def _required(raw: RawTable, key: str) -> int:
    if (place := _column(raw, key)) is None:
        raise InputError(
            f"{raw.source} has no column {key}. Supernovae need host (blank in the Hubble flow), mB, mB_err and z. Its "
            f"columns are {', '.join(raw.names[:100])}."
        )
    return place


def _checked(raw: RawTable, key: str, values: np.ndarray, needed: np.ndarray | bool) -> np.ndarray:
    low, high = _PLAUSIBLE[key]
    for row in np.flatnonzero((needed & np.isnan(values)) | (values < low) | (values > high))[:1]:
        fault = "is blank" if np.isnan(values[row]) else f"= {values[row]:g} is not between {low:g} and {high:g}"
        raise InputError(f"{raw.where(row)}: the supernova's {key} {fault}. Correct it, or remove the row.")
    return values


def _read(raw: RawTable, covariance: Matrix | None) -> Supernovae:
    check_count(f"The number of supernovae in {raw.source}", len(raw), 1, MAX_ANCHOR_STARS)
    numbered = np.char.add("SN-", (np.arange(len(raw)) + 1).astype(str))
    names = numbered if (place := _column(raw, "name")) is None else raw.text(place)
    host = np.array(["" if is_null(cell) else cell for cell in raw.text(_required(raw, "host")).tolist()], str)
    correlation = None
    if covariance is None:
        errors = raw.numbers(_required(raw, "mB_err"))
    else:
        errors, correlation = errors_and_correlation(covariance, len(raw), "the supernovae")
        np.fill_diagonal(correlation, 1)  # as a file gives it back
    columns = {
        "name": np.where(names == "", numbered, names),
        "host": host,
        "mB": _checked(raw, "mB", raw.numbers(_required(raw, "mB")), True),
        "mB_err": _checked(raw, "mB_err", errors, True),
        "z": _checked(raw, "z", raw.numbers(_required(raw, "z")), host == ""),
    }
    return Supernovae(columns, correlation)


def _raw_table(source: str | Path | Table) -> tuple[RawTable, dict[str, str]]:
    if isinstance(source, Table):
        return libraries.from_table(source, "the supernovae's table"), {}
    if not isinstance(source, str | Path):
        return libraries.from_data_frame(source, "the supernovae's table"), {}
    content = files.content_of(path := Path(source))
    first, *others = files.tables_in(content, path)
    if others:
        raise InputError(f"{path} holds {1 + len(others)} tables. Save the supernovae's by itself.")
    return first, {path.name: hashlib.sha256(content).hexdigest()}


def attach(catalogue: Catalogue, source: str | Path | Table, covariance: Matrix | None) -> Catalogue:
    """In place of any that the catalogue has."""
    if catalogue.supernovae:
        catalogue = with_notes(catalogue, "The catalogue's own supernovae were replaced.")
    if isinstance(source, str) and source == ladder.NAME:
        real = ladder.upper_rungs()
        catalogue = replace(catalogue, supernovae=real.supernovae, sources=(*catalogue.sources, *real.sources))
        return with_warnings(catalogue, *real.warnings)
    raw, hashes = _raw_table(source)
    supernovae = _read(raw, covariance)
    catalogue = replace(catalogue, supernovae=supernovae, hashes={**catalogue.hashes, **hashes})
    catalogue = with_notes(catalogue, *raw.notes, f"{raw.source} has {len(supernovae)} light curves.")
    if covariance is None and (repeats := len(supernovae) - len(set(supernovae["name"].tolist()))):
        raw.warnings.append(
            f"{repeats} light curves are of a supernova that has another, and share only the model's supernova_scatter "
            "with it. If their errors include the intrinsic scatter, give their covariance, or H0's error is too small."
        )
    return with_warnings(catalogue, *raw.warnings)
