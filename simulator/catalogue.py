"""A catalogue of stars, and its padded form for work on many catalogues at once."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from simulator.physics import Array

UNITS = {
    "l": "deg",
    "b": "deg",
    "logP": "",
    "mW": "mag",
    "mW_err": "mag",
    "OH": "",
    "parallax": "mas",
    "parallax_err": "mas",
}

Stars = dict[str, Array]  # columns of one population; in a Batch, (catalogues, stars) with the mask "valid"
Batch = dict[str, Stars]  # by population


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Stars as columns: `name`, `population`, and float64 numbers with NaN for a blank.

    `correlations` gives, for an anchor, the correlation of its magnitude errors: one number for every
    pair, or a matrix. `notes` lists what was approximated or left out, and `truth` what a mock was made with.
    """

    columns: Mapping[str, np.ndarray]
    correlations: Mapping[str, float | np.ndarray] = field(default_factory=dict)
    truth: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    hashes: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns["name"])

    def __getitem__(self, column: str) -> np.ndarray:
        return self.columns[column]

    def __repr__(self) -> str:
        return f"Catalogue({self.counts})"

    @property
    def counts(self) -> dict[str, int]:
        """Stars in each population, in order of appearance."""
        names, first, counts = np.unique(self["population"], return_index=True, return_counts=True)
        return {str(names[i]): int(counts[i]) for i in np.argsort(first)}

    def select(self, rows: Any) -> "Catalogue":
        """The stars picked by a mask, a slice or row numbers."""
        rows = np.arange(len(self))[rows]
        correlations = {}
        for name, correlation in self.correlations.items():
            member = self["population"] == name
            kept = (np.cumsum(member) - 1)[rows[member[rows]]]
            if len(kept):
                is_matrix = isinstance(correlation, np.ndarray)
                correlations[name] = np.asarray(correlation)[np.ix_(kept, kept)] if is_matrix else correlation
        columns = {key: column[rows] for key, column in self.columns.items()}
        return replace(self, columns=columns, correlations=correlations)


def stars_of(catalogue: Catalogue, population: str) -> Stars:
    member = catalogue["population"] == population
    return {key: column[member] for key, column in catalogue.columns.items() if column.dtype.kind == "f"}


def as_batch(catalogue: Catalogue) -> Batch:
    return {
        name: {key: column[None] for key, column in stars_of(catalogue, name).items()}
        | {"valid": np.ones((1, count), bool)}
        for name, count in catalogue.counts.items()
    }


def catalogue_of(populations: Mapping[str, Stars], **details: Any) -> Catalogue:
    """Join populations' columns; stars without a name are numbered."""
    keys = dict.fromkeys([*UNITS, *(key for stars in populations.values() for key in stars if key != "name")])
    parts = []
    for name, stars in populations.items():
        count = len(stars["mW"])
        names = stars["name"] if "name" in stars else [f"{name}-{row + 1}" for row in range(count)]
        numbers = {key: np.asarray(stars.get(key, np.full(count, np.nan)), float) for key in keys}
        parts.append({"name": np.array(names, str), "population": np.full(count, name), **numbers})
    return Catalogue({key: np.concatenate([part[key] for part in parts]) for key in parts[0]}, **details)


def join(first: Catalogue, second: Catalogue) -> Catalogue:
    columns = {
        key: np.concatenate([part.columns.get(key, np.full(len(part), np.nan)) for part in (first, second)])
        for key in {**first.columns, **second.columns}
    }
    return Catalogue(
        columns,
        correlations={**first.correlations, **second.correlations},
        truth=first.truth,
        notes=first.notes + second.notes,
        sources=tuple(dict.fromkeys(first.sources + second.sources)),
        hashes={**first.hashes, **second.hashes},
    )


def covariance(errors: np.ndarray, correlation: float | np.ndarray) -> np.ndarray:
    matrix = correlation * np.outer(errors, errors)
    np.fill_diagonal(matrix, errors**2)
    return matrix


def fingerprint(catalogue: Catalogue) -> str:
    """A SHA-256 of the stars that does not depend on the file they came from."""
    digest = hashlib.sha256()
    for key, column in sorted(catalogue.columns.items()):
        numbers = column.dtype.kind == "f"
        digest.update(key.encode())
        digest.update(np.nan_to_num(column, nan=np.inf).tobytes() if numbers else "\0".join(column).encode())
    for _, correlation in sorted(catalogue.correlations.items()):
        digest.update(np.asarray(correlation, float).tobytes())
    return digest.hexdigest()
