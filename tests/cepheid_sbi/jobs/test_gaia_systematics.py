"""The terms for Gaia's systematic errors, on a sample from a generator that shares no code with the product."""

import numpy as np
import pytest
from astropy.table import vstack
from scipy.special import expit

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from cepheid_sbi.report.figures.longitude_figures import residuals_by_longitude
from tests.support.gaia_like import INDEX, SYSTEMATICS, TRUTH, gaia_like
from tests.support.galaxies import clusters, galaxy
from tests.support.models import without_gaia_terms

pytestmark = [pytest.mark.xdist_group("gaia systematics"), pytest.mark.usefixtures("shorter_chains")]
IN_THE_OFFSET = {"column": "Gmag", "adds_to": "parallax_offset"}
PUT_IN = {
    "offset_G11": SYSTEMATICS["faint"],
    "bright_stars": SYSTEMATICS["bright"],
    "MW.f_OH": SYSTEMATICS["f_OH"],
    "MW.OH_period_slope": SYSTEMATICS["OH_period_slope"],
}
LEFT_OUT = dict.fromkeys(("offset_G13", "offset_colour", "leak_curvature"), 0.0)
PLAIN = {"campaigns": {"MW": {"f_OH": None, "OH_period_slope": None}}}
WITHOUT_THEM = dict.fromkeys(PUT_IN, 0.0) | {"MW.f_OH": 1.0}
DUST = {"column": "reddening", "dipole": 30, "coefficient": {"normal": [0, 0.3]}}
FAINT_DIPOLE = IN_THE_OFFSET | {"shape": "step", "at": 11, "width": 0.5, "dipole": 120}
FURTHER = {
    "terms": {"dust": DUST, "faint_dipole": FAINT_DIPOLE | {"coefficient": {"normal": [0, 30]}}},
    "shared": {"bend": {"normal": [0, 0.1]}},
    "campaigns": {"MW": {"OH_gradient_break": {"radius": 10.0, "change": "bend"}}},
}
FLAWS = {"dust": 0.25, "faint_dipole": 30.0, "bend": 0.05}
QUICK = {"chains": 1, "draws": 300, "progress": False}


def table_of(count, seed=0):
    return gaia_like(count, np.random.default_rng(seed), leak=-0.2, systematics=True)


def mock(count):
    return cs.read_catalogue(table_of(count), **INDEX)


def flawed(count):
    """With dust and an offset that change with direction, and a gradient that flattens beyond 10 kpc."""
    table = gaia_like(count, np.random.default_rng(0), leak=-0.2)
    l, b = np.radians(table["l"]), np.radians(table["b"])
    absolute = TRUTH["M_W"] + TRUTH["b_W"] * (table["logP"] - 1) - 0.2 * table["E(B-V)"]
    in_plane = 10 ** ((table["Gmag"] - 1.9 * table["bp_rp"] - absolute) / 5 - 2) * np.cos(b)
    richer = FLAWS["bend"] * np.maximum(np.hypot(8.122 - in_plane * np.cos(l), in_plane * np.sin(l)) - 10, 0)
    table["OH"] += richer
    table["Gmag"] += TRUTH["Z_W"] * richer + FLAWS["dust"] * table["E(B-V)"] * np.cos(l - np.radians(30))
    table["parallax"] -= FLAWS["faint_dipole"] * expit((table["Gmag"] - 11) / 0.3) * np.cos(l - np.radians(120)) / 1000
    return cs.read_catalogue(table, **INDEX)


def means(result):
    return {name: float(draws.mean()) for name, draws in result.draws.items()}


def moduli(result, table, **options):
    return np.array(cs.distances(result, table, progress=False, **options).stars["modulus"])


def proposed(stars):
    return cs.load_model(cs.propose_model(stars))


def pulls(result, values):
    return np.array([(result.draws[name].mean() - value) / result.draws[name].std() for name, value in values.items()])


@pytest.fixture(scope="module")
def stars():
    return mock(2000)


@pytest.fixture(scope="module")
def result(stars):
    return cs.fit(stars, proposed(stars), **QUICK)


@pytest.mark.slow
def test_each_is_recovered_and_told_from_its_absence(result):
    assert np.abs(pulls(result, TRUTH | PUT_IN | LEFT_OUT)).max() < 3.5
    assert np.abs(pulls(result, WITHOUT_THEM)).min() > 3.5
    assert result.summary["model_check"]["status"] == "passed"


