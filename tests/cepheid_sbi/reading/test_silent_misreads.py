"""Tables that could be read as other stars than they hold, each with the right value."""

from pathlib import Path

import numpy as np
import pytest

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model

pytestmark = pytest.mark.usefixtures("cli")  # for its empty folder
STARS = {
    "name": ["A", "B", "C", "D", "E", "F"],
    "l": [10.0, 80.0, 150.0, 210.0, 290.0, 330.0],
    "b": [1.0, -2.0, 0.5, -1.0, 2.0, 0.0],
    "period": [1.5, 2.0, 2.5, 1.8, 2.2, 2.8],
    "mW": [8.1, 7.9, 8.6, 9.4, 8.8, 7.2],
    "mW_err": [0.02] * 6,
    "parallax": [0.62, 0.55, 0.31, 0.24, 0.3, 0.58],
    "parallax_error": [0.02, 0.03, 0.05, 0.06, 0.025, 0.015],
}


def read(changes=(), without="", units=None, after=(), **options):
    """`after` are further columns, as pairs, whose names may repeat."""
    columns = [pair for pair in (STARS | dict(changes)).items() if pair[0] not in without.split()] + list(after)
    rows = [[name for name, _ in columns], *([units] if units else []), *zip(*(c for _, c in columns), strict=True)]
    Path("stars.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return cs.read_catalogue("stars.csv", **options)


def fitted(stars):
    """The names of those that the proposed model takes as fundamental-mode Cepheids of the Milky Way."""
    matched = for_model(stars, cs.load_model(cs.propose_model(stars)))
    return "".join(matched["name"][matched["population"] == "MW"])


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"VType": "CWA DCEPS CEP(B) DCEP DCEP DCEP"}, "DEF"),
        ({"remark": "CWA DCEPS CEP(B) DCEP DCEP DCEP"}, "DEF"),
        ({"x": "F 1O F 1O F/1O F"}, "ACF"),
        ({"Type": "ab c DCEP DCEP DCEP DCEP"}, "CDEF"),
        ({"Type": "EW DCEP DCEP MIRA DCEP DCEP"}, "BCEF"),
        ({"otype": "ClassicalCep Type2Cep deltaCep RRLyr ClassicalCep ClassicalCep"}, "ACEF"),
        ({"mode_best_classification": "NOT_APPLICABLE " + "FUNDAMENTAL " * 5}, "BCDEF"),
        ({"Mode": "F F F F F F", "kind": "ACEP DCEP DCEP T2CEP DCEP DCEP"}, "BCEF"),
        ({"Mode": "F 1 F F 1 F"}, "ACDF"),
        ({"p2_o": "1.1 - - - 1.4 -"}, "BCDF"),
        ({"quality": "A B C A B F"}, "ABCDEF"),
    ],
)
def test_other_stars_are_set_apart_whatever_their_column_is_called(columns, expected):
    assert fitted(read({name: cells.split() for name, cells in columns.items()})) == expected


def test_a_stated_mode_settles_dceps():
    stars = read({"Mode": list("11FFFF"), "Type": ["DCEPS"] * 2 + ["DCEP"] * 4})
    assert stars["mode"].tolist() == ["1O"] * 2 + ["F"] * 4 and not stars.warnings


@pytest.mark.parametrize(
    "columns", [{"Type": "x y z x y z"}, {"Mode": "F F UNDEFINED F F F"}, {"Type": "DCEP DCEP - DCEP DCEP DCEP"}]
)
def test_no_star_is_taken_for_a_classical_cepheid_in_silence(columns):
    labelled = {name: cells.split() for name, cells in columns.items()}
    assert "taken as fundamental-mode" in read(labelled).warnings[0]
    assert not read(labelled, columns={"mode": "F"}).warnings


