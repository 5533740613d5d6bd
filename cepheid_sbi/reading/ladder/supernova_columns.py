"""Identifies the columns of a supernova table."""

from collections.abc import Mapping

import numpy as np

from cepheid_sbi.data import pantheon
from cepheid_sbi.reading.conditions import Condition, rows_meeting
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables.flags import parse_flags
from cepheid_sbi.reading.tables.names import error_names, factor_to, simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.measurements import COVARIANCES, MASS, SPEED_OF_LIGHT, SURVEY, Z_HELIOCENTRIC
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import option

FLAG, WHERE = "supernova-column", "supernova-where"
# Column names as normalised by `simplify`. Names after a bar count only if the table has none of those before it.
STANDARDISED = "mbcorr mbcorrected mbstd mbstandardised mbstandardized"
# These columns may hold the supernovae's names, but also types, flags or row numbers. The first that fits is taken.
_VAGUE_NAMES = "supernovaname | snianame | snia | iau | object | objectname | transient | event | objectid | objid | id"
_MOST_LIGHT_CURVES = 4  # per supernova, on average over a table
ALIASES = {
    "name": f"name sn supernova cid | snid snname iauname | {_VAGUE_NAMES}",
    "host": "host galaxy hostgalaxy population | hostname gal",
    "mB": f"{STANDARDISED} | mb mb0 mag | mmax bmax | m",
    "z": "zhd | z zcmb redshift",
    "calibrator": "iscalibrator",
    "flow": "usedinsh0eshf",
    "x1": "x1 salt2x1 salt3x1 | st sbv stretch | s dm15 dm15b deltam15",
    "c": "c salt2c salt3c | bv bmaxvmax colour color",
    "cov_mB_x1": "covmbx1 covx1mb covms covmst",
    "cov_mB_c": "covmbc covcmb covmc covbvm",
    "cov_x1_c": "covx1c covcx1 covsc covbvs",
    "mass": "mass hostlogmass logmass hostmass logmstar logm | m",
    "survey": "survey idsurvey | sample",
    "z_helio": "zhel zhelio",
    "modulus": "hostmodulus muhost hostmu | modulus | dist",
}
_WITH_ERRORS = ("mB", "x1", "c", "modulus")
KEYS = tuple(name for key in ALIASES for name in ([key, f"{key}_err"] if key in _WITH_ERRORS else [key]))
OF_RAW_FITS = ("x1", "x1_err", "c", "c_err", *COVARIANCES, MASS, SURVEY, Z_HELIOCENTRIC)
UNITS = {"mB": "mag", "mB_err": "mag", "z": "", "z_helio": ""}
_MAGNITUDES = ALIASES["mB"].replace("|", "").split()
# The stellar quantity whose placeholder rules apply to each.
_PLACEHOLDERS = {"mB": "band", "z": "error", "z_helio": "error", "x1": "colour", "c": "colour", "modulus": "band"}


def is_a_condition(text: str) -> bool:
    return any(sign in text for sign in "<=>")


def _could_be_names(cells: list[str]) -> bool:
    """Return whether a column's cells could name supernovae, and are not row numbers or a few labels."""
    is_a_counter = any(cells == [str(row + first) for row in range(len(cells))] for first in (0, 1))
    distinct = len(set(cells))
    return not is_a_counter and distinct >= min(len(cells), 3) and distinct * _MOST_LIGHT_CURVES >= len(cells)


