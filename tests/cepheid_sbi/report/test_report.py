"""What a reader is told: the verdict and its checks, the band, the figures and the notebook's tables."""

import html
import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import cepheid_sbi as cs
from cepheid_sbi.report.equation import equation_of
from tests.support.models import quick
from validation.findings import CHECKS

pytestmark = pytest.mark.xdist_group("report")
ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def result():
    return cs.fit(replace(cs.simulate(quick()), band="G"), quick(), progress=False)


def statuses(made):
    return {row["name"]: row["status"] for row in made.summary["checks"]}


def test_the_verdict_comes_first_and_every_check_has_a_row(result):
    assert repr(result).startswith("Passed. These numbers can be quoted")
    expected = dict.fromkeys(("model_check", "r_hat", "ess", "divergences", "modes", "consistency"), "passed") | {
        "reddening": "not run",
        "robustness": "not run",
    }
    assert statuses(result) == expected
    short = cs.fit(result.catalogue, quick(), draws=500, check=False, progress=False)
    assert statuses(short) == expected | {"ess": "failed", "model_check": "not run", "consistency": "not run"}
    for shown in (repr(short), short._repr_html_()):
        assert (
            shown.index("Do not quote")
            < shown.index("not run")
            < shown.index("Take more draws")
            < shown.index("b_W  " if shown[0] == "F" else "<td>b_W")
        )


def test_a_stored_result_that_never_had_a_model_check_says_so():
    shown = repr(cs.load_result(ROOT / "tests/formats/1/result"))
    assert re.search(r"not run +Goodness of fit", shown) and "can be quoted" not in shown


def test_the_manual_has_an_entry_for_every_check():
    headings = re.findall(r"^### (.*)", (ROOT / "docs/verdicts.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(headings) == sorted(kind.title for kind in CHECKS.values())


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


@pytest.mark.slow
def test_the_page_starts_with_the_equation_and_ends_with_what_a_paper_needs(result, cli, monkeypatch):
    result.save("out")
    page, latex = (html.unescape(Path("out", name).read_text("utf-8")) for name in ("report.html", "table.tex"))
    assert page.index("M =") < page.index("(log P − 1)") < page.index("Passed.")
    for text in (page, latex):
        assert "true parallax = catalogue's parallax + offset" in text and "Quote the zero-point at [Fe/H]" in text
    assert "22 stars" in latex and "NUTS" not in latex
    assert "relation of 22 Cepheid stars" in page and "cepheid-sbi 0.1.0 (this software" in page
    monkeypatch.chdir("out")
    assert cli(*re.search("<pre>cepheid-sbi (fit .*)</pre>", page)[1].split())[0] == 0
    again = cs.load_result("again").draws["M_W"]
    assert abs(again.mean() - result.draws["M_W"].mean()) < 4 * (2 / 5000) ** 0.5 * again.std()


def test_the_equation_has_every_term_and_no_term_that_is_off(result):
    step = {"column": "mW", "adds_to": "parallax_offset", "shape": "step", "at": 5.0, "coefficient": 12.0}
    terms = {"slope_break": {"change": 0.4}, "metallicity_slope": {"coefficient": -0.1}, "terms": {"faint": step}}
    summary = result.summary | {"parameters": {"M_W": {"mean": -5.9, "sd": 0.02}}}
    model = result.model.replace(terms | {"relation": {"b_W": -3.3, "Z_W": 0.0, "parallax_offset": -14.0}})
    equation = equation_of(summary, model)
    assert str(equation) == (
        "M = (−5.900 ± 0.020) + (−3.3) (log P − 1) + (0.4) max(0, log(P / 10 d)) + (−0.1) (log P − 1) [O/H]"
    )
    assert "(−14) + (12) (1 if m > 5) µas" in " ".join(equation.meanings)


def test_one_wild_star_is_marked_and_stretches_no_panel(result):
    columns = {key: column.copy() for key, column in result.catalogue.columns.items()}
    columns["mW"][0] += 12
    wild = replace(result, catalogue=replace(result.catalogue, columns=columns))
    for name, panels in (("relation", 2), ("residuals", 4)):
        for before, after in zip(result.figure(name).axes[:panels], wild.figure(name).axes[:panels], strict=True):
            assert "Beyond the axis" in after.get_legend_handles_labels()[1]
            assert np.all(np.abs(after.viewLim.size) < 2 * np.abs(before.viewLim.size))


@pytest.mark.parametrize(("signs", "said"), [([-1] * 6, "6 of the Milky Way's 6 are brighter"), ([-1, 1] * 3, None)])
def test_outliers_on_one_side_are_pointed_out(result, signs, said):
    columns = {key: column.copy() for key, column in result.catalogue.columns.items()}
    columns["mW"][:6] += signs
    distances = result.distances.copy()
    distances["outlier_probability"] = 1.0 * (np.arange(len(distances)) < 6)
    changed = replace(result, catalogue=replace(result.catalogue, columns=columns), distances=distances)
    (text,) = (section.text for section in changed._sections() if section.title == "Likely outliers")
    assert said in text if said else "one side" not in text
