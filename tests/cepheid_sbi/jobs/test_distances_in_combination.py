"""A calibration's further terms reach its distances, and a galaxy that is not one population fails."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table, vstack

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from simulator.model.description import Model
from simulator.support.tasks import stream
from tests.support import galaxies, ladders
from tests.support.gaia_like import TRUTH, gaia_like
from validation.of_fits.model_check import check_model

pytestmark = pytest.mark.xdist_group("distances")
BAND = {"magnitude": "G,1.9,BP,RP", "progress": False}
WIDE = {"normal": [0, 1]}


def galaxy(count=200, name="X", modulus=25.0, scatter=0.08, **options):
    table = galaxies.galaxy(name, count, modulus, -0.1, stream(0, name), scatter=scatter, **options)[0]
    table["OH"] = -0.1
    return table


def with_overtones(count):
    """Overtones pulsate at 0.71 of the fundamental's period, and are listed at their own."""
    table = galaxy()
    table["logP"][:count] += np.log10(0.71)
    return table


def as_one(*moduli, count=66):
    table = vstack([galaxy(count, f"G{number}", modulus) for number, modulus in enumerate(moduli)])
    table["population"] = "X"
    return table


def statuses(summary):
    return {row["name"]: row["status"] for row in summary["checks"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "check"),
    [
        (with_overtones(102), "outliers"),
        (with_overtones(102), "sequences"),
        (with_overtones(170), "sequences"),
        (as_one(24.4, 25.0, 25.6), "sequences"),
        (as_one(*np.linspace(24, 26.5, 10), count=20), "outliers"),
        (as_one(*stream(0, "moduli").normal(25, 0.7, 40), count=5), "scatter"),
    ],
)
def test_a_galaxy_that_is_not_one_population_fails(calibration, table, check):
    found = cs.distances(calibration, table, **BAND)
    assert not found.passed and statuses(found.summary)[check] == "failed"


@pytest.mark.slow
def test_labelled_overtones_and_a_few_blends_pass(calibration):
    table = with_overtones(102)
    table["mode"] = np.where(np.arange(200) < 102, "1O", "F")
    with_modes = replace(calibration, model=calibration.model.replace({"overtones": {}}))
    for found in (cs.distances(with_modes, table, **BAND), cs.distances(calibration, galaxy(blends=0.08), **BAND)):
        modulus = found.summary["parameters"]["X.mu"]
        assert found.passed and not found.summary["warnings"] and abs(modulus["mean"] - 25) < 4 * modulus["sd_stars"]


@pytest.mark.slow
@pytest.mark.parametrize(("overtones", "status"), [(0, "passed"), (102, "failed")])
def test_a_galaxy_in_a_fit_gets_the_same_checks(overtones, status):
    anchor = galaxy(name="LMC", modulus=18.477)
    catalogue = cs.read_catalogue(vstack([anchor, with_overtones(overtones)]), magnitude=BAND["magnitude"])
    model = cs.load_model(cs.propose_model(catalogue)).replace({"relation": {"Z_W": TRUTH["Z_W"]}})
    summary = cs.fit(catalogue, model, chains=2, draws=300, progress=False).summary
    found = {(row["part"], row["name"]): row["status"] for row in summary["checks"]}
    assert found["X", "sequences"] == status and found["LMC", "sequences"] == "passed"
    assert any("parallel sequences" in problem for problem in summary["problems"]) == bool(overtones)


def extended(calibration, changes, **offsets):
    """The calibration with further tables, whose coefficients are known to 0.05, and with sources A and B."""
    rng = stream(0, "offsets")
    draws = {name: rng.normal(mean, 0.05, (1, 8000)) for name, mean in offsets.items()}
    stars = calibration.catalogue
    stars = replace(stars, columns={**stars.columns, "Src": np.resize(["A", "B"], len(stars))})
    model = calibration.model.replace(changes)
    return replace(calibration, model=model, catalogue=stars, _by_chain=calibration._by_chain | draws)


def in_the_disc(count=300):
    logP = stream(0, "disc").normal(0.9, 0.2, count)
    mW = galaxies.absolute(logP, 0.1) + 12
    return Table({"logP": logP, "mW": mW, "mW_err": np.full(count, 0.02), "OH": np.full(count, 0.1)})


def modulus_of(found):
    return np.median(found.stars["modulus"]), np.median(found.stars["calibration_err"])


@pytest.mark.slow
@pytest.mark.parametrize("make", [galaxy, in_the_disc])
@pytest.mark.parametrize(("column", "label"), [("Src", "B"), ("src", "B"), ("Src", "b")])
@pytest.mark.parametrize(("adds_to", "measured"), [("magnitude", "mW"), ("metallicity", "OH")])
def test_a_labels_offset_is_applied_in_any_case(calibration, make, column, label, adds_to, measured):
    tables = {"labels": {"Src": {"offsets": {"B": WIDE}, "adds_to": adds_to}}}
    labelled = extended(calibration, tables, **{f"{measured}_offset[Src=B]": 0.3})
    table = make()
    right, error = modulus_of(cs.distances(calibration, table, **BAND))
    table[measured] += 0.3
    table[column] = label
    found = cs.distances(labelled, table, **BAND)
    modulus, larger_error = modulus_of(found)
    assert modulus == pytest.approx(right, abs=0.01) and not found.summary["warnings"]
    per_unit = 1 if adds_to == "magnitude" else abs(TRUTH["Z_W"])
    assert larger_error == pytest.approx(np.hypot(error, 0.05 * per_unit), rel=0.07)


