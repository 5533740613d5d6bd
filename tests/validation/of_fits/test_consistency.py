"""The test of a sample against itself, on mocks from a generator that shares no code with the product."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from likelihood.laplace import Laplace, ShiftedPotential
from tests.support.gaia_like import INDEX, TRUTH, gaia_like
from validation.of_fits.consistency.alternatives import Alternatives, estimates_of
from validation.of_fits.consistency.conflicts import ConsistencyTest
from validation.of_fits.consistency.metallicity_parts import metallicity_parts
from validation.of_fits.consistency.verdict import judge_consistency
from validation.of_fits.model_check import check_model

pytestmark = [pytest.mark.xdist_group("consistency"), pytest.mark.usefixtures("shorter_chains")]
STARS = 600
DIPOLE = "A dipole in the parallax offset of faint stars"
STATED_ERRORS = {"campaigns": {"MW": {"f_OH": None}}}
LABEL = 'B"\n<b>'


def mock(seed, count=STARS, **flaws):
    table = gaia_like(count, np.random.default_rng(seed), leak=-0.2, flaws=flaws)
    return cs.read_catalogue(table, keep=["source"] * ("source_offset" in flaws), **INDEX)


def matched(stars, changes=None):
    model = cs.load_model(cs.propose_model(stars)).replace(changes or {})
    return model, for_model(stars, model)


def measured(model, stars):
    return ConsistencyTest(model, stars).measure(estimates_of(Laplace(ShiftedPotential(model, stars))), {})


def status(made, name="consistency"):
    return {row["name"]: row["status"] for row in made.summary["checks"]}[name]


def rms_of_the_halves(seeds, **flaws):
    squares = []
    for seed in seeds:
        model, stars = matched(mock(seed, **flaws))
        alternatives = Alternatives(Laplace(ShiftedPotential(model, stars)), stars)
        halves = (half.label for split in alternatives.splits for half in split.halves)
        squares.append(np.mean([alternatives.fit(label).significance[:4] ** 2 for label in halves]))
    return np.sqrt(np.mean(squares))


@pytest.mark.slow
def test_the_halves_of_sound_samples_shift_by_what_chance_gives():
    """A mock's 48 shifts are worth about ten independent ones, so this rms has an error of 0.06."""
    assert rms_of_the_halves(range(15)) == pytest.approx(1, abs=0.18)
    assert rms_of_the_halves(range(3), dust_dipole=0.3) > 1.18


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "flaws", "label"),
    [
        (STARS, {"dust_dipole": 0.05}, "Dust that varies with direction"),
        (STARS, {"gradient_bend": -0.14}, "A bend in the metallicity gradient"),
        (1100, {"source_offset": 0.3}, "An offset in magnitude where source is B"),
    ],
)
def test_a_missing_term_moves_the_coefficients_as_a_fit_with_it_does(count, flaws, label):
    """The last has enough stars for the likelihood to be summed in blocks."""
    model, stars = matched(mock(0, count, **flaws))
    alternatives = Alternatives(Laplace(ShiftedPotential(model, stars)), stars)
    (term,) = (term for term in alternatives.missing if term.label == label)
    with_it = model.replace(term.changes)
    refitted = estimates_of(Laplace(ShiftedPotential(with_it, for_model(stars, with_it))))
    before = alternatives.estimates
    shifts = np.array([(refitted[name]["mean"] - own["mean"]) / own["sd"] for name, own in before.items()])
    predicted = alternatives.fit(label).shift / [own["sd"] for own in before.values()]
    assert np.abs(shifts).max() > 0.5 and predicted == pytest.approx(shifts, abs=0.25)


@pytest.fixture(scope="module")
def result():
    stars = mock(0, faint_dipole=60)
    return cs.fit(stars, matched(stars)[0], progress=False)


