"""Reads each star's name and population."""

import numpy as np

from cepheid_sbi.reading.identity import galaxies_named_by
from cepheid_sbi.reading.quantities import galaxies
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables.cells import is_null, without_mark
from simulator.model.description import Model
from simulator.support.spelling import option

DEFAULT_POPULATION = "MW"


def default_population(model: Model | None) -> str:
    """Return the population of unlabelled stars: the model's only main campaign, or else MW."""
    campaigns = [name for name in model.single_stars or model.campaigns if not model.is_overtone(name)] if model else []
    return campaigns[0] if len(campaigns) == 1 else DEFAULT_POPULATION


def populations(reader: Columns, model: Model | None, given: str | None, with_covariances: list[str]) -> np.ndarray:
    """Return each star's population: the `given` name, or else from a population or host column, or the default."""
    galaxies.ignore_false_host_columns(reader)
    if given:
        return np.full(len(reader.raw), " ".join(given.split()))
    column = reader.text("population")
    default = default_population(model)
    if column is None and default not in with_covariances:
        column = galaxies.by_host(reader, default)
    if column is None:
        return np.full(len(reader.raw), default)
    return galaxies.unify_spellings(reader, column, galaxies_named_by(model) if model else [])


def names(reader: Columns, population: np.ndarray) -> np.ndarray:
    """Return each star's name. A star without a name is called star-N, after its row."""
    raw = reader.raw
    written = reader.text("name")
    numbered = np.char.add("star-", (np.arange(len(raw)) + 1).astype(str))
    if written is None:
        return numbered
    if not raw.header:
        written = _unique_across_hosts(reader, _without_footnote_marks(reader, written), population)
        if np.any(np.char.find(written, "e+1") > 0):
            raw.warnings.append(f"{reader.origins['name']} was saved as floating-point numbers, and has lost digits.")
    raw.stars = np.where(written == "", numbered, written)
    return raw.stars


def _without_footnote_marks(reader: Columns, written: np.ndarray) -> np.ndarray:
    """Return the names without footnote marks, and with an empty string for each null cell."""
    written = np.where([not name[-1:].isdigit() and is_null(name) for name in written.tolist()], "", written)
    plain = np.array(
        [name if name[-1:].isdigit() and "^" not in name else without_mark(name) for name in written.tolist()], str
    )
    if not (marked := plain != written).any() or len(set(plain)) < len(set(written)):
        return written
    reader.raw.notes.append(f"A footnote mark was taken off the name in {reader.raw.listed(marked)}.")
    return plain


def _numbered_within_hosts(reader: Columns, written: np.ndarray, population: np.ndarray) -> np.ndarray | None:
    """Return the names with a running number in each galaxy whose stars all have one name, or None if not needed."""
    hosts = [host for host, count in zip(*np.unique(population, return_counts=True), strict=True) if count > 2]
    single_name_hosts = [
        host for host in hosts if len(names := set(written[population == host].tolist())) == 1 and any(names)
    ]
    if reader.has("parallax") or not single_name_hosts:
        return None
    numbered = written.astype(object)
    for host in single_name_hosts:
        rows = np.flatnonzero(population == host)
        numbered[rows] = [f"{written[row]}-{number}" for number, row in enumerate(rows, 1)]
    reader.raw.notes.append(f"The stars of {', '.join(single_name_hosts)} all have one name, so they were numbered.")
    return _unique_across_hosts(reader, numbered.astype(str), population)


def _unique_across_hosts(reader: Columns, written: np.ndarray, population: np.ndarray) -> np.ndarray:
    """Prefix the host to identifiers that restart in each galaxy. Other duplicate names are left, to be refused."""
    raw = reader.raw
    has_name = written != ""
    if len(set(written[has_name].tolist())) == has_name.sum():
        return written
    if (numbered := _numbered_within_hosts(reader, written, population)) is not None:
        return numbered
    may_restart = not reader.has("parallax") or np.char.isdigit(written[has_name]).all()
    hosts = [(raw.names[column], raw.text(column)) for column in reader.candidates("host")[:1]]
    for column, host in [*([("", population)] if may_restart else []), *hosts]:
        prefixed = np.char.add(np.char.add(host, " "), written)
        if len(set(prefixed[has_name].tolist())) == has_name.sum():
            raw.notes.append("The names repeat from one host to the next, so each has its host's in front.")
            if column and len(set(population)) == 1:
                remedy = option("column", f"population={column}")
                raw.warnings.append(f"The stars of every {column} are in one population. To split them, give {remedy}")
            return np.where(has_name, prefixed, "")
    return written
