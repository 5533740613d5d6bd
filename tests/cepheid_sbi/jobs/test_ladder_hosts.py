"""The ladder's galaxies take what an anchor takes: dust, outliers, a limit, overtones, labels and column terms."""

from dataclasses import replace

import numpy as np
import pytest

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from tests.support import ladders

pytestmark = pytest.mark.xdist_group("hosts")
QUICK = {"chains": 1, "draws": 400, "check": False}


@pytest.mark.slow
def test_dusty_blended_and_limited_hosts_are_unbiased_only_if_all_three_are_modelled():
    count = 6
    pulls = [ladders.dusty_fit(seed, **QUICK)[0] for seed in range(count)]
    for name in pulls[0]:
        assert abs(np.mean([own[name] for own in pulls])) < 3.5 / count**0.5, name
    for ignored in ("dust", "blends", "limit"):
        assert max(map(abs, ladders.dusty_fit(0, ignored, **QUICK)[0].values())) > 3.5, ignored


@pytest.fixture(scope="module")
def tables():
    return ladders.mock_tables(np.random.default_rng(0), hosts=12, flow=60)


def proposed(stars, supernovae, **reading):
    catalogue = cs.read_catalogue(stars, supernovae=supernovae, **reading)
    return catalogue, cs.load_model(cs.propose_model(catalogue))


@pytest.mark.parametrize("selection", ["supernova", "cepheids", "flat"])
def test_sampled_moduli_give_the_posterior_of_integrated_ones(tables, selection):
    """A limit that no star reaches changes nothing, but leaves no closed form. The log density is then quadratic."""
    catalogue, model = proposed(*tables[:2])
    model = model.replace({"ladder": {"hosts": {"selection": selection}}})
    integrated = cs.log_posterior(catalogue, model)
    sampled = cs.log_posterior(catalogue, model.replace({"ladder": {"hosts": {"cuts": {"mW_max": {"at": 39.0}}}}}))
    count = len(integrated.names)
    assert sampled.names[:count] == integrated.names and sampled.names[count] == "G0.mu_offset"

    def marginal(point):
        """The exact integral over the latent moduli, from the gradient's differences."""
        steps = np.vstack([np.zeros(12), np.eye(12)])
        gradients = np.array([sampled.gradient(np.append(point, step))[count:] for step in steps])
        precision = gradients[0] - gradients[1:]
        peak = np.linalg.solve(precision, gradients[0])
        return sampled(np.append(point, peak)) - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2

    truth = ladders.TRUTH | {f"{name}.mu": modulus for name, modulus in tables[2].items()}
    centre = np.array([truth[name] for name in integrated.names])
    for point in centre + np.random.default_rng(0).normal(0, 0.05, (3, count)):
        assert marginal(point) == pytest.approx(integrated(point), abs=1e-5)


@pytest.mark.slow
def test_hosts_take_overtones_a_label_and_a_column(tables):
    stars, rng = tables[0].copy(), np.random.default_rng(1)
    is_overtone = rng.random(len(stars)) < 0.3
    stars["mode"] = np.where(is_overtone, "1O", "F")
    stars["logP"] = np.where(is_overtone, (stars["logP"] - 0.1475) / 1.0232, stars["logP"])
    stars["camera"] = rng.choice(["old", "new"], len(stars))
    stars["crowding"] = rng.random(len(stars)) + np.char.startswith(stars["galaxy"], "G")
    stars["mW"] += 0.3 * (stars["camera"] == "new") - 0.4 * stars["crowding"]
    catalogue, plain = proposed(stars, tables[1], keep=["camera", "crowding"])
    in_hosts = {"populations": ["hosts"]}
    model = plain.replace(
        {
            "candle": {"first_overtone": {"shift": 0.1475, "stretch": 1.0232}},
            "overtones": {"relation": "converted"},
            "ladder": {"hosts": {"first_overtones": True}},
            "labels": {"camera": in_hosts | {"offsets": {"new": {"normal": [0, 1]}}}},
            "terms": {"crowded": in_hosts | {"column": "crowding", "coefficient": {"normal": [0, 1]}}},
        }
    )
    result = cs.fit(catalogue, model, progress=False)
    assert result.passed and len(result.catalogue) == len(stars), result
    truth = ladders.TRUTH | {"mW_offset[camera=new]": 0.3, "crowded": -0.4}
    assert all(abs(result.draws[name].mean() - true) < 3.5 * result.draws[name].std() for name, true in truth.items())
    H0 = cs.fit(catalogue, plain, progress=False, **QUICK).draws["H0"]
    assert H0.mean() - truth["H0"] > 3.5 * H0.std()

    new = stars[stars["galaxy"] == "G3"]
    new["galaxy"] = "M9"
    modulus = cs.distances(result, new, progress=False).summary["parameters"]["M9.mu"]
    assert abs(modulus["mean"] - result.draws["G3.mu"].mean()) < modulus["sd"] < 0.2


def test_stars_that_a_term_of_the_hosts_cannot_reach_are_refused_or_warned_of(tables):
    stars = tables[0].copy()
    stars["camera"] = np.where(stars["galaxy"] == "G1", "", np.resize(["old", "new"], len(stars)))
    stars["crowding"] = np.where(stars["galaxy"] == "LMC", np.nan, 1.0)
    catalogue, plain = proposed(stars, tables[1], keep=["camera", "crowding"])
    crowded = {"column": "crowding", "coefficient": 0.1, "populations": ["hosts"]}
    with pytest.raises(cs.InputError, match="crowding is blank for all the stars of LMC"):
        for_model(catalogue, plain.replace({"terms": {"crowded": crowded}}))
    own_table = cs.load_model(cs.propose_model(cs.read_catalogue(stars))).model_dump(exclude_none=True)["anchors"]["G0"]
    labels = {"camera": {"offsets": {"new": 0.1}, "populations": ["hosts"]}}
    warnings = " ".join(for_model(catalogue, plain.replace({"labels": labels, "anchors": {"G0": own_table}})).warnings)
    assert "stars of G1 have no camera" in warnings and "though it would change G0" in warnings


def test_what_needs_independent_errors_refuses_a_covariance(tables):
    catalogue, model = proposed(*tables[:2])
    correlated = replace(catalogue, correlations={"G0": 0.1})
    with pytest.raises(cs.InputError, match="have a covariance, which cannot be combined with ladder"):
        cs.fit(correlated, model.replace({"ladder": {"hosts": {"outliers": ladders.BLENDS}}}))


@pytest.mark.parametrize(
    ("column", "value", "said"),
    [("magnitude", np.nan, "row 31: the row needs a magnitude"), ("z", -0.1, "row 31: the row needs a host")],
)
def test_a_bad_row_of_an_indicator_is_named(tables, column, value, said):
    spirals = ladders.tully_fisher_table(tables[2], np.random.default_rng(0))
    spirals[column][30] = value
    with pytest.raises(cs.InputError, match=said):
        cs.read_catalogue(tables[0], supernovae=tables[1], indicators={"tully_fisher": spirals})
