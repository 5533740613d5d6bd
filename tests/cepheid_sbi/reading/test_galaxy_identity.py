"""A galaxy is one galaxy however its name is spelt, and the reader finds the column that names it."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table, vstack

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from tests.support import ladders

SH0ES = "H,0.386,V,I"


def galaxy(name, modulus=30.0, count=12, seed=0, column="galaxy"):
    rng = np.random.default_rng(seed)
    logP = rng.uniform(0.8, 1.7, count)
    mW = modulus - 5.9 - 3.3 * (logP - 1) + rng.normal(0, 0.1, count)
    return Table({column: [name] * count, "logP": logP, "mW": mW, "mW_err": [0.1] * count, "OH": [0.0] * count})


def read(*names, **options):
    return cs.read_catalogue(vstack([galaxy(name, seed=seed) for seed, name in enumerate(names)]), **options)


def said(catalogue):
    return " ".join(catalogue.notes)


@pytest.mark.parametrize(
    "names",
    [
        ("NGC 1365", "N1365", "ngc_1365"),
        ("N0691", "NGC 691"),
        ("N105A", "NGC 105", "N0105"),
        ("N976A", "NGC0976"),
        ("M1337", "Mrk 1337", "Markarian 1337"),
        ("U9391", "UGC 09391"),
        ("M101", "NGC 5457", "Messier 101"),
        ("M106", "N4258"),
        ("M31", "NGC 224", "Andromeda"),
        ("ESO 12-345", "ESO 012-G 345"),
        ("MCG-01-02-003", "MCG −1−2−3"),
    ],
)
def test_spellings_in_one_table_are_one_galaxy_and_the_note_says_so(names):
    catalogue = read(*names)
    assert catalogue.counts == {names[0]: 12 * len(names)}
    assert f"{names[1]} is taken as {names[0]}" in said(catalogue)


@pytest.mark.parametrize(
    "names",
    [("ESO 12-345", "ESO 123-45"), ("MCG+01-02-003", "MCG-01-02-003"), ("2MASX J0123+4567", "2MASX J0123-4567")],
)
def test_other_galaxies_stay_apart_and_keep_their_supernovae(names):
    names = [*names, "NGC 1234", "NGC 1234A", "M101", "M101-1", "M1011", "UGC 12", "UGCA 12"]
    rows = [(f"sn{i}", name, 11.0 + i, 0.1, np.nan) for i, name in enumerate(names)] + [("far", "", 17.0, 0.1, 0.05)]
    catalogue = read(*names, supernovae=Table(rows=rows, names=("name", "host", "mB", "mB_err", "z")))
    model = cs.load_model({"extends": "ladder-linear", "ladder": {"anchors": False}})
    assert list(catalogue.counts) == names and list(for_model(catalogue, model).supernovae["host"]) == [*names, ""]


def test_overtones_follow_their_galaxy_and_campaigns_are_not_merged():
    assert read("LMC", "lmc_1O", "lmc").counts == {"LMC": 24, "LMC_1O": 12}
    near = vstack([galaxy(name, 12.0, seed=seed, column="population") for seed, name in enumerate(["A", "a"])])
    near["parallax"], near["parallax_err"] = 0.4, 0.02
    assert cs.read_catalogue(near).counts == {"A": 12, "a": 12}


def test_the_maser_distance_is_proposed_once():
    stacked = cs.join_catalogues([galaxy("N4258", 29.4), galaxy("NGC 4258", 29.4, seed=1), galaxy("M106_1O", seed=2)])
    assert stacked.counts == {"N4258": 24, "N4258_1O": 12} and "NGC 4258 is taken as N4258" in said(stacked)
    by_hand = replace(stacked, columns={**stacked.columns, "population": np.repeat(["N4258", "M106", "M106_1O"], 12)})
    for catalogue in (stacked, by_hand):
        assert list(cs.load_model(cs.propose_model(catalogue)).geometric) == ["N4258"]


def test_a_model_and_a_covariance_may_spell_a_galaxy_their_own_way():
    model = cs.load_model(cs.propose_model(read("N4258")))
    catalogue = read("NGC 4258", covariances={"M106": 0.04 * np.eye(12) + 0.01})
    np.testing.assert_allclose(catalogue["mW_err"], 0.05**0.5)
    matched = for_model(catalogue, model.replace({"anchors": {"N4258": {"outliers": False}}}))
    assert matched.counts == {"N4258": 12} and matched.correlations["N4258"][0, 1] == pytest.approx(0.2)
    with pytest.raises(cs.InputError, match="M106 and N4258 are one galaxy"):
        read("NGC 4258", covariances=dict.fromkeys(["M106", "N4258"], np.eye(12)))


def test_a_ladders_anchors_and_shifted_galaxies_are_found_in_any_spelling():
    stars, supernovae, _ = ladders.mock_tables(np.random.default_rng(0), hosts=3, flow=5)
    spelt = {"N4258": "M106", "LMC": "Large Magellanic Cloud", "G2": "NGC 292"}
    stars["galaxy"] = [spelt.get(name, name) for name in stars["galaxy"]]
    matched = for_model(cs.read_catalogue(stars, supernovae=supernovae), cs.load_model("ladder-linear"))
    assert list(matched.counts) == ["LMC", "N4258", "G0", "G1", "SMC"] and "to the distance of LMC" in said(matched)


def test_a_model_cannot_count_one_geometric_distance_twice():
    catalogue = read("N4258")
    tables = cs.load_model(cs.propose_model(catalogue)).model_dump(exclude_none=True)

    def twice(second):
        population = np.repeat(["N4258", second], 6)
        model = cs.load_model(tables | {"anchors": dict.fromkeys(["N4258", second], tables["anchors"]["N4258"])})
        return for_model(replace(catalogue, columns={**catalogue.columns, "population": population}), model)

    for second in ("NGC 4258", "N4258_1O"):
        with pytest.raises(cs.InputError, match="would count twice"):
            twice(second)
    assert "counts twice if they are one galaxy" in " ".join(twice("outer field").warnings)


def test_the_real_anchors_are_not_joined_under_a_second_name(real_data):
    for anchors, name in (("sh0es", "NGC 4258"), ("sh0es-ladder", "NGC 1365")):
        with pytest.raises(cs.InputError, match=f"already has {name}"):
            read(name, anchors=anchors, magnitude=SH0ES)


def test_ones_own_stars_join_the_real_ladders_galaxies(real_data):
    own = vstack([galaxy("NGC 1365", 31.3), galaxy("NGC 4258", 29.4, seed=1)])
    stacked = cs.join_catalogues([(own, {"magnitude": SH0ES}), "sh0es-ladder"])
    assert (stacked.counts["N1365"], stacked.counts["N4258"]) == (46 + 12, 443 + 12)
    model = cs.load_model(cs.propose_model(stacked))
    assert set(model.geometric) == {"N4258", "LMC"} and "N1365" in for_model(stacked, model).supernovae["host"]
    with pytest.raises(cs.InputError, match="shifted to the LMC's distance"):
        cs.join_catalogues(["sh0es-ladder", (galaxy("SMC", 18.98), {"magnitude": SH0ES})])


def test_supernovae_find_the_hosts_that_sh0es_abbreviates(cases):
    catalogue = cs.read_catalogue("sh0es-ladder", supernovae=cases / "open/sn_sh0es_hosts.csv")
    matched = for_model(catalogue, cs.load_model("ladder"))
    assert list(matched.supernovae["host"][:3]) == ["N105A", "N976A", "N0691"]


def test_a_supernova_in_mrk_1337_finds_its_host():
    rows = [("2006D", "Mrk 1337", 13.6, 0.1, 0.009), ("far", "", 17.0, 0.1, 0.05)]
    catalogue = read("M1337", supernovae=Table(rows=rows, names=("name", "host", "mB", "mB_err", "z")))
    model = cs.load_model({"extends": "ladder-linear", "ladder": {"anchors": False}})
    assert list(for_model(catalogue, model).supernovae["host"]) == ["M1337", ""]


@pytest.mark.parametrize(
    ("file", "counts"),
    [("gal_column.csv", {"N9101": 12, "N9202": 12}), ("gal_repeated_ids.csv", {"N9303": 6, "N9404": 6})],
)
def test_a_column_gal_names_the_galaxy(cases, file, counts):
    assert cs.read_catalogue(cases / "open" / file).counts == counts


def test_a_column_dsph_names_the_galaxy():
    stars = vstack([galaxy("Draco", 19.5, column="dSph"), galaxy("Fornax", 20.8, seed=1, column="dSph")])
    assert cs.read_catalogue(stars).counts == {"Draco": 12, "Fornax": 12}


@pytest.mark.parametrize("column", ["galaxy", "population"])
def test_noisy_parallaxes_of_zero_leave_a_galaxy_far(column):
    tables = [galaxy(name, 18.98, 40, seed, column) for seed, name in enumerate(["SMC", "Small Magellanic Cloud"])]
    for seed, stars in enumerate(tables):
        stars["parallax"], stars["parallax_err"] = np.random.default_rng(seed).normal(0, 0.12, 40), 0.12
    assert cs.join_catalogues(tables).counts == {"SMC": 80} == cs.read_catalogue(vstack(tables)).counts


def test_noisy_parallaxes_that_are_positive_together_stay_in_the_milky_way():
    stars = galaxy("NGC 6649", 11.0, 40)
    stars["parallax"], stars["parallax_err"] = np.random.default_rng(0).normal(0.5, 0.5, 40), 0.5
    assert cs.read_catalogue(stars).counts == {"MW": 40}


@pytest.mark.parametrize(
    ("cells", "counts"),
    [
        (["Draco", "Fornax"] * 6, {"Draco": 6, "Fornax": 6}),
        ([4258, 1365] * 6, {"4258": 6, "1365": 6}),
        ([0, 1] * 6, {"MW": 12}),
        (["yes", "no"] * 6, {"MW": 12}),
        (["disk", "halo"] * 6, {"MW": 12}),
        (np.linspace(270.5, 281.5, 12), {"MW": 12}),
    ],
)
def test_a_column_gal_may_be_a_flag_or_a_coordinate(cells, counts):
    stars = galaxy("", column="Gal")
    stars["Gal"] = cells
    assert cs.read_catalogue(stars).counts == counts
    stars["Host"] = "M33"
    assert cs.read_catalogue(stars).counts == {"M33": 12}


def test_bright_stars_in_a_cloud_are_named(cases):
    blended = cs.read_catalogue(cases / "open/cloud_blends.csv")
    assert blended.counts == {"SMC": 30} and "as blends: b0, b1." in " ".join(blended.warnings)
    stars = galaxy("", 18.98, column="note")
    stars["ra"], stars["dec"], stars["mW"][0] = np.linspace(12, 14, 12), -72.8, 5.0
    in_front = cs.read_catalogue(stars)
    assert in_front.counts == {"MW": 1, "SMC": 11} and "stay in MW: star-1." in " ".join(in_front.warnings)


def test_an_unused_column_that_splits_the_stars_by_distance_is_named():
    stars = vstack([galaxy("north", 30.0, column="Pointing"), galaxy("south", 30.8, seed=1, column="Pointing")])
    assert "Pointing is south are 0.8 mag fainter" in " ".join(cs.read_catalogue(stars).warnings)
    assert not cs.read_catalogue(stars, columns={"population": "Pointing"}).warnings
    stars["Pointing"] = ["north", "south"] * 12
    assert not cs.read_catalogue(stars).warnings
    in_the_disc = vstack([galaxy("old", 11.0, 200, column="Survey"), galaxy("new", 13.0, 200, 1, column="Survey")])
    in_the_disc["mW"] += np.random.default_rng(2).normal(0, 1.2, 400)
    assert not cs.read_catalogue(in_the_disc).warnings


def test_a_model_takes_the_real_anchors_under_its_own_spelling(real_data):
    tables = cs.load_model("baseline").model_dump(exclude_none=True)
    tables["anchors"]["NGC 4258"] = tables["anchors"].pop("N4258")
    assert for_model("sh0es", cs.load_model(tables)).counts["NGC 4258"] == 443


def test_a_condition_takes_a_galaxy_in_any_spelling_and_the_commonest_spelling_names_it():
    stars = vstack([galaxy("ngc 1365", 31.3, 2), galaxy("N1365", 31.3, seed=1), galaxy("N1448", 31.3, seed=2)])
    column = next(name for name in stars.colnames if stars[name][-1] == "N1448")
    assert cs.read_catalogue(stars).counts == {"N1365": 14, "N1448": 12}
    assert cs.read_catalogue(stars, where=f"{column}=NGC 1365").counts == {"N1365": 14}
    assert cs.read_catalogue(stars, where=f"{column}!=N1365").counts == {"N1448": 12}