def test_days_in_brackets_are_a_logarithm_only_among_cdss_units():
    bracketed = ["[-]", "[deg]", "[deg]", "[d]", "[mag]", "[mag]", "[mas]", "[mas]"]
    np.testing.assert_allclose(10 ** read(units=bracketed)["logP"], STARS["period"])
    of_cds = [unit if unit == "[d]" else unit.strip("[]") for unit in bracketed]
    np.testing.assert_allclose(read(units=of_cds)["logP"], STARS["period"])
    with pytest.raises(cs.InputError, match="in days, or is their logarithm"):
        read(units=["-", "-", "-", "[d]", "-", "-", "-", "-"])


def test_an_absolute_magnitude_is_a_question():
    with pytest.raises(cs.InputError, match=r"M_W is typically -3\.5.*absolute"):
        read({"M_W": [-3.5] * 6}, "mW")


def test_a_star_that_comes_twice_counts_once_or_is_named():
    twice = {key: column * 2 for key, column in STARS.items()}
    assert len(unnamed := read(twice, "name")) == 6 and "6 rows repeat" in unnamed.warnings[0]
    assert "line 8 (G)" in read(twice | {"name": list("ABCDEFGHIJKL")}).warnings[0]


def test_a_column_of_galaxies_gives_populations_and_one_of_clusters_does_not():
    far = {"parallax": [0.62, 0.55, 0.02, 0.01, 0.03, 0.0], "mW": [8.1, 7.9, 15, 15.2, 15.4, 15.6]}
    stars = read(far | {"Galaxy": ["Milky Way", "MW", "LMC", "LMC", "SMC", "SMC"]})
    assert stars.counts == {"MW": 2, "LMC": 2, "SMC": 2}
    assert list(cs.load_model(cs.propose_model(stars)).anchors) == ["LMC", "SMC"]
    assert read({"Host": ["M25", "M25", "NGC 129", "NGC 6087", "NGC 7790", "NGC 7790"]}).counts == {"MW": 6}


def test_stars_in_the_clouds_are_told_from_those_in_front():
    places = {"l": [280.1, 281.0, 302.5, 10, 80, 150], "b": [-33.0, -32.0, -44.0, 1, 2, 0]}
    changes = places | {"parallax": [0.02, 2.9, 0.0, 0.24, 0.3, 0.58], "mW": [15.5, 4.0, 15.9, 9.4, 8.8, 7.2]}
    stars = read(changes)
    assert stars["population"].tolist() == ["LMC", "MW", "SMC", "MW", "MW", "MW"] and len(stars.warnings) == 2
    assert read(changes, where=["population!=LMC", "population!=SMC"]).counts == {"MW": 4}
    assert read(changes, population="MW").counts == {"MW": 6}


def test_a_model_that_calls_a_galaxy_mw_still_takes_its_table():
    galaxy = {"Host": ["LMC"] * 6}, "parallax parallax_error"
    model = cs.propose_model(read(*galaxy, population="MW"))
    assert read(*galaxy).counts == {"LMC": 6} and for_model(read(*galaxy), cs.load_model(model)).counts == {"MW": 6}


GAIA = {"nueff": [1.45] * 6, "pscol": [""] * 6, "ELAT": [20.0] * 6, "Solved": [31] * 6}


def test_the_zero_point_takes_gaias_g_and_no_other():
    right = read(GAIA | {"Gmag": [9.0] * 6}, gaia_zero_point=True)["parallax"]
    both = read(GAIA | {"Gmag": [9.0] * 6, "gmag": [12.5] * 6}, gaia_zero_point=True)
    assert np.array_equal(both["parallax"], right)
    with pytest.raises(cs.InputError, match="needs the columns phot_g_mean_mag"):
        read(GAIA | {"gmag": [12.5] * 6}, gaia_zero_point=True)
    with pytest.raises(cs.InputError, match="Gmag#1 or Gmag#2"):
        read(GAIA | {"Gmag": [9.0] * 6}, after=[("Gmag", [12.5] * 6)], gaia_zero_point=True)


