"""The rough estimates that the network's targets are measured from."""

import numpy as np
import pytest
from scipy import optimize, stats

import cepheid_sbi as cs
from sbi_pipeline.compression.distance_prior import DistancePrior
from sbi_pipeline.compression.regression import Regression
from sbi_pipeline.compression.summaries import Summaries
from sbi_pipeline.compression.thresholds import thresholds_of
from sbi_pipeline.formats import FORMATS
from sbi_pipeline.simulations import Summariser
from simulator.catalogue import as_batch
from simulator.design import make_design
from simulator.galaxy.disc import log_disc_density
from simulator.physics import period_ridge
from simulator.pilot import moments
from tests.support.models import VARIANTS, quick


@pytest.mark.parametrize("model", ["baseline", "volume", "mw-shared-scatter", "mw-literal-cuts", *VARIANTS])
def test_every_summary_and_target_is_finite_across_the_prior(model):
    model = VARIANTS.get(model) or cs.load_model(model)
    summaries, targets = Summariser(model).simulate_pairs(make_design(model), 200, np.random.default_rng(0))
    assert np.isfinite(summaries.table).all() and np.isfinite(targets).all()


@pytest.mark.parametrize("distance", [1.0, 1.95, 2.1, 0.101])
def test_the_distance_prior_moves_a_parallax_as_quadrature_does(distance):
    model, sky = quick(), {"l": np.array([40.0]), "b": np.array([8.0])}
    mean, sd = np.array([1 / distance]), 0.02 / distance
    precision, pull = DistancePrior(model, "C27", sky).as_measurement(mean, mean, sd**2)
    variance = 1 / (sd**-2 + precision)
    near, far = model.campaigns["C27"].distance
    parallax = np.linspace(1 / far, 1 / near, 400_001)
    l, b = np.radians([40, 8])
    density = np.exp(log_disc_density(model.galaxy, 1 / parallax, np.cos(l) * np.cos(b), np.sin(b))) / parallax
    weights = density * stats.norm.pdf(parallax, mean, sd)
    expected = np.average(parallax, weights=weights)
    # The slope is taken as constant, which is right to first order in the 2% error.
    assert (mean / sd**2 + pull) * variance == pytest.approx(expected, abs=0.005 * sd)
    assert variance == pytest.approx(np.average((parallax - expected) ** 2, weights=weights), rel=0.005)


def test_the_period_spread_is_the_most_likely_one_even_far_from_the_cut():
    model = cs.load_model("baseline")
    batch = as_batch(cs.simulate(model, truth={"N4258.mu_logP": 1.5, "N4258.sigma_logP": 0.1}))
    ridge = Summaries(model, make_design(model), batch).whitening.ridges["N4258.mu_logP", "N4258.sigma_logP"]
    logP, cut = batch["N4258"]["logP"][0], model.values({})["N4258.logP_min"]
    mu = logP.mean() + 2 * stats.sem(logP)
    best = optimize.minimize_scalar(
        lambda sigma: -stats.truncnorm.logpdf(logP, (cut - mu) / sigma, np.inf, mu, sigma).sum(), bounds=(0.01, 1)
    ).x
    error = best / np.sqrt(2 * len(logP))
    assert abs(ridge.sigma(mu) - best) < error / 10
    assert abs(period_ridge(mu, logP.mean(), logP.var(), cut, 0.0) - best) > error


def test_the_fit_moves_with_the_metallicities_spread_as_a_new_fit_does(monkeypatch):
    model = quick().replace({"campaigns": {"C27": {"sigma_int": 0.06, "sigma_OH": 0.06, "stars": 200}}})
    design, batch, (term,) = make_design(model), as_batch(cs.simulate(model)), model.noisy_columns("C27")
    fit, (mu, sd, sigma) = Regression(model, design, batch), moments.deconvolved(batch["C27"], term)
    monkeypatch.setattr(moments, "deconvolved", lambda *_: (mu, sd, 1.05 * sigma))
    i = fit.linear.index("Z_W")
    moved = (Regression(model, design, batch).estimate - fit.estimate)[0, i]
    # Right to first order in the step, but for the small pull of the blur on Z_W.
    assert fit.shift_for_population("C27", term, mu, 1.05 * sigma)[0, i] == pytest.approx(moved, rel=0.15)


def test_at_hazard_inverts_the_mean_hazard():
    model = cs.load_model("mw")
    thresholds = thresholds_of(model, "C22", as_batch(cs.simulate(model))["C22"])
    assert sorted(threshold.parameter for threshold in thresholds) == ["C22.mW_max", "C22.parallax_min"]
    for threshold in thresholds:
        for hazard in (0.01, 0.2, 0.8):
            # A step of 0.75 widths, and a curvature of at most 1, bound the error of interpolating the log.
            assert np.log(threshold.mean_hazard(threshold.at_hazard(hazard)[:, None]) / hazard) == pytest.approx(
                0, abs=0.75**2 / 8
            )


def test_a_thresholds_mean_hazard_matches_scipy():
    model = cs.load_model("mw")
    stars = as_batch(cs.simulate(model))["C22"]
    for threshold in thresholds_of(model, "C22", stars):
        for at in np.linspace(*model.range_of(threshold.parameter), 7):
            score = threshold.cut.sign * (stars[threshold.cut.quantity] - at) / threshold.width
            expected = np.exp(stats.norm.logpdf(score) - stats.norm.logcdf(score)).mean()
            assert threshold.mean_hazard(at) == pytest.approx(expected, abs=1e-7)


def test_the_rough_estimate_is_the_mean_of_fits_at_either_side_of_the_scatter():
    """Format 1 took the fit at the middle, and is the control."""

    def with_scatter(sigma_int):
        return quick().replace({"campaigns": {"C27": {"sigma_int": sigma_int, "mW_err": {"median": 0.1}}}})

    model = with_scatter({"normal": [0.005, 0.0015], "low": 0})
    design, batch = make_design(model), as_batch(cs.simulate(model))
    new, old = (Summariser(model, FORMATS[format])(design, batch).whitening for format in (2, 1))
    i = new.names.index("C27.sigma_int")
    sides = model.parameters["C27.sigma_int"].from_normal(new.centre[0, i] + new.scale[0, i] * np.array([-1, 0, 1]))
    below, middle, above = (Regression(with_scatter(float(side)), design, batch).estimate[0, 0] for side in sides)
    moved = np.diff(model.parameters["M_W"].from_normal(np.array([old.centre[0, 0], new.centre[0, 0]])))[0]
    # The weights are linear in the scatter's square to within 4 (0.005 / 0.1)², and the fit ignores its smaller terms.
    assert moved == pytest.approx((below + above) / 2 - middle, rel=0.15) and moved != 0
