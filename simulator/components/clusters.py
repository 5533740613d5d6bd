"""Cepheids in clusters. Each keeps its own row, and the rows of one cluster share a distance and a parallax."""

from simulator.catalogue import Stars
from simulator.physics import Array, Number

NUMBER = "cluster_number"  # without this column, each star is the only member of its cluster


def summed(column: Number, stars: Stars) -> Array:
    """Return, for each star, the sum of `column` over its cluster. All catalogues of a batch have the same clusters."""
    numbers = stars[NUMBER].reshape(-1, stars[NUMBER].shape[-1])[0]
    return (column + 0 * numbers) @ (1.0 * (numbers[:, None] == numbers))


def parallax_weight(stars: Stars) -> Number:
    """Return 1 / (stars in the cluster) for each star, so that a cluster's parallax is counted once."""
    return 1 / summed(1.0, stars) if NUMBER in stars else 1.0


def averaged(column: Number, stars: Stars) -> Number:
    """Return, for each star, the mean of `column` over its cluster."""
    return summed(column, stars) * parallax_weight(stars) if NUMBER in stars else column


def pooled(mean: Array, variance: Array, stars: Stars) -> tuple[Array, Array]:
    """Return, for each star, the inverse-variance weighted mean of its cluster's estimates, and its variance."""
    if NUMBER not in stars:
        return mean, variance
    precision = summed(1 / variance, stars)
    return summed(mean / variance, stars) / precision, 1 / precision
