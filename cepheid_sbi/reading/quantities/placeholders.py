"""Detects placeholders for missing values: numbers that are impossible for their column, such as −99.99 mag."""

import numpy as np

_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(1, 7) for decimals in range(8)]


def _nines(values: np.ndarray) -> np.ndarray:
    """Mark the values whose digits are all nines, such as −99.99."""
    return np.isin(np.abs(values), _NINES)


def _typical(sizes: np.ndarray) -> float:
    """Return the median of `sizes` without NaN and all-nines values, or 0 if none is left."""
    return float(np.median(sizes)) if len(sizes := sizes[~np.isnan(sizes) & ~_nines(sizes)]) else 0.0


def is_placeholder(kind: str, values: np.ndarray, factor: float = 1.0) -> np.ndarray:
    """Mark the placeholders in a column of the quantity `kind`. `factor` converts the values to standard units."""
    nines = _nines(values)
    size = np.where(np.isinf(values), np.nan, np.abs(values * factor))
    negative_integer = (values < 0) & (values == np.round(values))
    match kind:
        case "mW" | "band":  # a very near star's Wesenheit magnitude can be negative, but not a round number
            return (size >= 50) | (values == 0) | negative_integer | (nines & (values < 0))
        case "EBV":
            return (size >= 50) | negative_integer | (nines & ((size > 9) | (values < 0)))
        case "RUWE":
            return (values <= 0) | (nines & (size >= 99))
        case "colour":
            return size >= 9
        case "OH" | "FeH":  # unless all are on the scale 12 + log(O/H), which has its own message
            return (nines & (size != 9) & (size != 9.9)) | (size >= 20) | ((size > 5) & (_typical(size) < 5))
        case "parallax":  # the nearest Cepheid has 7.5 mas; a whole column in µas has its own message
            in_mas = _typical(size) < 30
            return (in_mas & ((size > 50) | (nines & (size >= 9)))) | (nines & ((values <= -999) | (values >= 9999)))
        case "parallax_over_error":
            return nines & ((values <= -99) | (size >= 999))
        case "period":
            return (values == 0) | negative_integer | (nines & ((values < 0) | (size >= 999)))
        case "logP":
            return nines & ((size > 90) | (_typical(size) < 2.8))
        case "b" | "dec":
            return nines & (size > 90)
        case "l" | "ra":
            return nines & ((size > 360) | ((values < 0) & (kind == "ra")))
        case "error":
            return (
                negative_integer
                | (nines & (values < 0))
                | (((nines & (size >= 9)) | (size >= 90)) & (_typical(size) < 2))
            )
    return nines & (size >= 99) & (_typical(size) < 10)
