"""Quadrature rules and polynomial interpolation in one dimension."""

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from simulator.physics import Array
from simulator.support.quadrature import gauss_legendre


@cache
def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights for ∫ f(x) dx over the real line, where f is close to a unit normal in shape."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights * np.exp(nodes**2 / 2)


def panel_rule(panels: list[tuple[Array, Array, int]], xp: ModuleType) -> tuple[Array, Array]:
    """Return Gauss–Legendre nodes and weights over the panels (start, stop, count), along a new first axis."""
    nodes = []
    weights = []
    for start, stop, count in panels:
        at, weight = (part.reshape(-1, *[1] * np.ndim(stop - start)) for part in gauss_legendre(count))
        nodes.append(start + (stop - start) * at)
        weights.append((stop - start) * weight)
    return xp.concatenate(nodes), xp.concatenate(weights)


def gauss_rule_for_sample(x: np.ndarray, shares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the `count` nodes and weights whose first 2 × `count` moments match those of a weighted sample."""
    basis = [np.sqrt(shares / shares.sum())]
    jacobi = np.zeros((count, count))
    for order in range(count):  # Lanczos, with full reorthogonalisation
        vector = x * basis[-1]
        jacobi[order, order] = vector @ basis[-1]
        for _ in range(2):
            vector = vector - (np.array(basis) @ vector) @ np.array(basis)
        if order + 1 == count or (norm := np.linalg.norm(vector)) < 1e-7:
            break
        jacobi[order + 1, order] = norm
        basis.append(vector / norm)
    nodes, vectors = np.linalg.eigh(jacobi[: len(basis), : len(basis)])
    spare = count - len(basis)  # fewer distinct values than nodes
    return np.pad(nodes, (0, spare), mode="edge"), np.pad(vectors[0] ** 2, (0, spare))


def chebyshev_interpolant(function: Callable[..., Any], degree: int) -> np.ndarray:
    """Return the power-series coefficients, highest first, of a function's Chebyshev interpolant on [−1, 1]."""
    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(function, degree))[::-1]
