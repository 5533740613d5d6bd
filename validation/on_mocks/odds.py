"""Tests the calibration of Bayes factors: of the mocks given a factor B, B times as many must be the first model's."""

from itertools import pairwise

import numpy as np
from scipy.special import expit, logit

from sbi_pipeline.misspecification import FALSE_ALARM_RATE
from validation.findings import finding
from validation.outcome import Outcome

LIMIT = 5.0  # beyond this |ln B|, too few mocks come from the other model to calibrate an estimate
MAX_ERROR = 0.25  # in ln B, beyond three standard errors
_EDGES = np.array([-LIMIT, -3.5, -2.5, -1.5, -0.75, -0.25, 0.25, 0.75, 1.5, 2.5, 3.5, LIMIT])
_FEWEST_MOCKS = 20  # in a bin
_ENOUGH_MOCKS = 2000  # in all, for errors of about 0.15 in the central bins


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
    misses = [abs(row["observed"] - row["estimated"]) - 3 * row["error"] for row in bins]
    for sign in (1, -1):  # beyond the limit, the odds must be at least those of the limit
        favoured, other = np.sum(sign * log_bayes_factors >= LIMIT, axis=1)[::sign] + 0.5
        if favoured + other > _FEWEST_MOCKS:
            misses.append(LIMIT - np.log(favoured / other) - 3 * (1 / favoured + 1 / other) ** 0.5)
    excess = max(misses, default=0.0)
    is_weak = log_bayes_factors.size < _ENOUGH_MOCKS
    accuracy = (np.mean(log_bayes_factors[0] > 0) + np.mean(log_bayes_factors[1] < 0)) / 2
    outcome = Outcome({}, {"calibration": bins, "accuracy": accuracy, "mocks": log_bayes_factors.size})
    value = f"{max(excess, 0):.2f} in ln B"
    limit = f"≤ {MAX_ERROR}"
    if is_weak and excess <= MAX_ERROR:
        value, limit = f"{log_bayes_factors.size} mocks", f"≥ {_ENOUGH_MOCKS}"
    outcome.findings.append(finding("odds", excess <= MAX_ERROR, value, limit, doubtful=is_weak))
    if is_weak:
        outcome.warnings.append(
            f"{log_bayes_factors.size} held-out mocks are too few to calibrate ln B. Use more simulations."
        )
    if excess > MAX_ERROR:
        outcome.problems.append(f"On held-out mocks, some estimates of ln B are wrong by at least {excess:.2f}.")
    return outcome


def check_resemblance(p_values: np.ndarray) -> Outcome:
    """Check that each catalogue is like the mocks of at least one model, given `p_values` as (catalogues, 2)."""
    p_values = p_values.max(axis=1)
    unlike = np.flatnonzero(p_values <= FALSE_ALARM_RATE) + 1
    fails = len(unlike) == len(p_values)
    outcome = Outcome(
        {},
        findings=[
            finding("alarm", not fails, f"p = {p_values.min():.1g}", f"> {FALSE_ALARM_RATE}", doubtful=len(unlike))
        ],
    )
    if len(unlike):
        (outcome.problems if fails else outcome.warnings).append(
            f"Catalogue {', '.join(map(str, unlike[:20]))} is unlike both models' mocks, so its ln B means nothing."
        )
    return outcome