@pytest.mark.slow
def test_a_conflict_becomes_a_systematic_error_that_holds_the_truth(result):
    """The same mock without the flaw shows the bias apart from the noise."""
    Z_W = result.draws["Z_W"].mean()
    bias = Z_W - estimates_of(Laplace(ShiftedPotential(*matched(mock(0, faint_dipole=0)))))["Z_W"]["mean"]
    errors = result.summary["consistency"]["errors"]["Z_W"]
    assert 2 * errors["statistical"] < abs(bias) < 2 * errors["total"] and abs(Z_W - TRUTH["Z_W"]) < 2 * errors["total"]
    assert result.passed and status(result) == "warning" and "with their systematic errors" in repr(result)
    assert result.summary["systematics"]["total"]["Z_W"] == errors["systematic"]


@pytest.mark.slow
def test_the_term_that_is_ranked_first_removes_the_conflict(result, tmp_path):
    label, term = next(iter(result.summary["consistency"]["terms"].items()))
    assert label == DIPOLE and all(line in repr(result) for line in term["lines"])
    (tmp_path / "first.toml").write_text(cs.propose_model(result.catalogue), "utf-8")
    (tmp_path / "second.toml").write_text("\n".join(['extends = "first.toml"', *term["lines"]]), "utf-8")
    model = cs.load_model(tmp_path / "second.toml")
    consistency = measured(model, for_model(result.catalogue, model))
    assert DIPOLE not in consistency["terms"] and not judge_consistency(consistency, model).warnings


@pytest.mark.slow
def test_the_robustness_check_has_the_fits_verdict_and_counts_no_worse_model(result, tmp_path):
    result.save(out := tmp_path / "fit")
    page = (out / "report.html").read_text("utf-8")
    assert all(words in page for words in ("Outer Galaxy", "faint_dipole_x", "from star to star", "against longitude"))
    assert "Systematic error" in (out / "table.tex").read_text("utf-8")
    check = cs.validate_robustness(out, progress=False)
    assert check.passed and status(check) == "warning"
    variants = check.summary["variants"]
    lines = check.summary["systematics"]["shifts"]
    assert lines["Conflicts in the sample"] == result.summary["systematics"]["total"]
    fitted = check.summary["parameters"]
    fair, worse = (
        {name: row["mean"] - fitted[name]["mean"] for name, row in variants[label]["parameters"].items()}
        for label in ("Sky errors of Vasiliev & Baumgardt", "Without sky errors")
    )
    assert any(abs(worse[name]) > abs(fair[name]) for name in fair)
    assert {name: lines["The model of the errors"][name] for name in fair} == pytest.approx(fair)
    assert variants["With exact metallicities"]["kind"] == "extreme" and "The metallicity model" not in lines
    for _ in range(2):
        check.save(out / "robustness", overwrite=True)
    amended = cs.load_result(out).summary
    assert amended["warnings"] == result.summary["warnings"] and amended["systematics"] == check.summary["systematics"]
    assert [row["name"] for row in amended["checks"]].count("consistency") == 1


@pytest.mark.slow
def test_distances_include_the_calibrations_conflicts(result):
    plain = replace(result, summary={key: own for key, own in result.summary.items() if key != "consistency"})
    stars = mock(1, 40)
    widened, narrow = (cs.distances(own, stars, progress=False).stars["calibration_err"] for own in (result, plain))
    assert np.median(widened / narrow) > 1.2 and np.all(widened > narrow)


@pytest.mark.slow
def test_a_trend_with_a_label_is_a_systematic_error_if_its_offset_is_the_main_conflict():
    stars = mock(0, source_offset=0.3)
    result = cs.fit(stars, matched(stars)[0], chains=2, draws=400, progress=False)
    consistency = result.summary["consistency"]
    assert consistency["terms"][consistency["conflict"]]["labels"] == ["source"]
    assert status(result, "model_check") != "failed" and status(result) == "warning"
    assert check_model(result.model, result.catalogue, result.draws, np.random.default_rng(0)).status == "gross misfit"


