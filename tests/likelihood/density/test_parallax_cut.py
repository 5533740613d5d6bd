"""The probability of passing one cut on parallax, against a fine grid."""

import jax
import numpy as np
import pytest
from scipy.special import log_ndtr, logsumexp

from likelihood.density.parallax_cut import log_pass_one_cut
from simulator.components.distances import DistanceEstimate
from simulator.model.cuts import Cut

ERROR, COUNT = 0.02, 1000
GRID, STEP = np.linspace(-12, 12, 6001, retstep=True)


def on_a_grid(mean, spread, threshold, sign):
    scores = sign * (np.exp(spread * GRID[:, None] - mean) - threshold) / ERROR
    return logsumexp(log_ndtr(scores) - GRID[:, None] ** 2 / 2, axis=0) + np.log(STEP / np.sqrt(2 * np.pi))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("scatter", "is_wide", "tolerance"), [(0.6, False, 1e-4), (1.3, True, 2e-3)])
def test_stars_on_both_sides_of_the_cut_have_the_right_probability_and_slope(sign, scatter, is_wide, tolerance):
    rng = np.random.default_rng(0)
    spread = np.exp(rng.uniform(np.log(0.02), np.log(0.46 * scatter), COUNT))
    threshold = ERROR * rng.choice([-1, 0, 1, 3, 5, 10, 20, 50], COUNT)
    mean = -np.log(np.maximum(threshold + rng.normal(0, 2 * ERROR, COUNT), 0.3 * ERROR)) + rng.normal(0, 2 * spread)

    errors = np.full(COUNT, ERROR)

    def ours(mean):
        estimate, values = DistanceEstimate(1.0, mean, spread**2), {"at": threshold, "width": 0.0}
        return log_pass_one_cut(estimate, Cut("parallax", sign, "at", "width"), values, 0.0, errors, is_wide=is_wide)

    with jax.enable_x64(True):
        value, slope = map(np.asarray, jax.jit(lambda x: jax.jvp(ours, (x,), (spread,)))(mean))
    exact, above, below = (on_a_grid(mean + step * spread, spread, threshold, sign) for step in (0, 1e-4, -1e-4))
    possible = exact > -12
    assert np.isfinite(value + slope).all()
    assert value[possible] == pytest.approx(exact[possible], abs=tolerance)
    assert slope[possible] == pytest.approx((above - below)[possible] / 2e-4, abs=10 * tolerance)
