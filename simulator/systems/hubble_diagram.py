"""Supernova absolute magnitudes from redshifts, and their trend with light-curve parameters, for input checks."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from simulator.measurements import modulus_at_unit_H0

_REDSHIFTS = (0.01, 0.3)  # where neither peculiar velocities nor the cosmology matter much
_H0, _Q0, _J0 = 70.0, -0.55, 1.0


class Trend(NamedTuple):
    rms: float  # of the fitted trend [mag]
    p_value: float  # of the F test against no trend


def absolute_magnitudes(mB: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return mB − μ(z) for H0 = 70 km/s/Mpc, and NaN where the redshift gives no useful distance."""
    usable = np.where((_REDSHIFTS[0] <= z) & (z <= _REDSHIFTS[1]), z, np.nan)
    return mB - modulus_at_unit_H0(usable, _Q0, _J0) + 5 * np.log10(_H0)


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
