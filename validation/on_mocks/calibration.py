"""Rank statistics for simulation-based calibration (SBC), TARP and coverage.

If a posterior is calibrated, the truth is distributed like one more of its draws.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from sbi_pipeline.diagnostics import tarp_p_value

FALSE_FAILURE_RATE = 0.01
TARP = "TARP"


def fractional_ranks(pooled: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the truth's rank among the draws, which is exactly uniform on (0, 1) for a calibrated posterior.

    Along axis 1 of `pooled`, entry 0 is the truth and the rest are draws. A mock with no draws gets a rank near 0, and
    so counts as not covered.
    """
    truth = pooled[:, :1]
    draws = pooled[:, 1:]
    below = np.sum(draws < truth, axis=1)
    ties = np.sum(draws == truth, axis=1)
    return (below + (ties + 1) * rng.random(below.shape)) / pooled.shape[1]


def tarp_distances(pooled: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the distances of the truth and the draws to a random point near each posterior (Lemos et al. 2023).

    The truth and the draws are treated alike. The points lie off centre, since distances to centred points respond to
    a shift only at second order.
    """
    standard = (pooled - pooled.mean(axis=1, keepdims=True)) / (pooled.std(axis=1, keepdims=True) + 1e-300)
    return np.linalg.norm(standard - rng.normal(0.5, 1, standard[:, :1].shape), axis=-1)


class Verdict(NamedTuple):
    statistics: dict[str, dict[str, float]]
    p_value: float  # the smallest p-value, times the number of tests (Bonferroni)
    problems: list[str]


def judge(ranks: np.ndarray, names: list[str]) -> Verdict:
    """Test ranks (mocks, names) for uniformity, and their central 68% and 95% for coverage."""
    statistics = {}
    tests = {}
    for name, column in zip(names, ranks.T, strict=True):
        p_value = tarp_p_value(column) if name == TARP else float(stats.kstest(column, "uniform").pvalue)
        statistics[name] = {"sbc_p": p_value}
        tests[f"The ranks of the truth among the posterior draws are not uniform for {name}"] = p_value
        for percent in (68, 95):
            inside = int(np.sum(np.abs(column - 0.5) < percent / 200))
            statistics[name][f"coverage_{percent}"] = inside / len(column)
            claim = f"The {percent}% intervals of {name} contain the truth in {inside / len(column):.1%} of the mocks"
            tests[claim] = stats.binomtest(inside, len(column), percent / 100).pvalue
    corrected = {claim: min(p_value * len(tests), 1.0) for claim, p_value in sorted(tests.items(), key=lambda t: t[1])}
    problems = [f"{claim} (corrected p = {p:.1g})." for claim, p in corrected.items() if p < FALSE_FAILURE_RATE]
    return Verdict(statistics, float(min(corrected.values())), problems)
