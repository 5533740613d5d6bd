"""ϱ(d, Ω), the number of Cepheids per unit volume, up to a constant. Distances are in kpc."""

import math
from typing import NamedTuple

import numpy as np

from simulator.catalogue import Stars
from simulator.galaxy import disc
from simulator.model.sections import Galaxy
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Number
from simulator.support.quadrature import gauss_legendre

FROM_REDDENING = ("reddening_slope", "reddening_curvature")  # the columns of what it adds to a LocalDensity
_SMOOTHING = 0.15  # in ln d, between the scatter of ordinary stars and that of outliers
# beyond these, a density rests on too few stars or on too thin a disc
_STEEPEST = 8.0
_MOST_CURVED = 10.0
_EDGE_OF_DISC = 20.0  # radius
_USUAL_GRADIENT = -0.055  # dex/kpc
_STEEPEST_FALL = 4.0  # that the disc and its dust can give; a steeper one is a limit in magnitude, which cancels
_PRIOR_STARS = 5.0  # the weight that pulls a sample's local density towards one Gaussian


def sightlines(l: Array, b: Array) -> Stars:
    """Unit vectors for l and b in degrees: towards the Galactic centre, towards l = 90°, and north."""
    l = np.radians(l)
    b = np.radians(b)
    return {"towards_centre": np.cos(l) * np.cos(b), "towards_rotation": np.sin(l) * np.cos(b), "sin_b": np.sin(b)}


def beyond_sun(galaxy: Galaxy, distance: Number, sight: Stars) -> Array:
    """R − R_sun."""
    return disc.radius_at(galaxy, distance, sight["towards_centre"], sight["sin_b"]) - galaxy.sun_radius


def rough_beyond_sun(galaxy: Galaxy, ln_distance: Array, l: Array, b: Array, Z_W: Number) -> Array:
    """R − R_sun, for a photometric distance that took [Fe/H] as zero.

    That distance is corrected for the metallicity usual at the star's radius; its own would tie the radius to its
    noise. The radius is held within the disc, so that one wrong magnitude cannot tilt a gradient.
    """
    sight = sightlines(l, b)
    radius = np.zeros(())
    for _ in range(3):
        distance = np.exp(ln_distance - LN_DISTANCE_PER_MAG * Z_W * _USUAL_GRADIENT * radius)
        radius = np.minimum(beyond_sun(galaxy, distance, sight), _EDGE_OF_DISC - galaxy.sun_radius)
    return radius


def log_density(galaxy: Galaxy, distance: Number, sight: Stars) -> Array:
    """ln ϱ = −R / R_d − |z − z_w| / h − ln(h / z_d), without the arms. A flat disc has z_w = 0 and h = z_d."""
    if not galaxy.warp:
        return disc.log_disc_density(galaxy, distance, sight["towards_centre"], sight["sin_b"])
    x = distance * sight["towards_centre"] - galaxy.sun_radius
    y = distance * sight["towards_rotation"]
    middle, flare = disc.warp_at(galaxy.warp, x, y)
    height = abs(distance * sight["sin_b"] - middle) * math.e**-flare
    return -((x**2 + y**2 + 1e-12) ** 0.5) / galaxy.scale_length - height / galaxy.scale_height - flare


class LocalDensity(NamedTuple):
    """The stars per unit ln d near each star: exp(slope Δ − curvature Δ² / 2), Δ from its photometric ln d."""

    slope: Array
    curvature: Array


def _bounded(slope: np.ndarray, curvature: np.ndarray) -> LocalDensity:
    return LocalDensity(np.clip(slope, -_STEEPEST, _STEEPEST), np.clip(curvature, 0, _MOST_CURVED))


