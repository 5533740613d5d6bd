"""The number density of Cepheids ϱ(d, Ω), up to a constant, and the distance prior. Distances are in kpc."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simulator.catalogue import Stars
from simulator.galaxy import disc
from simulator.model.sections import Galaxy
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Number
from simulator.support.quadrature import gauss_legendre

FROM_REDDENING = ("reddening_slope", "reddening_curvature")  # columns that are added to a LocalDensity
_SMOOTHING = 0.15  # in ln d, between the scatter of ordinary stars and that of outliers
# A larger slope or curvature would rest on too few stars or on too thin a disc.
_MAX_SLOPE = 8.0
_MAX_CURVATURE = 10.0
_EDGE_OF_DISC = 20.0  # Galactocentric radius
_TYPICAL_GRADIENT = -0.055  # dex/kpc
_STEEPEST_FALL = 4.0  # that the disc and dust can cause; a steeper fall is a magnitude limit, which cancels
_PRIOR_STARS = 5.0  # pseudo-counts that shrink a sample's local density towards a single Gaussian


def sightlines(l: Array, b: Array) -> Stars:
    """Return the unit vector's components towards the Galactic centre, l = 90° and north, for l and b in degrees."""
    l = np.radians(l)
    b = np.radians(b)
    return {"towards_centre": np.cos(l) * np.cos(b), "towards_rotation": np.sin(l) * np.cos(b), "sin_b": np.sin(b)}


def beyond_sun(galaxy: Galaxy, distance: Number, sight: Stars) -> Array:
    """Return R − R_sun, the Galactocentric radius relative to the Sun's, in kpc."""
    return disc.radius_at(galaxy, distance, sight["towards_centre"], sight["sin_b"]) - galaxy.sun_radius


def approximate_beyond_sun(galaxy: Galaxy, ln_distance: Array, l: Array, b: Array, Z_W: Number) -> Array:
    """Return an approximate R − R_sun in kpc, from a photometric ln d that assumed [Fe/H] = 0.

    The distance is corrected for the typical metallicity at the star's radius, because the measured metallicity would
    correlate the radius with the measurement's noise. The radius is capped at the edge of the disc, so that one wrong
    magnitude cannot bias a fitted gradient.
    """
    sight = sightlines(l, b)
    radius = np.zeros(())
    for _ in range(3):
        distance = np.exp(ln_distance - LN_DISTANCE_PER_MAG * Z_W * _TYPICAL_GRADIENT * radius)
        radius = np.minimum(beyond_sun(galaxy, distance, sight), _EDGE_OF_DISC - galaxy.sun_radius)
    return radius


def log_density(galaxy: Galaxy, distance: Number, sight: Stars) -> Array:
    """Return ln ϱ = −R / R_d − |z − z_w| / h − ln(h / z_d), without the arms. A flat disc has z_w = 0 and h = z_d."""
    if not galaxy.warp:
        return disc.log_disc_density(galaxy, distance, sight["towards_centre"], sight["sin_b"])
    x = distance * sight["towards_centre"] - galaxy.sun_radius
    y = distance * sight["towards_rotation"]
    midplane, flare = disc.warp_at(galaxy.warp, x, y)
    height = abs(distance * sight["sin_b"] - midplane) * math.e**-flare
    return -((x**2 + y**2 + 1e-12) ** 0.5) / galaxy.scale_length - height / galaxy.scale_height - flare


class LocalDensity(NamedTuple):
    """The local distance prior per unit ln d: exp(slope Δ − curvature Δ² / 2), with Δ = ln d − photometric ln d."""

    slope: Array
    curvature: Array


def _clipped(slope: np.ndarray, curvature: np.ndarray) -> LocalDensity:
    return LocalDensity(np.clip(slope, -_MAX_SLOPE, _MAX_SLOPE), np.clip(curvature, 0, _MAX_CURVATURE))


def prior_from_profile(log_profile: Callable[[np.ndarray], np.ndarray], ln_distance: np.ndarray) -> LocalDensity:
    """Return the parabola that best fits ln(d³ ϱ) about each star's ln d. `log_profile` maps ln d to ln ϱ."""
    steps, weights = np.polynomial.hermite_e.hermegauss(7)
    profile = np.array([log_profile(ln_distance + _SMOOTHING * step) for step in steps])
    slope, curvature = (
        np.array([steps / _SMOOTHING, (1 - steps**2) / _SMOOTHING**2]) * weights / weights.sum() @ profile
    )
    return _clipped(3 + slope, curvature)


