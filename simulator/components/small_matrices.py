"""Linear algebra on one small symmetric matrix for each star.

Each entry of a matrix or vector is an array over the stars, so the work is elementwise, in numpy or in JAX.
"""

from collections.abc import Sequence

from simulator.physics import Array, Number


def dot(first: Array, second: Array) -> Array:
    """Return the sum of the products over the second-last axis, which is kept with length 1."""
    return (first * second).sum(axis=-2, keepdims=True)


class Factorised:
    """The decomposition H = L D Lᵀ of H = Λᵀ diag(`weight`) Λ + diag(`priors`).

    The `loadings` are the columns of Λ, each (..., measurements, stars). `pivots` is D, and `lower[i][j]` is L.
    """

    def __init__(self, loadings: Sequence[Array], weight: Array, priors: Sequence[Number]) -> None:
        self.weighted = [weight * loading for loading in loadings]
        self.lower: list[list[Array]] = []
        self.pivots: list[Array] = []
        for i, (weighted, prior) in enumerate(zip(self.weighted, priors, strict=True)):
            scaled = self.forward([dot(weighted, loading) for loading in loadings[:i]])
            self.lower.append([entry / pivot for entry, pivot in zip(scaled, self.pivots, strict=True)])
            explained = sum(entry * factor for entry, factor in zip(scaled, self.lower[i], strict=True))
            self.pivots.append(dot(weighted, loadings[i]) + prior - explained)

    def forward(self, vector: Sequence[Array]) -> list[Array]:
        """Return L⁻¹ `vector`."""
        solved: list[Array] = []
        for entry, row in zip(vector, self.lower, strict=False):
            solved.append(entry - sum(factor * earlier for factor, earlier in zip(row, solved, strict=True)))
        return solved

    def solve(self, vector: Sequence[Array]) -> list[Array]:
        """Return H⁻¹ `vector`."""
        solved = [entry / pivot for entry, pivot in zip(self.forward(vector), self.pivots, strict=True)]
        for i in reversed(range(len(solved))):
            solved[i] = solved[i] - sum(self.lower[j][i] * solved[j] for j in range(i + 1, len(solved)))
        return solved
