"""A table of distance indicators other than pulsating stars, such as supernovae, and the Hubble law."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

GALAXY_COLUMNS, LABEL_COLUMNS = ("host", "anchor", "group"), ("method", "source")
# Columns of raw supernovae: the light-curve fit, whose parameters each have an error and a covariance with the others;
# the host's log mass; and the survey. An average of several surveys has each one's weight in the column SHARE + survey.
LIGHT_CURVE, MASS, SURVEY, SHARE = ("mB", "x1", "c"), "mass", "survey", "share of "
COVARIANCES = {"cov_mB_x1": (0, 1), "cov_mB_c": (0, 2), "cov_x1_c": (1, 2)}
TEXT = ("name", *GALAXY_COLUMNS, *LABEL_COLUMNS, SURVEY)  # the columns of text
SUPERNOVAE = "supernovae"  # the name of the indicator whose table is `Catalogue.supernovae`
MODULI = "moduli"  # the name of the indicator whose rows are published distance moduli
GROUPS = "groups"  # the name of the indicator whose rows put galaxies in groups
# Columns of published moduli: the anchor's modulus that the source assumed, the error of the method's calibration in
# that anchor, and optionally the anchor's geometric error.
ASSUMED_MODULUS, CALIBRATION_ERR, ANCHOR_ERR = "anchor_modulus", "calibration_err", "anchor_err"
# Optional columns of the Hubble flow: the heliocentric redshift, the redshift with no correction for peculiar
# velocities, and the part of the magnitude's error that is from those velocities.
Z_HELIOCENTRIC, Z_CMB, VELOCITY_ERR = "z_helio", "z_cmb", "magnitude_err_from_velocity"
SPEED_OF_LIGHT = 299_792.458  # km/s


@dataclass(frozen=True, eq=False)
class Measurements:
    """One distance indicator's rows. Each has a `name`, a magnitude with its error, and a `host` or a redshift `z`.

    In the Hubble flow `host` is empty. The magnitude of supernovae is `mB`, and that of other indicators `magnitude`.
    """

    columns: Mapping[str, np.ndarray]
    correlation: np.ndarray | None = None  # the correlation matrix of the magnitude errors

    def __len__(self) -> int:
        return len(self.columns["name"])

    def __getitem__(self, column: str) -> np.ndarray:
        return self.columns[column]

    @property
    def in_flow(self) -> np.ndarray:
        return self["host"] == ""

    @property
    def is_raw(self) -> bool:
        """Whether these are supernovae that are still to be standardised."""
        return all(key in self.columns for key in LIGHT_CURVE)

    @property
    def full_correlation(self) -> np.ndarray:
        return np.eye(len(self)) if self.correlation is None else self.correlation

    def select(self, kept: np.ndarray) -> "Measurements":
        correlation = None if self.correlation is None else self.correlation[np.ix_(kept, kept)]
        return Measurements({key: column[kept] for key, column in self.columns.items()}, correlation)

    def with_columns(self, **columns: np.ndarray) -> "Measurements":
        return Measurements({**self.columns, **columns}, self.correlation)

    def joined(self, other: "Measurements") -> "Measurements":
        """Concatenate two tables, whose errors are taken as independent. A column that one lacks is blank there."""
        columns = {
            key: np.concatenate([table.columns.get(key, np.full(len(table), np.nan)) for table in (self, other)])
            for key in {**self.columns, **other.columns}
        }
        if self.correlation is None and other.correlation is None:
            return Measurements(columns)
        zeros = np.zeros((len(self), len(other)))
        return Measurements(columns, np.block([[self.full_correlation, zeros], [zeros.T, other.full_correlation]]))


def light_curve_covariance(table: Measurements) -> np.ndarray:
    """Return the covariance of each raw supernova's measured mB, x1 and c, as (rows, 3, 3)."""
    matrix = np.column_stack([table[f"{key}_err"] ** 2 for key in LIGHT_CURVE])[..., None] * np.eye(3)
    for key, (i, j) in COVARIANCES.items():
        matrix[:, i, j] = matrix[:, j, i] = table[key]
    return matrix


def _expansion(z: np.ndarray, q0: float, j0: float) -> np.ndarray:
    """Return H0 D_L / (c z) in a flat universe, where the luminosity distance D_L is to third order in z."""
    return 1 + (1 - q0) * z / 2 - (1 - q0 - 3 * q0**2 + j0) * z**2 / 6


def modulus_at_unit_H0(z: np.ndarray, q0: float, j0: float) -> np.ndarray:
    """Return μ + 5 log H0, with H0 in km/s/Mpc, from a flat universe's luminosity distance to third order in z."""
    return 5 * np.log10(SPEED_OF_LIGHT * z * _expansion(z, q0, j0)) + 25


def modulus_error(z: np.ndarray, velocity_error: float) -> np.ndarray:
    """Return the error 5 σ_v / (c z ln 10) that an error in velocity [km/s] gives a modulus, in mag."""
    return 5 / np.log(10) * velocity_error / (SPEED_OF_LIGHT * z)


def modulus_of_distance(distance: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distance modulus and its error in mag, from a distance and its error in Mpc."""
    return 5 * np.log10(distance) + 25, 5 / np.log(10) * error / distance


def modulus_series_in_q0(z: np.ndarray, q0: float, j0: float) -> np.ndarray:
    """Return the coefficients of δ, δ² and δ³ in the modulus at the deceleration q0 + δ, as (redshifts, 3) in mag."""
    linear = ((1 + 6 * q0) * z**2 / 6 - z / 2) / _expansion(z, q0, j0)
    square = z**2 / 2 / _expansion(z, q0, j0)
    return 5 / np.log(10) * np.column_stack([linear, square - linear**2 / 2, linear**3 / 3 - linear * square])
