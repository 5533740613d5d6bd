"""What a model or a table says, and a fit's galaxies do not take, is refused or named."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import cepheid_sbi as cs
from cepheid_sbi.jobs.common.verdict import judged_summary
from cepheid_sbi.reading import for_model
from tests.support import ladders
from validation.of_fits.model_check import not_checked
from validation.outcome import Outcome

PER_EBV = 0.6  # the single band's A / E(B−V)
INDEX = "H,0.386,V,I"


@pytest.fixture
def tables():
    return ladders.mock_tables(np.random.default_rng(0), hosts=6, flow=30)[:2]


def warnings_of(catalogue, changes=None, model=None):
    model = cs.load_model(model or cs.propose_model(catalogue))
    return " ".join(for_model(catalogue, model.replace(changes or {})).warnings)


def test_a_ladder_in_a_single_band_is_refused_or_warned_of(tables):
    stars, supernovae = tables
    unknown = cs.read_catalogue(stars, band="mW", supernovae=supernovae)
    model = cs.propose_model(unknown)
    assert "REVIEW: Not all the ladder's galaxies have an E(B−V)" in model
    summary = cs.fit(unknown, model, chains=1, draws=200, check=False, progress=False).summary
    assert "as unreddened, so any extinction there biases H0" in " ".join(summary["warnings"])
    stars["E(B-V)"] = 0.3 * np.char.startswith(stars["galaxy"], "G")
    with pytest.raises(cs.InputError, match=r"does not use the E\(B−V\) of G0, G1"):
        cs.fit(cs.read_catalogue(stars, band="mW", supernovae=supernovae), model)
    assert not warnings_of(cs.read_catalogue(stars, band="mW", supernovae=supernovae, columns={"EBV": 0}))
    assert not warnings_of(cs.read_catalogue(stars, supernovae=supernovae, magnitude=INDEX))


def test_a_galaxy_without_reddening_in_a_single_band_is_warned_of(tables):
    stars = tables[0][np.isin(tables[0]["galaxy"], ["LMC", "G0"])]
    catalogue = cs.read_catalogue(stars, band="mW")
    assert "the stars of LMC, G0 are taken as unreddened" in warnings_of(catalogue)
    assert "the stars of LMC, G0 are taken as unreddened" in cs.propose_model(catalogue)
    stars["E(B-V)"] = np.where(stars["galaxy"] == "LMC", 0.1, np.nan)
    assert "the stars of G0 are taken as unreddened" in warnings_of(cs.read_catalogue(stars, band="mW"))
    assert not warnings_of(cs.read_catalogue(stars, magnitude=INDEX))


def test_galaxies_alone_in_a_single_band_get_their_reddening():
    stars, _, moduli = ladders.mock_tables(np.random.default_rng(0), hosts=1, flow=1)
    stars = stars[np.isin(stars["galaxy"], ["LMC", "G0"])]
    stars["E(B-V)"] = np.random.default_rng(1).uniform(0, 0.5, len(stars)) + 2.0 * (stars["galaxy"] == "G0")
    stars["mW"] += PER_EBV * stars["E(B-V)"]
    catalogue = cs.read_catalogue(stars, band="mW")
    model = cs.load_model(cs.propose_model(catalogue))
    result = cs.fit(catalogue, model, chains=1, draws=200, check=False, progress=False)
    for name, true in {"leak": PER_EBV, "G0.mu": moduli["G0"]}.items():
        assert abs(result.draws[name].mean() - true) < 3 * result.draws[name].std() < 2.0 * PER_EBV


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"labels": {"camera": {"offsets": {"B": 0.1}}}}, "[labels.camera] does not apply"),
        ({"labels": {"camera": {"offsets": {"B": 0.1}, "adds_to": "metallicity"}}}, "[labels.camera] does not apply"),
        ({"terms": {"crowded": {"column": "crowding", "coefficient": 0.1}}}, "[terms.crowded] does not apply"),
        ({"slope_break": {"change": 0.3, "populations": ["C22"]}}, 'list "hosts" among its `populations`'),
        ({"reddening": {"leak": 0.1}}, "the E(B−V) of G0 is not used"),
        ({"slope_break": {"change": 0.3}}, ""),
        ({"labels": {"camera": {"offsets": {"C": 0.1}}}}, ""),
    ],
)
def test_a_term_that_would_change_the_hosts_and_does_not_is_named(tables, changes, said):
    stars, supernovae = tables
    in_G0 = stars["galaxy"] == "G0"
    stars["camera"], stars["crowding"], stars["EBV"] = np.where(in_G0, "B", "A"), 0.2 * in_G0, 0.1 * in_G0
    near = cs.simulate("mw")
    near = {key: near[key] for key in near.columns} | {"camera": ["B", "C"] * 32, "crowding": [0.1] * 64}
    near = Table(near | {"EBV": np.linspace(0.1, 1, 64)})
    options = {"keep": ["camera", "crowding"], "magnitude": "H,0.386,V,I"}
    catalogue = cs.join_catalogues([(near, options), (stars, options | {"supernovae": supernovae})])
    warnings = warnings_of(catalogue, changes, "ladder")
    assert said in warnings and bool(said) == bool(warnings), warnings


@pytest.mark.parametrize("preset", ["ladder", "ladder-linear"])
def test_a_range_of_redshifts_wider_than_the_real_ladders_is_filled_from_pantheon(real_data, preset):
    catalogue = cs.read_catalogue("sh0es-ladder")
    assert warnings_of(catalogue, model=preset) == " ".join(catalogue.warnings)
    for redshifts, is_wider in (([0.01, 0.5], True), ([0.02, 0.15], True), ([0.023, 0.16], True), ([0.03, 0.1], False)):
        warnings = warnings_of(catalogue, {"ladder": {"redshifts": redshifts}}, preset)
        assert "cut already" not in warnings and ("Pantheon+" in warnings) == is_wider


def test_a_wider_range_that_the_catalogue_fills_is_accepted(tables):
    stars, supernovae = tables
    wider = {"ladder": {"redshifts": [0.01, 0.5]}}
    assert "cut already" in warnings_of(cs.read_catalogue(stars, supernovae=supernovae), wider)
    supernovae["z"][-2:] = 0.011, 0.45
    assert not warnings_of(cs.read_catalogue(stars, supernovae=supernovae), wider)


def test_a_narrower_range_of_redshifts_is_not_called_wider(tables):
    stars, supernovae = tables
    catalogue = cs.read_catalogue(stars, supernovae=supernovae[~(supernovae["z"] > 0.06)])
    assert not warnings_of(catalogue, {"ladder": {"redshifts": [0.023, 0.14]}})


@pytest.mark.parametrize("has_supernovae", [False, True])
@pytest.mark.parametrize(("magnitude", "is_doubted"), [(None, True), ("K", True), (INDEX, False)])
def test_an_unused_reddening_is_warned_of_unless_the_magnitude_is_an_index(
    tables, has_supernovae, magnitude, is_doubted
):
    stars, supernovae = tables
    stars["EBV"] = 0.4
    catalogue = cs.read_catalogue(stars, supernovae=supernovae if has_supernovae else None, magnitude=magnitude)
    assert ("not stated to be a Wesenheit index" in warnings_of(catalogue)) == is_doubted


def test_a_range_that_is_filled_at_one_end_names_only_the_other(tables):
    stars, supernovae = tables
    supernovae["z"][-2:] = 0.015, 0.45
    warning = warnings_of(cs.read_catalogue(stars, supernovae=supernovae), {"ladder": {"redshifts": [0.01, 0.5]}})
    assert "lowest redshift, 0.015, is above the lower limit, so the table may be cut already" in warning


@pytest.mark.parametrize("has_supernovae", [False, True])
def test_a_magnitude_that_is_stated_only_as_a_band_is_warned_of(tables, has_supernovae):
    stars, supernovae = tables
    options = {"supernovae": supernovae if has_supernovae else None, "magnitude": "K"}
    assert "not known to be a Wesenheit index" in warnings_of(cs.read_catalogue(stars, **options))
    assert not warnings_of(cs.read_catalogue(stars, columns={"EBV": 0}, **options))


def test_a_mock_ladder_is_not_doubted_for_its_band():
    assert not warnings_of(replace(cs.simulate("ladder-linear"), band="H", magnitude=""), model="ladder-linear")


@pytest.mark.parametrize("column", ["AK", "A_V", "A(H)", "ext_K", "extinction"])
def test_an_unused_column_of_extinctions_is_named(tables, column):
    stars = tables[0]
    stars[column], stars["Age"], stars["Amp"] = 0.2, 30.0, 0.5
    for magnitude in ("K", None):
        assert f"The extinction in {column} is not used" in cs.read_catalogue(stars, magnitude=magnitude).warnings[0]
    assert not cs.read_catalogue(stars, magnitude=INDEX).warnings
    assert not cs.read_catalogue(stars, magnitude="K", columns={"EBV": 0}).warnings


@pytest.mark.parametrize(("of_the_galaxy", "status"), [(np.nan, "warning"), (0.0, "passed")])
def test_the_verdicts_row_on_reddening_agrees_with_its_warnings(tables, of_the_galaxy, status):
    near = cs.simulate("mw")
    near = Table({key: near[key] for key in near.columns} | {"EBV": np.linspace(0.1, 1, 64)})
    far = tables[0][tables[0]["galaxy"] == "G0"]
    far["EBV"] = of_the_galaxy
    catalogue = cs.join_catalogues([(near, {"band": "mW"}), (far, {"band": "mW"})])
    model = cs.load_model(cs.propose_model(catalogue))
    summary = judged_summary(Outcome({}), not_checked("untested"), model, for_model(catalogue, model))
    assert [row["status"] for row in summary["checks"] if row["name"] == "reddening"] == [status]


def test_a_ladders_ground_flags_may_be_words(tables):
    stars, supernovae = tables
    stars["ground"] = np.where(stars["galaxy"] == "LMC", "Y", "N")
    catalogue = cs.read_catalogue(stars, supernovae=supernovae, keep="ground")
    matched = for_model(catalogue, cs.load_model(cs.propose_model(catalogue)))
    assert np.array_equal(matched["ground"], matched["population"] == "LMC")
