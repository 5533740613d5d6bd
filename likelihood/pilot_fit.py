"""Quick, robust estimates from a catalogue, for the sampler to start from and a proposed model to be centred on."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from simulator import physics
from simulator.catalogue import Stars
from simulator.components.line import Line
from simulator.model.candles import Candle
from simulator.physics import LN_DISTANCE_PER_MAG, MAS_PER_MICROARCSEC, Number

_SCATTER = 0.15  # mag
_STEPS = 30


class LoosePrior(NamedTuple):
    """A loose prior, so that a few stars still give an answer."""

    mean: float
    sd: float


_OFFSET = LoosePrior(0.0, 100.0)


def pilot_fit(
    candle: Candle, line: Line, from_pivot: np.ndarray, stars: Stars, further: Mapping[str, tuple[Number, LoosePrior]]
) -> dict[str, float]:
    """The relation's coefficients, with the zero-point at the pivot's value of [Fe/H], and the parallax offset.

    `further` has the column and a guess for each other coefficient. Cauchy weights let outliers count for little.
    """
    parallax = stars["parallax"]
    error = stars["parallax_err"]
    terms: dict[str, tuple[Number, LoosePrior]] = {
        line.zero_point: (1.0, LoosePrior(candle.typical.M_W, 3.0)),
        line.slope: (from_pivot, LoosePrior(candle.typical.b_W, 1.0)),
        "Z_W": (np.nan_to_num(stars["OH"] - candle.metallicity.above_FeH), LoosePrior(candle.typical.Z_W, 0.3)),
        **further,
    }
    columns = np.array([np.broadcast_to(column, parallax.shape) for column, _ in terms.values()])
    guess, sd = np.array([*(own for _, own in terms.values()), _OFFSET]).T
    estimate = guess.copy()
    modulus = physics.distance_modulus(-np.log(np.maximum(parallax, error)))
    is_near = parallax >= np.median(parallax)
    estimate[0] = np.median((stars["mW"] - estimate[1:-1] @ columns[1:] - modulus)[is_near])
    for _ in range(_STEPS):
        photometric = np.exp(-physics.ln_distance_of(stars["mW"] - estimate[:-1] @ columns))
        lever = LN_DISTANCE_PER_MAG * photometric
        residual = parallax - photometric + estimate[-1] * MAS_PER_MICROARCSEC
        weight = 1 / (error**2 + (lever * _SCATTER) ** 2 + residual**2 / 4)
        slopes = np.array([*(lever * columns), np.full(len(lever), -MAS_PER_MICROARCSEC)])
        force = slopes @ (weight * residual) + (guess - estimate) / sd**2
        step = np.linalg.solve(slopes * weight @ slopes.T + np.diag(sd**-2), force)
        estimate += step / max(1, np.abs(step[:-1]).max())
    return dict(zip([*terms, "parallax_offset"], estimate.tolist(), strict=True))
