"""The three steps on samples with the faults of real Gaia ones, from a generator that shares no code with them."""

from dataclasses import replace

import numpy as np
import pytest

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from tests.support.gaia_like import TRUTH, gaia_like

pytestmark = [pytest.mark.xdist_group("gaia"), pytest.mark.usefixtures("shorter_chains")]


def proposed(catalogue, **options):
    return cs.load_model(cs.propose_model(catalogue, **options))


def pulls(result):
    return [
        (result.summary["parameters"][name]["mean"] - truth) / result.draws[name].std() for name, truth in TRUTH.items()
    ]


@pytest.fixture(scope="module")
def table():
    table = gaia_like(600, np.random.default_rng(0), overtones=0.4)
    table["mode"] = np.where(np.arange(600) < 3, "DCEP_F/1O", table["mode"])
    table["OH"][3:60] = np.nan
    table["mW"][np.argmax(table["parallax"])] += 1.5
    return table


@pytest.fixture(scope="module")
def result(table):
    catalogue = cs.read_catalogue(table)
    return cs.fit(catalogue, proposed(catalogue), progress=False)


@pytest.mark.slow
def test_the_unedited_proposal_finds_the_truth_and_accounts_for_every_star(table, result):
    assert result.passed and result.summary["model_check"]["status"] == "passed" and np.abs(pulls(result)).max() < 3.5
    for name, truth in {"f_parallax": 1.3, "OH_gradient": -0.055, "M_W_1O": -6.534, "outlier_share": 0.06}.items():
        assert abs(result.draws[name].mean() - truth) < 3.5 * result.draws[name].std(), name
    notes = " ".join(result.summary["notes"])
    assert result.summary["stars"] == {
        "MW": np.sum(table["mode"] == "DCEP_F"),
        "MW_1O": np.sum(table["mode"] == "DCEP_1O"),
    }
    assert "Left out 3 stars of other modes" in notes and "take the gradient's" in notes
    chance = dict(zip(result.distances["name"], result.distances["outlier_probability"], strict=True))
    assert chance[f"star-{np.argmax(table['parallax']) + 1}"] > 0.99 and np.median(list(chance.values())) < 0.06


@pytest.mark.slow
def test_the_forward_proposal_is_wrong_there_and_says_so(table):
    catalogue = cs.read_catalogue(table, where="mode=DCEP_F")
    result = cs.fit(catalogue, proposed(catalogue, likelihood="forward"), chains=2, draws=200, progress=False)
    assert np.abs(pulls(result)).max() > 5 and result.summary["model_check"]["status"] == "gross misfit"


@pytest.mark.slow
def test_it_reads_back_and_predicts_its_parallaxes(result, cli):
    result.save("out")
    again = cs.load_result("out")
    assert again.model == result.model and list(again.catalogue["mode"]) == list(result.catalogue["mode"])
    assert cli("validate", "predictive", "out")[0] == 0


@pytest.mark.slow
def test_mocks_keep_the_stars_and_draw_the_parallaxes_again(result):
    stars, mock = result.catalogue, cs.simulate(result.model, like=result.catalogue)
    for key in stars.columns:
        assert np.array_equal(mock[key], stars[key], equal_nan=key not in ("name", "population", "mode")) == (
            key != "parallax"
        )
    with pytest.raises(cs.InputError, match="keep the catalogue's"):
        cs.simulate(result.model, like=stars, stars={"MW": 10})


def small(**changes):
    """Without the sky's errors, which makes it quick."""
    catalogue = cs.read_catalogue(gaia_like(600, np.random.default_rng(1), **changes))
    return catalogue, proposed(catalogue).replace({"sky_errors": False})


@pytest.mark.slow
def test_a_deep_and_scattered_sample_is_told_that_its_density_matters():
    result = cs.fit(*small(scatter=0.35, depth=16), progress=False)
    assert "depends on the distance prior" in " ".join(result.summary["problems"] + result.summary["warnings"])


@pytest.mark.slow
def test_a_sample_without_near_stars_is_too_faint():
    catalogue, model = small(depth=17)
    result = cs.fit(
        catalogue.select(np.argsort(-catalogue["mW"] - 3.3 * catalogue["logP"])[:80]), model, progress=False
    )
    assert not result.passed and "too faint" in " ".join(result.summary["problems"])


@pytest.mark.slow
def test_a_cut_on_parallax_is_found_and_once_declared_is_modelled():
    stars = cs.read_catalogue(gaia_like(700, np.random.default_rng(2), depth=15))
    stars = stars.select(stars["parallax"] > 8 * stars["parallax_err"])
    hidden = cs.fit(stars, proposed(stars), chains=2, draws=250, progress=False).summary["model_check"]
    assert hidden["status"] == "gross misfit" and "cut on parallax" in hidden["message"]
    model = proposed(stars).replace({"campaigns": {"MW": {"cuts": {"fractional_parallax_error_max": {"at": 1 / 8}}}}})
    declared = cs.fit(stars, model, chains=2, draws=250, progress=False)
    assert "another mode" not in repr(declared)
    assert declared.summary["model_check"]["status"] == "passed" and np.abs(pulls(declared)).max() < 3.5


@pytest.mark.slow
def test_the_fit_and_its_robustness_check_both_fail_where_the_periods_disagree():
    model = cs.load_model("mw-conditional")
    stars = cs.simulate(model, stars={"C22": 150, "C27": 150})
    broken = stars["mW"] + 0.8 * np.maximum(stars["logP"] - np.median(stars["logP"]), 0)
    result = cs.fit(replace(stars, columns={**stars.columns, "mW": broken}), model, draws=500, progress=False)
    check = cs.validate_robustness(result, progress=False)
    assert not check.passed and "b_W" in check.summary["variants"]["Short periods"]["moved"]
    assert check.summary["problems"][0] in result.summary["problems"]


@pytest.mark.parametrize(
    ("columns", "count", "parts"),
    [
        ([], 200, "outliers sky_errors overtones gradient"),
        ([], 17, "overtones"),
        (["l", "b"], 200, "outliers overtones"),
        (["OH", "OH_err"], 200, "outliers sky_errors overtones"),
        (["mode"], 200, "outliers sky_errors gradient"),
    ],
)
def test_a_proposal_has_the_parts_that_the_table_supports(columns, count, parts):
    table = gaia_like(count, np.random.default_rng(0), overtones=0.4)
    table.remove_columns(columns)
    model = proposed(table)
    found = {part for part in ("outliers", "sky_errors", "overtones") if getattr(model, part)}
    found |= {"gradient" for name in model.parameters if name.endswith("OH_gradient")}
    assert found == set(parts.split())
    assert len(for_model(table, model)) == count and "REVIEW" in cs.propose_model(table)


def test_an_old_model_keeps_overtones_and_warns(table):
    catalogue = cs.read_catalogue(table, where="OH>-9")
    matched = for_model(catalogue, proposed(catalogue, likelihood="forward"))
    assert len(matched) == len(catalogue) and "follow another relation" in matched.warnings[0]