class SupernovaColumns(Columns):
    """The columns of a supernova table. `chosen` maps a quantity to a column, a constant, or '' for none."""

    def __init__(self, raw: RawTable, chosen: Mapping[str, str | float], units: Mapping[str, str]) -> None:
        for key in (key for key in chosen if key not in KEYS):
            raise InputError(f"'{key}' is not a column of supernovae. {suggest(key, KEYS)}")
        super().__init__(raw, chosen, units, list(ALIASES))

    def is_constant(self, key: str) -> bool:
        value = self.chosen.get(key)
        is_a_label = key in ("survey", "calibrator") and value and value.lower() not in map(str.lower, self.raw.names)
        if is_a_label and (key == "survey" or is_a_condition(str(value))):
            return True
        return value == "" or (key not in ("name", "host") and super().is_constant(key))

    def candidates(self, key: str) -> list[int]:
        if key in self.chosen:
            return super().candidates(key)
        if (value := key.removesuffix("_err")) in _WITH_ERRORS and key not in (value, "mB_err"):
            tiers = [error_names([self.raw.names[column] for column in self.candidates(value)]), error_names([value])]
        else:
            tiers = self._error_tiers() if key == "mB_err" else [set(tier.split()) for tier in ALIASES[key].split("|")]
        unassigned = {i: simplify(name) for i, name in enumerate(self.raw.names) if i not in self.taken}
        by_tier = ([i for i, name in unassigned.items() if name in tier and self._fits(key, i)] for tier in tiers)
        return next(filter(None, by_tier), [])

    def _error_tiers(self) -> list[set[str]]:
        """Return the candidate names of the magnitude's error column, in groups of decreasing preference."""
        magnitude = self.raw.names[self.sources["mB"]] if "mB" in self.sources else "mB"
        present = set(map(simplify, self.raw.names))
        diagonal = {simplify(f"{magnitude}_err_DIAG")}
        return [error_names([magnitude]), diagonal, error_names([name for name in _MAGNITUDES if name not in present])]

    def _fits(self, key: str, column: int) -> bool:
        """Return False for a column whose name matches `key` but which holds another quantity.

        For example, SNANA's mBERR beside a standardised magnitude is the raw magnitude's error.
        """
        if key == "mass" and column == self.sources.get("mB"):
            return False
        if key == "name" and simplify(self.raw.names[column]) in _VAGUE_NAMES.split(" | "):
            return _could_be_names(self.raw.text(column).tolist())
        return not (key == "mB_err" and self.raw.names[column].lower() == "mberr" and self.is_named_standardised)

    @property
    def is_named_standardised(self) -> bool:
        return simplify(self.origins.get("mB", "")) in STANDARDISED.split()

    @property
    def has_pantheon_terms(self) -> bool:
        """Whether the table has the terms of Pantheon+'s errors."""
        return {term.lower() for term in pantheon.ERROR_TERMS} <= set(map(str.lower, self.raw.names))

    @property
    def is_pantheon(self) -> bool:
        """Whether the magnitude is Pantheon+'s standardised one, and the table has the terms of its error."""
        return self.has_pantheon_terms and self.origins.get("mB", "").lower() == pantheon.MAGNITUDE

    def column_for(self, key: str) -> int:
        if len(columns := self.candidates(key)) > 1:
            raise InputError(
                f"{self.raw.source}: which column is the supernovae's {key}: "
                f"{' or '.join(self.raw.names[column] for column in columns)}? Say so, as in "
                f"{option(FLAG, f'{key}={self.raw.label(columns[0])}')}"
            )
        return super().column_for(key)

    def missing(self, key: str, advice: str = "") -> InputError:
        """Return the error for a column that the table lacks, with the option that names one."""
        return InputError(
            f"{self.raw.source} has no column for the supernovae's {key}. Its columns are "
            f"{', '.join(self.raw.names[:100])}. Name it with {option(FLAG, f'{key}=NAME')}{advice}"
        )

    def without_placeholders(self, column: int, kind: str, numbers: np.ndarray, factor: float = 1.0) -> np.ndarray:
        """Return a column in standard units, with NaN for placeholders. `kind` is the quantity's key, or "error"."""
        key = "mB_err" if kind == "error" and column in (self.sources.get("mB"), self.sources.get("mB_err")) else kind
        factor = self._factor(key, column) if key in UNITS else 1.0
        return factor * super().without_placeholders(column, _PLACEHOLDERS.get(kind, kind), numbers, factor)

    def _factor(self, key: str, column: int) -> float:
        """Return the factor that converts a column to standard units. A redshift in km/s is divided by c."""
        unit = self.units.get(key) or self.unit_of(column)
        if key == "mB_err" and not unit and "mB" in self.sources:
            unit = self.units.get("mB") or self.unit_of(self.sources["mB"])
        try:
            return factor_to(unit, UNITS[key])
        except (ValueError, TypeError, ArithmeticError):
            if key in ("z", "z_helio") and unit.strip("[]() ") in ("km/s", "km / s", "km.s-1", "km s-1"):
                return 1 / SPEED_OF_LIGHT
            raise InputError(
                f"{self.raw.source}: the column '{self.raw.names[column]}' is in '{unit}', which does not suit the "
                f"supernovae's {key}. Choose another with {option(FLAG, f'{key}=NAME')}"
            ) from None

    def flag(self, key: str) -> np.ndarray | None:
        """Return a column of flags as a mask, or None if the table has no such column."""
        if self.chosen.get(key) == "" or not self.has(key):
            return None
        if (cells := self.text(key)) is None:
            self.origins[key] = self.chosen[key]
            if is_a_condition(self.chosen[key]):
                return rows_meeting(self.raw, [Condition.parse(self.chosen[key], FLAG)], FLAG)
            cells = np.full(len(self.raw), self.chosen[key])
        return parse_flags(cells, key, self.raw.where)
