"""Linear algebra on one small symmetric matrix for each star.

Each entry of a matrix or vector is an array over the stars, so the work is elementwise, in numpy or in JAX.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from simulator.physics import Array, Number, add_up, namespace_of


def dot(first: Array, second: Array) -> Array:
    """Return the sum of the products over the second-last axis, which is kept with length 1."""
    return (first * second).sum(axis=-2, keepdims=True)


def products(columns: Sequence[Array], by_star: Array) -> list[Array]:
    """Return `dot(column, by_star)` for each of the `columns`, which are (..., measurements, 1)."""
    xp = namespace_of(by_star, *columns)
    matrix = xp.concatenate(xp.broadcast_arrays(*columns), axis=-1).mT
    # The gradient of so thin a matrix product is five times slower in JAX than that of this sum.
    product = matrix @ by_star if xp is np else (matrix[..., None] * by_star[..., None, :, :]).sum(axis=-2)
    return list(xp.split(product, len(columns), axis=-2))


class Factorised:
    """The decomposition H = L D Lᵀ of a symmetric matrix, given the rows of its lower triangle.

    `pivots` is D, and `lower[i][j]` is L.
    """

    def __init__(self, rows: Sequence[Sequence[Array]]) -> None:
        self.lower: list[list[Array]] = []
        self.pivots: list[Array] = []
        for *row, diagonal in rows:
            scaled = self.forward(row)
            self.lower.append([entry / pivot for entry, pivot in zip(scaled, self.pivots, strict=True)])
            self.pivots.append(diagonal - sum(a * b for a, b in zip(scaled, self.lower[-1], strict=True)))

    @classmethod
    def of_least_squares(cls, loadings: Sequence[Array], weight: Array, priors: Sequence[Number]) -> "Factorised":
        """Decompose Λᵀ diag(`weight`) Λ + diag(`priors`), whose `loadings` (..., measurements, 1) make up Λ."""
        entries = iter(products([a * b for i, a in enumerate(loadings) for b in loadings[: i + 1]], weight))
        return cls([[*islice(entries, i), next(entries) + prior] for i, prior in enumerate(priors)])

    def forward(self, vector: Sequence[Number]) -> list[Array]:
        """Return L⁻¹ `vector`."""
        solved: list[Array] = []
        for entry, row in zip(vector, self.lower, strict=False):
            solved.append(entry - add_up(factor * earlier for factor, earlier in zip(row, solved, strict=True)))
        return solved

    def solve(self, vector: Sequence[Array]) -> list[Array]:
        """Return H⁻¹ `vector`."""
        solved = [entry / pivot for entry, pivot in zip(self.forward(vector), self.pivots, strict=True)]
        for i in reversed(range(len(solved))):
            solved[i] = solved[i] - sum(self.lower[j][i] * solved[j] for j in range(i + 1, len(solved)))
        return solved
