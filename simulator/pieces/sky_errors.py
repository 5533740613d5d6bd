"""The part of Gaia's parallax errors that neighbours on the sky share.

The sky is divided once into cells, smallest near the Galactic plane. The stars of a cell share one error, so the
cost of the covariance does not grow with their number.
"""

from functools import cache

import numpy as np

from simulator.model.sections import SkyErrors
from simulator.physics import MAS_PER_MICROARCSEC

_NORTHERN_EDGES = [3, 7, 12, 20, 35, 55, 90]
_NORTHERN_CELLS = [120, 120, 120, 45, 24, 16, 6]
_EDGES = np.array([*(-edge for edge in _NORTHERN_EDGES[::-1]), 0, *_NORTHERN_EDGES])  # in b [deg]
_CELLS = np.array(_NORTHERN_CELLS[::-1] + _NORTHERN_CELLS)  # in each band of latitude
_WITHIN_A_CELL = 1.5  # deg, the typical separation


def covariance_at(sky: SkyErrors, separation: np.ndarray | float) -> np.ndarray:
    """V(θ) in mas², for θ in degrees: of Lindegren et al. (2021), or of Vasiliev & Baumgardt (2021)."""
    if sky.covariance == "lindegren":
        variance = 142 * np.exp(-separation / 16)
    else:
        variance = 50 / (1 + separation / 0.3) + 70 * np.exp(-separation / 30 - (separation / 50) ** 2)
    return variance * ((sky.scale or 1) * MAS_PER_MICROARCSEC) ** 2


def cell_of(l: np.ndarray, b: np.ndarray) -> np.ndarray:
    band = np.searchsorted(_EDGES[1:-1], b, side="right")
    return (np.cumsum(_CELLS) - _CELLS)[band] + np.floor(l / 360 * _CELLS[band]).astype(int) % _CELLS[band]


def _between(sky: SkyErrors, cells: np.ndarray) -> np.ndarray:
    """The covariance of these cells' errors."""
    l = np.concatenate([2 * np.pi * (np.arange(count) + 0.5) / count for count in _CELLS])[cells]
    b = np.radians(np.repeat((_EDGES[1:] + _EDGES[:-1]) / 2, _CELLS))[cells]
    cosine = np.outer(np.sin(b), np.sin(b)) + np.outer(np.cos(b), np.cos(b)) * np.cos(l[:, None] - l)
    return covariance_at(sky, np.maximum(np.degrees(np.arccos(np.clip(cosine, -1, 1))), _WITHIN_A_CELL))


@cache
def _root(sky: SkyErrors) -> np.ndarray:
    # The symmetric root is unique, unlike the eigenvectors, so a seed gives the same sky on every machine.
    variances, patterns = np.linalg.eigh(_between(sky, np.arange(_CELLS.sum())))
    return (patterns * np.sqrt(np.maximum(variances, 0))) @ patterns.T


def draw_field(sky: SkyErrors, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each cell's error in mas, as (catalogues, cells)."""
    return rng.standard_normal((count, _CELLS.sum())) @ _root(sky)


def unshared_variance(sky: SkyErrors) -> np.ndarray:
    """What varies within a cell, in mas², and is taken as each star's own."""
    return covariance_at(sky, 0.0) - covariance_at(sky, _WITHIN_A_CELL)


def strongest_modes(sky: SkyErrors, l: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenmodes of these stars' covariance as (modes, stars) in mas, and the variance that is left."""
    cells, cell, counts = np.unique(cell_of(l, b), return_inverse=True, return_counts=True)
    weights = np.sqrt(counts)
    variances, patterns = np.linalg.eigh(_between(sky, cells) * np.outer(weights, weights))
    modes = (patterns * np.sqrt(np.maximum(variances, 0)) / weights[:, None]).T[::-1][: sky.modes]
    modes = np.pad(modes, ((0, sky.modes - len(modes)), (0, 0)))[:, cell]
    return modes, np.maximum(covariance_at(sky, 0.0) - np.sum(modes**2, axis=0), 0)
