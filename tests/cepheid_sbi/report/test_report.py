"""What a reader is told: the verdict and its checks, the band, the figures and the notebook's tables."""

import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import cepheid_sbi as cs
from tests.support.models import quick
from validation.findings import QUESTIONS

pytestmark = pytest.mark.xdist_group("report")
ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def result():
    return cs.fit(replace(cs.simulate(quick()), band="G"), quick(), progress=False)


def statuses(made):
    return {row["name"]: row["status"] for row in made.summary["checks"]}


def test_the_verdict_comes_first_and_every_check_has_a_row(result):
    assert repr(result).startswith("Passed. These numbers can be quoted")
    expected = dict.fromkeys(("model_check", "r_hat", "ess", "divergences", "modes"), "passed") | {
        "reddening": "not run",
        "robustness": "not run",
    }
    assert statuses(result) == expected
    short = cs.fit(result.catalogue, quick(), draws=500, check=False, progress=False)
    assert statuses(short) == expected | {"ess": "failed", "model_check": "not run"}
    for shown in (repr(short), short._repr_html_()):
        assert (
            shown.index("Do not quote")
            < shown.index("not run")
            < shown.index("Take more draws")
            < shown.index("b_W  " if shown[0] == "F" else "<td>b_W")
        )


def test_a_stored_result_that_never_had_a_model_check_says_so():
    shown = repr(cs.load_result(ROOT / "tests/formats/1/result"))
    assert re.search(r"not run +Does the model describe", shown) and "can be quoted" not in shown


def test_the_manual_has_an_entry_for_every_check():
    headings = re.findall(r"^### (.*)", (ROOT / "docs/verdicts.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(headings) == sorted(question.asks for question in QUESTIONS.values())


def test_labels_follow_the_band_and_the_zero_point_is_also_given_for_solar_iron(result, tmp_path):
    result.save(tmp_path / "out")
    latex = (tmp_path / "out/table.tex").read_text("utf-8")
    assert "M^W_{G,1}" in latex and "H,1" not in latex and "P = 10 d" in latex and "at [Fe/H] = 0" in latex
    assert "M^W_{G,1}" in (tmp_path / "out/chains/posterior.paramnames").read_text("utf-8")
    assert any("M^W_{G,1}" in panel.get_xlabel() for panel in cs.load_result(tmp_path / "out").figure("corner").axes)
    solar = result.draws["M_W"] + 0.06 * result.draws["Z_W"]  # a star of [Fe/H] = 0 has [O/H] = 0.06
    assert result.summary["relation"]["M_W_at_FeH_0"]["mean"] == pytest.approx(solar.mean())


@pytest.mark.parametrize(
    ("columns", "recipe", "band"),
    [
        (["W_G"], None, "G"),
        (["mWH"], None, "H"),
        (["mW"], None, ""),
        (["Wmag"], None, ""),
        (["phot_g_mean_mag", "bp_rp"], "phot_g_mean_mag,1.9,bp_rp", "G"),
        (["Ksmag", "Jmag"], "Ksmag,0.735,Jmag,Ksmag", "Ks"),
    ],
)
def test_the_band_comes_from_the_table_or_is_left_unsaid(columns, recipe, band):
    table = Table({"logP": [0.9, 1.1], "parallax": [1.0, 0.5], "parallax_err": [0.02, 0.02]})
    for number, name in enumerate(columns):
        table[name] = [5.0, 6.0] if number == 0 or name == "Jmag" else [1.1, 1.2]
    assert cs.read_catalogue(table, wesenheit=recipe, columns={"mW_err": 0.02}).band == band


def test_every_figure_can_be_had_and_the_residuals_show_a_planted_outlier(result):
    for name in ("corner", "relation", "map", "residuals"):
        assert result.figure(name)._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(cs.InputError, match="corner, relation, map, residuals"):
        result.figure("residual")
    stars = result.catalogue
    bright = replace(stars, columns={**stars.columns, "mW": stars["mW"] - (np.arange(len(stars)) == 4)})
    lines = replace(result, catalogue=bright).figure("residuals").axes[1].lines
    ringed = next(line for line in lines if line.get_label() == "Beyond 3σ (1)")
    assert ringed.get_xdata() == [bright["mW"][4]] and ringed.get_ydata() < -3


def test_a_notebook_shows_tables_in_which_names_stay_text():
    name = "<img src=x>"
    model = quick().replace({"campaigns": {"C27": False, name: quick().campaigns["C27"].model_dump(exclude_none=True)}})
    result = cs.fit(mock := cs.simulate(model), model, draws=100, progress=False)
    for shown in (model, mock, result, cs.validate_predictive(result, progress=False)):
        html = shown._repr_html_()
        assert "<table" in html and "&lt;img src=x&gt;" in html and name not in html


def test_a_figure_leaves_the_callers_logging_as_it_was():
    logging.disable(logging.ERROR)
    try:
        cs.load_result(Path(__file__).parents[2] / "formats/1/result").figure("corner")
        assert logging.root.manager.disable == logging.ERROR
    finally:
        logging.disable(logging.NOTSET)
