"""Checks that a table's mB is a supernova's apparent magnitude, and that it has been standardised."""

import numpy as np

from cepheid_sbi.reading.ladder.supernova_columns import FLAG, SupernovaColumns
from cepheid_sbi.reading.tables.cells import is_number, to_number
from cepheid_sbi.reading.tables.names import error_names, simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.support.errors import InputError
from simulator.support.spelling import option
from simulator.systems.hubble_diagram import absolute_magnitudes, linear_trend

# Column names as normalised by `simplify`.
_STRETCH = ("x1", "salt2x1", "salt3x1", "st", "s", "sbv", "stretch", "dm15", "dm15b", "deltam15")
_COLOUR = ("c", "salt2c", "salt3c", "bv", "bmaxvmax", "colour", "color")
_ABSOLUTE_MAGNITUDES = (-22.0, -14.0)  # wide enough for standardised supernovae of any type, in any band
_PLACEHOLDER = 9  # no stretch or colour is as large
# Stretch and colour explain about 0.3 mag of raw magnitudes, and under 0.03 mag of standardised ones.
_LARGEST_TREND = 0.1
_SIGNIFICANCE = 1e-3


def _light_curve_parameters(raw: RawTable) -> list[int]:
    return [column for column, name in enumerate(raw.names) if simplify(name) in (*_STRETCH, *_COLOUR)]


def _numbers(raw: RawTable, column: int) -> np.ndarray:
    """Return a stretch or colour column as numbers, with NaN for text and placeholders."""
    values = np.array([to_number(cell) if is_number(cell) else np.nan for cell in raw.text(column).tolist()])
    return np.where(np.abs(values) < _PLACEHOLDER, values, np.nan)


def no_magnitude(reader: SupernovaColumns, reason: str = "") -> InputError:
    """Return the error for a table without a column that is known to be mB."""
    advice = f". {reason}" if reason else "."
    if parameters := [reader.raw.names[column] for column in _light_curve_parameters(reader.raw)]:
        advice += (
            f" The table holds light-curve fits ({', '.join(parameters)}), and mB must be standardised for stretch and "
            "colour: a raw peak magnitude will not do."
        )
    return reader.missing("mB", advice)


def refuse_other_quantities(reader: SupernovaColumns, mB: np.ndarray, z: np.ndarray) -> None:
    """Refuse a column that cannot be an apparent magnitude at these redshifts, such as the host's log mass."""
    absolute = absolute_magnitudes(mB, z)
    absolute = absolute[np.isfinite(absolute)]
    origin = reader.origins["mB"]
    if len(absolute) and not _ABSOLUTE_MAGNITUDES[0] < np.median(absolute) < _ABSOLUTE_MAGNITUDES[1]:
        reason = (
            f"At these redshifts '{origin}' would give an absolute magnitude of {np.median(absolute):.1f}, so it is "
            "not their apparent magnitude."
        )
        raise no_magnitude(reader, reason)
    is_guess = "mB" not in reader.chosen and simplify(origin) == "m"
    if is_guess and not len(absolute) and not error_names(["m"]) & set(map(simplify, reader.raw.names)):
        raise no_magnitude(reader, f"'{origin}' may be the host's log mass.")


def check_standardised(reader: SupernovaColumns, mB: np.ndarray, z: np.ndarray) -> None:
    """Refuse magnitudes that still depend on stretch and colour, and warn of those that may."""
    raw = reader.raw
    if not (parameters := _light_curve_parameters(raw)):
        return
    names = " and ".join(raw.names[column] for column in parameters)
    trend = linear_trend(absolute_magnitudes(mB, z), np.column_stack([_numbers(raw, column) for column in parameters]))
    remedy = (
        "mB must be standardised for stretch and colour, as mB + α x1 − β c is. Add such a column, call it m_b_corr"
        f" or name it with {option(FLAG, 'mB=NAME')}, and include the intrinsic scatter in its error."
    )
    if trend.rms > _LARGEST_TREND and trend.p_value < _SIGNIFICANCE:
        raise InputError(
            f"{raw.source}: {reader.origins['mB']} is a raw magnitude, since its Hubble residuals vary with {names} by "
            f"{trend.rms:.2f} mag rms. {remedy}"
        )
    if not (reader.is_named_standardised or "mB" in reader.chosen):
        raw.warnings.append(
            f"{reader.origins['mB']} stands beside {names} in {raw.source}, so it may be the raw magnitude of a "
            f"light-curve fit, and then H0 is wrong. {remedy}"
        )
