"""DR3's zero-point and sky covariance never reach DR4's parallaxes in silence."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from cepheid_sbi.reading.quantities.zero_point import offset_warnings

pytestmark = pytest.mark.usefixtures("cli")  # for its empty folder
COUNT = 60
INPUTS = {"phot_g_mean_mag": 9.0, "nu_eff_used_in_astrometry": 1.4, "pseudocolour": 1.4, "ecl_lat": 20.0}
DR3 = INPUTS | {"astrometric_params_solved": 31}
DR4_NAMES = [f"Gaia DR4 {4000 + row}" for row in range(COUNT)]
DR3_NAMES = [f"Gaia DR3 {3000 + row}" for row in range(COUNT)]
_RNG = np.random.default_rng(0)
LOG_P, PARALLAX, L, B = _RNG.uniform([0.5, 0.3, 0, -3], [1.5, 1, 360, 3], (COUNT, 4)).T
MW = -5.9 - 3.3 * (LOG_P - 1) + 10 - 5 * np.log10(PARALLAX) + _RNG.normal(0, 0.08, COUNT)


def read(further, parallax="parallax", file="stars.csv", **options):
    table = Table({"name": [f"V{row} Cyg" for row in range(COUNT)], "l": L, "b": B, "logP": LOG_P, "mW": MW})
    for name, values in ({"mW_err": 0.02, parallax: PARALLAX, f"{parallax}_error": 0.02} | further).items():
        table[name] = values
    table.write(file, overwrite=True)
    return cs.read_catalogue(file, columns={"parallax": parallax} | options.pop("columns", {}), **options)


def is_dr4(stars):
    return any("look like Gaia DR4's" in note for note in stars.notes)


@pytest.mark.parametrize(
    ("further", "where"),
    [
        ({"tentative_parallax_bias": -0.01}, {}),
        ({"astrometric_params": 31}, {}),
        ({"designation": DR4_NAMES}, {}),
        ({"GaiaDR4": 4000}, {}),
        ({"dr4_source_id": 4000}, {}),
        ({"ref_epoch": 2017.5}, {}),
        ({"Epoch": 2017.5}, {}),
        ({"Epoch": "J2017.5"}, {}),
        ({"release": "DR4"}, {}),
        ({"release": ["DR3"] * 30 + ["DR4"] * 30}, {}),
        ({"origin": "Gaia DR4"}, {}),
        ({}, {"file": "cepheids_dr4.csv"}),
        (DR3, {"parallax": "plx_DR4"}),
        (
            {"parallax_1": 0.5, "astrometric_params_solved_1": 31, "designation_2": DR4_NAMES},
            {"parallax": "parallax_2"},
        ),
    ],
)
def test_lindegrens_correction_is_refused_for_dr4(further, where):
    stars = read(INPUTS | further, **where)
    assert is_dr4(stars) and "gaia_zero_point" not in " ".join(stars.notes)
    np.testing.assert_allclose(stars["parallax"], PARALLAX)
    with pytest.raises(cs.InputError, match="for Gaia DR3, and these parallaxes look like DR4's"):
        read(INPUTS | further, gaia_zero_point=True, **where)


@pytest.mark.parametrize(
    ("further", "where"),
    [
        ({"RAVE_DR4": 12, "addr4": 1}, {}),
        ({"Epoch": 2017.5 + np.arange(COUNT), "release": "DR3", "field": "DR4"}, {}),
        ({"designation": DR4_NAMES, "parallax": 0.5}, {"parallax": "plx_dr3", "columns": {key: key for key in DR3}}),
        ({"parallax_dr4": 0.5, "designation_dr4": DR4_NAMES}, {}),
        ({"parallax_2": 0.5, "astrometric_params_2": 31}, {}),
    ],
)
def test_dr3s_parallaxes_beside_dr4s_columns_are_corrected(further, where):
    stars = read(DR3 | further, gaia_zero_point=True, **where)
    assert not is_dr4(stars) and not stars.warnings and np.all(stars["parallax"] > PARALLAX + 0.01)


def test_a_table_with_signs_of_both_releases_is_corrected_with_a_warning():
    stars = read(DR3 | {"designation": DR4_NAMES}, gaia_zero_point=True)
    assert stars.gaia_zero_point == "applied" and "look like DR4's, because the column designation" in stars.warnings[0]


def test_of_twin_columns_each_parallax_has_its_own_release():
    rows = [f"Gaia DR3 {n},0.5,0.02,Gaia DR4 {n},0.6,0.01,{5 + n},7.5,0.02" for n in range(4)]
    Path("twins.csv").write_text("\n".join(["designation,plx,e_plx," * 2 + "period,mW,mW_err", *rows]))
    chosen = [{"name": "designation#2", "parallax": f"plx#{number}"} for number in (1, 2)]
    assert [is_dr4(cs.read_catalogue("twins.csv", columns=own)) for own in chosen] == [False, True]


def test_the_advice_is_dr4s_own_correction():
    model = cs.load_model("mw-conditional").replace({"relation": {"parallax_offset": {"normal": [0, 10]}}})
    raw = read({"tentative_parallax_bias": -0.01, "ruwe": 1.0})
    (warning,) = offset_warnings(model, raw, {})
    assert "tentative_parallax_bias" in warning and "gaia_zero_point" not in warning
    corrected = read({"tentative_parallax_bias": -0.01}, columns={"parallax_correction": "tentative_parallax_bias"})
    np.testing.assert_allclose(corrected["parallax"], PARALLAX + 0.01)
    assert not offset_warnings(model, corrected, {})


def test_the_release_survives_a_saved_catalogue_and_reaches_the_model_and_the_verdict():
    cs.write_catalogue(read({"astrometric_params": 31}), "saved.ecsv")
    stars = cs.read_catalogue("saved.ecsv")
    proposal = cs.propose_model(stars)
    assert "look like DR4's" in proposal.partition("[sky_errors]")[2].partition("\n[")[0]
    model = cs.load_model(proposal)
    (warning,) = offset_warnings(model, for_model(stars, model), {})
    assert "[sky_errors] is the angular covariance of DR3's" in warning
    assert not offset_warnings(model.replace({"sky_errors": False}), stars, {})
    with pytest.raises(cs.InputError, match="look like DR4's"):
        cs.read_catalogue("saved.ecsv", gaia_zero_point=True)
    earlier = read(DR3)
    assert "DR4" not in cs.propose_model(earlier) and not offset_warnings(model, earlier, {})


def test_the_release_survives_matching_and_reaches_other_samplers():
    stars = read({"astrometric_params": 31})
    matched = cs.join_catalogues([stars, Table({"name": stars["name"], "FeH": np.full(COUNT, 0.1)})], on="name")
    with pytest.warns(UserWarning, match="angular covariance of DR3's"):
        cs.log_posterior(matched, cs.propose_model(matched))


@pytest.mark.parametrize(
    ("file", "expected"),
    [("gaia_dr4_averages.csv", True), ("ages_dr4.csv", True), ("vvv_dr5_gaiadr4.csv", True), ("ogle_dr4.csv", False)],
)
def test_only_another_surveys_own_release_is_ignored_in_a_files_name(file, expected):
    assert is_dr4(read({}, file=file)) == expected


def test_a_files_name_counts_beside_dr3s_columns_and_in_a_match():
    stars = read(DR3, file="gaia_dr4.csv", gaia_zero_point=True)
    assert "look like DR4's, because the table's name" in stars.warnings[0]
    read({}, file="astrometry_dr4.csv")
    iron = Table({"name": stars["name"], "FeH": np.full(COUNT, 0.1)})
    assert is_dr4(cs.join_catalogues([iron, "astrometry_dr4.csv"], on="name"))


@pytest.mark.parametrize("name", ["parallax_uncorrected", "plx_nocorr", "parallax_not_corrected"])
def test_a_parallax_named_uncorrected_is_raw_and_takes_the_correction(name):
    assert read(DR3, parallax=name).gaia_zero_point == "raw"
    corrected = read(DR3, parallax=name, gaia_zero_point=True)
    np.testing.assert_allclose(corrected["parallax"], read(DR3, gaia_zero_point=True)["parallax"])
    with pytest.raises(cs.InputError, match="corrected already"):
        read(DR3, parallax="parallax_corrected", gaia_zero_point=True)
