"""The translation of a model and a catalogue into the ladder's indicators: its stars, and each table's rows."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from simulator.catalogue import Catalogue, Stars, tables_of, with_tables
from simulator.components.colours import GALAXY_EBV, IS_OVERTONE, PILOT_EBV
from simulator.components.indicator import THRESHOLD, Indicator
from simulator.components.light_curves import LightCurves
from simulator.components.mixture import TruncatedMixture
from simulator.components.photometry import REGRESSOR, LinearPhotometry
from simulator.components.population import colours_of, relation_of, variance_terms
from simulator.components.scatter import OutlierNames, Scatter
from simulator.measurements import ASSUMED_MODULUS, GROUPS, LIGHT_CURVE, MODULI, SUPERNOVAE, Measurements
from simulator.model.bands import EBV
from simulator.model.cuts import Cut
from simulator.model.description import Model
from simulator.model.indicators import IndicatorTable
from simulator.model.ladder import CEPHEID_SCATTER, GROUND_OFFSET, HOSTS, Ladder
from simulator.model.supernovae import RawSupernovae
from simulator.physics import Array, Number, Values
from simulator.support.errors import InputError
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from simulator.systems.errors import (
    Errors,
    cepheid_errors,
    has_correlated_errors,
    has_repeated_objects,
    moduli_errors,
    table_errors,
)
from simulator.systems.flow import Q0_POWERS, flow_modulus, flow_redshifts, q0_columns, velocity_errors

STARS = "cepheids"  # the name of the indicator whose rows are the ladder's stars
GROUND = "ground"  # a column, which is 1 for a Cepheid that was measured from the ground
MODULUS = "modulus"  # the column in which an engine puts the true distance modulus of each row
_NOMINAL_SCATTER = 0.1  # mag; stands for an inferred scatter in the weights of averages


@dataclass(frozen=True, eq=False)
class LadderIndicator(Indicator):
    """The rows of one indicator in many systems, with everything but their magnitudes.

    If the indicator `is_gaussian`, its rows are normal with the fixed covariance `errors`, and its other components
    add nothing. Otherwise `errors` are nominal values for weighting, and `distribution` is the model.
    """

    name: str
    photometry: LinearPhotometry
    scatter: Scatter
    cuts: list[Cut]
    fixed_scatter: float
    rows: Stars  # the errors, the regressors, and the columns that the scatter and the limit read
    system: np.ndarray  # the name of each row's system, which is empty in the Hubble flow
    reference: np.ndarray  # the system whose modulus each row subtracts: an anchor, a group, or none
    constant: np.ndarray  # μ + 5 log H0 in the Hubble flow, the anchor's assumed modulus in a published one, or 0
    q0_columns: np.ndarray  # (rows, Q0_POWERS)
    errors: Errors
    is_gaussian: bool
    light_curves: LightCurves | None = None  # the distribution of raw supernovae, which replaces `scatter` and `cuts`

    def prediction(self, values: Values, rows: Stars) -> Array:
        """Return each row's modulus plus its terms whose regressors are exactly known."""
        return self.photometry.by_relation(values, rows).mean + rows[MODULUS]

    def standardisation(self, values: Values, rows: Stars) -> Number:
        """Return what a raw supernova's stretch and colour add to its `prediction`, in mag."""
        if self.light_curves is None:
            return 0.0
        return self.light_curves.standardisation(self.light_curves.parameters(values, rows), rows)[0]

    def distribution(self, values: Values, rows: Stars) -> TruncatedMixture:
        if self.light_curves is None:
            return super().distribution(values, rows)
        return self.light_curves.distribution(
            self.light_curves.parameters(values, rows), rows, self.prediction(values, rows)
        )

    def true_modulus(self, values: Values, rows: Stars) -> Array:
        return rows[MODULUS]

    @property
    def fixed_variance(self) -> float:
        return self.fixed_scatter**2


def ladder_section(model: Model) -> Ladder:
    """Return the model's [ladder] section, which must exist."""
    assert model.ladder
    return model.ladder


