"""Reddening that is left in the magnitude, on samples from a generator that shares no code with the product."""

from pathlib import Path

import numpy as np
import pytest

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from simulator.catalogue import as_batch
from simulator.design import make_design
from simulator.galaxy.dust_column import DustLaw
from simulator.pilot.fit import PilotFit
from tests.support.gaia_like import INDEX, TRUTH, gaia_like
from tests.support.models import without_gaia_terms

pytestmark = [pytest.mark.xdist_group("reddening"), pytest.mark.usefixtures("shorter_chains")]
LEAK = -0.25
QUICK = {"draws": 300, "progress": False}


def proposed(stars):
    """With the leak as the only term in the photometry. The whole proposal is tested with Gaia's systematics."""
    return without_gaia_terms(cs.load_model(cs.propose_model(stars)))


def pulls(result, truth):
    return [abs(result.draws[name].mean() - value) / result.draws[name].std() for name, value in truth.items()]


@pytest.fixture(scope="module")
def table():
    table = gaia_like(600, np.random.default_rng(0), leak=LEAK)
    table["RUWE"] = np.random.default_rng(1).lognormal(0, 0.25, 600)
    return table


@pytest.fixture(scope="module")
def stars(table):
    return cs.read_catalogue(table, **INDEX)


@pytest.fixture(scope="module")
def result(stars):
    return cs.fit(stars, proposed(stars), progress=False)


@pytest.fixture(scope="module")
def without(stars):
    return cs.fit(stars, proposed(stars).replace({"reddening": False}), **QUICK)


@pytest.mark.slow
def test_the_proposal_finds_the_leak_and_the_coefficient_that_has_none(result):
    assert result.passed and max(pulls(result, TRUTH | {"leak": LEAK})) < 3.5, result
    preferred = result.summary["relation"]["preferred_coefficient"]
    assert abs(preferred["mean"] - (1.9 + LEAK / 1.26)) < 3.5 * preferred["sd"] < 0.15
    assert "Preferred Wesenheit coefficient" in repr(result) and "unreddened" in repr(result)


@pytest.mark.slow
def test_without_the_term_the_fit_fails_and_names_it(without):
    check = without.summary["model_check"]
    assert check["status"] == "gross misfit" and "trend with reddening" in check["message"]
    assert "add a [reddening] table" in check["message"] and max(pulls(without, TRUTH)) > 3


@pytest.mark.slow
def test_compare_says_that_it_is_needed(result, without):
    check = cs.compare(without, result)
    found = check.summary["results"]["result 2"]
    assert check.passed and found["added_terms"]["leak"]["needed"] and found["score"]["mean"] > 2 * found["score"]["sd"]
    assert "the term is needed" in " ".join(repr(check).split()) and "rain on more" not in repr(check)
    assert "shift" in check.summary["parameters"]["M_W"]


@pytest.mark.parametrize("allows_for_it", [True, False])
def test_reddening_tells_distance_which_would_fake_a_leak(allows_for_it, monkeypatch):
    if not allows_for_it:
        monkeypatch.setattr(DustLaw, "distance_prior_terms", lambda _, measured, *__: (0 * measured, 0 * measured))
    found = []
    for seed in range(10):
        stars = cs.read_catalogue(gaia_like(600, np.random.default_rng([seed, 7]), leak=0.0), **INDEX)
        model = proposed(stars).without_truths()
        stars = for_model(stars, model)
        fit = PilotFit(model, make_design(model, stars), as_batch(stars)).linear
        at = list(fit.priors).index("leak")
        found.append(fit.scores[0, at] / fit.covariance[0, at, at] ** 0.5)
    assert (abs(np.mean(found)) < 3 / np.sqrt(len(found))) == allows_for_it


def test_where_the_reddening_is_from(table, stars):
    listed = np.array(table["E(B-V)"])
    model = proposed(stars)

    def reddening(catalogue, **changes):
        return for_model(catalogue, model.replace({"reddening": changes}))["reddening"]

    by_colour = (table["bp_rp"] - 0.95 - 0.31 * (table["logP"] - 1)) / 1.26
    own = {"zero_point": 1.0, "slope": 0.0, "per_reddening": 2.0}
    np.testing.assert_allclose(reddening(stars), listed)
    np.testing.assert_allclose(reddening(stars, source="colour", error=0), by_colour)
    np.testing.assert_allclose(reddening(stars, source="colour", intrinsic_colour=own), (table["bp_rp"] - 1) / 2)


