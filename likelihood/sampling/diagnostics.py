"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021).

The statistics are numpyro's, on ranks taken here. ArviZ gives the same answers, but takes 2 s to import.
"""

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri


def _split_scores(draws: np.ndarray) -> np.ndarray:
    """Halve each chain of (chains, draws, parameters), and replace values by the normal scores of their ranks."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    flat = split.reshape(-1, split.shape[-1])
    ranks = np.argsort(np.argsort(flat, axis=0, kind="stable"), axis=0) + 1
    return ndtri((ranks - 0.375) / (len(flat) + 0.25)).reshape(split.shape)


def convergence(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and effective sample size for each parameter."""
    bulk, tails = _split_scores(draws), _split_scores(np.abs(draws - np.median(draws, axis=(0, 1))))
    return np.maximum(gelman_rubin(bulk), gelman_rubin(tails)), effective_sample_size(bulk)
