"""Thousands of magnitudes as a few independent measurements of the coefficients, with the free moduli taken out.

This is generalised least squares, and loses nothing. It knows nothing of how the hosts were selected.
"""

from functools import lru_cache

import numpy as np

from simulator.ladder.rungs import Rungs

_UNMEASURED = 1e-9  # of the best-measured direction's precision


class Reduction:
    """magnitudes @ `projection` is normal about `root` @ coefficients, with unit variance. Unused rows are zero."""

    def __init__(self, rungs: Rungs) -> None:
        self._rungs = rungs
        by_coefficient, by_modulus = np.split(
            rungs.solve(np.hstack([rungs.columns, rungs.membership])), [len(rungs.names)], axis=1
        )
        self.moduli_covariance = np.linalg.inv(rungs.membership.T @ by_modulus)  # given the coefficients
        self._to_moduli = by_modulus @ self.moduli_covariance
        self.moduli_slopes = -rungs.columns.T @ self._to_moduli  # (coefficients, galaxies)
        weighted = by_coefficient + by_modulus @ self.moduli_slopes.T
        precisions, axes = np.linalg.eigh(rungs.columns.T @ weighted)
        is_measured = precisions > _UNMEASURED * precisions.max()
        widths = np.where(is_measured, precisions, np.inf) ** -0.5
        self.root = (axes * precisions * widths).T
        self.projection = weighted @ axes * widths
        self._from_measurements = (axes * widths).T
        self.fitted = int(is_measured.sum()) + len(rungs.galaxies)  # numbers, which χ² has fewer than rows

    def moduli(self, magnitudes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The free galaxies' best, as (..., galaxies)."""
        return magnitudes @ self._to_moduli + coefficients @ self.moduli_slopes

    def residuals(self, magnitudes: np.ndarray, coefficients: np.ndarray | None = None) -> np.ndarray:
        """At the best moduli, and by default at the best coefficients too. As (..., rows)."""
        if coefficients is None:
            coefficients = magnitudes @ self.projection @ self._from_measurements
        moduli = self.moduli(magnitudes, coefficients)
        return magnitudes - coefficients @ self._rungs.columns.T - moduli @ self._rungs.membership.T

    def chi_squared(self, residuals: np.ndarray) -> float:
        return float(residuals @ self._rungs.solve(residuals[:, None])[:, 0])


reduction_of = lru_cache(maxsize=2)(Reduction)