def test_a_noisy_reddening_does_not_dilute_the_leak():
    """The leak is right if the true reddening rises one for one with its estimate."""
    table = gaia_like(3000, np.random.default_rng(0), leak=-0.25)
    stars = cs.read_catalogue(table, **INDEX)
    model = proposed(stars)

    def pull_of_the_slope(error):
        estimate = for_model(stars, model.replace({"reddening": {"source": "colour", "error": error}}))["reddening"]
        line, covariance = np.polyfit(estimate, table["E(B-V)"], 1, cov=True)
        return (line[0] - 1) / covariance[0, 0] ** 0.5

    assert abs(pull_of_the_slope(0.08 / 1.26)) < 3.3  # the generator's own scatter in colour
    assert pull_of_the_slope(0.0) < -3.3


def test_stars_without_a_reddening_are_kept(table):
    ready_made = table["l", "b", "logP", "mW_err", "OH", "parallax", "parallax_err", "E(B-V)"].copy()
    ready_made["mW"] = table["Gmag"] - 1.9 * table["bp_rp"]
    ready_made["E(B-V)"][:100] = np.nan
    matched = for_model(ready_made, proposed(ready_made))
    assert len(matched) == 600 and "100 stars have no reddening" in " ".join(matched.notes)
    scores = (matched["reddening"] - table["E(B-V)"])[:100] / np.sqrt(matched["reddening_variance"][:100])
    assert abs(scores.mean()) < 0.3 and 0.75 < scores.std() < 1.25
    model = proposed(ready_made)
    ready_made.remove_column("E(B-V)")
    assert proposed(ready_made).reddening is None
    with pytest.raises(cs.InputError, match="needs the reddening"):
        for_model(ready_made, model)


@pytest.mark.slow
def test_a_single_band_is_not_called_wesenheit(table, tmp_path):
    single = table.copy()
    single["Kmag"] = table["Gmag"] - 1.9 * table["bp_rp"] + 1.0 * table["E(B-V)"]
    stars = cs.read_catalogue(single, band="Kmag")
    result = cs.fit(stars, proposed(stars), **QUICK)
    assert max(pulls(result, TRUTH | {"leak": 1 + LEAK})) < 3.5 and "magnitudes in the K band" in repr(result)
    result.save(tmp_path / "k")
    assert "Wesenheit" not in (tmp_path / "k/table.tex").read_text("utf-8") + repr(result)
    labels = [
        axes.get_xlabel() + axes.get_ylabel() for name in ("relation", "residuals") for axes in result.figure(name).axes
    ]
    assert "Wesenheit" not in "".join(labels)


@pytest.mark.slow
def test_a_result_shows_its_systematic_errors_once_it_is_checked(result, cli):
    result.save("out")
    assert "The density of distances" not in result.summary.get("systematics", {}).get("shifts", {})
    assert cli("validate", "predictive", "out")[0] == 0
    status, printed = cli("validate", "robustness", "out")
    rows = (
        "More reddened half|RUWE under 1.4|with a curvature|from the colour|Without a metallicity gradient|quadrature"
        "|Near half|Far half|Short periods|Long periods|Without outliers|Galaxy's density|Offset prior|Without sky"
    )
    assert status == 0 and all(row in printed for row in rows.split("|")), printed
    again = cs.load_result("out")
    budget = again.summary["systematics"]
    assert (
        len(budget["shifts"].keys() - {"Conflicts in the sample"}) == 5
    )  # no metallicity model is as good as the fit's
    assert budget["total"]["Z_W"] == pytest.approx(
        np.linalg.norm([row.get("Z_W", 0) for row in budget["shifts"].values()])
    )
    assert [row["status"] for row in again.summary["checks"] if row["name"] == "robustness"] != ["not run"]
    assert np.array_equal(again.draws["M_W"], result.draws["M_W"])
    page = Path("out/report.html").read_text("utf-8")
    assert "Systematic error" in Path("out/table.tex").read_text("utf-8") and "not run" not in page
    assert page.count("<aside") == 2 and "Skowron et al." in page
