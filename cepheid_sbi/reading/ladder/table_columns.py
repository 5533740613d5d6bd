"""Opens the table of a distance indicator, and finds its columns by their usual names."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from astropy.table import Table

from cepheid_sbi.reading.quantities.placeholders import is_placeholder
from cepheid_sbi.reading.rows import are_summaries
from cepheid_sbi.reading.tables import files, libraries
from cepheid_sbi.reading.tables.cells import is_null, is_number, to_number, without_mark
from cepheid_sbi.reading.tables.delimited import NoHeader
from cepheid_sbi.reading.tables.names import error_names, factor_to, simplify, split_unit
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue, with_notes, with_warnings
from simulator.measurements import Z_CMB, Z_HELIOCENTRIC
from simulator.support.errors import MAX_ANCHOR_STARS, InputError, check_count, suggest
from simulator.support.spelling import option
from simulator.systems.flow import redshift_column

TableSource: TypeAlias = str | Path | Table
# Column names as `simplify` normalises them. Names after a bar count only if the table has none of those before it.
ALIASES = {
    "name": "name",
    "host": "host galaxy hostgalaxy | hostname gal",
    "magnitude": "magnitude | mag",
    "modulus": "modulus distancemodulus muhost | mu mu0 distmod dm mm mm0",
    "distance": "distance dist | dmpc distmpc distancempc",
    "z": "z redshift | zhd | zcmb",
    "velocity": "velocity cz vcorr | vcmb",
    "method": "method | technique indicator",
    "anchor": "anchor | calibrator",
    "source": "source | reference ref",
    "group": "group groupname | cluster",
    "depth": "depth | sigma",
}
_UNITS = {"distance": "Mpc", "velocity": "km/s", "z": ""}  # the other quantities are in mag


def open_table(source: TableSource, label: str) -> tuple[RawTable, dict[str, str]]:
    """Return the uninterpreted table of the indicator `label`, and the checksum of its file by file name."""
    if isinstance(source, Table):
        return libraries.from_table(source, f"the table of {label}"), {}
    if hasattr(source, "to_records"):
        return libraries.from_data_frame(source, f"the table of {label}"), {}
    if not isinstance(source, str | Path):
        raise InputError(f"Expected a file or a Table of {label}, not a {type(source).__name__}.")
    if not (path := Path(source)).is_file():
        raise InputError(f"{path} is not a file. Give the table of {label}.")
    content = files.content_of(path)
    try:
        raw, *others = files.tables_in(content, path, None)
    except NoHeader:
        raise InputError(
            f"{path} has no header. Add a line that names its columns, such as host and modulus."
        ) from None
    if others:
        raise InputError(f"{path} holds {1 + len(others)} tables. Save that of {label} in a file of its own.")
    return raw, {path.name: hashlib.sha256(content).hexdigest()}


def other_redshifts(raw: RawTable) -> dict[str, np.ndarray]:
    """Return the columns of redshifts under other velocity corrections, which are named zCMB or z_NAME."""
    found = {}
    for column, name in enumerate(raw.names):
        if (match := re.fullmatch(r"z_([\w+]+)|z(cmb)", name, re.IGNORECASE)) and not re.search("(?i)err|hel", name):
            cells = raw.text(column).tolist()
            if all(is_number(cell) or is_null(cell) for cell in cells):
                key = Z_CMB if match[2] else redshift_column(match[1])
                found[key] = np.array([to_number(cell) if is_number(cell) else np.nan for cell in cells])
    return {key: column for key, column in found.items() if key not in ("z", Z_HELIOCENTRIC)}


class TableColumns:
    """The columns of one indicator's table. `chosen`, from the option `flag`, names columns or gives constants."""

    def __init__(
        self, source: TableSource, label: str, chosen: Mapping[str, str | float] | None = None, flag: str = ""
    ) -> None:
        self.raw, self.hashes = open_table(source, label)
        self.label = label
        self.chosen = {key: str(value) for key, value in (chosen or {}).items()}
        self.flag = flag
        self.origins: dict[str, str] = {}
        check_count(f"The number of rows in {self.raw.source}", len(self.raw), 1, MAX_ANCHOR_STARS)

    def _column(self, key: str) -> int | None:
        """Return the index of the column that holds `key`, or None if there is none or the user gave a constant."""
        raw = self.raw
        if key in self.chosen:
            is_a_column = self.chosen[key].casefold() in map(str.casefold, raw.names)
            return raw.find(self.chosen[key]) if is_a_column else None
        value = key.removesuffix("_err")
        tiers = [set(tier.split()) for tier in ALIASES.get(value, value).split("|")]
        if key != value:
            tiers = [error_names([self.origins.get(value, value)]), error_names(list(set().union(*tiers)))]
            tiers += [{"err", "error", "sigma", "uncertainty"}] if value in ("modulus", "magnitude") else []
        for tier in tiers:
            if len(columns := [column for column, name in enumerate(raw.names) if simplify(name) in tier]) > 1:
                names = " or ".join(map(raw.label, columns))
                raise InputError(f"{raw.source}: which column is the {key}: {names}? {self._remedy(key)}")
            if columns:
                return columns[0]
        return None

    def _remedy(self, key: str) -> str:
        if not self.flag:
            return f"Give one column the name {key}."
        return f"Name the column, or give one value for all rows, with {option(self.flag, f'{key}=NAME')}"

    def has(self, key: str) -> bool:
        return key in self.chosen or self._column(key) is not None

    def _required(self, key: str) -> int:
        if (column := self._column(key)) is None:
            raise InputError(
                f"{self.raw.source} has no column for the {key} of its {self.label}. Its columns are "
                f"{', '.join(self.raw.names[:100])}. {self._remedy(key)}"
            )
        self.origins[key] = self.raw.label(column)
        self.raw.used.add(column)
        return column

    def text(self, key: str) -> np.ndarray:
        """Return a column of labels, with an empty string for a blank."""
        if key in self.chosen and self._column(key) is None:
            return np.full(len(self.raw), self.chosen[key])
        cells = self.raw.text(self._required(key)).tolist()
        return np.array(["" if is_null(cell) else without_mark(cell) for cell in cells], str)

    def numbers(self, key: str) -> np.ndarray:
        """Return a quantity in its standard unit. An error may also be in its value's cells, as in 31.2 ± 0.1."""
        raw = self.raw
        value = key.removesuffix("_err")
        if key in self.chosen and self._column(key) is None:
            if not is_number(self.chosen[key]):
                raise InputError(
                    f"{raw.source} has no column '{self.chosen[key]}'. {suggest(self.chosen[key], raw.names)}"
                )
            return np.full(len(raw), to_number(self.chosen[key]))
        column = self._column(value) if key != value and not self.has(key) else None
        if column is None or np.isnan(numbers := raw.measured(column).errors).all():
            numbers = raw.numbers(column := self._required(key))
        unit, wanted = raw.units[column].strip("-") or split_unit(raw.names[column])[1], _UNITS.get(value, "mag")
        try:
            factor = factor_to(unit, wanted)
        except (ValueError, TypeError, ArithmeticError):
            raise InputError(
                f"{raw.source}: the column '{raw.names[column]}' is in '{unit}', which does not suit the {key}. "
                f"{self._remedy(key)}"
            ) from None
        kind = "band" if key in ("modulus", "magnitude") else "error"
        return np.where(is_placeholder(kind, numbers) & (value not in _UNITS), np.nan, factor * numbers)

    def measured(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and errors of `key` in mag. A "distance" in Mpc becomes a distance modulus."""
        values, errors = self.numbers(key), self.numbers(f"{key}_err")
        self.refuse(~(np.isfinite(values + errors) & (errors > 0)), f"needs a {key} and a positive {key}_err")
        if key != "distance":
            return values, errors
        self.refuse(values <= 0, "needs a positive distance")
        self.raw.notes.append(f"The distances of {self.raw.source} are in Mpc, with errors taken as normal in ln d.")
        return 5 * np.log10(values) + 25, 5 / np.log(10) * errors / values

    def refuse(self, rows: np.ndarray, fault: str) -> None:
        """Raise InputError if any row is masked. `fault` completes the sentence "each row ..."."""
        if rows.any():
            raise InputError(f"{self.raw.source}, {self.raw.listed(rows)}: each row {fault}.")

    def refuse_summaries(self, names: np.ndarray) -> None:
        self.refuse(are_summaries(names), "must be one object, and no total or mean of the others")

    def noted_in(self, catalogue: Catalogue) -> Catalogue:
        """Return the catalogue with this table's checksum, and with notes of how it was read."""
        raw = self.raw
        notes = [f"Read {len(raw)} rows of {self.label} from {raw.source}."]
        if renamed := [f"{key} is from {origin}" for key, origin in self.origins.items() if key != origin]:
            notes.append(f"In {raw.source}, {'; '.join(renamed)}.")
        if unused := [name for column, name in enumerate(raw.names) if name and column not in raw.used]:
            notes.append(f"The columns of {raw.source} that were not used: {', '.join(unused[:100])}.")
        catalogue = replace(catalogue, hashes={**catalogue.hashes, **self.hashes})
        return with_warnings(with_notes(catalogue, *notes, *raw.notes), *raw.warnings)
