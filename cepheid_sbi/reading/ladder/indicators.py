"""Reads the tables of a ladder's secondary distance indicators, and of its groups of galaxies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.ladder.table_columns import TableColumns, is_a_standard_name, other_redshifts
from cepheid_sbi.reading.tables.cells import is_number
from simulator.catalogue import Catalogue, with_notes
from simulator.measurements import GROUPS, MODULI, SPEED_OF_LIGHT, SUPERNOVAE, TEXT, VELOCITY_ERR, Measurements
from simulator.support.errors import InputError
from simulator.support.galaxy_names import galaxy_key
from simulator.support.spelling import option

_MAX_DEPTH = 1.0  # mag


def _redshifts(table: TableColumns) -> np.ndarray:
    if table.has("z"):
        z = table.numbers("z")
        table.refuse(z > 3, "has z > 3, which looks like km/s. If it is, name the column velocity")
        return z
    return table.numbers("velocity") / SPEED_OF_LIGHT if table.has("velocity") else np.full(len(table.raw), np.nan)


def _measurements(table: TableColumns) -> Measurements:
    """Return an indicator's standard columns, and every other column of numbers."""
    raw = table.raw
    numbered = np.array([f"{table.label}-{row + 1}" for row in range(len(raw))])
    columns = {"name": table.text("name") if table.has("name") else numbered}
    columns["host"] = table.text("host") if table.has("host") else np.full(len(raw), "")
    measured = next(filter(table.has, ("magnitude", "modulus", "distance")), "magnitude")
    columns["magnitude"], columns["magnitude_err"] = table.measured(measured)
    columns["z"] = _redshifts(table)
    redshifts = other_redshifts(raw)
    for index, name in enumerate(raw.names):
        is_new = index not in raw.used and name.lower() not in (*columns, *TEXT, "", "correlation", VELOCITY_ERR)
        is_new = is_new and not is_a_standard_name(name)
        if is_new and any(map(is_number, raw.text(index).tolist())):
            columns[name] = raw.numbers(raw.find(name))
    table.refuse((columns["host"] == "") & ~(columns["z"] > 0), "needs a host or a positive redshift z")
    table.refuse(columns["name"] == "", "needs a name")
    for key in ("name", "host"):
        table.refuse_summaries(columns[key])
    rows = np.column_stack([columns[key].astype(str) for key in columns if table.has("name") or key != "name"])
    table.refuse(
        ~np.isin(np.arange(len(raw)), np.unique(rows, axis=0, return_index=True)[1]),
        "duplicates an earlier one. Remove it",
    )
    return Measurements(columns | redshifts)


def _with_table(catalogue: Catalogue, rows: Measurements, table: TableColumns) -> Catalogue:
    if table.label in catalogue.indicators:
        catalogue = with_notes(catalogue, f"The catalogue's own table of {table.label} was replaced.")
    return table.noted_in(replace(catalogue, indicators={**catalogue.indicators, table.label: rows}))


def attach(catalogue: Catalogue, tables: Sequence[TableColumns]) -> Catalogue:
    """Return the catalogue with the indicator of each table, in place of any that has the same name."""
    for table in tables:
        if table.label in (SUPERNOVAE, MODULI, GROUPS):
            raise InputError(f"Give the {table.label} with {option(table.label, 'FILE')}")
        catalogue = _with_table(catalogue, _measurements(table), table)
    return catalogue


def attach_groups(catalogue: Catalogue, table: TableColumns) -> Catalogue:
    """Return the catalogue with a table of galaxies, their groups, and the groups' depths in mag."""
    hosts, groups, depths = table.text("host"), table.text("group"), table.numbers("depth")
    table.refuse((hosts == "") | (groups == ""), "needs a host and a group")
    table.refuse(~((depths > 0) & (depths < _MAX_DEPTH)), f"needs a depth in mag, between 0 and {_MAX_DEPTH:g}")
    table.refuse_summaries(hosts)
    keys = np.array([galaxy_key(name) for name in hosts.tolist()])
    table.refuse((keys[:, None] == keys).sum(axis=1) > 1, "lists a galaxy twice. A galaxy can be in only one group")
    table.refuse(
        np.isin(keys, [galaxy_key(name) for name in groups.tolist()]),
        "has a group as its host. Groups cannot be nested",
    )
    columns = {"name": hosts, "host": hosts, "group": groups, "magnitude": 0 * depths, "magnitude_err": depths}
    return _with_table(catalogue, Measurements(columns | {"z": np.nan * depths}), table)
