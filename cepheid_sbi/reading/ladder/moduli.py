"""Reads tables of published distance moduli, each by one method and calibrated in one anchor."""

from collections.abc import Mapping, Sequence

import numpy as np

from cepheid_sbi.reading.identity import renamed, some_of
from cepheid_sbi.reading.ladder.calibrator_moduli import with_moduli_replaced
from cepheid_sbi.reading.ladder.table_columns import TableColumns, TableSource
from simulator.catalogue import Catalogue, with_notes, with_warnings
from simulator.measurements import ANCHOR_ERR, ASSUMED_MODULUS, CALIBRATION_ERR, MODULI, Measurements
from simulator.support.errors import InputError, suggest
from simulator.support.galaxy_names import galaxy_key, respellings

_KEYS = ("host", "method", "anchor", "source", "modulus", "modulus_err", "distance", "distance_err", ANCHOR_ERR)
FLAG = "moduli-column"
MILKY_WAY = {"mw", "milkyway"}  # the anchor that stands for parallaxes, whose modulus is arbitrary
_MODULI = (5.0, 45.0)  # mag; the plausible range
_MAX_ERROR = 3.0  # mag


def _rows(table: TableColumns) -> Measurements:
    """Return a table's rows, among them those whose host is their anchor."""
    count = len(table.raw)
    labels = {"host": table.text("host" if table.has("host") or not table.has("name") else "name")}
    labels |= {key: table.text(key) for key in ("method", "anchor")}
    table.raw.stars = labels["host"]
    for key, cells in labels.items():
        table.refuse(cells == "", f"needs a {key}")
    table.refuse_summaries(labels["host"])
    labels["source"] = table.text("source") if table.has("source") else np.full(count, "")
    if {"modulus", "distance"} <= table.chosen.keys():
        raise InputError("Name the published moduli's modulus or their distance, and not both.")
    is_a_distance = "distance" in table.chosen or (table.has("distance") and not table.has("modulus"))
    is_parallaxes = np.array([galaxy_key(host) in MILKY_WAY for host in labels["host"].tolist()])
    moduli, errors = table.measured("distance" if is_a_distance else "modulus", may_be_zero=is_parallaxes)
    is_implausible = ((moduli < _MODULI[0]) & ~is_parallaxes) | (moduli > _MODULI[1])
    table.refuse(is_implausible, "needs a modulus from {:g} to {:g} mag".format(*_MODULI))
    table.refuse(errors > _MAX_ERROR, f"needs an error of at most {_MAX_ERROR:g} mag")
    geometric = table.numbers(ANCHOR_ERR) if table.has(ANCHOR_ERR) else np.full(count, np.nan)
    table.refuse(geometric <= 0, f"needs a positive or a blank {ANCHOR_ERR}")
    numbers = {"magnitude": moduli, "magnitude_err": errors, "z": np.full(count, np.nan), ANCHOR_ERR: geometric}
    return Measurements({"name": labels["host"], **labels, **numbers})


def _with_one_spelling(rows: Measurements) -> Measurements:
    """Return the rows with one spelling for each galaxy, and one case for each method and source."""
    galaxies = respellings([*rows["anchor"].tolist(), *rows["host"].tolist()])
    columns = {key: renamed(rows[key], galaxies) for key in ("host", "anchor")}
    for key in ("method", "source"):
        first: dict[str, str] = {}
        columns[key] = np.array([first.setdefault(cell.casefold(), cell) for cell in rows[key].tolist()], str)
    return rows.with_columns(**columns)


def _calibrations(rows: Measurements) -> list[str]:
    """Return a phrase for each row that names its method, its anchor and any source."""
    labels = zip(*(rows[key].tolist() for key in ("method", "anchor", "source")), strict=True)
    return [f"{method} from {anchor}" + (f" ({source})" if source else "") for method, anchor, source in labels]


