"""Reduces thousands of magnitudes to a few independent measurements of the coefficients, marginalising the moduli.

The reduction is generalised least squares, and loses no information. It ignores the selection of the hosts.
"""

from functools import lru_cache, partial

import numpy as np

from simulator.systems.equations import Systems

_RANK_TOLERANCE = 1e-9  # a direction is unconstrained below this scaled precision


def root_of(precision: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R with Rᵀ R = `precision`, and a generalised inverse of R. Unconstrained directions are rows of zeros.

    `scale` is each unknown's precision if all the others were known, so that the rank does not depend on their units.
    """
    unit = np.where(scale > 0, scale, 1.0)[..., None] ** 0.5
    eigenvalues, eigenvectors = np.linalg.eigh(precision / unit / unit.mT)
    inverse = eigenvectors * np.where(eigenvalues > _RANK_TOLERANCE, eigenvalues, np.inf)[..., None, :] ** -0.5
    return (inverse * unit * eigenvalues[..., None, :]).mT, inverse / unit


class Reduction:
    """Sufficient statistics: magnitudes @ `projection` ~ N(`root` @ unknowns, I). Unconstrained rows are zero.

    The unknowns are the coefficients. With `keeps_moduli`, the free moduli follow them instead of being marginalised,
    and only the Gaussian indicators enter.
    """

    def __init__(self, systems: Systems, keeps_moduli: bool) -> None:
        self._solve = partial(systems.solve, only_gaussian=keeps_moduli)
        design = np.hstack([systems.columns, systems.membership])
        unknowns = design.shape[1] if keeps_moduli else len(systems.names)
        self._columns, self._membership = np.hsplit(design, [unknowns])
        by_coefficient, by_modulus = np.hsplit(self._solve(design), [unknowns])
        self.moduli_covariance = np.linalg.inv(self._membership.T @ by_modulus)  # given the coefficients
        self._to_moduli = by_modulus @ self.moduli_covariance
        self.moduli_slopes = -self._columns.T @ self._to_moduli  # (coefficients, systems)
        weighted = by_coefficient + by_modulus @ self.moduli_slopes.T
        self.root, inverse = root_of(self._columns.T @ weighted, np.sum(self._columns * by_coefficient, axis=0))
        self.projection = weighted @ inverse
        self._from_measurements = inverse.T
        self.parameter_count = int(self.root.any(axis=1).sum()) + self._membership.shape[1]

    def moduli(self, magnitudes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the free systems' best-fitting distance moduli given the coefficients, as (..., systems)."""
        return magnitudes @ self._to_moduli + coefficients @ self.moduli_slopes

    def residuals(self, magnitudes: np.ndarray, coefficients: np.ndarray | None = None) -> np.ndarray:
        """Return residuals as (..., rows), at the best-fitting moduli and by default the best-fitting coefficients."""
        if coefficients is None:
            coefficients = magnitudes @ self.projection @ self._from_measurements
        moduli = self.moduli(magnitudes, coefficients)
        return magnitudes - coefficients @ self._columns.T - moduli @ self._membership.T

    def chi_squared(self, residuals: np.ndarray) -> float:
        return float(residuals @ self._solve(residuals[:, None])[:, 0])


reduction_of = lru_cache(maxsize=4)(Reduction)
