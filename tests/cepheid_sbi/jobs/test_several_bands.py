"""A calibration in several bands and what follows from it, on mocks whose extinction law is not the model's."""

import numpy as np
import pytest

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from sbi_pipeline.simulations import Summariser
from simulator.components.bands import COLOUR_OUTLIER, stars_with_colours
from simulator.design import make_design
from tests.support import many_bands
from tests.support.many_bands import TRUTH
from validation.of_fits.bands import check_colours

BANDS = ("V", "I", "J", "H")
LIMIT = 3.5  # standard errors; some 25 are tested
MODULUS = 25.0
QUIET = {"progress": False}


def read(table, **options):
    return cs.read_catalogue(table, bands=BANDS, **options)


def proposed(stars):
    return cs.load_model(cs.propose_model(stars))


@pytest.fixture(scope="module")
def table():
    return many_bands.milky_way(300, np.random.default_rng(0), bands=BANDS)


@pytest.fixture(scope="module")
def result(table):
    stars = read(table)
    return cs.fit(stars, proposed(stars).replace({"sky_errors": {"modes": 20}}), chains=1, draws=600, **QUIET)


def pull(row, truth):
    return (row["mean"] - truth) / row["sd"]


def statuses(summary):
    return {row["name"]: row["status"] for row in summary["checks"]}


@pytest.mark.slow
@pytest.mark.xdist_group("bands")
class TestACalibration:
    def test_it_recovers_every_band_and_every_stars_dust(self, result, table):
        truths = {f"{key}[{band}]": TRUTH[f"{key}[{band}]"] for key in "MbZ" for band in BANDS}
        truths |= {f"R[{band}]": many_bands.true_ratio(band) for band in BANDS} | {"parallax_offset": -14.0}
        pulls = {name: pull(result.summary["parameters"][name], truth) for name, truth in truths.items()}
        assert max(map(abs, pulls.values())) < LIMIT, pulls
        found = statuses(result.summary)
        assert {found[name] for name in ("model_check", "colours", "computed", "colour_outliers")} == {"passed"}
        true, stars = table.meta["true"], result.distances
        assert np.std(stars["EBV"] - true["EBV"]) < np.std(table["EBV"] - true["EBV"])
        assert 0.8 < np.std((stars["EBV"] - true["EBV"]) / stars["EBV_err"]) < 1.2
        named = stars[COLOUR_OUTLIER] > 0.5
        assert named.sum() >= 5 and true["is_outlier"][named].mean() > 0.7

    def test_its_folder_has_the_table_of_bands_and_can_be_replaced(self, result, tmp_path):
        result.save(folder := tmp_path / "fit")
        files = sorted(folder.rglob("*"))
        assert folder / "figures/extinction.png" in files
        assert all(f"{{}}{band} &" in (folder / "bands.tex").read_text("utf-8") for band in BANDS)
        again = cs.load_result(folder)
        assert again.model == result.model and again.summary == result.summary
        cs.wesenheit(again, "H,V,I").save(folder, overwrite=True)
        assert not list(folder.glob("bands*"))

    def test_a_wesenheit_relation_is_the_same_combination_of_the_bands(self, result):
        fixed = cs.wesenheit(result, "I,1.55,V,I").summary["parameters"]
        for key, name in {"M": "M_W", "b": "b_W", "Z": "Z_W"}.items():
            assert abs(pull(fixed[name], 2.55 * TRUTH[f"{key}[I]"] - 1.55 * TRUTH[f"{key}[V]"])) < LIMIT
        assert abs(pull(fixed["leak"], 2.55 * many_bands.true_ratio("I") - 1.55 * many_bands.true_ratio("V"))) < LIMIT
        assert abs(pull(cs.wesenheit(result, "I,V,I").summary["parameters"]["leak"], 0)) < 0.1
        with pytest.raises(cs.InputError, match="no band 'K'"):
            cs.wesenheit(result, "K,V,I")

    def test_a_galaxys_dust_is_inferred_with_its_modulus(self, result):
        """The control is the usual Wesenheit index, whose coefficient does not suit this dust."""
        galaxy = many_bands.dusty_galaxy(150, MODULUS, np.random.default_rng(1), reddening=0.6)
        found = cs.distances(result, galaxy, population="X", **QUIET)
        fitted = found.summary["parameters"]
        assert abs(pull(fitted["X.mu"], MODULUS)) < LIMIT and abs(pull(fitted["X.mu_EBV"], 0.6)) < LIMIT
        assert statuses(found.summary)["colours"] == "passed"
        M_W, b_W = (cs.wesenheit(result, "I,1.55,V,I").summary["parameters"][name]["mean"] for name in ("M_W", "b_W"))
        by_index = np.mean(2.55 * galaxy["Imag"] - 1.55 * galaxy["Vmag"] - M_W - b_W * (galaxy["logP"] - 1))
        assert abs(by_index - MODULUS) > LIMIT * cs.wesenheit(result, "I,1.55,V,I").summary["parameters"]["M_W"]["sd"]
        with pytest.raises(cs.InputError, match="Say which band the limit"):
            cs.distances(result, galaxy, population="X", faint_limit=24.0, **QUIET)
        with pytest.raises(cs.InputError, match="calibration is in the bands"):
            cs.distances(result, galaxy, wesenheit="Imag,1.55,Vmag,Imag", **QUIET)

    def test_single_stars_get_distances_from_any_of_the_bands(self, result):
        new = many_bands.milky_way(400, np.random.default_rng(2), bands=("V", "H"), missing=0)
        true = 5 * np.log10(new.meta["true"]["distance"]) + 10
        stars = cs.distances(result, new, **QUIET).stars
        offset = np.median(stars["modulus"] - true)
        assert abs(offset) < LIMIT * np.median(stars["calibration_err"])
        assert 0.7 < np.std((stars["modulus"] - true - offset) / stars["modulus_err"]) < 1.2


