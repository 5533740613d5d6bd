"""The simulator and the likelihood describe the same model, over every preset and every option of the schema."""

import tomllib
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest

import cepheid_sbi as cs
from likelihood.density.exact import LATENTS, Likelihood
from likelihood.density.tractability import intractable_terms
from simulator.components import sky_errors
from simulator.design import make_design
from simulator.generation import mocks
from simulator.generation.candidates import CandidateSource
from simulator.generation.mocks import at_truth, draw_from_prior, simulate
from simulator.generation.rejection import RejectionSource
from simulator.model.file import load_model, preset_names, to_toml
from simulator.model.populations import Campaign
from tests.support import schema
from tests.support.dust_files import write_dust_files
from tests.support.models import VARIANTS, inferred

EXACT = [
    name
    for name in preset_names()
    if load_model(name).likelihood == "forward" and not intractable_terms(load_model(name))
]
LIMIT = 4.5  # standard errors; some 2,000 are tested, so a false failure has a chance of about 1%
OPTIONS = dict(schema.options())
CONDITIONAL = {"likelihood": "conditional"}


@pytest.fixture
def model(request, tmp_path):
    model = VARIANTS.get(request.param) or load_model(request.param)
    return model.replace({"dust": write_dust_files(tmp_path)}) if request.param == "extinction" else model


def mock_and_sky(model, design, rng):
    """A catalogue, and the errors of the sky's cells behind it."""
    field = sky_errors.draw_field(model.sky_errors, 1, rng) if model.sky_errors else None
    with patch.object(mocks.sky_errors, "draw_field", return_value=field):
        return simulate(model, design, at_truth(model, {}, 1, rng), rng, covariates=True).catalogue(0), field


def scores(made_with, fitted_with, stars=8000, errors=None):
    """The log-likelihood's gradient at the truth, in units of its standard error: N(0, 1) for the right model."""
    rng, forward = np.random.default_rng(0), made_with.replace({"likelihood": "forward"})
    design = make_design(forward, stars={name: stars for name, c in forward.campaigns.items() if not c.parent})
    design = {name: errors(sample) if errors else sample for name, sample in design.items()}
    catalogue, field = mock_and_sky(forward, design, rng)
    if made_with.likelihood == "conditional":
        catalogue, field = mock_and_sky(made_with, make_design(made_with, catalogue), rng)
    likelihood = Likelihood(fitted_with, make_design(fitted_with, catalogue))
    names = list(likelihood.priors)
    steps = np.diag([1e-3 * min(likelihood.priors[name].slope(0.0), 10) for name in names])
    points = np.array([catalogue.truth[name] for name in names]) + np.vstack([0 * steps[:1], steps, -steps])
    draws = dict(zip(names, points.T, strict=True))
    if likelihood.sky_modes:
        sky, is_placed = made_with.sky_errors, np.isfinite(catalogue["l"])
        placed = {key: catalogue[key][is_placed] for key in sky.columns}
        modes = likelihood._sky_columns(catalogue)["sky_modes"][is_placed]
        amplitudes = np.linalg.lstsq(modes, sky_errors.errors_of(sky, field, placed, 0))[0]
        draws[LATENTS] = np.tile(amplitudes, (len(points), 1))
    values = likelihood.evaluate(draws, likelihood.prepare(catalogue))
    up, down = np.split(values[1:] - values[0], 2)
    return dict(zip(names, (up - down) / 2 / np.sqrt(np.abs(up + down) + 1e-12), strict=True))


def worst(found):
    return max(map(abs, found.values()))


def pass_rate_errors(model, given, rng, detecting=None):
    design = make_design(model)
    likelihood = Likelihood(detecting or model, design)
    for name, sample in ((name, design[name]) for name in model.campaigns):
        values = model.values(given) | {f"{key} scale": 1.0 for key in sample.errors}
        plain = RejectionSource(model, name, sample, values, None)
        source = (
            CandidateSource(model, name, sample, values, 1, shortcuts=False)
            if CandidateSource.can_draw(model, name, values)
            else plain
        )
        parent = source.parent(np.zeros(300_000, int), rng)
        count, expected = len(parent["row"]), min(likelihood.detection_probability(name, model.values(given)), 1)
        yield (len(source.select_from(parent, rng)["row"]) - count * expected) / np.sqrt(
            count * expected * (1 - expected) + 1
        )


@pytest.mark.slow
@pytest.mark.parametrize("model", [*EXACT, *VARIANTS], indirect=True)
def test_the_score_of_a_mock_is_zero_at_its_truth(model):
    found = scores(model, model)
    assert max(map(abs, found.values())) < LIMIT, found


@pytest.mark.parametrize("wrong", [{"campaigns": {"C22": {"cuts": False}}}, {"galaxy": {"geometry": "volume"}}])
def test_the_score_exposes_another_model(wrong):
    baseline = load_model("baseline")
    assert max(map(abs, scores(baseline, baseline.replace(wrong)).values())) > LIMIT


@cache
def _scores_of_text(text):
    model = load_model(tomllib.loads(text))
    return scores(model, model, 4000)


