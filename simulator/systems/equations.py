"""The ladder's equations. A system has one distance modulus μ, and each row of an indicator measures one system.

    magnitude = Σ coefficient × regressor + μ + error

An anchor's μ is a parameter, whose prior holds any geometric distance. In the Hubble flow, μ = 5 log(c z …) + 25 −
5 log H0. Every other system is free: its μ has a flat prior, or for a supernova host the prior of [ladder.hosts].
A published modulus measures its host's μ minus its anchor's, and a galaxy in a group has μ minus the group's near 0.

So magnitudes = `columns` × coefficients + `membership` × the free moduli + `constant` + errors, in mag.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import accumulate
from types import ModuleType

import numpy as np

from simulator.catalogue import COVARIANCE_ROW, Catalogue, Stars, fingerprint, tables_of, with_tables
from simulator.components.colours import GALAXY_EBV
from simulator.components.light_curves import TILT
from simulator.components.photometry import REGRESSOR
from simulator.components.population import relation_of
from simulator.measurements import GROUPS, SUPERNOVAE, VELOCITY_ERR, Z_CMB, Measurements
from simulator.model.description import Model
from simulator.model.ladder import HOSTS, USUAL_Q0, Flow
from simulator.physics import LN_VOLUME_PER_MAG, Array, Values
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from simulator.systems.flow import Q0_POWERS, redshift_column
from simulator.systems.indicators import (
    GROUND,
    MODULUS,
    LadderIndicator,
    indicators_of,
    ladder_section,
    magnitudes_in,
    star_coefficients,
    with_magnitudes,
)

_LAYOUT_COLUMNS = ("population", "logP", "OH", "mW_err", GROUND, COVARIANCE_ROW)
# Columns that give a row's modulus, as sign × (the entry at an index of [free moduli, coefficients]) + constant.
_INDEX, _SIGN, _CONSTANT = "index of the modulus", "sign of the modulus", "constant of the modulus"
_Q0_COLUMNS = "slopes of the modulus in q0"
_Q0_SLICE = slice(-1 - len(Q0_POWERS), -1)  # the place of an inferred q0's powers among the coefficients


def supernovae_of(catalogue: Catalogue) -> Measurements:
    assert catalogue.supernovae
    return catalogue.supernovae


def in_upper_rungs(model: Model, catalogue: Catalogue) -> np.ndarray:
    """Mark the stars of a matched catalogue that belong to none of the model's populations, and so to its ladder."""
    return ~np.isin(catalogue["population"], list(model.populations))


def upper_rungs(model: Model, catalogue: Catalogue) -> Catalogue:
    """Return the tables of a matched catalogue, with the stars of the ladder's galaxies."""
    return catalogue.select(in_upper_rungs(model, catalogue))


def anchored_systems(model: Model) -> list[str]:
    """Return the systems whose modulus is a parameter: those under [ladder.anchors] and those under [anchors]."""
    return [*ladder_section(model).used_anchors, *model.anchors]


def coefficient_names(model: Model) -> list[str]:
    """Return the names of the coefficients in which the ladder's magnitudes are linear. "H0" stands for 5 log H0."""
    ladder = ladder_section(model)
    moduli = [f"{name}.mu" for name in anchored_systems(model)]
    powers = Q0_POWERS if ladder.infers_q0 else ()
    return [*star_coefficients(model), *moduli, *ladder.indicator_coefficients, *powers, "H0"]


def coefficients_at(model: Model, values: Values, xp: ModuleType = np) -> Array:
    """Return the coefficients of `coefficient_names` as (..., coefficients), in the array library `xp`."""
    derived = {"H0": 5 / math.log(10) * xp.log(values["H0"])}
    if ladder_section(model).infers_q0:
        derived |= {name: (values["q0"] - USUAL_Q0) ** power for name, power in Q0_POWERS.items()}
    named = (derived[name] if name in derived else values[name] for name in coefficient_names(model))
    return xp.stack(xp.broadcast_arrays(*named), axis=-1)  # type: ignore[no-any-return]


def with_flow_moduli(rows: Stars, coefficients: Array, xp: ModuleType = np) -> Stars:
    """Return rows of the Hubble flow with their moduli. This is `with_moduli` without its search of every system."""
    return _with_q0_terms(rows, rows[_CONSTANT] - coefficients[..., -1], coefficients, xp)


def _with_q0_terms(rows: Stars, modulus: Array, coefficients: Array, xp: ModuleType) -> Stars:
    if _Q0_COLUMNS in rows:
        modulus = modulus + xp.sum(rows[_Q0_COLUMNS] * coefficients[..., None, _Q0_SLICE], axis=-1)
    return rows | {MODULUS: modulus}


