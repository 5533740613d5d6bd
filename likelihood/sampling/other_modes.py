"""A search for modes that the chains missed. All chains start near one mode, so R-hat cannot reveal another."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from likelihood.sampling.mode import Mapper, Potential, laplace

_SAME_MODE = 4.0  # standard deviations from a known mode, within which a search has found nothing new
_NEGLIGIBLE = 30.0  # in log density, below the best mode; no width makes up for so low a peak
_SCAN = np.geomspace(3, 100, 16)  # standard deviations from the first mode


class Mode(NamedTuple):
    """A local maximum of the posterior: its coordinates, its Laplace covariance, and −log density there."""

    x: np.ndarray
    covariance: np.ndarray
    potential: float

    @classmethod
    def near(cls, potential: Potential, start: np.ndarray, mapper: Mapper = map) -> "Mode":
        """Return the mode that Newton's method reaches from `start`."""
        x, covariance = laplace(potential, start, mapper)
        return cls(x, covariance, potential(x)[0])

    @property
    def log_mass(self) -> float:
        """The log posterior mass of the mode in the Laplace approximation, up to a constant."""
        return float(np.linalg.slogdet(self.covariance)[1] / 2 - self.potential)

    def contains(self, x: np.ndarray) -> bool:
        """Return whether every coordinate of x is within _SAME_MODE standard deviations of the mode."""
        return bool(np.all(np.abs(x - self.x) < _SAME_MODE * np.sqrt(np.diag(self.covariance))))


def _descend(potential: Potential, start: np.ndarray, known: list[Mode]) -> tuple[np.ndarray, float]:
    """Minimise the potential from `start`, stopping early at a `known` mode. Return the last point and its potential.

    The search is preconditioned by the first mode's covariance, which suits the other modes too.
    """
    from scipy.optimize import minimize

    root = np.linalg.cholesky(known[0].covariance)

    def scaled(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = potential(start + root @ step)
        if not (value < 1e299 and np.isfinite(gradient).all()):
            return 1e299, np.zeros(len(step))
        return value, root.T @ gradient

    def stop_if_known(step: np.ndarray) -> None:
        if any(mode.contains(start + root @ step) for mode in known):
            raise StopIteration

    options = {"maxfun": 200, "gtol": 0.05}
    end = minimize(scaled, np.zeros(len(start)), jac=True, method="L-BFGS-B", callback=stop_if_known, options=options)
    return start + root @ end.x, float(end.fun)


def dips_along_axes(potential: Potential, mode: Mode, axes: Iterable[int]) -> Iterator[np.ndarray]:
    """Yield the further local maxima of the posterior on the line through `mode` along each of `axes`."""
    for axis in axes:
        per_sd = np.sqrt(mode.covariance[axis, axis]) * np.eye(len(mode.x))[axis]
        for line in (mode.x + sign * np.outer(_SCAN, per_sd) for sign in (1, -1)):
            values = np.array([potential(x)[0] for x in line])
            yield from line[1:-1][(values[1:-1] < values[:-2]) & (values[1:-1] < values[2:])]


def search_for_modes(
    potential: Potential, log_prior: Callable[[np.ndarray], float], first: Mode, starts: np.ndarray
) -> list[Mode]:
    """Return `first` and every other mode that a search from one of `starts` reaches.

    A search that ends far outside the priors is discarded, since the likelihood's quadrature is unreliable there.
    """
    modes = [first]
    min_log_prior = log_prior(first.x) - _NEGLIGIBLE

    def is_new(x: np.ndarray) -> bool:
        return log_prior(x) > min_log_prior and not any(mode.contains(x) for mode in modes)

    for start in starts:
        x, value = _descend(potential, start, modes)
        if value < min(mode.potential for mode in modes) + _NEGLIGIBLE and is_new(x):
            candidate = Mode.near(potential, x)
            if is_new(candidate.x):
                modes.append(candidate)
    return modes
