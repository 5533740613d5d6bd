"""Reads a user's table of supernovae, which has a row for each light curve."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cepheid_sbi.data import ladder, pantheon
from cepheid_sbi.reading.conditions import Condition, rows_meeting
from cepheid_sbi.reading.covariances import errors_and_correlation
from cepheid_sbi.reading.identity import some_of
from cepheid_sbi.reading.ladder import calibrator_moduli, light_curves, standardisation, supernova_errors
from cepheid_sbi.reading.ladder.exclusion import Excluded
from cepheid_sbi.reading.ladder.supernova_columns import FLAG, KEYS, UNITS, WHERE, SupernovaColumns
from cepheid_sbi.reading.ladder.supernova_errors import COVARIANCE
from cepheid_sbi.reading.ladder.table_columns import open_table, other_redshifts
from cepheid_sbi.reading.options import Matrix, Options
from cepheid_sbi.reading.repeats.supernova_names import supernova_key
from cepheid_sbi.reading.repeats.supernovae import copied_row_warnings
from cepheid_sbi.reading.rows import are_summaries
from cepheid_sbi.reading.tables.cells import is_null, without_mark
from cepheid_sbi.reading.tables.names import simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue, with_notes, with_warnings, without_warning
from simulator.measurements import VELOCITY_ERR, Measurements
from simulator.model.ladder import USUAL_REDSHIFTS
from simulator.support.coded_text import Code
from simulator.support.errors import MAX_ANCHOR_STARS, MAX_SUPERNOVAE, InputError, check_count
from simulator.support.spelling import option

__all__ = ["COVARIANCE", "attach", "attach_sh0es", "raw_table", "split_units"]

_PLAUSIBLE = {"mB": (5.0, 30.0), "mB_err": (1e-4, 3.0), "z": (-0.01, 3.0)}
_REDSHIFTS = ("z", "zhd", "zcmb", "zhel", "zhelio", "redshift")


class SupernovaTable(NamedTuple):
    raw: RawTable
    hashes: dict[str, str]
    covariance: Matrix | None  # over all the table's rows, in their order
    conditions: list[Condition]


def _could_be_supernovae(raw: RawTable, options: Options) -> bool:
    try:
        reader = SupernovaColumns(raw, options.supernova_columns or {}, {})
    except InputError:
        return False
    return reader.has("mB") and reader.has("z")


def raw_table(options: Options, covariance: Matrix | None) -> SupernovaTable | None:
    """Return the user's uninterpreted supernova table, or None if the options name no such table."""
    source = options.supernovae
    if source is None or (isinstance(source, str) and source == ladder.NAME):
        flags = {FLAG: options.supernova_columns, WHERE: options.supernova_where}
        if any(flags.values()) or covariance is not None:
            given = next((option(flag) for flag in flags if flags[flag]), f"The covariance of '{COVARIANCE}'")
            raise InputError(f"{given} describes a table of your own. Give that with {option('supernovae', 'FILE')}")
        return None
    if isinstance(source, str | Path) and not Path(source).is_file():
        raise InputError(f"{source} is not a file. Give a table of supernovae, or '{ladder.NAME}' for the real ones.")
    raw, hashes = open_table(source, "supernovae", options.encoding, lambda raw: _could_be_supernovae(raw, options))
    return SupernovaTable(raw, hashes, covariance, [Condition.parse(text, WHERE) for text in options.supernova_where])


