"""The Laplace approximation at a posterior's mode, from gradients alone."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

Potential = Callable[[np.ndarray], tuple[float, np.ndarray]]  # −log density and its gradient
Mapper = Callable[..., Iterable[Any]]  # like `map`

_STEP = 1e-5  # of a finite difference
_MIN_CURVATURE = 0.2  # the least curvature that a prior gives, in coordinates scaled by that prior
_MAX_STEP = 2.0
_TOLERANCE = 0.05  # the squared Mahalanobis distance from the mode at which the search ends
_DAMPINGS = (0.0, *np.geomspace(0.1, 1e9, 21))
_STEPS_PER_HESSIAN = 8


class _Point(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray


class _Hessian(NamedTuple):
    """A Hessian's eigenvalues, made positive, and its eigenvectors as columns."""

    curvatures: np.ndarray
    axes: np.ndarray

    @classmethod
    def at(cls, point: _Point, potential: Potential, mapper: Mapper) -> "_Hessian":
        nearby = mapper(potential, point.x + _STEP * np.eye(len(point.x)))
        hessian = np.array([gradient - point.gradient for _, gradient in nearby]) / _STEP
        curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
        return cls(np.maximum(np.abs(curvatures), max(_MIN_CURVATURE, 1e-13 * curvatures.max())), axes)

    def solve(self, gradient: np.ndarray, damping: float = 0.0) -> np.ndarray:
        return self.axes @ (self.axes.T @ gradient / (self.curvatures + damping))

    def is_at_mode(self, point: _Point) -> bool:
        return bool(point.gradient @ self.solve(point.gradient) < _TOLERANCE)


def _step_down(potential: Potential, point: _Point, hessian: _Hessian, dampings: Iterable[float]) -> _Point | None:
    """Return the end of the least damped Newton step that lowers the potential, or None if no step does."""
    for damping in dampings:
        step = hessian.solve(point.gradient, damping)
        x = point.x - step / max(1, np.abs(step).max() / _MAX_STEP)
        trial = _Point(x, *potential(x))
        if trial.value < point.value and np.isfinite(trial.gradient).all():
            return trial
    return None


def laplace(potential: Potential, start: np.ndarray, mapper: Mapper = map) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode and the inverse Hessian there, by damped Newton steps with finite-difference Hessians.

    `mapper` evaluates the points of one Hessian, and may do so on threads.
    """
    point = _Point(start, *potential(start))
    for _ in range(50):
        hessian = _Hessian.at(point, potential, mapper)
        if hessian.is_at_mode(point) or not (lower := _step_down(potential, point, hessian, _DAMPINGS)):
            break
        for _ in range(_STEPS_PER_HESSIAN):  # a Hessian costs as many gradients as there are parameters
            point = lower
            if hessian.is_at_mode(point) or not (lower := _step_down(potential, point, hessian, _DAMPINGS[:1])):
                break
    return point.x, (hessian.axes / hessian.curvatures) @ hessian.axes.T
