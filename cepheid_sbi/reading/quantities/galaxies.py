"""Which stars lie in another galaxy, in a table that has no column of populations."""

from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables.cells import is_null
from cepheid_sbi.reading.tables.names import simplify
from simulator.catalogue import Catalogue, candle_of, with_warnings
from simulator.pieces.relation import line_of
from simulator.support.errors import InputError
from simulator.support.spelling import option

_MILKY_WAY = {"mw", "milkyway", "galaxy", "gal", "galactic", "mwg", "field", "gd", "blg", "disk", "disc", "bulge"}
_CLOUDS = {"LMC": (280.5, -32.9, 10.0), "SMC": (302.8, -44.3, 6.0)}  # l, b and radius, in degrees
_LARGEST_PARALLAX = 0.1  # mas; of a star beyond the Milky Way, with room for Gaia's offset
_LEAST_MODULUS = 17.0  # of a star in a Cloud, by a rough relation that suits any Wesenheit index
_MOST_NAMED = 10


def is_milky_way(population: str) -> bool:
    return simplify(population) in _MILKY_WAY


def _is_near(found: Columns) -> np.ndarray:
    """Whether each star has a parallax that puts it in the Milky Way. The reading proper reports any fault."""
    trial = found.on_trial()
    try:
        return trial.numbers("parallax") > _LARGEST_PARALLAX + np.nan_to_num(trial.numbers("parallax_err"))
    except InputError:
        return np.zeros(len(found.raw), bool)


def by_host(found: Columns, default: str) -> np.ndarray | None:
    """From a column such as `Galaxy`. A host whose stars are near, as a cluster's are, is in the Milky Way."""
    raw = found.raw
    if not [i for i in found.candidates("host") if simplify(raw.names[i]) != "field" or "host" in found.chosen]:
        return None
    if found.raw.header or (hosts := found.text("host")) is None:
        return None
    is_near = _is_near(found)
    beyond = [
        host
        for host in np.unique(hosts).tolist()
        if not is_null(host) and not is_milky_way(host) and is_near[hosts == host].mean() < 0.5
    ]
    if not beyond:
        return None
    found.origins["population"] = found.origins.pop("host")
    return np.where(np.isin(hosts, beyond), hosts, default)


def _in_cloud(catalogue: Catalogue, cloud: str) -> np.ndarray:
    centre_l, centre_b, radius = np.radians(_CLOUDS[cloud])
    l = np.radians(catalogue["l"])
    b = np.radians(catalogue["b"])
    cosine = np.sin(b) * np.sin(centre_b) + np.cos(b) * np.cos(centre_b) * np.cos(l - centre_l)
    candle = candle_of(catalogue)
    modulus = catalogue["mW"] - line_of(candle).at(dict(candle.typical), catalogue["logP"])
    is_foreground = catalogue["parallax"] > _LARGEST_PARALLAX + 3 * catalogue["parallax_err"]
    return (cosine > np.cos(radius)) & (modulus > _LEAST_MODULUS) & ~is_foreground


def with_clouds_apart(catalogue: Catalogue, default: str) -> Catalogue:
    """Stars that nothing but the default put in the Milky Way go to the Cloud in which they lie."""
    for cloud in _CLOUDS:
        moved = (catalogue["population"] == default) & _in_cloud(catalogue, cloud)
        if moved.any():
            population = np.where(moved, cloud, catalogue["population"])
            names = ", ".join(catalogue["name"][moved][:_MOST_NAMED]) + (
                " and others" if moved.sum() > _MOST_NAMED else ""
            )
            catalogue = with_warnings(
                replace(catalogue, columns={**catalogue.columns, "population": population}),
                f"{moved.sum()} stars have the position and the brightness of the {cloud}'s, and were put in that "
                f"population: {names}. To keep every star in one, give {option('population')}",
            )
    return catalogue