def split_units(
    units: Mapping[str, str], covariates: Sequence[str], table: SupernovaTable | None
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the units that the user gave for the stars' columns, and those for the supernovae's."""
    supernova_units = {key: unit for key, unit in units.items() if table and key in UNITS and key not in covariates}
    return {key: unit for key, unit in units.items() if key not in supernova_units}, supernova_units


def _names(reader: SupernovaColumns) -> np.ndarray:
    """Return the supernova name of each light curve, with one spelling for each supernova."""
    raw = reader.raw
    cells = reader.text("name")
    written = [""] * len(raw) if cells is None else cells.tolist()
    if cells is None and "name" not in reader.chosen:
        raw.warnings.append(
            f"{raw.source} has no column of supernova names, so each row counts as a different supernova. If some are "
            f"light curves of one supernova, H0's error is too small. Name the column with {option(FLAG, 'name=NAME')}"
        )
    names = []
    first_spelling: dict[str, str] = {}
    for number, cell in enumerate(written, 1):
        name = without_mark(pantheon.plain_name(cell) if reader.has_pantheon_terms else cell)
        names.append(f"SN-{number}" if is_null(cell) else first_spelling.setdefault(supernova_key(cell), name))
    respelt = {
        cell: name
        for cell, name in zip(written, names, strict=True)
        if not is_null(cell) and cell.replace("-", "") != name.replace("-", "")
    }
    if respelt:
        listed = ", ".join(f"{cell} as {name}" for cell, name in list(respelt.items())[:20])
        raw.notes.append(f"{len(respelt)} of the supernovae's names were read as another spelling: {listed}.")
    return np.array(names, str)


def _hosts(
    reader: SupernovaColumns, names: np.ndarray, is_flagged: np.ndarray | None, has_modulus: np.ndarray
) -> np.ndarray:
    """Return each light curve's host.

    A calibrator that lacks one gets a host of its own if the row has a modulus, and otherwise the one that SH0ES has.
    """
    raw = reader.raw
    if not reader.has("host") and is_flagged is None and not has_modulus.any():
        raise reader.missing("host", f". If all are in the Hubble flow, say {option(FLAG, 'calibrator=0')}")
    cells = reader.text("host")
    written = [""] * len(raw) if cells is None else cells.tolist()
    hosts = ["" if is_null(cell) else without_mark(cell) for cell in written]
    for row in np.flatnonzero(has_modulus).tolist():
        hosts[row] = hosts[row] or f"host of {names[row]}"
    if is_flagged is None or not (lacking := [row for row in np.flatnonzero(is_flagged).tolist() if not hosts[row]]):
        return np.array(hosts, str)
    known = {supernova_key(name): host for name, host in ladder.calibrator_hosts().items()}
    for row in lacking:
        hosts[row] = known.get(supernova_key(names[row]), "")
        if not hosts[row]:
            raise InputError(
                f"{raw.where(row)}: {names[row]} is flagged as a calibrator, but has no host and is not one of "
                f"SH0ES's. Give it one in a column named host, or leave it out with {option('exclude', names[row])}"
            )
    reader.origins["host"] = " and ".join(filter(None, [reader.origins.get("host"), "the labels of SH0ES's ladder"]))
    raw.notes.append(
        f"{len(lacking)} light curves are flagged as calibrators, and were given the hosts that SH0ES has for them. "
        "For any other supernova to calibrate, it needs its galaxy in a column named host."
    )
    return np.array(hosts, str)


def _in_the_sample(reader: SupernovaColumns, is_calibrator: np.ndarray) -> np.ndarray:
    """Return the mask of the calibrators and of the light curves that the table flags as its Hubble-flow sample."""
    if (is_flagged := reader.flag("flow")) is None:
        return np.ones(len(is_calibrator), bool)
    kept = is_calibrator | is_flagged
    if not kept.any():
        raise InputError(f"{reader.raw.source} has no calibrator, and flags no supernova as in the Hubble flow.")
    if not kept.all():
        reader.raw.notes.append(
            f"Kept the {is_calibrator.sum()} light curves of calibrators and the {np.sum(kept & ~is_calibrator)} that "
            f"{reader.origins['flow']} flags as the Hubble flow, and left out {np.sum(~kept)}. To let ladder.redshifts "
            f"alone choose the flow, give {option(FLAG, 'flow=1')}"
        )
    return kept


def _redshifts(reader: SupernovaColumns) -> np.ndarray:
    """Return the redshifts. Warn if they are heliocentric, and note the choice if there are several columns."""
    raw = reader.raw
    if not reader.has("z"):
        raise reader.missing("z", ". It should be in the CMB frame, and corrected for peculiar velocities.")
    z = reader.numbers("z")
    origin = reader.origins["z"]
    others = [name for name in raw.names if simplify(name) in _REDSHIFTS and name != origin]
    if simplify(origin).startswith("zhel"):
        raw.warnings.append(
            f"{origin} is heliocentric, so the Sun's motion biases H0. Name a redshift in the CMB frame with "
            f"{option(FLAG, 'z=NAME')}"
        )
    elif others and "z" not in reader.chosen:
        why = "is corrected for peculiar velocities" if simplify(origin) == "zhd" else "is taken to be in the CMB frame"
        raw.notes.append(
            f"The supernovae's redshift is {origin}, which {why}, and not {' or '.join(others)}. "
            f"Choose another with {option(FLAG, 'z=NAME')}"
        )
    return z


def _refuse_wrong_rows(reader: SupernovaColumns, supernovae: Measurements) -> None:
    """Raise an error for the first missing or implausible magnitude, error or redshift."""
    raw = reader.raw
    for key, (low, high) in _PLAUSIBLE.items():
        values = supernovae[key]
        is_needed = supernovae.in_flow | (key != "z")
        for row in np.flatnonzero((is_needed & np.isnan(values)) | (values < low) | (values > high))[:1]:
            fault = f"= {values[row]:g} is not between {low:g} and {high:g}"
            if np.isnan(values[row]):
                cell = raw.text(reader.sources[key])[row] if key in reader.sources else ""
                fault = f"is blank ('{cell}' is taken for a placeholder)" if cell and not is_null(cell) else "is blank"
            raise InputError(
                f"{raw.where(row)}: the supernova's {key} {fault}. Correct it, name another column with "
                f"{option(FLAG, f'{key}=NAME')}, or leave the supernova out with "
                f"{option('exclude', supernovae['name'][row])}"
            )


def _without_copies(supernovae: Measurements, raw: RawTable) -> Measurements:
    """Return the light curves without the rows that repeat an earlier row's name, magnitude and error."""
    rows = zip(*(supernovae[key].tolist() for key in ("name", "mB", "mB_err")), strict=True)
    first: dict[tuple[object, ...], int] = {}
    is_copy = np.array([first.setdefault(row, number) != number for number, row in enumerate(rows)])
    if is_copy.any():
        raw.warnings.append(
            f"Left out {is_copy.sum()} rows of {raw.source} that copy another: {some_of(supernovae['name'][is_copy])}."
        )
    return supernovae.select(~is_copy)


def _errors(
    reader: SupernovaColumns,
    table: SupernovaTable,
    names: np.ndarray,
    rows: np.ndarray,
    count: int,
    in_flow: np.ndarray,
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Return the magnitudes' error columns and correlations, for the kept `rows` of a table of `count` rows."""
    correlation = None
    if table.covariance is not None:
        if "mB_err" in reader.chosen:
            raise InputError(f"The supernovae's covariance gives their errors. Leave out {option(FLAG, 'mB_err=...')}")
        errors, correlation = errors_and_correlation(table.covariance, count, "the supernovae")
        errors, correlation = errors[rows], correlation[np.ix_(rows, rows)]
        reader.origins["mB_err"] = "the diagonal of their covariance"
    elif reader.is_pantheon and "mB_err" not in reader.chosen:
        errors, correlation = supernova_errors.from_pantheon_terms(reader, names, in_flow)
    else:
        errors = supernova_errors.from_a_column(reader)
        supernova_errors.warn_of_independent_light_curves(reader, names)
    if correlation is not None:
        np.fill_diagonal(correlation, 1)  # exactly 1, as it is when read back from a file
    columns = {"mB_err": errors}
    if reader.is_pantheon and "mB_err" not in reader.chosen:
        columns[VELOCITY_ERR] = reader.raw.numbers(reader.raw.find(pantheon.VELOCITY_ERROR)) * in_flow
    return columns, correlation


def _read(reader: SupernovaColumns, table: SupernovaTable, excluded: Excluded) -> Measurements:
    """Parse, select and validate the table's light curves, with their errors and any moduli of their hosts."""
    raw = reader.raw
    count = len(raw)
    check_count(f"The number of supernovae in {raw.source}", count, 1, MAX_SUPERNOVAE)
    if not reader.candidates("mB"):
        raise standardisation.no_magnitude(reader)
    reader.column_for("mB")
    names = raw.stars = _names(reader)
    is_excluded, notes = excluded.mask_and_notes(names)
    raw.notes += notes
    is_summary = are_summaries(names)
    if is_summary.any():
        raw.notes.append(f"Left out {raw.listed(is_summary)} of {raw.source}: a summary of the other rows.")
    is_wanted = rows_meeting(raw, table.conditions, WHERE)
    if table.conditions:
        raw.notes.append(f"Kept the {is_wanted.sum()} light curves where {' and '.join(map(str, table.conditions))}.")
    rows = np.flatnonzero(~is_excluded & ~is_summary & is_wanted)
    raw.keep(rows)  # before any cell is parsed, so that a damaged row can be excluded

    mB = reader.numbers("mB")
    z = _redshifts(reader)
    standardisation.refuse_other_quantities(reader, mB, z)
    is_raw = standardisation.is_raw(reader, mB, z)
    is_flagged = reader.flag("calibrator")
    modulus = calibrator_moduli.moduli_of_hosts(reader, is_raw, is_flagged)
    if is_raw:
        names = names.astype(object)
        names[rows] = raw.stars = light_curves.with_namesakes_apart(names[rows], z, raw)
        names = names.astype(str)
    hosts = _hosts(reader, names[rows], is_flagged, modulus > 0)
    is_calibrator = ((hosts != "") & ~(z >= USUAL_REDSHIFTS[0])) | (modulus > 0)
    if is_flagged is not None:
        is_calibrator |= is_flagged
    kept = _in_the_sample(reader, is_calibrator)
    raw.keep(kept)
    rows = rows[kept]

    if not is_raw:
        check_count(f"The number of standardised supernovae in {raw.source}", count, 1, MAX_ANCHOR_STARS)
        errors, correlation = _errors(reader, table, names[rows], rows, count, ~is_calibrator[kept])
    elif table.covariance is None:
        errors, correlation = {"mB_err": supernova_errors.from_a_column(reader)}, None
    else:
        raise InputError(
            "A covariance of the supernovae is for standardised magnitudes, and these are raw. Leave it out."
        )
    columns = {"name": names[rows], "host": hosts[kept], "mB": mB[kept], "mB_err": errors["mB_err"], "z": z[kept]}
    modulus_err = reader.numbers("modulus_err") if np.any(modulus > 0) else modulus[kept]
    columns |= other_redshifts(raw) | errors | {"modulus": modulus[kept], "modulus_err": modulus_err}
    supernovae = Measurements(columns, correlation)
    _refuse_wrong_rows(reader, supernovae)
    if is_raw:
        supernovae = light_curves.with_light_curves(supernovae, reader)
        light_curves.warn_of_cuts(table.conditions, reader)
    if table.covariance is None:  # a covariance already accounts for duplicate measurements
        supernovae = _without_copies(supernovae, raw)
    raw.warnings += copied_row_warnings(supernovae, raw.source)
    return supernovae


def _with_supernovae(catalogue: Catalogue, supernovae: Measurements | None, sources: Sequence[str]) -> Catalogue:
    if catalogue.supernovae:
        catalogue = without_warning(catalogue, Code.APPROXIMATE_SUPERNOVAE)
        catalogue = with_notes(catalogue, "The catalogue's own supernovae were replaced.")
        catalogue = calibrator_moduli.with_moduli_replaced(catalogue, None, anchored=False)
    return replace(catalogue, supernovae=supernovae, sources=tuple(dict.fromkeys((*catalogue.sources, *sources))))


def attach_sh0es(catalogue: Catalogue) -> Catalogue:
    """Return the catalogue with the real ladder's supernovae, in place of any that it has."""
    real = ladder.upper_rungs()
    return with_warnings(_with_supernovae(catalogue, real.supernovae, real.sources), *real.warnings)


def attach(
    catalogue: Catalogue,
    table: SupernovaTable,
    chosen: Mapping[str, str | float],
    units: Mapping[str, str],
    excluded: Excluded,
) -> Catalogue:
    """Return the catalogue with a table's supernovae in place of any that it has, and notes of how they were read."""
    raw = table.raw
    rows = len(raw)
    reader = SupernovaColumns(raw, chosen, units)
    supernovae, moduli = calibrator_moduli.split(_read(reader, table, excluded), reader)
    notes = [f"Read {len(supernovae)} of the {rows} light curves in {raw.source}."]
    if supernovae.is_raw:
        supernovae = light_curves.averaged(supernovae, raw)
    sources = (pantheon.SOURCE, ladder.ROWS_SOURCE) if reader.has_pantheon_terms else ()
    catalogue = replace(_with_supernovae(catalogue, supernovae, sources), hashes={**catalogue.hashes, **table.hashes})
    origins = [
        f"{key} is from {reader.origins[key]}"
        for key in KEYS
        if reader.origins.get(key) and (key != reader.origins[key] or not supernovae.is_raw)
    ]
    if moduli:
        catalogue = calibrator_moduli.with_moduli_replaced(catalogue, moduli, anchored=False)
    notes += [f"Of these supernovae, {'; '.join(origins)}."] if origins else []
    if unused := [name for column, name in enumerate(raw.names) if name and column not in raw.used]:
        notes.append(f"The supernovae's columns that were not used: {', '.join(unused[:100])}.")
    return with_warnings(with_notes(catalogue, *notes, *raw.notes), *raw.warnings)
