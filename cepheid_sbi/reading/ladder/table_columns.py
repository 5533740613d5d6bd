"""Opens the table of a distance indicator, and finds its columns by their usual names."""

import hashlib
import re
from collections.abc import Callable, Mapping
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
from simulator.measurements import Z_CMB, Z_HELIOCENTRIC, modulus_of_distance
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
_POSITIONS = ("ra", "dec", "raj2000", "dej2000", "radeg", "dedeg", "glon", "glat", "id", "pgc", "recno")
_UNITS = {"distance": "Mpc", "velocity": "km/s", "z": ""}  # the other quantities are in mag


def _tables_in_file(path: Path, content: bytes, encoding: str | None) -> list[RawTable]:
    # The encoding may be meant for the stars' file alone, so it does not apply to Unicode.
    is_unicode = b"\0" in content or content.decode("utf-8", "ignore").encode() == content
    try:
        return files.tables_in(content, path, None if is_unicode else encoding)
    except NoHeader:
        raise InputError(f"{path} has no header. Add a line of column names, such as name,host,mB,mB_err,z.") from None


def open_table(
    source: TableSource, label: str, encoding: str | None, suits: Callable[[RawTable], bool] = lambda _: True
) -> tuple[RawTable, dict[str, str]]:
    """Return the uninterpreted table of the indicator `label`, and the checksum of its file by file name.

    Of several tables in one file, exactly one must be accepted by `suits`.
    """
    if isinstance(source, Table) or hasattr(source, "to_records"):
        convert = libraries.from_table if isinstance(source, Table) else libraries.from_data_frame
        return convert(source, f"the table of {label}"), {}
    if not isinstance(source, str | Path):
        raise InputError(f"Expected a file, a Table or a DataFrame of {label}, not a {type(source).__name__}.")
    if not (path := Path(source)).is_file():
        raise InputError(f"{path} is not a file. Give a table of {label}.")
    content = files.content_of(path)
    tables = _tables_in_file(path, content, encoding)
    raw, *others = tables if len(tables) == 1 else list(filter(suits, tables)) or tables
    if others:
        raise InputError(f"{path} holds {len(tables)} tables. Save the table of {label} in a file of its own.")
    if len(tables) > 1:
        raw.notes.append(f"Of the {len(tables)} tables in {path}, only table {raw.number} has {label}.")
    return raw, {path.name: hashlib.sha256(content).hexdigest()}


def is_a_standard_name(name: str) -> bool:
    """Return whether a column has the name of a distance, a redshift or a position, or of the error of one."""
    quantities = ("magnitude", "modulus", "distance", "z", "velocity")
    names = [*(alias for key in quantities for alias in ALIASES[key].replace("|", "").split()), *_POSITIONS]
    return simplify(name) in {*names, *error_names(names)}


def has_numbers(raw: RawTable, column: int) -> bool:
    """Return whether most cells of a column that are not blank begin with a number."""
    cells = [cell for cell in raw.text(column).tolist() if not is_null(cell)]
    return 2 * sum(is_number(cell.split()[0]) for cell in cells) > len(cells)


def other_redshifts(raw: RawTable) -> dict[str, np.ndarray]:
    """Return the columns of redshifts under other velocity corrections, which are named zCMB or z_NAME."""
    found = {}
    for column, name in enumerate(raw.names):
        if (match := re.fullmatch(r"z_([\w+]+)|z(cmb)", name, re.IGNORECASE)) and not re.search("(?i)err|hel", name):
            cells = raw.text(column).tolist()
            if all(is_number(cell) or is_null(cell) for cell in cells):
                key = Z_CMB if match[2] else redshift_column(match[1])
                found[key] = np.array([to_number(cell) if is_number(cell) else np.nan for cell in cells])
                raw.used.add(column)
    return {key: column for key, column in found.items() if key not in ("z", Z_HELIOCENTRIC)}


class TableColumns:
    """The columns of one indicator's table. `chosen`, from the option `flag`, names columns or gives constants."""

    def __init__(
        self,
        source: TableSource,
        label: str,
        encoding: str | None = None,
        chosen: Mapping[str, str | float] | None = None,
        flag: str = "",
    ) -> None:
        self.raw, self.hashes = open_table(source, label, encoding)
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

    def _constant(self, key: str) -> np.ndarray:
        """Return the user's one label for all the rows. A table's own column of that name takes precedence."""
        value = self.chosen.pop(key)
        if key == "host":
            raise InputError(f"{self.raw.source} has no column '{value}'. {suggest(value, self.raw.names)}")
        if self.has(key):
            self.raw.warnings.append(f"{self.raw.source} has its own column for the {key}, so '{value}' is not used.")
            return self.text(key)
        self.raw.notes.append(f"{self.raw.source} has no column '{value}', so that is the {key} of every row.")
        return np.full(len(self.raw), value)

    def text(self, key: str) -> np.ndarray:
        """Return a column of labels, with an empty string for a blank."""
        if key in self.chosen:
            column = self._column(key)
            # In a table with the moduli under TRGB, method=trgb is the label and not that column.
            is_numeric = column is not None and key in ("method", "anchor") and has_numbers(self.raw, column)
            if column is None or is_numeric:
                return self._constant(key)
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

    def measured(self, key: str, may_be_zero: np.ndarray | bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and errors of `key` in mag. A "distance" in Mpc becomes a distance modulus.

        A modulus of 0 is a placeholder, except in the rows `may_be_zero`.
        """
        values, errors = self.numbers(key), self.numbers(f"{key}_err")
        if key == "modulus":
            values = np.where(may_be_zero & np.isnan(values), 0.0, values)
        self.refuse(~(np.isfinite(values + errors) & (errors > 0)), f"needs a {key} and a positive {key}_err")
        if key != "distance":
            return values, errors
        self.refuse(values <= 0, "needs a positive distance")
        self.raw.notes.append(f"The distances of {self.raw.source} are in Mpc, with errors taken as normal in ln d.")
        return modulus_of_distance(values, errors)

    def refuse(self, rows: np.ndarray, fault: str) -> None:
        """Raise InputError if any row is masked. `fault` completes the sentence "the row ..."."""
        if rows.any():
            raise InputError(f"{self.raw.source}, {self.raw.listed(rows)}: the row {fault}.")

    def refuse_summaries(self, names: np.ndarray) -> None:
        self.refuse(are_summaries(names), "is a total or a mean of the others. Remove it")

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
