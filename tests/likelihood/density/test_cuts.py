import jax
import numpy as np
from scipy.special import log_ndtr, logsumexp

from likelihood.density.cuts import log_pass_window_and_cut
from simulator.model.cuts import Cut

WINDOW = [Cut("mW", 1, "low", "low width"), Cut("mW", -1, "high", "high width")]


def test_three_cuts_match_dense_quadrature_and_never_err_downwards_in_the_tails():
    """Too small a chance to pass would raise the likelihood, and could make a false mode."""
    rng, x, errors, logs = np.random.default_rng(0), np.linspace(-8, 20, 14_001), [], []
    for sign in (1, -1):
        third = Cut("logP", sign, "at", "width")
        ours = jax.jit(
            lambda v, m, var, mu, var_P, g=third: log_pass_window_and_cut(
                v, (WINDOW, m, var), (g, mu, var_P), -3.3 * var_P
            )
        )
        for _ in range(300):
            low, high = rng.choice([0.02, 0.1, 0.5], 2)
            values = {"low": 4.0, "low width": low, "high width": high, "at": 0.9, "width": 0.01}
            values["high"] = 4 + np.hypot(low, high) + rng.uniform(0, 4)
            var_P, mu, mean = rng.uniform(0.1, 0.6) ** 2, rng.uniform(-0.5, 1.6), rng.uniform(-2, 12)
            variance = 3.3**2 * var_P + 0.06**2
            period = mu - 3.3 * var_P / variance * (x - mean), np.sqrt(var_P * 0.06**2 / variance + 0.01**2)
            passing = (
                log_ndtr((x - 4) / low)
                + log_ndtr((values["high"] - x) / high)
                + log_ndtr(sign * (period[0] - 0.9) / period[1])
            )
            dense = logsumexp(passing - (x - mean) ** 2 / (2 * variance), b=0.002 / np.sqrt(2 * np.pi * variance))
            with jax.enable_x64(True):
                errors.append(float(ours(values, np.array([mean]), variance, mu, var_P)[0]) - dense)
            logs.append(dense - log_ndtr(sign * (mu - 0.9) / np.sqrt(var_P)))
    errors, logs = np.array(errors), np.array(logs)
    assert np.abs(errors[logs > -6]).max() < 1e-3 and errors[logs > -100].min() > -0.5
