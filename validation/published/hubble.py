"""H0 from the SH0ES ladder, with a new Cepheid zero-point in place of the ladder's Gaia constraint."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from simulator.support.errors import InputError


class Gaussian(NamedTuple):
    mean: float
    sd: float


HST = Gaussian(-5.8039, 0.08194)
GAIA = Gaussian(-5.9034, 0.025)
PUBLISHED_H0 = {"Planck 2018": Gaussian(67.4, 0.5), "SH0ES 2022": Gaussian(73.04, 1.04)}  # km/s/Mpc
_HST_ROW = 3207
_GAIA_ROW = 3208
_ZERO_POINT_COLUMN = 38
_H0_COLUMN = 46
# M_W, 5 log H0 and the regression slope d(5 log H0) / dM_W in the full fit of Riess et al. (2022).
_ZERO_POINT = Gaussian(-5.8935, 0.01805)
_FIVE_LOG_H0 = Gaussian(9.31789, 0.02994)
_SLOPE = 0.917


def _hubble_constant(five_log: float, variance: float) -> Gaussian:
    """Convert the mean and variance of 5 log H0 to H0 in km/s/Mpc, to first order."""
    value = 10 ** (five_log / 5)
    return Gaussian(float(value), float(value * np.log(10) / 5 * np.sqrt(variance)))


def from_summary(zero_point: Gaussian, drop_hst: bool) -> Gaussian:
    """Return H0 with `zero_point` in place of the Gaia constraint on M_W, and of the HST one too if `drop_hst`.

    The ladder is linear and Gaussian, so the joint Gaussian of M_W and 5 log H0 is sufficient.
    """
    factors = [(1, _ZERO_POINT), (-1, GAIA), (1, zero_point), (-drop_hst, HST)]
    precision = sum(sign / factor.sd**2 for sign, factor in factors)
    mean = sum(sign * factor.mean / factor.sd**2 for sign, factor in factors) / precision
    variance = _FIVE_LOG_H0.sd**2 + _SLOPE**2 * (1 / precision - _ZERO_POINT.sd**2)
    return _hubble_constant(_FIVE_LOG_H0.mean + _SLOPE * (mean - _ZERO_POINT.mean), variance)


def from_ladder(
    y: np.ndarray, design: np.ndarray, covariance: np.ndarray, zero_point: Gaussian, drop_hst: bool
) -> Gaussian:
    """Return H0 by generalised least squares on y = design × parameters, with the constraints of `from_summary`."""
    rows = np.setdiff1d(np.arange(len(y)), [_GAIA_ROW, _HST_ROW] if drop_hst else [_GAIA_ROW])
    try:
        factor = linalg.cholesky(covariance[np.ix_(rows, rows)], lower=True)
    except linalg.LinAlgError:
        raise InputError("The ladder's covariance is not positive definite. Fetch it again.") from None
    whitened = linalg.solve_triangular(factor, np.column_stack([design[rows], y[rows]]), lower=True)
    constraint = np.zeros(whitened.shape[1])
    constraint[[_ZERO_POINT_COLUMN, -1]] = 1 / zero_point.sd, zero_point.mean / zero_point.sd
    whitened = np.vstack([whitened, constraint])
    inverse = np.linalg.pinv(whitened[:, :-1])[_H0_COLUMN]
    return _hubble_constant(inverse @ whitened[:, -1], inverse @ inverse)
