"""Row filters such as `RUWE<1.4`, and the selection cuts on parallax that they imply."""

import operator
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cepheid_sbi.reading.identity import renamed
from cepheid_sbi.reading.tables.cells import is_number, to_number
from cepheid_sbi.reading.tables.names import ALIASES, is_signal_to_noise, simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue, with_notes, with_warnings
from simulator.support.errors import InputError, suggest
from simulator.support.galaxy_names import respellings
from simulator.support.spelling import option

_OPERATORS = {
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}
_GALAXY_COLUMNS = f"{ALIASES['host']} {ALIASES['population']}".split()  # any spelling of a name matches
_RATIO_TOLERANCE = 0.01  # the typical departure from a constant ratio that rounding explains
_FEWEST_FOR_A_RATIO = 5


class Condition(NamedTuple):
    column: str
    test: str
    value: str

    @classmethod
    def parse(cls, text: str, flag: str = "where") -> "Condition":
        if not (match := re.fullmatch(rf"\s*(.+?)\s*({'|'.join(_OPERATORS)})\s*(.*?)\s*", text)):
            raise InputError(
                f"{option(flag)} takes a column, one of {' '.join(_OPERATORS)}, and a value, not '{text}'."
            )
        return cls(*match.groups())

    def __str__(self) -> str:
        return "".join(self)

    def has_column_in(self, raw: RawTable) -> bool:
        """Return whether the table has the condition's column. If not, the reader may derive that column."""
        names = {name.lower() for name in raw.names}
        return self.column.lower() in names or self.column.lower().rpartition("#")[0] in names


def rows_meeting(raw: RawTable, conditions: Sequence[Condition], flag: str = "where") -> np.ndarray:
    """Return the mask of the rows that meet every condition. A blank number meets no condition."""
    kept = np.ones(len(raw), bool)
    for condition in conditions:
        column = raw.find(condition.column)
        test = _OPERATORS[condition.test]
        value = condition.value
        text = raw.text(column)
        raw.used.add(column)
        if test in (operator.eq, operator.ne) and (value in text or not is_number(value)):
            # Stored catalogues have one spelling for each galaxy, unless a covariance keeps two apart.
            if simplify(raw.names[column]) in _GALAXY_COLUMNS and not (raw.header and value in text):
                text = renamed(text, respellings(text.tolist(), [value]))
            kept &= test(text, value)
        elif is_number(value):
            numbers = raw.numbers(column)
            kept &= test(numbers, to_number(value)) & ~np.isnan(numbers)
        else:
            raise InputError(f"{option(flag, str(condition))} needs a number after {condition.test}.")
        if not kept.any():
            raise InputError(
                f"No row of {raw.source} is left after {option(flag, str(condition))}. "
                f"{suggest(value, np.unique(text))}"
            )
    return kept


class Limit(NamedTuple):
    """An inequality condition, with its column's values for the stars that met it."""

    condition: Condition
    values: np.ndarray

    @property
    def is_on_signal_to_noise(self) -> bool:
        return is_signal_to_noise(self.condition.column.partition("#")[0])


def limits_among(raw: RawTable, conditions: Sequence[Condition]) -> list[Limit]:
    """Return the inequalities among `conditions`, each with its column's values."""
    scratch = replace(raw, notes=[])
    return [Limit(limit, scratch.numbers(raw.find(limit.column))) for limit in conditions if limit.test[0] in "<>"]


def _ratio(values: np.ndarray, quantity: np.ndarray) -> float | None:
    """Return values / quantity if that ratio is a positive constant, or None. Snap it to a nearby power of ten."""
    ratios = (values / quantity)[np.isfinite(values / quantity)]
    if not len(ratios) or (ratio := float(np.median(ratios))) <= 0:
        return None
    power_of_ten = 10.0 ** round(np.log10(ratio))
    if np.median(np.abs(ratios / power_of_ten - 1)) < _RATIO_TOLERANCE:
        return power_of_ten
    is_constant = len(ratios) >= _FEWEST_FOR_A_RATIO and np.median(np.abs(ratios / ratio - 1)) < _RATIO_TOLERANCE
    return ratio if is_constant and np.ptp(values) > 0 else None


def _as_cut(limit: Limit, parallax: np.ndarray, error: np.ndarray) -> tuple[str, float] | None:
    """Return the cut's key and threshold if the column is the parallax, its S/N or the inverse of either, or None."""
    is_lower = limit.condition.test[0] == ">"
    value = to_number(limit.condition.value)
    quantities = {"parallax": parallax, "fractional_parallax_error": error / parallax}
    errors = error[np.isfinite(error)]
    if limit.is_on_signal_to_noise and len(errors) and np.ptp(errors) > _RATIO_TOLERANCE * np.median(errors):
        del quantities["parallax"]  # S/N is also proportional to the parallax if most of the errors are equal
    for name, quantity in quantities.items():
        if ratio := _ratio(limit.values, quantity):
            return f"{name}_{'min' if is_lower else 'max'}", value / ratio
        if ratio := _ratio(limit.values, 1 / quantity):
            if value > 0:
                return f"{name}_{'max' if is_lower else 'min'}", ratio / value
            if is_lower and value == 0:
                return "parallax_min", 0.0
    return None


def _inclusive_threshold(key: str, at: float, catalogue: Catalogue) -> float:
    """Widen a threshold to include every star, since a star that passed a rounded ratio can lie just beyond it."""
    values = catalogue["parallax"] if key.startswith("parallax") else catalogue["parallax_err"] / catalogue["parallax"]
    if key.endswith("_min"):
        return min(at, float(np.nanmin(values)) - 1e-9) if np.nanmin(values) <= at else at
    return float(np.nanmax(values)) + 1e-9 if np.nanmax(values) >= at else at


def with_parallax_cuts(catalogue: Catalogue, limits: Sequence[Limit], tabulated: np.ndarray) -> Catalogue:
    """Record the limits that are cuts on parallax. `tabulated` are the parallaxes before any correction."""
    cuts = dict(catalogue.parallax_cuts)
    for limit in limits:
        with np.errstate(divide="ignore", invalid="ignore"):
            as_fitted = _as_cut(limit, catalogue["parallax"], catalogue["parallax_err"])
            before_correction = _as_cut(limit, tabulated, catalogue["parallax_err"])
        correction = catalogue["parallax"] - tabulated
        if before_correction and np.nanmax(np.abs(correction)) > 0:
            key, at = before_correction
            cut = {"at": at + float(np.nanmedian(correction)), "width": float(np.nanstd(correction))}
            can_be_declared = key.startswith("parallax")
        elif as_fitted:
            key, at = as_fitted
            cut = {"at": _inclusive_threshold(key, at, catalogue), "width": 0.0}
            can_be_declared = True
        elif limit.is_on_signal_to_noise:
            can_be_declared = False
        else:
            continue
        if not can_be_declared:
            catalogue = with_warnings(
                catalogue,
                f"{limit.condition} cuts on other parallaxes or errors than those that are fitted, so no model can "
                f"declare it, and it biases the fit. Leave it out, or save the catalogue first and cut that, as in "
                f"{option('where', 'parallax_over_error>5')}",
            )
            continue
        tighter = max if key.endswith("_min") else min
        cuts[key] = tighter(cut, cuts.get(key, cut), key=lambda candidate: candidate["at"])
        catalogue = with_notes(catalogue, f"{limit.condition} is a cut on parallax: {key} = {cuts[key]['at']:.4g}.")
    return replace(catalogue, parallax_cuts=cuts)
