"""The whitening of raw supernovae's parameters, within their priors' bounds."""

import numpy as np
import pytest
from scipy import stats

from cepheid_sbi.reading import for_model
from sbi_pipeline.simulations import Summariser
from simulator.design import make_design
from tests.support import light_curves


def test_the_map_is_a_truncated_normal_with_the_jacobian_of_finite_differences():
    catalogue = light_curves.catalogue(flow=100)
    model = light_curves.model_for(catalogue).for_training()
    whitening = Summariser(model).example(make_design(model, for_model(catalogue, model))).whitening
    whitening = whitening.with_state(whitening.state()[:1])
    size = len(model.parameters)
    targets = np.random.default_rng(0).standard_normal(size) + 1e-6 * np.eye(size + 1, size, -1)[:, None]
    values, log_jacobian = whitening.from_targets(targets)
    assert whitening.to_targets(values) == pytest.approx(targets, abs=1e-7)
    points = np.hstack(list(values.values()))
    assert -np.linalg.slogdet((points[1:] - points[0]) / 1e-6)[1] == pytest.approx(log_jacobian[0, 0], abs=1e-3)
    first = whitening.names[whitening.linear[0]]
    mean, sd = whitening.estimate[0, 0], whitening.errors[0, 0]
    truncated = stats.truncnorm(*(np.array(model.parameters[first].bounds) - mean) / sd, mean, sd)
    assert truncated.cdf(values[first][0, 0]) == pytest.approx(stats.norm.cdf(targets[0, 0, whitening.linear[0]]))
