"""The spatially correlated part of Gaia's parallax errors.

The sky is divided once into cells, smallest near the Galactic plane. The stars of a cell share one error, so the
cost of the covariance does not grow with their number.

The pattern may change with a star's magnitude G, with the correlation exp(−ΔG² / 2ℓ²). It is then a sum of independent
patterns, each weighted by a Gaussian basis function of G.
"""

from functools import cache

import numpy as np

from simulator.catalogue import Stars
from simulator.components import density
from simulator.model.sections import Galaxy, SkyErrors
from simulator.physics import MAS_PER_MICROARCSEC, add_up

PHOTOMETRIC_PARALLAX = "photometric parallax"  # an optional column, in mas
_NORTHERN_EDGES = [3, 7, 12, 20, 35, 55, 90]
_NORTHERN_CELLS = [120, 120, 120, 45, 24, 16, 6]
_EDGES = np.array([*(-edge for edge in _NORTHERN_EDGES[::-1]), 0, *_NORTHERN_EDGES])  # in b [deg]
_CELLS = np.array(_NORTHERN_CELLS[::-1] + _NORTHERN_CELLS)  # in each band of latitude
_SEPARATION_IN_CELL = 1.5  # deg, the typical separation
_MAGNITUDES = (3.0, 19.0)  # outside this range of G, the pattern no longer changes
_MANY_STARS = 3000  # up to which 40 eigenmodes alone give the errors of the zero-point and the offset to 2%
_CALIBRATION_MODES = 6
_PHOTOMETRIC_ERROR = 0.04  # a typical fractional error of a photometric parallax; it only weights the stars
_DENSE_FACTOR = 5  # with at most this many stars per mode, the whole covariance is diagonalised


def covariance_at(sky: SkyErrors, separation: np.ndarray | float) -> np.ndarray:
    """Return V(θ) in mas² for θ in degrees, from Lindegren et al. (2021) or Vasiliev & Baumgardt (2021)."""
    if sky.covariance == "lindegren":
        variance = 142 * np.exp(-separation / 16)
    else:
        variance = 50 / (1 + separation / 0.3) + 70 * np.exp(-separation / 30 - (separation / 50) ** 2)
    return variance * ((sky.scale or 1) * MAS_PER_MICROARCSEC) ** 2


