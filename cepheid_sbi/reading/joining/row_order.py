"""Reorders each covariance matrix from the rows of its input file to the rows of the cross-matched table."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cepheid_sbi.reading import covariances
from cepheid_sbi.reading.ladder import supernova_errors
from cepheid_sbi.reading.options import Matrix, Options
from cepheid_sbi.reading.quantities import labels
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.support.errors import InputError
from simulator.support.galaxy_names import galaxy_key
from simulator.support.spelling import option

_POPULATION_KEYS = ("population", "host", "parallax", "parallax_err")  # the columns that decide a star's population


class MatchedFile(NamedTuple):
    whole: RawTable  # before any row was cut
    rows: np.ndarray  # the index into `whole` of each row of the matched table
    options: Options


def _populations(raw: RawTable, options: Options) -> np.ndarray:
    """Return each row's population, as the reader will find it."""
    chosen = {}
    for key, column in (options.columns or {}).items():
        with suppress(InputError):  # the column belongs to another file
            if key in _POPULATION_KEYS:
                chosen[key] = raw.label(raw.find(str(column)))
    units = {key: unit for key, unit in (options.units or {}).items() if key in _POPULATION_KEYS}
    reader = Columns(raw, chosen, units, ()).trial_copy()
    return labels.populations(reader, None, options.population, list(options.covariances or ()))


def _file_of(name: str, files: Sequence[MatchedFile]) -> tuple[MatchedFile, Matrix]:
    """Return the first file that was given the covariance of `name`, and that covariance."""
    given = [(file, matrices[name]) for file in files if name in (matrices := file.options.covariances or {})]
    file, source = given[0]
    for _, other in given[1:]:
        if other is not source and not (isinstance(other, str | Path) and str(other) == str(source)):
            raise InputError(f"{name} has two covariances. Give {option('covariance')} with one file only.")
    return file, source


def covariances_in_matched_order(files: Sequence[MatchedFile], table: RawTable, options: Options) -> dict[str, Matrix]:
    """Return each galaxy's covariance in the row order of the matched `table`, and note which file's order it had.

    An input matrix follows its file's row order, and covers all rows, the galaxy's rows, or the galaxy's matched rows.
    """
    ordered = dict(options.covariances or {})
    galaxies = [name for name in ordered if options.supernovae is None or name != supernova_errors.COVARIANCE]
    for name in galaxies:
        file, source = _file_of(name, files)
        population = _populations(table, options)
        wanted = file.rows[population == covariances.population_called(name, np.unique(population).tolist())]
        in_file = [galaxy_key(label) == galaxy_key(name) for label in _populations(file.whole, options).tolist()]
        matrix = covariances.load_matrix(source, name)
        layouts = (np.arange(len(file.whole)), np.flatnonzero(in_file), np.sort(wanted))
        fitting = [rows for rows in layouts if matrix.shape == (len(rows),) * 2 and np.isin(wanted, rows).all()]
        if not fitting:
            count = sum(in_file) or len(file.whole)
            raise InputError(
                f"The covariance of {name} follows the rows of {file.whole.source}, so it must be {count} × {count}; "
                f"it is {matrix.shape}. Give it after the file whose rows it is for."
            )
        indices = np.searchsorted(fitting[0], wanted)
        ordered[name] = matrix[np.ix_(indices, indices)]
        table.notes.append(f"The covariance of {name} is taken in the row order of {file.whole.source}.")
    return ordered
