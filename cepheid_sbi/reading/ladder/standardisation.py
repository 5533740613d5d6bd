"""Checks that a table's mB is a supernova's apparent magnitude, and finds whether it is raw or standardised."""

import numpy as np

from cepheid_sbi.reading.ladder.supernova_columns import ALIASES, FLAG, OF_RAW_FITS, SupernovaColumns
from cepheid_sbi.reading.tables.cells import is_number, to_number
from cepheid_sbi.reading.tables.names import error_names, simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.support.errors import InputError
from simulator.support.spelling import option
from simulator.systems.hubble_diagram import absolute_magnitudes, linear_trend

_STRETCH_AND_COLOUR = f"{ALIASES['x1']} {ALIASES['c']}".replace("|", "").split()
_ABSOLUTE_MAGNITUDES = (-22.0, -14.0)  # wide enough for standardised supernovae of any type, in any band
_PLACEHOLDER = 9  # no stretch or colour is as large
# Stretch and colour explain about 0.3 mag of raw magnitudes, and under 0.03 mag of standardised ones.
_LARGEST_TREND = 0.1
_SIGNIFICANCE = 1e-3


def _light_curve_parameters(raw: RawTable) -> list[int]:
    return [column for column, name in enumerate(raw.names) if simplify(name) in _STRETCH_AND_COLOUR]


def _numbers(raw: RawTable, column: int) -> np.ndarray:
    """Return a stretch or colour column as numbers, with NaN for text and placeholders."""
    values = np.array([to_number(cell) if is_number(cell) else np.nan for cell in raw.text(column).tolist()])
    return np.where(np.abs(values) < _PLACEHOLDER, values, np.nan)


def no_magnitude(reader: SupernovaColumns, reason: str = "") -> InputError:
    """Return the error for a table without a column that is known to be mB."""
    return reader.missing("mB", f". {reason}" if reason else ".")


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


def is_raw(reader: SupernovaColumns, mB: np.ndarray, z: np.ndarray) -> bool:
    """Return whether the magnitudes are raw: the user named a stretch or a colour, or the Hubble residuals follow them.

    Warn of magnitudes that are taken as standardised, and may not be.
    """
    raw = reader.raw
    origin = reader.origins["mB"]
    is_named_raw = any(reader.chosen.get(key) for key in ("x1", "c"))
    if is_named_raw and reader.is_named_standardised:
        raise InputError(
            f"{origin} is standardised already, so it needs no stretch or colour. To standardise the supernovae in the "
            f"fit, name their raw magnitude with {option(FLAG, 'mB=NAME')}"
        )
    if is_named_raw:
        return True
    if parameters := _light_curve_parameters(raw):
        regressors = np.column_stack([_numbers(raw, column) for column in parameters])
        trend = linear_trend(absolute_magnitudes(mB, z), regressors)
        names = " and ".join(raw.names[column] for column in parameters)
        if trend.rms > _LARGEST_TREND and trend.p_value < _SIGNIFICANCE:
            finding = (
                f"{origin} is a raw magnitude, since its Hubble residuals vary with {names} by {trend.rms:.2f} mag rms."
            )
            if reader.is_named_standardised:
                raise InputError(f"{raw.source}: {finding} It must be standardised, so rename it mB.")
            raw.notes.append(finding)
            return True
        if not (reader.is_named_standardised or "mB" in reader.chosen):
            raw.warnings.append(
                f"{origin} stands beside {names} in {raw.source}, so it may be the raw magnitude of a light-curve fit, "
                f"which must be standardised. If it is raw, say {option(FLAG, f'x1={raw.names[parameters[0]]}')}. If "
                f"it is standardised, say {option(FLAG, f'mB={origin}')}"
            )
    for key in (key for key in OF_RAW_FITS if reader.chosen.get(key)):
        raise InputError(
            f"{key} is for raw light-curve fits, and {origin} is taken as standardised. If it is raw, name the stretch "
            f"too, with {option(FLAG, 'x1=NAME')}"
        )
    return False
