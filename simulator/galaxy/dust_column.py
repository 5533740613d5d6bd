"""How much dust a smooth disc puts in front of a star, and how well that predicts a sample's reddenings."""

from typing import NamedTuple

import numpy as np

from simulator.galaxy.disc import log_disc_density
from simulator.galaxy.dust import SMOOTH_DISC
from simulator.physics import Array
from simulator.support.quadrature import gauss_legendre

_FLOOR = 0.3  # mag; added before taking logarithms, since a noisy E(B−V) can be negative
_MOST_FITTED = 4000  # stars
_FARTHEST = 3.0  # standard deviations; a star further from the prediction pulls no harder


class Column(NamedTuple):
    """∫ ϱ_dust ds to each star, in kpc at the Sun's density, and d ln(that) / d ln d."""

    depth: Array
    growth: Array


def smooth_column(distance: Array, l: Array, b: Array) -> Column:
    """For l and b in degrees. A star without a position is taken to lie in the plane, towards l = 90°."""
    l = np.radians(np.nan_to_num(l, nan=90.0))
    b = np.radians(np.nan_to_num(b))
    nodes, weights = gauss_legendre(16)
    path = distance * np.append(nodes, 1.0)[:, None]
    log_density = log_disc_density(SMOOTH_DISC, path, np.cos(l) * np.cos(b), np.sin(b))
    density = np.exp(log_density + SMOOTH_DISC.sun_radius / SMOOTH_DISC.scale_length)
    mean_density = weights @ density[:-1] + 1e-9
    return Column(distance * mean_density, density[-1] / mean_density)


class DustLaw(NamedTuple):
    """A sample's true E(B−V) is log-normal about scale × depth^power. Its unknown errors are `share` of the most."""

    scale: float
    power: float
    spread: float
    share: float

    def median(self, depth: Array) -> Array:
        return self.scale * depth**self.power

    def standardised(self, measured: Array, error: Array, depth: Array) -> tuple[Array, Array]:
        """The scores of ln(E + floor) against the prediction, which are nearly normal, and their unit."""
        median = self.median(depth)
        unit = np.hypot(self.spread * median, error) / (median + _FLOOR)
        return np.log(np.maximum(measured + _FLOOR, _FLOOR / 10) / (median + _FLOOR)) / unit, unit

    def evidence_of_distance(self, measured: Array, error: Array, column: Column) -> tuple[Array, Array]:
        """The slope and the curvature of ln p(E | d) in ln d. Behind a sightline's own dust, E grows as the depth."""
        score, unit = self.standardised(measured, error, column.depth)
        median = self.median(column.depth)
        rate = column.growth * median / (median + _FLOOR) / unit
        return np.clip(score, -_FARTHEST, _FARTHEST) * rate, rate**2


def fit_dust_law(measured: Array, known_error: Array, most_error: Array, depth: Array) -> DustLaw:
    """By maximum likelihood, with tails wide enough for a few wrong values. A star has one of the two errors."""
    from scipy.optimize import minimize

    fitted = slice(None, None, 1 + len(measured) // _MOST_FITTED)
    measured, known_error, most_error, depth = (own[fitted] for own in (measured, known_error, most_error, depth))

    def law_at(point: Array) -> DustLaw:
        return DustLaw(float(np.exp(point[0])), *point[1:].tolist())

    def cost(point: Array) -> float:
        law = law_at(point)
        score, unit = law.standardised(measured, known_error + law.share * most_error, depth)
        within = np.minimum(np.abs(score), _FARTHEST)
        return float(np.mean(np.log(unit) + within * (np.abs(score) - within / 2)))

    start = [np.log(max(np.median(measured / depth), 0.01)), 0.9, 0.4, 0.8]
    return law_at(minimize(cost, start, bounds=[(-8, 3), (0, 1.2), (0.1, 2), (0, 1)], method="L-BFGS-B").x)
