"""Identifies each quantity's column in a table and converts it to standard units. An ambiguous column is an error."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.quantities import placeholders
from cepheid_sbi.reading.quantities.hints import metallicity_names, signal_to_noise
from cepheid_sbi.reading.quantities.hints.signal_to_noise import RATIO
from cepheid_sbi.reading.tables.cells import is_number, to_number
from cepheid_sbi.reading.tables.names import (
    ALIASES,
    error_names,
    factor_to,
    is_alias,
    simplify,
    split_release,
    split_unit,
)
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import candle_of
from simulator.model.candles import Metallicity
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import option

_UNITS = dict.fromkeys(("l", "b", "ra", "dec"), "deg") | {"period": "d", "overtone_period": "d", "mW": "mag"}
_UNITS |= {"parallax": "mas", "parallax_correction": "mas"}
_CITATION = re.compile(
    r"et al|[a-z+.] ?\(?(?:19|20)\d\d[a-z]?\)?$|^(?:19|20)\d\d[A-Za-z&]{2,}\.|this work", re.IGNORECASE
)

ZERO_POINT_INPUTS = (
    "phot_g_mean_mag",
    "nu_eff_used_in_astrometry",
    "pseudocolour",
    "ecl_lat",
    "astrometric_params_solved",
)
_SOLAR_OXYGEN = 8.69  # 12 + log(O/H), from Asplund et al. (2009)


class Columns:
    """Finds and reads the table column that holds each catalogue quantity.

    `chosen` maps a quantity to the user's choice of column or constant, and `origins` records what was used.
    """

    def __init__(
        self, raw: RawTable, chosen: Mapping[str, str | float], units: Mapping[str, str], extra: Sequence[str]
    ) -> None:
        self.raw = raw
        self.extra = list(extra)
        self.origins: dict[str, str] = {}
        known = [
            *ALIASES,
            *ZERO_POINT_INPUTS,
            *extra,
            *(f"{name}_err" for name in ("mW", "parallax", "OH", "FeH", "EBV", *extra)),
        ]
        for key in (*chosen, *units):
            if key not in known:
                raise InputError(f"'{key}' is not a catalogue column. {suggest(key, known)}")
        self.chosen = {key: str(value) for key, value in chosen.items()}
        self.units = units
        self.taken = {raw.find(value) for key, value in self.chosen.items() if not self.is_constant(key)}
        # The extra columns of a stored catalogue must never be mistaken for standard quantities.
        kept = set(raw.header.details._kept if raw.header else ()) - {*extra, *(f"{name}_err" for name in extra)}
        self.stored = [column for column, name in enumerate(raw.names) if name in kept]
        self.taken.update(self.stored)
        self.with_units: set[str] = set()  # the quantities whose unit the table or the user stated
        self.sources: dict[str, int] = {}  # the column index of each quantity that has been read

    def trial_copy(self, **chosen: str) -> "Columns":
        """Return a copy for trial reading, with further column choices, that leaves the table's notes unchanged."""
        raw = replace(self.raw, notes=[], warnings=[], used=set())
        return Columns(raw, self.chosen | chosen, self.units, self.extra)

    def is_constant(self, key: str) -> bool:
        """Return whether the user gave a constant in place of a column for the quantity `key`."""
        if key not in self.chosen or self.chosen[key] in self.raw.names:
            return False
        return is_number(self.chosen[key]) or (key == "mode" and self.chosen[key] in ("F", "1O"))

    def candidates(self, key: str) -> list[int]:
        """Return the columns that could hold `key`: the user's choice, or else the best-ranked name matches."""
        if key in self.chosen:
            return [] if self.is_constant(key) else [self.raw.find(self.chosen[key])]
        value = key.removesuffix("_err")
        aliases = ALIASES.get(value, simplify(value))
        if key == value:
            tiers = [set(tier.split()) for tier in aliases.split("|")]
        else:  # an error column goes with its value's column first: sig_pi_EDR3 with pi_EDR3
            value_name = self.raw.names[self.sources[value]] if value in self.sources else value
            stem, release = split_release(value_name)
            paired_names = error_names([value_name]) | {name + simplify(release) for name in error_names([stem])}
            tiers = [paired_names, error_names(aliases.replace("|", "").split())]
        unassigned = {i: simplify(name) for i, name in enumerate(self.raw.names) if i not in self.taken}
        by_tier = ([i for i, name in unassigned.items() if name in tier and self._suits(key, i)] for tier in tiers)
        matches: list[int] = next(filter(None, by_tier), [])
        if key == "OH" and not matches and not any(is_alias(name, "FeH") for name in self.raw.names):
            matches = [i for i in unassigned if metallicity_names.subtracted_abundance(self.raw.names[i])]
        return self.in_same_release(matches, self.sources[value]) if key != value and value in self.sources else matches

    def same_named(self, column: int) -> list[int]:
        """Return all the columns that have this column's name, as a cross-match of two Gaia releases produces."""
        return [i for i, name in enumerate(self.raw.names) if name == self.raw.names[column]]

    def in_same_release(self, columns: list[int], reference: int) -> list[int]:
        """Select the same-named column from the reference's release: the nth copies of two names belong together."""
        releases = self.same_named(reference)
        if len(releases) > 1 and len(columns) == len(releases) and columns == self.same_named(columns[0]):
            return [columns[releases.index(reference)]]
        return columns

    def _suits(self, key: str, column: int) -> bool:
        """Return False for a column whose name matches `key` but which holds another quantity."""
        name = self.raw.names[column]
        simple = simplify(self.raw.names[column])
        if key in ("l", "b"):  # reject the L and B bands
            return self.unit_of(column) != "mag" and (name != key.upper() or key not in self.raw.names)
        if key == "name" and simple == "source":  # reject a column of literature references
            cells = self.raw.text(column)
            return len(set(cells)) > 0.6 * len(cells) and sum(bool(_CITATION.search(c)) for c in cells) < len(cells) / 2
        if key == "EBV" and re.fullmatch(r"e_\(?B.?V\)?", name):  # in VizieR, the error of the colour B − V
            return False
        if key == "OH" and simple != "oh":  # the more usual [Fe/H] takes precedence over 12 + log(O/H)
            return "feh" not in map(simplify, self.raw.names)
        if simple == "metallicity":
            return not self.has("OH") and any(map(is_number, self.raw.text(column)))
        return True

    def has(self, key: str) -> bool:
        return key in self.chosen or bool(self.candidates(key))

    def column_for(self, key: str) -> int:
        """Return the index of the column that holds `key` and record it as used. Several candidates are an error."""
        first, *others = self.candidates(key)
        if others:
            names = [self.raw.names[i] for i in (first, *others)]
            raise InputError(
                f"{self.raw.source}: which column is {key}: {' or '.join(names)}? Say so, as in "
                f"{option('column', f'{key}={self.raw.label(first)}')}"
            )
        self.origins[key] = self.raw.label(first)
        self.sources[key] = first
        self.raw.used.add(first)
        return first

    def text(self, key: str) -> np.ndarray | None:
        return self.raw.text(self.column_for(key)) if self.candidates(key) else None

    def unit_of(self, column: int) -> str:
        return self.raw.units[column].strip("-") or split_unit(self.raw.names[column])[1]

    def numbers(self, key: str) -> np.ndarray:
        """Return the quantity `key` in standard units, or all NaN if the table has no such column."""
        numbers = self._tabulated(key)
        if key != "parallax_err" or "parallax" not in self.sources:
            return numbers
        if (column := self.sources.get(key, -1)) in signal_to_noise.ratio_columns(self.raw):
            raise InputError(
                f"{self.raw.source}: {self.raw.names[column]} is the parallax over its error, and not the error. Give "
                f"{option('column', f'{RATIO}={self.raw.label(column)}')} in place of parallax_err."
            )
        if RATIO in self.chosen and (key in self.chosen or self.is_constant(RATIO)):
            raise InputError(f"{RATIO} must name a column, and takes the place of parallax_err. Give one of the two.")
        return self._errors_from_ratio() if RATIO in self.chosen or np.isnan(numbers).all() else numbers

    def _errors_from_ratio(self) -> np.ndarray:
        """Return parallax / signal-to-noise in mas, or NaN if the table has no such ratio for these parallaxes."""
        raw = self.raw
        fitted = self.sources["parallax"]
        ratios = self.candidates(RATIO) if RATIO in self.chosen else signal_to_noise.ratios_for(raw, fitted)
        labels = [raw.label(column) for column in ratios or signal_to_noise.ratio_columns(raw)]
        confirm = option("column", f"{RATIO}={''.join(labels[:1])}")
        if len(ratios) != 1:
            if labels:
                raw.notes.append(f"If {' or '.join(labels)} gives the errors of {raw.label(fitted)}, say {confirm}.")
            return np.full(len(raw), np.nan)
        if (numerator := signal_to_noise.numerator_of(raw, ratios[0])) is None:
            numerator = fitted
        trial = self.trial_copy(parallax=raw.label(numerator))
        parallax = trial.numbers("parallax")
        ratio = self.without_placeholders(ratios[0], RATIO, raw.numbers(ratios[0]))
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = np.where(parallax < 0, np.abs(parallax / ratio), parallax / ratio)  # a ratio may lack its sign
        self.origins["parallax_err"] = f"{raw.label(numerator)} / {labels[0]}"
        self.with_units |= {"parallax_err"} if "parallax" in trial.with_units else set()
        if signal_to_noise.is_corrected(raw.names[numerator]) and RATIO not in self.chosen:
            raw.warnings.append(
                f"parallax_err is {self.origins['parallax_err']}, which is wrong if the ratio is of the uncorrected "
                f"parallaxes, as Gaia's is. Add the errors to the table, or confirm the ratio with {confirm}"
            )
        return np.where(np.isfinite(errors) & (errors > 0), errors, np.nan)

    def _tabulated(self, key: str) -> np.ndarray:
        """Return `key` in standard units, from its column, a constant, or the "value ± error" cells of its value."""
        value = key.removesuffix("_err")
        has_value = key != value and value in self.origins and bool(self.candidates(value))
        if self.candidates(key):
            column = self.column_for(key)
            numbers = self.raw.numbers(column)
        elif key not in self.chosen and has_value:
            column = self.column_for(value)
            numbers = self.raw.measured(column).errors
            self.origins |= {} if np.isnan(numbers).all() else {key: f"the cells of {self.origins[value]}"}
        else:
            self.origins |= {key: self.chosen[key]} if key in self.chosen else {}
            return np.full(len(self.raw), to_number(self.chosen.get(key, "")))
        in_its_cells = has_value and column == self.column_for(value)
        unit = self.units.get(key) or (self.units.get(value) if in_its_cells else "") or self.unit_of(column)
        unit = unit or self.units.get(value) or (self.unit_of(self.column_for(value)) if has_value else "")
        if unit:
            self.with_units.add(key)
        if key.endswith("period") and self._is_logarithm(column, unit, numbers, key):
            return 10 ** np.minimum(self.without_placeholders(column, "logP", numbers), 300)
        try:
            factor = factor_to(unit, _UNITS[value]) if value in _UNITS else 1.0
        except (ValueError, TypeError, ArithmeticError):
            raise InputError(
                f"{self.raw.source}: the column '{self.raw.names[column]}' is in '{unit}', which does not convert "
                f"to {_UNITS[value]}. Choose another column, or give its true unit with {option('unit', f'{key}=UNIT')}"
            ) from None
        kind = "error" if key != value else key.removeprefix("overtone_")
        return factor * self.without_placeholders(column, kind, numbers, factor)

    def _is_logarithm(self, column: int, unit: str, periods: np.ndarray, key: str) -> bool:
        """Return whether a period column holds log P. CDS writes `[d]` for log(days), but others bracket every unit."""
        if unit.startswith("dex"):
            return True
        if key in self.units or self.raw.units[column] != "[d]":
            return False
        others = {unit.strip() for unit in self.raw.units}
        if others & {"[mas]", "[mag]", "[deg]"} or np.any(periods > 3):
            return False
        if others & {"mas", "mag", "deg"} or np.any(periods <= 0):
            self.raw.notes.append(f"{self.raw.names[column]} is in '[d]', which is CDS's way to write log(days).")
            return True
        raise InputError(
            f"{self.raw.source}: does '[d]' mean that {self.raw.names[column]} is in days, or is their logarithm? "
            f"Say {option('unit', f'{key}=d')} or {option('column', f'logP={self.raw.label(column)}')}"
        )

    def without_placeholders(self, column: int, kind: str, numbers: np.ndarray, factor: float = 1.0) -> np.ndarray:
        """Return `numbers` with NaN for placeholders such as −99.99, which a stored catalogue never has."""
        if self.raw.header or not (blank := placeholders.is_placeholder(kind, numbers, factor)).any():
            return numbers
        values = " or ".join(f"{value:g}" for value in np.unique(numbers[blank])[:5])
        self.raw.notes.append(f"{self.raw.names[column]} is {values} in {self.raw.listed(blank)}, taken as a blank.")
        return np.where(blank, np.nan, numbers)

    def _choose_form(self, key: str, other: str, converted: np.ndarray | None = None) -> str:
        """Choose between two forms of a quantity: the one requested, the only one present, or `key` if they agree."""
        requested = [name for name in (key, other) if name in self.chosen]
        present = requested or [name for name in (key, other) if self.has(name)]
        if len(present) == 2 and not (
            converted is not None and np.allclose(self.numbers(key), converted, atol=0.006, equal_nan=True)
        ):
            first, second = (self.raw.names[c[0]] if (c := self.candidates(n)) else self.chosen[n] for n in present)
            raise InputError(
                f"{self.raw.source}: use {first} or {second}? Say one of {option('column', f'{key}={first}')} and "
                f"{option('column', f'{other}={second}')}"
            )
        return present[0] if present else key

    @property
    def has_overtone_periods(self) -> bool:
        """Whether overtone periods are read from a separate column, such as Gaia's `p1_o` in place of `pf`."""
        automatic = not (self.has("logP") or "period" in self.chosen)
        return self.has("overtone_period") and (automatic or "overtone_period" in self.chosen)

    def log_period(self) -> np.ndarray:
        """Return log10(P / day), from a column of periods or of their logarithms."""
        period = self.numbers("period") if "logP" not in self.chosen else np.full(len(self.raw), np.nan)
        if self.has_overtone_periods:
            period = np.where(np.isnan(period), self.numbers("overtone_period"), period)
        for row in np.flatnonzero(period <= 0)[:1]:
            raise InputError(
                f"{self.raw.where(row)}: the period {period[row]:g} is not positive. "
                f"For log P, give {option('column', 'logP=NAME')}"
            )
        as_log = self.has("logP") and self._choose_form("logP", "period", np.log10(period)) == "logP"
        return self.numbers("logP") if as_log else np.log10(period)

    def _oxygen(self, scale: Metallicity) -> np.ndarray:
        """Return [O/H] minus the pivot. On an [Fe/H] scale, a column chosen as OH is returned unchanged."""
        values = self.numbers("OH")
        if self.raw.header:
            return values + (scale.OH_minus_FeH - candle_of(self.raw.header.details).metallicity.OH_minus_FeH)
        if np.isnan(values).all() or (scale.scale == "[Fe/H]" and "OH" in self.chosen):
            return values
        if scale.scale == "[Fe/H]":
            raise InputError(
                f"{self.raw.source}: these stars' relation is in [Fe/H], and the table has {self.origins['OH']}. Give "
                f"{option('column', 'FeH=NAME')}, or {option('column', 'OH=NAME')} for a column of {scale.label}."
            )
        if not 6 < np.nanmedian(values) < 10:
            if "OH" not in self.chosen and (zero := metallicity_names.subtracted_abundance(self.origins["OH"])):
                self.raw.notes.append(
                    f"{self.origins['OH']} is taken as 12 + log(O/H) − {zero:g}. The Sun's is {_SOLAR_OXYGEN}."
                )
                values = values + (zero - _SOLAR_OXYGEN)
            return values - scale.pivot
        self.raw.notes.append(f"{self.origins['OH']} is 12 + log(O/H), so the Sun's {_SOLAR_OXYGEN} was subtracted.")
        return values - _SOLAR_OXYGEN - scale.pivot

    def _is_gaia_variable_table(self) -> bool:
        return bool(
            {"sourceid", "pf", "p1o", "intaverageg", "modebestclassification"} & set(map(simplify, self.raw.names))
        )

    def metallicity(self, scale: Metallicity) -> dict[str, np.ndarray]:
        """Return the column OH, the metallicity on `scale` minus its pivot, and OH_err if the table has errors."""
        from_iron = self.numbers("FeH") + scale.OH_minus_FeH if "OH" not in self.chosen else None
        has_native_iron = scale.scale == "[Fe/H]" and self.has("FeH")
        is_oxygen = from_iron is None or (not has_native_iron and self._choose_form("OH", "FeH", from_iron) == "OH")
        values = self._oxygen(scale) if is_oxygen or from_iron is None else from_iron
        if not (self.has("OH") or self.has("FeH") or self.raw.header):
            self.raw.notes += metallicity_names.advice(self.raw, self.taken)
        if not is_oxygen and self.origins.get("FeH") == "metallicity" and self._is_gaia_variable_table():
            self.raw.notes.append(
                "Gaia's 'metallicity' is estimated from the shape of the light curve, and is no spectroscopic one. "
                "It is far less precise, and Z_W depends on its scale."
            )
        for key in sorted(
            ("OH_err", "FeH_err"), key=lambda key: (key not in self.chosen, (key == "OH_err") != is_oxygen)
        ):
            errors = np.where(np.isnan(values), np.nan, self.numbers(key))
            if (invalid := (errors <= 0) | np.isinf(errors)).any():
                self.raw.notes.append(
                    f"{self.origins[key]} is not positive in {self.raw.listed(invalid)}, taken as a blank."
                )
            if not np.isnan(errors := np.where(invalid, np.nan, errors)).all():
                return {"OH": values, "OH_err": errors}
        return {"OH": values}
