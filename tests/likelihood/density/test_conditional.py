import jax
import numpy as np
import pytest
from scipy.special import log_ndtr, logsumexp
from scipy.stats import multivariate_normal, norm

import cepheid_sbi as cs
from likelihood.density.exact import Likelihood
from simulator.components import density, sky_errors
from simulator.design import make_design
from simulator.model.sections import SkyErrors
from tests.support import quadrature
from tests.support.models import c22_with, inferred


def model_with(cuts, **changes):
    model = c22_with(metallicity="exact", mu_OH=0.0, sigma_OH=0.0, cuts=False, distance=[0.1, 15.0])
    tables = {"likelihood": "conditional", "outliers": {"share": 0.1, "scatter": inferred(0.3, 0.9)}} | changes
    return model.replace(tables).replace({"campaigns": {"C22": {"cuts": cuts}}})


def dense(stars, v, log_density, cuts):
    """Each star's log-likelihood and outlier probability, by the definition."""
    u = np.linspace(-4, 6, 100_001)[:, None]
    absolute = v["M_W"] + v["b_W"] * (stars["logP"] - 1) + v["Z_W"] * stars["OH"]
    x = np.log(10) / 5 * (stars["mW"] - absolute - 10)
    spreads = [np.log(10) / 5 * np.sqrt(stars["mW_err"] ** 2 + 0.06**2 + more**2) for more in (0, v["outlier_scatter"])]
    prior = np.array(
        [np.log(w) + norm.logpdf(u, x, sd) + log_density(u, x) for w, sd in zip((0.9, 0.1), spreads, strict=True)]
    )
    expected, error = np.exp(-u) - v["parallax_offset"] / 1000, stars["parallax_err"]
    passing = sum(log_ndtr(sign * (expected - at) / np.hypot(error, width)) for sign, at, width in cuts)
    selected = sum(log_ndtr(sign * (stars["parallax"] - at) / (width + 1e-12)) for sign, at, width in cuts)
    parts = logsumexp(prior + norm.logpdf(stars["parallax"], expected, error), axis=1)
    return logsumexp(parts, axis=0) + selected - logsumexp(prior + passing, axis=(0, 1)), np.exp(
        parts[1] - logsumexp(parts, axis=0)
    )


@pytest.mark.slow
@pytest.mark.parametrize("cut", [None, (1, 0.25, 0.0), (1, 0.2, 0.05), (-1, 0.5, 0.01)])
def test_each_star_matches_dense_quadrature_from_negative_parallaxes_to_a_signal_to_noise_of_1000(cut):
    cuts = {f"parallax_{'min' if cut[0] > 0 else 'max'}": {"at": cut[1], "width": cut[2]}} if cut else {}
    model = model_with(cuts).replace({"campaigns": {"C22": {"parallax_err": {"median": 0.02, "spread": 1.5}}}})
    stars = cs.simulate(model, stars={"C22": 60})
    likelihood, truth = Likelihood(model, make_design(model, stars)), model.values({})
    data, draws = likelihood.prepare(stars), {name: np.array([truth[name]]) for name in likelihood.priors}
    slope, curvature = (np.array(data["C22"][f"density_{key}"])[:60] for key in ("slope", "curvature"))
    expected, outlying = dense(
        stars, truth, lambda u, x: slope * (u - x) - curvature * (u - x) ** 2 / 2, [cut] if cut else []
    )
    assert np.abs(likelihood.pointwise(draws, data, stars)[0] - expected).max() < 2e-3
    found = likelihood.draw_distances(draws, data, np.random.default_rng(0))["C22"].outlier_probability
    np.testing.assert_allclose(found, outlying, atol=2e-3)


def test_the_local_parabola_stands_for_the_whole_disc():
    model = model_with({}, distance_density="galaxy")
    stars, truth = cs.simulate(model, stars={"C22": 60}), model.values({}) | {"outlier_scatter": 0.3}
    likelihood, angles = Likelihood(model, make_design(model, stars)), np.radians([stars["l"], stars["b"]])
    ours = likelihood.pointwise(
        {name: np.array([truth[name]]) for name in likelihood.priors}, likelihood.prepare(stars), stars
    )
    exact = dense(stars, truth, lambda u, x: u + np.log(quadrature.density(np.exp(u), *angles) + 1e-300), [])[0]
    flat = dense(stars, truth, lambda u, x: 0, [])[0]
    assert np.median(np.abs(ours[0] - exact)) < 0.15 * np.median(np.abs(flat - exact))


def test_the_samples_density_has_the_slope_of_the_one_that_it_was_drawn_from():
    rng = np.random.default_rng(0)
    logP = rng.normal(0.8, 0.3, 50_000)
    ln_distance = rng.normal(1 + (logP - 0.8), 0.5)
    found, core = density.prior_from_sample(ln_distance, logP), np.abs(ln_distance - logP - 0.2) < 0.7
    assert np.abs(found.slope + (ln_distance - logP - 0.2) / 0.25)[core].max() < 0.25  # four times its noise
    assert np.median(found.curvature) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("covariance", ["lindegren", "vasiliev-baumgardt"])
