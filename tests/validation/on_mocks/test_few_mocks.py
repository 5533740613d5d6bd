"""Few mocks give an inconclusive verdict, and neither a pass nor a failure by chance."""

import numpy as np
import pytest

from simulator.design import make_design
from simulator.support.tasks import run_serially
from tests.support.models import quick
from validation.engines import Fits
from validation.on_mocks import comparison
from validation.on_mocks.bias import check_bias
from validation.on_mocks.calibration import TARP, judge
from validation.on_mocks.coverage import check_coverage
from validation.on_mocks.mock_sets import MockSet

MODEL = quick()
NAMES = list(MODEL.parameters)


def statuses(outcome):
    return {found.name: found.status for found in outcome.findings}


def bias_of(pulls):
    """The outcome for these pulls, of shape (mocks, parameters)."""

    class Measured(MockSet):
        def measure(self, *_):
            by_mock = {"mock": np.arange(len(pulls)), "failed": np.zeros(len(pulls), bool)}
            return by_mock | {"pulls": pulls, "by_prior": 0 * pulls, "sd": 1 + 0 * pulls}

    class Engine:
        names = NAMES

    return check_bias(Measured(MODEL, {}, len(pulls), 0, {}), Engine(), MODEL, run_serially)


@pytest.mark.parametrize("mocks", [2, 4])
def test_unbiased_pulls_fail_at_most_once_in_a_hundred_runs(mocks):
    runs = 400
    outcomes = [bias_of(pulls) for pulls in np.random.default_rng(0).standard_normal((runs, mocks, len(NAMES)))]
    assert sum(bool(outcome.problems) for outcome in outcomes) <= 0.01 * runs + 3 * (0.01 * runs) ** 0.5
    for outcome in outcomes:
        assert bool(outcome.mocks_needed) != bool(outcome.problems)
        assert "passed" not in (statuses(outcome)["bias"], statuses(outcome)["power"])


@pytest.mark.parametrize(("mocks", "bias", "power"), [(4, 15.0, "warning"), (20, 2.0, "warning"), (200, 0.7, "passed")])
def test_a_real_bias_still_fails(mocks, bias, power):
    outcome = bias_of(np.random.default_rng(0).standard_normal((mocks, len(NAMES))) + bias * (np.array(NAMES) == "b_W"))
    assert "b_W is biased" in outcome.problems[0] and outcome.mocks_needed is None
    assert (statuses(outcome)["bias"], statuses(outcome)["power"]) == ("failed", power)


def test_the_number_of_mocks_that_is_asked_for_sees_half_a_sigma():
    def unit_pulls(mocks):
        pulls = np.random.default_rng(0).standard_normal((mocks, len(NAMES)))
        return (pulls - pulls.mean(axis=0)) / pulls.std(axis=0, ddof=1)

    needed = bias_of(unit_pulls(4)).mocks_needed
    assert set(statuses(bias_of(unit_pulls(needed))).values()) == {"passed"}
    assert bias_of(unit_pulls(needed) + 0.5).problems and bias_of(unit_pulls(needed - 1)).mocks_needed == needed


def test_coverage_on_four_mocks_is_neither_failed_nor_passed():
    rng, runs = np.random.default_rng(0), 200
    failures = sum(bool(judge(rng.random((4, 2)), ["M_W", TARP]).problems) for _ in range(runs))
    assert failures <= 0.01 * runs + 3 * (0.01 * runs) ** 0.5

    class Prior:
        """The prior is calibrated in each parameter, and four mocks cannot tell it from a posterior."""

        names = ("C27.sigma_int",)

        def fit(self, mocks, count, rng):
            draws = MODEL.parameters[self.names[0]].from_normal(rng.standard_normal((len(mocks), count, 1)))
            return Fits(draws, np.zeros(len(mocks), bool))

    outcome = check_coverage(MockSet(MODEL, make_design(MODEL), 4, 0), Prior(), run_serially)
    assert outcome.mocks_needed and statuses(outcome)["coverage"] == statuses(outcome)["controls"] == "warning"


@pytest.mark.parametrize(
    ("shifts", "status"),
    [
        ([0.3, 0.4], "warning"),
        ([0.01, 0.02], "warning"),
        ([0.1] * 4 + [0.3] * 6, "warning"),
        ([0.1] * 10, "passed"),
        ([-0.6] * 10, "failed"),
        ([0.1] * 24 + [0.3] * 26, "failed"),
    ],
)
def test_a_median_over_few_mocks_decides_only_if_it_is_clear(shifts, status):
    measures = np.array([[[shift, 1.01, 0.0]] for shift in shifts])
    outcome = comparison.judge_medians(measures, ["M_W"], ["M_W"], len(shifts))
    assert statuses(outcome)["shift"] == status
    assert bool(outcome.problems) == (status == "failed") and bool(outcome.mocks_needed) == (status == "warning")
