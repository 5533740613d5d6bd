"""Quick, robust pilot estimates of the relation, which start the sampler and centre a proposed model's priors."""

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
    """A wide normal prior, which keeps the pilot estimate defined when there are few stars."""

    mean: float
    sd: float


_OFFSET_PRIOR = LoosePrior(0.0, 100.0)


def pilot_fit(
    candle: Candle, line: Line, from_pivot: np.ndarray, stars: Stars, further: Mapping[str, tuple[Number, LoosePrior]]
) -> dict[str, float]:
    """Estimate the relation's coefficients and the parallax offset [µas] by reweighted least squares in parallax.

    The zero-point refers to the pivot's value of [Fe/H]. `further` gives the column and prior of each other
    coefficient. Cauchy weights limit the influence of outliers.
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
    prior_mean, prior_sd = np.array([*(prior for _, prior in terms.values()), _OFFSET_PRIOR]).T
    estimate = prior_mean.copy()
    modulus = physics.distance_modulus(-np.log(np.maximum(parallax, error)))
    is_near = parallax >= np.median(parallax)
    estimate[0] = np.median((stars["mW"] - estimate[1:-1] @ columns[1:] - modulus)[is_near])
    for _ in range(_STEPS):
        photometric = np.exp(-physics.ln_distance_of(stars["mW"] - estimate[:-1] @ columns))
        mas_per_mag = LN_DISTANCE_PER_MAG * photometric
        residual = parallax - photometric + estimate[-1] * MAS_PER_MICROARCSEC
        weight = 1 / (error**2 + (mas_per_mag * _SCATTER) ** 2 + residual**2 / 4)
        jacobian = np.array([*(mas_per_mag * columns), np.full(len(mas_per_mag), -MAS_PER_MICROARCSEC)])
        score = jacobian @ (weight * residual) + (prior_mean - estimate) / prior_sd**2
        step = np.linalg.solve(jacobian * weight @ jacobian.T + np.diag(prior_sd**-2), score)
        estimate += step / max(1, np.abs(step[:-1]).max())
    return dict(zip([*terms, "parallax_offset"], estimate.tolist(), strict=True))
