"""Parallel period–luminosity sequences among one galaxy's stars, found by maximum-likelihood mixtures.

A galaxy's model has a shifted outlier component, which can absorb a whole second sequence. Replicates from its
posterior then have that sequence too, so the test of `validation.of_fits.sequences` cannot see it. Here every mixture
has a broad component for true outliers, and the question is whether further narrow sequences are needed.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import softmax

from simulator.physics import Array
from validation.of_fits.sequences import Offsets, overtone_probability

_PENALTY_PER_SEQUENCE = 4.0  # in ln L; the penalty for each sequence after the second
_TIGHT_SCATTER = 0.1  # mag
_MAX_SEQUENCES = 4
_MIN_SCATTER = 0.04  # mag; no relation is tighter, and a few stars must not pass for a sequence
_RESOLVED = 2.0  # standard deviations; two equal normals that are closer have one peak
# The parameters that every mixture has: the sequences' tilt and scatter, and the outliers' fraction, mean and width.
# The outliers' mean is relative to the other stars' mean, and cannot be fainter, since blends are bright. The
# outliers' width is in units of a typical star's standard deviation.
_COMMON_BOUNDS = [(None, None), (_MIN_SCATTER, None), (0.002, 0.2), (None, 0.0), (2.5, 100.0)]

Lines = tuple[Array, Array]  # each sequence's offset in mag and its weight, as (sequences, stars) or (sequences, 1)


class Mixture(NamedTuple):
    """The sequences of a fitted mixture, from the brightest to the faintest."""

    log_likelihood_ratio: float  # ln L minus that of a single sequence
    levels: Array  # mag, from the fitted relation
    shares: Array  # each sequence's fraction of the stars that are not outliers
    scatter: float  # mag; the standard deviation of a typical star about its sequence

    @property
    def resolved_fraction(self) -> float:
        """The fraction of the stars on sequences that are resolved from the most populous one."""
        gaps = np.abs(self.levels - self.levels[np.argmax(self.shares)])
        return float(self.shares[gaps > _RESOLVED * self.scatter].sum())


def is_one_tight_sequence(stars: Offsets) -> bool:
    """Return whether the offsets are so small, for their errors, that no second sequence can be among them."""
    scores = (stars.value - np.median(stars.value)) / np.hypot(stars.error, _TIGHT_SCATTER)
    return bool(np.mean(scores**2) < 1 + np.sqrt(2 / len(scores)))


def _normal(residual: Array, variance: Array) -> Array:
    return np.exp(-(residual**2) / (2 * variance)) / np.sqrt(variance)


class SequenceSearch:
    """Fits mixtures of parallel sequences to one galaxy's offsets from its relation."""

    def __init__(self, stars: Offsets) -> None:
        self.stars = stars
        self.typical_error = float(np.median(stars.error))
        self.spread = float(np.subtract(*np.quantile(stars.value, [0.84, 0.16])) / 2)
        starts = [[level] for level in np.quantile(stars.value, [0.3, 0.7])]
        single = self._maximise(self._free_lines, starts, (self.spread, self.spread / 3))
        self._single_log_likelihood = -float(single.fun)

    def _free_lines(self, parameters: Array, tilt: float) -> Lines:
        """Return the sequences' offsets and weights, from the offsets and the log odds against the first."""
        levels, log_odds = np.split(parameters, [(len(parameters) + 1) // 2])
        return levels[:, None], softmax(np.append(0.0, log_odds))[:, None]

    def _overtone_lines(self, parameters: Array, tilt: float) -> Lines:
        """Return both modes' offsets and weights, from the fundamental's offset, the overtone logit and its slope."""
        level, logit, logit_slope = parameters
        fraction = overtone_probability(logit, abs(logit_slope), self.stars)
        separation = (self.stars.slope + tilt) * self.stars.shift
        return np.array([level + separation, np.full(len(separation), level)]), np.array([fraction, 1 - fraction])

    def _maximise(
        self, lines: Callable[[Array, float], Lines], starts: Iterable[Iterable[float]], scatters: Iterable[float]
    ) -> optimize.OptimizeResult:
        """Minimise −ln L from each start of `lines`' parameters, with each scatter, and return the best search."""
        stars = self.stars
        common = len(_COMMON_BOUNDS)

        def cost(trial: Array) -> float:
            tilt, scatter, outlier_fraction, outlier_mean, outlier_width = trial[:common]
            levels, weights = lines(trial[common:], tilt)
            residual = stars.value - tilt * stars.period
            ordinary = np.sum(weights * _normal(residual - levels, stars.error**2 + scatter**2), axis=0)
            broad = stars.error**2 + outlier_width**2 * (self.typical_error**2 + scatter**2)
            outlying = _normal(residual - np.sum(weights * levels, axis=0) - outlier_mean, broad)
            density = (1 - outlier_fraction) * ordinary + outlier_fraction * outlying
            return -float(np.log(density + 1e-6 / (1 + residual**2)).sum())  # limits one star's influence

        def search(start: Iterable[float], scatter: float) -> optimize.OptimizeResult:
            first = [0.0, max(scatter, _MIN_SCATTER), 0.05, -0.1, 4.0, *start]
            bounds = _COMMON_BOUNDS + [(None, None)] * (len(first) - common)
            return optimize.minimize(cost, first, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6})

        return min((search(start, scatter) for start in starts for scatter in scatters), key=lambda result: result.fun)

    def _fit(
        self, lines: Callable[[Array, float], Lines], starts: Iterable[Iterable[float]], scatters: Iterable[float]
    ) -> Mixture:
        """Return the maximum-likelihood mixture, with its log-likelihood ratio to a single sequence."""
        best = self._maximise(lines, starts, scatters)
        levels, shares = (rows.mean(axis=1) for rows in lines(best.x[len(_COMMON_BOUNDS) :], best.x[0]))
        order = np.argsort(levels)
        scatter = float(np.hypot(best.x[1], self.typical_error))
        return Mixture(-best.fun - self._single_log_likelihood, levels[order], shares[order], scatter)

    def fit_two_modes(self) -> Mixture:
        """Fit the first overtone's sequence and the fundamental mode's, whose separation is known."""
        middle = float(np.median(self.stars.value))
        separation = abs(self.stars.slope * float(self.stars.shift.mean()))
        starts = [[middle, -1.5, 0.5], [middle + separation / 2, 0.0, 2.0], [middle + separation, 1.5, 0.5]]
        return self._fit(self._overtone_lines, starts, [self.spread / 2])

    def fit_any_separation(self) -> Mixture:
        """Fit two or more sequences, and return the mixture with the highest penalised likelihood."""
        mixtures = []
        brightest, faintest = np.quantile(self.stars.value, [0.08, 0.92])
        for count in range(2, _MAX_SEQUENCES + 1):
            by_rank = np.quantile(self.stars.value, (np.arange(count) + 0.5) / count)
            evenly = np.linspace(brightest, faintest, count)
            starts = [[*levels, *np.zeros(count - 1)] for levels in (by_rank, evenly)]
            mixture = self._fit(self._free_lines, starts, [self.spread / (2 * count)])
            penalised = mixture.log_likelihood_ratio - _PENALTY_PER_SEQUENCE * (count - 2)
            mixtures.append(mixture._replace(log_likelihood_ratio=penalised))
        return max(mixtures, key=lambda mixture: mixture.log_likelihood_ratio)
