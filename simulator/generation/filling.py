"""Filling catalogues with the candidates that pass their cuts."""

from collections.abc import Callable

import numpy as np

from simulator.catalogue import Stars

MAX_CANDIDATES_PER_STAR = 5000  # bounds the cost of any one catalogue
_CANDIDATES_PER_CALL = 60_000  # small enough to stay in the processor's cache

Draw = Callable[[np.ndarray, np.random.Generator], Stars]


def fill(draw: Draw, wanted: np.ndarray, columns: list[str] | None, rng: np.random.Generator) -> Stars:
    """Call `draw` until each catalogue has `wanted` selected stars or has used its budget of candidates.

    The size of each request depends only on earlier candidates, so the selected stars are independent. The columns are
    returned as (catalogues, stars), and "valid" is false for padding.
    """
    rows = len(wanted)
    width = max(wanted.max(), 1)
    accepted = np.zeros(rows, int)
    tried = np.zeros(rows, int)
    budget = MAX_CANDIDATES_PER_STAR * (wanted + 20)
    stars: Stars = {}
    while not stars or np.any((accepted < wanted) & (tried < budget)):
        missing = np.maximum(wanted - accepted, 0)
        request = (missing + np.sqrt(missing)) * (tried + 1.0) / (accepted + 1.0)
        request = np.minimum(np.ceil(request), np.minimum(budget - tried, _CANDIDATES_PER_CALL)).astype(int)
        request[np.cumsum(request) - request >= _CANDIDATES_PER_CALL] = 0
        survivors = draw(np.repeat(np.arange(rows), request), rng)
        row = survivors["row"]
        counts = np.bincount(row, minlength=rows)
        slot = np.arange(len(row)) + (accepted - np.cumsum(counts) + counts)[row]
        # Surplus stars land in one spare cell past the end.
        cell = np.where(slot < wanted[row], row * width + slot, rows * width)
        for key in columns or survivors:
            if key not in stars:
                stars[key] = np.ones(rows * width + 1, survivors[key].dtype)
            stars[key][cell] = survivors[key]
        accepted = accepted + counts
        tried = tried + request
        hopeless = (accepted + 3 * np.sqrt(accepted) + 5) * budget < wanted * tried
        budget = np.where(hopeless, tried, budget)
    valid = np.arange(width) < np.minimum(accepted, wanted)[:, None]
    return {key: column[:-1].reshape(rows, width) for key, column in stars.items()} | {"valid": valid}