@pytest.mark.slow
def test_a_gross_conflict_fails_unless_the_model_says_to_warn():
    model, stars = matched(mock(0, dust_dipole=0.6))
    consistency = measured(model, stars)
    (problem,) = judge_consistency(consistency, model).problems
    assert "dust that varies with direction" in problem
    assert not judge_consistency(consistency, model.replace({"misfit": "warn"})).problems


def test_a_trend_across_the_galaxy_goes_into_the_gradients_part_of_the_metallicity_term():
    """A trend of t mag/kpc looks like a change in Z_W of t over the gradient."""
    table = gaia_like(1000, np.random.default_rng(0), leak=-0.2)
    mW = table["Gmag"] - 1.9 * table["bp_rp"] + 0.2 * table["E(B-V)"]
    distance = 10 ** ((mW - TRUTH["M_W"] - TRUTH["b_W"] * (table["logP"] - 1)) / 5 - 2)
    l = np.radians(table["l"])
    beyond_sun = np.hypot(8.122 - distance * np.cos(l), distance * np.sin(l)) - 8.122
    parts = []
    for per_kpc in (0.0, 0.03):
        table["Gmag"] += per_kpc * beyond_sun
        model, stars = matched(cs.read_catalogue(table, **INDEX), STATED_ERRORS)
        parts.append(metallicity_parts(fit := Laplace(ShiftedPotential(model, stars)), stars))
    gradient, star_to_star = (parts[1][key]["mean"] - parts[0][key]["mean"] for key in ("gradient", "star_to_star"))
    assert gradient == pytest.approx(0.03 / fit.values["MW.OH_gradient"], abs=0.1) and abs(star_to_star) < 0.1


def test_a_metallicity_term_that_rests_on_the_gradient_alone_is_said_to():
    def notes(error):
        rng = np.random.default_rng(0)
        table = gaia_like(STARS, rng, leak=-0.2)
        table["OH"] += rng.normal(0, error, STARS)
        table["OH_err"] = np.hypot(table["OH_err"], error)
        model, stars = matched(cs.read_catalogue(table, **INDEX), STATED_ERRORS)
        model = model.replace({"campaigns": {"MW": {"sigma_OH": 0.07}}})
        return " ".join(judge_consistency(measured(model, stars), model).notes)

    assert "rests on the radial gradient alone" in notes(0.3)
    assert "rests on the radial gradient alone" not in notes(0.0)


def test_a_sample_too_small_to_split_says_so():
    stars = cs.read_catalogue(
        gaia_like(10, np.random.default_rng(0))["logP", "mW", "mW_err", "parallax", "parallax_err"]
    )
    model, stars = matched(stars)
    (row,) = judge_consistency(measured(model, stars), model).findings
    assert (row.status, row.value) == ("not run", "too few stars")


@pytest.mark.slow
def test_a_result_saved_without_the_test_gets_it_from_the_robustness_check(result, tmp_path):
    older = {key: entry for key, entry in result.summary.items() if key not in ("consistency", "systematics")}
    replace(result, summary=older).save(out := tmp_path / "fit")
    check = cs.validate_robustness(out, progress=False)
    check.save(out / "robustness")
    found, expected = (own.summary["consistency"]["errors"]["Z_W"] for own in (cs.load_result(out), result))
    assert found["total"] == pytest.approx(expected["total"]) and "faint_dipole_x" in repr(check)


def test_any_label_stays_text_in_the_lines_to_add():
    stars = mock(0, source_offset=0.1)
    stars = replace(stars, columns={**stars.columns, "source": np.where(stars["source"] == "B", LABEL, "A")})
    model, stars = matched(stars)
    lines = measured(model, stars)["terms"][f"An offset in magnitude where source is {LABEL}"]["lines"]
    assert list(tomllib.loads("\n".join(lines))["labels"]["source"]["offsets"]) == [LABEL]
