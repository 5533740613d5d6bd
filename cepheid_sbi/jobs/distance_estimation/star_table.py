"""Builds the output of `distances`: each galaxy's parameter summaries, and a table with a row for each star."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from likelihood.distances.field import FieldStars
from likelihood.distances.galaxy import Galaxy
from simulator.physics import Array, ln_distance_of
from validation.estimates import marginal
from validation.outcome import Json

_KPC_COLUMNS = ("distance", "distance_q16", "distance_q84")
_MAG_COLUMNS = ("modulus", "modulus_err", "calibration_err", "residual", "EBV", "EBV_err")


def parameters_of(galaxy: Galaxy, moduli: Array) -> dict[str, Json]:
    """Return the marginal summaries of a galaxy's parameters, with the modulus's error split by source."""
    error_sources = {
        "stars": galaxy.draws["mu"],
        "metallicity": galaxy.metallicity_shift,
        "calibration": galaxy.calibration_shift,
    }
    marginals = {
        "mu": marginal(moduli, "mag") | {f"sd_{key}": draws.std() for key, draws in error_sources.items()},
        "distance": marginal(np.exp(ln_distance_of(moduli)), "kpc"),
    }
    marginals |= {key: marginal(draws, galaxy.units[key]) for key, draws in galaxy.draws.items() if key != "mu"}
    return {f"{galaxy.name}.{key}": row for key, row in marginals.items()}


def _rows(name: str, names: Array, logP: Array, modulus: Array, error: Array, **others: Array) -> dict[str, Array]:
    distances = (np.exp(ln_distance_of(modulus + side * error)) for side in (0, -1, 1))
    columns = {
        "logP": logP,
        **dict(zip(_KPC_COLUMNS, distances, strict=True)),
        "modulus": modulus,
        "modulus_err": error,
    }
    columns |= dict.fromkeys(("calibration_err", "residual", "outlier_probability"), np.array(np.nan)) | others
    numbers = {key: np.broadcast_to(column, len(names)) for key, column in columns.items()}
    return {"name": names, "population": np.full(len(names), name), **numbers}


def rows_of_galaxy(galaxy: Galaxy, moduli: Array) -> dict[str, Array]:
    """Return the table columns for a galaxy's stars, which all take the galaxy's distance."""
    return _rows(
        galaxy.name,
        galaxy.names,
        galaxy.stars["logP"],
        np.median(moduli),
        moduli.std(),
        calibration_err=galaxy.calibration_shift.std(),
        residual=galaxy.observed - galaxy.ordinary.mean,
        outlier_probability=galaxy.responsibilities.outlier_probability,
        **galaxy.reddenings,
    )


def rows_of_field(field: FieldStars, in_volume: bool) -> dict[str, Array]:
    modulus, error = field.moduli(in_volume)
    others = {"calibration_err": field.calibration_error, **field.reddenings}
    return _rows(field.name, field.names, field.stars["logP"], modulus, error, **others)


def table_of(parts: Sequence[dict[str, Array]]) -> Table:
    columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    units = dict.fromkeys(_KPC_COLUMNS, "kpc") | {key: "mag" for key in _MAG_COLUMNS if key in columns}
    return Table(columns, units=units, copy=False)