def warnings_for(stars, model, values):
    ((name, photometry, columns),) = stars_with_colours(model, for_model(stars, model))
    return " ".join(check_colours(model, photometry, values, columns, name, np.random.default_rng(0)).warnings)


def test_a_computed_band_is_suspected_until_it_is_declared(table):
    computed = table.copy()
    computed["source"] = np.resize(["formula", "formula", "telescope"], len(table))
    by_formula = table["Jmag"] + 0.4 * (table["Vmag"] - table["Jmag"]) + 0.01 * (table["Vmag"] - table["Jmag"]) ** 2
    computed["Imag"] = np.where((computed["source"] == "formula") & ~np.isnan(by_formula), by_formula, table["Imag"])
    for stars, is_suspected in ((read(table), False), (read(computed), True), (read(computed, computed="I"), False)):
        model = proposed(stars)
        assert ("computed from other bands" in warnings_for(stars, model, model.values({}))) == is_suspected


def test_an_offset_in_one_band_is_warned_of(table):
    model = proposed(read(table))
    assert not warnings_for(read(table), model, model.values({}))
    shifted = table.copy()
    shifted["Jmag"] += 0.1
    assert "mag in J" in warnings_for(read(shifted), model, model.values({}))


def test_the_networks_targets_are_nearly_normal_and_map_back_with_their_jacobian(table):
    stars = read(table[:80])
    model = proposed(stars).for_training()
    summariser, design = Summariser(model), make_design(model, for_model(stars, model))
    mocks = summariser.mocks(design, 40, np.random.default_rng(0))
    whitening = summariser(design, mocks.stars).whitening
    targets = whitening.to_targets(mocks.values)
    assert 0.6 < np.median(np.abs(targets)) < 0.9  # 0.67 for a standard normal
    whitening = whitening.with_state(whitening.state()[:1])
    steps = 1e-5 * np.eye(targets.shape[1])
    values, log_jacobian = whitening.from_targets(np.vstack([targets[:1], targets[0] + steps])[:, None])
    assert {name: column[0, 0] for name, column in values.items()} == pytest.approx(
        {name: mocks.values[name][0] for name in values}, abs=1e-6
    )
    slopes = np.array([column[1:, 0] - column[0, 0] for column in values.values()]) / 1e-5
    assert log_jacobian[0, 0] == pytest.approx(-np.linalg.slogdet(slopes)[1], abs=0.01)


def test_a_bands_true_zero_point_means_the_same_in_one_mock_and_in_many():
    model = cs.load_model("mock-c22").replace(
        {"bands": {"filters": {"V": {}, "H": {}}}, "campaigns": {"C22": {"cuts": False}}}
    )
    truth = {"M[V]": -4.3, "M[H]": -5.7}
    for mock in (cs.simulate(model, truth=truth), cs.simulate_many(model, 2, truth, **QUIET)[0]):
        assert (mock.truth["M_W"], mock.truth["M[V-H]"]) == pytest.approx((-5.7, 1.4))
