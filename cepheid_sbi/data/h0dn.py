"""The tables of the H0 Distance Network, from the files of the optional package h0dn."""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from simulator.catalogue import Catalogue, split_covariance, starless, with_notes, with_tables
from simulator.measurements import SPEED_OF_LIGHT, SUPERNOVAE, Z_CMB, Z_HELIOCENTRIC, Measurements, modulus_of_distance
from simulator.support.errors import InputError
from simulator.support.galaxy_names import respellings
from simulator.support.storage import sha256

NAME = "h0dn"
SOURCE = "Casertano et al., arXiv:2510.23823 (the H0 Distance Network, and the sources that it lists)"
SH0ES_PHOTOMETRY = ("R22", "B25")  # the sources whose Cepheid moduli come from the stars of the SH0ES ladder
_FILES = {
    "moduli": "host_data.dat",
    "groups": "groups.dat",
    "supernova hosts": "sn1a_calib.dat",
    "supernova flow": "sn1a_hf_pp.dat",
    "supernova covariance": "sn1a_covar_pp.dat",
    "sbf hosts": "sbf_calib.dat",
    "sbf flow": "sbf_hf.dat",
    "masers": "megamaser.dat",
}
_PECULIAR_VELOCITIES = {
    "z_pantheon": 5,
    "z_sdss": 6,
    "z_2mrs": 7,
    "z_2mpp": 8,
}  # their columns in the supernovae's file


class Tables(NamedTuple):
    """The network's secondary indicators as a catalogue, and two tables that the usual readers take."""

    catalogue: Catalogue
    moduli: Table
    groups: Table


def _paths() -> dict[str, Path]:
    """Locate the package's files without importing its code."""
    remedy = "Install it with `pip install h0dn==0.1.2`."
    if not ((package := find_spec("h0_constrainer")) and package.origin):
        raise InputError(f"The data '{NAME}' are in the package h0dn, which is not installed. {remedy}")
    paths = {key: Path(package.origin).with_name("data") / name for key, name in _FILES.items()}
    for path in (path for path in paths.values() if not path.is_file()):
        raise InputError(f"This version of the package h0dn has no file {path.name}. {remedy}")
    return paths


def _cells(path: Path, count: int, numeric: int) -> np.ndarray:
    """Return the first `count` cells of each row, as (columns, rows). A row has a number in the column `numeric`."""
    lines = path.read_text("utf-8").replace("−", "-").splitlines()
    rows = (line.partition("#")[0].split()[:count] for line in lines)
    return np.array([row for row in rows if len(row) == count and row[numeric][-1] in "0123456789."]).T


def _supernovae(paths: dict[str, Path]) -> Measurements:
    """Return the hosts' supernovae, and the light curves of the flow under each correction for peculiar velocities."""
    _, hosts, names, magnitudes, errors = _cells(paths["supernova hosts"], 5, 3)
    columns = {"name": names, "host": hosts, "mB": magnitudes.astype(float), "mB_err": errors.astype(float)}
    in_hosts = Measurements(columns | {"z": np.full(len(names), np.nan)})
    cells = _cells(paths["supernova flow"], 9, 1)
    count = cells.shape[1]
    errors, correlation = split_covariance(np.loadtxt(paths["supernova covariance"])[1:].reshape(count, count))
    np.fill_diagonal(correlation, 1)
    mB, _, heliocentric, z_cmb = cells[1:5].astype(float)
    redshifts = {
        key: (1 + z_cmb) / (1 + cells[column].astype(float) / SPEED_OF_LIGHT) - 1
        for key, column in _PECULIAR_VELOCITIES.items()
    }
    redshifts |= {"z": redshifts["z_2mpp"], Z_CMB: z_cmb, Z_HELIOCENTRIC: heliocentric}
    columns = {"name": cells[0], "host": np.full(count, ""), "mB": mB, "mB_err": errors}
    return in_hosts.joined(Measurements(columns | redshifts, correlation))


def _flow(names: np.ndarray, moduli: np.ndarray, errors: np.ndarray, velocities: np.ndarray) -> Measurements:
    """Return rows in the Hubble flow. `velocities` are those of their groups in the CMB frame, and those from 2M++."""
    z_cmb, z = velocities.astype(float) / SPEED_OF_LIGHT
    columns = {"name": names, "host": np.full(len(names), ""), "magnitude": moduli, "magnitude_err": errors}
    return Measurements(columns | {"z": z, "z_2mpp": z, Z_CMB: z_cmb})


def _sbf(paths: dict[str, Path]) -> Measurements:
    """Return each galaxy's fluctuation magnitude minus the absolute one that its colour predicts."""
    cells = _cells(paths["sbf hosts"], 5, 1)
    absolute, absolute_err, apparent, apparent_err = cells[1:].astype(float)
    columns = {"name": cells[0], "host": cells[0], "magnitude": apparent - absolute, "z": np.nan * apparent}
    in_hosts = Measurements(columns | {"magnitude_err": np.hypot(absolute_err, apparent_err)})
    cells = _cells(paths["sbf flow"], 7, 1)
    absolute, _, apparent, apparent_err = cells[1:5].astype(float)
    return in_hosts.joined(_flow(cells[0], apparent - absolute, apparent_err, cells[5:]))


def _masers(paths: dict[str, Path]) -> Measurements:
    cells = _cells(paths["masers"], 8, 1)
    distance, below, above = np.abs(cells[1:4].astype(float))
    return _flow(cells[0], *modulus_of_distance(distance, (below + above) / 2), cells[6:])


def tables() -> Tables:
    """Return the network's tables, with the choices of rows and of errors that its own analysis makes."""
    paths = _paths()
    try:
        secondary = {SUPERNOVAE: _supernovae(paths), "sbf": _sbf(paths), "masers": _masers(paths)}
        names = ("host", "modulus", "modulus_err", "method", "anchor", "source")
        moduli = Table(list(_cells(paths["moduli"], 6, 1)), names=names)
        groups = Table(list(_cells(paths["groups"], 3, 2)), names=("group", "host", "depth"))
    except (ValueError, IndexError) as error:
        raise InputError(f"The package h0dn's tables cannot be read ({error}). Install its version 0.1.2.") from None
    hosts = [host for table in secondary.values() for host in table["host"].tolist()]
    is_respelt = np.isin(moduli["host"], list(respellings(moduli["host"].tolist(), hosts)))
    catalogue = replace(
        with_tables(starless(), secondary),
        sources=(SOURCE,),
        hashes={path.name: sha256(path) for path in paths.values()},
    )
    catalogue = with_notes(
        catalogue,
        "As in the H0 Distance Network's own analysis, the SBF errors in the Hubble flow are those of the apparent "
        f"magnitudes alone, and the moduli of {' and '.join(np.unique(moduli['host'][is_respelt]))} are not used, "
        "since its other tables have those galaxies under other names.",
    )
    return Tables(catalogue, moduli[~is_respelt], groups)
