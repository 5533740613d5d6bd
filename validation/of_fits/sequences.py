"""Two parallel sequences, which overtones make if they are not labelled as such.

The statistic is how much likelier the residuals are about two lines, an overtone's shift in period apart, than about
one. Overtones keep to short periods and so tilt a single line. Both fits therefore choose their own slope, and the
overtones' share may fall with period.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import expit

from simulator.catalogue import Stars
from simulator.model.description import Model
from simulator.physics import LN_DISTANCE_PER_MAG, Values
from simulator.pieces.photometry import in_context, photometric_distance
from simulator.pieces.population import Group, population_of

_FEWEST_STARS = 20
_MOST_STARS = 2000  # the best measured
_OUTLIERS = 0.01  # the share of a broad background, so that no one star decides
_LEAST_SHARE = 0.03  # fewer overtones are outliers
_WORTH_A_LOOK = 3.0  # in ln L; only a larger gain is held against the replicates
_REPLICATES = 40


class _Offsets(NamedTuple):
    """Of the stars from the fitted relation, in mag."""

    value: np.ndarray
    error: np.ndarray  # without the intrinsic scatter
    period: np.ndarray  # log P, from its mean
    shift: np.ndarray  # to the fundamental's log P, if the star is an overtone
    slope: float


def _offsets(model: Model, name: str, values: Values, stars: Stars) -> _Offsets:
    stars = in_context(model, name, stars)
    population = population_of(model, name)
    error = stars["mW_err"]
    if isinstance(population, Group):
        offset = population.residual(values, stars).mean
    else:
        photometric = np.exp(-photometric_distance(population, values, stars)[0].mean)
        relative = population.distance.parallax_error(values, stars) / photometric
        measured = population.distance.offset.corrected(values, stars) / photometric
        offset = np.log(np.maximum(measured, 0.2)) / LN_DISTANCE_PER_MAG
        error = np.hypot(error, relative / LN_DISTANCE_PER_MAG)
    best = np.argsort(error)[:_MOST_STARS]
    best = best[error[best] < 0.4]  # beyond this, a parallax's logarithm is far from normal
    mode = model.candle.first_overtone
    assert mode
    logP = stars["logP"][best]
    period = logP - logP.mean() if len(best) else logP
    shift = mode.shift + (mode.stretch - 1) * logP
    return _Offsets(offset[best], error[best], period, shift, float(values[population.relation.line.slope]))


def _cost(trial: np.ndarray, stars: _Offsets) -> float:
    """−ln L. The trial has a level, a tilt and a scatter, and for two lines the logit of the share and its fall."""
    level, tilt, scatter, *of_the_share = trial
    residual = stars.value - level - tilt * stars.period
    variance = stars.error**2 + scatter**2
    density = np.exp(-(residual**2) / (2 * variance))
    if of_the_share:
        share = expit(of_the_share[0] - of_the_share[1] * stars.period / stars.period.std())
        apart = (stars.slope + tilt) * stars.shift
        density += share * (np.exp(-((residual - apart) ** 2) / (2 * variance)) - density)
    return -float(np.log((1 - _OUTLIERS) * density / np.sqrt(variance) + _OUTLIERS / (1 + residual**2) ** 2).sum())


def _gain(stars: _Offsets) -> float:
    if len(stars.value) < _FEWEST_STARS or not stars.period.std() > 0:
        return 0.0
    free = [(None, None), (None, None), (0.01, None)]
    one = optimize.minimize(_cost, [0.0, 0.0, 0.1], (stars,), "L-BFGS-B", bounds=free)
    bounds = [*free, (-12.0, 3.0), (0.0, 12.0)]
    starts = [[0.05, 0.0, 0.05, -1.5, 0.5], [0.1, -0.1 / stars.period.std(), 0.05, -2.0, 5.0]]
    two = min(
        (optimize.minimize(_cost, start, (stars,), "L-BFGS-B", bounds=bounds) for start in starts),
        key=lambda found: found.fun,
    )
    share = expit(two.x[3] - two.x[4] * stars.period / stars.period.std()).mean()
    return max(float(one.fun - two.fun), 0.0) if _LEAST_SHARE < share < 1 - _LEAST_SHARE else 0.0


class Sequences:
    """For a population of the fundamental mode."""

    def __init__(self, model: Model, name: str, values: Values, stars: Stars) -> None:
        self.model = model
        self.name = name
        self.gain = _gain(_offsets(model, name, values, stars))
        self._simulated: list[float] = []

    def add(self, values: Values, stars: Stars) -> None:
        """Replicates, as (catalogues, stars)."""
        wanted = _REPLICATES - len(self._simulated) if self.gain > _WORTH_A_LOOK else 0
        for row in range(min(wanted, len(stars["mW"]))):
            own = {key: value[row] if np.ndim(value) else value for key, value in values.items()}
            one = {key: column[row] for key, column in stars.items()}
            self._simulated.append(_gain(_offsets(self.model, self.name, own, one)))

    @property
    def p_value(self) -> float:
        """With two more parameters the gain is exponential, of mean 1.

        Outliers and selection raise that mean, so it is taken from the replicates, and its own error is allowed for.
        """
        mean = max(float(np.mean(self._simulated or [0])), 1.0)
        return float((1 + self.gain / (_REPLICATES * mean)) ** -_REPLICATES)
