from dataclasses import replace

import jax
import numpy as np
import pytest

import cepheid_sbi as cs
from likelihood.density.exact import Likelihood
from simulator.design import make_design
from simulator.generation.mocks import draw_from_prior
from tests.support import quadrature
from tests.support.models import VARIANTS, c22_with


def with_columns(catalogue, **columns):
    return replace(catalogue, columns={**catalogue.columns, **columns})


def errors_against_quadrature(model, catalogue, draws):
    likelihood = Likelihood(model, make_design(model, catalogue))
    ours = likelihood.evaluate(draws, likelihood.prepare(catalogue))
    dense = [
        quadrature.log_likelihood(model, catalogue, {k: v[row] for k, v in draws.items()}) for row in range(len(ours))
    ]
    return np.abs(ours - dense)


def test_the_log_likelihood_matches_dense_quadrature_across_the_prior():
    model, catalogue = cs.load_model("baseline"), cs.simulate("baseline")
    catalogue = with_columns(
        catalogue, mW_err=np.maximum(catalogue["mW_err"].round(2), 0.01)
    )  # fewer values for the slow side
    assert (
        errors_against_quadrature(model, catalogue, draw_from_prior(model, 40, np.random.default_rng(0))).max() < 1e-3
    )


def test_negative_parallaxes_and_stars_at_a_distance_limit():
    model = c22_with(
        cuts={"parallax_min": False, "mW_max": {"at": 12.0}},
        parallax_err={"median": 0.1, "spread": 0.7},
        mW_err={"spread": 0},
    )
    catalogue = cs.simulate(model, stars={"C22": 60}, truth={"sigma_int": 0.1})
    parallax = catalogue["parallax"].copy()
    faintest = np.argsort(-catalogue["mW"])[:5]
    parallax[faintest] = -np.arange(5) / 2 * catalogue["parallax_err"][faintest]  # from zero to −2σ
    catalogue = with_columns(catalogue, parallax=parallax)
    draws = {name: np.full(3, prior.fiducial) for name, prior in model.parameters.items()} | {
        "M_W": np.array([-5.9, -6.3, -6.9])
    }
    assert errors_against_quadrature(model, catalogue, draws).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spiral", "extinction-smooth", "mw-no-selection", *VARIANTS])
def test_values_and_gradients_are_finite_at_the_corners_of_the_prior(name):
    model = VARIANTS.get(name) or cs.load_model(name)
    catalogue, rng = cs.simulate(model), np.random.default_rng(0)
    likelihood = Likelihood(model, make_design(model, catalogue))
    corners = np.column_stack([prior.from_normal(rng.choice([-4.0, 4.0], 100)) for prior in likelihood.priors.values()])
    with jax.enable_x64(True):
        both = likelihood.value_and_gradient
        data = likelihood.prepare(catalogue)
        assert all(np.isfinite(np.append(*both(corner, data))).all() for corner in corners)


@pytest.mark.parametrize("kind", ["chi2", "linearised"])
def test_the_simpler_likelihoods_are_the_papers_equations(kind):
    model = cs.load_model("mw-chi2").replace(
        {"likelihood": kind, "campaigns": {"C22": {"cuts": {"parallax_min": False}}}}
    )
    stars, point = cs.simulate(model), {"M_W": -5.8, "b_W": -3.2, "Z_W": -0.3, "parallax_offset": -20.0}
    photometric = 10 ** (-0.2 * (stars["mW"] + 5.8 + 3.2 * (stars["logP"] - 1) + 0.3 * stars["OH"] - 10))
    variance = (0.2 * np.log(10) * photometric) ** 2 * (stars["mW_err"] ** 2 + 0.06**2) + (
        1.1 * stars["parallax_err"]
    ) ** 2
    expected = -0.5 * np.sum((stars["parallax"] - photometric - 0.02) ** 2 / variance)
    if kind == "linearised":
        expected += (
            3 * np.log(0.78 / photometric[stars["population"] == "C27"]).sum() - np.log(2 * np.pi * variance).sum() / 2
        )
    likelihood = Likelihood(model, make_design(model, stars))
    assert list(likelihood.priors) == list(point)
    assert likelihood.evaluate({key: [value] for key, value in point.items()}, likelihood.prepare(stars))[
        0
    ] == pytest.approx(expected)


def test_distances_follow_their_conditional_distribution():
    model = c22_with(metallicity="exact")
    stars, rng = cs.simulate(model), np.random.default_rng(0)
    likelihood, values = Likelihood(model, make_design(model, stars)), model.values({})
    draws = {name: np.full(4000, values[name]) for name in likelihood.priors}
    ours = likelihood.draw_distances(draws, likelihood.prepare(stars), rng)["C22"].draws
    d = np.linspace(0.1, 8.5, 20_000)[:, None]
    residual = stars["mW"] + 5.9 + 3.3 * (stars["logP"] - 1) + 0.22 * stars["OH"] - 5 * np.log10(d) - 10
    chi2 = (
        residual**2 / (stars["mW_err"] ** 2 + 0.06**2)
        + ((stars["parallax"] - 1 / d - 0.014) / stars["parallax_err"]) ** 2
    )
    weights = np.exp(-chi2 / 2) * quadrature.density(d, *np.radians([stars["l"], stars["b"]]))
    mean = np.average(d + 0 * weights, axis=0, weights=weights)
    sd = np.average((d - mean) ** 2, axis=0, weights=weights) ** 0.5
    assert np.abs((ours.mean(axis=0) - mean) / sd).max() < 4 / 4000**0.5
    assert np.abs(ours.std(axis=0) / sd - 1).max() < 4 / 8000**0.5 + 0.005  # the last term is the cells' width


@pytest.mark.parametrize("preset", ["baseline", "spiral"])
def test_the_gradient_matches_finite_differences(preset):
    model, catalogue = cs.load_model(preset), cs.simulate(preset)
    likelihood = Likelihood(model, make_design(model, catalogue))
    data, point = likelihood.prepare(catalogue), np.array([prior.fiducial for prior in likelihood.priors.values()])
    with jax.enable_x64(True):
        gradient = likelihood.value_and_gradient(point, data)[1]
    steps = 1e-5 * np.eye(len(point))
    shifted = dict(zip(likelihood.priors, np.vstack([point + steps, point - steps]).T, strict=True))
    up, down = np.split(likelihood.evaluate(shifted, data), 2)
    # The gradient holds each star's nodes fixed, so the two differ by the quadrature's error.
    np.testing.assert_allclose(gradient, (up - down) / 2e-5, rtol=1e-3, atol=1e-3)