def _without_copies(rows: Measurements) -> tuple[Measurements, list[str]]:
    """Drop the rows that repeat another, with a warning, and refuse two different values of one measurement."""
    first: dict[str, int] = {}
    labels = [f"{host} by {label}" for host, label in zip(rows["host"].tolist(), _calibrations(rows), strict=True)]
    original = np.array([first.setdefault(label, row) for row, label in enumerate(labels)])
    for key in ("magnitude", "magnitude_err"):
        for row in np.flatnonzero(rows[key] != rows[key][original])[:1]:
            raise InputError(
                f"The published moduli have two different rows for {labels[row]}. Keep one, or give each its source."
            )
    is_copy = original != np.arange(len(rows))
    repeated = some_of(np.array(labels)[is_copy & (rows["host"] != rows["anchor"])])
    return rows.select(~is_copy), [f"Left out the published moduli that copy another: {repeated}."] if repeated else []


def _with_calibrations(rows: Measurements) -> tuple[Measurements, list[str]]:
    """Move each row whose host is its anchor into the columns of the rows that it calibrates, and warn of any lack."""
    labels = np.array(_calibrations(rows))
    is_calibration = rows["host"] == rows["anchor"]
    if is_calibration.all():
        raise InputError("In every row of the published moduli the host is the anchor. Add the other galaxies.")
    columns = {ASSUMED_MODULUS: np.full(len(rows), np.nan), CALIBRATION_ERR: np.zeros(len(rows))}
    columns[ANCHOR_ERR] = rows[ANCHOR_ERR].copy()
    warnings = []
    for row in np.flatnonzero(is_calibration):
        calibrated = labels == labels[row]
        is_alike = (rows["method"] == rows["method"][row]) & (rows["anchor"] == rows["anchor"][row])
        uncalibrated = is_alike & ~np.isin(labels, labels[is_calibration])
        if uncalibrated.any() and not np.any(calibrated & ~is_calibration):
            raise InputError(
                f"The anchor's row for {labels[row]} calibrates no other row, and {some_of(labels[uncalibrated])} has "
                "no such row. Give it the source of the rows that it calibrates, or remove it."
            )
        columns[ASSUMED_MODULUS][calibrated] = rows["magnitude"][row]
        columns[CALIBRATION_ERR][calibrated] = rows["magnitude_err"][row]
        columns[ANCHOR_ERR][calibrated & np.isnan(rows[ANCHOR_ERR])] = rows[ANCHOR_ERR][row]
    columns["name"] = np.char.add(np.char.add(rows["host"], " by "), rows["method"])
    if lacking := some_of(labels[columns[CALIBRATION_ERR] == 0]):
        warnings.append(
            f"The published moduli have no row whose host is the anchor for {lacking}. Their hosts then share no error "
            "of calibration, so H0's error is too small. Add that row, with the method's error in the anchor."
        )
    return rows.with_columns(**columns).select(~is_calibration), warnings


def open_moduli(source: TableSource, encoding: str | None, chosen: Mapping[str, str | float]) -> TableColumns:
    for key in (key for key in chosen if key not in _KEYS):
        raise InputError(f"'{key}' is not a column of published moduli. {suggest(key, _KEYS)}")
    return TableColumns(source, "published moduli", encoding, chosen, FLAG)


def attach(catalogue: Catalogue, tables: Sequence[TableColumns]) -> Catalogue:
    """Return the catalogue with the distance moduli in `tables`, which replace its earlier ones that name an anchor."""
    if MODULI in catalogue.indicators and np.any(catalogue.indicators[MODULI]["anchor"] != ""):
        catalogue = with_notes(catalogue, "The catalogue's own published moduli were replaced.")
    rows = None
    for table in tables:
        rows = _rows(table) if rows is None else rows.joined(_rows(table))
        catalogue = table.noted_in(catalogue)
    assert rows
    rows, of_copies = _without_copies(_with_one_spelling(rows))
    rows, of_calibrations = _with_calibrations(rows)
    catalogue = with_moduli_replaced(catalogue, rows, anchored=True)
    return with_warnings(catalogue, *of_copies, *of_calibrations)
