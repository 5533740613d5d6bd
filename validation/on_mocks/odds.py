"""The calibration of Bayes factors: among the mocks with an estimate of ln B, the models' log odds must be ln B."""

from itertools import pairwise

import numpy as np
from scipy.special import expit, logit

from validation.findings import finding
from validation.outcome import Outcome

LIMIT = 5.0  # beyond this |ln B|, too few mocks come from the other model to calibrate an estimate
MAX_ERROR = 0.25  # in ln B, beyond three standard errors
_EDGES = np.array([-LIMIT, -3.5, -2.5, -1.5, -0.75, -0.25, 0.25, 0.75, 1.5, 2.5, 3.5, LIMIT])
_FEWEST_MOCKS = 20  # in a bin


def check_odds(log_bayes_factors: np.ndarray) -> Outcome:
    """Test the estimates of ln B for equal numbers of mocks from the first model and the second, as (2, mocks)."""
    bins = []
    for low, high in pairwise(_EDGES):
        inside = (low <= log_bayes_factors) & (log_bayes_factors < high)
        if (mocks := int(inside.sum())) >= _FEWEST_MOCKS:
            first, second = inside.sum(axis=1) + 0.5  # Haldane's correction keeps an empty count finite
            estimated = logit(expit(log_bayes_factors[inside]).mean())
            error = (1 / first + 1 / second) ** 0.5
            bins.append({"estimated": estimated, "observed": np.log(first / second), "error": error, "mocks": mocks})
    excess = max((abs(row["observed"] - row["estimated"]) - 3 * row["error"] for row in bins), default=0.0)
    accuracy = (np.mean(log_bayes_factors[0] > 0) + np.mean(log_bayes_factors[1] < 0)) / 2
    outcome = Outcome({}, {"calibration": bins, "accuracy": accuracy, "mocks": log_bayes_factors.size})
    outcome.findings.append(finding("odds", excess <= MAX_ERROR, f"{max(excess, 0):.2f} in ln B", f"≤ {MAX_ERROR}"))
    if excess > MAX_ERROR:
        outcome.problems.append(f"On held-out mocks, some estimates of ln B are wrong by at least {excess:.2f}.")
    return outcome
