"""A user's table of supernovae, with a row for each light curve."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from cepheid_sbi.data import ladder, pantheon
from cepheid_sbi.reading.covariances import errors_and_correlation
from cepheid_sbi.reading.identity import some_of
from cepheid_sbi.reading.ladder import standardisation, supernova_errors
from cepheid_sbi.reading.ladder.exclusion import Excluded
from cepheid_sbi.reading.ladder.supernova_columns import FLAG, KEYS, UNITS, SupernovaColumns
from cepheid_sbi.reading.ladder.supernova_errors import COVARIANCE
from cepheid_sbi.reading.options import Matrix, Options
from cepheid_sbi.reading.repeats.supernova_names import supernova_key
from cepheid_sbi.reading.repeats.supernovae import doubts_about_copies
from cepheid_sbi.reading.rows import are_summaries
from cepheid_sbi.reading.tables import files, libraries
from cepheid_sbi.reading.tables.cells import is_null, without_mark
from cepheid_sbi.reading.tables.delimited import NoHeader
from cepheid_sbi.reading.tables.names import simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue, with_notes, with_warnings, without_warning
from simulator.model.ladder import USUAL_REDSHIFTS
from simulator.supernovae import Supernovae
from simulator.support.coded_text import Code
from simulator.support.errors import MAX_ANCHOR_STARS, InputError, check_count
from simulator.support.spelling import option

__all__ = ["COVARIANCE", "attach", "attach_sh0es", "raw_table", "split_units"]

_PLAUSIBLE = {"mB": (5.0, 30.0), "mB_err": (1e-4, 3.0), "z": (-0.01, 3.0)}
_REDSHIFTS = ("z", "zhd", "zcmb", "zhel", "zhelio", "redshift")


class SupernovaTable(NamedTuple):
    raw: RawTable
    hashes: dict[str, str]
    covariance: Matrix | None  # over the rows as the table has them


def _table_in_file(content: bytes, path: Path, options: Options) -> RawTable:
    # The encoding may be meant for the stars' file alone, so it does not apply to Unicode.
    is_unicode = b"\0" in content or content.decode("utf-8", "ignore").encode() == content
    try:
        tables = files.tables_in(content, path, None if is_unicode else options.encoding)
    except NoHeader:
        raise InputError(f"{path} has no header. Add a line of column names, such as name,host,mB,mB_err,z.") from None
    if len(tables) == 1:
        return tables[0]
    likely = [raw for raw in tables if _could_be_supernovae(raw, options)]
    if len(likely) != 1:
        raise InputError(f"{path} holds {len(tables)} tables. Save the supernovae's by itself.")
    likely[0].notes.append(f"Of the {len(tables)} tables in {path}, only table {likely[0].number} has supernovae.")
    return likely[0]


def _could_be_supernovae(raw: RawTable, options: Options) -> bool:
    try:
        found = SupernovaColumns(raw, options.supernova_columns or {}, {})
    except InputError:
        return False
    return found.has("mB") and found.has("z")


def raw_table(options: Options, covariance: Matrix | None) -> SupernovaTable | None:
    """Return the user's table of supernovae as it was found, or None if the options name no such table."""
    source = options.supernovae
    if source is None or (isinstance(source, str) and source == ladder.NAME):
        if options.supernova_columns or covariance is not None:
            given = option(FLAG) if options.supernova_columns else f"The covariance of '{COVARIANCE}'"
            raise InputError(f"{given} describes a table of your own. Give that with {option('supernovae', 'FILE')}")
        return None
    if isinstance(source, str | Path):
        if not (path := Path(source)).is_file():
            raise InputError(f"{path} is not a file. Give a table of supernovae, or '{ladder.NAME}' for the real ones.")
        content = files.content_of(path)
        hashes = {path.name: hashlib.sha256(content).hexdigest()}
        return SupernovaTable(_table_in_file(content, path, options), hashes, covariance)
    if not (isinstance(source, Table) or hasattr(source, "to_records")):
        raise InputError(f"Expected a file, a Table or a DataFrame of supernovae, not a {type(source).__name__}.")
    convert = libraries.from_table if isinstance(source, Table) else libraries.from_data_frame
    return SupernovaTable(convert(source, "the supernovae's table"), {}, covariance)


