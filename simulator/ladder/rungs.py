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
LN_VOLUME_PER_MAG = 3 * LN_DISTANCE_PER_MAG  # K = d ln(volume) / d(distance modulus)
_LAYOUT_COLUMNS = ("population", "logP", "OH", "mW_err", GROUND, COVARIANCE_ROW)


def ladder_section(model: Model) -> Ladder:
    """Return the model's [ladder] section, which must exist."""
    assert model.ladder
    return model.ladder


def supernovae_of(catalogue: Catalogue) -> Supernovae:
    assert catalogue.supernovae
    return catalogue.supernovae


def upper_rungs(model: Model, catalogue: Catalogue) -> Catalogue:
    """Return the supernovae of a matched catalogue, with the stars that belong to none of the model's populations."""
    return catalogue.select(~np.isin(catalogue["population"], list(model.populations)))


def coefficient_names(model: Model) -> list[str]:
    ladder = ladder_section(model)
    offsets = [] if ladder.ground_offset is None else [GROUND_OFFSET]
    anchors = [f"{name}.mu" for name in ladder.anchors]
    return [*relation_in_the_ladder(model).coefficients, *offsets, *anchors, "M_B", "H0"]


def linear_values(model: Model, values: Values, log: Callable[[Array], Array] = np.log) -> list[Array]:
    """Return the coefficients of the linear model, in which 5 log H0 replaces H0."""
    return [5 / math.log(10) * log(values[name]) if name == "H0" else values[name] for name in coefficient_names(model)]


def coefficients_at(model: Model, values: Values) -> np.ndarray:
    """Return the coefficients of the linear model as one array of (..., coefficients)."""
    return np.stack(np.broadcast_arrays(*linear_values(model, values)), axis=-1)


class Rungs:
    """The ladder's design matrices and error covariance C, none of which depend on the magnitudes.

    `galaxies` names the galaxies whose distance moduli are free, with the supernova `hosts` first.
    """

    def __init__(self, model: Model, catalogue: Catalogue) -> None:
        ladder = ladder_section(model)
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
            errors.cepheid_errors(catalogue, ladder.cepheid_scatter),
            errors.supernova_errors(supernovae, ladder.supernova_scatter),
        )
        self.variance = np.concatenate([block.variance for block in self._errors])

    def _columns(self, model: Model, catalogue: Catalogue) -> np.ndarray:
        cepheid_columns = relation_in_the_ladder(model).columns(catalogue.columns, catalogue.columns)
        cepheid_columns[GROUND_OFFSET] = 1.0 * (catalogue.columns.get(GROUND, 0.0) == 1)
        full_columns = {f"{name}.mu": self.galaxy == name for name in ladder_section(model).anchors}
        full_columns |= {"M_B": self.is_supernova, "H0": -1.0 * self.in_flow}
        columns = np.zeros((len(self.galaxy), len(self.names)))
        for index, name in enumerate(self.names):
            if name in full_columns:
                columns[:, index] = full_columns[name]
            else:
                columns[: self.stars, index] = cepheid_columns[name]
        return columns

    def magnitudes_of(self, catalogue: Catalogue) -> np.ndarray:
        """Return the Cepheid and supernova magnitudes as one vector, minus `constant`."""
        return np.concatenate([catalogue["mW"], supernovae_of(catalogue)["mB"]]) - self.constant

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Return C⁻¹ @ columns, where `columns` has one row per magnitude."""
        parts = np.split(columns, [self.stars])
        return np.vstack([block.solve(part) for block, part in zip(self._errors, parts, strict=True)])

    def times(self, columns: np.ndarray) -> np.ndarray:
        """Return C @ columns, where `columns` has one row per magnitude."""
        parts = np.split(columns, [self.stars])
        return np.vstack([block.times(part) for block, part in zip(self._errors, parts, strict=True)])

    def draw_errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.hstack([block.draw(count, rng) for block in self._errors])

    @property
    def log_determinant(self) -> float:
        return sum(block.log_determinant for block in self._errors)

    def _average(self, rows: np.ndarray, galaxies: list[str]) -> "Average":
        weights = (rows / self.variance)[:, None] * (self.galaxy[:, None] == np.array(galaxies, str))
        weights /= weights.sum(axis=0)
        row_covariance = self.times(weights)
        return Average(weights, weights.T @ self.columns, row_covariance, weights.T @ row_covariance)

    @cached_property
    def by_supernovae(self) -> "Average":
        """The weighted average of each host's supernova light curves."""
        return self._average(self.is_supernova, self.hosts)

    @cached_property
    def by_cepheids(self) -> "Average":
        """The weighted average of the Cepheids in each of the `galaxies`."""
        return self._average(~self.is_supernova, self.galaxies)

    def limited_average(self, model: Model) -> "Average | None":
        """Return the average on which the hosts are magnitude limited (supernovae or Cepheids), or None."""
        selection = ladder_section(model).hosts.selection
        if selection == "cepheids":
            return self.by_cepheids.first_galaxies(len(self.hosts))
        return self.by_supernovae if selection == "supernova" else None

    def shared_covariance(self, average: "Average") -> np.ndarray:
        """Return each magnitude's covariance with the error common to all the hosts, summed over the hosts, in mag².

        Selection favours a host whose independent error is bright, but cannot favour an error common to all candidates.
        A row's shared covariance with its own host is taken as its mean covariance with the other hosts.
        """
        hosts = len(self.hosts)
        in_host = self.membership[:, :hosts]
        with_other_hosts = np.sum(average.row_covariance * (1 - in_host), axis=1)
        return with_other_hosts * (1 + in_host.sum(axis=1) / max(hosts - 1, 1))


@dataclass(frozen=True)
class Average:
    """An inverse-variance weighted average of some of each galaxy's rows."""

    weights: np.ndarray  # (rows, galaxies)
    columns: np.ndarray  # (galaxies, coefficients)
    row_covariance: np.ndarray  # of each row's error with the average's error, as (rows, galaxies)
    covariance: np.ndarray

    def modulus(self, magnitudes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the inverse-variance weighted distance modulus of each galaxy's rows, as (..., galaxies)."""
        return magnitudes @ self.weights - coefficients @ self.columns.T

    def first_galaxies(self, count: int) -> "Average":
        """Return the average restricted to the first `count` galaxies."""
        first = np.s_[:count]
        return Average(
            self.weights[:, first], self.columns[first], self.row_covariance[:, first], self.covariance[first, first]
        )


@dataclass(frozen=True)
class _Layout:
    """A cache key that is equal for two ladders that differ only in their magnitudes."""

    key: tuple[str, ...]
    model: Model = field(compare=False)
    catalogue: Catalogue = field(compare=False)


def layout_of(catalogue: Catalogue) -> str:
    """Return a checksum of everything that `Rungs` reads from the catalogue."""
    supernovae = supernovae_of(catalogue)
    blank = replace(
        catalogue,
        columns={key: catalogue[key] for key in _LAYOUT_COLUMNS if key in catalogue.columns},
        supernovae=supernovae.with_columns(mB=np.zeros(len(supernovae))),
    )
    return fingerprint(blank)


def rungs_of(model: Model, catalogue: Catalogue) -> Rungs:
    """Return the cached `Rungs` of a catalogue that holds only the upper rungs."""
    key = layout_of(catalogue), repr(model.ladder), repr(relation_in_the_ladder(model)), *coefficient_names(model)
    return _cached_rungs(_Layout(key, model, catalogue))


@lru_cache(maxsize=2)
def _cached_rungs(layout: _Layout) -> Rungs:
    return Rungs(layout.model, layout.catalogue)
