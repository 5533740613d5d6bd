import jax
import numpy as np
import pytest
from scipy.special import log_ndtr, logsumexp
from scipy.stats import norm

from likelihood.density.detection import error_rule
from likelihood.numerics.elementary import exp, log
from likelihood.numerics.normal import log_cdf, log_cdf2
from tests.support.quadrature import panels


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_log_cdf_and_its_slope_far_into_both_tails():
    h = np.concatenate([-np.geomspace(1e-3, 1e3, 200), np.linspace(0, 40, 200)])
    np.testing.assert_allclose(log_cdf(h), log_ndtr(h), rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(
        jax.vmap(jax.grad(log_cdf))(h), np.exp(norm.logpdf(h) - log_ndtr(h)), rtol=1e-7, atol=1e-12
    )


def dense(h, k, rho):
    h, k = sorted([h, k])
    x, weights = panels(h - np.append(np.geomspace(60, 1e-7, 3000), 0))
    return logsumexp(norm.logpdf(x) + log_ndtr((k - rho * x) / np.sqrt(1 - rho**2)), b=weights)


@pytest.mark.parametrize(
    ("rho", "nodes"), [(0.02, 16), (0.7, 16), (0.98, 16), (0.9995, 24), (-0.3, 24), (-0.98, 24), (-0.9995, 24)]
)
def test_the_bivariate_cdf_is_accurate_in_relative_terms(rho, nodes):
    h, k = np.random.default_rng(0).normal(-1, [[0.5] * 20 + [3] * 20 + [10] * 20] * 2)
    np.testing.assert_allclose(
        log_cdf2(h, k, rho, nodes), [dense(*pair, rho) for pair in zip(h, k, strict=True)], atol=2e-5, rtol=1e-7
    )


@pytest.mark.parametrize("point", [(0.3, -1.0, 0.9), (-6.0, -8.0, 0.5), (1.0, -0.5, -0.8)])
def test_the_bivariate_gradient(point):
    differences = [(dense(*(point + step)) - dense(*(point - step))) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(log_cdf2, (0, 1, 2))(*point, 24), differences, rtol=1e-4)


@pytest.mark.parametrize("errors", [np.full(5, 0.02), np.array([0.01, 0.03, 0.03]), np.geomspace(0.01, 0.1, 300)])
def test_a_few_nodes_average_over_all_the_errors(errors):
    variances, weights = error_rule(errors, 0.0, 12)
    assert weights @ norm.cdf(-0.05 / np.sqrt(variances)) == pytest.approx(norm.cdf(-0.05 / errors).mean(), rel=1e-6)


def test_exp_and_log_match_numpy_and_keep_a_nan():
    x = np.concatenate([np.linspace(-690, 690, 20_001), np.linspace(-1, 1, 2001)])
    np.testing.assert_allclose(exp(x), np.exp(x), rtol=2e-13)  # n ln 2 is rounded
    np.testing.assert_allclose(log(np.exp(x)), np.log(np.exp(x)), rtol=1e-14, atol=1e-15)
    beyond = np.array([-np.inf, -1e9, 1e9, np.inf, np.nan])
    np.testing.assert_allclose(exp(beyond), np.exp(beyond.clip(-690, 690)))
    assert np.isnan(log(np.array([-1.0, np.inf, np.nan]))).all() and -710 < log(0.0) < -709
    assert jax.grad(jax.grad(lambda x: exp(2 * log(x))))(3.0) == pytest.approx(2)
