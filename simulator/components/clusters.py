"""Cepheids in clusters. Each keeps its own row, and the rows of one cluster share a distance and a parallax."""

from simulator.catalogue import Stars
from simulator.physics import Array, Number

NUMBER = "cluster_number"  # a column; without it, each star is alone in its cluster


def summed(column: Number, stars: Stars) -> Array:
    """For each star, the sum over its cluster. The catalogues of a batch all have the same clusters."""
    numbers = stars[NUMBER].reshape(-1, stars[NUMBER].shape[-1])[0]
    return (column + 0 * numbers) @ (1.0 * (numbers[:, None] == numbers))


def share_of(stars: Stars) -> Number:
    """Of its cluster's parallax that each star counts for."""
    return 1 / summed(1.0, stars) if NUMBER in stars else 1.0


def averaged(column: Number, stars: Stars) -> Number:
    return summed(column, stars) * share_of(stars) if NUMBER in stars else column


def pooled(mean: Array, variance: Array, stars: Stars) -> tuple[Array, Array]:
    """The mean and variance of a distance, from what each of its stars says of it."""
    if NUMBER not in stars:
        return mean, variance
    precision = summed(1 / variance, stars)
    return summed(mean / variance, stars) / precision, 1 / precision
