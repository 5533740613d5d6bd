"""Can a calibration be trusted on these stars? Its slope, its range, and whether faint stars are missing."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from simulator.components.mixture import Responsibilities
from simulator.components.scatter import Component
from simulator.physics import Array

LIMIT_GAIN = 4.5  # in ln L; complete samples reach it about once in a hundred
SLOPE_P_VALUE = 0.01
MOST_OUTSIDE = 0.2  # of the stars
_MOST_STARS = 1000  # the faintest, which are all that a limit can touch
# What is tried with a limit, in units of the stars' scatter. The limit itself lies some widths inside the last star.
_SHIFTS = (-0.15, 0.0, 0.15, 0.3, 0.5, 0.8)
_SCALES = (0.9, 1.0, 1.1, 1.25, 1.5)
_EDGES = ((1e-6, -5.0), *product((0.3, 0.6, 1.2), (0.0, 1.0, 2.0, 3.0)))


class HiddenLimit(NamedTuple):
    gain: float  # in ln L
    at: float  # mag


def hidden_limit(ordinary: Component, mW: Array, weighed: Responsibilities) -> HiddenLimit:
    """The limit in magnitude that best describes the ordinary stars, and how much better than none."""
    mean, variance = (np.broadcast_to(column, mW.shape) for column in (ordinary.mean, ordinary.variance))
    rows = np.flatnonzero(weighed.outlier_probability < 0.5)
    rows = rows[np.argsort(-mean[rows])[:_MOST_STARS]]
    mW = mW[rows]
    typical = np.sqrt(np.median(variance[rows]))
    mean = mean[rows] + typical * np.reshape(_SHIFTS, (-1, 1, 1))
    variance = variance[rows] * np.reshape(_SCALES, (-1, 1)) ** 2
    without = -np.sum((mW - mean) ** 2 / variance + np.log(variance), axis=-1) / 2
    trials = []
    for softness, inside in _EDGES:
        width = softness * typical
        at = mW.max() - inside * width
        passed = log_ndtr((at - mW) / width) - log_ndtr((at - mean) / np.sqrt(variance + width**2))
        trials.append(HiddenLimit(float(np.max(without + passed.sum(axis=-1)) - without.max()), float(at)))
    return max(trials)


class SlopeGap(NamedTuple):
    """The stars' own slope less the calibration's, in mag/dex."""

    mean: float
    sd: float  # the stars' own
    p_value: float


def slope_gap(from_pivot: Array, weighed: Responsibilities, calibration_sd: float) -> SlopeGap | None:
    """One step of scoring from the calibration's slope, with the modulus free. None if the periods are all alike."""
    centred = from_pivot - np.average(from_pivot, weights=weighed.information)
    information = np.sum(weighed.information * centred**2)
    if not information > 1:
        return None
    gap = np.sum(weighed.force * centred) / information
    p_value = 2 * ndtr(-abs(gap) / np.sqrt(1 / information + calibration_sd**2))
    return SlopeGap(float(gap), float(information**-0.5), float(p_value))


def share_outside(column: Array, limits: tuple[float, float], slack: float) -> float:
    return float(np.sum((column < limits[0] - slack) | (column > limits[1] + slack)) / max(np.size(column), 1))
