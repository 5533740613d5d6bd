"""The simulator and the likelihood describe the same model, over every preset and every kind of cut."""

import numpy as np
import pytest

from likelihood.density.exact import Likelihood
from likelihood.density.support import obstacles
from simulator.design import make_design
from simulator.generation.candidates import CandidateSource
from simulator.generation.mocks import at_truth, draw_from_prior, simulate
from simulator.model.file import load_model, preset_names
from tests.support.dust_files import write_dust_files
from tests.support.models import VARIANTS

EXACT = [
    name for name in preset_names() if load_model(name).likelihood == "forward" and not obstacles(load_model(name))
]
LIMIT = 4.5  # standard errors; some 700 are tested, so a false failure has a chance of 0.5%


@pytest.fixture
def model(request, tmp_path):
    model = VARIANTS.get(request.param) or load_model(request.param)
    return model.replace({"dust": write_dust_files(tmp_path)}) if request.param == "extinction" else model


def scores(made_with, fitted_with, stars=8000):
    """The log-likelihood's gradient at the truth, in units of its standard error: N(0, 1) for the right model."""
    rng = np.random.default_rng(0)
    design = make_design(made_with, stars=dict.fromkeys(made_with.campaigns, stars))
    catalogue = simulate(made_with, design, at_truth(made_with, {}, 1, rng), rng).catalogue(0)
    likelihood = Likelihood(fitted_with, make_design(fitted_with, catalogue))
    names = list(likelihood.priors)
    steps = np.diag([1e-3 * min(likelihood.priors[name].slope(0.0), 10) for name in names])
    points = np.array([catalogue.truth[name] for name in names]) + np.vstack([0 * steps[:1], steps, -steps])
    values = likelihood.evaluate(dict(zip(names, points.T, strict=True)), likelihood.prepare(catalogue))
    up, down = np.split(values[1:] - values[0], 2)
    return dict(zip(names, (up - down) / 2 / np.sqrt(np.abs(up + down)), strict=True))


def pass_rate_errors(model, given, rng, detecting=None):
    design = make_design(model)
    likelihood = Likelihood(detecting or model, design)
    for name, sample in ((name, design[name]) for name in model.campaigns):
        values = model.values(given) | {f"{key} scale": 1.0 for key in sample.errors}
        source = CandidateSource(model, name, sample, values, 1, shortcuts=False)
        parent = source.parent(np.zeros(300_000, int), rng)
        count, expected = len(parent["row"]), min(likelihood.detection_probability(name, given), 1)
        yield (len(source.select_from(parent, rng)["row"]) - count * expected) / np.sqrt(
            count * expected * (1 - expected) + 1
        )


@pytest.mark.parametrize("model", [*EXACT, *VARIANTS], indirect=True)
def test_the_score_of_a_mock_is_zero_at_its_truth(model):
    found = scores(model, model)
    assert max(map(abs, found.values())) < LIMIT, found


@pytest.mark.parametrize("wrong", [{"campaigns": {"C22": {"cuts": False}}}, {"galaxy": {"geometry": "volume"}}])
def test_the_score_exposes_another_model(wrong):
    baseline = load_model("baseline")
    assert max(map(abs, scores(baseline, baseline.replace(wrong)).values())) > LIMIT


def test_the_pivot_offset_is_in_both():
    published = load_model("c27", as_published=True).replace(
        {"relation": {"b_W": {"normal": [-3.3, 0.5], "truth": -3.0}}}
    )
    assert abs(scores(published, published, 500)["LMC.mu"]) < LIMIT
    assert abs(scores(published, published.replace({"as_published": False}), 500)["LMC.mu"]) > LIMIT


@pytest.mark.parametrize(
    "model", ["mw", "spiral", "extinction", "mw-q-colour", "mw-shared-scatter", "mock-c22", *VARIANTS], indirect=True
)
def test_the_detection_probability_is_the_pass_rate_across_the_prior(model):
    rng = np.random.default_rng(1)
    draws = draw_from_prior(model, 4, rng)
    for given in [{}, *({name: values[row] for name, values in draws.items()} for row in range(4))]:
        assert max(map(abs, pass_rate_errors(model, given, rng))) < LIMIT, given


def test_the_pass_rate_exposes_another_disc():
    model = load_model("mw")
    errors = pass_rate_errors(model, {}, np.random.default_rng(1), model.replace({"galaxy": {"scale_length": 3.0}}))
    assert max(map(abs, errors)) > LIMIT
