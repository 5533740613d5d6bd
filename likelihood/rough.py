"""Quick, robust estimates from a catalogue, for the sampler to start from and a proposed model to be centred on."""

from typing import NamedTuple

import numpy as np

from simulator import physics
from simulator.catalogue import Stars
from simulator.physics import LN_DISTANCE_PER_MAG, MAS_PER_MICROARCSEC

# A guess and its latitude, so that a few stars still give an answer.
_GUESS, _LATITUDE = np.array([-5.9, -3.3, -0.3, 0.0]), np.array([3.0, 1.0, 0.3, 100.0])
_SCATTER = 0.15  # mag


class RoughRelation(NamedTuple):
    zero_point: float  # at [Fe/H] = 0
    slope: float
    per_iron: float
    parallax_offset: float


def rough_relation(from_pivot: np.ndarray, stars: Stars) -> RoughRelation:
    """Gauss–Newton steps on the parallaxes, with Cauchy weights so that outliers count for little."""
    estimate, parallax, error = _GUESS.copy(), stars["parallax"], stars["parallax_err"]
    precise = parallax >= np.median(parallax)
    modulus = physics.distance_modulus(-np.log(np.maximum(parallax, error)))
    estimate[0] = np.median((stars["mW"] - estimate[1] * from_pivot - modulus)[precise])
    columns = np.array([np.ones(len(error)), from_pivot, np.nan_to_num(stars["OH"] - physics.OH_MINUS_FEH)])
    for _ in range(30):
        photometric = np.exp(-physics.ln_distance_of(stars["mW"] - estimate[:3] @ columns))
        lever, residual = LN_DISTANCE_PER_MAG * photometric, parallax - photometric + estimate[3] * MAS_PER_MICROARCSEC
        weight = 1 / (error**2 + (lever * _SCATTER) ** 2 + residual**2 / 4)
        slopes = np.array([*(lever * columns), np.full(len(lever), -MAS_PER_MICROARCSEC)])
        force = slopes @ (weight * residual) + (_GUESS - estimate) / _LATITUDE**2
        step = np.linalg.solve(slopes * weight @ slopes.T + np.diag(_LATITUDE**-2), force)
        estimate += step / max(1, np.abs(step[:3]).max())
    return RoughRelation(*estimate.tolist())