def split_units(
    units: Mapping[str, str], covariates: Sequence[str], table: SupernovaTable | None
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the units that the user gave for the stars' columns, and those for the supernovae's."""
    of_supernovae = {key: unit for key, unit in units.items() if table and key in UNITS and key not in covariates}
    return {key: unit for key, unit in units.items() if key not in of_supernovae}, of_supernovae


def _names(found: SupernovaColumns) -> np.ndarray:
    """Return the supernova name of each light curve, with one spelling for each supernova."""
    raw = found.raw
    cells = found.text("name")
    written = [""] * len(raw) if cells is None else cells.tolist()
    if cells is None and "name" not in found.chosen:
        raw.warnings.append(
            f"{raw.source} has no column of supernova names, so each row counts as a different supernova. If some are "
            f"light curves of one supernova, H0's error is too small. Name the column with {option(FLAG, 'name=NAME')}"
        )
    names = []
    first_spelling: dict[str, str] = {}
    for number, cell in enumerate(written, 1):
        name = without_mark(pantheon.plain_name(cell) if found.is_pantheon else cell)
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


def _hosts(found: SupernovaColumns, names: np.ndarray, is_flagged: np.ndarray | None) -> np.ndarray:
    """Return each light curve's host. A flagged calibrator that lacks one gets the host that SH0ES gives it."""
    raw = found.raw
    if not found.has("host") and is_flagged is None:
        raise found.missing("host", f". If all are in the Hubble flow, say {option(FLAG, 'calibrator=0')}")
    cells = found.text("host")
    written = [""] * len(raw) if cells is None else cells.tolist()
    hosts = ["" if is_null(cell) else without_mark(cell) for cell in written]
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
    found.origins["host"] = " and ".join(filter(None, [found.origins.get("host"), "the labels of SH0ES's ladder"]))
    raw.notes.append(
        f"{len(lacking)} light curves are flagged as calibrators, and were given the hosts that SH0ES has for them. "
        "For any other supernova to calibrate, it needs its galaxy in a column named host."
    )
    return np.array(hosts, str)


def _in_the_sample(found: SupernovaColumns, is_calibrator: np.ndarray) -> np.ndarray:
    """Return the mask of the calibrators and of the light curves that the table flags as its Hubble-flow sample."""
    if (is_flagged := found.flag("flow")) is None:
        return np.ones(len(is_calibrator), bool)
    kept = is_calibrator | is_flagged
    if not kept.any():
        raise InputError(f"{found.raw.source} has no calibrator, and flags no supernova as in the Hubble flow.")
    if not kept.all():
        found.raw.notes.append(
            f"Kept the {is_calibrator.sum()} light curves of calibrators and the {np.sum(kept & ~is_calibrator)} that "
            f"{found.origins['flow']} flags as the Hubble flow, and left out {np.sum(~kept)}. To let ladder.redshifts "
            f"alone choose the flow, give {option(FLAG, 'flow=1')}"
        )
    return kept


def _redshifts(found: SupernovaColumns) -> np.ndarray:
    raw = found.raw
    if not found.has("z"):
        raise found.missing("z", ". It should be in the CMB frame, and corrected for peculiar velocities.")
    z = found.numbers("z")
    origin = found.origins["z"]
    others = [name for name in raw.names if simplify(name) in _REDSHIFTS and name != origin]
    if simplify(origin).startswith("zhel"):
        raw.warnings.append(
            f"{origin} is heliocentric, so the Sun's motion biases H0. Name a redshift in the CMB frame with "
            f"{option(FLAG, 'z=NAME')}"
        )
    elif others and "z" not in found.chosen:
        why = "is corrected for peculiar velocities" if simplify(origin) == "zhd" else "is taken to be in the CMB frame"
        raw.notes.append(
            f"The supernovae's redshift is {origin}, which {why}, and not {' or '.join(others)}. "
            f"Choose another with {option(FLAG, 'z=NAME')}"
        )
    return z


def _refuse_wrong_rows(found: SupernovaColumns, supernovae: Supernovae) -> None:
    raw = found.raw
    for key, (low, high) in _PLAUSIBLE.items():
        values = supernovae[key]
        is_needed = supernovae.in_flow | (key != "z")
        for row in np.flatnonzero((is_needed & np.isnan(values)) | (values < low) | (values > high))[:1]:
            fault = f"= {values[row]:g} is not between {low:g} and {high:g}"
            if np.isnan(values[row]):
                cell = raw.text(found.sources[key])[row] if key in found.sources else ""
                fault = f"is blank ('{cell}' is taken for a placeholder)" if cell and not is_null(cell) else "is blank"
            raise InputError(
                f"{raw.where(row)}: the supernova's {key} {fault}. Correct it, name another column with "
                f"{option(FLAG, f'{key}=NAME')}, or leave the supernova out with "
                f"{option('exclude', supernovae['name'][row])}"
            )


def _without_copies(supernovae: Supernovae, raw: RawTable) -> Supernovae:
    """Return the light curves without the rows that repeat an earlier row's name, magnitude and error."""
    rows = zip(*(supernovae[key].tolist() for key in ("name", "mB", "mB_err")), strict=True)
    first: dict[tuple[object, ...], int] = {}
    is_copy = np.array([first.setdefault(row, number) != number for number, row in enumerate(rows)])
    if is_copy.any():
        raw.warnings.append(
            f"Left out {is_copy.sum()} rows of {raw.source} that copy another: {some_of(supernovae['name'][is_copy])}."
        )
    return supernovae.select(~is_copy)


def _read(found: SupernovaColumns, covariance: Matrix | None, excluded: Excluded) -> Supernovae:
    raw = found.raw
    count = len(raw)
    check_count(f"The number of supernovae in {raw.source}", count, 1, MAX_ANCHOR_STARS)
    if not found.candidates("mB"):
        raise standardisation.no_magnitude(found)
    found.one("mB")
    names = raw.stars = _names(found)
    is_excluded, notes = excluded.among(names)
    raw.notes += notes
    is_summary = are_summaries(names)
    if is_summary.any():
        raw.notes.append(f"Left out {raw.listed(is_summary)} of {raw.source}: a summary of the other rows.")
    rows = np.flatnonzero(~is_excluded & ~is_summary)
    raw.keep(rows)  # before any cell is parsed, so that a damaged row can be excluded

    mB = found.numbers("mB")
    z = _redshifts(found)
    standardisation.refuse_other_quantities(found, mB, z)
    standardisation.check_standardised(found, mB, z)
    is_flagged = found.flag("calibrator")
    hosts = _hosts(found, names[rows], is_flagged)
    is_calibrator = (hosts != "") & ~(z >= USUAL_REDSHIFTS[0])
    if is_flagged is not None:
        is_calibrator |= is_flagged
    kept = _in_the_sample(found, is_calibrator)
    raw.keep(kept)
    rows = rows[kept]

    correlation = None
    if covariance is not None:
        if "mB_err" in found.chosen:
            raise InputError(f"The supernovae's covariance gives their errors. Leave out {option(FLAG, 'mB_err=...')}")
        errors, correlation = errors_and_correlation(covariance, count, "the supernovae")
        errors, correlation = errors[rows], correlation[np.ix_(rows, rows)]
        found.origins["mB_err"] = "the diagonal of their covariance"
    elif found.is_pantheon and "mB_err" not in found.chosen:
        errors, correlation = supernova_errors.from_pantheons_terms(found, names[rows], ~is_calibrator[kept])
    else:
        errors = supernova_errors.from_a_column(found, names[rows])
    if correlation is not None:
        np.fill_diagonal(correlation, 1)  # as a file gives it back
    columns = {"name": names[rows], "host": hosts[kept], "mB": mB[kept], "mB_err": errors, "z": z[kept]}
    supernovae = Supernovae(columns, correlation)
    _refuse_wrong_rows(found, supernovae)
    if covariance is None:  # a covariance says how far two equal rows are one measurement
        supernovae = _without_copies(supernovae, raw)
    raw.warnings += doubts_about_copies(supernovae, raw.source)
    return supernovae


def _replaced(catalogue: Catalogue, supernovae: Supernovae | None, sources: Sequence[str]) -> Catalogue:
    if catalogue.supernovae:
        catalogue = without_warning(catalogue, Code.APPROXIMATE_SUPERNOVAE)
        catalogue = with_notes(catalogue, "The catalogue's own supernovae were replaced.")
    return replace(catalogue, supernovae=supernovae, sources=tuple(dict.fromkeys((*catalogue.sources, *sources))))


def attach_sh0es(catalogue: Catalogue) -> Catalogue:
    """Return the catalogue with the real ladder's supernovae, in place of any that it has."""
    real = ladder.upper_rungs()
    return with_warnings(_replaced(catalogue, real.supernovae, real.sources), *real.warnings)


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
    found = SupernovaColumns(raw, chosen, units)
    supernovae = _read(found, table.covariance, excluded)
    sources = (pantheon.SOURCE, ladder.ROWS_SOURCE) if found.is_pantheon else ()
    catalogue = replace(_replaced(catalogue, supernovae, sources), hashes={**catalogue.hashes, **table.hashes})
    origins = [f"{key} is from {found.origins[key]}" for key in KEYS if found.origins.get(key)]
    notes = [f"Read {len(supernovae)} of the {rows} light curves in {raw.source}."]
    notes.append(f"Of these supernovae, {'; '.join(origins)}.")
    if unused := [name for column, name in enumerate(raw.names) if name and column not in raw.used]:
        notes.append(f"The supernovae's columns that were not used: {', '.join(unused[:100])}.")
    return with_warnings(with_notes(catalogue, *notes, *raw.notes), *raw.warnings)
