"""The spatially correlated part of Gaia's parallax errors.

The sky is divided once into cells, smallest near the Galactic plane. The stars of a cell share one error, so the
cost of the covariance does not grow with their number.

The pattern may change with a star's magnitude G, with the correlation exp(−ΔG² / 2ℓ²). It is then a sum of independent
patterns, each weighted by a Gaussian basis function of G.
"""

from functools import cache

import numpy as np

from simulator.catalogue import Stars
from simulator.model.sections import SkyErrors
from simulator.physics import MAS_PER_MICROARCSEC, add_up

_NORTHERN_EDGES = [3, 7, 12, 20, 35, 55, 90]
_NORTHERN_CELLS = [120, 120, 120, 45, 24, 16, 6]
_EDGES = np.array([*(-edge for edge in _NORTHERN_EDGES[::-1]), 0, *_NORTHERN_EDGES])  # in b [deg]
_CELLS = np.array(_NORTHERN_CELLS[::-1] + _NORTHERN_CELLS)  # in each band of latitude
_SEPARATION_IN_CELL = 1.5  # deg, the typical separation
_MAGNITUDES = (3.0, 19.0)  # outside this range of G, the pattern no longer changes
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


def _modes_of_cells(sky: SkyErrors, cells: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Return the leading eigenmodes as (modes, stars), for a pattern that all the stars of a cell share."""
    weights = np.sqrt(np.bincount(cell))
    variances, patterns = np.linalg.eigh(_cell_covariance(sky, cells) * np.outer(weights, weights))
    return (patterns * np.sqrt(np.maximum(variances, 0)) / weights[:, None]).T[::-1][: sky.modes][:, cell]


def _modes_of_stars(sky: SkyErrors, cells: np.ndarray, cell: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the leading eigenmodes as (modes, stars), by Lanczos iteration whose cost is linear in the stars."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    cell_covariance = _cell_covariance(sky, cells)
    count = len(cell)

    def times_covariance(vector: np.ndarray) -> np.ndarray:
        by_cell = np.array([np.bincount(cell, weight * vector.ravel(), len(cells)) for weight in basis.T])
        return np.einsum("ps,sp->s", (by_cell @ cell_covariance)[:, cell], basis)

    if count <= _DENSE_FACTOR * sky.modes:
        variances, patterns = np.linalg.eigh(cell_covariance[np.ix_(cell, cell)] * (basis @ basis.T))
    else:
        covariance = LinearOperator((count, count), times_covariance, dtype=float)
        start = np.random.default_rng(0).standard_normal(count)  # fixed, so that the same stars get the same modes
        variances, patterns = eigsh(covariance, sky.modes, v0=start, tol=1e-8)
    return (patterns * np.sqrt(np.maximum(variances, 0))).T[::-1][: sky.modes]


def strongest_modes(sky: SkyErrors, stars: Stars) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance's leading eigenmodes as (modes, stars) in mas, and each star's remaining variance."""
    cells, cell = np.unique(cell_of(stars["l"], stars["b"]), return_inverse=True)
    if sky.magnitude:
        modes = _modes_of_stars(sky, cells, cell, _basis(sky, stars))
    else:
        modes = _modes_of_cells(sky, cells, cell)
    modes = np.pad(modes, ((0, sky.modes - len(modes)), (0, 0)))
    return modes, np.maximum(covariance_at(sky, 0.0) - np.sum(modes**2, axis=0), 0)