def test_the_skys_modes_and_its_draws_have_the_published_covariance(covariance):
    sky, rng = SkyErrors(covariance=covariance), np.random.default_rng(0)
    l, b = rng.uniform(0, 360, 400), rng.laplace(0, 3, 400)
    x = np.array([np.cos(np.radians(b)) * f(np.radians(l)) for f in (np.cos, np.sin)] + [np.sin(np.radians(b))])
    theta = np.degrees(np.arccos(np.clip(x.T @ x, -1, 1))) * (1 - np.eye(400))
    published = 1e-6 * (
        142 * np.exp(-theta / 16)
        if covariance == "lindegren"
        else 50 / (1 + theta / 0.3) + 70 * np.exp(-theta / 30 - (theta / 50) ** 2)
    )
    modes, rest = sky_errors.strongest_modes(sky, {"l": l, "b": b})
    drawn = np.cov(sky_errors.draw_field(sky, 20_000, rng)[:, 0, sky_errors.cell_of(l, b)].T)
    for ours in (modes.T @ modes + np.diag(rest), drawn + sky_errors.unshared_variance(sky) * np.eye(400)):
        np.testing.assert_allclose(np.diag(ours), np.diag(published), rtol=0.05)
        assert ours.mean() == pytest.approx(published.mean(), rel=0.04)  # which sets the error of the offset
        assert np.linalg.norm(ours - published) < 0.15 * np.linalg.norm(published)


@pytest.mark.parametrize("count", [150, 250])  # diagonalised whole, and by iteration
def test_the_skys_modes_and_its_draws_decorrelate_with_magnitude(count):
    sky, rng = SkyErrors(magnitude="G", decorrelation=2.0), np.random.default_rng(0)
    stars = {"l": rng.uniform(0, 30, count), "b": np.zeros(count), "G": rng.uniform(6, 16, count)}
    apart = {key: np.abs(column[:, None] - column) for key, column in stars.items()}
    on_the_sky = 142e-6 * np.exp(-apart["l"] / 16)
    expected = on_the_sky * np.exp(-((apart["G"] / 2.0) ** 2) / 2)
    modes, rest = sky_errors.strongest_modes(sky, stars)
    drawn = sky_errors.errors_of(sky, sky_errors.draw_field(sky, 2000, rng), stars, np.arange(2000)[:, None])
    for ours in (modes.T @ modes + np.diag(rest), np.cov(drawn.T) + sky_errors.unshared_variance(sky) * np.eye(count)):
        assert np.linalg.norm(ours - expected) < 0.15 * np.linalg.norm(expected) < np.linalg.norm(ours - on_the_sky)


def test_the_skys_modes_give_the_errors_of_very_many_stars_where_eigenmodes_alone_do_not():
    sky, rng, count = SkyErrors(), np.random.default_rng(0), 100_000
    stars = {"l": rng.normal(0, 70, count) % 360, "b": np.degrees(np.arcsin(rng.uniform(-1, 1, count)))}
    parallax = rng.lognormal(-1.5 + np.abs(stars["b"]) / 200, 0.4)
    stars["parallax_err"] = np.full(count, 0.02)
    cell = sky_errors.cell_of(stars["l"], stars["b"])
    fields = sky_errors.draw_field(sky, 2000, rng)[:, 0]

    def true_over_stated(stars):
        """The errors of a least-squares offset and scale of the parallaxes, with the modes' amplitudes marginalised."""
        modes, rest = sky_errors.strongest_modes(sky, stars)
        design, noise = np.vstack([np.ones(count), parallax, modes]), 0.02**2 + (0.03 * parallax) ** 2
        covariance = np.linalg.inv(design / (noise + rest) @ design.T + np.diag([0, 0, *np.ones(sky.modes)]))
        estimators = covariance[:2] @ design / (noise + rest)
        from_sky = np.var(fields @ np.array([np.bincount(cell, row, fields.shape[1]) for row in estimators]).T, axis=0)
        return np.sqrt(
            (from_sky + estimators**2 @ (noise + sky_errors.unshared_variance(sky))) / np.diag(covariance)[:2]
        )

    assert true_over_stated(stars | {sky_errors.PHOTOMETRIC_PARALLAX: parallax}) == pytest.approx([1, 1], abs=0.06)
    assert true_over_stated(stars).max() > 1.5


def test_values_and_gradients_are_finite_at_the_corners_of_the_prior():
    cuts = {"parallax_min": {"at": inferred(0.05, 0.3), "width": 0.02}, "fractional_parallax_error_max": {"at": 0.2}}
    model, rng = model_with(cuts, relation={"parallax_offset": inferred(-300, 300)}), np.random.default_rng(0)
    stars = cs.simulate(model)
    likelihood = Likelihood(model, make_design(model, stars))
    corners = np.column_stack([prior.from_normal(rng.choice([-4.0, 4.0], 60)) for prior in likelihood.priors.values()])
    with jax.enable_x64(True):
        both, data = (
            likelihood.value_and_gradient,
            likelihood.prepare(stars),
        )
        assert all(np.isfinite(np.append(*both(corner, data))).all() for corner in corners)


def test_an_anchors_pointwise_likelihood_is_each_star_given_the_others():
    anchor = {"stars": 6, "correlation": 0.5, "metallicity": "exact", "mu_OH": 0.0, "sigma_OH": 0.0, "cuts": False}
    model = cs.load_model("baseline").replace({"campaigns": False, "anchors": {"LMC": False, "N4258": anchor}})
    stars = cs.simulate(model)
    v = model.values(stars.truth)
    likelihood = Likelihood(model, make_design(model, stars))
    ours = likelihood.pointwise(
        {name: np.array([v[name]]) for name in likelihood.priors}, likelihood.prepare(stars), stars
    )
    residual = stars["mW"] - v["M_W"] - v["b_W"] * (stars["logP"] - 1) - v["N4258.mu"]
    covariance = (0.5 + 0.5 * np.eye(6)) * np.outer(stars["mW_err"], stars["mW_err"])
    rest = [multivariate_normal.logpdf(residual[o], cov=covariance[np.ix_(o, o)]) for o in ~np.eye(6, dtype=bool)]
    expected = multivariate_normal.logpdf(residual, cov=covariance) - rest
    np.testing.assert_allclose(ours[0], expected, atol=1e-5)
