"""Precomputed integrals over the sky: a radial profile for each campaign, and tables along each star's sightline."""

from functools import lru_cache

import numpy as np
from scipy.special import log_ndtr

from likelihood.numerics.quadrature import chebyshev_interpolant, gauss_rule_for_sample
from simulator.components import density
from simulator.galaxy import disc
from simulator.galaxy.dust import load_dust
from simulator.model.sections import Dust, Galaxy
from simulator.physics import Array, Number

Extinction = tuple[Dust, tuple[tuple[int, float, float], ...]]  # the dust, and each cut's (sign, threshold, width)

ARM_WIDTHS = np.geomspace(0.005, 5.0, 48)  # kpc; the arms' profile is tabulated at these widths
_SHARPEST_EXTINCTION_CUT = 0.005  # mag; keeps the logarithm of a sharp cut finite


def log_extinction_weight(extinction: Extinction, l: np.ndarray, b: np.ndarray, distance: Number) -> np.ndarray:
    """Return the log probability of passing the extinction cuts at (l, b) [degrees] and `distance` [kpc]."""
    dust, cuts = extinction
    A_H = load_dust(dust).extinction(l, b, distance)
    z_scores = [sign * (A_H - threshold) / max(width, _SHARPEST_EXTINCTION_CUT) for sign, threshold, width in cuts]
    return log_ndtr(z_scores).sum(axis=0)


def _shell(galaxy: Galaxy, extinction: Extinction | None, distance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a shell's nodes l and b [radians], and the stars per unit ln d at each that pass the extinction cuts."""
    l, b, mass = density.sky_quadrature(galaxy, distance, 48 if extinction else 20)
    if extinction:
        mass *= np.exp(np.maximum(log_extinction_weight(extinction, np.degrees(l), np.degrees(b), distance), -600))
    if not galaxy.warp:  # all else is the same north and south of the plane
        b = np.hsplit(b, 2)[0]
        mass = np.add(*np.hsplit(mass, 2))
    return l, b, mass * distance**3


@lru_cache(maxsize=32)
def shell_radius_rules(
    galaxy: Galaxy, extinction: Extinction | None, distances: tuple[float, ...], count: int
) -> np.ndarray:
    """Return a quadrature rule over R − R_sun in each shell, as (count, 2, shells): the nodes and their weights."""
    rules = []
    for distance in distances:
        l, b, mass = _shell(galaxy, extinction, distance)
        radius = density.beyond_sun(galaxy, distance, density.sightlines(np.degrees(l), np.degrees(b)))
        rules.append(gauss_rule_for_sample(radius.ravel(), mass.ravel(), count))
    return np.transpose(rules)


@lru_cache(maxsize=32)
def radial_profile(
    galaxy: Galaxy, extinction: Extinction | None, distances: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return ∫ dΩ ϱ per unit ln d at each distance, and the arms' mean profile as (arm widths, distances)."""
    totals = np.empty(len(distances))
    arms = np.ones((len(ARM_WIDTHS), len(distances)))
    for shell, distance in enumerate(distances):
        l, b, mass = _shell(galaxy, extinction, distance)
        totals[shell] = mass.sum()
        if galaxy.arms:
            arms[:, shell] = _mean_arm_profile(galaxy, distance, l, b, mass / totals[shell])
    return totals, arms


def _mean_arm_profile(galaxy: Galaxy, distance: float, l: np.ndarray, b: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Return the arms' mean profile over a shell, for each of ARM_WIDTHS.

    The squared distances Δ² to the arms are binned in ln Δ² first, so the cost is independent of the number of widths.
    """
    gaps = disc.squared_arm_distances(*disc.galactocentric(galaxy, distance, l, b))
    step = 0.01
    lowest = -18.0
    position = (np.log(gaps + np.exp(lowest)) - lowest).ravel() / step
    index = np.maximum(position, 0).astype(int)
    weight = np.broadcast_to(share, gaps.shape).ravel()
    upper = weight * (position - index)
    histogram = np.bincount(np.concatenate([index, index + 1]), np.concatenate([weight - upper, upper]))
    squared = np.exp(lowest + step * np.arange(len(histogram)))
    return disc.arm_profile(squared[None, None], ARM_WIDTHS[:, None]) @ histogram


def averaged_density_series(galaxy: Galaxy, limits: tuple[float, float]) -> np.ndarray:
    """Return the polynomial coefficients, highest first, of the log radial profile in ln d scaled to [−1, 1]."""
    low, high = np.log(limits)

    def log_profile(x: Array) -> Array:
        return np.log(radial_profile(galaxy, None, tuple(np.exp(low + (high - low) * (x + 1) / 2)))[0])

    return chebyshev_interpolant(log_profile, 24)


def sightline_tables(
    galaxy: Galaxy, extinction: Extinction | None, limits: tuple[float, float], l: np.ndarray, b: np.ndarray
) -> dict[str, np.ndarray]:
    """Return squared arm distances and log extinction weights on a grid uniform in ln d, as (stars, grid, columns)."""
    tables = {}
    distance = np.geomspace(*limits, 2048 if len(l) <= 1000 else 256)[:, None]
    if galaxy.arms:
        position = disc.galactocentric(galaxy, distance, np.radians(l), np.radians(b))
        tables["arm_gaps"] = disc.squared_arm_distances(*position).T
    if extinction:
        tables["log_clear"] = log_extinction_weight(extinction, l, b, distance).T[..., None]
    return tables
