import numpy as np
import pytest
from scipy.special import expit

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from likelihood.density.exact import Likelihood
from simulator.components import density, fitted_prior
from simulator.design import make_design
from simulator.generation.conditional import redraw
from simulator.model.sections import Galaxy
from tests.support.old_stars import rr_lyrae
from validation.of_fits.reliability import check_fitted_prior


def disc_to_a_limit(count, rng):
    """Stars of a thick disc to a soft limit that is brighter near the plane, and the true slope of ln(d³ ϱ)."""
    distance, l, sin_b = 6 * rng.random(count) ** (1 / 3), rng.uniform(0, 2 * np.pi, count), rng.uniform(-1, 1, count)

    def log_density(distance):
        flat = distance * np.sqrt(1 - sin_b**2)
        return -np.hypot(8.122 - flat * np.cos(l), flat * np.sin(l)) / 4 - np.abs(distance * sin_b) / 1.2

    limit = np.log(3.5) - 0.03 / np.maximum(np.abs(sin_b), 0.1)
    kept = rng.random(count) < np.exp(log_density(distance) + 0.5) * expit((limit - np.log(distance)) / 0.07)
    slope = 3 + (log_density(1.01 * distance) - log_density(distance)) / np.log(1.01)
    return np.log(distance[kept]), np.degrees(l[kept]), np.degrees(np.arcsin(sin_b[kept])), slope[kept]


def test_the_fitted_prior_has_the_galaxys_slope_where_the_samples_and_a_uniform_one_do_not():
    def errors_of_the_slope(rng):
        ln_distance, l, b, slope = disc_to_a_limit(2_000_000, rng)
        unknown = np.full(len(l), np.nan)
        fitted = fitted_prior.distance_prior(Galaxy(), ln_distance, l, b, unknown, fitted_prior.COMPLETE_FRACTION)
        of_sample = density.prior_from_sample(ln_distance, np.zeros(len(l)))
        parallax_squared = np.exp(-2 * ln_distance)  # a star's weight in the zero-point
        return [np.average(prior - slope, weights=parallax_squared) for prior in (fitted.slope, of_sample.slope, 3.0)]

    errors = np.array([errors_of_the_slope(rng) for rng in np.random.default_rng(0).spawn(8)])
    fitted, of_sample, uniform = np.abs(errors.mean(axis=0))
    assert fitted < 4 * errors[:, 0].std(ddof=1) / 8**0.5 < min(of_sample, uniform)


def test_the_metallicities_mean_and_spread_are_found_at_each_distance_beside_a_trend_with_period():
    rng = np.random.default_rng(0)
    ln_distance = rng.uniform(0, 2, 100_000)
    logP = rng.normal(0.1 * ln_distance, 0.1)
    mean, spread = -0.3 * (ln_distance - 1), 0.3 * np.sqrt(1.5 - ln_distance / 2)
    measured = rng.normal(mean - 2 * logP, np.hypot(spread, 0.15))
    measured[::10] = np.nan
    offset, factor = fitted_prior.metallicity_prior(ln_distance, measured, 0.15, [logP])
    assert np.std(offset - mean) < 0.01 and np.std(factor - spread / 0.3) < 0.02
    assert abs(offset.mean()) < 1e-9 and np.mean(factor**2) == pytest.approx(1)


@pytest.fixture(scope="module")
def many():
    return cs.read_catalogue(rr_lyrae(5000, np.random.default_rng(0), overtones=0, limit=15.0, tries=120))


def test_it_is_proposed_for_many_old_stars_and_mocks_keep_their_metallicities_trend_with_distance(many):
    model = cs.load_model(cs.propose_model(many))
    assert model.distance_density == "fitted"

    def near_minus_far(stars):
        residual = stars["OH"] - np.polyval(np.polyfit(stars["logP"], stars["OH"], 1), stars["logP"])
        near = stars["mW"] < np.quantile(stars["mW"], 0.2)
        return residual[near].mean() - residual[~near].mean()

    def redrawn(prior):
        changed = model.replace({"distance_density": prior})
        template = make_design(changed, many)["MW"].template
        values = {key: np.atleast_1d(value) for key, value in changed.values({"MW.sigma_OH": 0.42}).items()}
        stars = redraw(changed, "MW", template, values, 1, None, np.random.default_rng(0), covariates=True)
        return near_minus_far({key: column[0] for key, column in stars.items()})

    error = 0.45 * (1 / 1000 + 1 / 4000) ** 0.5
    assert abs(redrawn("fitted") - near_minus_far(many)) < 3 * error < near_minus_far(many) - redrawn("galaxy")


def test_the_likelihood_and_the_mocks_have_one_prior_in_which_blank_metallicities_play_no_part():
    table = rr_lyrae(600, np.random.default_rng(0), overtones=0)
    table["FeH"][::3] = np.nan
    stars = cs.read_catalogue(table)
    model = cs.load_model(cs.propose_model(stars)).replace({"distance_density": "fitted"})
    design = make_design(model, stars := for_model(stars, model))
    prepared, template = Likelihood(model, design).prepare(stars)["MW"], design["MW"].template
    assert len(stars) == 600 and np.std(template["density_OH_offset"]) > 0
    for key in ("density_slope", "density_OH_offset", "density_OH_factor"):
        np.testing.assert_allclose(np.asarray(prepared[key])[:600], template[key], atol=1e-6)


def test_a_result_warns_if_the_prior_was_not_used_or_the_stars_were_misplaced(many):
    model = cs.load_model(cs.propose_model(many))

    def warnings(model, stars=many, M_W=-0.37):
        return " ".join(check_fitted_prior(model, stars, {"M_W": {"mean": M_W, "sd": 0.01}}).warnings)

    assert not warnings(model)
    assert "Set M_W = -0.70" in warnings(model, M_W=-0.7)
    assert "needs 300 single stars" in warnings(model, many.select(np.arange(len(many)) < 100))
    assert "only by" in warnings(cs.load_model("mock-gaia").replace({"distance_density": "fitted"}))


def test_it_needs_positions():
    with pytest.raises(cs.InputError, match="needs use_positions"):
        cs.load_model("mw-conditional").replace({"distance_density": "fitted", "galaxy": {"use_positions": False}})
