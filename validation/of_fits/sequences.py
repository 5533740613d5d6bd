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
from simulator.components.photometry import in_context, photometric_distance
from simulator.components.population import Group, population_of
from simulator.model.candles import FUNDAMENTAL_MODE, Candle
from simulator.model.description import Model
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values

_FEWEST_STARS = 20
_MOST_STARS = 2000  # the best measured
_OUTLIERS = 0.01  # the share of a broad background, so that no one star decides
_LEAST_SHARE = 0.03  # fewer overtones are outliers
_WORTH_A_LOOK = 3.0  # in ln L; only a larger gain is held against the replicates
_REPLICATES = 40


class Offsets(NamedTuple):
    """The stars' offsets from the fitted relation, in mag."""

    value: np.ndarray
    error: np.ndarray  # without the intrinsic scatter
    period: np.ndarray  # log P, from its mean
    shift: np.ndarray  # to the fundamental's log P, if the star is an overtone
    slope: float

    @classmethod
    def of_stars(cls, value: Array, error: Array, logP: Array, candle: Candle, slope: float) -> "Offsets":
        """Return the offsets from the relation of the stars with the smallest finite errors."""
        best = np.argsort(error)[:_MOST_STARS]
        best = best[np.isfinite(error[best])]
        mode = candle.first_overtone or FUNDAMENTAL_MODE
        logP = logP[best]
        period = logP - logP.mean() if len(best) else logP
        return cls(value[best], error[best], period, mode.shift + (mode.stretch - 1) * logP, slope)


def offsets_of(model: Model, name: str, values: Values, stars: Stars) -> Offsets:
    """Return the offsets of a population's best measured stars."""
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
        error = np.where(error < 0.4, error, np.inf)  # beyond this, a parallax's logarithm is far from normal
    return Offsets.of_stars(offset, error, stars["logP"], model.candle, float(values[population.relation.line.slope]))


def overtone_share(logit: float, fall: float, stars: Offsets) -> np.ndarray:
    """Return each star's prior probability of being an overtone, which falls with its period."""
    return expit(logit - fall * stars.period / stars.period.std())


def _cost(trial: np.ndarray, stars: Offsets) -> float:
    """−ln L. The trial has a level, a tilt and a scatter, and for two lines the logit of the share and its fall."""
    level, tilt, scatter, *of_the_share = trial
    residual = stars.value - level - tilt * stars.period
    variance = stars.error**2 + scatter**2
    density = np.exp(-(residual**2) / (2 * variance))
    if of_the_share:
        share = overtone_share(of_the_share[0], of_the_share[1], stars)
        apart = (stars.slope + tilt) * stars.shift
        density += share * (np.exp(-((residual - apart) ** 2) / (2 * variance)) - density)
    return -float(np.log((1 - _OUTLIERS) * density / np.sqrt(variance) + _OUTLIERS / (1 + residual**2) ** 2).sum())


def _gain(stars: Offsets) -> float:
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
    share = overtone_share(two.x[3], two.x[4], stars).mean()
    return max(float(one.fun - two.fun), 0.0) if _LEAST_SHARE < share < 1 - _LEAST_SHARE else 0.0


class Sequences:
    """For a population of the fundamental mode."""

    def __init__(self, model: Model, name: str, values: Values, stars: Stars) -> None:
        self.model = model
        self.name = name
        self.gain = _gain(offsets_of(model, name, values, stars))
        self._simulated: list[float] = []

    def add(self, values: Values, stars: Stars) -> None:
        """Replicates, as (catalogues, stars)."""
        wanted = _REPLICATES - len(self._simulated) if self.gain > _WORTH_A_LOOK else 0
        for row in range(min(wanted, len(stars["mW"]))):
            own = {key: value[row] if np.ndim(value) else value for key, value in values.items()}
            one = {key: column[row] for key, column in stars.items()}
            self._simulated.append(_gain(offsets_of(self.model, self.name, own, one)))

    @property
    def p_value(self) -> float:
        """With two more parameters the gain is exponential, of mean 1.

        Outliers and selection raise that mean, so it is taken from the replicates, and its own error is allowed for.
        """
        mean = max(float(np.mean(self._simulated or [0])), 1.0)
        return float((1 + self.gain / (_REPLICATES * mean)) ** -_REPLICATES)
