"""Turns the hosts' distance moduli in a table of supernovae into published moduli that have no anchor."""

from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.ladder.supernova_columns import FLAG, SupernovaColumns
from simulator.catalogue import Catalogue
from simulator.measurements import ANCHOR_ERR, ASSUMED_MODULUS, CALIBRATION_ERR, MODULI, Measurements
from simulator.support.errors import InputError
from simulator.support.galaxy_names import galaxy_key
from simulator.support.spelling import option

METHOD = "table"  # the method of these moduli
KEYS = ("modulus", "modulus_err")
_ABSOLUTE_MAGNITUDES = (-23.0, -12.0)  # of a supernova at its host's modulus, however reddened
_MIN_ERROR = 0.001  # mag


def moduli_of_hosts(reader: SupernovaColumns, is_raw: bool, is_flagged: np.ndarray | None) -> np.ndarray:
    """Return each row's host modulus, or NaN. With flags, only the flagged calibrators have one.

    A column that is filled in every row could be the supernovae's own moduli, so it is read only if the user names it.
    """
    blank = np.full(len(reader.raw), np.nan)
    is_named = bool(reader.chosen.get("modulus"))
    if not (is_named or (is_raw and reader.has("modulus"))):
        if reader.chosen.get("modulus_err"):
            raise InputError(f"modulus_err needs the hosts' moduli. Name them with {option(FLAG, 'modulus=NAME')}")
        return blank
    used = set(reader.raw.used)
    moduli = reader.numbers("modulus")
    if not is_named and np.sum(moduli > 0) in (0, len(moduli)):
        reader.raw.used = used
        reader.origins.pop("modulus", None)
        return blank
    return np.where((moduli > 0) & (True if is_flagged is None else is_flagged), moduli, np.nan)


def split(supernovae: Measurements, reader: SupernovaColumns) -> tuple[Measurements, Measurements | None]:
    """Return the supernovae without their columns KEYS, and a row for each host that those columns measure."""
    source = reader.raw.source
    rest = replace(supernovae, columns={key: column for key, column in supernovae.columns.items() if key not in KEYS})
    if not len(rows := supernovae.select(~np.isnan(supernovae["modulus"]))):
        return rest, None
    absolute = rows["mB"] - rows["modulus"]
    is_implausible = (absolute < _ABSOLUTE_MAGNITUDES[0]) | (absolute > _ABSOLUTE_MAGNITUDES[1])
    for row in np.flatnonzero(is_implausible)[:1]:
        raise InputError(
            f"{source}: {reader.origins['modulus']} would give {rows['name'][row]} an absolute magnitude of "
            f"{absolute[row]:.1f}, so it is not its host's distance modulus. Name that column with "
            f"{option(FLAG, 'modulus=NAME')}, or none with {option(FLAG, 'modulus=')}"
        )
    for row in np.flatnonzero(~(rows["modulus_err"] >= 0))[:1]:
        raise InputError(
            f"{source}: the host of {rows['name'][row]} has a modulus and no error. Name the errors' column, or give "
            f"a constant, as in {option(FLAG, 'modulus_err=0.05')}"
        )
    first: dict[str, int] = {}
    original = np.array([first.setdefault(galaxy_key(host), row) for row, host in enumerate(rows["host"].tolist())])
    for row in np.flatnonzero(np.any([rows[key] != rows[key][original] for key in KEYS], axis=0))[:1]:
        raise InputError(
            f"{source} has two different moduli or errors for {rows['host'][row]}. Keep one, or take every "
            f"calibrator's as independent with {option(FLAG, 'host=')}"
        )
    rows = rows.select(np.array(list(first.values())))
    if np.any(rows["modulus_err"] < _MIN_ERROR):
        reader.raw.notes.append(f"The hosts' moduli are given an error of at least {_MIN_ERROR} mag.")
    cells = {"method": METHOD, "anchor": "", "source": "", "z": np.nan, ANCHOR_ERR: np.nan}
    cells |= {ASSUMED_MODULUS: 0.0, CALIBRATION_ERR: 0.0}
    columns = {"name": rows["host"], "host": rows["host"], "magnitude": rows["modulus"]}
    columns["magnitude_err"] = np.maximum(rows["modulus_err"], _MIN_ERROR)
    return rest, Measurements(columns | {key: np.full(len(rows), cell) for key, cell in cells.items()})


def with_moduli_replaced(catalogue: Catalogue, rows: Measurements | None, anchored: bool) -> Catalogue:
    """Replace the published moduli that rest on an anchor with `rows` if `anchored`, and otherwise the other moduli."""
    others = dict(catalogue.indicators)
    old = others.pop(MODULI, None)
    kept = old and old.select((old["anchor"] != "") != anchored)
    moduli = kept.joined(rows) if kept and rows else kept or rows
    return replace(catalogue, indicators=others | ({MODULI: moduli} if moduli else {}))
