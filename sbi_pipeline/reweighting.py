"""Importance reweighting of draws by any log-density."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import genpareto

MAX_PARETO_K = 0.7


class Reweighting(NamedTuple):
    weights: np.ndarray  # sum to one
    efficiency: float  # effective draws per draw
    pareto_k: float  # shape of the weights' upper tail; above 0.7 their mean is unreliable
    log_evidence: float
    log_evidence_err: float

    def resample(self, rng: np.random.Generator) -> np.ndarray:
        """Return row indices by systematic resampling, about as many as the effective sample size."""
        count = max(int(self.efficiency * len(self.weights)), 100)
        rows = np.searchsorted(np.cumsum(self.weights), (np.arange(count) + rng.random()) / count)
        return rng.permutation(np.minimum(rows, len(self.weights) - 1))


def reweight(log_proposal: np.ndarray, log_density: np.ndarray) -> Reweighting:
    """Return the importance weights of draws from a proposal, their diagnostics and the log evidence."""
    log_weights = np.nan_to_num(log_density - log_proposal, nan=-1e300, neginf=-1e300)
    count = len(log_weights)
    total = logsumexp(log_weights)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    efficiency = 1 / (count * np.sum(weights**2))
    tail = np.sort(weights)[-int(min(count / 5, 3 * np.sqrt(count))) - 1 :]
    excess = tail[1:] - tail[0]
    # ArviZ's psislw gives the same k, but it takes 2 s to import.
    pareto_k = genpareto.fit(excess / np.median(excess), floc=0)[0] if np.median(excess) > 1e-100 else 10.0
    error = np.sqrt(max(1 / efficiency - 1, 0) / count)
    return Reweighting(weights, float(efficiency), float(pareto_k), float(total - np.log(count)), float(error))
