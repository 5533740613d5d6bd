"""Each star's name and population."""

import numpy as np

from cepheid_sbi.reading.identity import galaxies_named_by
from cepheid_sbi.reading.quantities import galaxies
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables.cells import is_null, without_mark
from simulator.model.description import Model
from simulator.support.spelling import option

DEFAULT_POPULATION = "MW"


def default_population(model: Model | None) -> str:
    campaigns = [name for name in model.single_stars or model.campaigns if not model.is_overtone(name)] if model else []
    return campaigns[0] if len(campaigns) == 1 else DEFAULT_POPULATION


def populations(found: Columns, model: Model | None, given: str | None, with_covariances: list[str]) -> np.ndarray:
    galaxies.set_aside_false_hosts(found)
    if given:
        return np.full(len(found.raw), " ".join(given.split()))
    column = found.text("population")
    default = default_population(model)
    if column is None and default not in with_covariances:
        column = galaxies.by_host(found, default)
    if column is None:
        return np.full(len(found.raw), default)
    return galaxies.spelt_alike(found, column, galaxies_named_by(model) if model else [])


def names(found: Columns, population: np.ndarray) -> np.ndarray:
    raw = found.raw
    written = found.text("name")
    numbered = np.char.add("star-", (np.arange(len(raw)) + 1).astype(str))
    if written is None:
        return numbered
    if not raw.header:
        written = _within_hosts(found, _unmarked(found, written), population)
        if np.any(np.char.find(written, "e+1") > 0):
            raw.warnings.append(f"{found.origins['name']} was saved as floating-point numbers, and has lost digits.")
    raw.stars = np.where(written == "", numbered, written)
    return raw.stars


def _unmarked(found: Columns, written: np.ndarray) -> np.ndarray:
    """Without footnote marks, and empty where a cell says that there is no name."""
    written = np.where([not name[-1:].isdigit() and is_null(name) for name in written.tolist()], "", written)
    plain = np.array(
        [name if name[-1:].isdigit() and "^" not in name else without_mark(name) for name in written.tolist()], str
    )
    if not (marked := plain != written).any() or len(set(plain)) < len(set(written)):
        return written
    found.raw.notes.append(f"A footnote mark was taken off the name in {found.raw.listed(marked)}.")
    return plain


def _numbered_within_hosts(found: Columns, written: np.ndarray, population: np.ndarray) -> np.ndarray | None:
    """If every star of a galaxy has the same name, that is no name of a star."""
    hosts = [host for host, count in zip(*np.unique(population, return_counts=True), strict=True) if count > 2]
    alike = [host for host in hosts if len(names := set(written[population == host].tolist())) == 1 and any(names)]
    if found.has("parallax") or not alike:
        return None
    numbered = written.astype(object)
    for host in alike:
        rows = np.flatnonzero(population == host)
        numbered[rows] = [f"{written[row]}-{number}" for number, row in enumerate(rows, 1)]
    found.raw.notes.append(f"The stars of {', '.join(alike)} all have one name, so they were numbered.")
    return _within_hosts(found, numbered.astype(str), population)


def _within_hosts(found: Columns, written: np.ndarray, population: np.ndarray) -> np.ndarray:
    """Numbers that start again in each galaxy get its name in front. A named star that comes twice stays an error."""
    raw = found.raw
    given = written != ""
    if len(set(written[given].tolist())) == given.sum():
        return written
    if (numbered := _numbered_within_hosts(found, written, population)) is not None:
        return numbered
    may_restart = not found.has("parallax") or np.char.isdigit(written[given]).all()
    hosts = [(raw.names[column], raw.text(column)) for column in found.candidates("host")[:1]]
    for column, host in [*([("", population)] if may_restart else []), *hosts]:
        whole = np.char.add(np.char.add(host, " "), written)
        if len(set(whole[given].tolist())) == given.sum():
            raw.notes.append("The names repeat from one host to the next, so each has its host's in front.")
            if column and len(set(population)) == 1:
                mend = option("column", f"population={column}")
                raw.warnings.append(f"The stars of every {column} are in one population. To part them, give {mend}")
            return np.where(given, whole, "")
    return written
