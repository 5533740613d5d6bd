"""Statistics over the stars of padded catalogues. Each column is (catalogues, stars), and "valid" masks the padding."""

import numpy as np
from scipy.special import ndtr

from simulator.catalogue import Stars
from simulator.components import metallicity
from simulator.model.schema import NoisyColumn
from simulator.physics import Array, Number


def count(stars: Stars) -> np.ndarray:
    return stars["valid"].sum(axis=1)


def mean(stars: Stars, column: Number) -> np.ndarray:
    valid = stars["valid"]
    if valid.all():  # much faster without the mask
        return np.broadcast_to(column, valid.shape).mean(axis=1)
    return np.sum(column * valid, axis=1) / count(stars)


def mean_and_sd(stars: Stars, column: Array) -> tuple[np.ndarray, np.ndarray]:
    centre = mean(stars, column)
    return centre, np.sqrt(mean(stars, (column - centre[:, None]) ** 2) + 1e-20)


def extremes(stars: Stars, column: Array) -> tuple[np.ndarray, np.ndarray]:
    filled = np.where(stars["valid"], column, column[:, :1])
    return filled.min(axis=1), filled.max(axis=1)


def error_variance(stars: Stars, term: NoisyColumn) -> np.ndarray:
    return mean(stars, metallicity.stated_error(term, stars) ** 2)


def deconvolved(stars: Stars, term: NoisyColumn) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a noisy column's mean, its sd, and the deconvolved sd of its true values, kept above its own error."""
    centre, sd = mean_and_sd(stars, stars[term.column])
    excess = sd**2 - error_variance(stars, term)
    return centre, sd, np.sqrt((excess + np.sqrt(excess**2 + 2 * sd**4 / count(stars))) / 2)


def hazard(score: np.ndarray) -> np.ndarray:
    """Return φ(score) / Φ(score), the inverse Mills ratio: the mean of a unit normal truncated below at −score."""
    return np.exp(-(score**2) / 2) / (np.sqrt(2 * np.pi) * ndtr(score))
