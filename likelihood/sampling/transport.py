"""A triangular map, learnt during warm-up, from a standard normal to the posterior.

x_i = warp_i(location_i(z_<i) + scale_i(z_<i) z_i), with a monotone warp. A mass matrix removes linear
correlations only; this also removes the curves, funnels and plateaus that make trajectories long. The map
is fixed before sampling starts, so a poor one costs time and never correctness.

The last coordinates may be latent: many, and nearly Gaussian given the others. They keep the linear map that the
curvature at the mode gives, which is better than any that the warm-up's few draws could teach.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from likelihood.numerics import elementary
from simulator.physics import Array

_SIGNIFICANT = 12.0  # the drop in χ² that earns a term its place
# where a warp's slope changes, and over what distance
_KNOTS = np.linspace(-2, 2, 7)
_BLUR = 0.2
_SCORES = np.linspace(-2.6, 2.6, 27)
_GRID = np.linspace(-12, 12, 1201)


class Transport(NamedTuple):
    location: Array  # (n, 1 + 3n), on the features
    log_scale: Array  # the same, on the bounded features only
    slopes: Array  # (n, knots + 1), of the warp between its knots
    shift: Array  # of the warp
    latent: Array  # (m, 1 + n + m), on a constant, the other x, and the latent coordinates' own z


def _features(z: Array, xp: ModuleType) -> Array:
    """A constant; then each coordinate, a bounded step in it, and a bounded bump."""
    bump = 1 / (1 + z**2 / 2)
    return xp.concatenate([xp.ones((*z.shape[:-1], 1)), z, z * xp.sqrt(bump), bump], axis=-1)


def _warp(slopes: Array, z: Array, xp: ModuleType) -> tuple[Array, Array]:
    """A line whose slope steps smoothly at each knot, and its derivative."""
    exp, log = (np.exp, np.log) if xp is np else (elementary.exp, elementary.log)
    beyond = (z[..., None] - _KNOTS) / _BLUR
    decay = exp(-xp.abs(beyond))
    steps = slopes[..., 1:] - slopes[..., :-1]
    ramps = _BLUR * (xp.maximum(beyond, 0) + log(1 + decay))
    rises = xp.where(beyond > 0, 1, decay) / (1 + decay)
    return slopes[..., 0] * z + xp.sum(steps * ramps, axis=-1), slopes[..., 0] + xp.sum(steps * rises, axis=-1)


def push(transport: Transport, z: Array) -> tuple[Array, Array]:
    """x and log |dx/dz|, less the constant part that the latent coordinates add."""
    z, latent = jnp.split(z, [len(transport.shift)])
    features = _features(z, jnp)
    log_scale = transport.log_scale @ features
    warped, slope = _warp(transport.slopes, transport.location @ features + jnp.exp(log_scale) * z, jnp)
    x = transport.shift + warped
    if len(latent):
        x = jnp.concatenate([x, transport.latent @ jnp.concatenate([jnp.ones(1), x, latent])])
    return x, jnp.sum(log_scale + jnp.log(slope))


def linear(centre: np.ndarray, covariance: np.ndarray, latents: int = 0) -> Transport:
    size = len(centre) - latents
    gain = np.linalg.solve(covariance[:size, :size], covariance[:size, size:]).T
    root = np.linalg.cholesky(covariance[size:, size:] - gain @ covariance[:size, size:])
    latent = np.column_stack([centre[size:] - gain @ centre[:size], gain, root])
    centre = centre[:size]
    covariance = covariance[:size, :size]
    widths = np.sqrt(np.diag(covariance))
    factor = np.linalg.cholesky(covariance / np.outer(widths, widths))
    location = np.pad(np.tril(factor, -1), ((0, 0), (1, 2 * size)))
    log_scale = np.pad(np.log(np.diag(factor))[:, None], ((0, 0), (0, 3 * size)))
    return Transport(location, log_scale, np.repeat(widths[:, None], len(_KNOTS) + 1, axis=1), centre, latent)


def _stepwise(features: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted least squares on the constant, which comes first, and the features that prove significant."""
    mean = weights / weights.sum()
    columns = (features - mean @ features) * weights[:, None] ** 0.5
    residual = (target - mean @ target) * weights**0.5
    gram = columns.T @ columns
    overlap = columns.T @ residual
    total = residual @ residual
    left_gram = gram.copy()
    left_overlap = overlap.copy()
    chosen = []
    for _ in range(min(features.shape[1], len(target) // 10)):
        gains = left_overlap**2 / (np.diag(left_gram) + 1e-6 * np.diag(gram) + 1e-9 * weights.sum())
        best = int(np.argmax(gains))
        if gains[best] <= _SIGNIFICANT * total / len(target):
            break
        chosen.append(best)
        pivot = left_gram[best] / left_gram[best, best]
        total = total - gains[best]
        left_overlap = left_overlap - pivot * left_overlap[best]
        left_gram = left_gram - np.outer(pivot, left_gram[best])
    coefficients = np.zeros(features.shape[1])
    coefficients[chosen] = np.linalg.solve(gram[np.ix_(chosen, chosen)], overlap[chosen])
    coefficients[0] = mean @ (target - features @ coefficients)
    return coefficients


def _fit_warp(x: np.ndarray) -> tuple[np.ndarray, float]:
    """The slopes and shift that carry normal quantiles to those of the draws."""
    quantiles = np.quantile(x, ndtr(_SCORES))
    # Matching rises in relative terms keeps the small slope at a steep wall from being swamped.
    rises = np.convolve(np.pad(np.diff(quantiles), 1, mode="edge"), [0.25, 0.5, 0.25], "valid")
    rises = np.maximum(rises, 1e-3 * rises.mean() + 1e-12) / (_SCORES[1] - _SCORES[0])
    between = np.concatenate([[_KNOTS[0] - 0.33], _KNOTS + 0.33])
    pull = np.exp(-(((_SCORES[1:] + _SCORES[:-1]) / 2 - between[:, None]) ** 2) / (2 * 0.25**2))
    slopes = np.exp(pull @ np.log(rises) / pull.sum(axis=1))
    return slopes, np.average(
        quantiles - _warp(slopes, _SCORES, np)[0], weights=np.interp(_SCORES, between, slopes) ** -2
    )


def learn(x: np.ndarray, earlier: Transport | None = None) -> tuple[Transport, np.ndarray]:
    """Fit the map to draws (draws, n + m), keeping an `earlier` one's latent part. Also returns the draws' z."""
    if earlier is None or not len(earlier.latent):
        return _learn(x)
    size = len(earlier.shift)
    latent = np.asarray(earlier.latent)
    fitted, z = _learn(x[:, :size])
    own = x[:, size:] - latent[:, 0] - x[:, :size] @ latent[:, 1 : 1 + size].T
    return fitted._replace(latent=latent), np.hstack([z, np.linalg.solve(latent[:, 1 + size :], own.T).T])


def _learn(x: np.ndarray) -> tuple[Transport, np.ndarray]:
    """One coordinate at a time."""
    count, size = x.shape
    fitted = linear(np.zeros(size), np.eye(size))
    z = np.zeros_like(x)
    for i in range(size):
        fitted.slopes[i], fitted.shift[i] = _fit_warp(x[:, i])
        unwarped = np.interp(x[:, i] - fitted.shift[i], _warp(fitted.slopes[i], _GRID, np)[0], _GRID)
        features = _features(z[:, :i], np)
        log_scale = np.zeros(count)
        bounded = features * (np.arange(1 + 3 * i) > i) + (np.arange(1 + 3 * i) == 0)
        for _ in range(2):
            location = _stepwise(features, unwarped, np.exp(-2 * log_scale))
            residual = unwarped - features @ location
            size_of = np.abs(residual) * np.exp(-log_scale)
            slope = _stepwise(bounded, log_scale + size_of / (size_of.mean() + 1e-300), np.ones(count))
            slope[0] += np.log(np.std(residual * np.exp(-features @ slope)) + 1e-9)
            log_scale = features @ slope
        earlier = np.flatnonzero(np.append(True, np.arange(3 * size) % size < i))
        fitted.location[i, earlier] = location
        fitted.log_scale[i, earlier] = slope
        z[:, i] = residual * np.exp(-log_scale)
    return fitted, z
