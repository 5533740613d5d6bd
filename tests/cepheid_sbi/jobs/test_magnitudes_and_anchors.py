"""Stars of different magnitudes are never one relation, and none that was asked for is left out in silence."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from tests.support.models import quick

pytestmark = [pytest.mark.xdist_group("magnitudes"), pytest.mark.usefixtures("shorter_chains")]


def table():
    mock = Table(dict(cs.simulate(quick()).columns))
    for band in ("Gmag", "Hmag", "Vmag", "Imag"):
        mock[band] = mock["mW"]
    mock["bp_rp"] = 1e-6
    return mock


@pytest.fixture(scope="module")
def in_g():
    stars = cs.read_catalogue(table(), wesenheit="Gmag,1.9,bp_rp")
    return cs.fit(stars, quick(), draws=100, check=False, progress=False)


def test_the_definition_is_stored_and_printed(in_g, tmp_path):
    in_g.save(tmp_path / "g")
    again = cs.load_result(tmp_path / "g")
    assert again.catalogue.magnitude == again.summary["relation"]["magnitude"] == "G − 1.90 (BP − RP)"
    assert "G − 1.90 (BP − RP)" in (tmp_path / "g/report.html").read_text("utf-8")
    assert "G $-$ 1.90 (BP $-$ RP)" in (tmp_path / "g/table.tex").read_text("utf-8")


def test_another_band_has_no_place_in_sh0es(in_g):
    assert np.isnan(in_g.distances["sh0es_residual"]).all() and "distance_residuals" not in in_g.summary
    with pytest.raises(cs.InputError, match="cannot go into the ladder"):
        cs.h0(in_g)


def test_only_the_fundamental_mode_has_a_sh0es_residual():
    modes = table()
    modes["mode"] = ["1O"] + ["F"] * 21
    stars = cs.read_catalogue(modes, magnitude="H,0.386,V,I")
    result = cs.fit(stars, quick(), draws=100, check=False, progress=False)
    assert np.isnan(result.distances["sh0es_residual"]).tolist() == [True] + [False] * 21


@pytest.mark.usefixtures("real_data")
def test_joining_is_refused_if_magnitudes_differ_and_warned_of_if_unknown():
    for options in ({"wesenheit": "Gmag,1.9,bp_rp"}, {"wesenheit": "Hmag,0.461,Vmag,Imag"}, {"magnitude": "G"}):
        with pytest.raises(cs.InputError, match="One relation cannot describe both"):
            cs.read_catalogue(table(), anchors="sh0es", **options)
    assert "does not say whether" in cs.read_catalogue(table(), anchors="sh0es").warnings[0]
    joined = cs.read_catalogue(table(), anchors="sh0es", wesenheit="Hmag,0.386,Vmag,Imag")
    assert not joined.warnings
    with pytest.raises(cs.InputError, match="One relation cannot"):  # as an earlier release could store it
        for_model(replace(joined, band="G", magnitude=""), cs.load_model("c27"))


@pytest.mark.usefixtures("real_data")
def test_anchors_that_the_model_lacks_are_warned_of_and_the_proposal_knows_them():
    joined = cs.read_catalogue(table(), anchors="sh0es", magnitude="H,0.386,V,I")
    assert "count for nothing" in for_model(joined, quick()).warnings[0]
    assert not for_model(cs.read_catalogue("sh0es"), cs.load_model("mw")).warnings
    assert cs.load_model(cs.propose_model(joined)).anchors == cs.load_model("baseline").anchors


def test_an_anchor_of_overtones_keeps_its_stars():
    stars = Table(dict(cs.simulate("c27").columns))
    stars["mode"] = np.where(stars["population"] == "LMC", "1O", "F")
    stars["population"] = np.where(stars["population"] == "LMC", "LMC_1O", stars["population"])
    model = cs.load_model(cs.propose_model(stars))
    assert for_model(stars, model).counts["LMC_1O"] == 69 and model.is_overtone("LMC_1O")


@pytest.mark.slow
def test_the_proposal_can_be_fitted_as_it_is():
    stars = cs.simulate(quick())
    assert (
        cs.fit(stars, cs.propose_model(stars), draws=50, check=False, progress=False).model.likelihood == "conditional"
    )


@pytest.mark.parametrize(
    "command",
    [
        "model --from mock.ecsv --out mock.ecsv",
        "model --from mock.ecsv --out link.ecsv",
        "data show mock.ecsv --out ./mock.ecsv",
        "simulate --like mock.ecsv --out mock.ecsv",
        "model child.toml --out parent.toml",
        "fit result/catalogue.ecsv --model result/model.toml --out result",
        "validate predictive result --out result",
    ],
)
def test_no_command_writes_over_its_input(command, cli):
    cli("simulate")
    Path("link.ecsv").symlink_to("mock.ecsv")
    Path("parent.toml").write_text('extends = "mw"')
    Path("child.toml").write_text('extends = "parent.toml"')
    shutil.copytree(Path(__file__).parents[2] / "formats/1/result", "result")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    status, printed = cli(*command.split(), "--overwrite")
    assert status == 2 and "which this command reads" in printed
    assert before == {path: path.read_bytes() for path in Path().rglob("*.*")}