def cell_of(l: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the index of the sky cell that contains each position, for l and b in degrees."""
    band = np.searchsorted(_EDGES[1:-1], b, side="right")
    return (np.cumsum(_CELLS) - _CELLS)[band] + np.floor(l / 360 * _CELLS[band]).astype(int) % _CELLS[band]


def _cell_covariance(sky: SkyErrors, cells: np.ndarray) -> np.ndarray:
    """Return the covariance matrix of the errors of `cells`, in mas²."""
    l = np.concatenate([2 * np.pi * (np.arange(count) + 0.5) / count for count in _CELLS])[cells]
    b = np.radians(np.repeat((_EDGES[1:] + _EDGES[:-1]) / 2, _CELLS))[cells]
    cosine = np.outer(np.sin(b), np.sin(b)) + np.outer(np.cos(b), np.cos(b)) * np.cos(l[:, None] - l)
    return covariance_at(sky, np.maximum(np.degrees(np.arccos(np.clip(cosine, -1, 1))), _SEPARATION_IN_CELL))


@cache
def _covariance_root(sky: SkyErrors) -> np.ndarray:
    # The symmetric root is unique, unlike the eigenvectors, so a seed gives the same sky on every machine.
    variances, patterns = np.linalg.eigh(_cell_covariance(sky, np.arange(_CELLS.sum())))
    return (patterns * np.sqrt(np.maximum(variances, 0))) @ patterns.T


def _basis_centres(sky: SkyErrors) -> np.ndarray:
    """Return the magnitudes at which the basis functions peak, one correlation length apart."""
    brightest, faintest = _MAGNITUDES
    length = sky.decorrelation
    return np.arange(brightest - length, faintest + 2 * length, length) if length else np.zeros(1)


def _basis(sky: SkyErrors, stars: Stars) -> np.ndarray:
    """Return each star's weights on the independent patterns, as (stars, patterns). Their squares sum to one."""
    if not (sky.magnitude and sky.decorrelation):
        return np.ones((len(stars["l"]), 1))
    offsets = np.clip(stars[sky.magnitude], *_MAGNITUDES)[:, None] - _basis_centres(sky)
    weights = np.exp(-((offsets / sky.decorrelation) ** 2))
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def draw_field(sky: SkyErrors, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw each cell's error in mas, as (catalogues, patterns, cells)."""
    patterns = len(_basis_centres(sky))
    return (rng.standard_normal((count * patterns, _CELLS.sum())) @ _covariance_root(sky)).reshape(count, patterns, -1)


def errors_of(sky: SkyErrors, field: np.ndarray, stars: Stars, catalogue: np.ndarray) -> np.ndarray:
    """Return the stars' shared errors in mas. `catalogue` indexes the field, and broadcasts against the stars."""
    cell = cell_of(stars["l"], stars["b"])
    return add_up(weight * field[catalogue, pattern, cell] for pattern, weight in enumerate(_basis(sky, stars).T))


def unshared_variance(sky: SkyErrors) -> np.ndarray:
    """Return the variance within a cell in mas², which is treated as independent from star to star."""
    return covariance_at(sky, 0.0) - covariance_at(sky, _SEPARATION_IN_CELL)


class _StarCovariance:
    """The covariance of Gaia's correlated parallax errors in mas², which multiplies vectors without being stored."""

    def __init__(self, sky: SkyErrors, stars: Stars) -> None:
        cells, self.cell = np.unique(cell_of(stars["l"], stars["b"]), return_inverse=True)
        self.of_cells = _cell_covariance(sky, cells)
        self.basis = _basis(sky, stars)

    def times(self, vector: np.ndarray) -> np.ndarray:
        by_cell = np.array([np.bincount(self.cell, weight * vector.ravel()) for weight in self.basis.T])
        return np.einsum("ps,sp->s", (by_cell @ self.of_cells)[:, self.cell], self.basis)


def _modes_of_cells(covariance: _StarCovariance, count: int) -> np.ndarray:
    """Return `count` leading eigenmodes as (modes, stars), for a pattern that all the stars of a cell share."""
    weights = np.sqrt(np.bincount(covariance.cell))
    variances, patterns = np.linalg.eigh(covariance.of_cells * np.outer(weights, weights))
    return (patterns * np.sqrt(np.maximum(variances, 0)) / weights[:, None]).T[::-1][:count][:, covariance.cell]


def _modes_of_stars(covariance: _StarCovariance, count: int) -> np.ndarray:
    """Return `count` leading eigenmodes as (modes, stars), by Lanczos iteration."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    cell = covariance.cell
    if len(cell) <= _DENSE_FACTOR * count:
        dense = covariance.of_cells[np.ix_(cell, cell)] * (covariance.basis @ covariance.basis.T)
        variances, patterns = np.linalg.eigh(dense)
    else:
        operator = LinearOperator((len(cell), len(cell)), covariance.times, dtype=float)
        start = np.random.default_rng(0).standard_normal(len(cell))  # fixed, so that the same stars get the same modes
        variances, patterns = eigsh(operator, count, v0=start, tol=1e-8)
    return (patterns * np.sqrt(np.maximum(variances, 0))).T[::-1][:count]


def _with_modes_of_calibration(covariance: _StarCovariance, modes: np.ndarray, stars: Stars) -> np.ndarray:
    """Add the patterns of the remaining covariance that would move the parallax offset and the zero-point.

    The remainder is treated as independent noise, which many stars would wrongly average away. Each pattern is the
    remainder's covariance with a generalised least-squares estimate, so that the estimate keeps its whole variance.
    The differences between halves in Galactocentric radius and in longitude get patterns too, since a fit tests them.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    parallax = stars[PHOTOMETRIC_PARALLAX]  # a measured one would carry the sky's errors into the patterns
    radius = density.beyond_sun(Galaxy(), 1 / parallax, density.sightlines(stars["l"], stars["b"]))
    halves = [np.sign(column - np.median(column)) for column in (radius, np.sin(np.radians(stars["l"])))]
    noise = stars["parallax_err"] ** 2 + (_PHOTOMETRIC_ERROR * parallax) ** 2
    total = LinearOperator((len(noise), len(noise)), lambda vector: covariance.times(vector) + noise * vector)
    preconditioner = LinearOperator(total.shape, lambda vector: vector / noise)
    for regressor in (side * column for side in (1.0, *halves) for column in (np.ones(len(noise)), parallax)):
        estimator, _ = cg(total, regressor, M=preconditioner, rtol=1e-6)  # any estimator gives a valid mode
        shared = covariance.times(estimator)
        remainder = shared - (modes @ estimator) @ modes
        if estimator @ remainder > 1e-9 * (estimator @ shared):  # else the modes span the sample's cells already
            modes = np.vstack([modes, remainder / np.sqrt(estimator @ remainder)])
    return modes


def strongest_modes(sky: SkyErrors, stars: Stars) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance's leading eigenmodes as (modes, stars) in mas, and each star's remaining variance.

    For very many stars with a PHOTOMETRIC_PARALLAX, the last six modes are those that move the calibration most.
    """
    covariance = _StarCovariance(sky, stars)
    leading_modes = _modes_of_stars if sky.magnitude else _modes_of_cells
    if len(stars["l"]) > _MANY_STARS and PHOTOMETRIC_PARALLAX in stars and sky.modes > _CALIBRATION_MODES:
        modes = _with_modes_of_calibration(covariance, leading_modes(covariance, sky.modes - _CALIBRATION_MODES), stars)
    else:
        modes = leading_modes(covariance, sky.modes)
    modes = np.pad(modes, ((0, sky.modes - len(modes)), (0, 0)))
    return modes, np.maximum(covariance_at(sky, 0.0) - np.sum(modes**2, axis=0), 0)
