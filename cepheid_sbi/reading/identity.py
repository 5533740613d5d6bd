"""Identifies the extragalactic populations of a catalogue, and gives each galaxy one spelling."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from simulator.catalogue import Catalogue, with_notes
from simulator.model.description import Model
from simulator.support.errors import InputError
from simulator.support.galaxy_names import galaxy_key, respellings
from simulator.support.spelling import option

_LARGEST_PARALLAX = 0.1  # mas; of a star beyond the Milky Way, with room for Gaia's offset
_MOST_FOREGROUND = 0.1  # the largest fraction of foreground stars in a galaxy's sample
_MOST_NAMED = 10


def some_of(names: Iterable[str]) -> str:
    """List the first few distinct names, for a message."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:_MOST_NAMED]) + (" and others" if len(distinct) > _MOST_NAMED else "")


def is_milky_way_star(parallax: np.ndarray, error: np.ndarray, sigmas: float = 3.0) -> np.ndarray:
    """Mark the Milky Way stars, whose parallax exceeds 0.1 mas by `sigmas` errors. A blank error counts as 0."""
    return parallax > _LARGEST_PARALLAX + sigmas * np.nan_to_num(error)


def is_milky_way_group(parallax: np.ndarray, error: np.ndarray) -> bool:
    """Return whether a group is in the Milky Way: its median parallax is over 1σ above 0.1 mas. Blanks count as 0."""
    error_of_median = np.median(np.nan_to_num(error)) / np.sqrt(len(error))  # roughly
    return bool(is_milky_way_star(np.median(np.nan_to_num(parallax)), error_of_median, sigmas=1.0))


def extragalactic_populations(catalogue: Catalogue) -> list[str]:
    """Return the populations beyond the Milky Way: those with a small median parallax and few foreground stars."""
    far = []
    for name in catalogue.counts:
        member = catalogue["population"] == name
        parallax, error = catalogue["parallax"][member], catalogue["parallax_err"][member]
        if not is_milky_way_group(parallax, error) and is_milky_way_star(parallax, error).mean() <= _MOST_FOREGROUND:
            far.append(name)
    return far


def galaxies_named_by(model: Model) -> list[str]:
    """Return the galaxies that a model names, starting with those that have their own model-file table."""
    if not model.ladder:
        return list(model.anchors)
    shifted = [pair for pair in model.ladder.same_distance.items() if galaxy_key(pair[0]) != galaxy_key(pair[1])]
    return [
        *model.anchors,
        *model.ladder.anchors,
        *model.ladder.hosts.limits,
        *(name for pair in shifted for name in pair),
    ]


def renamed(names: np.ndarray, changes: Mapping[str, str]) -> np.ndarray:
    return np.array([changes.get(name, name) for name in names.tolist()], str)


def respelling_note(changes: Mapping[str, str]) -> str:
    """Return a note that lists the galaxy names that were replaced by another spelling."""
    return f"These name the same galaxy: {'; '.join(f'{old} is taken as {new}' for old, new in changes.items())}."


def with_one_spelling(catalogue: Catalogue, preferred: Iterable[str] = ()) -> Catalogue:
    """Merge the populations that are one galaxy, under its spelling in `preferred` or else its first in the table."""
    if not (changes := respellings(extragalactic_populations(catalogue), preferred)):
        return catalogue
    for name in catalogue.correlations:
        merged = [other for other in catalogue.counts if changes.get(other, other) == changes.get(name, name)]
        if len(merged) > 1:
            raise InputError(
                f"{' and '.join(merged)} are one galaxy, and the covariance of {name} covers only some of its stars. "
                f"Leave one out, as with {option('where', f'population!={name}')}"
            )
    columns = {**catalogue.columns, "population": renamed(catalogue["population"], changes)}
    correlations = {changes.get(name, name): correlation for name, correlation in catalogue.correlations.items()}
    return with_notes(replace(catalogue, columns=columns, correlations=correlations), respelling_note(changes))