@pytest.mark.parametrize(("label", "said"), [(None, "has no column Src"), ("C", "have a new Src ('C')"), ("A", None)])
def test_stars_whose_offset_is_not_known_are_warned_of(calibration, label, said):
    labelled = extended(calibration, {"labels": {"Src": {"offsets": {"B": WIDE}}}}, **{"mW_offset[Src=B]": 0.3})
    table = galaxy()
    if label:
        table["Src"] = label
    warnings = cs.distances(labelled, table, **BAND).summary["warnings"]
    assert any(said in warning for warning in warnings) if said else not warnings


def test_an_effect_fails_the_stars_that_it_acts_on_and_is_a_warning_for_others(calibration):
    def dimmed(stars, rng, amount):
        return {"mW": amount}

    (name,) = calibration.model.campaigns
    with_effect = replace(calibration, model=calibration.model.with_effect(name, dimmed, amount=0.3))
    near, far = (cs.distances(with_effect, make(), **BAND).summary for make in (in_the_disc, galaxy))
    assert not near["passed"] and "'dimmed'" in near["problems"][0]
    assert far["passed"] and "'dimmed'" in far["warnings"][0] and statuses(far)["calibration"] == "warning"


def test_a_campaigns_own_terms_are_named_for_other_stars_of_the_disc(calibration):
    (name,) = calibration.model.campaigns
    changes = {"slope_break": {"change": 0.5, "populations": [name]}, "campaigns": {name: {"photometric_offset": 0.1}}}
    warnings = " ".join(cs.distances(extended(calibration, changes), in_the_disc(), **BAND).summary["warnings"])
    assert "[slope_break]" in warnings and "photometric_offset of +0.100" in warnings


def test_a_ladders_ground_offset_is_applied(calibration):
    ladder = cs.load_model("ladder-linear")
    draws = calibration._by_chain | {"ground_offset": np.full((1, 8000), 0.2)}
    of_a_ladder = replace(calibration, model=ladder, catalogue=cs.simulate(ladder), _by_chain=draws)
    table = galaxy()
    right, _ = modulus_of(cs.distances(of_a_ladder, table, progress=False))
    table["mW"][::2] += 0.2
    for flags in ([1.0, np.nan], [True, False], ["Y", "N"]):
        table["ground"] = np.resize(flags, len(table))
        assert modulus_of(cs.distances(of_a_ladder, table, progress=False))[0] == pytest.approx(right, abs=0.005)


def test_every_table_of_a_model_has_a_stated_fate_in_distances():
    """A new table fails this until `jobs.applying` applies it or names it."""
    applied = {"candle", "relation", "shared", "overtones", "fiducial_relation", "covariates", "outliers"}
    applied |= {"reddening", "slope_break", "metallicity_slope", "labels", "terms", "bands"}
    applied_or_named = {"campaigns", "anchors", "ladder", "functions"}
    of_the_fit_alone = {"description", "likelihood", "distance_density", "misfit", "detection_errors", "as_published"}
    of_the_fit_alone |= {"galaxy", "dust", "colour", "sky_errors"}
    assert set(Model.model_fields) == applied | applied_or_named | of_the_fit_alone


@pytest.mark.parametrize(
    ("labels", "populations", "said"),
    [("AB", None, "it would change X"), ("ABb", ["MW", "X"], "labelled 'b' none"), ("AB", ["MW", "X"], None)],
)
def test_a_fit_names_the_stars_that_miss_a_labels_offset(labels, populations, said):
    stars = cs.join_catalogues([(table, {"magnitude": "G"}) for table in (gaia_like(40, stream(0, "MW")), galaxy(30))])
    stars = replace(stars, columns={**stars.columns, "Src": np.resize(list(labels), len(stars))})
    changes = {"labels": {"Src": {"offsets": {"B": WIDE}, "populations": populations}}}
    warnings = " ".join(for_model(stars, cs.load_model(cs.propose_model(stars)).replace(changes)).warnings)
    assert said in warnings if said else "[labels.Src]" not in warnings


@pytest.mark.parametrize("overtones", [0, 102])
def test_a_supernova_host_with_two_sequences_fails_the_ladder(overtones):
    stars, supernovae, _ = ladders.mock_tables(stream(0, "ladder"), hosts=3, flow=20)
    host = with_overtones(overtones)["name", "logP", "mW", "mW_err", "OH"]
    host["galaxy"], host["mW_err"] = "X", np.hypot(host["mW_err"], 0.08)
    catalogue = cs.read_catalogue(vstack([stars, host]), supernovae=supernovae)
    model = cs.load_model(cs.propose_model(catalogue))
    draws = {name: np.full(10, prior.fiducial) for name, prior in model.parameters.items()}
    outcome = check_model(model, for_model(catalogue, model), draws, stream(0, "check")).galaxy_checks
    assert ["of X lie on 2" in problem for problem in outcome.problems] == [True] * bool(overtones)


def test_a_given_reddening_takes_the_place_of_the_tables(calibration):
    reddened = extended(calibration, {"reddening": {"leak": WIDE}}, leak=0.3)
    table = galaxy()
    right, _ = modulus_of(cs.distances(calibration, table, **BAND))
    table["mW"] += 0.3 * 0.8
    table["EBV"] = 0.1
    assert modulus_of(cs.distances(reddened, table, reddening=0.8, **BAND))[0] == pytest.approx(right, abs=0.01)


def test_a_calibration_with_a_free_galaxy_gives_distances(calibration):
    free = cs.load_model("baseline").anchors["LMC"].model_dump() | {"modulus": {"normal": [25, 3]}, "modulus_err": None}
    with_one = extended(calibration, {"anchors": {"G": free}}, **{"G.mu": 25.0})
    assert modulus_of(cs.distances(with_one, galaxy(), **BAND))[0] == pytest.approx(25, abs=0.03)
