"""Reads several bands, with their errors and passbands."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import ValidationError

from cepheid_sbi.reading.quantities import magnitudes
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables.cells import is_number, to_number
from cepheid_sbi.reading.tables.names import factor_to
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.gaia import names_of_g
from simulator.magnitude import band_named, usual_name, without_padding
from simulator.model.bands import BAND_NAME, COMPUTED_ERROR, RESERVED
from simulator.model.passbands import STANDARD, WAVELENGTH_RANGE, Passband, effective_wavelength
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import option

_LEAST_ERROR = 0.001  # mag; stands for an error that is printed as 0, or that the table lacks
_MAX_ERROR = 9.0  # mag; 2MASS marks an upper limit with an error of 9.99
_REDDEST_COLOUR = 4.0  # mag; a column of a sum whose median is larger holds magnitudes, and not colours
_MAX_BANDS = 20
_RESPONSE_POINTS = 60
_MICRONS = {"um": 1.0, "µm": 1.0, "μm": 1.0, "micron": 1.0, "nm": 1e-3, "A": 1e-4, "Å": 1e-4}
_WAVELENGTH = re.compile(rf"([\d.]+) ?({'|'.join(_MICRONS)})")
_SUMMAND = re.compile(r"\s*([-+]?)\s*(?:([\d.]+)\s*\*)?\s*([^-+*]+)")

Computed = tuple[str, np.ndarray]  # a band, and the rows in which it was computed from other bands


class BandRequest(NamedTuple):
    """One item of the option: NAME, NAME=COLUMN, or either followed by @PASSBAND."""

    name: str
    column: str
    passband: str

    @classmethod
    def parse(cls, text: str) -> "BandRequest":
        described, _, passband = text.partition("@")
        name, _, column = (part.strip() for part in described.partition("="))
        if not BAND_NAME.fullmatch(name) or name in RESERVED:
            raise InputError(
                f"'{name}' cannot name a band. Use letters and digits, and give its column as in "
                f"{option('bands', 'V,I,K=Ksmag')}"
            )
        return cls(name, column, passband.strip())


def requests_of(items: Sequence[str]) -> list[BandRequest]:
    requests = [BandRequest.parse(item) for item in items]
    names = [request.name for request in requests]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{option('bands')} lists {name} twice. Give each band once.")
    if len(names) > _MAX_BANDS:
        raise InputError(f"{option('bands')} lists {len(names)} bands, and at most {_MAX_BANDS} can be fitted.")
    return requests


def _response_in(path: Path) -> tuple[tuple[float, float], ...]:
    """Read a filter's wavelengths and response. Wavelengths up to 30 are in µm, below 3000 in nm, and else in Å."""
    try:
        with path.open(encoding="utf-8-sig") as file:
            lines = [line.replace(",", " ").split()[:2] for line in file.read(5_000_000).splitlines()]
    except (OSError, UnicodeError) as error:
        raise InputError(f"The filter file {path} cannot be read: {error}") from None
    rows = sorted(tuple(map(to_number, cells)) for cells in lines if len(cells) == 2 and all(map(is_number, cells)))
    if len(rows) < 3 or not np.isfinite(rows).all():
        raise InputError(f"The filter file {path} needs two columns of numbers: wavelength and response.")
    wavelength, response = np.transpose(rows)
    passed = np.flatnonzero(response > 1e-3 * response.max())
    if not len(passed):
        raise InputError(f"The filter file {path} has no positive response in its second column.")
    middle = np.median(wavelength[passed])
    wavelength = wavelength * (1.0 if middle <= WAVELENGTH_RANGE[1] else 1e-3 if middle < 3000 else 1e-4)
    first, last = wavelength[np.clip(passed[[0, -1]] + [-1, 1], 0, len(rows) - 1)]
    grid = np.linspace(first, last, _RESPONSE_POINTS)
    sampled = np.maximum(np.interp(grid, wavelength, response), 0) / response.max()
    return tuple(zip(grid.round(5).tolist(), sampled.round(4).tolist(), strict=True))


