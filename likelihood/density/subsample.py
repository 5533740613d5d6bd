"""A weighted subsample of a large campaign's stars, and the quadratic that stands in for the stars left out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from likelihood.density.structure import star_axes
from simulator.catalogue import Stars
from simulator.physics import Array

CORRECTION = " correction"  # the key of a `Quadratic` in a likelihood's data
_RIDGE = 0.02  # in the log-likelihood per σ
_MAX_DEVIATION = 30.0  # in `Quadratic.scale`; parameters are clipped there, so that the quadratic makes no distant mode


class Subsample(NamedTuple):
    """The rows of a subsample, and the number of the campaign's stars that each stands for."""

    rows: np.ndarray
    weights: np.ndarray

    @classmethod
    def in_proportion_to(cls, importance: np.ndarray, size: int, rng: np.random.Generator) -> "Subsample":
        """Draw `size` different stars by systematic sampling, with probabilities proportional to `importance`.

        A star whose probability would exceed one is always taken. The weights are the inverse probabilities.
        """
        order = np.argsort(-importance)
        ranked = importance[order]
        remaining = np.cumsum(ranked[::-1])[::-1]
        certain = int(np.argmax((size - np.arange(size)) * ranked[:size] <= remaining[:size]))
        probability = np.minimum(ranked * (size - certain) / remaining[certain], 1.0)
        probability[:certain] = 1.0
        chosen = np.searchsorted(np.cumsum(probability), np.arange(size) + rng.random()).clip(max=len(order) - 1)
        return cls(order[chosen], 1 / probability[chosen])

    def of(self, stars: Stars) -> Stars:
        """Return a campaign's prepared arrays for these rows, with the weights in place of the mask "valid"."""
        taken = {key: np.take(np.asarray(stars[key]), self.rows, axis) for key, axis in star_axes(stars).items()}
        return stars | taken | {"valid": self.weights}


def regression_weights(weights: np.ndarray, terms: np.ndarray, shortfall: np.ndarray) -> np.ndarray:
    """Return the weights nearest to `weights` that add `shortfall` to the weighted sums of `terms` (sums, stars).

    This is the regression estimator of survey sampling, with a ridge. A star that was certain to be taken keeps its
    weight of one.
    """
    from sklearn.linear_model import Ridge  # takes a second to import

    sampling_sd = np.sqrt(weights * (weights - 1))  # the standard deviation that sampling gives a star's contribution
    ridge = Ridge(_RIDGE**2, fit_intercept=False, copy_X=False)
    return weights + sampling_sd * ridge.fit(terms * sampling_sd, shortfall).coef_


class Quadratic(NamedTuple):
    """The function constant + gradient · u + u · hessian · u / 2 of a parameter vector θ = centre + scale × u."""

    centre: np.ndarray
    scale: np.ndarray
    constant: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray

    @classmethod
    def zero(cls, size: int) -> "Quadratic":
        return cls(np.zeros(size), np.ones(size), np.zeros(1), np.zeros(size), np.zeros((size, size)))

    @classmethod
    def through(cls, vectors: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> "Quadratic":
        """Fit a function's gradients at `vectors` by least squares, and then the constant to its `values`."""
        centre = vectors.mean(axis=0)
        scale = vectors.std(axis=0)
        u = (vectors - centre) / scale
        slopes = gradients * scale
        gradient = slopes.mean(axis=0)
        inverse = np.linalg.inv(u.T @ u)
        estimate = inverse @ u.T @ (slopes - gradient)
        # Each mixed derivative is estimated twice. The estimate from the more nearly linear slope counts for more.
        weights = 1 / np.outer(np.diag(inverse), np.var(slopes - gradient - u @ estimate, axis=0) + 1e-20)
        hessian = (weights * estimate + (weights * estimate).T) / (weights + weights.T)
        constant = np.mean(values - u @ gradient - np.sum(u @ hessian * u, axis=1) / 2)
        return cls(centre, scale, np.array([constant]), gradient, hessian)

    def __call__(self, vector: Array) -> Array:
        u = jnp.clip((vector - self.centre) / self.scale, -_MAX_DEVIATION, _MAX_DEVIATION)
        return self.constant[0] + jnp.sum(u * (self.gradient + jnp.sum(self.hessian * u, axis=1) / 2))
