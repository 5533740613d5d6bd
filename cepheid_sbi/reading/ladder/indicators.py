"""Reads the tables of a ladder's further distance indicators."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from cepheid_sbi.reading.rows import are_summaries
from cepheid_sbi.reading.tables import files, libraries
from cepheid_sbi.reading.tables.cells import is_number
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue, with_notes, with_warnings
from simulator.measurements import SUPERNOVAE, Measurements
from simulator.support.errors import InputError
from simulator.support.spelling import option

_STANDARD = ("name", "host", "magnitude", "magnitude_err", "z")


def _raw_table(key: str, source: str | Path | Table) -> tuple[RawTable, dict[str, str]]:
    """Return an indicator's uninterpreted table, and the checksum of its file by file name."""
    if isinstance(source, Table):
        return libraries.from_table(source, f"the table of {key}"), {}
    if not isinstance(source, str | Path):
        raise InputError(f"Expected a file or a Table for the indicator {key}, not a {type(source).__name__}.")
    content = files.content_of(path := Path(source))
    raw, *others = files.tables_in(content, path, None)
    if others:
        raise InputError(f"{path} holds {1 + len(others)} tables. Save that of {key} in a file of its own.")
    return raw, {path.name: hashlib.sha256(content).hexdigest()}


def _measurements(key: str, raw: RawTable) -> Measurements:
    """Return the standard columns, and every other column of numbers."""
    present = {name.lower() for name in raw.names}
    columns = {
        "name": np.array([f"{key}-{row + 1}" for row in range(len(raw))]),
        "host": np.full(len(raw), ""),
        "z": np.full(len(raw), np.nan),
    }
    columns |= {name: raw.text(raw.find(name)) for name in ("name", "host") if name in present}
    columns |= {name: raw.numbers(raw.find(name)) for name in _STANDARD[2:] if name in present or name != "z"}
    for index, name in enumerate(raw.names):
        if name.lower() not in (*_STANDARD, "", "correlation") and any(map(is_number, raw.text(index).tolist())):
            columns[name] = raw.numbers(raw.find(name))
    faults = {
        "needs a magnitude and a positive magnitude_err": ~(
            np.isfinite(columns["magnitude"]) & (columns["magnitude_err"] > 0)
        ),
        "needs a host or a positive redshift z": (columns["host"] == "") & ~(columns["z"] > 0),
        "needs a name": columns["name"] == "",
        "must be one object, and no total or mean of the others": are_summaries(columns["name"])
        | are_summaries(columns["host"]),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"{raw.source}, {raw.listed(rows)}: each row {fault}.")
    return Measurements(columns)


def attach(catalogue: Catalogue, sources: Mapping[str, str | Path | Table]) -> Catalogue:
    """Return the catalogue with the indicator of each source, in place of any that has the same name."""
    for key, source in sources.items():
        if key == SUPERNOVAE:
            raise InputError(f"Give the supernovae with {option('supernovae', 'FILE')}")
        raw, hashes = _raw_table(key, source)
        indicators = {**catalogue.indicators, key: _measurements(key, raw)}
        catalogue = replace(catalogue, indicators=indicators, hashes={**catalogue.hashes, **hashes})
        catalogue = with_notes(catalogue, f"Read {len(raw)} rows of {key} from {raw.source}.", *raw.notes)
        catalogue = with_warnings(catalogue, *raw.warnings)
    return catalogue
