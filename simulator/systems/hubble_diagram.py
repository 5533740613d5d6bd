"""Rough absolute magnitudes from redshifts, and their trends and scatter, for input checks and for templates."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from simulator.measurements import Measurements, modulus_at_unit_H0, modulus_error

_REDSHIFTS = (0.01, 0.3)  # where neither peculiar velocities nor the cosmology matter much
_H0, _Q0, _J0 = 70.0, -0.55, 1.0
_EXCESS_P_VALUE = 0.05


class Trend(NamedTuple):
    rms: float  # of the fitted trend [mag]
    p_value: float  # of the F test against no trend


def rough_absolute_magnitudes(magnitudes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return magnitude − μ(z) for H0 = 70 km/s/Mpc."""
    return magnitudes - modulus_at_unit_H0(z, _Q0, _J0) + 5 * np.log10(_H0)


def has_excess_scatter(flow: Measurements, columns: list[str], velocity_noise: float) -> bool:
    """Return whether the rows of a Hubble flow scatter about a linear relation by more than their errors."""
    errors = np.hypot(flow["magnitude_err"], modulus_error(flow["z"], velocity_noise))
    design = np.column_stack([np.ones(len(flow)), *(flow[name] for name in columns)]) / errors[:, None]
    scores = rough_absolute_magnitudes(flow["magnitude"], flow["z"]) / errors
    residuals = scores - design @ np.linalg.lstsq(design, scores)[0]
    return bool(chdtrc(len(flow) - design.shape[1], residuals @ residuals) < _EXCESS_P_VALUE)


def absolute_magnitudes(mB: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return mB − μ(z) for H0 = 70 km/s/Mpc, and NaN where the redshift gives no useful distance."""
    usable = np.where((_REDSHIFTS[0] <= z) & (z <= _REDSHIFTS[1]), z, np.nan)
    return rough_absolute_magnitudes(mB, usable)


def linear_trend(magnitudes: np.ndarray, regressors: np.ndarray) -> Trend:
    """Regress absolute magnitudes on (rows, regressors), such as stretch and colour. Rows with a blank are skipped."""
    complete = np.isfinite(magnitudes) & np.isfinite(regressors).all(axis=1)
    count = regressors.shape[1]
    degrees_of_freedom = complete.sum() - count - 1
    if degrees_of_freedom < 1:
        return Trend(0.0, 1.0)
    y = magnitudes[complete] - magnitudes[complete].mean()
    x = regressors[complete] - regressors[complete].mean(axis=0)
    fitted = x @ np.linalg.lstsq(x, y, rcond=None)[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (fitted @ fitted / count) / (np.sum((y - fitted) ** 2) / degrees_of_freedom)
    return Trend(float(fitted.std()), float(fdtrc(count, degrees_of_freedom, ratio)))
