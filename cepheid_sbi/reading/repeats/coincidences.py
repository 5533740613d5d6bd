"""Finds duplicate rows in two tables from their numerical values, allowing for chance coincidences.

Crowded fields and rounded numbers make distinct objects agree. So the pairs within a tolerance are held against the
number expected from the pairs within a wider window, and count only if they are a clear excess.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import pdtrc

_FALSE_ALARM = 1e-3  # the chance that distinct objects alone give so many pairs
_LEAST_EXCESS = 5.0  # pairs, over those expected by chance
_FINEST_DECIMALS = 6  # about what single precision keeps


def pairs_within(new: np.ndarray, old: np.ndarray, widths: np.ndarray) -> int:
    """Count the pairs of rows, each (rows, columns), that differ by at most `widths` in every column."""
    return int(KDTree(new / widths).count_neighbors(KDTree(old / widths), 1.0, p=np.inf))


def has_a_twin(new: np.ndarray, old: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Mark the rows of `new` that differ from some row of `old` by at most `widths` in every column."""
    return np.isfinite(KDTree(old / widths).query(new / widths, p=np.inf, distance_upper_bound=1.0)[0])


def is_an_excess(found: int, expected: float) -> bool:
    """Say whether `found` pairs are clearly more than the Poisson number `expected` by chance."""
    return found > _LEAST_EXCESS * expected and pdtrc(found - 1, expected) < _FALSE_ALARM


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


def identical_rows(new: np.ndarray, old: np.ndarray, window: tuple[float, float], of_periods: bool) -> np.ndarray:
    """Mark the rows of `new` that equal a row of `old` to the tables' rounding, unless chance explains them.

    Both are (rows, 2), with log P first if `of_periods`. The density of rows is about constant within `window`.
    """
    is_repeat = np.zeros(len(new), bool)
    is_complete = np.isfinite(new).all(axis=1)
    new, old = new[is_complete], old[np.isfinite(old).all(axis=1)]
    if not (len(new) and len(old)):
        return is_repeat
    steps = [max(rounding_of(rows[:, i], of_periods and i == 0) for rows in (new, old)) for i in range(2)]
    tolerance = 0.51 * np.array(steps)
    wide = np.maximum(window, 4 * tolerance)
    twins = has_a_twin(new, old, tolerance)
    expected = (pairs_within(new, old, wide) - twins.sum() + 1) * np.prod(tolerance / wide)
    is_repeat[is_complete] = twins & is_an_excess(int(twins.sum()), expected)
    return is_repeat