@pytest.mark.parametrize(("ending", "chosen"), [("", "parallax#2"), ("_2", "parallax_2")])
def test_one_release_is_used_throughout(ending, chosen):
    later = {"parallax": [0.5] * 6, "parallax_error": [0.01] * 6, "Gmag": [9.0] * 6}
    right = read(GAIA | later, gaia_zero_point=True)
    after = [*((name + ending, column) for name, column in later.items()), *GAIA.items()]
    stars = read({"Gmag": [12.5] * 6}, after=after, columns={"parallax": chosen}, gaia_zero_point=True)
    assert all(np.array_equal(stars[key], right[key]) for key in ("parallax", "parallax_err"))
    with pytest.raises(cs.InputError, match="from the same release"):
        first = {"parallax": "parallax" if ending else "parallax#1"}
        read({"Gmag": [12.5] * 6}, after=after, columns=first, gaia_zero_point=True)


def test_large_errors_are_as_the_file_says_or_a_question():
    hipparcos = {"parallax_error": [2.4] * 6}
    assert read(hipparcos, units=["", "deg", "deg", "d", "mag", "mag", "mas", "mas"])["parallax_err"][0] == 2.4
    with pytest.raises(cs.InputError, match="Hipparcos in mas, or Gaia"):
        read(hipparcos)


def test_tabs_and_spaces_together():
    Path("mixed").write_text("#name\t plx e_plx\tperiod  mW  mW_err\nA\t 0.48  0.015 \t8.6\t5.9\t0.03\n")
    assert cs.read_catalogue("mixed")["parallax_err"].tolist() == [0.015]


RATIO = np.divide(STARS["parallax"], STARS["parallax_error"])


@pytest.mark.parametrize(
    ("column", "condition", "key", "at"),
    [
        ({"RPlx": RATIO.round(2)}, "RPlx>5", "fractional_parallax_error_max", 0.2),
        ({}, "parallax_over_error>5", "fractional_parallax_error_max", 0.2),
        ({"relative": (1 / RATIO).round(4)}, "relative<0.2", "fractional_parallax_error_max", 0.2),
        ({}, "parallax>0.25", "parallax_min", 0.25),
        ({"pc": (1000 / np.array(STARS["parallax"])).round()}, "pc<4000", "parallax_min", 0.25),
    ],
)
def test_a_cut_on_parallax_is_recorded_stored_and_declared(column, condition, key, at):
    cs.write_catalogue(read(column, where=condition), "cut.ecsv")
    model = cs.load_model(cs.propose_model("cut.ecsv"))
    assert {name: cut.at for name, cut in model.campaigns["MW"].cuts.items()} == {key: pytest.approx(at)}
    assert not for_model("cut.ecsv", model).warnings
    assert (
        "does not declare" in for_model("cut.ecsv", model.replace({"campaigns": {"MW": {"cuts": False}}})).warnings[0]
    )


def test_other_conditions_are_no_cut_and_one_before_the_correction_is_warned_of():
    assert not read(where=["mW<9", "period>1.6", "parallax_error<0.055"]).parallax_cuts
    columns = {"RPlx": RATIO, "zp": [-0.03] * 6}
    stars = read(columns, where="RPlx>5", columns={"parallax_correction": "zp"})
    assert not stars.parallax_cuts and "no model can declare it" in stars.warnings[0]


def test_oxygen_on_the_scale_of_twelve_and_gaias_metallicity():
    np.testing.assert_allclose(read({"12+log(O/H)": [8.79] * 6})["OH"], 0.1)
    assert "light curve" in read({"source_id": range(6), "metallicity": [0.1] * 6}).notes[0]


def test_notes_name_the_stars_and_give_a_total_first():
    assert "line 3 (B)" in read({"FeH": [0, 99.99, 0, 0, 0, 0]}).notes[0]
    many = {key: column * 5 for key, column in STARS.items()} | {"name": range(30), "mW": ["", "", "", 9.0, 8.0] * 6}
    assert read(many).notes[0].startswith("Left out 18 rows in all")


@pytest.mark.parametrize("name", ["Total", "mean:"])
def test_a_spreadsheets_row_of_totals_is_no_star(name):
    stars = read({"name": [*"ABCDE", name]})
    assert list(stars["name"]) == list("ABCDE") and "a summary of the other rows" in " ".join(stars.notes)
