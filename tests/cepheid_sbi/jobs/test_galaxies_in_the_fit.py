"""Galaxies and clusters beside the Milky Way's stars."""

import numpy as np
import pytest
from scipy import stats

import cepheid_sbi as cs
from cepheid_sbi.data.galaxies import LMC
from cepheid_sbi.reading import for_model
from likelihood.density.exact import Likelihood
from sbi_pipeline.simulations import Summariser
from simulator.design import make_design
from simulator.generation.mocks import draw_from_prior
from simulator.model.populations import Tilt
from simulator.model.terms.of_populations import modulus_from_tilt
from simulator.support.tasks import stream
from tests.support import galaxies
from tests.support.gaia_like import TRUTH, gaia_like

pytestmark = [pytest.mark.xdist_group("galaxies"), pytest.mark.usefixtures("shorter_chains")]
BAND = {"magnitude": "G,1.9,BP,RP"}
PLAIN = {"sky_errors": False}


def with_clouds(**options):
    rng = stream(0, "Clouds")
    near = gaia_like(300, rng)
    table, moduli = galaxies.clouds(200, rng, **options)
    stars = cs.join_catalogues([(near, BAND), (table, BAND)])
    return stars, cs.load_model(cs.propose_model(stars)).replace(PLAIN), moduli


@pytest.mark.slow
def test_the_clouds_are_proposed_with_their_published_distances_and_pass(tmp_path):
    stars, model, moduli = with_clouds()
    assert (model.anchors["LMC"].modulus, model.anchors["SMC"].modulus) == (18.477, 18.977)
    assert "Graczyk" in cs.propose_model(stars)
    result = cs.fit(stars, model, progress=False)
    assert result.passed, result
    for name, truth in (TRUTH | {f"{name}.mu": modulus for name, modulus in moduli.items()}).items():
        assert abs(result.draws[name].mean() - truth) < 3.5 * result.draws[name].std(), name
    predicted = result.summary["diagnostics"]["geometric_distances"]["SMC"]["predicted"]
    freed = {"modulus": {"normal": [19, 3]}, "modulus_err": None, "shared_err": None}
    sampled = cs.fit(stars, model.replace({"anchors": {"SMC": freed}}), draws=500, check=False, progress=False)
    assert predicted["mean"] == pytest.approx(sampled.draws["SMC.mu"].mean(), abs=0.3 * predicted["sd"])
    assert predicted["sd"] == pytest.approx(sampled.draws["SMC.mu"].std(), rel=0.2)
    result.save(tmp_path / "out")
    assert "LMC.mu" in repr(result) and "Geometric distances" in (tmp_path / "out" / "report.html").read_text()
    assert cs.load_result(tmp_path / "out").model == model


@pytest.mark.slow
@pytest.mark.parametrize("galaxy, error", [("SMC", 0.5), ("LMC", -0.5)])
def test_a_wrong_modulus_fails_the_fit_and_is_named(galaxy, error):
    stars, model, _ = with_clouds(wrong={galaxy: error})
    problems = cs.fit(stars, model, draws=200, check=False, progress=False).summary["problems"]
    assert any(problem.startswith(f"The stated modulus of {galaxy}") for problem in problems)


@pytest.mark.slow
def test_a_slope_that_conflicts_fails_the_fit_and_is_named():
    stars, model, _ = with_clouds(slope=-0.5)
    problems = cs.fit(stars, model, draws=200, progress=False).summary["problems"]
    assert any("in MW, the slope is -3." in problem for problem in problems), problems


def test_other_galaxies_are_free_and_overtones_are_at_their_galaxys_distance():
    rng = stream(0, "free")
    table = galaxies.galaxy("NGC 300", 60, 26.4, 0.0, rng)[0]
    table["mode"] = ["F", "1O"] * 30
    model = cs.load_model(cs.propose_model(cs.join_catalogues([(gaia_like(100, rng), BAND), (table, BAND)])))
    assert model.moduli == ["NGC 300.mu"] and model.source_of("NGC 300_1O.mu") == "NGC 300.mu"
    assert model.parameters["NGC 300.mu"].normal[1] >= 3
    assert cs.simulate(model).counts["NGC 300_1O"] == 30


def test_the_clouds_share_an_error_in_mocks_and_in_the_posterior():
    stars, model, _ = with_clouds()
    covariance = np.array([[0.0263**2, 0.026 * 0.028], [0.026 * 0.028, 0.032**2]])
    drawn = draw_from_prior(model, 20_000, stream(0, "prior"))
    np.testing.assert_allclose(np.cov(drawn["LMC.mu"], drawn["SMC.mu"]), covariance, rtol=4 * (2 / 20_000) ** 0.5)
    stars = for_model(stars, model)
    points = {name: values[:5] for name, values in drawn.items()}
    apart = model.replace({"anchors": {name: {"shared_err": None} for name in model.anchors}})
    together, alone = (
        (own := Likelihood(each, make_design(each, stars))).log_posterior(points, own.prepare(stars))
        for each in (model, apart)
    )
    offsets = np.transpose([points[name] - model.parameters[name].median for name in model.moduli])
    joint, separate = (stats.multivariate_normal([0, 0], c).logpdf(offsets) for c in (covariance, np.diag(covariance)))
    np.testing.assert_allclose(together - alone, joint - separate, atol=1e-4)


