"""A whitening that takes the linear parameters as jointly normal in their own units, and truncated by their priors.

A prior's normal score bends near a bound, and so bends any tight correlation with that parameter. Here each parameter
in turn becomes the normal score of its truncated conditional distribution (Rosenblatt 1952), which keeps them straight.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from sbi_pipeline.compression.tail_transform import TailWhitening
from simulator.physics import Array

_FARTHEST = 1e3  # the target of a value that lies on a bound


def _log_mass(low: Array, high: Array) -> Array:
    """Return ln[Φ(high) − Φ(low)], from whichever tail keeps the precision."""
    lower, upper = np.where(low > 0, [-high, -low], [low, high])
    with np.errstate(divide="ignore"):
        return log_ndtr(upper) + np.log(-np.expm1(np.minimum(log_ndtr(lower) - log_ndtr(upper), 0)))


def _normal_score(log_below: Array, log_above: Array) -> Array:
    """Return the standard normal value that has these log probabilities below and above it."""
    tail = np.maximum(ndtri_exp(np.minimum(log_below, log_above)), -_FARTHEST)
    return np.where(log_below < log_above, tail, -tail)


class TruncatedWhitening(TailWhitening):
    """A whitening whose linear targets are standard normal if the posterior is the truncated pilot fit."""

    STATE = (*TailWhitening.STATE, "estimate", "errors")

    def _conditional(self, row: int, standard: np.ndarray, targets: np.ndarray) -> tuple[Array, Array, Array, Array]:
        """Return a linear parameter's mean and sd given the earlier ones' `standard` values, and its bounds in sds."""
        shift = np.vecdot(self.factor[:, row, :row], standard[..., :row]) + np.vecdot(self.drift[:, row], targets)
        mean = self.estimate[:, row] + self.errors[:, row] * shift
        sd = self.errors[:, row] * self.factor[:, row, row]
        low, high = self.priors[self.names[self.linear[row]]].bounds
        return mean, sd, (low - mean) / sd, (high - mean) / sd

    def _linear_targets(self, offsets: np.ndarray, targets: np.ndarray) -> np.ndarray:
        scores = self.centre + self.scale * offsets
        standard, whitened = np.zeros((2, *targets.shape[:-1], len(self.linear)))
        for row, column in enumerate(self.linear):
            mean, sd, low, high = self._conditional(row, standard, targets)
            z = standard[..., row] = (self.priors[self.names[column]].from_normal(scores[..., column]) - mean) / sd
            mass = _log_mass(low, high)
            whitened[..., row] = _normal_score(_log_mass(low, z) - mass, _log_mass(z, high) - mass)
        return whitened

    def _linear_offsets(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        standard, offsets = np.zeros((2, *targets.shape[:-1], len(self.linear)))
        log_determinant = np.zeros(targets.shape[:-1])
        for row, column in enumerate(self.linear):
            mean, sd, low, high = self._conditional(row, standard, targets)
            target = np.clip(targets[..., column], -_FARTHEST, _FARTHEST)
            # Φ(z) = Φ(low) Φ(−target) + Φ(high) Φ(target), and likewise for the upper tail.
            tails = (
                np.logaddexp(log_ndtr(sign * low) + log_ndtr(-target), log_ndtr(sign * high) + log_ndtr(target))
                for sign in (1, -1)
            )
            z = standard[..., row] = _normal_score(*tails)
            prior = self.priors[self.names[column]]
            value = np.clip(mean + sd * z, *prior.bounds)
            score = prior.to_normal(value)
            offsets[..., row] = (score - self.centre[:, column]) / self.scale[:, column]
            log_value_per_target = np.log(sd) + _log_mass(low, high) + (z**2 - target**2) / 2
            log_score_per_value = prior.log_density(value) + (score**2 + np.log(2 * np.pi)) / 2
            log_determinant += log_value_per_target + log_score_per_value - np.log(self.scale[:, column])
        return offsets, log_determinant