def _passband(request: BandRequest, stored: Mapping[str, Passband]) -> Passband:
    """Return the passband given as a wavelength, a file or a name, or else the band's stored or standard one."""
    name, _, given = request
    if not given and name not in {**STANDARD, **stored}:
        if (band := band_named(name)) in STANDARD:
            raise InputError(
                f"{name} looks like a column. Give its band too, as in {option('bands', f'{band}={name}')}"
            )
        raise InputError(
            f"{name} is no standard band. {suggest(name, STANDARD)} Or give its wavelength or a filter file, as in "
            f"{option('bands', f'{name}@1.25um')} or {option('bands', f'{name}@filter.txt')}"
        )
    try:
        if not given:
            return stored.get(name) or Passband().of_band(name)
        if match := _WAVELENGTH.fullmatch(given):
            return Passband(wavelength=round(float(match[1]) * _MICRONS[match[2]], 6))
        if is_number(given):
            raise InputError(f"Give the wavelength of {name} with its unit, as in {name}@1.25um or {name}@550nm.")
        if given in STANDARD:
            return Passband().of_band(given)
        is_file = Path(given).is_file() or not re.fullmatch(r"\w+-\w+", given)
        return Passband(response=_response_in(Path(given))) if is_file else Passband(filter=given)
    except ValidationError as error:
        raise InputError(
            f"The passband {name}@{given}, in µm: {error.errors()[0]['msg'].removeprefix('Value error, ')}"
        ) from None


def _candidates(raw: RawTable, band: str) -> list[int]:
    """Return the columns whose names say that they hold a band's magnitudes."""
    if band in raw.names:
        return [raw.find(band)]
    wanted = usual_name(band) if band == "K" else band
    named = (usual_name(found) if found == "K" else found for found in map(band_named, raw.names))
    matches = [
        column
        for column, (name, found) in enumerate(zip(raw.names, named, strict=True))
        if (found == wanted or (not found and without_padding(name) == band.lower() and band not in STANDARD))
        and not re.match(r"[rfnlqu]_(?!m$|mag$)", name)  # in VizieR, a reference, a flag or a note
    ]
    if band == "G":
        matches = [column for column in matches if raw.names[column] in names_of_g(raw.names)] or matches
    return matches


def _column_of(raw: RawTable, band: str) -> int:
    if len(matches := _candidates(raw, band)) == 1:
        return matches[0]
    found = f"could be {' or '.join(raw.names[i] for i in matches)}" if matches else "has no column"
    raise InputError(
        f"{raw.source}: the band {band} {found}. Name it, as in {option('bands', f'{band}=COLUMN')}"
        + ("" if matches else f". The columns are {', '.join(raw.names[:100])}.")
    )


def has_any(raw: RawTable, requests: Sequence[BandRequest]) -> bool:
    """Return whether a table has a column for any of the bands."""
    for name, column, _ in requests:
        with suppress(InputError):
            if (raw.find(column) >= 0) if column else _candidates(raw, name):
                return True
    return False


def _error_column(raw: RawTable, column: int) -> int | None:
    """Return the column of a magnitude's errors, such as e_Kmag, K_err or KMAGERR for KMEANMAG."""
    name = raw.names[column]
    found = (
        magnitudes.error_column(raw, column, stems)
        for stems in ([name], [without_padding(name) + end for end in ("", "mag")])
    )
    return next((index for index in found if index is not None), None)


def _in_magnitudes(reader: Columns, column: int, values: np.ndarray) -> np.ndarray:
    """Convert a column's values from its stated unit, such as mmag."""
    try:
        return values * factor_to(reader.unit_of(column), "mag")
    except (ValueError, TypeError, ArithmeticError):
        raise InputError(
            f"{reader.raw.source}: the column '{reader.raw.names[column]}' is in '{reader.unit_of(column)}', and a "
            "band needs magnitudes. Choose another column."
        ) from None


def _magnitudes(reader: Columns, request: BandRequest) -> tuple[np.ndarray, np.ndarray]:
    """Return a band's magnitudes and errors, from its column or from a sum such as W+1.55*VI, which has no errors."""
    raw = reader.raw
    name, described, _ = request
    if described.lower() not in map(str.lower, raw.names) and re.search(r"[-+*]", described):
        if _SUMMAND.sub("", described):
            raise InputError(f"{name}={described} is neither a column nor a sum of columns, such as I=W+1.55*VI.")
        total = np.zeros(len(raw))
        for sign, factor, summand in _SUMMAND.findall(described):
            if factor and not is_number(factor):
                raise InputError(f"In {name}={described}, '{factor}' is not a number.")
            column = raw.find(summand.strip())
            values = raw.numbers(column)
            is_a_magnitude = np.nanmedian(np.abs(values)) > _REDDEST_COLOUR
            values = reader.without_placeholders(column, "band" if is_a_magnitude else "colour", values)
            total += to_number(sign + (factor or "1")) * values
        reader.origins[name] = described
        return total, np.full(len(raw), np.nan)
    column = raw.find(described) if described else _column_of(raw, name)
    reader.origins[name] = raw.label(column)
    values, errors = (_in_magnitudes(reader, column, part) for part in raw.measured(column))
    if (error_column := _error_column(raw, column)) is not None:
        reader.origins[f"{name}_err"] = raw.label(error_column)
        errors = reader.without_placeholders(
            error_column, "error", _in_magnitudes(reader, error_column, raw.numbers(error_column))
        )
    return reader.without_placeholders(column, "band", values), errors


