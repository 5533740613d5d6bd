"""The methods, sources, units and advice describe the model and the catalogue that were fitted."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser

import cepheid_sbi as cs
from cepheid_sbi.data.galaxies import LMC
from cepheid_sbi.reading import for_model
from cepheid_sbi.report.labels import CEPHEID_NOTATION, latex_label, plot_label
from simulator.model.file import to_toml
from tests.support.gaia_like import INDEX, gaia_like
from tests.support.models import quick
from validation.estimates import relation_summary
from validation.of_fits.advice import advice
from validation.of_fits.residuals import COLUMN

WIDE = {"normal": [0, 1]}


@pytest.fixture(scope="module")
def stored():
    """Of the campaign C22, which has limits on magnitude and on parallax, and the anchor N4258."""
    return cs.load_result(Path(__file__).parents[2] / "formats/1/result")


def for_a_paper(result, changes):
    """The methods and the sources, had the model been changed so."""
    changed = replace(result, model=result.model.replace(changes))
    paragraph, sources = (own for own in changed._sections() if own.title.startswith(("Methods", "Sources")))
    return paragraph.text, " ".join(sources.items)


def test_the_methods_state_the_conditions_on_rows(stored, tmp_path):
    cs.write_catalogue(stored.catalogue, tmp_path / "all.ecsv")
    cs.write_catalogue(cs.read_catalogue(tmp_path / "all.ecsv", where=["logP>0.3", "mW<30"]), tmp_path / "cut.ecsv")
    cut = replace(stored, catalogue=for_model(tmp_path / "cut.ecsv", stored.model))
    assert "only the rows with logP>0.3 and mW<30." in for_a_paper(cut, {})[0]
    assert "only the rows" not in for_a_paper(stored, {})[0]


def test_the_methods_state_every_term(stored):
    changes = {
        "reddening": {"leak": WIDE, "curvature": WIDE, "scatter": 0.1},
        "slope_break": {"change": -0.4},
        "metallicity_slope": {"coefficient": WIDE},
        "labels": {"spectra": {"offsets": {"low": WIDE}, "adds_to": "metallicity"}},
        "terms": {"by_G": {"column": "G", "at": 11.0, "adds_to": "parallax_offset", "coefficient": WIDE}},
        "anchors": {"N4258": {"photometric_offset": WIDE, "tilt": LMC.tilt, "depth": 0.02}},
    }
    text, _ = for_a_paper(stored, changes)
    for term in stored.model.replace(changes).further_terms:
        assert all(name in text for name in term.coefficients() | term.scatters())
    assert "to the parallax offset of C22: by_G × (G − 11)." in text and "b_W_break fixed at −0.4 mag/dex" in text
    assert "to the metallicities of C22" in text and "depth along the line of sight in N4258" in text


@pytest.mark.parametrize(
    ("removed", "allowed"),
    [
        ((), "lower limit on parallax"),
        (["parallax_min"], "faint limit on magnitude"),
        (["parallax_min", "mW_max"], "no cut"),
    ],
)
def test_the_linearised_likelihood_is_said_to_allow_for_the_cut_that_it_does(stored, removed, allowed):
    cuts = {"campaigns": {"C22": {"cuts": dict.fromkeys(removed, False)}}}
    text, _ = for_a_paper(stored, cuts | {"likelihood": "linearised"})
    assert f"{allowed} in C22" in text and "does not model the selection" not in text
    assert "does not model the selection" in for_a_paper(stored, cuts | {"likelihood": "chi2"})[0]


def test_a_network_is_not_said_to_have_used_a_simpler_likelihood(stored):
    text, _ = for_a_paper(replace(stored, summary=stored.summary | {"engine": "npe"}), {"likelihood": "chi2"})
    assert "forward-modelled" in text and "χ²" not in text


@pytest.mark.parametrize(("tilt", "is_cited"), [(LMC.tilt, True), (LMC.tilt | {"inclination": 30.0}, False)])
def test_the_plane_of_the_lmc_is_cited_where_it_is_used(stored, tilt, is_cited):
    for text in for_a_paper(stored, {"anchors": {"N4258": {"tilt": tilt}}}):
        assert ("Jacyszyn-Dobrzeniecka et al. 2016" in text) == is_cited


@pytest.mark.parametrize(
    ("column", "shape", "adds_to", "unit"),
    [
        ("phot_g_mean_mag", "slope", "parallax_offset", "µas/mag"),
        ("mW", "slope", "parallax_offset", "µas/mag"),
        ("bp_rp", "slope", "parallax_offset", "µas/mag"),
        ("b", "slope", "parallax_offset", "µas/deg"),
        ("logP", "slope", "magnitude", "mag/dex"),
        ("A_$^{2}#", "slope", "magnitude", "mag per unit of A_$^{2}#"),
        ("Gmag", "step", "parallax_offset", "µas"),
    ],
)
def test_a_slopes_unit_includes_its_columns(column, shape, adds_to, unit):
    term = {"column": column, "shape": shape, "adds_to": adds_to, "coefficient": WIDE}
    assert quick().replace({"terms": {"extra": term}}).units["extra"] == unit
    for label in (plot_label("b_W", unit), f"${latex_label('extra', unit, CEPHEID_NOTATION)}$"):
        assert MathTextParser("path").parse(label).width > 0


def test_a_covariates_coefficient_is_a_slope_too():
    assert cs.load_model("mw-q-colour").units["c_W"] == "mag per unit of Q"


def test_the_model_files_comment_names_every_likelihood():
    (line,) = (line for line in to_toml(quick()).splitlines() if line.startswith("likelihood"))
    assert all(f"'{name}'" in line for name in ("forward", "conditional", "chi2", "linearised"))


@pytest.fixture(scope="module")
def reddened():
    return cs.read_catalogue(gaia_like(200, np.random.default_rng(0), leak=0.0), **INDEX)


def test_the_preferred_coefficient_leaves_no_linear_trend_under_a_curvature(reddened):
    model = cs.load_model(cs.propose_model(reddened)).replace({"reddening": {"curvature": WIDE}})
    draws = {"M_W": np.full(2, -6.0), "leak": np.full(2, -0.3), "leak_curvature": np.full(2, 0.1)}
    preferred = relation_summary(draws, model, for_model(reddened, model))["preferred_coefficient"]["mean"]
    EBV = reddened["EBV"]
    left = -0.3 * EBV + 0.1 * EBV**2 - (preferred - 1.9) * 1.26 * EBV
    assert abs(np.polyfit(EBV, left, 1)[0]) < 1e-9


@pytest.mark.parametrize(("largest", "said"), [(3.0, "RUWE<1.4"), (1.4, "RUWE<1.2"), (1.15, 'column = "RUWE"')])
def test_no_cut_is_advised_that_every_star_passes(stored, largest, said):
    columns = stored.catalogue.columns | {"RUWE": np.linspace(largest, 0.8, len(stored.catalogue))}
    assert said in advice(stored.model, replace(stored.catalogue, columns=columns), [COLUMN + "RUWE"])[0]


def test_no_table_is_advised_that_the_model_has(stored):
    model = stored.model.replace({"slope_break": {"change": WIDE}, "sky_errors": {}})
    for kind, said in (("period", "add a [slope_break]"), ("position", "add [sky_errors]")):
        assert said in advice(stored.model, stored.catalogue, [kind])[0]
        assert said not in advice(model, stored.catalogue, [kind])[0]
