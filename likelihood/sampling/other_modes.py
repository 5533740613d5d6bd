"""A search for modes that the chains missed. They all start beside one, so R-hat cannot see another."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from likelihood.sampling.mode import Potential, laplace

_SAME_MODE = 4.0  # standard deviations from a known mode, within which a search has found nothing new
_NEGLIGIBLE = 30.0  # in log density, below the best mode; no breadth makes up for that


class Mode(NamedTuple):
    x: np.ndarray
    covariance: np.ndarray
    potential: float

    @classmethod
    def near(cls, potential: Potential, start: np.ndarray) -> "Mode":
        x, covariance = laplace(potential, start)
        return cls(x, covariance, potential(x)[0])

    @property
    def log_mass(self) -> float:
        """Of its Gaussian approximation, up to a constant."""
        return float(np.linalg.slogdet(self.covariance)[1] / 2 - self.potential)

    def holds(self, x: np.ndarray) -> bool:
        return bool(np.all(np.abs(x - self.x) < _SAME_MODE * np.sqrt(np.diag(self.covariance))))


def _descend(potential: Potential, start: np.ndarray, known: list[Mode]) -> tuple[np.ndarray, float]:
    """In units of the first mode's widths, which suit the others too. It stops on reaching a known mode."""
    from scipy.optimize import minimize

    root = np.linalg.cholesky(known[0].covariance)

    def scaled(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = potential(start + root @ step)
        if not (value < 1e299 and np.isfinite(gradient).all()):
            return 1e299, np.zeros(len(step))
        return value, root.T @ gradient

    def stop_if_known(step: np.ndarray) -> None:
        if any(mode.holds(start + root @ step) for mode in known):
            raise StopIteration

    options = {"maxfun": 200, "gtol": 0.05}
    end = minimize(scaled, np.zeros(len(start)), jac=True, method="L-BFGS-B", callback=stop_if_known, options=options)
    return start + root @ end.x, float(end.fun)


def modes_from(
    potential: Potential, log_prior: Callable[[np.ndarray], float], first: Mode, starts: np.ndarray
) -> list[Mode]:
    """`first`, and each other mode to which a start leads.

    Far outside the priors a likelihood's quadrature cannot be trusted, so a search that ends there has found nothing.
    """
    modes = [first]
    least_prior = log_prior(first.x) - _NEGLIGIBLE

    def is_new(x: np.ndarray) -> bool:
        return log_prior(x) > least_prior and not any(mode.holds(x) for mode in modes)

    for start in starts:
        x, value = _descend(potential, start, modes)
        if value < min(mode.potential for mode in modes) + _NEGLIGIBLE and is_new(x):
            found = Mode.near(potential, x)
            if is_new(found.x):
                modes.append(found)
    return modes
