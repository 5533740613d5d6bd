"""The scoring steps that fit an indicator whose outliers, limit or scatter least squares cannot handle."""

from collections.abc import Callable

import numpy as np

from simulator.catalogue import Stars
from simulator.components.indicator import Indicator
from simulator.components.mixture import TruncatedMixture
from simulator.physics import Array, Values
from simulator.pilot.scoring import ParameterGroup

_DIFFERENCE_STEP = 1e-5
_MEDIAN_CHI_SQUARED = 0.455  # for one degree of freedom
_MIN_SCATTER = 0.03  # mag


def noise_keys(indicator: Indicator) -> list[str]:
    """Return the names of the parameters of an indicator's scatter, outliers and limit."""
    keys = [*indicator.scatter.widths, *filter(None, indicator.scatter.outliers or ())]
    return keys + ([indicator.limit.at, indicator.limit.width] if indicator.limit else [])


def robust_variance(residual: Array) -> Array:
    """Return the variance of each catalogue's residuals from their median square, as (catalogues, 1)."""
    return np.median(residual**2, axis=1, keepdims=True) / _MEDIAN_CHI_SQUARED + 1e-6


def start_noise(noise: ParameterGroup, indicator: Indicator, rows: Stars, variance: Array) -> None:
    """Start the intrinsic scatter from the residuals' `variance`, and the limit at the faintest magnitude."""
    intrinsic = np.maximum(variance[:, 0] - np.median(indicator.photometry.error(rows), axis=-1) ** 2, _MIN_SCATTER**2)
    noise.start_at({indicator.scatter.intrinsic: np.sqrt(intrinsic)})
    if indicator.limit:
        noise.start_at({indicator.limit.at: rows[indicator.limit.quantity].max(axis=1)})


def noise_scores(
    noise: ParameterGroup,
    distribution: Callable[[Values], TruncatedMixture],
    values: Values,
    magnitudes: Array,
    log_density: Array,
) -> Array:
    """Return each row's score in the `noise` parameters as (catalogues, parameters, rows), by finite differences."""
    by_key = {
        key: (distribution({**values, key: values[key] + _DIFFERENCE_STEP}).log_density(magnitudes) - log_density)
        / _DIFFERENCE_STEP
        for key in noise.sources
    }
    return noise.stacked(by_key, magnitudes.shape)
