"""The ladder's equations, in mag. Its rows are the Cepheids, and then the light curves.

    a Cepheid                  mW = M(P, [O/H]) + μ of its galaxy + ground_offset, if measured from the ground
    a supernova in a host      mB = M_B + μ of its host
    one in the Hubble flow     mB = M_B + 5 log(c z …) + 25 − 5 log H0

So magnitudes = `columns` × coefficients + `membership` × the free galaxies' moduli + `constant` + errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from simulator.catalogue import COVARIANCE_ROW, Catalogue, fingerprint
from simulator.components.population import relation_in_the_ladder
from simulator.ladder import errors
from simulator.model.description import Model
from simulator.model.ladder import GROUND_OFFSET, Ladder
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values
from simulator.supernovae import Supernovae, modulus_at_unit_H0

GROUND = "ground"  # a column, which is 1 for a Cepheid that was measured from the ground
PER_MAG = 3 * LN_DISTANCE_PER_MAG  # how fast the logarithm of a volume grows with its modulus
_LAID_OUT = ("population", "logP", "OH", "mW_err", GROUND, COVARIANCE_ROW)


def table_of(model: Model) -> Ladder:
    assert model.ladder
    return model.ladder


def supernovae_of(catalogue: Catalogue) -> Supernovae:
    assert catalogue.supernovae
    return catalogue.supernovae


def upper_rungs(model: Model, catalogue: Catalogue) -> Catalogue:
    """The stars of a matched catalogue that no population of the model takes, with the supernovae."""
    return catalogue.select(~np.isin(catalogue["population"], list(model.populations)))


def coefficient_names(model: Model) -> list[str]:
    ladder = table_of(model)
    offsets = [] if ladder.ground_offset is None else [GROUND_OFFSET]
    anchors = [f"{name}.mu" for name in ladder.anchors]
    return [*relation_in_the_ladder(model).coefficients, *offsets, *anchors, "M_B", "H0"]


def linear_values(model: Model, values: Values, log: Callable[[Array], Array] = np.log) -> list[Array]:
    """The coefficients as the equations take them, with 5 log H0 for H0."""
    return [5 / math.log(10) * log(values[name]) if name == "H0" else values[name] for name in coefficient_names(model)]


def coefficients_at(model: Model, values: Values) -> np.ndarray:
    """As (..., coefficients)."""
    return np.stack(np.broadcast_arrays(*linear_values(model, values)), axis=-1)


class Rungs:
    """All that does not depend on the magnitudes. `galaxies` are those whose moduli are free; `hosts` come first."""

    def __init__(self, model: Model, catalogue: Catalogue) -> None:
        ladder = table_of(model)
        supernovae = supernovae_of(catalogue)
        self.stars = len(catalogue)
        self.names = coefficient_names(model)
        self.galaxy = np.array(
            [ladder.same_distance.get(name, name) for name in (*catalogue["population"], *supernovae["host"])]
        )
        self.is_supernova = np.arange(len(self.galaxy)) >= self.stars
        self.in_flow = self.galaxy == ""
        free = [name for name in dict.fromkeys(self.galaxy[: self.stars].tolist()) if name not in ladder.anchors]
        self.hosts = [name for name in free if name in self.galaxy[self.stars :]]
        self.galaxies = self.hosts + [name for name in free if name not in self.hosts]
        self.membership = 1.0 * (self.galaxy[:, None] == np.array(self.galaxies, str))
        self.columns = self._columns(model, catalogue)
        self.constant = np.zeros(len(self.galaxy))
        self.constant[self.in_flow] = modulus_at_unit_H0(supernovae["z"][supernovae.in_flow], ladder.q0, ladder.j0)
        self._errors = (
            errors.of_cepheids(catalogue, ladder.cepheid_scatter),
            errors.of_supernovae(supernovae, ladder.supernova_scatter),
        )
        self.variance = np.concatenate([own.variance for own in self._errors])

    def _columns(self, model: Model, catalogue: Catalogue) -> np.ndarray:
        of_stars = relation_in_the_ladder(model).columns(catalogue.columns, catalogue.columns)
        of_stars[GROUND_OFFSET] = 1.0 * (catalogue.columns.get(GROUND, 0.0) == 1)
        of_all = {f"{name}.mu": self.galaxy == name for name in table_of(model).anchors}
        of_all |= {"M_B": self.is_supernova, "H0": -1.0 * self.in_flow}
        columns = np.zeros((len(self.galaxy), len(self.names)))
        for place, name in enumerate(self.names):
            if name in of_all:
                columns[:, place] = of_all[name]
            else:
                columns[: self.stars, place] = of_stars[name]
        return columns

    def magnitudes_of(self, catalogue: Catalogue) -> np.ndarray:
        """Less the constant."""
        return np.concatenate([catalogue["mW"], supernovae_of(catalogue)["mB"]]) - self.constant

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """C⁻¹ × (rows, columns)."""
        parts = np.split(columns, [self.stars])
        return np.vstack([own.solve(part) for own, part in zip(self._errors, parts, strict=True)])

    def times(self, columns: np.ndarray) -> np.ndarray:
        """C × (rows, columns)."""
        parts = np.split(columns, [self.stars])
        return np.vstack([own.times(part) for own, part in zip(self._errors, parts, strict=True)])

    def draw_errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.hstack([own.draw(count, rng) for own in self._errors])

    @property
    def log_determinant(self) -> float:
        return sum(own.log_determinant for own in self._errors)

    def _average(self, rows: np.ndarray, galaxies: list[str]) -> "Average":
        weights = (rows / self.variance)[:, None] * (self.galaxy[:, None] == np.array(galaxies, str))
        weights /= weights.sum(axis=0)
        with_each_row = self.times(weights)
        return Average(weights, weights.T @ self.columns, with_each_row, weights.T @ with_each_row)

    @cached_property
    def by_supernovae(self) -> "Average":
        """For each host."""
        return self._average(self.is_supernova, self.hosts)

    @cached_property
    def by_cepheids(self) -> "Average":
        """For each of the `galaxies`."""
        return self._average(~self.is_supernova, self.galaxies)

    def limited(self, model: Model) -> "Average | None":
        """What the hosts' selection sets a limit on."""
        selection = table_of(model).hosts.selection
        if selection == "cepheids":
            return self.by_cepheids.of_the_first(len(self.hosts))
        return self.by_supernovae if selection == "supernova" else None

    def shared_covariance(self, average: "Average") -> np.ndarray:
        """Return each magnitude's covariance with the error common to all the hosts, summed over the hosts, in mag².

        Selection favours a host whose own error is bright, but cannot favour an error that all the candidates have.
        A row is taken to share as much with its own host as it does, on average, with each of the others.
        """
        hosts = len(self.hosts)
        in_host = self.membership[:, :hosts]
        with_other_hosts = np.sum(average.with_each_row * (1 - in_host), axis=1)
        return with_other_hosts * (1 + in_host.sum(axis=1) / max(hosts - 1, 1))


