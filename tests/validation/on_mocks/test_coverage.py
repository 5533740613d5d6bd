"""Seeded coverage and mock-bias tests of both engines, each with a control that must fail."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from sbi.diagnostics import run_sbc, run_tarp

import cepheid_sbi as cs
from likelihood.sampling.nuts import Chains, Transitions
from simulator.design import make_design
from simulator.generation.mocks import at_truth, simulate
from simulator.support.tasks import run_serially
from tests.support.gaia_like import gaia_like
from tests.support.models import c27_with, quick
from validation.engines import ExactEngine, Fits
from validation.on_mocks.bias import check_bias, with_likelihood
from validation.on_mocks.calibration import TARP, fractional_ranks, judge, tarp_distances
from validation.on_mocks.comparison import compare_draws
from validation.on_mocks.mock_sets import MockSet

on_network = pytest.mark.xdist_group("network")


def assert_calibrated_with_working_controls(check):
    assert check.passed and not check.summary["inconclusive"], check
    assert all(control["failed"] for control in check.summary["diagnostics"]["controls"].values()), check
    assert check.summary["parameters"]["M_W"]["contraction"] > 0.5  # the prior has 0


@on_network
def test_the_network_is_calibrated(network, tmp_path):
    assert list(network.model.campaigns) == ["C22", "C27"]
    assert_calibrated_with_working_controls(check := cs.validate_coverage(network=network, mocks=400, progress=False))
    check.save(tmp_path / "coverage")
    assert (tmp_path / "coverage/figures/ranks.pdf").exists()


def test_nuts_is_calibrated():
    assert_calibrated_with_working_controls(cs.validate_coverage("mw", mocks=150, progress=False))


@pytest.mark.slow
def test_ignoring_selection_fails_coverage():
    assert not cs.validate_coverage("mw", fit_model="mw-no-selection", mocks=30, progress=False).passed


@on_network
def test_the_network_is_unbiased_on_its_own_mocks_only(network):
    assert cs.validate_bias(network=network, mocks=300, progress=False).passed
    assert not cs.validate_bias(network=network, mocks=300, truth={"f_parallax": 4.0}, progress=False).passed


@pytest.mark.slow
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


@pytest.mark.slow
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
    assert outcome.diagnostics["failed_mocks"] == [0, 10, 20] and len(outcome.by_mock["M_W"]) == 30
    assert "fits failed" in outcome.problems[0]


@pytest.mark.parametrize(("high", "passes"), [(1.5, True), (1.1, False)])
def test_a_comparison_fails_if_the_training_prior_cuts_off_the_posterior(high, passes):
    within = c27_with(mu_logP={"uniform": [-2.5, 2.5], "training": [-2.5, high]}).for_training().parameters
    rng = np.random.default_rng(0)
    draws = {"C27.mu_logP": rng.normal(0.9, 0.1, 2000)}  # 2% lie above 1.1
    assert (not compare_draws(draws, draws, rng, within, ()).problems) == passes


@pytest.mark.slow
@pytest.mark.parametrize("check", ["coverage", "bias"])
def test_too_few_mocks_are_inconclusive_and_still_exit_0(cli, check):
    status, printed = cli("validate", check, "--model", "mock-c27", "--mocks", 5, "--out", "out")
    summary = json.loads(Path("out/summary.json").read_text("utf-8"))
    assert status == 0 and summary["inconclusive"] and "Passed" not in printed and "inconclusive" in printed
    assert summary["mocks_needed"] > 50 and f"at least {summary['mocks_needed']}" in printed
    assert "inconclusive" in Path("out/report.html").read_text("utf-8")


class Shifted:
    """An engine that is right but for a shift in one parameter."""

    def __init__(self, model, name):
        self.names, self.name = list(model.parameters), name

    def fit(self, mocks, count, rng):
        truth = np.column_stack([mocks.values[name] for name in self.names])
        centre = rng.normal(truth + 0.002 * (np.array(self.names) == self.name), 0.001)
        return Fits(
            rng.normal(centre[:, None], 0.001, (len(mocks), count, len(self.names))), np.zeros(len(mocks), bool)
        )


FIXED = {"relation": {"M_W": -5.9, "b_W": -3.3, "Z_W": -0.2, "parallax_offset": 0.0}}


@pytest.mark.parametrize(
    ("model", "name", "fails"),
    [
        (cs.load_model("mw-q-colour"), "c_W", True),
        (cs.load_model("mw-q-colour"), "C22.sigma_int", False),
        (quick().replace(FIXED), "C27.sigma_int", True),
        (quick().replace({"shared": {"zero": {"uniform": [-6, -5.8]}}, "relation": {"M_W": "zero"}}), "zero", True),
    ],
)
def test_every_coefficient_is_judged_the_others_are_warned_of_and_no_set_is_empty(model, name, fails):
    rng, engine = np.random.default_rng(0), Shifted(model, name)
    right = {key: rng.standard_normal(4000) for key in model.parameters}
    compared = compare_draws(right, right | {name: right[name] + 1}, rng, {}, model.coefficients)
    biased = check_bias(MockSet(model, make_design(model), 100, 0, {}), engine, model, run_serially)
    for outcome in (compared, biased):
        assert name in " ".join(outcome.problems if fails else outcome.warnings) and bool(outcome.problems) == fails
    rows = Transitions(None, rng.standard_normal((4, 500, len(right))), None, None, np.zeros(1), None)
    short = Chains(engine.names, model.verdict_parameters(engine.names), rows, 0.8).problems()
    assert any(problem.startswith(f"{name} has") and "effective" in problem for problem in short) == fails


@pytest.mark.slow
def test_the_conditional_model_is_calibrated_on_its_own_mocks():
    stars = cs.read_catalogue(gaia_like(150, np.random.default_rng(0)))
    model = cs.load_model(tomllib.loads(cs.propose_model(stars)))
    assert model.outliers and model.sky_errors and "MW.OH_gradient" in model.parameters
    assert_calibrated_with_working_controls(cs.validate_coverage(model, like=stars, mocks=120, progress=False))


def test_our_ranks_and_their_tests_give_sbis_answers():
    """We rank in numpy, since sbi's functions draw from a torch posterior, which NUTS is not."""
    rng = np.random.default_rng(0)
    pooled = rng.standard_normal((300, 201, 3))

    class Stored:
        def sample_batched(self, shape, x, **_):
            return torch.tensor(pooled[x[:, 0].long(), 1:]).transpose(0, 1).float()

    truths, x = torch.tensor(pooled[:, 0]).float(), torch.arange(300.0)[:, None]
    ranks, _ = run_sbc(truths, x, Stored(), num_posterior_samples=200, show_progress_bar=False)
    np.testing.assert_array_equal(np.floor(201 * fractional_ranks(pooled, rng)), ranks)
    points = rng.normal(0.5, 1, (300, 3))
    coverage, levels = run_tarp(
        truths, x, Stored(), torch.tensor(points).float(), 200, z_score_theta=False, show_progress_bar=False
    )
    ours = fractional_ranks(np.linalg.norm(pooled - points[:, None], axis=-1), rng)
    assert np.abs(np.mean(ours <= levels.numpy()[:, None], axis=1) - coverage.numpy()).max() < 0.02  # 1 rank in 200
