"""A triangular transport map, learnt during warm-up, from a standard normal to the posterior.

x_i = warp_i(location_i(z_<i) + scale_i(z_<i) z_i), with a monotone warp. A mass matrix removes linear
correlations only; the map also removes the curves, funnels and plateaus that make trajectories long. The map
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

_SIGNIFICANT = 12.0  # the drop in χ² that a feature needs to enter the regression
_KNOTS = np.linspace(-2, 2, 7)  # where a warp's slope changes
_KNOT_WIDTH = 0.2  # the distance over which the slope changes
_NORMAL_QUANTILES = np.linspace(-2.6, 2.6, 27)
_GRID = np.linspace(-12, 12, 1201)


class Transport(NamedTuple):
    """The coefficients of the map, for n ordinary and m latent coordinates."""

    location: Array  # (n, 1 + 3n), coefficients of the features
    log_scale: Array  # (n, 1 + 3n), non-zero for the bounded features only
    slopes: Array  # (n, knots + 1), the warp's slopes between its knots
    shift: Array  # (n,), added after the warp
    latent: Array  # (m, 1 + n + m), coefficients of a constant, the ordinary x, and the latent z


def _features(z: Array, xp: ModuleType) -> Array:
    """Return the regression features: a constant, then z, a bounded step in z, and a bounded bump in z."""
    bump = 1 / (1 + z**2 / 2)
    return xp.concatenate([xp.ones((*z.shape[:-1], 1)), z, z * xp.sqrt(bump), bump], axis=-1)


def _warp(slopes: Array, z: Array, xp: ModuleType) -> tuple[Array, Array]:
    """Return the monotone warp at z and its derivative. The warp is a line whose slope steps smoothly at each knot."""
    exp, log = (np.exp, np.log) if xp is np else (elementary.exp, elementary.log)
    beyond = (z[..., None] - _KNOTS) / _KNOT_WIDTH
    decay = exp(-xp.abs(beyond))
    steps = slopes[..., 1:] - slopes[..., :-1]
    ramps = _KNOT_WIDTH * (xp.maximum(beyond, 0) + log(1 + decay))
    rises = xp.where(beyond > 0, 1, decay) / (1 + decay)
    return slopes[..., 0] * z + xp.sum(steps * ramps, axis=-1), slopes[..., 0] + xp.sum(steps * rises, axis=-1)


def push_forward(transport: Transport, z: Array) -> tuple[Array, Array]:
    """Map z to x. Return x and ln |dx/dz|, without the constant that the latent coordinates add."""
    z, latent = jnp.split(z, [len(transport.shift)])
    features = _features(z, jnp)
    log_scale = transport.log_scale @ features
    warped, slope = _warp(transport.slopes, transport.location @ features + jnp.exp(log_scale) * z, jnp)
    x = transport.shift + warped
    if len(latent):
        x = jnp.concatenate([x, transport.latent @ jnp.concatenate([jnp.ones(1), x, latent])])
    return x, jnp.sum(log_scale + jnp.log(slope))


def linear(centre: np.ndarray, covariance: np.ndarray, latents: int = 0) -> Transport:
    """Return the linear map from a standard normal to N(centre, covariance). The last `latents` are latent."""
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


def _stepwise_regression(features: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return weighted least-squares coefficients, by forward selection of features. The first is the constant."""
    shares = weights / weights.sum()
    columns = (features - shares @ features) * weights[:, None] ** 0.5
    residual = (target - shares @ target) * weights**0.5
    gram = columns.T @ columns
    overlap = columns.T @ residual
    sum_of_squares = residual @ residual
    residual_gram = gram.copy()
    residual_overlap = overlap.copy()
    chosen = []
    for _ in range(min(features.shape[1], len(target) // 10)):
        gains = residual_overlap**2 / (np.diag(residual_gram) + 1e-6 * np.diag(gram) + 1e-9 * weights.sum())
        best = int(np.argmax(gains))
        if gains[best] <= _SIGNIFICANT * sum_of_squares / len(target):
            break
        chosen.append(best)
        pivot = residual_gram[best] / residual_gram[best, best]
        sum_of_squares = sum_of_squares - gains[best]
        residual_overlap = residual_overlap - pivot * residual_overlap[best]
        residual_gram = residual_gram - np.outer(pivot, residual_gram[best])
    coefficients = np.zeros(features.shape[1])
    coefficients[chosen] = np.linalg.solve(gram[np.ix_(chosen, chosen)], overlap[chosen])
    coefficients[0] = shares @ (target - features @ coefficients)
    return coefficients


def _fit_warp(x: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the warp's slopes and shift that map normal quantiles to the quantiles of the draws x."""
    quantiles = np.quantile(x, ndtr(_NORMAL_QUANTILES))
    # Averaging slopes in log space keeps the small slope at a sharp edge of the posterior from being swamped.
    local_slopes = np.convolve(np.pad(np.diff(quantiles), 1, mode="edge"), [0.25, 0.5, 0.25], "valid")
    local_slopes = np.maximum(local_slopes, 1e-3 * local_slopes.mean() + 1e-12) / (
        _NORMAL_QUANTILES[1] - _NORMAL_QUANTILES[0]
    )
    midpoints = np.concatenate([[_KNOTS[0] - 0.33], _KNOTS + 0.33])
    kernel = np.exp(-(((_NORMAL_QUANTILES[1:] + _NORMAL_QUANTILES[:-1]) / 2 - midpoints[:, None]) ** 2) / (2 * 0.25**2))
    slopes = np.exp(kernel @ np.log(local_slopes) / kernel.sum(axis=1))
    return slopes, np.average(
        quantiles - _warp(slopes, _NORMAL_QUANTILES, np)[0],
        weights=np.interp(_NORMAL_QUANTILES, midpoints, slopes) ** -2,
    )


def learn(x: np.ndarray, earlier: Transport | None = None) -> tuple[Transport, np.ndarray]:
    """Fit the map to draws (draws, n + m), keeping the latent part of an `earlier` map. Also return the draws' z."""
    if earlier is None or not len(earlier.latent):
        return _fit_triangular_map(x)
    size = len(earlier.shift)
    latent = np.asarray(earlier.latent)
    fitted, z = _fit_triangular_map(x[:, :size])
    residual = x[:, size:] - latent[:, 0] - x[:, :size] @ latent[:, 1 : 1 + size].T
    return fitted._replace(latent=latent), np.hstack([z, np.linalg.solve(latent[:, 1 + size :], residual.T).T])


def _fit_triangular_map(x: np.ndarray) -> tuple[Transport, np.ndarray]:
    """Fit a map without latent coordinates, one coordinate at a time. Return the map and the draws' z."""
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
            location = _stepwise_regression(features, unwarped, np.exp(-2 * log_scale))
            residual = unwarped - features @ location
            absolute_residual = np.abs(residual) * np.exp(-log_scale)
            slope = _stepwise_regression(
                bounded, log_scale + absolute_residual / (absolute_residual.mean() + 1e-300), np.ones(count)
            )
            slope[0] += np.log(np.std(residual * np.exp(-features @ slope)) + 1e-9)
            log_scale = features @ slope
        earlier_features = np.flatnonzero(np.append(True, np.arange(3 * size) % size < i))
        fitted.location[i, earlier_features] = location
        fitted.log_scale[i, earlier_features] = slope
        z[:, i] = residual * np.exp(-log_scale)
    return fitted, z
