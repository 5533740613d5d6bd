"""Tables stacked, and matched."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table, vstack

import cepheid_sbi as cs
from tests.support import ladders

PERIODS = "Star,P\nAA Gem,11.3\nV0340 Nor,11.28\nU Sgr,6.745\nT Vul,4.4\n"
PHOTOMETRY = (
    "u-sgr 3.64 0.02 1.55 0.01\nV340_Nor 5.29 0.02 0.51 0.01\nAA_Gem 6.9 0.03 0.31 0.02\nS_Nor 3.9 0.02 1.07 0.01\n"
)
FAR = "ID,Per,W,e_W\n1,10.0,12.6,0.02\n2,20.0,11.6,0.02\n3,5.0,13.6,0.02\n"


def test_each_file_is_read_with_its_own_options_and_what_did_not_match_is_named(cli):
    Path("periods.csv").write_text(PERIODS)
    Path("more.txt").write_text(PHOTOMETRY)
    names = ["--names", "name,mh,e_mh,plx,e_plx", "--column", "mW=mh"]
    status, printed = cli("data", "join", "periods.csv", "more.txt", *names, "--on", "name", "--out", "near.ecsv")
    assert status == 0 and "periods.csv did not match: T Vul" in printed and "more.txt did not match: S_Nor" in printed
    near = cs.read_catalogue("near.ecsv")
    assert list(near["name"]) == ["AA Gem", "V0340 Nor", "U Sgr"] and list(near["mW"]) == [6.9, 5.29, 3.64]
    Path("far.csv").write_text(FAR)
    both = ["near.ecsv", "far.csv", "--population", "LMC", "far.csv", "--population=SMC", "--where", "Per<15"]
    status, printed = cli("data", "join", *both, "--out", "all.ecsv")
    assert status == 0 and cs.read_catalogue("all.ecsv").counts == {"MW": 3, "LMC": 3, "SMC": 2}
    assert "It is not known whether" in printed
    assert "would replace" in cli("data", "join", *both, "--out", "near.ecsv", "--overwrite")[1]


def test_long_identifiers_match_exactly(tmp_path):
    first, second = 5461994297841116160, 5461994297841116161
    (tmp_path / "a.csv").write_text(f"source_id,P\n{first},10\n{second},20\n")
    (tmp_path / "b.csv").write_text(f"SOURCE_ID,mW,mW_err\n{second},11.6,0.02\n{first},12.6,0.02\n")
    assert list(cs.join_catalogues([tmp_path / "a.csv", tmp_path / "b.csv"], on="source_id")["mW"]) == [12.6, 11.6]


def test_the_identifier_zero_is_no_blank(tmp_path):
    (tmp_path / "a.csv").write_text("source_id,P\n0,10\n1,20\n")
    (tmp_path / "b.csv").write_text("source_id,mW,mW_err\n01,11.6,0.02\n00,12.6,0.02\n")
    assert list(cs.join_catalogues([tmp_path / "a.csv", tmp_path / "b.csv"], on="source_id")["mW"]) == [12.6, 11.6]


def test_a_star_in_two_tables_counts_once_and_other_bands_are_refused(tmp_path):
    (tmp_path / "far.csv").write_text(FAR)
    (tmp_path / "more.csv").write_text(FAR.replace("3,5.0", "4,6.0"))
    joined = cs.join_catalogues([tmp_path / "far.csv", tmp_path / "more.csv"])
    assert list(joined["name"]) == ["1", "2", "3", "4"] and "2 of the stars of more.csv" in " ".join(joined.warnings)
    with pytest.raises(cs.InputError, match="One relation cannot describe both"):
        cs.join_catalogues([(tmp_path / "far.csv", {"magnitude": "G"}), (tmp_path / "more.csv", {"magnitude": "H"})])
    (tmp_path / "twice.csv").write_text("ID,FeH\n1,0.1\n1,0.2\n")
    with pytest.raises(cs.InputError, match="line 3: 1 is there twice"):
        cs.join_catalogues([tmp_path / "far.csv", tmp_path / "twice.csv"], on="name")


def test_a_catalogue_of_ours_takes_a_column_from_another_table(tmp_path):
    (tmp_path / "far.csv").write_text(FAR)
    (tmp_path / "iron.csv").write_text("ID,FeH\n2,-0.4\n1,-0.3\n")
    ours = cs.read_catalogue(tmp_path / "far.csv", magnitude="I,1.55,V,I")
    joined = cs.join_catalogues([ours, tmp_path / "iron.csv"], on="name")
    np.testing.assert_allclose(joined["OH"], [-0.24, -0.34])
    assert joined.magnitude == ours.magnitude


def field(seed, count=200, width=0.04, prefix="a", decimals=None):
    """Cepheids of one galaxy, in a square of `width` degrees."""
    rng = np.random.default_rng(seed)
    logP = rng.normal(1.4, 0.2, count)
    stars = Table({"name": [f"{prefix}{row}" for row in range(count)], "galaxy": ["M33"] * count, "logP": logP})
    stars["mW"], stars["mW_err"] = 18.7 - 3.3 * (logP - 1) + rng.normal(0, 0.1, count), 0.1
    stars["ra"], stars["dec"] = np.array([[23.46], [30.66]]) + rng.uniform(0, width, (2, count))
    for key in ("logP", "mW") if decimals else ():
        stars[key] = stars[key].round(decimals)
    return stars


def test_a_star_under_another_name_is_known_by_its_position_and_period():
    first, again = field(0), field(0, prefix="b")[:30]
    rng = np.random.default_rng(1)
    for key, error in {"mW": 0.05, "logP": 0.001, "ra": 0.2 / 3600, "dec": 0.2 / 3600}.items():
        again[key] += rng.normal(0, error, 30)
    joined = cs.join_catalogues([first, vstack([again, field(2, 50, prefix="c")])])
    assert [name[0] for name in joined["name"]] == ["a"] * 200 + ["c"] * 50
    assert "Left out 30 of the stars" in " ".join(joined.warnings)


@pytest.mark.parametrize(("repeated", "decimals"), [(1, None), (30, 3), (150, 2)])
def test_a_star_without_a_position_is_known_by_its_measurements_however_rounded(repeated, decimals):
    second = vstack([field(0, prefix="b", decimals=decimals)[:repeated], field(2, 5, prefix="c")])
    joined = cs.join_catalogues([stars["name", "galaxy", "logP", "mW", "mW_err"] for stars in (field(0), second)])
    assert not np.char.startswith(joined["name"], "b").any() and np.char.startswith(joined["name"], "c").sum() >= 4


@pytest.mark.parametrize("options", [{"width": 0.005}, {"width": 0.0}, {"decimals": 2}, {"decimals": 3}])
def test_distinct_stars_of_a_crowded_field_are_kept_though_their_numbers_restart(options):
    for seed in range(0, 10, 2):
        assert len(cs.join_catalogues([field(seed, 300, **options), field(seed + 1, 300, **options)])) == 600


def test_a_milky_way_star_is_known_by_its_parallax_and_independent_mocks_are_kept():
    mock = cs.simulate("mw")
    stars = Table({key: mock[key] for key in ("name", "logP", "mW", "mW_err", "parallax", "parallax_err")})
    others = stars[20:]
    others["name"], others["mW"] = [f"Gaia {row}" for row in range(44)], others["mW"] + 0.03
    assert len(cs.join_catalogues([stars[:40], others])) == 64
    assert len(cs.join_catalogues([mock, cs.simulate("mw", like=mock, seed=1)])) == 128


def test_a_supernova_in_two_tables_counts_once_and_keeps_its_covariance():
    stars, supernovae, _ = ladders.mock_tables(np.random.default_rng(0), hosts=4, flow=20)
    covariance = np.diag(supernovae["mB_err"] ** 2) + 0.001
    in_anchors = np.isin(stars["galaxy"], list(ladders.ANCHORS))

    def stacked(second):
        first = {"supernovae": supernovae[:16], "covariances": {"supernovae": covariance[:16, :16]}}
        return cs.join_catalogues([(stars[in_anchors], first), (stars[~in_anchors], {"supernovae": second})])

    renamed, remeasured = supernovae.copy(), supernovae.copy()
    renamed["name"] = [f"x{row}" for row in range(24)]
    remeasured["mB"] += 0.05
    for second in (supernovae, renamed, remeasured):
        joined = stacked(second)
        assert len(joined.supernovae) == 24 and "Left out 16 of the 24 light curves" in " ".join(joined.warnings)
        np.testing.assert_allclose(joined.supernovae["mB"][:16], supernovae["mB"][:16])
        assert joined.supernovae.correlation[0, 15] > 0 == joined.supernovae.correlation[0, 16]
    namesakes = ladders.mock_tables(np.random.default_rng(1), hosts=4, flow=20)[1][4:]
    assert len(set(stacked(namesakes).supernovae["name"])) == 16 + 20


def test_the_real_supernovae_and_anchors_count_once(real_data):
    own = field(0, 20), {"magnitude": "H,0.386,V,I", "supernovae": "sh0es-ladder"}
    assert len(cs.join_catalogues(["sh0es-ladder", own]).supernovae) == 354
    assert len(cs.read_catalogue(cs.read_catalogue(own[0], **own[1]), anchors="sh0es-ladder").supernovae) == 354
    assert len(cs.join_catalogues(["sh0es", "sh0es-ladder"])) == 64 + 3130


@pytest.mark.parametrize(
    ("of_periods", "of_photometry", "kept"),
    [
        ({}, {}, "abcd"),
        ({"where": "P<35"}, {}, "abc"),
        ({}, {"where": "mW<13.5"}, "bcd"),
    ],
)
@pytest.mark.parametrize("others", [[], [("e", "LMC", 9.0)], [("e", "SMC", 9.0)]])
def test_a_covariance_follows_the_rows_of_its_own_file(of_periods, of_photometry, kept, others):
    periods = Table({"name": list("abcdz"), "P": [5.0, 10.0, 20.0, 40.0, 7.0]})
    rows = [("c", "LMC", 11.6), *others, ("a", "LMC", 13.6), ("d", "LMC", 10.6), ("b", "LMC", 12.6)]
    order = [name for name, galaxy, _ in rows if galaxy == "LMC"]
    errors = dict(zip("abcde", [0.1, 0.2, 0.3, 0.4, 0.5], strict=True))
    covariance = np.diag([errors[name] ** 2 for name in order])
    b, c = order.index("b"), order.index("c")
    covariance[b, c] = covariance[c, b] = 0.5 * 0.2 * 0.3
    photometry = Table(rows=rows, names=("name", "galaxy", "mW")), of_photometry | {"covariances": {"LMC": covariance}}
    joined = cs.join_catalogues([(periods, of_periods), photometry], on="name")
    assert "".join(joined["name"]) == kept
    np.testing.assert_allclose(joined["mW_err"], [errors[name] for name in kept])
    assert joined.correlations["LMC"][kept.index("b"), kept.index("c")] == pytest.approx(0.5)


def test_a_matched_catalogue_keeps_its_supernovae():
    ours, _ = ladders.mock(np.random.default_rng(0), hosts=2, flow=3)
    flags = Table({"name": ours["name"], "flag": np.zeros(len(ours))})
    assert len(cs.join_catalogues([ours, flags], on="name").supernovae) == 5


@pytest.mark.parametrize(("row", "column", "value"), [(1, 1, np.inf), (0, 2, -np.inf), (1, 2, np.nan)])
@pytest.mark.parametrize("name", ["M33", "supernovae"])
def test_a_covariance_that_is_not_finite_is_refused_by_its_place(tmp_path, name, row, column, value):
    matrix = 0.01 * np.eye(3)
    matrix[row, column] = matrix[column, row] = value
    np.savetxt(tmp_path / "c.txt", matrix)
    supernovae = ladders.mock_tables(np.random.default_rng(0), hosts=1, flow=2)[1]
    with pytest.raises(cs.InputError, match=f"c.txt has {value} in row {row + 1}, column {column + 1}"):
        cs.read_catalogue(field(0, 3), supernovae=supernovae, covariances={name: tmp_path / "c.txt"})


def test_the_methods_say_which_table_each_condition_was_for_and_what_was_excluded():
    first = field(0), {"where": ["logP<1.4", "mW>10"], "exclude": "a1"}
    joined = cs.join_catalogues([first, (field(1, prefix="b"), {"where": ["logP>1.5", "mW>10"]})])
    from cepheid_sbi.report.sections.methods import describe_row_selection

    assert list(describe_row_selection(joined)) == [
        "We kept only the rows with logP<1.4 (in table 1), mW>10 and logP>1.5 (in table 2).",
        "We left out a1.",
    ]


def test_a_copy_of_a_galaxys_stars_under_another_name_is_warned_of():
    first, copy = (field(0, prefix=prefix)["name", "galaxy", "logP", "mW", "mW_err"] for prefix in "ab")
    copy["galaxy"] = "M32"
    assert "of another population" in " ".join(cs.join_catalogues([first, copy]).warnings)


def test_matching_warns_that_only_one_tables_supernovae_are_kept():
    ours, _ = ladders.mock(np.random.default_rng(0), hosts=2, flow=3)
    supernovae = ladders.mock_tables(np.random.default_rng(1), hosts=2, flow=7)[1]
    flags = Table({"name": ours["name"], "flag": np.zeros(len(ours))}), {"supernovae": supernovae}
    assert "only one table's are kept" in " ".join(cs.join_catalogues([ours, flags], on="name").warnings)


def unplaced(seed, count=40, prefix="a", decimals=4, magnitude_decimals=3):
    stars = field(seed, count, prefix=prefix)
    stars["period"], stars["mW"] = (10 ** stars["logP"]).round(decimals), stars["mW"].round(magnitude_decimals)
    return stars["name", "galaxy", "period", "mW", "mW_err"]


def test_remeasured_stars_under_other_names_are_warned_of():
    again = unplaced(0, prefix="b")
    again["mW"] += 0.02
    warnings = " ".join(cs.join_catalogues([unplaced(0), again]).warnings)
    assert "40 stars of M33 in table 2 have the periods of stars in an earlier table" in warnings


@pytest.mark.parametrize("copies", [5, 40])
def test_copies_under_other_names_in_one_table_are_warned_of(copies):
    (warning,) = cs.read_catalogue(vstack([unplaced(0), unplaced(0, prefix="b")[:copies]])).warnings
    assert f"{copies} rows have exactly the period and magnitude" in warning


@pytest.mark.parametrize(("decimals", "magnitude_decimals"), [(0, 1), (1, 1), (1, 2), (2, 2), (4, 3)])
@pytest.mark.parametrize("count", [15, 60, 600])
def test_chance_ties_of_rounded_numbers_are_not_warned_of(count, decimals, magnitude_decimals):
    for seed in range(0, 6, 2):
        tables = [unplaced(seed + i, count, "ab"[i], decimals, magnitude_decimals) for i in range(2)]
        assert "chance" not in " ".join(cs.join_catalogues(tables).warnings)
