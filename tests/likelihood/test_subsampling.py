import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size

import cepheid_sbi as cs
from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.exact import ExactAnalysis
from cepheid_sbi.reading import for_model
from likelihood import subsampling
from likelihood.density.subsample import Quadratic, Subsample, regression_weights
from likelihood.numerics.compilation import float64_settings
from likelihood.subsampling import Discrepancy
from tests.support.old_stars import rr_lyrae
from validation.of_fits.reliability import check_distance_prior


def test_a_subsample_has_different_stars_and_unbiased_sums_and_always_holds_the_most_important():
    rng = np.random.default_rng(0)
    importance = np.append(rng.lognormal(0, 1, 2000), 1e4)
    terms = rng.normal(1, 1, len(importance))
    subsamples = [Subsample.in_proportion_to(importance, 200, rng) for _ in range(2000)]
    assert all(len(set(rows)) == 200 and weights[rows == 2000] == [1] for rows, weights in subsamples)
    sums = [weights @ terms[rows] for rows, weights in subsamples]
    assert abs(np.mean(sums) - terms.sum()) < 4 * np.std(sums) / 2000**0.5


def test_regression_weights_make_up_a_shortfall_and_leave_a_certain_star_alone():
    rng = np.random.default_rng(0)
    weights, terms, shortfall = (
        np.append(1.0, rng.uniform(5, 50, 300)),
        rng.normal(size=(20, 301)),
        rng.normal(0, 9, 20),
    )
    calibrated = regression_weights(weights, terms, shortfall)
    np.testing.assert_allclose(terms @ (calibrated - weights), shortfall, atol=1e-4)
    assert calibrated[0] == 1


def test_a_quadratic_is_recovered_from_its_gradients_and_stays_bounded_far_away():
    rng = np.random.default_rng(0)
    root, linear = rng.normal(size=(4, 4)), rng.normal(size=4)
    hessian = root + root.T
    vectors = rng.normal(3, [0.01, 0.1, 1, 10], (30, 4))
    values = 7 + vectors @ linear + np.sum(vectors @ hessian * vectors, axis=1) / 2
    quadratic = Quadratic.through(vectors[:20], values[:20], linear + vectors[:20] @ hessian)
    with float64_settings():
        np.testing.assert_allclose([quadratic(vector) for vector in vectors[20:]], values[20:], rtol=1e-6)
        assert quadratic(np.full(4, 1e4)) == quadratic(np.full(4, 1e8))


def test_the_check_measures_a_shift_and_a_change_of_width():
    draws = np.random.default_rng(0).standard_normal((20_000, 2))
    shifted, narrowed = Discrepancy.of(draws, 0.2 * draws[:, 0]), Discrepancy.of(draws, -0.1 * draws[:, 1] ** 2)
    assert shifted.shift == pytest.approx(0.2, abs=0.01) and not shifted.is_negligible
    assert narrowed.width_change == pytest.approx(1 - 1.2**-0.5, abs=0.01) and not narrowed.is_negligible
    assert Discrepancy.of(draws, 0.02 * draws[:, 0]).is_negligible


@pytest.mark.slow
def test_a_subsample_gives_the_posterior_of_all_the_stars_and_a_spoilt_one_is_not_used(monkeypatch, shorter_chains):
    stars = cs.read_catalogue(rr_lyrae(4000, np.random.default_rng(0), overtones=0))
    model = cs.load_model(cs.propose_model(stars)).replace({"sky_errors": {"modes": 4}})
    monkeypatch.setattr(subsampling, "SUBSAMPLE_STARS", 640)
    quick = cs.fit(stars, model, check=False, progress=False)
    assert quick.summary["diagnostics"]["subsample"]["stars"] == 640
    monkeypatch.setattr(Quadratic, "through", lambda vectors, *_: Quadratic.zero(vectors.shape[1]))
    monkeypatch.setattr(subsampling, "_ATTEMPTS", 1)
    whole = cs.fit(stars, model, check=False, progress=False)
    assert "subsample" not in whole.summary["diagnostics"] and "sampled all the stars" in " ".join(
        whole.summary["notes"]
    )
    for name in ("M_W", "b_W", "Z_W", "parallax_offset"):
        ours, exact = (result.draws[name].reshape(4, -1) for result in (quick, whole))
        for moment in (lambda draws: draws, lambda draws: (draws - draws.mean()) ** 2):
            # NUTS gives far fewer effective samples of a square than of the parameter itself.
            error = np.hypot(
                *(moment(draws).std() / effective_sample_size(moment(draws)) ** 0.5 for draws in (ours, exact))
            )
            assert abs(moment(ours).mean() - moment(exact).mean()) < 4 * error


@pytest.mark.slow
def test_a_weighted_subsample_gives_the_shift_under_another_distance_prior_and_an_unweighted_one_does_not():
    rng = np.random.default_rng(0)
    stars = cs.read_catalogue(rr_lyrae(2000, rng, overtones=0))
    model = cs.load_model(cs.propose_model(stars)).replace({"sky_errors": False, "outliers": False})
    exact = ExactAnalysis(model, stars := for_model(stars, model), Job(0))
    draws = exact.posterior.approximate(stars, exact.data, 250, rng)

    def shift(**subsamples):
        outcome = check_distance_prior(exact.likelihood, exact.data, stars, draws, subsamples)
        return outcome.diagnostics["density_shifts"]["M_W"]

    subsamples = [Subsample.in_proportion_to(np.abs(stars["parallax"]), 320, rng) for _ in range(20)]
    shifts = [shift(MW=subsample) for subsample in subsamples]
    unweighted = np.mean([shift(MW=subsample._replace(weights=np.ones(320))) for subsample in subsamples])
    assert abs(np.mean(shifts) - shift()) < 4 * np.std(shifts) / 20**0.5 < abs(unweighted - shift())
