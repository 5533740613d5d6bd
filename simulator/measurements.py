"""A table of distance indicators other than pulsating stars, such as supernovae, and the Hubble law."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

TEXT = ("name", "host")
SUPERNOVAE = "supernovae"  # the name of the indicator whose table is `Catalogue.supernovae`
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
    def full_correlation(self) -> np.ndarray:
        return np.eye(len(self)) if self.correlation is None else self.correlation

    def select(self, kept: np.ndarray) -> "Measurements":
        correlation = None if self.correlation is None else self.correlation[np.ix_(kept, kept)]
        return Measurements({key: column[kept] for key, column in self.columns.items()}, correlation)

    def with_columns(self, **columns: np.ndarray) -> "Measurements":
        return Measurements({**self.columns, **columns}, self.correlation)

    def joined(self, other: "Measurements") -> "Measurements":
        """Concatenate two tables, taking the errors of one as independent of the other's."""
        columns = {key: np.concatenate([self[key], other[key]]) for key in self.columns}
        if self.correlation is None and other.correlation is None:
            return Measurements(columns)
        zeros = np.zeros((len(self), len(other)))
        return Measurements(columns, np.block([[self.full_correlation, zeros], [zeros.T, other.full_correlation]]))


def modulus_at_unit_H0(z: np.ndarray, q0: float, j0: float) -> np.ndarray:
    """Return μ + 5 log H0, with H0 in km/s/Mpc, from a flat universe's luminosity distance to third order in z."""
    expansion = 1 + (1 - q0) * z / 2 - (1 - q0 - 3 * q0**2 + j0) * z**2 / 6
    return 5 * np.log10(SPEED_OF_LIGHT * z * expansion) + 25