@pytest.mark.slow
def test_the_model_without_them_is_biased(stars):
    model = without_gaia_terms(proposed(stars)).replace(PLAIN)
    assert np.abs(pulls(cs.fit(stars, model, check=False, **QUICK), TRUTH)).max() > 3.5


@pytest.mark.slow
def test_a_saved_result_keeps_them_and_its_methods_name_them(result, tmp_path):
    result.save(tmp_path / "fit")
    assert cs.load_result(tmp_path / "fit").model == result.model
    page = (tmp_path / "fit" / "report.html").read_text("utf-8")
    for words in ("decorrelated over 2.5 mag in Gmag", "trend with period", "min(0, Gmag − 9)"):
        assert words in page


@pytest.mark.slow
def test_a_network_learns_them():
    stars = mock(200)
    model = proposed(stars)
    network = cs.train(stars, model, simulations=30_000, epochs=8, progress=False)
    exact = cs.fit(stars, model, progress=False)
    for reweight in (False, True):
        comparison = cs.compare(exact, cs.infer(stars, network, reweight=reweight))
        assert comparison.passed, comparison


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"sky_errors": {"decorrelation": None}}, "decorrelation"),
        ({"sky_errors": {"magnitude": "Vmag", "decorrelation": 1.2}}, "Vmag"),
        ({"sky_errors": {"magnitude": "parallax", "decorrelation": 1.2}}, "a column of magnitudes"),
        ({"terms": {"faint": IN_THE_OFFSET | {"width": 0.5, "coefficient": 1.0}}}, "has a width"),
        ({"campaigns": {"MW": {"f_OH": 0.0}}}, "must be positive"),
        ({"campaigns": {"MW": {"f_OH": 2.0, "metallicity": "exact"}}}, 'needs metallicity = "noisy"'),
        ({"reddening": False, "terms": {"dust": DUST}}, r"\[reddening\] derives"),
        ({"reddening": False, "terms": {"dust": DUST | {"dipole": None}}}, "no column reddening"),
        (
            {"sky_errors": False, "galaxy": {"use_positions": False}, "terms": {"dust": DUST}},
            "a dipole needs use_positions",
        ),
        ({"campaigns": {"MW": {"OH_gradient": None, "OH_gradient_break": {"change": 0.1}}}}, "needs an OH_gradient"),
    ],
)
def test_a_setting_that_cannot_be_used_is_refused(stars, changes, said):
    with pytest.raises(cs.InputError, match=said):
        cs.fit(stars, proposed(stars).replace(changes))


@pytest.fixture(scope="module")
def further():
    stars = flawed(1000)
    return cs.fit(stars, proposed(stars).replace(FURTHER), **QUICK)


@pytest.mark.slow
def test_dipoles_and_a_break_in_the_gradient_are_recovered_and_told_from_their_absence(further):
    assert np.abs(pulls(further, TRUTH | FLAWS)).max() < 3.5
    assert np.abs(pulls(further, dict.fromkeys(FLAWS, 0.0))).min() > 3.5


@pytest.mark.slow
def test_the_report_writes_out_dipoles_and_the_break(further, tmp_path):
    further.save(tmp_path / "fit")
    assert cs.load_result(tmp_path / "fit").model == further.model
    page = (tmp_path / "fit" / "report.html").read_text("utf-8")
    for words in ("E(B−V) cos(l − 30°)", "11 ± 0.5) cos(l − 120°)", "beyond R = 10 kpc"):
        assert words in page


@pytest.mark.slow
@pytest.mark.parametrize(("dipole", "is_flat"), [(FLAWS["faint_dipole"], True), (0.0, False)])
def test_the_figure_of_longitude_shows_a_dipole_that_the_offset_lacks(further, dipole, is_flat):
    values = further.model.values(means(further) | TRUTH | FLAWS | {"faint_dipole": dipole})
    panels = residuals_by_longitude(further.catalogue, further.model, values).axes
    assert len(panels) == 3 and "$G$" in panels[0].get_title()
    l, residual = panels[-1].containers[0].lines[0].get_data()
    wave = np.cos(np.radians(np.array(l, float) - 120))
    amplitude = np.polyfit(wave, np.array(residual, float), 1)[0]
    assert abs(amplitude - (0 if is_flat else -FLAWS["faint_dipole"])) < FLAWS["faint_dipole"] / 2


