"""Which of a table's columns is which, and their values in our units. Two candidates are a question, never a guess."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from cepheid_sbi.reading.names import ALIASES, error_names, factor_to, simplify, split_unit
from cepheid_sbi.reading.raw import RawTable, is_null, is_number, to_number
from simulator.physics import OH_MINUS_FEH
from simulator.support.errors import InputError, suggest

_UNITS = {"l": "deg", "b": "deg", "ra": "deg", "dec": "deg", "period": "d", "mW": "mag", "parallax": "mas"}
_SEXAGESIMAL = re.compile(r"([-+−]?)(\d+)[:\shd]+(\d+)[:\sm]+([\d.,]+)s?")


class Columns:
    """`chosen` maps our names to the table's, or to constants; `origins` records what was used."""

    def __init__(
        self, raw: RawTable, chosen: Mapping[str, str | float], units: Mapping[str, str], extra: Sequence[str]
    ) -> None:
        self.raw, self.extra = raw, list(extra)
        self.origins: dict[str, str] = {}
        known = [*ALIASES, "mW_err", "parallax_err", *extra, *(f"{name}_err" for name in extra)]
        for key in (*chosen, *units):
            if key not in known:
                raise InputError(f"'{key}' is not a catalogue column. {suggest(key, known)}")
        self.chosen, self.units = {key: str(value) for key, value in chosen.items()}, units
        self.taken = {raw.find(value) for value in self.chosen.values() if not self._is_constant(value)}

    def _is_constant(self, value: str) -> bool:
        return value not in self.raw.names and is_number(value)

    def _candidates(self, key: str) -> list[int]:
        if key in self.chosen:
            return [] if self._is_constant(self.chosen[key]) else [self.raw.find(self.chosen[key])]
        value = key.removesuffix("_err")
        aliases = ALIASES.get(value, simplify(value)).split()
        # An error column goes with its value's column first: sig_pi_EDR3 with pi_EDR3.
        tiers = (
            [set(aliases)] if key == value else [error_names([self.origins.get(value, value)]), error_names(aliases)]
        )
        tiers = [{"name"}, *tiers] if key == "name" else tiers
        free = {i: simplify(name) for i, name in enumerate(self.raw.names) if i not in self.taken}
        return next((found for tier in tiers if (found := [i for i, name in free.items() if name in tier])), [])

    def has(self, key: str) -> bool:
        return key in self.chosen or bool(self._candidates(key))

    def _one(self, key: str) -> int:
        first, *others = self._candidates(key)
        if others:
            names = [self.raw.names[i] for i in (first, *others)]
            example = names[0] + ("#1" if names.count(names[0]) > 1 else "")
            raise InputError(
                f"{self.raw.source}: which column is {key}: {' or '.join(names)}? Say so, as in "
                f"--column {key}={example}"
            )
        self.origins[key] = self.raw.names[first]
        return first

    def text(self, key: str) -> np.ndarray | None:
        return self.raw.text(self._one(key)) if self._candidates(key) else None

    def numbers(self, key: str) -> np.ndarray:
        """In our units; NaN throughout if there is no such column."""
        if not self._candidates(key):
            self.origins |= {key: self.chosen[key]} if key in self.chosen else {}
            return np.full(len(self.raw), to_number(self.chosen.get(key, "")))
        column, value = self._one(key), key.removesuffix("_err")
        if key in ("ra", "dec") and (degrees := self._sexagesimal(column, 15 if key == "ra" else 1)) is not None:
            return degrees
        unit = self.units.get(key) or self._unit(column) or self.units.get(value, "")
        if not unit and key != value and self._candidates(value) and value in self.origins:
            unit = self._unit(self._one(value))
        numbers = self.raw.numbers(column)
        if key == "period" and unit.startswith("dex"):
            return 10**numbers
        try:
            return numbers * factor_to(unit, _UNITS[value]) if value in _UNITS else numbers
        except ValueError:
            raise InputError(
                f"{self.raw.source}: the column '{self.raw.names[column]}' is in '{unit}', which does not convert "
                f"to {_UNITS[value]}. Choose another column, or give --unit {key}={_UNITS[value]}"
            ) from None

    def _unit(self, column: int) -> str:
        return self.raw.units[column] or split_unit(self.raw.names[column])[1]

    def _sexagesimal(self, column: int, degrees_per_unit: float) -> np.ndarray | None:
        cells = self.raw.text(column)
        matches = [_SEXAGESIMAL.fullmatch(cell) for cell in cells]
        if not any(matches) or not all(match or is_null(cell) for match, cell in zip(matches, cells, strict=True)):
            return None
        signed = [
            (-1 if m[1] in ("-", "−") else 1) * (int(m[2]) + int(m[3]) / 60 + to_number(m[4]) / 3600) if m else np.nan
            for m in matches
        ]
        return degrees_per_unit * np.array(signed)

    def _either(self, key: str, other: str, converted: np.ndarray | None = None) -> str:
        """Which of two forms of one quantity to read: the one asked for, the only one, or `key` if they agree."""
        asked = [name for name in (key, other) if name in self.chosen]
        present = asked or [name for name in (key, other) if self.has(name)]
        if len(present) == 2 and not (
            converted is not None and np.allclose(self.numbers(key), converted, atol=0.006, equal_nan=True)
        ):
            first, second = (
                self.raw.names[c[0]] if (c := self._candidates(name)) else self.chosen[name] for name in present
            )
            raise InputError(
                f"{self.raw.source}: use {first} or {second}? Say one of --column {key}={first} and "
                f"--column {other}={second}"
            )
        return present[0] if present else key

    def log_period(self) -> np.ndarray:
        period = self.numbers("period") if "logP" not in self.chosen else np.full(len(self.raw), np.nan)
        for row in np.flatnonzero(period <= 0)[:1]:
            raise InputError(
                f"{self.raw.where(row)}: the period {period[row]:g} is not positive. For log P, give --column logP=..."
            )
        return self.numbers("logP") if self._either("logP", "period", np.log10(period)) == "logP" else np.log10(period)

    def metallicity(self) -> np.ndarray:
        from_iron = self.numbers("FeH") + OH_MINUS_FEH if "OH" not in self.chosen else None
        return self.numbers("OH") if from_iron is None or self._either("OH", "FeH", from_iron) == "OH" else from_iron

    def sky(self) -> tuple[np.ndarray, np.ndarray]:
        if self.has("l") and self.has("b") and not {"ra", "dec"} & self.chosen.keys():
            return self.numbers("l"), self.numbers("b")
        if not (self.has("ra") and self.has("dec")):
            return np.full(len(self.raw), np.nan), np.full(len(self.raw), np.nan)
        from astropy.coordinates import SkyCoord

        ra, dec = self.numbers("ra"), self.numbers("dec")
        for row in np.flatnonzero(np.abs(dec) > 90)[:1]:
            raise InputError(f"{self.raw.where(row)}: the declination {dec[row]:g} is beyond ±90°.")
        with np.errstate(invalid="ignore"):
            galactic = SkyCoord(ra, dec, unit="deg").galactic
        return galactic.l.deg, galactic.b.deg

    def wesenheit(self, recipe: str) -> tuple[np.ndarray, np.ndarray]:
        """`H,0.386,V,I` is H − 0.386 (V − I), and `G,1.9,BP-RP` takes a colour column. Errors add in quadrature."""
        parts = [part.strip() for part in recipe.split(",")]
        if len(parts) not in (3, 4) or not is_number(parts[1]):
            raise InputError(f"--wesenheit takes BAND,COEFFICIENT,BLUE,RED or BAND,COEFFICIENT,COLOUR, not '{recipe}'.")
        magnitude, variance, coefficient = np.zeros(len(self.raw)), np.zeros(len(self.raw)), to_number(parts[1])
        for band, weight in zip([parts[0], *parts[2:]], (1, -coefficient, coefficient), strict=False):
            values = self.raw.numbers(self.raw.find(band))
            magnitude += weight * values
            if np.any(values == 0):
                self.raw.notes.append(
                    f"Warning: {band} is exactly 0 in {self.raw.place_word} "
                    f"{', '.join(map(str, self.raw.places[values == 0][:20]))}, which may stand for a blank. "
                    f"If so, add --where '{band}!=0'"
                )
            errors = [i for i, name in enumerate(self.raw.names) if simplify(name) in error_names([band])]
            variance += (weight * self.raw.numbers(errors[0])) ** 2 if len(errors) == 1 else np.nan
        self.origins["mW"] = f"{parts[0]} − {parts[1]} ({' − '.join(parts[2:])})"
        if "mW_err" in self.chosen or np.isnan(variance).all():
            return magnitude, self.numbers("mW_err")
        self.origins["mW_err"] = "the bands' errors, taken as independent"
        return magnitude, np.sqrt(variance)

    def measurements(self, wesenheit: str | None) -> dict[str, np.ndarray]:
        l, b = self.sky()
        found = {"l": l, "b": b, "logP": self.log_period()}
        found["mW"], found["mW_err"] = (
            self.wesenheit(wesenheit) if wesenheit else (self.numbers("mW"), self.numbers("mW_err"))
        )
        found |= {
            "OH": self.metallicity(),
            "parallax": self.numbers("parallax"),
            "parallax_err": self.numbers("parallax_err"),
        }
        return found | {key: self.numbers(key) for name in self.extra for key in (name, f"{name}_err")}
