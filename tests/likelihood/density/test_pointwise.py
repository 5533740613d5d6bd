"""What `loo` is given is the density of the same data, whatever else the model describes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import trapezoid

import cepheid_sbi as cs
from likelihood.density.exact import Likelihood
from simulator.design import make_design
from tests.support import schema
from tests.support.models import quick

OPTIONS = dict(schema.options())


def pointwise(model, stars, values):
    likelihood = Likelihood(model, make_design(model, stars))
    draws = {name: np.array([values[name]]) for name in likelihood.priors}
    return likelihood.pointwise(draws, likelihood.prepare(stars), stars)[0]


@pytest.mark.parametrize("likelihood", ["forward", "conditional"])
def test_a_covariate_that_does_nothing_changes_no_stars_score(likelihood):
    plain = schema.BASE.replace({"likelihood": likelihood})
    with_one = plain.replace(OPTIONS["covariates.Q.populations"])
    stars = cs.simulate(with_one, truth={"c_W": 0.0})
    values = with_one.values(stars.truth)
    np.testing.assert_allclose(pointwise(with_one, stars, values), pointwise(plain, stars, values), atol=1e-4)


@pytest.mark.parametrize("likelihood", ["forward", "conditional"])
def test_it_is_a_density_of_the_parallax(likelihood):
    """For a star at the edge of the cut on parallax, under outliers and a gradient."""
    model = schema.BASE.replace(OPTIONS["outliers"]).replace(OPTIONS["campaigns.C22.OH_gradient"])
    model = model.replace({"anchors": False, "likelihood": likelihood, "distance_density": "flat"})
    mock, grid = cs.simulate(model), np.linspace(-0.3, 2.5, 600)
    copies = mock.select(np.full(len(grid), np.argmin(mock["parallax"])))
    copies = replace(copies, columns={**copies.columns, "parallax": grid})
    assert trapezoid(np.exp(pointwise(model, copies, model.values(mock.truth))), grid) == pytest.approx(1, abs=2e-3)


def test_the_chi_squared_is_not_offered_as_a_density():
    stars, model = cs.simulate(quick()), cs.load_model("c27-chi2").replace({"anchors": False})
    options = {"draws": 20, "progress": False}
    assert cs.fit(stars, model, **options)._log_likelihood is None
    assert cs.fit(stars, model, log_likelihood=True, **options)._log_likelihood.name == "chi2_terms_not_a_density"
