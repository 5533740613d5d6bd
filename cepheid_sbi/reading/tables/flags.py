"""Columns of flags, written as 0 and 1, false and true, or no and yes."""

from collections.abc import Callable

import numpy as np

from cepheid_sbi.reading.tables.cells import is_null
from simulator.support.errors import InputError

_TRUE = ("1", "true", "t", "yes", "y")
_FALSE = ("0", "false", "f", "no", "n")


def parse_flags(cells: np.ndarray, name: str, label: Callable[[int], str]) -> np.ndarray:
    """Return the flags as booleans. A blank is false, and an invalid cell raises an error that names `label(row)`."""
    is_set = np.zeros(len(cells), bool)
    for row, cell in enumerate(map(str, cells.tolist())):
        whole, _, decimals = cell.strip().lower().replace(",", ".").partition(".")
        if not is_null(cell) and (whole not in (*_TRUE, *_FALSE) or decimals.strip("0")):
            raise InputError(
                f"{label(row)}: the flag {name} is '{cell}'. It must be 0 or 1, false or true, or no or yes."
            )
        is_set[row] = whole in _TRUE
    return is_set
