"""Reading several bands, stacking tables of different bands, and matching tables by position."""

import numpy as np
import pytest
from astropy.table import Table

import cepheid_sbi as cs
from tests.support import many_bands


@pytest.fixture
def table():
    return many_bands.dusty_galaxy(30, 25.0, np.random.default_rng(0), bands=("V", "I", "K"))


def test_each_band_finds_its_columns_and_a_star_may_lack_any(table, tmp_path):
    table.rename_columns(["Kmag", "e_Kmag"], ["mine", "e_mine"])
    table["Vmag"][0] = table["mine"][1] = np.nan
    stars = cs.read_catalogue(table, bands="V,I,K=mine")
    assert len(stars) == 30
    np.testing.assert_array_equal(stars["K"], table["mine"])
    np.testing.assert_array_equal(stars["I_err"], table["e_Imag"])
    cs.write_catalogue(stars, tmp_path / "stars.ecsv")
    again = cs.read_catalogue(tmp_path / "stars.ecsv")
    assert again.bands == stars.bands
    np.testing.assert_array_equal(cs.read_catalogue(tmp_path / "stars.ecsv", band="I")["mW_err"], table["e_Imag"])
    np.testing.assert_equal(dict(again.columns), dict(stars.columns))


def test_an_unknown_band_takes_a_wavelength_or_a_filter_file(table, tmp_path):
    (path := tmp_path / "filter.txt").write_text("# Å, response\n7000 0\n8000 1\n9000 0\n", "utf-8")
    stars = cs.read_catalogue(table, bands=["A=Vmag@550nm", f"X=Imag@{path}"])
    assert stars.bands["A"].wavelength == 0.55
    assert max(stars.bands["X"].response, key=lambda pair: pair[1])[0] == pytest.approx(0.8, abs=0.005)


def test_placeholders_in_a_sum_and_errors_in_other_units_are_understood(table):
    table["VI"] = table["Vmag"] - table["Imag"]
    table["VI"][0], table["Imag"][1] = 9.999, -99.99
    errors = np.array(table["e_Kmag"])
    table["e_Kmag"] = Table.Column(1000 * errors, unit="mmag")
    stars = cs.read_catalogue(table, bands=["V=Imag+VI", "K"])
    assert np.flatnonzero(np.isnan(stars["V"])).tolist() == [0, 1]
    np.testing.assert_allclose(stars["K_err"], errors)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bands": "V,H"}, "the band H has no column"),
        ({"bands": "V,X=Imag"}, "X is no standard band"),
        ({"bands": "V,V"}, "lists V twice"),
        ({"bands": "V,I=Vmag"}, "the same column"),
        ({"bands": "V,X=Imag@800"}, "with its unit"),
        ({"bands": "V,I", "band": "Kmag"}, "Leave out the other option"),
        ({"bands": "V,I", "computed": "K"}, "not among the bands"),
    ],
)
def test_bad_bands_are_refused(table, options, words):
    with pytest.raises(cs.InputError, match=words):
        cs.read_catalogue(table, **options)


def test_tables_of_different_bands_stack_but_not_with_one_magnitude(table):
    first = table, {"bands": "V,K", "population": "A"}
    stars = cs.join_catalogues([first, (table, {"bands": "I,Ks=Kmag", "population": "B"})])
    assert set(stars.bands) == {"V", "I", "K"}
    np.testing.assert_array_equal(stars["K"], np.tile(table["Kmag"], 2))
    assert np.isnan(stars["V"][30:]).all() and np.isfinite(stars["mW"]).all()
    with pytest.raises(cs.InputError, match="one has several bands"):
        cs.join_catalogues([first, (table, {"band": "Kmag", "population": "B"})])


def test_tables_are_matched_by_position_in_either_frame_and_never_ambiguously(table):
    from astropy.coordinates import SkyCoord

    table["ra"], table["dec"] = (np.linspace(-0.1, 0.1, 30) % 360), np.full(30, -70.0)
    table["ra"][1] = table["ra"][0]
    table["dec"][1] += 0.5 / 3600  # so that the first two stars cannot be told apart
    moved = SkyCoord(table["ra"], table["dec"] + np.where(np.arange(30) < 25, 0.3, 3) / 3600, unit="deg").galactic
    infrared = Table({"glon": moved.l.deg, "glat": moved.b.deg, "Kmag": table["Kmag"], "e_Kmag": table["e_Kmag"]})[::-1]
    infrared["logP"] = table["logP"][::-1] + 0.3 * (np.arange(30) == 10)
    optical = table[[name for name in table.colnames if "Kmag" not in name]]
    sources = [(optical, {"bands": "V,I"}), (infrared, {"bands": "K"})]
    stars = cs.join_catalogues(sources, on="position")
    np.testing.assert_array_equal(stars["K"], table["Kmag"][2:25])
    np.testing.assert_array_equal(stars["V"], table["Vmag"][2:25])
    assert "2 rows of the Table are left out" in " ".join(stars.notes)
    assert "1 matched stars have another logP" in " ".join(stars.warnings)
    assert len(cs.join_catalogues(sources, on="position:4")) == 28
    with pytest.raises(cs.InputError, match=r"nearest pair is 0\.2″"):
        cs.join_catalogues(sources, on="position:0.1")
