"""The tables of a ladder's template for its published moduli, groups and secondary indicators."""

import math

import numpy as np

from cepheid_sbi.data.galaxies import lookup_galaxy
from cepheid_sbi.jobs.templates.forward import rounded
from cepheid_sbi.reading.ladder.moduli import MILKY_WAY
from simulator.catalogue import Catalogue, tables_of
from simulator.measurements import ANCHOR_ERR, ASSUMED_MODULUS, GROUPS, MODULI, VELOCITY_ERR, Measurements
from simulator.model.ladder import MAX_REDSHIFT, Ladder
from simulator.support.errors import InputError
from simulator.support.galaxy_names import galaxy_key
from simulator.systems.hubble_diagram import has_excess_scatter, rough_absolute_magnitudes
from validation.outcome import Json

_MILKY_WAY_ERR = 0.02  # mag; of the parallaxes' distance scale, as in the H0 Distance Network
_VELOCITY_NOISE = 240.0  # km/s; likewise
_NEAREST_FLOW = 0.004  # a redshift at which that noise is a fifth of the velocity
_STANDARD_COLUMNS = {"magnitude", "magnitude_err", "z", VELOCITY_ERR}


def _anchor_of_moduli(name: str, rows: Measurements) -> Json:
    """Return an anchor's table: the modulus that its rows assume, and the table's error of it or the published one."""
    published = lookup_galaxy(name)
    assumed, errors = (rows[key][~np.isnan(rows[key])] for key in (ASSUMED_MODULUS, ANCHOR_ERR))
    table: Json = (
        {key: getattr(published, key) for key in ("modulus", "modulus_err", "shared_err")} if published else {}
    )
    if galaxy_key(name) in MILKY_WAY:
        table = {"modulus": 0.0, "modulus_err": _MILKY_WAY_ERR}  # only its difference from the assumed one counts
    table |= {"modulus": float(np.median(assumed))} if len(assumed) else {}
    table |= {"modulus_err": float(errors.max()), "shared_err": None} if len(errors) else {}
    if not {"modulus", "modulus_err"} <= table.keys():
        raise InputError(
            f"The geometric distance of the anchor {name} is not known. In the published moduli, give it a row whose "
            f"host is {name}, with the error of that distance in a column {ANCHOR_ERR}."
        )
    return table


def _further_columns(table: Measurements) -> list[str]:
    """Return the columns of numbers that are no magnitude, redshift or error, and so may enter the relation."""
    return [
        name
        for name, column in table.columns.items()
        if column.dtype.kind == "f" and name not in _STANDARD_COLUMNS
        if not name.lower().startswith(("z_", "zcmb", "zhel", "e_")) and not name.endswith("_err")
    ]


def _secondary_table(key: str, table: Measurements, calibrated: set[str]) -> Json:
    """Return an indicator's table, with a slope in each further column, and a scatter if its Hubble flow needs one."""
    has_calibrator = np.array([galaxy_key(host) in calibrated for host in table["host"].tolist()])
    flow = table.select(~has_calibrator & (table["z"] >= _NEAREST_FLOW) & (table["z"] <= MAX_REDSHIFT))
    if not len(flow):
        raise InputError(f"No row of {key} is in the Hubble flow. Give the column z, or velocity in km/s.")
    magnitudes = rough_absolute_magnitudes(flow["magnitude"], flow["z"])
    redshifts = [
        math.floor(1e3 * flow["z"].min()) / 1e3,
        min(math.floor(1e3 * flow["z"].max() + 1) / 1e3, MAX_REDSHIFT),
    ]
    proposed: Json = {"redshifts": redshifts, "velocity_noise": _VELOCITY_NOISE}
    proposed |= {"distance": "angular"} if "maser" in key.casefold() else {}
    is_meant_to_calibrate = has_calibrator | ~(table["z"] >= _NEAREST_FLOW)
    if not is_meant_to_calibrate.any() and abs(np.median(magnitudes)) < 1:
        return proposed | {"M": 0.0}
    columns = [name for name in _further_columns(table) if np.nanstd(table[name]) > 0]
    proposed["M"] = {"normal": [round(float(np.median(magnitudes)), 1), 3.0]}
    proposed["slopes"] = {
        name: {
            "coefficient": {"normal": [0.0, *rounded(5 / np.nanstd(table[name]))]},
            "pivot": rounded(np.nanmedian(table[name] if np.isnan(flow[name]).all() else flow[name]))[0],
        }
        for name in columns
    }
    is_complete = np.all([~np.isnan(flow[name]) for name in ("z", *columns)], axis=0)
    if has_excess_scatter(flow.select(is_complete), columns, _VELOCITY_NOISE):
        proposed["scatter"] = {"normal": [0.2, 0.3], "low": 0.01}
    return proposed


def with_indicators(ladder: Json, catalogue: Catalogue) -> tuple[Json, dict[str, str]]:
    """Return a [ladder] table extended to the catalogue's tables, and the comments on the new keys."""
    ladder = ladder | {"anchors": dict(ladder["anchors"]), "secondary": {}}
    comments = {}
    tables = tables_of(catalogue)
    if not catalogue.supernovae:
        ladder["M_B"] = None
    ladder |= {key: {} for key in (MODULI, GROUPS) if key in tables}
    known = {galaxy_key(name) for name in ladder["anchors"]}
    for name in dict.fromkeys(tables[MODULI]["anchor"].tolist()) if MODULI in tables else ():
        if name and galaxy_key(name) not in known:
            ladder["anchors"][name] = _anchor_of_moduli(name, tables[MODULI].select(tables[MODULI]["anchor"] == name))
            comments[f"ladder.anchors.{name}.modulus_err"] = "REVIEW: the geometric error, which its moduli share [mag]"
    primary = [*catalogue.counts, *(host for key in tables.keys() & {MODULI, GROUPS} for host in tables[key]["host"])]
    calibrated = {galaxy_key(name) for name in primary}
    for key in (key for key in catalogue.indicators if key not in Ladder.model_fields):
        ladder["secondary"][key] = table = _secondary_table(key, tables[key], calibrated)
        path = f"ladder.secondary.{key}"
        comments[f"{path}.velocity_noise"] = "REVIEW: set this to 0 if the errors include peculiar velocities [km/s]"
        comments[f"{path}.scatter"] = "REVIEW: the intrinsic scatter, if the errors leave it out [mag]"
        comments[f"{path}.distance"] = "REVIEW: 'luminosity' for a candle, and 'angular' for a ruler such as a maser"
        if table["M"] == 0:
            comments[f"{path}.M"] = "REVIEW: no row has a calibrating host, so the rows are taken as true distances"
        for column in table.get("slopes", ()):
            comments[f"{path}.slopes.{column}.coefficient"] = "REVIEW: remove this table if M has no such term"
    return ladder, comments
