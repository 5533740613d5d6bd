"""The further terms, each put by hand into a sample from the independent generator."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from tests.support.gaia_like import INDEX, TRUTH, gaia_like
from tests.support.models import quick
from validation.of_fits.reliability import check_sample

pytestmark = [pytest.mark.xdist_group("terms"), pytest.mark.usefixtures("shorter_chains")]
WIDE = {"normal": [0, 1]}
QUICK = {"draws": 300, "progress": False}
TERMS = {
    "slope_break": {"change": WIDE},
    "metallicity_slope": {"coefficient": WIDE},
    "labels": {"camera": {"offsets": {"old": WIDE}}, "spectra": {"offsets": {"2": WIDE}, "adds_to": "metallicity"}},
    "terms": {
        "per_amplitude": {"column": "amplitude", "coefficient": WIDE},
        "faint": {
            "column": "G",
            "adds_to": "parallax_offset",
            "shape": "step",
            "at": 11,
            "coefficient": {"normal": [0, 50]},
        },
    },
}
PUT_IN = {
    "b_W_break": 0.9,
    "b_W_OH": 0.0,
    "mW_offset[camera=old]": 0.15,
    "OH_offset[spectra=2]": -0.2,
    "per_amplitude": 0.4,
    "faint": 25.0,
}


@pytest.fixture(scope="module")
def stars():
    rng = np.random.default_rng(3)
    table = gaia_like(700, rng, slope_break=PUT_IN["b_W_break"])
    table["camera"] = rng.choice(["old", "new"], 700)
    table["spectra"] = rng.choice([1, 2], 700)
    table["amplitude"] = rng.normal(0, 0.3, 700)
    table["G"] = table["mW"] + rng.normal(3.5, 1, 700)
    table["mW"] += 0.15 * (table["camera"] == "old") + 0.4 * table["amplitude"]
    table["OH"] -= 0.2 * (table["spectra"] == 2)
    table["parallax"] -= 0.025 * (table["G"] > 11)
    table["distance"] = 1 / table["parallax"]
    return cs.read_catalogue(table, keep=["camera", "spectra", "amplitude", "G", "distance"])


@pytest.fixture(scope="module")
def plain(stars):
    return cs.fit(stars, cs.propose_model(stars), **QUICK)


@pytest.fixture(scope="module")
def whole(stars, plain):
    return cs.fit(stars, plain.model.replace(TERMS), progress=False, log_likelihood=False)


@pytest.mark.slow
def test_each_term_is_recovered(whole):
    assert whole.passed, whole
    for name, truth in (TRUTH | PUT_IN).items():
        assert abs(whole.draws[name].mean() - truth) < 3.5 * whole.draws[name].std(), name
    assert "Reddening could not be checked" in " ".join(repr(whole).split())


@pytest.mark.slow
def test_a_term_in_a_column_that_goes_with_distance_is_warned_of_unless_the_dust_is_modelled(whole):
    (warning,) = [text for text in whole.summary["warnings"] if "correlates with distance" in text]
    assert "[terms.faint]" in warning
    for changes in ({"reddening": {"leak": 0.0}}, {"terms": {"faint": {"coefficient": 25.0}}}):
        assert not check_sample(whole.model.replace(changes), whole.catalogue, whole.draws).warnings


@pytest.mark.slow
def test_the_model_check_names_the_term_that_would_mend_a_trend(plain):
    check = plain.summary["model_check"]
    assert check["status"] == "gross misfit" and "MW.column distance" not in check["tests"]
    assert '[labels."camera"]' in check["message"] and 'column = "amplitude"' in check["message"]


@pytest.mark.slow
def test_compare_tells_the_terms_that_are_needed(plain, whole, cli):
    plain.save("plain")
    whole.save("whole")
    assert cli("compare", "plain", "whole", "--out", "both")[0] == 0
    found = json.loads(Path("both/summary.json").read_text("utf-8"))["results"]["whole"]
    assert {name: row["needed"] for name, row in found["added_terms"].items()} == {
        name: bool(value) for name, value in PUT_IN.items()
    }
    assert found["score"]["mean"] > 3 * found["score"]["sd"]


@pytest.mark.slow
def test_a_network_learns_them_and_keeps_them(stars, whole, tmp_path):
    cs.train(stars, whole.model, simulations=3000, epochs=3, progress=False).save(tmp_path / "network")
    raw = cs.infer(stars, tmp_path / "network", reweight=False, check=False).draws
    for name in PUT_IN:
        exact = whole.draws[name]
        assert abs(raw[name].mean() - exact.mean()) < exact.std() and 0.6 < raw[name].std() / exact.std() < 1.5, name


@pytest.mark.slow
def test_other_samples_get_a_table_and_a_figure_and_no_score(plain, whole, tmp_path):
    other = cs.fit(cs.simulate(quick()), quick(), **QUICK)
    check = cs.compare(plain, whole, other)
    assert check.passed and "because the results are of different stars" in check.summary["conclusions"][0]
    check.save(tmp_path / "three")
    assert (tmp_path / "three/figures/results.pdf").exists()
    assert len((tmp_path / "three/table.csv").read_text("utf-8").splitlines()) == 4


@pytest.mark.slow
def test_two_exact_answers_to_one_question_are_not_told_to_train():
    mock = cs.simulate(quick())
    other = quick().replace({"relation": {"M_W": {"normal": [-5.5, 0.02]}}})
    check = cs.compare(*(cs.fit(mock, model, **QUICK) for model in (quick(), other)))
    assert not check.passed and "Both are exact" in repr(check) and "rain on more" not in repr(check)


def test_the_proposals_comments_work_once_they_are_switched_on():
    table = gaia_like(100, np.random.default_rng(0), leak=0.0)
    table["survey"] = np.resize(["a", "b", "b"], 100)
    stars = cs.read_catalogue(table, keep="survey", **INDEX)
    model = cs.load_model(re.sub(r"^# ", "", cs.propose_model(stars), flags=re.MULTILINE))
    switched_on = {term.key for term in model.further_terms} - cs.load_model(cs.propose_model(stars)).terms.keys()
    assert switched_on == {"reddening", "slope_break", "metallicity_slope", "survey", "faint_step"}
    assert len(for_model(stars, model)) == 100


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terms": {"c": {"column": "mW", "coefficient": 1.0}}}, "cannot depend on mW"),
        ({"terms": {"c": {"column": "OH", "shape": "step", "coefficient": 1.0}}}, "must be linear in OH"),
        ({"terms": {"c": {"column": "absent", "coefficient": 1.0}}}, 'no column absent.*keep="absent"'),
        ({"terms": {"c": {"column": "camera", "coefficient": 1.0}}}, "holds text"),
        ({"labels": {"camera": {"offsets": {"Old": 0.1}}}}, "Did you mean 'old'"),
        ({"slope_break": {"change": 0.1, "populations": ["LMC"]}}, "no population 'LMC'"),
    ],
)
def test_a_term_that_cannot_work_is_refused(stars, changes, message):
    with pytest.raises(cs.InputError, match=message):
        for_model(stars, cs.load_model(cs.propose_model(stars)).replace(changes))


def test_a_term_that_a_forward_cut_cannot_take_has_no_likelihood():
    model = cs.load_model("mw").replace({"terms": {"c": {"column": "b", "coefficient": WIDE}}})
    with pytest.raises(cs.InputError, match="mW_max with c, which depends on b"):
        cs.fit(cs.simulate(model), model)


def test_a_terms_scatter_reaches_the_mocks():
    def spread(changes):
        stars = cs.simulate(quick().replace(changes), stars={"C27": 2000})
        return np.std(stars["mW"] + 3.3 * stars["logP"] + 5 * np.log10(stars["parallax"]))

    assert spread({}) < 0.2 < 2.5 < spread({"reddening": {"leak": 0.0, "scatter": 5.0}})
