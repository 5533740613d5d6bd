"""Quick, robust estimates from a catalogue, for the sampler to start from and a proposed model to be centred on."""

from typing import NamedTuple

import numpy as np

from simulator import physics
from simulator.catalogue import Stars
from simulator.physics import LN_DISTANCE_PER_MAG, MAS_PER_MICROARCSEC

_GUESS, _LATITUDE = np.array([-5.9, -3.3, 0.0]), np.array([3.0, 1.0, 100.0])  # so that a few stars still give an answer
_SCATTER = 0.15  # mag


class RoughRelation(NamedTuple):
    zero_point: float
    slope: float
    parallax_offset: float


def rough_relation(from_pivot: np.ndarray, stars: Stars) -> RoughRelation:
    """Gauss–Newton steps on the parallaxes, with Cauchy weights so that outliers count for little."""
    estimate, parallax, error = _GUESS.copy(), stars["parallax"], stars["parallax_err"]
    precise = parallax >= np.median(parallax)
    modulus = physics.distance_modulus(-np.log(np.maximum(parallax, error)))
    estimate[0] = np.median((stars["mW"] - estimate[1] * from_pivot - modulus)[precise])
    for _ in range(30):
        photometric = np.exp(-physics.ln_distance_of(stars["mW"] - estimate[0] - estimate[1] * from_pivot))
        lever, residual = LN_DISTANCE_PER_MAG * photometric, parallax - photometric + estimate[2] * MAS_PER_MICROARCSEC
        weight = 1 / (error**2 + (lever * _SCATTER) ** 2 + residual**2 / 4)
        slopes = np.array([lever, lever * from_pivot, np.full(len(lever), -MAS_PER_MICROARCSEC)])
        force = slopes @ (weight * residual) + (_GUESS - estimate) / _LATITUDE**2
        step = np.linalg.solve(slopes * weight @ slopes.T + np.diag(_LATITUDE**-2), force)
        estimate += step / max(1, np.abs(step[:2]).max())
    return RoughRelation(*estimate.tolist())