def with_moduli(rows: Stars, moduli: Array, coefficients: Array, xp: ModuleType = np) -> Stars:
    """Return rows from `Systems.rows_of` with their true moduli, given the free `moduli` and the `coefficients`."""
    entries = xp.concatenate([moduli, coefficients], axis=-1)
    if xp is np:
        of_rows = entries[..., rows[_INDEX]]
    else:  # the gradient of indexing is a scatter, which the sampler's single kernel cannot hold
        of_rows = xp.sum((rows[_INDEX][:, None] == xp.arange(len(entries))) * entries, axis=1)
    return _with_q0_terms(rows, rows[_SIGN] * of_rows + rows[_CONSTANT], coefficients, xp)


class Systems:
    """The ladder's systems, design matrices and error covariance C, none of which depend on the magnitudes.

    The rows are those of each indicator in turn. `free` names the free systems, with the supernova `hosts` first.
    A galaxy in a group has its distance prior from the group, and so is not among the `hosts`.
    """

    def __init__(self, model: Model, indicators: Mapping[str, LadderIndicator]) -> None:
        self.indicators = dict(indicators)
        self.selection = ladder_section(model).hosts.selection
        self.names = coefficient_names(model)
        sizes = [len(indicator.system) for indicator in indicators.values()]
        self.slices = {
            key: slice(end - size, end) for key, size, end in zip(indicators, sizes, accumulate(sizes), strict=True)
        }
        self.indicator = np.repeat(list(indicators), sizes)  # the name of each row's indicator
        self.system = np.concatenate([indicator.system for indicator in indicators.values()])
        self.in_flow = self.system == ""
        self.reference = np.concatenate([indicator.reference for indicator in indicators.values()])
        anchored = anchored_systems(model)
        named = dict.fromkeys([*self.system.tolist(), *self.reference.tolist()])
        free = [name for name in named if name and name not in anchored]
        is_grouping = self.indicator == GROUPS
        grouped = {*self.system[is_grouping].tolist(), *self.reference[is_grouping].tolist()}
        with_supernovae = set(self.system[self.indicator == SUPERNOVAE].tolist()) - grouped
        self.hosts = [name for name in free if name in with_supernovae]
        self.free = self.hosts + [name for name in free if name not in with_supernovae]
        self.membership = self._signs(self.free)
        self.constant = np.concatenate([indicator.constant for indicator in indicators.values()])
        self.variance = np.concatenate([indicator.errors.variance for indicator in indicators.values()])
        by_name = dict(zip((f"{name}.mu" for name in anchored), self._signs(anchored).T, strict=True))
        by_name["H0"] = -1.0 * self.in_flow
        self._modulus_columns = np.column_stack([by_name.get(name, 0.0 * self.constant) for name in self.names])
        self.columns = self._modulus_columns.copy()
        for key, indicator in indicators.items():
            for name in indicator.photometry.coefficients:
                self.columns[self.slices[key], self.names.index(name)] = indicator.rows[REGRESSOR + name]
        self._infers_q0 = ladder_section(model).infers_q0
        if self._infers_q0:
            self.columns[:, _Q0_SLICE] = np.vstack([indicator.q0_columns for indicator in indicators.values()])

    def _signs(self, systems: list[str]) -> np.ndarray:
        """Return the sign with which each system's modulus enters each row, as (rows, systems)."""
        names = np.array(systems, str)
        return 1.0 * (self.system[:, None] == names) - (self.reference[:, None] == names)

    @property
    def rank(self) -> int:
        """The number of independent measurements among the rows."""
        return sum(indicator.errors.rank for indicator in self.indicators.values())

    @property
    def has_light_curves(self) -> bool:
        return any(indicator.light_curves for indicator in self.indicators.values())

    @property
    def non_gaussian(self) -> dict[str, LadderIndicator]:
        """The distance indicators with outliers, a magnitude limit or a variance that depends on a parameter."""
        return {key: indicator for key, indicator in self.indicators.items() if not indicator.is_gaussian}

    def rows_of(self, key: str) -> Stars:
        """Return an indicator's columns, with those from which `with_moduli` finds each row's modulus."""
        design = np.hstack([self.membership, self._modulus_columns])[self.slices[key]]
        lookup = {
            _INDEX: np.abs(design).argmax(axis=1),
            _SIGN: design.sum(axis=1),
            _CONSTANT: self.constant[self.slices[key]],
        }
        indicator = self.indicators[key]
        if indicator.light_curves:
            is_limited = self.selection == "supernova"
            lookup[TILT] = LN_VOLUME_PER_MAG * is_limited * self.by_supernovae.weights[self.slices[key]].sum(axis=1)
        return indicator.rows | lookup | ({_Q0_COLUMNS: indicator.q0_columns} if self._infers_q0 else {})

    def stacked(self, magnitudes: Stars) -> np.ndarray:
        """Return the magnitudes of a batch or of `magnitudes_in` as (..., rows), minus `constant`."""
        parts = [indicator.photometry.observed(magnitudes) for indicator in self.indicators.values()]
        return np.concatenate(parts, axis=-1) - self.constant

    def solve(self, columns: np.ndarray, only_gaussian: bool = False) -> np.ndarray:
        """Return C⁻¹ @ columns, where `columns` is (rows, any). `only_gaussian` gives the other rows no weight."""
        return np.vstack(
            [
                indicator.errors.solve(columns[self.slices[key]]) * (indicator.is_gaussian or not only_gaussian)
                for key, indicator in self.indicators.items()
            ]
        )

    def times(self, columns: np.ndarray) -> np.ndarray:
        """Return C @ columns, where `columns` is (rows, any)."""
        return np.vstack([one.errors.times(columns[self.slices[key]]) for key, one in self.indicators.items()])

    def draw_errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.hstack([indicator.errors.draw(count, rng) for indicator in self.indicators.values()])

    def average(self, rows: np.ndarray, systems: list[str]) -> "Average":
        """Return the weighted average of the masked `rows` in each of `systems`, which is 0 where there are none."""
        weights = (rows / self.variance)[:, None] * (self.system[:, None] == np.array(systems, str))
        return self._weighted(weights / (weights.sum(axis=0) + 1e-300))

    def _weighted(self, weights: np.ndarray) -> "Average":
        row_covariance = self.times(weights)
        return Average(weights, weights.T @ self.columns, row_covariance, weights.T @ row_covariance)

    @cached_property
    def by_supernovae(self) -> "Average":
        """The weighted average of each host's supernova light curves."""
        return self.average(self.indicator == SUPERNOVAE, self.hosts)

    @cached_property
    def by_calibrators(self) -> "Average":
        """The weighted average of each free system's other rows, such as its Cepheids.

        A group, or a member of it that has no such rows, takes its least-squares modulus from all the rows.
        """
        average = self.average(~np.isin(self.indicator, [SUPERNOVAE, GROUPS]), self.free)
        if (has_rows := average.weights.any(axis=0)).all():
            return average
        weighted = self.solve(self.membership)
        least_squares = weighted @ np.linalg.inv(self.membership.T @ weighted)
        return self._weighted(np.where(has_rows, average.weights, least_squares))

    @cached_property
    def hosts_by_calibrators(self) -> "Average":
        """The same average as `by_calibrators`, of the supernova hosts alone."""
        return self.average(self.indicator != SUPERNOVAE, self.hosts)

    @property
    def limited_average(self) -> "Average | None":
        """The average on which the hosts are magnitude limited, or None if they are not."""
        if not self.hosts:
            return None
        if self.selection == "cepheids":
            return self.hosts_by_calibrators
        return self.by_supernovae if self.selection == "supernova" else None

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
    """An inverse-variance weighted average of some of each system's rows."""

    weights: np.ndarray  # (rows, systems)
    columns: np.ndarray  # (systems, coefficients)
    row_covariance: np.ndarray  # of each row's error with the average's error, as (rows, systems)
    covariance: np.ndarray

    def modulus(self, magnitudes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the inverse-variance weighted distance modulus of each system's rows, as (..., systems)."""
        return magnitudes @ self.weights - coefficients @ self.columns.T


@dataclass(frozen=True)
class _Layout:
    """A cache key that is equal for two ladders that differ only in their magnitudes."""

    key: tuple[str, ...]
    model: Model = field(compare=False)
    ladder: Catalogue = field(compare=False)


def _without_unread_velocities(table: Measurements, flow: Flow) -> Measurements:
    """Drop the optional columns that the flow does not read, and that the ladder of a stored network may lack."""
    unread = {Z_CMB, VELOCITY_ERR} - {redshift_column(flow.velocity_correction)}
    unread -= set() if flow.velocity_noise is None else {VELOCITY_ERR}
    return replace(table, columns={key: column for key, column in table.columns.items() if key not in unread})


def layout_of(model: Model, ladder: Catalogue) -> str:
    """Return a checksum of everything that `Systems` reads from the catalogue."""
    blank = with_magnitudes(ladder, {key: np.zeros(len(column)) for key, column in magnitudes_in(ladder).items()})
    keys = (*_LAYOUT_COLUMNS, *(key for term in model.terms_of(HOSTS) for key in term.reads))
    keys += (GALAXY_EBV, *model.bands.error_columns) if model.bands else ()
    section = ladder_section(model)
    tables = tables_of(blank)
    for key in tables.keys() & section.indicators.keys():
        tables[key] = _without_unread_velocities(tables[key], section.flow_of(section.indicators[key]))
    return fingerprint(
        replace(with_tables(blank, tables), columns={key: ladder[key] for key in keys if key in ladder.columns})
    )


def systems_of(model: Model, ladder: Catalogue) -> Systems:
    """Return the cached `Systems` of a catalogue that holds only the upper rungs."""
    relations = (repr(relation_of(model, HOSTS + suffix)) for suffix in ("", OVERTONE_SUFFIX))
    key = layout_of(model, ladder), repr(model.ladder), repr(model.bands), *relations, *coefficient_names(model)
    return _cached_systems(_Layout(key, model, ladder))


@lru_cache(maxsize=2)
def _cached_systems(layout: _Layout) -> Systems:
    return Systems(layout.model, indicators_of(layout.model, layout.ladder))
