"""The test for a second, parallel period–luminosity sequence, which unlabelled overtones produce.

The statistic is the log-likelihood ratio of two lines, separated by an overtone's shift in period, to one line.
Overtones have short periods and so tilt a single line. Both fits therefore have a free slope, and the overtone
fraction may fall with period.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import expit

from simulator.catalogue import Stars
from simulator.components.distances import photometric_distance, prepare_stars
from simulator.components.population import Group, population_of
from simulator.model.candles import FUNDAMENTAL_MODE, Candle
from simulator.model.description import Model
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values

_MIN_STARS = 20
_MAX_STARS = 2000  # the stars with the smallest errors are used
_OUTLIER_FRACTION = 0.01  # the weight of a broad background, so that no single star decides the test
_MIN_FRACTION = 0.03  # a smaller fraction of overtones counts as outliers, not as a sequence
_MIN_LOG_RATIO = 3.0  # the replicates are fitted only if the observed log-likelihood ratio is larger
_REPLICATES = 40


class Offsets(NamedTuple):
    """The stars' offsets from the fitted relation, in mag."""

    value: np.ndarray
    error: np.ndarray  # without the intrinsic scatter
    period: np.ndarray  # log P minus its mean
    shift: np.ndarray  # the fundamental mode's log P minus the star's, if the star is an overtone
    slope: float

    @classmethod
    def of_stars(cls, value: Array, error: Array, logP: Array, candle: Candle, slope: float) -> "Offsets":
        """Return the offsets from the relation of the stars with the smallest finite errors."""
        best = np.argsort(error)[:_MAX_STARS]
        best = best[np.isfinite(error[best])]
        mode = candle.first_overtone or FUNDAMENTAL_MODE
        logP = logP[best]
        period = logP - logP.mean() if len(best) else logP
        return cls(value[best], error[best], period, mode.shift + (mode.stretch - 1) * logP, slope)


def offsets_of(model: Model, name: str, values: Values, stars: Stars) -> Offsets:
    """Return the offsets of a population's best measured stars."""
    stars = prepare_stars(model, name, stars)
    population = population_of(model, name)
    error = population.photometry.error(stars)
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


def overtone_probability(logit: float, decline: float, stars: Offsets) -> np.ndarray:
    """Return each star's prior probability of being an overtone, which falls with its period."""
    return expit(logit - decline * stars.period / stars.period.std())


def _negative_log_likelihood(trial: np.ndarray, stars: Offsets) -> tuple[float, np.ndarray]:
    """Return −ln L of one line or two, and its gradient.

    `trial` holds an intercept, a change of slope and a scatter. For two lines, it also holds the logit of the overtone
    fraction and that logit's decline with period.
    """
    intercept, tilt, scatter, *overtones = trial
    residual = stars.value - intercept - tilt * stars.period
    variance = stars.error**2 + scatter**2
    fraction = overtone_probability(overtones[0], overtones[1], stars) if overtones else np.zeros(len(residual))
    from_lines = np.array([residual, residual - (stars.slope + tilt) * stars.shift])
    lines = np.array([1 - fraction, fraction]) * np.exp(-(from_lines**2) / (2 * variance))
    lines *= (1 - _OUTLIER_FRACTION) / np.sqrt(variance)
    background = _OUTLIER_FRACTION / (1 + residual**2) ** 2
    density = lines.sum(axis=0) + background
    responsibilities = lines / density
    line_scores = responsibilities * from_lines / variance
    intercept_scores = line_scores.sum(axis=0) + 4 * residual / (1 + residual**2) * background / density
    logit_scores = responsibilities[1] - fraction * responsibilities.sum(axis=0)
    gradient = [
        intercept_scores.sum(),
        intercept_scores @ stars.period + line_scores[1] @ stars.shift,
        scatter * np.sum((line_scores * from_lines - responsibilities) / variance),
        logit_scores.sum(),
        -logit_scores @ stars.period / stars.period.std(),
    ]
    return -float(np.log(density).sum()), -np.array(gradient[: len(trial)])


def _log_likelihood_ratio(stars: Offsets) -> float:
    """Return the maximum ln L of two sequences minus that of one, or 0 if either sequence is almost empty."""
    if len(stars.value) < _MIN_STARS or not stars.period.std() > 0:
        return 0.0
    common_bounds = [(None, None), (None, None), (0.01, None)]
    search = partial(optimize.minimize, _negative_log_likelihood, args=(stars,), method="L-BFGS-B", jac=True)
    one_line = search([0.0, 0.0, 0.1], bounds=common_bounds)
    bounds = [*common_bounds, (-12.0, 3.0), (0.0, 12.0)]
    starts = [[0.05, 0.0, 0.05, -1.5, 0.5], [0.1, -0.1 / stars.period.std(), 0.05, -2.0, 5.0]]
    two_lines = min((search(start, bounds=bounds) for start in starts), key=lambda result: result.fun)
    fraction = overtone_probability(two_lines.x[3], two_lines.x[4], stars).mean()
    return max(float(one_line.fun - two_lines.fun), 0.0) if _MIN_FRACTION < fraction < 1 - _MIN_FRACTION else 0.0


class Sequences:
    """The test for unlabelled overtones in one population of fundamental-mode stars."""

    def __init__(self, model: Model, name: str, values: Values, stars: Stars) -> None:
        self.model = model
        self.name = name
        self.log_ratio = _log_likelihood_ratio(offsets_of(model, name, values, stars))
        self._simulated: list[float] = []

    def add(self, values: Values, stars: Stars) -> None:
        """Add a batch of replicates, whose columns have the shape (catalogues, stars)."""
        wanted = _REPLICATES - len(self._simulated) if self.log_ratio > _MIN_LOG_RATIO else 0
        for row in range(min(wanted, len(stars["logP"]))):
            row_values = {key: value[row] if np.ndim(value) else value for key, value in values.items()}
            row_stars = {key: column[row] for key, column in stars.items()}
            self._simulated.append(_log_likelihood_ratio(offsets_of(self.model, self.name, row_values, row_stars)))

    @property
    def p_value(self) -> float:
        """The p-value of the log-likelihood ratio, which for two extra parameters is exponential with mean 1.

        Outliers and selection raise that mean, so it is estimated from the replicates, with allowance for its error.
        """
        mean = max(float(np.mean(self._simulated or [0])), 1.0)
        return float((1 + self.log_ratio / (_REPLICATES * mean)) ** -_REPLICATES)
