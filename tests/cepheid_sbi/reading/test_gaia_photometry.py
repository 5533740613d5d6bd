"""The reader keeps Gaia's G and BP − RP, and the proposed model has the terms that they support."""

import numpy as np
import pytest

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from simulator.catalogue import kept_in
from simulator.gaia import gaia_columns, gaia_terms
from simulator.magnitude import Magnitude
from tests.support.gaia_like import INDEX, SYSTEMATICS, gaia_like
from tests.support.old_stars import rr_lyrae

IN_THE_OFFSET = {"offset_G11", "offset_G13", "offset_colour"}


def table_of(count=400, **options):
    return gaia_like(count, np.random.default_rng(0), leak=-0.2, **options)


def in_another_band(**names):
    """A table whose magnitude is not built from Gaia's bands, which it has under these names."""
    table = table_of()
    G, colour = table["Gmag"], table["bp_rp"]
    bands = {"G": G, "colour": colour, "BP": G + 0.4 * colour, "RP": G - 0.6 * colour}
    table["mW"] = G - 1.9 * colour
    table.remove_columns(["Gmag", "bp_rp"])
    for band, own in names.items():
        for name in own.split():
            table[name] = bands[band]
    return table


def proposed(stars):
    return cs.load_model(cs.propose_model(stars))


@pytest.mark.parametrize(
    ("names", "found"),
    [
        ({"G": "Gmag", "colour": "GBP-GRP"}, ("Gmag", "GBP-GRP")),
        ({"G": "phot_g_mean_mag", "BP": "phot_bp_mean_mag", "RP": "phot_rp_mean_mag"}, ("phot_g_mean_mag", "bp_rp")),
        ({"G": "G", "colour": "BP-RP", "BP": "BP", "RP": "RP"}, ("G", "BP-RP")),
        ({"G": "gmag Gmag e_Gmag", "BP": "BPmag e_BPmag"}, ("Gmag", "")),
        ({"G": "g gmag g_mag M_G GMAG A_G", "colour": "g-r"}, ("", "")),
        ({"G": "G", "RP": "R I Z"}, ("", "")),
        ({"G": "Gmag int_average_g", "BP": "BP BPmag", "RP": "RP"}, ("", "")),
    ],
)
def test_they_are_kept_if_their_names_are_unambiguous(names, found):
    stars = cs.read_catalogue(in_another_band(**names))
    assert gaia_columns(stars) == found and set(kept_in(stars)) == {"EBV", *found} - {""}
    for name, source in zip(found, ("Gmag", "bp_rp"), strict=True):
        if name:
            np.testing.assert_allclose(stars[name], table_of()[source])


def test_the_user_chooses_between_two_candidates():
    table = in_another_band(G="Gmag int_average_g")
    assert "could be Gmag or int_average_g" in " ".join(cs.read_catalogue(table).notes)
    assert gaia_columns(cs.read_catalogue(table, keep=["int_average_g"])).magnitude == "int_average_g"


def test_the_bands_of_gaias_index_are_not_kept_twice():
    stars = cs.read_catalogue(in_another_band(G="Gmag", BP="BPmag", RP="RPmag"), wesenheit="Gmag,1.9,BPmag,RPmag")
    assert gaia_columns(stars) == ("Gmag", "colour")
    assert list(kept_in(stars)) == ["Gmag", "BPmag", "RPmag", "colour", "EBV"]


def test_neither_text_nor_a_table_without_parallaxes_is_kept():
    table = in_another_band(G="Gmag")
    assert gaia_columns(cs.read_catalogue(table["logP", "mW", "mW_err", "Gmag"])) == ("", "")
    table.replace_column("Gmag", ["saturated"] * len(table))
    assert gaia_columns(cs.read_catalogue(table)) == ("", "")


@pytest.mark.parametrize(("blanks", "terms"), [(3, IN_THE_OFFSET), (30, {"offset_colour"})])
def test_placeholders_are_blanks_and_few_stars_are_lost_to_them(blanks, terms):
    table = in_another_band(G="Gmag", colour="bp_rp")
    table["Gmag"][:blanks] = 99.99
    stars = cs.read_catalogue(table)
    model = proposed(stars)
    assert np.isnan(stars["Gmag"]).sum() == blanks and set(model.terms) == terms
    matched = for_model(stars, model)
    lost = blanks if model.sky_errors.magnitude else 0
    assert len(matched) == len(table) - lost and sum("no Gmag" in note for note in matched.notes) == lost


def test_a_step_needs_stars_on_both_sides():
    stars = cs.read_catalogue(table_of(), **INDEX)
    assert set(gaia_terms(stars, ["MW"])) == IN_THE_OFFSET | {"bright_stars"}
    faint = np.flatnonzero(stars["Gmag"] > 13)
    for kept, has_step in ((9, False), (10, True)):
        fewer = stars.select(np.setdiff1d(np.arange(len(stars)), faint[kept:]))
        assert ("offset_G13" in gaia_terms(fewer, ["MW"])) == has_step


def test_the_terms_need_a_hundred_stars_and_the_reddening():
    assert not proposed(cs.read_catalogue(table_of(99), **INDEX)).terms
    table = in_another_band(G="Gmag", colour="bp_rp")
    table.remove_column("E(B-V)")
    model = proposed(table)
    assert not model.terms and not model.sky_errors.magnitude


def test_both_modes_share_the_terms_and_each_prior_is_marked_for_review():
    text = cs.propose_model(cs.read_catalogue(table_of(overtones=0.4, systematics=True), **INDEX))
    model = cs.load_model(text)
    assert set(model.terms["bright_stars"].populations) == {"MW", "MW_1O"}
    assert {model.source_of(f"{name}.{key}") for name in model.campaigns for key in ("f_OH", "OH_period_slope")} == {
        "f_OH",
        "OH_period_slope",
    }
    assert model.parameters["OH_period_slope"].truth == pytest.approx(SYSTEMATICS["OH_period_slope"], abs=0.1)
    starts = ("coefficient = {", "curvature = {", "f_OH = {", "OH_period_slope = {", "decorrelation =")
    lines = [line for line in text.splitlines() if line.startswith(starts)]
    assert len(lines) == 8 and all("# REVIEW" in line for line in lines)


def test_rr_lyrae_have_a_trend_with_period_from_thirty_stars():
    assert not any("OH_period_slope" in name for name in proposed(rr_lyrae(29, np.random.default_rng(0))).parameters)
    assert proposed(rr_lyrae(300, np.random.default_rng(0))).parameters["OH_period_slope"].truth < -1


@pytest.mark.parametrize(
    ("magnitude", "curvature"),
    [
        ("G,1.9,BP,RP", (-0.067, 0.1)),
        ("G", (-0.182, 0.182)),
        ("H,0.461,V,I", None),
        ("I,1.387,V,I", None),
        ("W1", None),
    ],
)
def test_only_a_wide_band_has_a_curvature(magnitude, curvature):
    band = None if "," in magnitude else "mW"
    prior = proposed(cs.read_catalogue(in_another_band(), magnitude=magnitude, band=band)).reddening.curvature
    assert (prior and prior.normal) == curvature


def test_a_magnitude_that_is_not_fully_stated_has_no_known_curvature():
    assert Magnitude("G").extinction_curvature is None
    assert Magnitude("G", 1.9, ("index",)).extinction_curvature is None