def test_the_tilt_is_that_of_a_plane():
    from astropy.coordinates import SkyCoord
    from astropy.units import deg

    plane = Tilt(**LMC.tilt)
    centre = SkyCoord(*plane.centre, unit="deg")
    along, near = (centre.directional_offset_by((plane.nodes - turn) * deg, 90 * deg).cartesian.xyz for turn in (0, 90))
    inclination = np.radians(plane.inclination)
    uphill = np.cos(inclination) * near - np.sin(inclination) * centre.cartesian.xyz
    x, y = stream(0, "plane").normal(0, 0.05, (2, 20, 1))
    places = np.asarray(centre.cartesian.xyz + x * along + y * uphill)
    seen = SkyCoord(*places.T, representation_type="cartesian").galactic
    expected = 5 * np.log10(np.linalg.norm(places, axis=1))
    np.testing.assert_allclose(modulus_from_tilt(plane, seen.l.deg, seen.b.deg), expected, atol=1e-6)


def test_an_anchor_without_a_covariance_may_have_any_number_of_stars():
    model = cs.load_model("baseline").replace({"anchors": {"LMC": {"stars": 50_000}}})
    assert for_model(cs.simulate(model), model).counts["LMC"] == 50_000


def clusters_of(seed):
    stars = cs.read_catalogue(galaxies.clusters(30, stream(seed, "clusters"))[:60], population="OC")
    fixed = {"sigma_int": 0.06, "mu_OH": 0.1, "sigma_OH": 0.12, "OH_period_slope": 0.0}
    changes = {"relation": {"b_W": -3.3, "Z_W": -0.42}, "campaigns": {"OC": fixed}}
    return stars, cs.load_model(cs.propose_model(stars)).replace(changes)


def scores_at_the_truth(counts_twice):
    """Of M_W and the offset, each in its own σ, over catalogues of the independent generator."""
    model = clusters_of(0)[1]
    offset = "OC.parallax_offset"
    if counts_twice:
        offset = "parallax_offset"
        model = model.replace({"relation": {offset: {"normal": [0, 10]}}, "campaigns": {"OC": {"clusters": False}}})
    steps = np.array([[0, 0], [0.01, 0], [-0.01, 0], [0, 1], [0, -1]])
    points = dict(zip(("M_W", offset), (steps + np.array([TRUTH["M_W"], galaxies.CLUSTER_OFFSET])).T, strict=True))
    for seed in range(100):
        stars = for_model(
            cs.read_catalogue(galaxies.clusters(30, stream(seed, "clusters"))[:60], population="OC"), model
        )
        likelihood = Likelihood(model, make_design(model, stars))
        values = likelihood.evaluate(points, likelihood.prepare(stars))
        up, down = values[1::2] - values[0], values[2::2] - values[0]
        yield (up - down) / 2 / np.sqrt(-up - down)


@pytest.mark.slow
@pytest.mark.parametrize("counts_twice", [False, True])
def test_a_clusters_parallax_counts_once(counts_twice):
    scores = np.array(list(scores_at_the_truth(counts_twice)))
    is_right = np.all(np.abs(scores.mean(axis=0)) < 0.35) and np.all(np.abs(scores.std(axis=0) - 1) < 3.5 / 200**0.5)
    assert is_right != counts_twice, (scores.mean(axis=0), scores.std(axis=0))


def test_mocks_give_a_cluster_one_parallax_and_counting_it_twice_is_warned_of():
    stars, model = clusters_of(0)
    mock = cs.simulate(model, like=stars)
    assert len(set(mock["parallax"])) == len(set(stars["cluster"])) < len(stars)
    twice = model.replace({"campaigns": {"OC": {"clusters": False}}})
    assert "counts it once for each" in " ".join(for_model(mock, twice).warnings)
    mock["parallax"][np.flatnonzero(mock["cluster"][1:] == mock["cluster"][:-1])[0]] += 0.01
    with pytest.raises(cs.InputError, match="their parallaxes or errors differ"):
        for_model(mock, model)


@pytest.mark.parametrize("likelihood", ["conditional", "forward"])
def test_the_networks_rough_fit_takes_galaxies_and_clusters(likelihood):
    """Its targets are near unit normals only if it models the outliers, the limit and the shared metallicity."""
    rng = stream(0, "rough")
    limited, limit = galaxies.galaxy("M33", 300, 24.6, -0.1, rng, blends=0.08, lost=1 / 3)
    parts = [(cs.simulate("mw"), {}), (galaxies.clouds(300, rng)[0], {}), (limited, {})]
    parts += [(galaxies.clusters(20, rng), {"population": "OC"})] * (likelihood == "conditional")
    stars = cs.join_catalogues(parts)
    proposed = cs.load_model(cs.propose_model(stars)).model_dump(exclude_none=True)
    proposed["anchors"]["M33"] |= {"cuts": {"mW_max": limit}, "modulus": {"normal": [24.6, 0.1]}}
    changes = {"anchors": proposed["anchors"], "campaigns": {}}
    if likelihood == "conditional":
        changes["campaigns"]["OC"] = proposed["campaigns"]["OC"]
    model = cs.load_model("mw-conditional" if likelihood == "conditional" else "mw").replace(changes)
    model = model.replace({"relation": {"M_W": {"normal": [-6, 0.1]}, "b_W": {"normal": [-3.3, 0.1]}}})
    summaries, targets = Summariser(model).simulate_pairs(make_design(model, for_model(stars, model)), 150, rng)
    spreads = dict(zip(summaries.whitening.priors, stats.iqr(targets, axis=0) / 1.35, strict=True))
    assert max(spreads[name] for name in (*model.coefficients, *model.moduli)) < 2, spreads
