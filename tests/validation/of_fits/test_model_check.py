"""A fit says when its model does not describe its stars, and seldom when it does."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import cepheid_sbi as cs
from simulator.model.file import to_toml
from tests.support.models import quick
from validation.of_fits.model_check import GROSS, MILD, check_model

MODEL = cs.load_model("mw").replace({"campaigns": {"C22": {"stars": 200}, "C27": {"stars": 100}}})


def checked(catalogue, model=MODEL, seed=0):
    """At the truth itself, which is harsher than at a fit that has followed the stars' noise."""
    draws = {name: np.array([value]) for name, value in catalogue.truth.items()}
    return check_model(model, catalogue, draws, np.random.default_rng(seed))


def with_magnitudes_moved(catalogue, by):
    return replace(catalogue, columns={**catalogue.columns, "mW": catalogue["mW"] + by})


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["forward", "conditional"])
def test_false_alarms_come_no_more_often_than_stated(likelihood):
    model = cs.load_model("mw").replace({"likelihood": likelihood, "distance_density": "galaxy"})
    p_values = np.array([checked(cs.simulate(model, seed=seed), model, seed).p_value for seed in range(100)])
    for limit, rate in ((GROSS, 0.01), (MILD, MILD)):
        assert stats.binomtest(int(np.sum(p_values < limit)), 100, rate, alternative="greater").pvalue > 0.005
    assert p_values.min() < 0.5  # and the tests are not so lax that nothing comes near


@pytest.mark.parametrize(
    ("by", "finding"),
    [
        (lambda stars: 1.2 * (np.arange(len(stars)) == 250), "larger than the model allows"),
        (lambda stars: 0.1 * np.sin(np.radians(stars["l"])), "trend with position"),
        (lambda stars: 0.6 * (stars["OH"] - 0.15), "trend with metallicity"),
        (lambda stars: 0.12 * np.cos(8 * (stars["logP"] - 0.75)), "trend with period"),
        (lambda stars: 0.2 * np.log(stars["parallax"]), "trend with distance"),
        (lambda stars: np.random.default_rng(0).normal(0, 0.12, len(stars)), "larger than the errors"),
    ],
)
def test_each_kind_of_misfit_is_named(by, finding):
    stars = cs.simulate(MODEL)
    assert checked(stars).status == "passed"
    found = checked(with_magnitudes_moved(stars, by(stars)))
    assert found.status == "gross misfit" and finding in found.message


def test_an_anchors_stars_are_checked_too():
    model = cs.load_model("baseline")
    stars = cs.simulate(model)
    found = checked(with_magnitudes_moved(stars, 0.8 * (stars["name"] == "LMC-7")), model)
    assert found.status == "gross misfit" and next(iter(found.worst_stars)) == "LMC-7"


@pytest.mark.slow
def test_a_misfit_exits_1_with_the_files_written_unless_the_check_is_skipped_or_the_model_expects_it(cli):
    stars = cs.simulate(quick(), stars={"C27": 100})
    cs.write_catalogue(with_magnitudes_moved(stars, -1.5 * (stars["name"] == "C27-5")), "odd.ecsv")
    Path("fails.toml").write_text(to_toml(quick()), "utf-8")
    Path("warns.toml").write_text('extends = "fails.toml"\nmisfit = "warn"')
    status, printed = cli("fit", "odd.ecsv", "--model", "fails.toml", "--out", "a")
    assert (
        status == 1 and "relation are C27-5" in printed and "[outliers]" in printed and not cs.load_result("a").passed
    )
    status, printed = cli("fit", "odd.ecsv", "--model", "warns.toml", "--out", "b")
    assert status == 0 and "Warning: The model does not describe" in printed and "Passed, with warnings" in printed
    status, printed = cli("fit", "odd.ecsv", "--model", "fails.toml", "--out", "c", "--no-check")
    assert status == 0 and "not checked" in printed and "not checked" in Path("c/report.html").read_text("utf-8")


def test_a_likelihood_without_a_check_says_so():
    result = cs.fit(cs.simulate("mw"), "mw-chi2", progress=False)
    assert result.passed and result.summary["model_check"]["status"] == "not checked" and "not checked" in repr(result)


@pytest.mark.slow
def test_exact_metallicities_are_fitted_without_bias():
    model = cs.load_model("mw").replace({"campaigns": {name: {"metallicity": "exact"} for name in ("C22", "C27")}})
    found = cs.fit(cs.simulate(model, stars={"C22": 420, "C27": 220}), model, draws=300, progress=False).summary
    assert all(abs(p["mean"] - p["truth"]) < 4 * p["sd"] for p in found["parameters"].values())
