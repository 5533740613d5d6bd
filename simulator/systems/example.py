"""A synthetic ladder built from a model's [ladder.mock], for mocks that have no catalogue to copy."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import ndtr, ndtri

from simulator.catalogue import Catalogue, Stars, catalogue_of, starless, with_kept, with_tables
from simulator.components.bands import band_relations, example_band_errors, with_model_magnitudes
from simulator.components.colours import GALAXY_EBV, Metallicity
from simulator.components.population import colours_of
from simulator.measurements import (
    ASSUMED_MODULUS,
    CALIBRATION_ERR,
    GROUPS,
    MASS,
    SPEED_OF_LIGHT,
    SUPERNOVAE,
    SURVEY,
    Measurements,
)
from simulator.model.description import Model
from simulator.model.indicators import IndicatorTable, PublishedModuli, SecondaryIndicator, is_named
from simulator.model.ladder import HOSTS
from simulator.model.supernovae import RawSupernovae
from simulator.model.usage import fiducial_values
from simulator.physics import LN_VOLUME_PER_MAG, Values, weighted_sum
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from simulator.systems.flow import redshift_column
from simulator.systems.indicators import ladder_section, star_regressors

_PERIODS = (1.4, 0.25)  # the mean and standard deviation of log P
_ANCHORS_PERIOD = 1.1
_ANCHORS_OH = -0.2
_OVERTONE_SHIFT = -0.15  # in log P, which keeps a star at about the same magnitude
_OVERTONE_STEP = 4  # one in this many stars is a first overtone, if the model keeps them
_OH_SPREAD = 0.1  # from one host to another, and within a galaxy
_METHOD = "trgb"
_MODULUS_ERR, _CALIBRATION_ERR, _GROUP_DEPTH = 0.06, 0.03, 0.06  # mag


def _quantiles(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def _example_light_curves(model: Model, table: RawSupernovae, columns: Stars, values: Values) -> Stars:
    """Return the further columns of raw supernovae, with each survey's flow reaching about as far as its limit."""
    light_curves, count = table.light_curves, len(columns["name"])
    scores = [np.random.default_rng(seed).permutation(ndtri(_quantiles(count))) for seed in range(3)]
    has_others = light_curves.limit is not None or not light_curves.surveys
    surveys = np.resize([*light_curves.surveys, *["other"] * has_others], count)
    low, high = ladder_section(model).redshifts
    z = columns["z"].copy()
    for name, limit in light_curves.limits.items():
        reach = values["H0"] / SPEED_OF_LIGHT * 10 ** ((values[limit.at] - values["M_B"]) / 5 - 5)
        member = surveys == (name or "other")
        z[member] = low * (z[member] / low) ** (np.log(np.clip(reach, 1.1 * low, high) / low) / np.log(high / low))
    unit = 0.15 if light_curves.stretch_pivot else 1.0  # of a stretch factor, or of SALT's x1
    errors = {"mB_err": 0.04, "x1_err": 0.15 * unit, "c_err": 0.03, "cov_mB_x1": 0.0, "cov_mB_c": 6e-4, "cov_x1_c": 0.0}
    fits = {"x1": light_curves.stretch_pivot + unit * scores[0], "c": 0.07 * scores[1]}
    for key, column in fits.items():
        if (ends := light_curves.ranges(f"{key}_range", surveys)) is not None:
            fits[key] = np.clip(column, *ends)
    return {
        "z": z,
        SURVEY: surveys,
        MASS: 10 + 0.8 * scores[2],
        **fits,
        **{key: np.full(count, error) for key, error in errors.items()},
    }


def _example_table(model: Model, table: IndicatorTable, hosts: dict[str, float], values: Values) -> Measurements:
    """Return an indicator's rows: one in each host at its modulus, and the others in the Hubble flow."""
    ladder = ladder_section(model)
    flow = ladder.mock.flow
    hosts = {} if isinstance(table, SecondaryIndicator) and table.is_absolute else hosts
    count = len(hosts) + flow
    prefix = "SN" if table.key == SUPERNOVAE else f"{table.key}-"
    columns = {
        "name": np.array([f"{prefix}{number + 1}" for number in range(count)]),
        "host": np.array([*hosts, *[""] * flow]),
        table.magnitude: np.append(list(hosts.values()), np.zeros(flow)),
        f"{table.magnitude}_err": np.full(count, ladder.mock.mB_err),
        "z": np.append(np.full(len(hosts), np.nan), np.geomspace(*ladder.flow_of(table).redshifts, flow)),
    }
    if isinstance(table, RawSupernovae):
        columns |= _example_light_curves(model, table, columns, values)
    columns[redshift_column(ladder.flow_of(table).velocity_correction)] = columns["z"]
    columns = table.example_columns(np.random.default_rng(0).permutation(_quantiles(count))) | columns
    columns[table.magnitude] = columns[table.magnitude] + weighted_sum(table.columns(columns), values)
    return Measurements(columns)


def _example_moduli(model: Model, table: PublishedModuli, hosts: dict[str, float]) -> Measurements:
    """Return each host's published modulus by the TRGB and by each method that has an offset, from every anchor."""
    anchors = {name: anchor.modulus for name, anchor in model.geometric.items()} or {"": 0.0}
    methods = [*table.offsets, *([] if any(is_named(name, _METHOD) for name in table.offsets) else [_METHOD])]
    host, method, anchor = np.array(list(product(hosts, methods, anchors))).T
    numbers = {"magnitude_err": _MODULUS_ERR, "z": np.nan, CALIBRATION_ERR: _CALIBRATION_ERR}
    columns = {"name": np.char.add(np.char.add(host, " by "), method), "host": host, "method": method, "anchor": anchor}
    columns |= {"source": np.full(len(host), ""), **{key: np.full(len(host), value) for key, value in numbers.items()}}
    columns["magnitude"] = np.array([hosts[name] for name in host])
    return Measurements(columns | {ASSUMED_MODULUS: np.array([anchors[name] for name in anchor])})


