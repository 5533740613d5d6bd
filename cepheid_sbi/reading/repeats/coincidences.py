"""Finds duplicate rows in one or two tables from their numerical values, allowing for chance coincidences.

Crowded fields and rounded numbers make distinct objects agree. So the number of pairs within a tolerance is compared
with the background expected from a wider window, and the pairs count only if they are a significant excess.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import pdtrc

_SIGNIFICANCE = 1e-3  # the p-value below which an excess of pairs is significant
_LEAST_EXCESS = 5.0  # the smallest ratio of observed to expected pairs
_FEWEST_SHARED = 3  # the fewest matches in a single column that count as duplicates
_CONTROL_WIDTHS = 5.0  # the width, in windows, of the control region for ties in one column
_EXACT = 1e-9  # the difference below which two values are tied
_FINEST_DECIMALS = 6  # about what single precision keeps


def pairs_within(new: np.ndarray, old: np.ndarray, widths: np.ndarray) -> int:
    """Count the pairs of a `new` and an `old` row that differ by at most `widths` in every column."""
    return int(KDTree(new / widths).count_neighbors(KDTree(old / widths), 1.0, p=np.inf))


def has_counterpart(new: np.ndarray, old: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Mark the rows of `new` that differ from some row of `old` by at most `widths` in every column."""
    return np.isfinite(KDTree(old / widths).query(new / widths, p=np.inf, distance_upper_bound=1.0)[0])


def is_an_excess(observed: int, expected: float) -> bool:
    """Return whether `observed` pairs significantly exceed a Poisson background with mean `expected`."""
    return observed > _LEAST_EXCESS * expected and pdtrc(observed - 1, expected) < _SIGNIFICANCE


def _rounding(values: np.ndarray) -> float:
    """Return the decimal precision of the values: the largest of 0.01, 0.001, ... that divides most of them."""
    for step in 10.0 ** -np.arange(2, _FINEST_DECIMALS):
        if np.isclose(values, step * np.round(values / step), rtol=2e-7, atol=0).mean() > 2 / 3:
            return float(step)
    return 10.0**-_FINEST_DECIMALS


def rounding_of(values: np.ndarray, is_logarithm: bool) -> float:
    """Return the step to which a column is rounded. A logarithm may have been taken of rounded numbers."""
    if not is_logarithm:
        return _rounding(values)
    linear = 10 ** np.clip(values, -9, 9)
    return min(0.01, max(_rounding(values), _rounding(linear) / (np.log(10) * linear.min())))


def identical_rows(new: np.ndarray, old: np.ndarray, window: tuple[float, ...], has_log_period: bool) -> np.ndarray:
    """Mark the rows of `new` that equal a row of `old` to the tables' rounding, unless chance explains them.

    Both are (rows, columns), with log P first if `has_log_period`. The rows' density is about constant within `window`.
    """
    is_repeat = np.zeros(len(new), bool)
    is_complete = np.isfinite(new).all(axis=1)
    new, old = new[is_complete], old[np.isfinite(old).all(axis=1)]
    if not (len(new) and len(old)):
        return is_repeat
    steps = [max(rounding_of(rows[:, i], has_log_period and i == 0) for rows in (new, old)) for i in range(len(window))]
    tolerance = 0.51 * np.array(steps)
    wide = np.maximum(window, 4 * tolerance)
    has_match = has_counterpart(new, old, tolerance)
    expected = (pairs_within(new, old, wide) - has_match.sum() + 1) * np.prod(tolerance / wide)
    is_repeat[is_complete] = has_match & is_an_excess(int(has_match.sum()), expected)
    return is_repeat


def _pairs_among(rows: np.ndarray, widths: np.ndarray) -> int:
    """Count the pairs of different rows of one table that differ by at most `widths` in every column."""
    return (pairs_within(rows, rows, widths) - len(rows)) // 2


def shared_values(new: np.ndarray, old: np.ndarray, window: float, has_log_period: bool) -> np.ndarray:
    """Mark the values of `new` that equal a value of `old` to the tables' rounding, unless chance explains them.

    Values that are coarsely rounded, or come from a grid, also tie within each table. That rate is a second control.
    """
    is_shared = identical_rows(new[:, None], old[:, None], (window,), has_log_period)
    if is_shared.sum() < _FEWEST_SHARED:
        return np.zeros(len(new), bool)
    tables = [values[np.isfinite(values), None] for values in (new, old)]
    ties = sum(_pairs_among(values, np.array([_EXACT])) for values in tables)
    pairs = sum(len(values) * (len(values) - 1) / 2 for values in tables)
    return is_shared & is_an_excess(int(is_shared.sum()), ties / pairs * len(tables[0]) * len(tables[1]))


def copied_rows(rows: np.ndarray, window: tuple[float, float], has_log_period: bool) -> np.ndarray:
    """Mark the rows of one table, (rows, 2), that equal an earlier row exactly, unless chance explains them."""
    is_complete = np.isfinite(rows).all(axis=1)
    is_copy = is_complete.copy()
    distinct, first = np.unique(rows[is_complete], axis=0, return_index=True)
    is_copy[np.flatnonzero(is_complete)[first]] = False
    if not is_copy.any():
        return is_copy
    gaps = [np.diff(np.unique(column)) for column in distinct.T]
    steps = [
        max(rounding_of(distinct[:, i], has_log_period and i == 0), gap.min() if len(gap) else 0.0)
        for i, gap in enumerate(gaps)
    ]
    tolerance = 0.51 * np.array(steps)
    wide = np.maximum(window, 4 * tolerance)
    from_density = (_pairs_among(distinct, wide) + 1) * np.prod(tolerance / wide)
    # Values on a grid tie more often than their decimals suggest. Chance ties in the two columns are independent.
    control = _CONTROL_WIDTHS * wide
    tied = [_pairs_among(distinct, np.where(np.arange(2) == i, _EXACT, control)) for i in range(2)]
    from_ties = tied[0] * tied[1] / (_pairs_among(distinct, control) - sum(tied) + 1)
    # On a coarse grid most cells hold several rows, so the neighbouring cells' rows are counted with their copies.
    in_one_cell, in_a_strip = (
        _pairs_among(rows[is_complete], np.array([_EXACT, width])) for width in (_EXACT, wide[1])
    )
    from_neighbours = (in_a_strip - in_one_cell) * tolerance[1] / wide[1]
    return is_copy & is_an_excess(int(is_copy.sum()), max(from_density, from_ties, from_neighbours))