def system_name(model: Model, name: str) -> str:
    """Return the system whose distance modulus a ladder's population, or the host of a table's row, has."""
    galaxy = name.removesuffix(OVERTONE_SUFFIX)
    return ladder_section(model).same_distance.get(galaxy, galaxy)


def _system_names(model: Model, names: np.ndarray) -> np.ndarray:
    distinct, inverse = np.unique(names, return_inverse=True)
    return np.array([system_name(model, name) for name in distinct.tolist()], str)[inverse]


def star_coefficients(model: Model) -> list[str]:
    """Return the coefficients of the absolute magnitude of the ladder's stars."""
    ladder = ladder_section(model)
    overtones = relation_of(model, HOSTS + OVERTONE_SUFFIX).coefficients if ladder.hosts.first_overtones else []
    offsets = [] if ladder.ground_offset is None else [GROUND_OFFSET]
    return list(dict.fromkeys([*relation_of(model, HOSTS).coefficients, *overtones, *offsets]))


def star_regressors(model: Model, stars: Catalogue) -> Stars:
    """Return the column that each coefficient multiplies in the absolute magnitude of the ladder's stars."""
    regressors = {name: np.zeros(len(stars)) for name in star_coefficients(model)}
    is_overtone = np.char.endswith(stars["population"], OVERTONE_SUFFIX)
    for name, member in ((HOSTS, ~is_overtone), (HOSTS + OVERTONE_SUFFIX, is_overtone)):
        columns = {key: column[member] for key, column in stars.columns.items()}
        for key, regressor in relation_of(model, name).columns(columns, columns).items() if member.any() else ():
            regressors[key][member] = regressor
    if GROUND_OFFSET in regressors:
        regressors[GROUND_OFFSET] += stars.columns.get(GROUND, 0.0) == 1
    return regressors


def _star_indicator(model: Model, stars: Catalogue) -> LadderIndicator:
    ladder = ladder_section(model)
    regressors = star_regressors(model, stars)
    rows = {"mW_err": stars["mW_err"], **{REGRESSOR + name: column for name, column in regressors.items()}}
    # An exactly known E(B−V) adds no variance, and leaves the stars Gaussian.
    ones = defaultdict[str, Array](lambda: np.ones(()))
    terms = tuple(term for term in variance_terms(model, HOSTS) if np.any(term.variance(ones, stars.columns) != 0))
    rows |= {key: stars[key] for term in terms for key in term.reads}
    if model.bands:
        rows |= {key: stars[key] for key in ("logP", "OH", GALAXY_EBV, *model.bands.error_columns)}
        rows[IS_OVERTONE] = 1.0 * np.char.endswith(stars["population"], OVERTONE_SUFFIX)
    if ladder.hosts.limits:
        galaxies = (name.removesuffix(OVERTONE_SUFFIX) for name in stars["population"].tolist())
        rows[THRESHOLD] = np.array([ladder.hosts.limits.get(name, 0.0) for name in galaxies])
    fixed_scatter = ladder.cepheid_scatter if isinstance(ladder.cepheid_scatter, float) else None
    outliers = OutlierNames.of(HOSTS) if ladder.hosts.outliers else None
    scatter = Scatter(CEPHEID_SCATTER if fixed_scatter is None else "", outliers, terms)
    departures = {
        "ladder.hosts.outliers": outliers,
        "[bands]": model.bands,
        "ladder.hosts.cuts": ladder.hosts.cuts,
        "a prior on ladder.cepheid_scatter": fixed_scatter is None,
        "an uncertain or missing E(B−V), or reddening.scatter": terms,
    }
    non_gaussian = [key for key, is_present in departures.items() if is_present]
    if non_gaussian and has_correlated_errors(stars):
        raise InputError(
            f"The ladder's Cepheids have a covariance, which cannot be combined with {non_gaussian[0]}. "
            "Remove one of the two."
        )
    return LadderIndicator(
        STARS,
        LinearPhotometry(tuple(regressors), "mW", colours_of(model, HOSTS)),
        scatter,
        model.cuts_of(HOSTS),
        fixed_scatter or 0.0,
        rows,
        _system_names(model, stars["population"]),
        np.full(len(stars), ""),
        np.zeros(len(stars)),
        np.zeros((len(stars), len(Q0_POWERS))),
        cepheid_errors(stars, _NOMINAL_SCATTER if fixed_scatter is None else fixed_scatter),
        not non_gaussian,
    )


