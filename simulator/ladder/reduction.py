"""Reduces thousands of magnitudes to a few independent measurements of the coefficients, marginalising the moduli.

The reduction is generalised least squares, and loses no information. It ignores the selection of the hosts.
"""

from functools import lru_cache

import numpy as np

from simulator.ladder.rungs import Rungs

_RANK_TOLERANCE = 1e-9  # a direction is unconstrained below this fraction of the largest precision


class Reduction:
    """Sufficient statistics: magnitudes @ `projection` ~ N(`root` @ coefficients, I). Unconstrained rows are zero."""

    def __init__(self, rungs: Rungs) -> None:
        self._rungs = rungs
        by_coefficient, by_modulus = np.split(
            rungs.solve(np.hstack([rungs.columns, rungs.membership])), [len(rungs.names)], axis=1
        )
        self.moduli_covariance = np.linalg.inv(rungs.membership.T @ by_modulus)  # given the coefficients
        self._to_moduli = by_modulus @ self.moduli_covariance
        self.moduli_slopes = -rungs.columns.T @ self._to_moduli  # (coefficients, galaxies)
        weighted = by_coefficient + by_modulus @ self.moduli_slopes.T
        precisions, eigenvectors = np.linalg.eigh(rungs.columns.T @ weighted)
        is_measured = precisions > _RANK_TOLERANCE * precisions.max()
        sds = np.where(is_measured, precisions, np.inf) ** -0.5
        self.root = (eigenvectors * precisions * sds).T
        self.projection = weighted @ eigenvectors * sds
        self._from_measurements = (eigenvectors * sds).T
        self.fitted = int(is_measured.sum()) + len(rungs.galaxies)  # χ² has (rows − fitted) degrees of freedom

    def moduli(self, magnitudes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the free galaxies' best-fitting distance moduli given the coefficients, as (..., galaxies)."""
        return magnitudes @ self._to_moduli + coefficients @ self.moduli_slopes

    def residuals(self, magnitudes: np.ndarray, coefficients: np.ndarray | None = None) -> np.ndarray:
        """Return residuals as (..., rows), at the best-fitting moduli and by default the best-fitting coefficients."""
        if coefficients is None:
            coefficients = magnitudes @ self.projection @ self._from_measurements
        moduli = self.moduli(magnitudes, coefficients)
        return magnitudes - coefficients @ self._rungs.columns.T - moduli @ self._rungs.membership.T

    def chi_squared(self, residuals: np.ndarray) -> float:
        return float(residuals @ self._rungs.solve(residuals[:, None])[:, 0])


reduction_of = lru_cache(maxsize=2)(Reduction)