def of_galaxy(galaxy: Galaxy, ln_distance: np.ndarray, l: np.ndarray, b: np.ndarray) -> LocalDensity:
    """The parabola that best fits ln(d³ ϱ) along each sightline. Without positions, ϱ is averaged over the sky."""
    steps, weights = np.polynomial.hermite_e.hermegauss(7)
    if galaxy.use_positions and galaxy.geometry == "disc":
        profile = log_density(galaxy, np.exp(ln_distance + _SMOOTHING * steps[:, None]), sightlines(l, b))
    else:
        grid = np.linspace(ln_distance.min() - 1, ln_distance.max() + 1, 100)
        averaged = [np.log(shell_of(galaxy, math.exp(at))[2].sum() + 1e-300) for at in grid]
        profile = np.interp(ln_distance + _SMOOTHING * steps[:, None], grid, averaged)
    slope, curvature = (
        np.array([steps / _SMOOTHING, (1 - steps**2) / _SMOOTHING**2]) * weights / weights.sum() @ profile
    )
    return _bounded(3 + slope, curvature)


def of_sample(ln_distance: np.ndarray, logP: np.ndarray) -> LocalDensity:
    """A local parabola through the log of the sample's own density in ln d, at each star's period.

    Under a Gaussian window, the stars' mean and variance give the slope and the curvature, without the flattening
    that smoothing a histogram would cause. The stars are binned, so the cost is linear in their number.
    """
    # Long periods are seen further, so the density is one shape that slides with log P.
    period = logP - logP.mean()
    ln_distance = ln_distance - period * (period @ ln_distance) / (period @ period + 0.5)
    centre = ln_distance.mean()
    spread = max(ln_distance.std(), 0.2)
    window = 1.4 * spread * len(ln_distance) ** (-1 / 7)
    counts, edges = np.histogram(ln_distance, 256)
    places = (edges[1:] + edges[:-1]) / 2
    wider = centre + spread * np.linspace(-6, 6, 97)  # a few stars' worth of one Gaussian, for the sparse ends
    weights = np.exp(-(((wider - centre) / spread) ** 2) / 2)
    gaps = np.concatenate([places, wider]) - places[:, None]
    mass = (
        np.concatenate([counts, _PRIOR_STARS * weights / weights.sum()]) * np.exp(-((gaps / window) ** 2) / 2) + 1e-300
    )
    mean = np.average(gaps, axis=1, weights=mass)
    variance = np.average((gaps - mean[:, None]) ** 2, axis=1, weights=mass) + 1e-6
    slope = np.maximum(mean / variance, -_STEEPEST_FALL)
    curvature = 1 / variance - window**-2
    return _bounded(np.interp(ln_distance, places, slope), np.interp(ln_distance, places, curvature))


def shell_of(galaxy: Galaxy, distance: float, latitudes: int = 20) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A quadrature over the sky at one distance: l and b in radians, and ϱ dΩ, as (longitudes, latitudes).

    The latitudes run from the disc's middle to twenty scale heights, first northwards and then southwards.
    """
    count = 720  # the disc has a cusp at the Galactic centre, and the dust grid as many cells
    l = (np.arange(count)[:, None] + 0.5) * 2 * np.pi / count
    middle, flare = np.zeros((2, 1, 1))
    for _ in range(4 if galaxy.warp else 0):
        assert galaxy.warp
        height, flare = disc.warp_at(galaxy.warp, *disc.galactocentric(galaxy, distance, l, middle))
        middle = np.arcsin(np.clip(height / distance, -0.9, 0.9))
    reach = 20 * np.exp(flare) / (distance * disc.inverse_scales(galaxy)[1] + 1e-30)
    nodes, weights = gauss_legendre(latitudes)
    spans = [np.arcsin(np.clip(np.sin(middle) + side * reach, -1, 1)) - middle for side in (1, -1)]
    b = np.hstack([middle + span * nodes for span in spans])
    area = np.cos(b) * np.hstack([np.abs(span) * weights for span in spans]) * 2 * np.pi / count
    return l, b, np.exp(log_density(galaxy, distance, sightlines(np.degrees(l), np.degrees(b)))) * area
