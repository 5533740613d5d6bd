"""Filling catalogues with the candidates that pass their cuts."""

from collections.abc import Callable

import numpy as np

from simulator.catalogue import Stars

MAX_CANDIDATES_PER_STAR = 5000  # bounds the cost of any one catalogue
_CANDIDATES_PER_CALL = 60_000  # small enough to stay in the processor's cache
_MAX_ROUNDS = 200  # of redrawing the stars that fail a galaxy's limit
_DRAWS_PER_ROUND = 10_000  # shared among those stars, since the last few rarely pass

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


def redraw_until_passed(
    draw: Callable[[Stars, bool], tuple[Stars, np.ndarray]], stars: Stars, shape: tuple[int, ...]
) -> Stars:
    """Return each star's first draw that passes, as (catalogues, stars). "valid" is false for a star that never does.

    `draw(trial, is_first)` returns new columns for some stars, and whether each passes. The column "row" of `trial`
    is each star's catalogue.
    """
    flat = {key: np.broadcast_to(column, shape).ravel() for key, column in stars.items()}
    flat["row"] = np.repeat(np.arange(shape[0]), shape[1])
    kept: Stars = {}
    valid = np.zeros(len(flat["row"]), bool)
    pending = np.arange(len(valid))
    for attempt in range(_MAX_ROUNDS):
        drawn, passed = draw({key: column[pending] for key, column in flat.items()}, attempt == 0)
        accepted, first = np.unique(pending[passed], return_index=True)
        for key, column in drawn.items():
            kept.setdefault(key, column.copy())[accepted] = column[passed][first]
        valid[accepted] = True
        if not len(pending := np.flatnonzero(~valid)):
            break
        pending = np.repeat(pending, np.clip(_DRAWS_PER_ROUND // len(pending), 1, 2.0**attempt).astype(int))
    return {key: column.reshape(shape) for key, column in (kept | {"valid": valid}).items()}
