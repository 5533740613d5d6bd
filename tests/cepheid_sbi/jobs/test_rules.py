"""The exact fit of a user's selection rule."""

from functools import partial

import numpy as np
import pytest
from scipy.special import ndtr

import cepheid_sbi as cs
from cepheid_sbi.jobs.common import exact
from likelihood.density.exact import Likelihood
from likelihood.emulation.emulator import Emulator, campaigns_to_emulate
from likelihood.posterior import ExactPosterior
from simulator.design import make_design
from tests.support import rules
from tests.support.models import quick

pytestmark = pytest.mark.xdist_group("rules")
FREE = {"uniform": [6, 10], "truth": 8}
CONDITIONAL = {"likelihood": "conditional"}


@pytest.fixture(scope="module")
def mock():
    return cs.simulate(rules.built_in(200))


@pytest.mark.slow
def test_cuts_written_as_rules_give_the_built_in_posterior_and_ignoring_them_does_not(mock):
    models = rules.built_in(200, FREE), rules.as_rules(200, FREE), rules.uncut(200)
    built_in, ruled, ignored = (cs.fit(mock, model, check=False, progress=False) for model in models)
    assert ruled.passed and "emulated from" in " ".join(ruled.summary["notes"])
    # The emulator's noise is 0.035σ, and that of each chain 0.02σ.
    compared = cs.compare(built_in, ruled, pairs={"C22.mW_max": "C22.limit"}).summary["parameters"]
    assert "C22.mW_max" in compared
    assert all(abs(row["shift"]) < 0.18 for row in compared.values())
    for name, row in built_in.summary["parameters"].items():  # mu_logP has a tail to −14σ, which makes its sd noisy
        other = ruled.summary["parameters"][name.replace("mW_max", "limit")]
        assert other["q84"] - other["q16"] == pytest.approx(row["q84"] - row["q16"], 0.1), name
    assert abs(cs.compare(built_in, ignored).summary["parameters"]["M_W"]["shift"]) > 0.5
    assert ruled._log_likelihood is None  # a rule reads the parallax


@pytest.mark.slow
def test_the_emulated_likelihood_has_the_built_in_value_with_two_free_parameters(mock):
    """Its noise is stars × √(1 / simulated) or less, which is 0.45."""
    width = {"uniform": [0.2, 0.8], "truth": 0.5}
    built_in = rules.built_in(200, FREE).replace({"campaigns": {"C22": {"cuts": {"mW_max": {"width": width}}}}})
    ruled = rules.as_rules(200).with_rule("C22", rules.bright, limit=FREE, width=width)
    plain, likelihood = (Likelihood(model, make_design(model, mock)) for model in (built_in, ruled))
    posterior = ExactPosterior(likelihood)
    emulator = Emulator(posterior, campaigns_to_emulate(posterior), mock, np.random.default_rng(0))
    draws = posterior.approximate(mock, emulator.data, 100, np.random.default_rng(0))
    renamed = draws | {"C22.mW_max": draws["C22.limit"], "C22.mW_max_width": draws["C22.width"]}
    difference = likelihood.evaluate(draws, emulator.data) - plain.evaluate(renamed, plain.prepare(mock))
    assert abs(np.median(difference)) < 1.5 and np.median(np.abs(difference - np.median(difference))) < 0.2


@pytest.mark.slow
def test_an_emulator_from_too_few_stars_fails_the_fit(mock, monkeypatch):
    monkeypatch.setattr(exact, "Emulator", partial(Emulator, per_star=5))
    result = cs.fit(mock, rules.as_rules(200), check=False, progress=False)
    assert [row["name"] for row in result.summary["checks"] if row["status"] == "failed"] == ["emulator"]


def far(stars):
    return 1.0 * (stars["distance"] > 1)


def step(stars, limit):
    return stars["mW"] < limit


def half_step(stars, limit):
    return np.where(stars.copy()["fractional_parallax_error"] < limit, 1, 0.8)


def brighter_half(stars):
    return stars["mW"] < np.median(stars["mW"])


def three(stars, a, b, c):
    return ndtr((a + b + c - stars["mW"]) / 2)


@pytest.mark.parametrize(
    ("function", "parameters", "changes", "said"),
    [
        (far, {}, {}, "the rule 'far' on C27, which reads the uncatalogued distance"),
        (step, {"limit": {"uniform": [3, 6]}}, {}, "a step function of C27.limit"),
        (half_step, {"limit": {"uniform": [0.01, 0.1]}}, {}, "a step function of C27.limit"),
        (brighter_half, {}, {}, "depends on the other stars"),
        (three, dict.fromkeys("abc", FREE), {}, "only 2 free parameters"),
        (rules.completeness, {"depth": 7.0}, {"galaxy": {"use_positions": False}}, "without sky positions"),
        (rules.near, {}, CONDITIONAL, "reads parallax under the conditional likelihood"),
        (rules.completeness, {"depth": FREE}, CONDITIONAL, "cannot infer C27.depth"),
    ],
)
def test_a_rule_that_has_no_likelihood_is_refused_with_its_reason(function, parameters, changes, said):
    with pytest.raises(cs.InputError, match=f"{said}.*train"):
        cs.fit("never read", quick().replace(changes).with_rule("C27", function, **parameters))


def test_a_star_that_the_rule_excludes_is_named():
    with pytest.raises(cs.InputError, match="could never select its star number"):
        cs.fit(cs.simulate(quick()), quick().with_rule("C27", step, limit=4.5), progress=False)


def test_another_sampler_is_not_given_an_emulated_density():
    with pytest.raises(cs.InputError, match="emulated only near the posterior"):
        cs.log_posterior("never read", quick().with_rule("C27", rules.near))


def test_conditional_mocks_obey_a_rule_on_the_parallax():
    def high(stars):
        return stars["parallax"] > 1 / 1.9

    model = quick().replace(CONDITIONAL | {"campaigns": {"C27": {"stars": 2000}}})
    like = cs.simulate(model)
    like = like.select(like["parallax"] > 0.5)
    assert cs.simulate(model, like=like)["parallax"].min() < 0.5
    assert cs.simulate(model.with_rule("C27", high), like=like)["parallax"].min() > 1 / 1.9


def test_conditional_mocks_refuse_a_rule_on_a_column_that_an_effect_changes():
    model = quick().replace(CONDITIONAL)
    changed = model.with_effect("C27", lambda stars, rng: {"OH": 0.1}).with_rule("C27", metal_rich)
    with pytest.raises(cs.InputError, match="reads OH, which an effect changes"):
        cs.simulate(changed, like=cs.simulate(model))


def metal_rich(stars):
    return stars["OH"] > 0
