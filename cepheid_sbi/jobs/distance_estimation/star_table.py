"""The numbers of `distances`: each galaxy's parameters, and a row for each star."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from cepheid_sbi.jobs.distance_estimation.field import FieldStars
from cepheid_sbi.jobs.distance_estimation.galaxy import Galaxy
from simulator.physics import LN_DISTANCE_PER_MAG, Array, ln_distance_of
from validation.estimates import marginal
from validation.outcome import Json

_DISTANCES = ("distance", "distance_q16", "distance_q84")
_MAGNITUDES = ("modulus", "modulus_err", "calibration_err", "residual")


def _shift(variance: Array, in_volume: bool) -> Array:
    """Of a Gaussian modulus, when the flat prior gives way to one that is uniform in volume."""
    return 3 * LN_DISTANCE_PER_MAG * variance * in_volume


def moduli_of(galaxy: Galaxy, in_volume: bool) -> Array:
    moduli = galaxy.draws["mu"] + galaxy.by_calibration + galaxy.by_metallicity
    return moduli + _shift(moduli.var(), in_volume)


def parameters_of(galaxy: Galaxy, moduli: Array) -> dict[str, Json]:
    parts = {"stars": galaxy.draws["mu"], "metallicity": galaxy.by_metallicity, "calibration": galaxy.by_calibration}
    described = {
        "mu": marginal(moduli, "mag") | {f"sd_{key}": draws.std() for key, draws in parts.items()},
        "distance": marginal(np.exp(ln_distance_of(moduli)), "kpc"),
    }
    described |= {key: marginal(draws, galaxy.units[key]) for key, draws in galaxy.draws.items() if key != "mu"}
    return {f"{galaxy.name}.{key}": row for key, row in described.items()}


def _rows(name: str, names: Array, logP: Array, modulus: Array, error: Array, **others: Array) -> dict[str, Array]:
    distances = (np.exp(ln_distance_of(modulus + side * error)) for side in (0, -1, 1))
    columns = {"logP": logP, **dict(zip(_DISTANCES, distances, strict=True)), "modulus": modulus, "modulus_err": error}
    columns |= dict.fromkeys(("calibration_err", "residual", "outlier_probability"), np.array(np.nan)) | others
    numbers = {key: np.broadcast_to(column, len(names)) for key, column in columns.items()}
    return {"name": names, "population": np.full(len(names), name), **numbers}


def rows_of_galaxy(galaxy: Galaxy, moduli: Array) -> dict[str, Array]:
    """Every star has its galaxy's distance."""
    return _rows(
        galaxy.name,
        galaxy.names,
        galaxy.stars["logP"],
        np.median(moduli),
        moduli.std(),
        calibration_err=galaxy.by_calibration.std(),
        residual=galaxy.stars["mW"] - galaxy.parts[0].mean,
        outlier_probability=galaxy.weighed.outlier_probability,
    )


def rows_of_field(field: FieldStars, in_volume: bool) -> dict[str, Array]:
    error = np.hypot(field.own_error, field.calibration_error)
    modulus = field.modulus + _shift(error**2, in_volume)
    return _rows(field.name, field.names, field.stars["logP"], modulus, error, calibration_err=field.calibration_error)


def table_of(parts: Sequence[dict[str, Array]]) -> Table:
    columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    return Table(columns, units=dict.fromkeys(_DISTANCES, "kpc") | dict.fromkeys(_MAGNITUDES, "mag"), copy=False)
