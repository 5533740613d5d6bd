"""Tests of whether a calibration applies to a galaxy's stars: slope, extrapolation and incompleteness."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from simulator.components.mixture import Responsibilities
from simulator.components.scatter import Component
from simulator.physics import Array

MAX_LIMIT_LOG_RATIO = 4.5  # a log-likelihood ratio that about 1% of complete samples exceed
SLOPE_P_VALUE = 0.01
MAX_FRACTION_OUTSIDE = 0.2  # the fraction of stars that may lie outside the calibration's range
_MAX_STARS = 1000  # only the faintest stars are used, since a magnitude limit affects no others
# The search grid, in units of the stars' scatter: shifts of the mean, factors on the scatter, and pairs of the limit's
# width and the number of widths by which the limit is brighter than the faintest star.
_SHIFTS = (-0.15, 0.0, 0.15, 0.3, 0.5, 0.8)
_SCALES = (0.9, 1.0, 1.1, 1.25, 1.5)
_LIMIT_GRID = ((1e-6, -5.0), *product((0.3, 0.6, 1.2), (0.0, 1.0, 2.0, 3.0)))


class MagnitudeLimit(NamedTuple):
    log_ratio: float  # ln L with the limit minus ln L without one
    at: float  # mag


def fit_magnitude_limit(ordinary: Component, mW: Array, responsibilities: Responsibilities) -> MagnitudeLimit:
    """Find the undeclared magnitude limit that best fits the stars that are not outliers, by a grid search."""
    mean, variance = (np.broadcast_to(column, mW.shape) for column in (ordinary.mean, ordinary.variance))
    rows = np.flatnonzero(responsibilities.outlier_probability < 0.5)
    rows = rows[np.argsort(-mean[rows])[:_MAX_STARS]]
    mW = mW[rows]
    typical_sd = np.sqrt(np.median(variance[rows]))
    mean = mean[rows] + typical_sd * np.reshape(_SHIFTS, (-1, 1, 1))
    variance = variance[rows] * np.reshape(_SCALES, (-1, 1)) ** 2
    log_likelihood = -np.sum((mW - mean) ** 2 / variance + np.log(variance), axis=-1) / 2
    trials = []
    for relative_width, widths_inside in _LIMIT_GRID:
        width = relative_width * typical_sd
        limit = mW.max() - widths_inside * width
        log_selection = log_ndtr((limit - mW) / width) - log_ndtr((limit - mean) / np.sqrt(variance + width**2))
        trials.append(
            MagnitudeLimit(
                float(np.max(log_likelihood + log_selection.sum(axis=-1)) - log_likelihood.max()), float(limit)
            )
        )
    return max(trials)


class SlopeDifference(NamedTuple):
    """The slope of a galaxy's stars minus the calibration's slope, in mag/dex."""

    mean: float
    sd: float  # excludes the calibration's error
    p_value: float


def slope_difference(
    from_pivot: Array, responsibilities: Responsibilities, calibration_sd: float
) -> SlopeDifference | None:
    """Estimate the difference from the calibration's slope by one Fisher-scoring step, with the modulus free.

    Return None if the periods span too small a range to measure a slope.
    """
    centred = from_pivot - np.average(from_pivot, weights=responsibilities.information)
    information = np.sum(responsibilities.information * centred**2)
    if not information > 1:
        return None
    difference = np.sum(responsibilities.score * centred) / information
    p_value = 2 * ndtr(-abs(difference) / np.sqrt(1 / information + calibration_sd**2))
    return SlopeDifference(float(difference), float(information**-0.5), float(p_value))


def fraction_outside(column: Array, limits: tuple[float, float], slack: float) -> float:
    """Return the fraction of `column` that lies more than `slack` outside `limits`."""
    return float(np.sum((column < limits[0] - slack) | (column > limits[1] + slack)) / max(np.size(column), 1))