def prior_from_galaxy(galaxy: Galaxy, ln_distance: np.ndarray, l: np.ndarray, b: np.ndarray) -> LocalDensity:
    """Return the local distance prior from the Galaxy model, along each sightline or else averaged over the sky."""
    if galaxy.use_positions and galaxy.geometry == "disc":
        sight = sightlines(l, b)
        return prior_from_profile(lambda at: log_density(galaxy, np.exp(at), sight), ln_distance)
    grid = np.linspace(ln_distance.min() - 1, ln_distance.max() + 1, 100)
    averaged = [np.log(sky_quadrature(galaxy, math.exp(node))[2].sum() + 1e-300) for node in grid]
    return prior_from_profile(lambda at: np.interp(at, grid, averaged), ln_distance)


def prior_from_sample(ln_distance: np.ndarray, logP: np.ndarray) -> LocalDensity:
    """Return the local distance prior from the sample: a parabola through its log density in ln d, at fixed period.

    Under a Gaussian window, the stars' mean and variance give the slope and the curvature, without the flattening
    that smoothing a histogram would cause. The stars are binned, so the cost is linear in their number.
    """
    # Long-period stars are seen further away, so the density has one shape whose location shifts with log P.
    period = logP - logP.mean()
    ln_distance = ln_distance - period * (period @ ln_distance) / (period @ period + 0.5)
    centre = ln_distance.mean()
    spread = max(ln_distance.std(), 0.2)
    window = 1.4 * spread * len(ln_distance) ** (-1 / 7)
    counts, edges = np.histogram(ln_distance, 256)
    bin_centres = (edges[1:] + edges[:-1]) / 2
    prior_grid = centre + spread * np.linspace(-6, 6, 97)  # Gaussian pseudo-counts stabilise the sparse tails
    weights = np.exp(-(((prior_grid - centre) / spread) ** 2) / 2)
    offsets = np.concatenate([bin_centres, prior_grid]) - bin_centres[:, None]
    mass = (
        np.concatenate([counts, _PRIOR_STARS * weights / weights.sum()]) * np.exp(-((offsets / window) ** 2) / 2)
        + 1e-300
    )
    mean = np.average(offsets, axis=1, weights=mass)
    variance = np.average((offsets - mean[:, None]) ** 2, axis=1, weights=mass) + 1e-6
    slope = np.maximum(mean / variance, -_STEEPEST_FALL)
    curvature = 1 / variance - window**-2
    return _clipped(np.interp(ln_distance, bin_centres, slope), np.interp(ln_distance, bin_centres, curvature))


def sky_quadrature(galaxy: Galaxy, distance: float, latitudes: int = 20) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a quadrature over the sky at one distance: l and b in radians, and ϱ dΩ, as (longitudes, latitudes).

    The latitudes run from the disc's midplane to twenty scale heights, first northwards and then southwards.
    """
    count = 720  # resolves the disc's cusp at the Galactic centre, and matches the dust grid
    l = (np.arange(count)[:, None] + 0.5) * 2 * np.pi / count
    midplane, flare = np.zeros((2, 1, 1))
    for _ in range(4 if galaxy.warp else 0):
        assert galaxy.warp
        height, flare = disc.warp_at(galaxy.warp, *disc.galactocentric(galaxy, distance, l, midplane))
        midplane = np.arcsin(np.clip(height / distance, -0.9, 0.9))
    extent = 20 * np.exp(flare) / (distance * disc.inverse_scales(galaxy)[1] + 1e-30)
    nodes, weights = gauss_legendre(latitudes)
    spans = [np.arcsin(np.clip(np.sin(midplane) + side * extent, -1, 1)) - midplane for side in (1, -1)]
    b = np.hstack([midplane + span * nodes for span in spans])
    area = np.cos(b) * np.hstack([np.abs(span) * weights for span in spans]) * 2 * np.pi / count
    return l, b, np.exp(log_density(galaxy, distance, sightlines(np.degrees(l), np.degrees(b)))) * area
