"""Bins of raw supernovae that have nearly the same probability of selection, so that it is evaluated once for each.

That probability is smooth in distance and in the errors. A bin has neighbours in distance that share their limit and
cuts, and is evaluated at their mean distance and mean variances. So the sum of ln P is exact to first order.
"""

import numpy as np
from scipy import sparse

from simulator.catalogue import Stars
from simulator.components.light_curves import ERRORS, TILT, UNLIMITED, is_categorical

_UNUSUAL = {"mB_err": 2.5, "c_err": 2.0, "x1_err": 5.0}  # a row with this many times the median error is its own bin
_MAX_SPAN = 0.15  # mag; of the distance moduli in a bin
_BINS_PER_ROOT = 3.0  # N rows get about this many times √N bins, so that the bins narrow as the precision grows


def _neighbours(kind: np.ndarray, distance: np.ndarray, most_rows: float, max_span: float) -> np.ndarray:
    """Return the index of each supernova's bin, which holds supernovae of the same `kind` at similar distances."""
    index = np.empty(len(kind), int)
    number, first, filled = -1, None, 0
    for row in np.lexsort((-distance, kind)).tolist():
        span = np.inf if first is None or kind[row] != kind[first] else distance[first] - distance[row]
        if span > max_span or (span > 0 and filled >= most_rows):
            number, first, filled = number + 1, row, 0
        index[row], filled = number, filled + 1
    return index


class SelectionBins:
    """`index` is each row's bin, `counts` each bin's number of rows, and `rows` the bins' mean columns.

    Without a `distance` or a limit, the rows of one kind are one bin. Without `is_binned` each row is one.
    A pilot fit makes the bins larger by the factor `coarsening`.
    """

    def __init__(self, rows: Stars, distance: np.ndarray | None, is_binned: bool, coarsening: int = 1) -> None:
        count = len(rows["mB_err"])
        self.index = np.arange(count)
        if is_binned and count:
            is_unusual = np.any(
                [rows[key] > coarsening * factor * np.median(rows[key]) for key, factor in _UNUSUAL.items()], axis=0
            )
            labels = [
                np.round(column, 1) if key == TILT else column for key, column in rows.items() if is_categorical(key)
            ]
            kind = np.unique([*labels, is_unusual * (1 + self.index)], axis=1, return_inverse=True)[1].ravel()
            distance = np.zeros(count) if distance is None else distance * (1 - rows[UNLIMITED])
            most_rows = coarsening * np.ceil(count**0.5 / _BINS_PER_ROOT)
            self.index = _neighbours(kind, distance, most_rows, coarsening * _MAX_SPAN)
        self.counts = np.bincount(self.index)
        entries = 1 / self.counts[self.index], (self.index, np.arange(count))
        self._averaging = sparse.csr_array(entries, shape=(len(self.counts), count))
        self.rows = {
            key: (self._averaging @ column**2) ** 0.5 if key in ERRORS else self._averaging @ column
            for key, column in rows.items()
        }

    def mean(self, by_row: np.ndarray) -> np.ndarray:
        """Return each bin's mean of an array (catalogues, rows)."""
        return np.ascontiguousarray((self._averaging @ by_row.T).T)
