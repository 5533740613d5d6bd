"""Users' own effects, in mocks and in the network, and forecasts."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import cepheid_sbi as cs
from simulator.catalogue import as_batch
from simulator.design import make_design
from tests.support import effects
from tests.support.models import c22_with, quick

pytestmark = pytest.mark.xdist_group("effects")
STORED = Path(__file__).parents[2] / "formats" / "3"
OUTLIERS = {"share": 0.3, "scatter": 0.8}
STEP = {"column": "mW", "adds_to": "parallax_offset", "shape": "step", "at": 7.0, "coefficient": 150.0}
TWINS = {
    "a break": ({"slope_break": {"change": 2.0}}, effects.broken_slope, {"change": 2.0}),
    "a step": ({"terms": {"step": STEP}}, effects.parallax_step, {"step": 150.0}),
    "outliers": ({"outliers": OUTLIERS}, effects.outliers, OUTLIERS),
}


def agreement(first, second, name, **options):
    """The least p-value, over what the effects change, that two models make the same stars."""
    columns = []
    for seed, model in enumerate((first, second)):
        stars = cs.simulate(model, seed=seed, **options)
        own = stars.select(stars["population"] == name)
        modulus = own["mW"] + 3.3 * own["logP"]
        near = [own["parallax"], own["parallax"] * 10 ** (modulus / 5)] if name in model.campaigns else []
        columns.append([own["mW"], modulus, *near])
    return min(stats.ks_2samp(*pair).pvalue for pair in zip(*columns, strict=True))


@pytest.mark.parametrize("likelihood", ["forward", "conditional"])
@pytest.mark.parametrize("term", TWINS)
def test_an_effect_makes_the_mocks_of_the_built_in_term(term, likelihood):
    """The cuts on magnitude and parallax come after it."""
    built_in, function, parameters = TWINS[term]
    plain = c22_with(stars=10_000, cuts={"mW_max": {"at": 7.5}})
    options = {}
    if likelihood == "conditional":
        plain = plain.replace({"likelihood": likelihood, "campaigns": {"C22": {"cuts": False}}})
        options["like"] = cs.simulate(plain)
    twin = plain.replace(built_in)
    assert agreement(twin, plain.with_effect("C22", function, **parameters), "C22", **options) > 1e-3
    assert agreement(twin, plain, "C22", **options) < 1e-6


def test_an_effect_on_a_galaxy_comes_before_its_limit():
    galaxy = {"stars": 10_000, "cuts": {"mW_max": {"at": 12.5, "width": 0.1}}}
    plain = cs.load_model("baseline").replace({"anchors": {"LMC": galaxy}})
    twin = plain.replace({"anchors": {"LMC": {"outliers": OUTLIERS}}})
    options = {"like": cs.simulate(plain), "truth": {"LMC.mu": 18.5}}
    assert agreement(twin, plain.with_effect("LMC", effects.outliers, **OUTLIERS), "LMC", **options) > 1e-3
    assert agreement(twin, plain, "LMC", **options) < 1e-6


@pytest.mark.parametrize(
    ("returned", "said"),
    [
        (lambda stars: {"mW": np.zeros(3)}, r"gave mW the shape \(3,\)"),
        (lambda stars: {"mW": np.where(stars["b"] > 0, np.nan, 0)}, "gave mW = nan at b = "),
        (lambda stars: stars["mW"], "must return a dict of any of mW, parallax"),
        (lambda stars: {"logP": 0.1}, "gave 'logP', but may change only.*Mocks keep that column"),
        (lambda stars: {"mW": "bright"}, "other than numbers"),
        (lambda stars: 1 / 0, "raised ZeroDivisionError"),
        (lambda stars: {"mW": stars["distance"]}, "Its stars have the columns"),
    ],
)
def test_a_faulty_effect_gets_a_clear_error(returned, said):
    def faulty(stars, rng):
        return returned(stars)

    model = quick().replace({"likelihood": "conditional"})
    with pytest.raises(cs.InputError, match=f"The effect 'faulty' on C27.*{said}"):
        cs.simulate(model.with_effect("C27", faulty), like=cs.simulate(model))


def test_an_effect_needs_its_parameters_and_has_no_likelihood():
    with pytest.raises(cs.InputError, match="cannot be called as crowding"):
        quick().with_effect("C27", effects.crowding)
    with pytest.raises(cs.InputError, match=r"the effect 'crowding' on C27.*train"):
        cs.fit("never read", quick().with_effect("C27", effects.crowding, depth=0.1))


def idle(stars, rng, unused):
    return {"mW": 0.0}


@pytest.fixture(scope="module")
def trained():
    plain = quick().replace({"campaigns": {"C27": {"stars": 100, "mu_logP": 1.0}}})
    change = {"normal": [0, 1], "truth": 0.8}
    model = plain.with_effect("C27", effects.broken_slope, change=change)
    model = model.with_effect("C27", idle, unused={"uniform": [0, 1]})
    built_in = plain.replace({"slope_break": {"change": change}})
    return built_in, cs.simulate(built_in), cs.train(None, model, simulations=15_000, progress=False)


@pytest.mark.slow
def test_the_network_sees_an_effect_as_nuts_sees_the_built_in_term_and_says_what_it_did_not_learn(trained):
    built_in, stars, network = trained
    exact = cs.fit(stars, built_in, check=False, progress=False).draws
    result = cs.infer(stars, network)
    for name, twin in {"C27.change": "b_W_break", "M_W": "M_W", "b_W": "b_W"}.items():
        assert result.draws[name].mean() == pytest.approx(exact[twin].mean(), abs=0.3 * exact[twin].std())
        assert result.draws[name].std() == pytest.approx(exact[twin].std(), rel=0.25)
    assert result.summary["parameters"]["C27.change"]["contraction"] > 0.9
    assert "The posterior of C27.unused has hardly shrunk" in " ".join(result.summary["warnings"])
    assert "C27.change" in repr(result)


@pytest.mark.slow
def test_a_stored_network_names_its_effects_and_infers_without_them(trained, tmp_path):
    _, stars, network = trained
    network.save(tmp_path / "network")
    stored = cs.load_network(tmp_path / "network")
    assert stored.summary["needs_functions"] == ["broken_slope", "idle"] and stored.summary["format"] == 3
    first, again = (cs.infer(stars, own, check=False).draws["C27.change"] for own in (network, stored))
    np.testing.assert_array_equal(first, again)
    with pytest.raises(cs.InputError, match="needs the Python function 'broken_slope'"):
        cs.simulate(stored.model)
    assert len(cs.simulate(cs.load_network(tmp_path / "network", rules=[effects.broken_slope, idle]).model)) == 100


def test_a_network_of_format_3_keeps_its_numbers():
    expected = json.loads((STORED / "expected.json").read_text("utf-8"))
    stars = cs.read_catalogue(STORED / "catalogue.ecsv")
    for name, known in expected.items():
        posterior = cs.load_network(STORED / name)._posterior
        summaries = posterior.summarise(as_batch(stars), make_design(posterior.model, stars))
        at = {key: np.array([[value]]) for key, value in known["at"].items()}
        assert posterior.log_density(summaries, at).item() == pytest.approx(known["log_density"], abs=0.01)


def test_an_effect_runs_on_dask_as_it_does_on_threads():
    def jitter(stars, rng, size):
        return {"parallax": rng.normal(0, size)}

    model = quick().with_effect("C27", jitter, size={"uniform": [0, 0.1]})
    here, there = (cs.simulate_many(model, 20, jobs=jobs, progress=False).columns["parallax"] for jobs in (1, 2))
    np.testing.assert_array_equal(here, there)


def dimmed(stars, rng, by):
    return {"mW": by}


@pytest.mark.parametrize("by", [0.0, 0.2])
def test_the_bias_of_ignoring_an_effect_is_one_call(by):
    model = quick().replace({"relation": {"parallax_offset": -14.0}}).with_effect("C27", dimmed, by=by)
    summary = cs.validate_bias(model, mocks=20, progress=False).summary
    zero_point = summary["parameters"]["M_W"]
    assert zero_point["bias"] == pytest.approx(by, abs=3.5 * zero_point["sd"] / 20**0.5)
    assert summary["passed"] == (not by) and "which the fit ignores" in " ".join(summary["notes"])


def test_a_forecast_scales_the_errors_and_their_pattern_on_the_sky(cli):
    near = {"stars": 3000, "sigma_int": 0.01, "distance": [20.0, 30.0], "parallax_err": {"median": 0.002}}
    model = quick().replace({"likelihood": "conditional", "campaigns": {"C27": near}, "sky_errors": {}})
    stars = cs.simulate(model)
    now, halved, own_halved = (
        cs.simulate(model, like=stars, parallax_scale=own, sky_scale=sky) for own, sky in ((1, 1), (0.5, 0.5), (0.5, 1))
    )
    true_parallax = np.exp(-0.4605 * (stars["mW"] + 5.9 + 3.3 * (stars["logP"] - 1) + 0.22 * stars["OH"] - 10))
    spreads = [np.std(mock["parallax"] - true_parallax) for mock in (now, halved, own_halved)]
    np.testing.assert_allclose(halved["parallax_err"], stars["parallax_err"] / 2)
    assert spreads[1] / spreads[0] == pytest.approx(0.5, abs=0.03) and spreads[2] / spreads[0] > 0.9
    assert "no [sky_errors]" in cli("simulate", "--sky-scale", 0.5)[1]
    widths = [
        cs.validate_bias("mock-c22", method="chi2", mocks=10, parallax_scale=scale, progress=False).summary
        for scale in (1, 0.5)
    ]
    assert widths[1]["parameters"]["parallax_offset"]["sd"] < 0.8 * widths[0]["parameters"]["parallax_offset"]["sd"]
