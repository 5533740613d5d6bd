"""The Laplace approximation at a posterior's mode, from gradients alone."""

from collections.abc import Callable

import numpy as np

Potential = Callable[[np.ndarray], tuple[float, np.ndarray]]  # −log density and its gradient

_MIN_CURVATURE = 0.2  # the least curvature that a prior gives, in coordinates scaled by that prior
_MAX_STEP = 2.0


def laplace(potential: Potential, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode and the inverse Hessian there, by damped Newton steps with finite-difference Hessians."""
    x = start
    (value, gradient) = potential(start)
    for _ in range(50):
        hessian = np.array([potential(x + 1e-5 * unit)[1] - gradient for unit in np.eye(len(x))]) / 1e-5
        curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
        curvatures = np.maximum(np.abs(curvatures), max(_MIN_CURVATURE, 1e-13 * curvatures.max()))
        rotated_gradient = axes.T @ gradient
        if np.sum(rotated_gradient**2 / curvatures) < 0.05:
            break
        for damping in (0, *np.geomspace(0.1, 1e9, 21)):
            step = axes @ (rotated_gradient / (curvatures + damping))
            trial = x - step / max(1, np.abs(step).max() / _MAX_STEP)
            trial_value, trial_gradient = potential(trial)
            if trial_value < value and np.isfinite(trial_gradient).all():
                x = trial
                value = trial_value
                gradient = trial_gradient
                break
        else:
            break
    return x, (axes / curvatures) @ axes.T