def magnitude_key(table: IndicatorTable) -> str:
    """Return the key of an indicator's magnitudes in a batch, which differs from that of every other indicator."""
    return table.magnitude if table.key == SUPERNOVAE else table.key


def systems_in(model: Model, key: str, table: Measurements) -> np.ndarray:
    """Return the system of each row of the table `key`. A published modulus or a group is never shifted elsewhere."""
    return table["host"] if key in (MODULI, GROUPS) else _system_names(model, table["host"])


def _table_indicator(model: Model, table: IndicatorTable, data: Measurements) -> LadderIndicator:
    ladder = ladder_section(model)
    flow = ladder.flow_of(table)
    regressors = {name: column + np.zeros(len(data)) for name, column in table.columns(data.columns).items()}
    stated = data[f"{table.magnitude}_err"]
    is_fixed = not table.scatter_name
    scatter = table.scatter if isinstance(table.scatter, float) else _NOMINAL_SCATTER
    if not is_fixed and (data.correlation is not None or has_repeated_objects(data)):
        raise InputError(f"A prior on the scatter of {table.key} needs independent errors and one row for each object.")
    if table.key == MODULI:
        errors, constant = moduli_errors(data, scatter), data[ASSUMED_MODULUS]
    else:
        velocity = None if flow.velocity_noise is None else velocity_errors(flow, data)
        errors, constant = table_errors(data, stated, scatter, table.label, velocity), flow_modulus(ladder, flow, data)
        stated = stated if velocity is None else np.sqrt(errors.variance - scatter**2)
    references = {MODULI: "anchor", GROUPS: "group"}
    return LadderIndicator(
        table.key,
        LinearPhotometry(tuple(regressors), magnitude_key(table)),
        Scatter(table.scatter_name, None, ()),
        [],
        scatter * is_fixed,
        {f"{magnitude_key(table)}_err": stated, **{REGRESSOR + name: column for name, column in regressors.items()}},
        systems_in(model, table.key, data),
        data[references[table.key]] if table.key in references else np.full(len(data), ""),
        constant,
        q0_columns(ladder, flow, data),
        errors,
        is_fixed,
    )


def _raw_supernovae(model: Model, table: RawSupernovae, data: Measurements) -> LadderIndicator:
    flow = ladder_section(model).flow_of(table)
    light_curves, rows = LightCurves.of(
        table.light_curves, data, flow_redshifts(flow, data), flow.velocity_noise or 0.0
    )
    linear = _table_indicator(model, table, data)
    errors = Errors(linear.errors.variance + _NOMINAL_SCATTER**2, table.label)
    return replace(linear, rows=linear.rows | rows, errors=errors, is_gaussian=False, light_curves=light_curves)


def indicators_of(model: Model, ladder: Catalogue) -> dict[str, LadderIndicator]:
    """Return the indicators of a catalogue that holds only the upper rungs: its stars, supernovae and any others."""
    data = tables_of(ladder)
    declared = ladder_section(model).indicators
    tables = {
        key: _raw_supernovae(model, table, data[key])
        if isinstance(table, RawSupernovae)
        else _table_indicator(model, table, data[key])
        for key, table in declared.items()
        if key in data
    }
    return {STARS: _star_indicator(model, ladder), **tables}


def in_redshift_range(model: Model, key: str, table: Measurements) -> np.ndarray:
    """Mark the rows of the table `key` whose tabulated redshift would put them in the Hubble flow."""
    ladder = ladder_section(model)
    low, high = ladder.flow_of(ladder.indicators[key]).redshifts
    return (low <= table["z"]) & (table["z"] <= high)


