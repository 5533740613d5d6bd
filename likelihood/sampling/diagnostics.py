"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021).

A test compares both with ArviZ's. They are written here because importing ArviZ makes a whole `fit sh0es` 13% longer.
"""

import numpy as np
from scipy.special import ndtri


def _split_and_rank_normalise(draws: np.ndarray) -> np.ndarray:
    """Halve each chain of (chains, draws, parameters), and replace values by the normal scores of their ranks."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    columns = split.reshape(-1, split.shape[-1]).T.copy()
    by_rank = ndtri((np.arange(1, columns.shape[1] + 1) - 0.375) / (columns.shape[1] + 0.25))
    np.put_along_axis(columns, np.argsort(columns, kind="stable"), by_rank, axis=1)
    return columns.T.reshape(split.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the within-chain variance, and the pooled estimate of the posterior variance."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    within, pooled = _variances(draws)
    return np.sqrt(pooled / within)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Return the effective sample size, from the initial monotone sequence of autocorrelation pairs (Geyer 1992)."""
    (chains, length, _) = draws.shape
    (within, pooled) = _variances(draws)
    power = np.abs(np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length, axis=1)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0), axis=0)[: length - length % 2] / length
    correlation = np.vstack([np.ones_like(within), 1 - (within - covariance[1:]) / pooled])
    pairs = np.minimum.accumulate(np.maximum(correlation[::2] + correlation[1::2], 0), axis=0)
    return chains * length / np.maximum(2 * pairs.sum(axis=0) - 1, 1 / np.log10(chains * length))


def convergence(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each parameter's R-hat and bulk effective sample size, from draws (chains, draws, parameters)."""
    bulk = _split_and_rank_normalise(draws)
    tails = _split_and_rank_normalise(np.abs(draws - np.median(draws, axis=(0, 1))))
    return np.maximum(_r_hat(bulk), _r_hat(tails)), _effective_size(bulk)
