"""Seeded coverage and mock-bias tests of both engines, each with a control that must fail."""

import numpy as np
import pytest

import cepheid_sbi as cs
from simulator.design import make_design
from simulator.generation.mocks import at_truth, simulate
from simulator.support.tasks import run_serially
from tests.support.models import c27_with, quick
from validation.engines import ExactEngine, Fits
from validation.on_mocks.bias import check_bias, with_likelihood
from validation.on_mocks.calibration import TARP, fractional_ranks, judge, tarp_distances
from validation.on_mocks.comparison import compare_draws
from validation.on_mocks.mock_sets import MockSet

on_network = pytest.mark.xdist_group("network")


def assert_calibrated_with_working_controls(check):
    assert check.passed, check
    assert all(control["failed"] for control in check.summary["diagnostics"]["controls"].values()), check
    assert check.summary["parameters"]["M_W"]["contraction"] > 0.5  # the prior has 0


def test_the_network_is_calibrated(tmp_path):
    # One selected campaign: with both, a budget this small shows in the ranks of the log-likelihood.
    network = cs.train(None, c27_with(), simulations=80_000, epochs=8, progress=False)
    assert_calibrated_with_working_controls(check := cs.validate_coverage(network=network, mocks=400, progress=False))
    check.save(tmp_path / "coverage")
    assert (tmp_path / "coverage/figures/ranks.pdf").exists()


def test_nuts_is_calibrated():
    assert_calibrated_with_working_controls(cs.validate_coverage("mw", mocks=150, progress=False))


def test_ignoring_selection_fails_coverage():
    assert not cs.validate_coverage("mw", fit_model="mw-no-selection", mocks=30, progress=False).passed


@on_network
def test_the_network_is_unbiased_on_its_own_mocks_only(network):
    assert cs.validate_bias(network=network, mocks=300, progress=False).passed
    assert not cs.validate_bias(network=network, mocks=300, truth={"f_parallax": 4.0}, progress=False).passed


def test_the_forward_model_is_unbiased_where_the_chi2_is_as_biased_as_published():
    options = {"model": "mock-c22", "truth": {"sigma_int": 0.15}, "progress": False}
    assert cs.validate_bias(method="forward", mocks=100, **options).passed
    for method, name, published in (
        ("chi2", "M_W", 0.69),
        ("chi2", "parallax_offset", 1.03),
        ("linearised", "M_W", -0.43),
    ):
        check = cs.validate_bias(method=method, mocks=1000, **options)
        pull = check.summary["parameters"][name]
        assert not check.passed and abs(pull["pull_mean"] - published) < 4 * pull["pull_mean_err"]


def test_importance_sampling_agrees_with_nuts_on_100_mocks():
    truth, rng, draws = cs.load_model("mock-c22"), np.random.default_rng(0), 400
    model, design = with_likelihood(truth, "chi2", {"C22.sigma_int": 0.15}), make_design(truth)
    mocks = simulate(truth, design, at_truth(truth, {"sigma_int": 0.15}, 100, rng), rng)
    fast, slow = (
        ExactEngine(model, design, thin=8, shortcut=shortcut).fit(mocks, draws, rng).draws for shortcut in (True, False)
    )
    shifts, ratios = (fast.mean(axis=1) - slow.mean(axis=1)) / slow.std(axis=1), fast.std(axis=1) / slow.std(axis=1)
    error = (3 / draws) ** 0.5  # once thinned, NUTS's draws are worth at least half their number
    assert shifts.std(axis=0).max() < 1.3 * error
    assert np.abs(shifts.mean(axis=0)).max() < 4 * error / 10 and np.abs(ratios.mean(axis=0) - 1).max() < 4 * error / 10


@pytest.mark.parametrize(("width", "shift", "passes"), [(1, 0, True), (0.8, 0, False), (1, 0.3, False)])
def test_tarp_alone_tells_right_from_wrong(width, shift, passes):
    rng = np.random.default_rng(0)
    pooled = rng.standard_normal((2000, 201, 8))
    pooled[:, 1:] = width * pooled[:, 1:] + shift
    verdict = judge(fractional_ranks(tarp_distances(pooled, rng), rng)[:, None], [TARP])
    assert np.isfinite(verdict.p_value) and (verdict.statistics[TARP]["sbc_p"] > 0.01) == passes


def test_failed_fits_are_counted_shown_and_kept():
    class Flaky:
        names = ("M_W",)

        def fit(self, mocks, count, rng):
            draws = rng.normal(-5.9, 0.1, (len(mocks), count, 1))
            draws[0] = np.nan
            return Fits(draws, np.arange(len(mocks)) == 0)

    outcome = check_bias(MockSet(quick(), make_design(quick()), 30, 0, {}), Flaky(), quick(), run_serially)
    assert outcome.diagnostics["failed_mocks"] == [0, 10, 20] and len(outcome.arrays["pulls"]["M_W"]) == 30
    assert "fits failed" in outcome.problems[0]


@pytest.mark.parametrize(("high", "passes"), [(1.5, True), (1.1, False)])
def test_a_comparison_fails_if_the_training_prior_cuts_off_the_posterior(high, passes):
    within = c27_with(mu_logP={"uniform": [-2.5, 2.5], "training": [-2.5, high]}).for_training().parameters
    rng = np.random.default_rng(0)
    draws = {"C27.mu_logP": rng.normal(0.9, 0.1, 2000)}  # 2% lie above 1.1
    assert (not compare_draws(draws, draws, rng, within).problems) == passes
