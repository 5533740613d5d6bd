"""Assigns stars to their host galaxies, from a column of hosts or from their position and brightness."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.identity import is_milky_way_group, is_milky_way_star, renamed, respelling_note, some_of
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables.cells import is_null
from cepheid_sbi.reading.tables.names import simplify
from simulator.catalogue import Catalogue, candle_of, with_warnings
from simulator.components.line import line_of
from simulator.support.errors import InputError
from simulator.support.galaxy_names import respellings
from simulator.support.spelling import option

_MILKY_WAY = {"mw", "milkyway", "galaxy", "gal", "galactic", "mwg", "field", "gd", "blg", "disk", "disc", "bulge"}
_CLOUDS = {"LMC": (280.5, -32.9, 10.0), "SMC": (302.8, -44.3, 6.0)}  # l, b and radius, in degrees
_LEAST_MODULUS = 17.0  # of a star in a Cloud, by an approximate relation that suits any Wesenheit index
_LEAST_MODULUS_OF_A_BLEND = 15.0
_MEMBERS_FOR_A_BLEND = 5  # bright stars count as blends only if the Cloud has this many members for each
_AMBIGUOUS = {"gal", "dsph"}  # also the names of flags, of Galactic coordinates and of the Galaxy's components
_NOT_A_GALAXY = re.compile(
    r".|yes|no|true|false|halo|thin|thick|(thin|thick).?dis[ck]|[-+\d\s,:]*\.[-+\d\s,:.e]*", re.I
)


def is_milky_way(population: str) -> bool:
    return simplify(population) in _MILKY_WAY


def _milky_way_groups(reader: Columns, labels: np.ndarray) -> set[str]:
    """Return the labels whose stars' parallaxes put them in the Milky Way. The main read reports any input error."""
    trial = reader.trial_copy()
    try:
        parallax, error = trial.numbers("parallax"), trial.numbers("parallax_err")
    except InputError:
        return set()
    return {
        name for name in set(labels.tolist()) if is_milky_way_group(parallax[labels == name], error[labels == name])
    }


def _names_galaxies(cells: np.ndarray) -> bool:
    """Return whether a column's cells could be galaxies' names, and not flags or coordinates."""
    values = {cell for cell in cells.tolist() if not is_null(cell)}
    is_a_counter = all(value.lstrip("+-").isdigit() for value in values) and len(values) > len(cells) / 2
    return not is_a_counter and not all(_NOT_A_GALAXY.fullmatch(value) or is_milky_way(value) for value in values)


def ignore_false_host_columns(reader: Columns) -> None:
    """Ignore a column named `Gal` or `dSph` if it holds no galaxy names, or the table has a clearer host column."""
    if "host" in reader.chosen:
        return
    raw = reader.raw
    candidates = reader.candidates("host")
    ambiguous = [column for column in candidates if simplify(raw.names[column]) in _AMBIGUOUS]
    has_unambiguous = len(ambiguous) < len(candidates)
    reader.taken.update(column for column in ambiguous if has_unambiguous or not _names_galaxies(raw.text(column)))


def unify_spellings(reader: Columns, population: np.ndarray, model_galaxies: Collection[str]) -> np.ndarray:
    """Return the population labels with each galaxy's name in its commonest spelling, unless the model uses both."""
    names = [name for name, _ in Counter(population.tolist()).most_common()]
    if not respellings(names):
        return population
    near = _milky_way_groups(reader, population)
    galaxies = [name for name in names if name and name not in near]
    changes = respellings(galaxies, [name for name in model_galaxies if name in galaxies])
    # A stored covariance covers the rows of one spelling. A fit refuses such a pair, and `where` can select one.
    correlated = reader.raw.header.details.correlations if reader.raw.header else {}
    changes = {old: new for old, new in changes.items() if old not in correlated and new not in correlated}
    if changes:
        reader.raw.notes.append(respelling_note(changes))
    return renamed(population, changes)


def by_host(reader: Columns, default: str) -> np.ndarray | None:
    """Return each star's population from a host column such as `Galaxy`, or None if no host is another galaxy.

    A host with nearby stars, such as a cluster, is in the Milky Way, so its stars get the `default` population.
    """
    raw = reader.raw
    if not [i for i in reader.candidates("host") if simplify(raw.names[i]) != "field" or "host" in reader.chosen]:
        return None
    if reader.raw.header or (hosts := reader.text("host")) is None:
        return None
    near = _milky_way_groups(reader, hosts)
    extragalactic = [
        host for host in np.unique(hosts).tolist() if not is_null(host) and not is_milky_way(host) and host not in near
    ]
    if not extragalactic:
        return None
    reader.origins["population"] = reader.origins.pop("host")
    return np.where(np.isin(hosts, extragalactic), hosts, default)


def approximate_moduli(catalogue: Catalogue) -> np.ndarray:
    """Return each star's approximate distance modulus in mag, from the default period–luminosity relation."""
    candle = candle_of(catalogue)
    return np.asarray(catalogue["mW"] - line_of(candle).at(dict(candle.typical), catalogue["logP"]))


def _towards(catalogue: Catalogue, cloud: str) -> np.ndarray:
    """Mark the stars that lie within a Magellanic Cloud's radius on the sky."""
    centre_l, centre_b, radius = np.radians(_CLOUDS[cloud])
    l = np.radians(catalogue["l"])
    b = np.radians(catalogue["b"])
    cosine = np.sin(b) * np.sin(centre_b) + np.cos(b) * np.cos(centre_b) * np.cos(l - centre_l)
    return cosine > np.cos(radius)


def with_magellanic_populations(catalogue: Catalogue, default: str) -> Catalogue:
    """Assign unlabelled stars to the LMC or the SMC if their positions and magnitudes match that galaxy's."""
    modulus = approximate_moduli(catalogue)
    is_foreground = is_milky_way_star(catalogue["parallax"], catalogue["parallax_err"])
    for cloud in _CLOUDS:
        towards = (catalogue["population"] == default) & _towards(catalogue, cloud)
        members = towards & (modulus > _LEAST_MODULUS) & ~is_foreground
        if not members.any():
            continue
        bright = towards & (modulus <= _LEAST_MODULUS) & np.isnan(catalogue["parallax"])
        blends = bright & (modulus > _LEAST_MODULUS_OF_A_BLEND)
        blends &= members.sum() >= _MEMBERS_FOR_A_BLEND * blends.sum()
        names = catalogue["name"]
        warnings = [
            f"{members.sum()} stars have the position and the brightness of the {cloud}'s, and were put in that "
            f"population: {some_of(names[members])}. To keep every star in one, give {option('population')}"
        ]
        if blends.any():
            warnings.append(
                f"{blends.sum()} stars among the {cloud}'s are too bright for it and have no parallax, and were put in "
                f"it as blends: {some_of(names[blends])}. If they are in front of it, use {option('exclude')}"
            )
        if (in_front := bright & ~blends).any():
            warnings.append(
                f"{in_front.sum()} stars towards the {cloud} are far too bright for it, and stay in {default}: "
                f"{some_of(names[in_front])}. If their magnitudes are wrong, use {option('exclude')}"
            )
        population = np.where(members | blends, cloud, catalogue["population"])
        catalogue = with_warnings(
            replace(catalogue, columns={**catalogue.columns, "population": population}), *warnings
        )
    return catalogue