@dataclass(frozen=True)
class Average:
    """Of some rows of each galaxy, weighted by their errors."""

    weights: np.ndarray  # (rows, galaxies)
    columns: np.ndarray  # (galaxies, coefficients)
    with_each_row: np.ndarray  # its error's covariance with theirs, as (rows, galaxies)
    covariance: np.ndarray

    def modulus(self, magnitudes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The one that those rows give, as (..., galaxies)."""
        return magnitudes @ self.weights - coefficients @ self.columns.T

    def of_the_first(self, count: int) -> "Average":
        first = np.s_[:count]
        return Average(
            self.weights[:, first], self.columns[first], self.with_each_row[:, first], self.covariance[first, first]
        )


@dataclass(frozen=True)
class _Layout:
    """Equal for two ladders that differ in their magnitudes alone."""

    key: tuple[str, ...]
    model: Model = field(compare=False)
    catalogue: Catalogue = field(compare=False)


def layout_of(catalogue: Catalogue) -> str:
    """A checksum of all that `Rungs` reads."""
    supernovae = supernovae_of(catalogue)
    blank = replace(
        catalogue,
        columns={key: catalogue[key] for key in _LAID_OUT if key in catalogue.columns},
        supernovae=supernovae.with_columns(mB=np.zeros(len(supernovae))),
    )
    return fingerprint(blank)


def rungs_of(model: Model, catalogue: Catalogue) -> Rungs:
    """`catalogue` holds the upper rungs alone."""
    key = layout_of(catalogue), repr(model.ladder), repr(relation_in_the_ladder(model)), *coefficient_names(model)
    return _rungs_of(_Layout(key, model, catalogue))


@lru_cache(maxsize=2)
def _rungs_of(layout: _Layout) -> Rungs:
    return Rungs(layout.model, layout.catalogue)
