"""A triangular map, learnt during warm-up, from a standard normal to the posterior.

x_i = location_i(z_<i) + scale_i(z_<i) × sinh((asinh z_i + skew_i) × tail_i). A mass matrix removes linear
correlations only; this also removes the curves, funnels and plateaus that make trajectories long. The map
is fixed before sampling starts, so a poor one costs time and never correctness.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from simulator.physics import Array

_SIGNIFICANT = 12.0  # the drop in χ² that earns a term its place
_LEVELS = np.array([0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99])
_SHAPES = np.array([(skew, tail) for skew in np.linspace(-1, 1, 21) for tail in (0.8, 0.9, 1.0, 1.15, 1.3, 1.5)])


class Transport(NamedTuple):
    centre: Array
    location: Array  # (n, 3n), on the features
    log_scale: Array
    scale_slope: Array  # (n, 3n), on the bounded features only
    skew: Array
    tail: Array


def _features(z: Array, xp: Any) -> Array:
    """Each coordinate, a bounded step in it, and a bounded bump."""
    bump = 1 / (1 + z**2 / 2)
    return xp.concatenate([z, z * xp.sqrt(bump), bump], axis=-1)


def push(transport: Transport, z: Array) -> tuple[Array, Array]:
    """x and log |dx/dz|."""
    features, root = _features(z, jnp), jnp.sqrt(1 + z**2)
    log_scale = transport.log_scale + transport.scale_slope @ features
    growth = jnp.exp((jnp.log(z + root) + transport.skew) * transport.tail)
    x = transport.centre + transport.location @ features + jnp.exp(log_scale) * (growth - 1 / growth) / 2
    return x, jnp.sum(log_scale + jnp.log((growth + 1 / growth) / root))


def linear(centre: np.ndarray, covariance: np.ndarray) -> Transport:
    size, factor = len(centre), np.linalg.cholesky(covariance)
    location = np.pad(np.tril(factor, -1), ((0, 0), (0, 2 * size)))
    return Transport(centre, location, np.log(np.diag(factor)), 0 * location, np.zeros(size), np.ones(size))


def _stepwise(features: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted least squares without an intercept, on the features that prove significant."""
    mean = weights / weights.sum()
    columns, residual = (features - mean @ features) * weights[:, None] ** 0.5, (target - mean @ target) * weights**0.5
    gram, overlap, total = columns.T @ columns, columns.T @ residual, residual @ residual
    left_gram, left_overlap, chosen = gram.copy(), overlap.copy(), []
    for _ in range(min(features.shape[1], len(target) // 10)):
        gains = left_overlap**2 / (np.diag(left_gram) + 1e-6 * np.diag(gram) + 1e-300)
        best = int(np.argmax(gains))
        if gains[best] <= _SIGNIFICANT * total / len(target):
            break
        chosen.append(best)
        pivot = left_gram[best] / left_gram[best, best]
        total, left_overlap = total - gains[best], left_overlap - pivot * left_overlap[best]
        left_gram = left_gram - np.outer(pivot, left_gram[best])
    coefficients = np.zeros(features.shape[1])
    coefficients[chosen] = np.linalg.solve(gram[np.ix_(chosen, chosen)], overlap[chosen])
    return coefficients


def _shape(residual: np.ndarray) -> tuple[float, float, float, float]:
    """The shift, scale, skew and tail whose quantiles best match the residuals'."""
    quantiles = np.quantile(residual, _LEVELS)
    curves = np.sinh((np.arcsinh(ndtri(_LEVELS)) + _SHAPES[:, :1]) * _SHAPES[:, 1:])
    centred = curves - curves.mean(axis=1, keepdims=True)
    scales = centred @ quantiles / np.sum(centred**2, axis=1)
    best = np.argmax(scales * (centred @ quantiles))
    skew, tail = _SHAPES[best]
    return quantiles.mean() - scales[best] * curves[best].mean(), max(scales[best], 1e-9), skew, tail


def learn(x: np.ndarray) -> tuple[Transport, np.ndarray]:
    """Fit the map to draws (draws, n), one coordinate at a time. Also returns the draws' z."""
    count, size = x.shape
    fitted, z = linear(np.zeros(size), np.eye(size)), np.zeros_like(x)
    for i in range(size):
        earlier = np.flatnonzero(np.arange(3 * size) % size < i)
        features, bounded = _features(z[:, :i], np), slice(i, None)
        log_scale = np.zeros(count)
        for _ in range(2):
            weights = np.exp(-2 * log_scale)
            location = _stepwise(features, x[:, i], weights)
            residual = x[:, i] - features @ location
            residual -= (centre := np.average(residual, weights=weights))
            size_of = np.abs(residual) * np.exp(-log_scale)
            slope = _stepwise(features[:, bounded], log_scale + size_of / (size_of.mean() + 1e-300), np.ones(count))
            log_scale = features[:, bounded] @ slope
        residual *= np.exp(-log_scale)
        shift, scale, fitted.skew[i], fitted.tail[i] = _shape(residual)
        # The shift belongs inside the scale; outside it is a slightly different, equally valid map.
        fitted.centre[i] = centre + shift * np.exp(log_scale.mean())
        fitted.location[i, earlier], fitted.scale_slope[i, earlier[bounded]] = location, slope
        fitted.log_scale[i] = np.log(scale)
        standard = (x[:, i] - features @ location - fitted.centre[i]) / (scale * np.exp(log_scale))
        z[:, i] = np.sinh(np.arcsinh(standard) / fitted.tail[i] - fitted.skew[i])
    return fitted, z
