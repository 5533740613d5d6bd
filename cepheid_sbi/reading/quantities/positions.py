"""Reads sky positions in any supported form, and converts them to Galactic coordinates."""

import re
from contextlib import suppress

import numpy as np

from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables.cells import is_null, to_number
from cepheid_sbi.reading.tables.names import simplify, unit_text
from simulator.support.errors import InputError
from simulator.support.spelling import option

_SEXAGESIMAL = re.compile(r"([-+−–]?) ?(\d{1,3})[:\shd°]{1,2}(\d\d?)[:\sm'′]{1,2}(\d\d?(?:[.,]\d*)?)[s\"″]?")
_IN_PARTS = {"ra": ("rah", "ram", "ras"), "dec": ("ded decd", "dem decm", "des decs")}
_SIGN_COLUMNS = ("de-", "dec-", "de_", "design", "decsign", "de_sign", "dec_sign")
_SAME_ANGLE = 0.03  # deg; allows for rounding and proper motion, and is far below any scale of the model


def galactic(reader: Columns, has_parallaxes: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return Galactic longitude and latitude in degrees, or NaN if the table has no positions."""
    for key in ("l", "b", "ra", "dec"):
        _choose_among_duplicates(reader, key)
    if reader.has("l") and reader.has("b") and not {"ra", "dec"} & reader.chosen.keys() and not _are_bands(reader):
        return reader.numbers("l"), reader.numbers("b")
    raw = reader.raw
    ra = _angle(reader, "ra")
    dec = _angle(reader, "dec")
    if ra is None or dec is None:
        return np.full(len(raw), np.nan), np.full(len(raw), np.nan)
    for row in np.flatnonzero(np.abs(dec) > 90)[:1]:
        raise InputError(f"{raw.where(row)}: the declination {dec[row]:g} is beyond ±90°.")
    if has_parallaxes and np.isfinite(ra + dec).any() and np.nanmax(ra) <= 24 and _unit_is_assumed(reader):
        _check_ra_unit(reader, ra, dec)
    return _to_galactic(ra, dec)


def _choose_among_duplicates(reader: Columns, key: str) -> None:
    """If several columns hold the same sky coordinate, use the one with the fewest blanks."""
    raw = reader.raw
    columns = [i for i in reader.candidates(key) if raw.names[i].lower() not in _SIGN_COLUMNS]
    if len(columns) < 2:
        return
    angles = {}
    for column in columns:
        trial = reader.trial_copy(**{key: raw.label(column)})
        with suppress(InputError):
            angles[column] = trial.numbers(key) if key in ("l", "b") else _angle(trial, key)
    readable = {column: angle for column, angle in angles.items() if angle is not None}
    if not readable:
        return
    best = min(readable, key=lambda i: (np.isnan(readable[i]).sum(), not raw.names[i].startswith("_")))
    with np.errstate(invalid="ignore"):
        gaps = (np.array(list(readable.values())) - readable[best] + 180) % 360 - 180
    differ = np.any(np.abs(gaps) > _SAME_ANGLE)
    is_computed = raw.names[best].startswith("_")  # computed by VizieR, which parses more angle formats
    if not differ and (is_computed or len(readable) == len(columns)):
        reader.taken |= set(columns) - {best}


def _to_galactic(ra: np.ndarray, dec: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from astropy.coordinates import SkyCoord

    with np.errstate(invalid="ignore"):
        place = SkyCoord(np.where(np.isinf(ra), np.nan, ra), dec, unit="deg").galactic
    return place.l.deg, place.b.deg


def _are_bands(reader: Columns) -> bool:
    """Return whether columns L and B are magnitudes, judged against RA and Dec if present, or else by their values."""
    raw = reader.raw
    columns = [reader.candidates(key)[0] for key in "lb"]
    if {"l", "b"} & reader.chosen.keys() or not {raw.names[column] for column in columns} & {"L", "B"}:
        return False
    l, b = (raw.numbers(column) for column in columns)
    ra = _angle(reader, "ra")
    dec = _angle(reader, "dec")
    if ra is not None and dec is not None and not np.any(np.abs(dec) > 90):
        are_bands = np.mean(np.abs(_to_galactic(ra, dec)[1] - b) < 0.5) < 0.5
    else:
        are_bands = np.mean((b > 2) & (b < 30) & (l > 0) & (l < b)) > 0.7
    if are_bands:
        raw.used -= set(columns)
        raw.notes.append(f"L and B are taken for magnitudes. If they are positions, give {option('column', 'l=L')}")
    return bool(are_bands)


def _unit_is_assumed(reader: Columns) -> bool:
    """Return whether RA is a decimal column without a stated unit."""
    if "ra" in reader.units or not (columns := reader.candidates("ra")):
        return False
    stated = reader.unit_of(columns[0]) or "deg" in simplify(reader.raw.names[columns[0]])
    return not stated and _sexagesimal(reader.raw.text(columns[0])) is None


def _check_ra_unit(reader: Columns, ra: np.ndarray, dec: np.ndarray) -> None:
    """Refuse or warn of an RA that may be in hours. The likelier unit puts Cepheids nearer the Galactic plane."""
    as_degrees, as_hours = (np.nanmedian(np.abs(_to_galactic(factor * ra, dec)[1])) for factor in (1, 15))
    message = (
        f"every {reader.origins['ra']} is below 24, so it may be in hours. Say {option('unit', 'ra=h')} or "
        f"{option('unit', 'ra=deg')}"
    )
    if as_hours < as_degrees:
        raise InputError(f"{reader.raw.source}: {message}")
    if as_degrees > 10:
        reader.raw.warnings.append(f"Positions were read in degrees, but {message}")


def _angle(reader: Columns, key: str) -> np.ndarray | None:
    """Return RA or Dec in degrees, or None if it is absent. A sexagesimal RA is in hours unless stated otherwise."""
    to_degrees = 15 if key == "ra" and unit_text(reader.units.get(key, "")) != "deg" else 1
    candidates = [i for i in reader.candidates(key) if reader.raw.names[i].lower() not in _SIGN_COLUMNS]
    if len(candidates) < len(reader.candidates(key)):
        reader.taken |= set(reader.candidates(key)) - set(candidates)
    if not reader.has(key):
        parts = _from_parts(reader, key)
        return None if parts is None else to_degrees * parts
    cells = reader.text(key)
    sexagesimal = None if cells is None else _sexagesimal(cells)
    return reader.numbers(key) if sexagesimal is None else to_degrees * sexagesimal


def _sexagesimal(cells: np.ndarray) -> np.ndarray | None:
    """Parse sexagesimal cells into decimal hours or degrees, or return None if the column is not sexagesimal."""
    matches = []
    for cell in cells.tolist():
        matches.append(match := _SEXAGESIMAL.fullmatch(cell))
        if not (match or is_null(cell)):
            return None
    signed = [
        (1 if m[1] in "+" else -1) * (int(m[2]) + int(m[3]) / 60 + to_number(m[4]) / 3600) if m else np.nan
        for m in matches
    ]
    return np.array(signed) if any(matches) else None


def _from_parts(reader: Columns, key: str) -> np.ndarray | None:
    """Combine CDS's columns RAh, RAm and RAs, or DE-, DEd, DEm and DEs. The sign is read as text, to keep −00°."""
    raw = reader.raw
    parts = [[i for i, name in enumerate(raw.names) if simplify(name) in names.split()] for names in _IN_PARTS[key]]
    if not (parts[0] and parts[1]):
        return None
    columns = [matches[0] for matches in parts if matches]
    signs = [i for i, name in enumerate(raw.names) if name.lower() in _SIGN_COLUMNS and key == "dec"][:1]
    size = sum(np.abs(raw.numbers(column)) / 60**power for power, column in enumerate(columns))
    is_south = np.any([[cell[:1] in ("-", "−", "–") for cell in raw.text(i)] for i in (*signs, columns[0])], axis=0)
    raw.used |= set(signs)
    reader.origins[key] = ", ".join(raw.names[i] for i in (*signs, *columns))
    return np.where(is_south, -size, size)
