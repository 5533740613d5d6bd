"""H-band extinction, tabulated once on a grid that the simulator and the likelihood both read."""

import hashlib
import threading
from dataclasses import dataclass
from functools import cache

import numpy as np

from simulator.galaxy import dust_maps
from simulator.galaxy.disc import log_disc_density
from simulator.model.sections import Dust, Galaxy
from simulator.physics import Array, Number
from simulator.support.storage import cache_folder, read_cached_arrays, write_atomically

# Fitted to the extinctions of 1,518 Cepheids within 8.5 kpc (Skowron et al. 2019); see docs/model.md.
SMOOTH_DISC = Galaxy(scale_length=4.43, scale_height=0.159)
SMOOTH_OPACITY = 0.170  # A_H per kpc at the Sun
SMOOTH_SCATTER = 0.30  # mag

_OPAQUE = 99.0
_LONGITUDE_STEP = 0.5
_NORTH = np.concatenate([np.arange(0, 6, 0.25), np.arange(6, 20, 1.0), np.arange(20, 91, 5.0)])
_LATITUDE_EDGES = np.concatenate([-_NORTH[:0:-1], _NORTH])
_MAX_DISTANCE = 30.0
_STEPS = 64
_DISTANCES = _MAX_DISTANCE * np.linspace(0, 1, _STEPS + 1) ** 2
_CACHE_FORMAT = 1
_loading = threading.Lock()  # the real maps take gigabytes, so only one thread reads them


@dataclass(frozen=True, eq=False)
class DustGrid:
    """A_H by (longitude cell, latitude cell, distance node), and which cells a real map covers."""

    table: np.ndarray
    covered: np.ndarray

    def extinction(self, l: Array, b: Array, distance: Number) -> np.ndarray:
        """Return A_H in mag, for l and b in degrees and a distance in kpc. A_H is constant beyond 30 kpc."""
        distance = np.minimum(distance, _MAX_DISTANCE)
        node = np.minimum((np.sqrt(distance / _MAX_DISTANCE) * _STEPS).astype(int), _STEPS - 1)
        fraction = (distance - _DISTANCES[node]) / np.diff(_DISTANCES)[node]
        cell = _cell(l, b)
        return (1 - fraction) * self.table[(*cell, node)] + fraction * self.table[(*cell, node + 1)]

    def covers(self, l: Array, b: Array) -> np.ndarray:
        return self.covered[_cell(l, b)]

    @property
    def uncovered_share(self) -> float:
        """The fraction of the sky that no map covers."""
        return float((~self.covered).mean(axis=0) @ np.diff(np.sin(np.radians(_LATITUDE_EDGES))) / 2)


def _cell(l: Array, b: Array) -> tuple[Array, Array]:
    column = np.floor(np.asarray(l) / _LONGITUDE_STEP).astype(int) % round(360 / _LONGITUDE_STEP)
    return column, np.searchsorted(_LATITUDE_EDGES[1:-1], b, side="right")


def _cell_centres() -> tuple[np.ndarray, np.ndarray]:
    longitudes = np.arange(_LONGITUDE_STEP / 2, 360, _LONGITUDE_STEP)
    return np.meshgrid(longitudes, (_LATITUDE_EDGES[1:] + _LATITUDE_EDGES[:-1]) / 2, indexing="ij")


def _smooth_table() -> np.ndarray:
    l, b = (np.radians(angle)[..., None].astype(np.float32) for angle in _cell_centres())
    middles = ((_DISTANCES[1:] + _DISTANCES[:-1]) / 2).astype(np.float32)
    density = log_disc_density(SMOOTH_DISC, middles, np.cos(l) * np.cos(b), np.sin(b))
    opacity = SMOOTH_OPACITY * np.exp(density + SMOOTH_DISC.sun_radius / SMOOTH_DISC.scale_length)
    column = np.cumsum(opacity * np.diff(_DISTANCES).astype(np.float32), axis=-1)
    return np.pad(column, ((0, 0), (0, 0), (1, 0)))


def _mapped_table(dust: Dust) -> np.ndarray:
    """Return A_H from the real maps, NaN where neither has coverage. The table is cached until their files change."""
    from filelock import FileLock

    files = dust_maps.locate(dust)
    identity = [_CACHE_FORMAT, *((str(f.resolve()), f.stat().st_size, f.stat().st_mtime_ns) for f in files)]
    path = cache_folder() / f"dust-{hashlib.sha256(repr(identity).encode()).hexdigest()[:16]}.npz"
    if cached := read_cached_arrays(path):
        return cached["table"]
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):  # so that only one worker process reads the maps
        if cached := read_cached_arrays(path):
            return cached["table"]
        table = np.pad(dust_maps.query(files, *_cell_centres(), _DISTANCES[1:]), ((0, 0), (0, 0), (1, 0)))
        write_atomically(path, {"table": table})
    return table


def load_dust(dust: Dust) -> DustGrid:
    with _loading:
        return _grid_of(dust)


@cache
def _grid_of(dust: Dust) -> DustGrid:
    if dust.map == "smooth-disc":
        table = _smooth_table()
        return DustGrid(table, np.ones(table.shape[:2], bool))
    table = _mapped_table(dust)
    covered = np.isfinite(table).all(axis=-1)
    fallback = _smooth_table() if dust.uncovered == "smooth-disc" else _OPAQUE * (dust.uncovered == "opaque")
    return DustGrid(np.where(covered[..., None], table, fallback), covered)


def describe_dust(dust: Dust, l: np.ndarray, b: np.ndarray) -> str:
    """Return a result's note on the dust model, with the number of stars that the real maps do not cover."""
    if dust.map == "smooth-disc":
        return f"Dust is the approximate smooth disc, which scatters by {SMOOTH_SCATTER:.2f} mag in A_H."
    grid = load_dust(dust)
    located = np.isfinite(l + b)
    return (
        f"Dust is from Bayestar19, or else Marshall. Neither covers {grid.uncovered_share:.1%} of the sky or "
        f"{np.sum(~grid.covers(l[located], b[located]))} of the stars; there it is taken as '{dust.uncovered}'."
    )