def lacks_calibrator(model: Model, catalogue: Catalogue, key: str) -> np.ndarray:
    """Mark the rows of the table `key` whose host has no other indicator, is no anchor and is no group.

    Two rows whose redshifts both put them in the Hubble flow do not calibrate each other.
    """
    tables = tables_of(catalogue)
    systems = {name: systems_in(model, name, table) for name, table in tables.items()}
    in_range = {name: in_redshift_range(model, name, table) for name, table in tables.items()}
    groups = tables[GROUPS]["group"].tolist() if GROUPS in tables else []
    known = [*(system_name(model, name) for name in catalogue.counts), *model.geometric, *groups]
    has_another = np.isin(systems[key], np.array(known, str))
    for other in tables.keys() - {key}:
        has_another |= np.isin(systems[key], systems[other][~in_range[other]])
        has_another |= np.isin(systems[key], systems[other]) & ~in_range[key]
    if key == MODULI and (moduli := ladder_section(model).moduli):
        has_another |= moduli.all_galaxies
    return ~tables[key].in_flow & ~has_another


def with_rows(catalogue: Catalogue, kept: Mapping[str, np.ndarray]) -> Catalogue:
    """Return the catalogue with the masked rows of the tables in `kept`, and without any table that is left empty."""
    tables = {key: table.select(kept[key]) if key in kept else table for key, table in tables_of(catalogue).items()}
    return with_tables(catalogue, {key: table for key, table in tables.items() if len(table)})


def without_uncalibrated_rows(model: Model, catalogue: Catalogue) -> Catalogue:
    """Drop the tables' rows whose host has no other distance indicator."""
    return with_rows(catalogue, {key: ~lacks_calibrator(model, catalogue, key) for key in tables_of(catalogue)})


def measures_H0(model: Model, catalogue: Catalogue) -> bool:
    """Return whether an indicator in the Hubble flow has a fixed absolute magnitude, or a host of known distance."""
    ladder = ladder_section(model)
    tables = tables_of(catalogue)
    known = {*(system_name(model, name) for name in catalogue.counts), *model.geometric}
    known.update(tables[MODULI]["host"].tolist() if MODULI in tables else ())
    members = zip(tables[GROUPS]["host"], tables[GROUPS]["group"], strict=True) if GROUPS in tables else ()
    links = [set(pair) for pair in members]
    hosts = {key: set(systems_in(model, key, table).tolist()) - {""} for key, table in tables.items()}
    links += [hosts[key] for key in tables.keys() - {MODULI, GROUPS}]
    while reached := set().union(*(link for link in links if link & known)) - known:
        known |= reached
    is_absolute = {key for key, table in ladder.secondary.items() if table.is_absolute}
    return any(table.in_flow.any() and (key in is_absolute or hosts[key] & known) for key, table in tables.items())


def star_measurements(ladder: Catalogue) -> list[str]:
    """Return the columns of a ladder's stars that differ from one mock to another."""
    return ["mW", *([*ladder.bands, EBV, PILOT_EBV] if ladder.bands else [])]


def supernova_measurements(ladder: Catalogue) -> tuple[str, ...]:
    """Return the names of the supernova columns that are simulated: mB, and also x1 and c if unstandardised."""
    return () if ladder.supernovae is None else LIGHT_CURVE if ladder.supernovae.is_raw else ("mB",)


def magnitudes_in(ladder: Catalogue) -> Stars:
    """Return the magnitudes of the stars and of each table, under their keys in a batch."""
    others = {key: table[IndicatorTable.magnitude] for key, table in ladder.indicators.items()}
    stars = {key: ladder[key] for key in star_measurements(ladder)}
    supernovae = {key: ladder.supernovae[key] for key in supernova_measurements(ladder) if ladder.supernovae}
    return {**stars, **supernovae, **others}


def with_magnitudes(ladder: Catalogue, magnitudes: Stars) -> Catalogue:
    """Return the ladder with other magnitudes, which are keyed as `magnitudes_in` returns them."""
    of_supernovae = {key: magnitudes[key] for key in supernova_measurements(ladder) if ladder.supernovae}
    return replace(
        ladder,
        columns={**ladder.columns, **{key: magnitudes[key] for key in star_measurements(ladder)}},
        supernovae=ladder.supernovae and ladder.supernovae.with_columns(**of_supernovae),
        indicators={key: table.with_columns(magnitude=magnitudes[key]) for key, table in ladder.indicators.items()},
    )