def _usable_errors(raw: RawTable, name: str, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return a band's errors, blank where the star has no usable magnitude, and note each change."""
    is_measured = ~np.isnan(values)
    if np.isnan(errors).all():
        raw.notes.append(f"{name} has no errors, so its inferred error floor stands for them.")
        return np.where(is_measured, _LEAST_ERROR, np.nan)
    if (lacking := is_measured & ~((errors >= 0) & (errors < _MAX_ERROR))).any():
        raw.notes.append(f"{name} has no usable error in {raw.listed(lacking)}, and is left out there.")
    if (zero := is_measured & (errors == 0)).any():
        raw.notes.append(f"The error of {name} is 0 in {raw.listed(zero)}, and is taken as {_LEAST_ERROR} mag.")
    return np.where(is_measured & ~lacking, np.where(zero, _LEAST_ERROR, errors), np.nan)


def _mark_computed(
    raw: RawTable, columns: dict[str, np.ndarray], bands: list[str], declared: Sequence[Computed]
) -> None:
    """Give the magnitudes that were computed from other bands an error so large that they say nothing of their star."""
    for name, rows in declared:
        if name not in bands:
            raise InputError(f"{option('computed')} names {name}, which is not among the bands. {suggest(name, bands)}")
        if not (rows := rows & ~np.isnan(columns[name])).any():
            raise InputError(f"{option('computed')} applies to no magnitude in {name}. Check its condition.")
        columns[f"{name}_err"] = np.where(
            rows, np.maximum(columns[f"{name}_err"], COMPUTED_ERROR), columns[f"{name}_err"]
        )
        raw.notes.append(
            f"{rows.sum()} magnitudes in {name} were computed from other bands. They take an error of "
            f"{COMPUTED_ERROR} mag, so they inform that band's relation, and hardly their stars' distances."
        )


def read_bands(
    reader: Columns,
    requests: Sequence[BandRequest],
    stored: Mapping[str, Passband],
    errors: Mapping[str, str],
    computed: Sequence[Computed],
) -> tuple[dict[str, np.ndarray], dict[str, Passband]]:
    """Return the bands' columns and passbands.

    `stored` holds the passbands of a stored catalogue or a model, and `errors` the user's choice of any band's errors.
    """
    raw = reader.raw
    columns: dict[str, np.ndarray] = {}
    passbands = {}
    for request in requests:
        name = request.name
        passbands[name] = _passband(request, stored)
        values, stated = _magnitudes(reader, request)
        if (chosen := errors.get(name) or (errors.get("mW") if np.isnan(stated).all() else None)) is not None:
            is_constant = chosen not in raw.names and is_number(chosen)
            stated = np.full(len(raw), to_number(chosen)) if is_constant else raw.numbers(raw.find(chosen))
            reader.origins[f"{name}_err"] = chosen
        if np.isnan(values).all() and not raw.header:
            raise InputError(f"{raw.source}: no star has a magnitude in {name}. Leave it out of {option('bands')}.")
        stated = stated if raw.header and np.isnan(values).all() else _usable_errors(raw, name, values, stated)
        columns |= {name: np.where(np.isnan(stated), np.nan, values), f"{name}_err": stated}
        if not passbands[name].filter and name not in stored:
            kind = "monochromatic" if passbands[name].wavelength else "having that response, centred"
            raw.notes.append(f"{name} is taken as {kind} at {effective_wavelength(passbands[name]):.3g} µm.")
    if "mW" in errors and errors["mW"] not in (reader.origins.get(f"{name}_err") for name in passbands):
        raw.warnings.append(f"Every band has errors of its own, so {option('column', 'mW_err')} is not used.")
    origins = [reader.origins[name] for name in passbands]
    for origin in (origin for origin in origins if origins.count(origin) > 1):
        raise InputError(f"{raw.source}: two of the bands are the same column, {origin}. Leave one out.")
    _mark_computed(raw, columns, list(passbands), computed)
    return columns, passbands