@pytest.mark.slow
def test_distances_take_a_dipole_in_the_milky_way_and_not_in_a_galaxy(further):
    table = table_of(10, seed=1)  # too few for a law of the dust, so each E(B−V) is taken at face value
    table["l"], table["OH_err"] = 30.0, 1e-4
    opposite = table.copy()
    opposite["l"] = 210.0
    difference = moduli(further, opposite, **INDEX) - moduli(further, table, **INDEX)
    np.testing.assert_allclose(difference, 2 * means(further)["dust"] * table["E(B-V)"], atol=1e-3)
    table.remove_columns(["l", "b"])
    with pytest.raises(cs.InputError, match="is a dipole, and some MW stars have no position"):
        moduli(further, table, **INDEX)
    far = galaxy("Far", 100, 25.0, 0.0, np.random.default_rng(0))[0]
    found = cs.distances(further, far, magnitude="G,1.9,BP,RP", metallicity=-0.06, reddening=0.0, progress=False)
    assert "[terms.dust] is a dipole over the Milky Way, and is not applied to Far" in " ".join(found.summary["notes"])
    assert abs(pulls(found, {"Far.mu": 25.0})[0]) < 3.5


@pytest.mark.slow
def test_distances_find_g_under_any_name_and_need_no_colour(result):
    table = table_of(200, seed=1)["l", "b", "logP", "mW_err", "OH", "OH_err", "E(B-V)", "Gmag", "bp_rp"]
    expected = moduli(result, table, **INDEX)
    table["mW"] = table["Gmag"] - 1.9 * table["bp_rp"]
    table.remove_column("bp_rp")
    table.rename_column("Gmag", "phot_g_mean_mag")
    reading = {"magnitude": "G,1.9,BP,RP", "population": "Field"}
    np.testing.assert_allclose(moduli(result, table, **reading), expected)
    below = np.minimum(table["phot_g_mean_mag"] - 9, 0)
    table["phot_g_mean_mag"] = 12.0
    table["OH_err"] = 1e-4
    without_the_term = moduli(result, table, **reading)
    table["phot_g_mean_mag"] = 9 + below
    shift = moduli(result, table, **reading) - without_the_term
    np.testing.assert_allclose(shift, -means(result)["bright_stars"] * below, atol=0.005)
    assert shift.max() > 0.1
    table.remove_column("phot_g_mean_mag")
    with pytest.raises(cs.InputError, match=r"needs Gaia's G.*Add it to the table"):
        moduli(result, table, **reading)


def test_the_proposal_makes_mocks_with_and_without_its_stars():
    stars = mock(200)
    model = proposed(stars)
    for made in (cs.simulate(model), cs.simulate(model, like=stars)):
        assert len(for_model(made, model)) == 200
        assert made["Gmag"].min() < 9 < 13 < made["Gmag"].max()


@pytest.mark.slow
def test_a_joint_proposal_keeps_the_terms_to_the_stars_that_have_g():
    rng = np.random.default_rng(0)
    field = table_of(300)
    field["mW"], field["population"] = field["Gmag"] - 1.9 * field["bp_rp"], "MW"
    field["name"] = [f"star {row}" for row in range(len(field))]
    field.remove_column("mode")
    members = clusters(15, rng)
    members["population"] = "clusters"
    table = vstack([field, members, galaxy("LMC", 100, 18.477, -0.35, rng)[0]])
    stars = cs.read_catalogue(table, magnitude="Gmag,1.9,bp_rp")
    model = proposed(stars)
    assert model.terms["bright_stars"].populations == ("MW",)
    assert [term.key for term in model.terms_of("clusters")] == ["reddening"]
    joint = cs.fit(stars, model, check=False, **QUICK)
    assert len(joint.catalogue) == len(table) and np.abs(pulls(joint, TRUTH)).max() < 3.5


def test_no_factor_on_the_metallicities_errors_is_proposed_without_a_gradient():
    table = gaia_like(200, np.random.default_rng(0))
    assert "MW.f_OH" in proposed(cs.read_catalogue(table)).parameters
    table.remove_columns(["l", "b"])
    assert "MW.f_OH" not in proposed(cs.read_catalogue(table)).parameters