@pytest.mark.slow
@pytest.mark.xdist_group("options")
@pytest.mark.parametrize(
    ("option", "likelihood"),
    [  # an anchor has one likelihood, whatever the campaigns' is
        (option, likelihood)
        for option in OPTIONS
        for likelihood in ("forward", "conditional")
        if likelihood == "conditional" or not option.startswith("anchors.")
    ],
)
def test_every_option_is_in_both_or_has_no_likelihood(option, likelihood, tmp_path_factory):
    model = schema.BASE.replace({"likelihood": likelihood}).replace(OPTIONS[option])
    if model.dust and model.dust.map != "smooth-disc":
        model = model.replace({"dust": write_dust_files(tmp_path_factory.mktemp("maps"))})
    if intractable_terms(model):
        assert len(cs.simulate(model))
        with pytest.raises(cs.InputError, match="no exact likelihood"):
            cs.fit("never read", model)
    else:
        found = _scores_of_text(to_toml(model))  # many options' defaults are one model
        assert worst(found) < LIMIT, found


def test_a_new_option_without_an_example_is_noticed():
    class Extended(Campaign):
        crowding: float | None = None

    with pytest.raises(KeyError, match="crowding"):
        dict(schema.options(Extended, ("campaigns", "C22")))
    assert {"campaigns.C22.metallicity=exact", "anchors.N4258.metallicity=absent", "galaxy.warp"} <= OPTIONS.keys()


@pytest.mark.slow
@pytest.mark.parametrize(
    "option",
    ["outliers", "galaxy.warp", "campaigns.C22.OH_gradient", "overtones", "sky_errors", "reddening", "slope_break"],
)
def test_the_score_exposes_an_option_that_the_fit_lacks(option):
    made = schema.BASE.replace(OPTIONS[option])
    fitted = {key: value for key, value in OPTIONS[option].items() if key == "campaigns" and "gradient" not in option}
    fitted = schema.BASE.replace(fitted)
    assert worst(scores(made, fitted)) > LIMIT


@pytest.mark.parametrize("option", ["anchors.N4258.outliers", "anchors.N4258.cuts.mW_max", "anchors.N4258.depth"])
def test_the_score_exposes_what_a_galaxys_fit_lacks(option):
    plain = schema.BASE.replace(CONDITIONAL | {"anchors": {"N4258": {"correlation": 0.0, "conditional": True}}})
    made = plain.replace(OPTIONS[option])
    plain = plain.replace({"anchors": {"N4258": {"sigma_int": inferred(0.04, 0.08)}}})
    assert worst(scores(made.replace({"anchors": {"N4258": {"sigma_int": inferred(0.04, 0.08)}}}), plain, 500)) > LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["forward", "conditional"])
@pytest.mark.parametrize("correlation", [0.0, 0.01])
def test_each_stars_own_metallicity_error_is_in_both(likelihood, correlation):
    def with_own_errors(sample):
        count = len(sample.errors["mW_err"])
        own = np.resize([0.02, 0.3] + [np.nan] * (count < 400), count)  # and in the campaign, some blanks
        return replace(sample, errors={**sample.errors, "OH_err": own})

    changes = {"likelihood": likelihood, "anchors": {"N4258": {"correlation": correlation}}}
    model = schema.BASE.replace(OPTIONS["campaigns.C22.OH_gradient"]).replace(changes)
    assert worst(scores(model, model, errors=with_own_errors)) < LIMIT


@pytest.mark.parametrize(("density", "fits"), [("galaxy", True), ("flat", False)])
def test_selection_on_photometry_cancels_in_the_conditional_likelihood(density, fits):
    """The mocks are the forward model's, with cuts on magnitude and period that the fit is not told of."""
    made = schema.BASE.replace(
        {"campaigns": {"C22": {"sigma_int": inferred(0.1, 0.2), "cuts": {"parallax_min": False}}}}
    )
    fitted = made.replace(CONDITIONAL | {"distance_density": density, "campaigns": {"C22": {"cuts": False}}})
    found = scores(made, fitted.replace({"campaigns": {"C22": {"mu_OH": 0.15, "sigma_OH": 0.3}}}))
    assert (max(abs(found[name]) for name in ("M_W", "b_W", "parallax_offset")) < LIMIT) == fits, found


def test_the_pivot_offset_is_in_both():
    published = load_model("c27", as_published=True).replace(
        {"relation": {"b_W": {"normal": [-3.3, 0.5], "truth": -3.0}}}
    )
    assert abs(scores(published, published, 500)["LMC.mu"]) < LIMIT
    assert abs(scores(published, published.replace({"as_published": False}), 500)["LMC.mu"]) > LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", ["mw", "spiral", "extinction", "mw-q-colour", "mw-shared-scatter", "mock-c22", *VARIANTS], indirect=True
)
def test_the_detection_probability_is_the_pass_rate_across_the_prior(model):
    rng = np.random.default_rng(1)
    draws = draw_from_prior(model, 4, rng)
    for given in [{}, *({name: values[row] for name, values in draws.items()} for row in range(4))]:
        assert max(map(abs, pass_rate_errors(model, given, rng))) < LIMIT, given


@pytest.mark.slow
@pytest.mark.parametrize(
    "option",
    [
        "outliers",
        "galaxy.warp",
        "campaigns.C22.OH_gradient",
        "overtones",
        "reddening.scatter",
        "slope_break",
        "metallicity_slope",
        "terms.c.adds_to=parallax_offset",
        "bands",
    ],
)
def test_the_detection_probability_is_the_pass_rate_under_an_option(option):
    model = schema.BASE.replace(OPTIONS[option]).replace({"campaigns": {"C22": {"distance": [0.1, 12.0]}}})
    assert max(map(abs, pass_rate_errors(model, {"Z_W": -1.5}, np.random.default_rng(1)))) < LIMIT


def test_the_pass_rate_exposes_another_disc():
    model = load_model("mw")
    errors = pass_rate_errors(model, {}, np.random.default_rng(1), model.replace({"galaxy": {"scale_length": 3.0}}))
    assert max(map(abs, errors)) > LIMIT
