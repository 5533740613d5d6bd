"""A synthetic ladder built from a model's [ladder.mock], for mocks that have no catalogue to copy."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from simulator.catalogue import Catalogue, catalogue_of, with_kept, with_tables
from simulator.components.bands import band_relations, example_band_errors, with_model_magnitudes
from simulator.components.colours import GALAXY_EBV, Metallicity
from simulator.components.population import colours_of
from simulator.measurements import SUPERNOVAE, Measurements
from simulator.model.description import Model
from simulator.model.indicators import IndicatorTable
from simulator.model.ladder import HOSTS
from simulator.model.usage import fiducial_values
from simulator.physics import LN_VOLUME_PER_MAG, Values, weighted_sum
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from simulator.systems.indicators import ladder_section, star_regressors

_PERIODS = (1.4, 0.25)  # the mean and standard deviation of log P
_ANCHORS_PERIOD = 1.1
_ANCHORS_OH = -0.2
_OVERTONE_SHIFT = -0.15  # in log P, which keeps a star at about the same magnitude
_OVERTONE_STEP = 4  # one in this many stars is a first overtone, if the model keeps them
_OH_SPREAD = 0.1  # from one host to another, and within a galaxy


def _quantiles(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def _example_table(model: Model, table: IndicatorTable, hosts: dict[str, float], values: Values) -> Measurements:
    """Return an indicator's rows: one in each host at its modulus, and the others in the Hubble flow."""
    ladder = ladder_section(model)
    flow = ladder.mock.flow
    count = len(hosts) + flow
    prefix = "SN" if table.key == SUPERNOVAE else f"{table.key}-"
    columns = {
        "name": np.array([f"{prefix}{number + 1}" for number in range(count)]),
        "host": np.array([*hosts, *[""] * flow]),
        table.magnitude: np.pad(list(hosts.values()), (0, flow)),
        f"{table.magnitude}_err": np.full(count, ladder.mock.mB_err),
        "z": np.append(np.full(len(hosts), np.nan), np.geomspace(*ladder.redshifts, flow)),
    }
    columns = table.example_columns(np.random.default_rng(0).permutation(_quantiles(count))) | columns
    columns[table.magnitude] = columns[table.magnitude] + weighted_sum(table.columns(columns), values)
    return Measurements(columns)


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


def example_ladder(model: Model) -> Catalogue:
    """Return a ladder whose hosts are uniform in volume out to the largest modulus, with one row of each table."""
    ladder = ladder_section(model)
    settings = ladder.mock
    values = model.values({})
    rng = np.random.default_rng(0)
    hosts = [f"host{number + 1}" for number in range(settings.hosts)]
    moduli = ladder.hosts.moduli[1] + np.log(_quantiles(settings.hosts)) / LN_VOLUME_PER_MAG
    metallicities = _OH_SPREAD * ndtri(rng.permutation(_quantiles(settings.hosts)))
    galaxies = {name: (anchor.modulus, _ANCHORS_PERIOD, _ANCHORS_OH) for name, anchor in ladder.anchors.items()}
    galaxies |= {name: (mu, _PERIODS[0], OH) for name, mu, OH in zip(hosts, moduli, metallicities, strict=True)}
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
    if model.bands:
        catalogue = _with_example_bands(model, catalogue, values)
    by_host = dict(zip(hosts, moduli, strict=True))
    tables = {key: _example_table(model, table, by_host, values) for key, table in ladder.indicators.items()}
    return with_tables(catalogue, tables)
