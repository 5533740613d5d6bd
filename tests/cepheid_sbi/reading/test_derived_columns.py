"""Quantities that a table gives in another form, or twice."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import cepheid_sbi as cs

PARALLAX = np.array([0.62, 0.55, 0.31, -0.04, 0.3, 0.58])
ERROR = np.array([0.02, 0.03, 0.05, 0.06, 0.025, 0.015])
RATIO = PARALLAX / ERROR
OH = np.array([-0.2, -0.1, 0.0, 0.1, 0.05, -0.3])
STARS = {"name": list("ABCDEF"), "period": [5.5, 6, 7.5, 11, 22, 8], "mW": [8.1, 7.9, 8.6, 9.4, 8.8, 7.2]}


def read(further, units=None, **options):
    return cs.read_catalogue(Table(STARS | {"mW_err": [0.02] * 6} | further, units=units), **options)


@pytest.mark.parametrize(
    ("further", "chosen", "shift"),
    [
        ({"parallax": PARALLAX, "parallax_over_error": RATIO}, {}, 0),
        ({"Plx": PARALLAX, "RPlx": RATIO}, {}, 0),
        ({"plx": PARALLAX, "plx_snr": abs(RATIO)}, {}, 0),
        ({"Plx": PARALLAX, "q": RATIO}, {"parallax_over_error": "q"}, 0),
        ({"Plx": PARALLAX, "RPlx": RATIO, "zp": [-0.03] * 6}, {"parallax_correction": "zp"}, 0.03),
        ({"Plx": PARALLAX, "RPlx": RATIO, "plxcorr": PARALLAX + 0.03}, {"parallax": "plxcorr"}, 0.03),
        (
            {"Plx": PARALLAX, "RPlx": RATIO, "L21": PARALLAX + 0.03},
            {"parallax": "L21", "parallax_over_error": "RPlx"},
            0.03,
        ),
        ({"Plx_1": PARALLAX + 0.1, "RPlx_1": RATIO / 2, "Plx_2": PARALLAX, "RPlx_2": RATIO}, {"parallax": "Plx_2"}, 0),
    ],
)
def test_errors_come_from_the_ratio_and_the_uncorrected_parallax(further, chosen, shift):
    stars = read(further, columns=chosen)
    np.testing.assert_allclose([stars["parallax"], stars["parallax_err"]], [PARALLAX + shift, ERROR])
    assert not stars.warnings


def test_errors_from_the_ratio_have_the_parallaxes_unit_and_ignore_lindegrens_correction():
    inputs = {"phot_g_mean_mag": 9.0, "nu_eff_used_in_astrometry": 1.4, "pseudocolour": 1.4, "ecl_lat": 20.0}
    further = {key: [value] * 6 for key, value in (inputs | {"astrometric_params_solved": 31}).items()}
    further |= {"parallax": 1000 * PARALLAX, "parallax_over_error": RATIO}
    stars = read(further, {"parallax": "uas"}, gaia_zero_point=True)
    assert np.all(stars["parallax"] > PARALLAX + 0.01)
    np.testing.assert_allclose(stars["parallax_err"], ERROR)
    cut = read(further, {"parallax": "uas"}, gaia_zero_point=True, where="parallax_over_error>5")
    assert not cut.parallax_cuts and "biases the fit" in cut.warnings[0]


def test_a_ratio_of_other_parallaxes_is_not_used_in_silence():
    with pytest.raises(cs.InputError, match=r"has no parallax_err.*If RPlx gives the errors of hst"):
        read({"Plx": PARALLAX, "RPlx": RATIO, "hst": PARALLAX + 0.1}, columns={"parallax": "hst"})
    assert "ratio is of the uncorrected" in read({"plxcorr": PARALLAX, "RPlx": RATIO}).warnings[0]
    with pytest.raises(cs.InputError, match="over its error, and not the error"):
        read({"Plx": PARALLAX, "RPlx": RATIO / 20}, columns={"parallax_err": "RPlx"})


def test_a_star_whose_ratio_is_blank_or_zero_is_left_out():
    stars = read({"Plx": PARALLAX, "RPlx": [31, 0, np.nan, -999, 12, 29]})
    assert "".join(stars["name"]) == "AEF"


@pytest.mark.parametrize("column", ["RPlx", "parallax_over_error"])
@pytest.mark.parametrize("error", [ERROR, np.array([0.02, 0.02, 0.05, 0.06, 0.02, 0.02])])
def test_a_cut_on_the_ratio_is_declared(error, column):
    stars = read({"Plx": PARALLAX, "RPlx": PARALLAX / error}, where=f"{column}>5")
    assert "".join(stars["name"]) == "ABCEF"
    assert stars.parallax_cuts == {"fractional_parallax_error_max": {"at": pytest.approx(0.2), "width": 0}}


@pytest.mark.parametrize(
    ("name", "zero"), [("metal-8.69", 8.69), ("metal_8_69", 8.69), ("12+log(O/H)−8.66", 8.66), ("OH-8.9", 8.9)]
)
def test_an_abundance_less_the_constant_in_its_name(name, zero):
    np.testing.assert_allclose(read({name: OH + 8.69 - zero})["OH"], OH, atol=1e-12)
    np.testing.assert_allclose(read({name: OH + 8.69 - zero, "[Fe/H]": OH})["OH"], OH + 0.06)


@pytest.mark.parametrize("name", ["metal", "[M/H]", "feh_spec", "mh_gspphot", "OH_gas"])
def test_a_column_that_may_be_a_metallicity_is_named(name):
    stars = read({name: OH, f"e_{name}": [0.1] * 6, "mh": OH + 8, "method": OH})
    assert np.isnan(stars["OH"]).all()
    assert any(f"no metallicity, though {name} may be one" in note for note in stars.notes)


PLACE = SkyCoord([137.89, 138.9, 0.001, 143.07, 146.8, 44.9], [31.7, -0.5, 31.5, -61.3, 31.5, 3.7], unit="deg")
COMPUTED = {"_RAJ2000": PLACE.ra.deg, "_DEJ2000": PLACE.dec.deg}


@pytest.mark.parametrize(
    "own",
    [
        {"RAJ2000": PLACE.ra.to_string("hour", sep=" "), "DEJ2000": PLACE.dec.to_string(sep=" ", alwayssign=True)},
        {"RAJ2000": ["09 11.6"] * 6, "DEJ2000": ["+31 42"] * 6},
        {"RA_ICRS": (PLACE.ra.deg - 0.002) % 360, "DE_ICRS": [np.nan, *PLACE.dec.deg[1:]]},
        {"_Glon": PLACE.galactic.l.deg, "_Glat": PLACE.galactic.b.deg}
        | {"GLON": PLACE.galactic.l.deg.round(2), "GLAT": PLACE.galactic.b.deg.round(2)},
    ],
)
def test_a_position_that_is_there_twice(own):
    stars = read(COMPUTED | own)
    np.testing.assert_allclose([stars["l"], stars["b"]], [PLACE.galactic.l.deg, PLACE.galactic.b.deg])
    with pytest.raises(cs.InputError, match="which column is ra"):
        read(COMPUTED | {"RAJ2000": PLACE.ra.deg + 0.5})


@pytest.mark.parametrize(
    "label", ["SO", "TO", "FO/SO", "F/FO/SO", "DCEP_SO", "T2", "P2C", "T2C", "Pop II", "BLH", "AC"]
)
def test_other_modes_and_types_are_known(label):
    stars = read({"Type": ["F", "F", "FO", "F", "F", label]})
    assert stars["mode"].tolist() == ["F", "F", "1O", "F", "F", label] and not stars.warnings
    assert read({"Type": [label] * 6})["mode"].tolist() == [label] * 6


def test_the_advice_on_an_unknown_label_does_not_pick_one_to_be_a_cepheid():
    (warning,) = read({"Type": ["F", "F", "F", "F", "F", "MIRA"]}).warnings
    assert "set apart: MIRA" in warning and "=MIRA" not in warning


@pytest.mark.parametrize("name", ["Z_84", "z850", "met84", "OH_86"])
def test_a_number_in_a_name_is_not_always_a_subtracted_abundance(name):
    assert np.isnan(read({name: OH})["OH"]).all()