def _example_group(hosts: dict[str, float]) -> Measurements:
    """Return the rows that put the two farthest hosts in one group."""
    members = np.array(list(hosts)[-2:])
    cells = {"group": "group1", "magnitude": 0.0, "magnitude_err": _GROUP_DEPTH, "z": np.nan}
    columns = {key: np.full(len(members), cell) for key, cell in cells.items()}
    return Measurements({"name": members, "host": members, **columns})


def _example_periods(model: Model, galaxy: str, modulus: float, mean: float) -> np.ndarray:
    """Return a galaxy's normally distributed log P, without the periods that its magnitude limit would hide."""
    ladder = ladder_section(model)
    quantiles = _quantiles(ladder.mock.stars)
    values = model.values({})
    if cuts := model.cuts_of(HOSTS):
        limit = ladder.hosts.limits.get(galaxy, values[cuts[0].at])
        relations: Values = {"M[mW]": values["M_W"], "b[mW]": values["b_W"], "R[mW]": np.zeros(())}
        relations = {**relations, **band_relations(model, values)}
        zero_point, slope, ratio = (np.ravel(relations[f"{key}[{cuts[0].quantity}]"])[0] for key in "MbR")
        extinction = ratio * values.get(f"{HOSTS}.mu_EBV", 0.0)
        shortest = model.candle.pivot + (limit - modulus - extinction - zero_point) / slope
        return mean - _PERIODS[1] * ndtri((1 - quantiles) * ndtr((mean - shortest) / _PERIODS[1]))
    return mean + _PERIODS[1] * ndtri(quantiles)


def _with_example_bands(model: Model, stars: Catalogue, values: Values) -> Catalogue:
    """Return the stars with the model's bands, and with colours drawn at their magnitudes mW."""
    colours = colours_of(model, HOSTS)
    assert colours
    stars = with_kept(stars, example_band_errors(model, len(stars)))
    columns = dict(stars.columns)
    metallicity = Metallicity(stars["OH"], 0.0, 0.0)
    drawn = colours.draw(values, fiducial_values(model), columns, metallicity, np.random.default_rng(0))
    drawn = colours.shifted(drawn, stars["mW"] - drawn["mW"])
    stars = with_model_magnitudes(replace(stars, columns=columns | drawn, bands=colours.bands.passbands), model)
    return with_kept(stars, {GALAXY_EBV: np.zeros(len(stars))})


def _example_stars(model: Model, hosts: dict[str, float], values: Values) -> Catalogue:
    """Return the stars of the anchors, and of the `hosts` at their moduli."""
    ladder = ladder_section(model)
    settings = ladder.mock
    rng = np.random.default_rng(0)
    metallicities = _OH_SPREAD * ndtri(rng.permutation(_quantiles(settings.hosts)))
    galaxies = {name: (anchor.modulus, _ANCHORS_PERIOD, _ANCHORS_OH) for name, anchor in ladder.used_anchors.items()}
    galaxies |= {name: (mu, _PERIODS[0], OH) for (name, mu), OH in zip(hosts.items(), metallicities, strict=True)}
    scores = ndtri(_quantiles(settings.stars))
    populations = {}
    for name, (modulus, logP, OH) in galaxies.items():
        stars = {"logP": _example_periods(model, name, modulus, logP), "OH": OH + _OH_SPREAD * rng.permutation(scores)}
        stars |= {"mW": np.full(settings.stars, modulus), "mW_err": np.full(settings.stars, settings.mW_err)}
        is_overtone = (np.arange(settings.stars) % _OVERTONE_STEP == 1) & ladder.hosts.first_overtones
        stars["logP"] += _OVERTONE_SHIFT * is_overtone
        for population, member in ((name, ~is_overtone), (name + OVERTONE_SUFFIX, is_overtone)):
            if member.any():
                populations[population] = {key: column[member] for key, column in stars.items()}
    catalogue = catalogue_of(populations)
    for term in model.terms_of(HOSTS):
        catalogue = with_kept(catalogue, term.example_columns(rng.permutation(_quantiles(len(catalogue)))))
    mW = catalogue["mW"] + weighted_sum(star_regressors(model, catalogue), values)
    catalogue = replace(catalogue, columns={**catalogue.columns, "mW": mW})
    return _with_example_bands(model, catalogue, values) if model.bands else catalogue


def example_ladder(model: Model) -> Catalogue:
    """Return a ladder whose hosts are uniform in volume out to the largest modulus, with rows of each table."""
    ladder = ladder_section(model)
    values = model.values({})
    moduli = ladder.hosts.moduli[1] + np.log(_quantiles(ladder.mock.hosts)) / LN_VOLUME_PER_MAG
    hosts = {f"host{number}": modulus for number, modulus in enumerate(moduli, 1)}
    tables = {}
    for key, table in ladder.indicators.items():
        if isinstance(table, PublishedModuli):
            tables[key] = _example_moduli(model, table, hosts)
        else:
            tables[key] = _example_group(hosts) if key == GROUPS else _example_table(model, table, hosts, values)
    return with_tables(_example_stars(model, hosts, values) if model.has_stars else starless(), tables)
