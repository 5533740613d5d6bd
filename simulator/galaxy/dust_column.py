"""The dust column of a smooth disc in front of each star, and a regression of a sample's E(B−V) on that column."""

from typing import NamedTuple

import numpy as np

from simulator.galaxy.disc import log_disc_density
from simulator.galaxy.dust import SMOOTH_DISC
from simulator.physics import Array
from simulator.support.quadrature import gauss_legendre

_FLOOR = 0.3  # mag; added before taking logarithms, since a noisy E(B−V) can be negative
_MAX_FITTED = 4000  # stars
_HUBER_THRESHOLD = 3.0  # standard deviations; a larger residual has no more influence on the fit


class Column(NamedTuple):
    """The dust column `depth` = ∫ ϱ_dust ds, in kpc at the Sun's density, and `growth` = d ln depth / d ln d."""

    depth: Array
    growth: Array


def smooth_column(distance: Array, l: Array, b: Array) -> Column:
    """Return the dust column to `distance` in kpc, for l and b in degrees. A missing position is l = 90°, b = 0."""
    l = np.radians(np.nan_to_num(l, nan=90.0))
    b = np.radians(np.nan_to_num(b))
    nodes, weights = gauss_legendre(16)
    path = distance * np.append(nodes, 1.0)[:, None]
    log_density = log_disc_density(SMOOTH_DISC, path, np.cos(l) * np.cos(b), np.sin(b))
    density = np.exp(log_density + SMOOTH_DISC.sun_radius / SMOOTH_DISC.scale_length)
    mean_density = weights @ density[:-1] + 1e-9
    return Column(distance * mean_density, density[-1] / mean_density)


class DustLaw(NamedTuple):
    """A sample's true E(B−V), as a log-normal with median scale × depth^power and log standard deviation `spread`.

    An error that is not quoted is `error_fraction` times its upper bound.
    """

    scale: float
    power: float
    spread: float
    error_fraction: float

    def median(self, depth: Array) -> Array:
        return self.scale * depth**self.power

    def standardised(self, measured: Array, error: Array, depth: Array) -> tuple[Array, Array]:
        """Return the nearly normal standardised residuals of ln(E + floor), and the standard deviation used."""
        median = self.median(depth)
        sd = np.hypot(self.spread * median, error) / (median + _FLOOR)
        return np.log(np.maximum(measured + _FLOOR, _FLOOR / 10) / (median + _FLOOR)) / sd, sd

    def distance_prior_terms(self, measured: Array, error: Array, column: Column) -> tuple[Array, Array]:
        """Return the slope and curvature of ln p(E | d) in ln d, taking E ∝ depth along any one sightline."""
        residual, sd = self.standardised(measured, error, column.depth)
        median = self.median(column.depth)
        derivative = column.growth * median / (median + _FLOOR) / sd
        return np.clip(residual, -_HUBER_THRESHOLD, _HUBER_THRESHOLD) * derivative, derivative**2


def fit_dust_law(measured: Array, known_error: Array, max_error: Array, depth: Array) -> DustLaw:
    """Fit the dust law by maximum likelihood, with Huber tails for outliers. A star has one of the two errors."""
    from scipy.optimize import minimize

    subset = slice(None, None, 1 + len(measured) // _MAX_FITTED)
    measured, known_error, max_error, depth = (array[subset] for array in (measured, known_error, max_error, depth))

    def law_at(point: Array) -> DustLaw:
        return DustLaw(float(np.exp(point[0])), *point[1:].tolist())

    def cost(point: Array) -> float:
        law = law_at(point)
        residual, sd = law.standardised(measured, known_error + law.error_fraction * max_error, depth)
        clipped = np.minimum(np.abs(residual), _HUBER_THRESHOLD)
        return float(np.mean(np.log(sd) + clipped * (np.abs(residual) - clipped / 2)))

    start = [np.log(max(np.median(measured / depth), 0.01)), 0.9, 0.4, 0.8]
    return law_at(minimize(cost, start, bounds=[(-8, 3), (0, 1.2), (0.1, 2), (0, 1)], method="L-BFGS-B").x)
