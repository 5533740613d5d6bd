"""A synthetic ladder built from a model's [ladder.mock], for mocks that have no catalogue to copy."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from simulator.catalogue import Catalogue, catalogue_of
from simulator.components.population import relation_in_the_ladder
from simulator.ladder.rungs import LN_VOLUME_PER_MAG, ladder_section
from simulator.model.description import Model
from simulator.supernovae import Supernovae

_PERIODS = (1.4, 0.25)  # the mean and standard deviation of log P
_ANCHORS_PERIOD = 1.1
_ANCHORS_OH = -0.2
_OH_SPREAD = 0.1  # from one host to another, and within a galaxy


def _quantiles(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def example_ladder(model: Model) -> Catalogue:
    """Return a ladder whose hosts are uniform in volume out to the largest modulus, with one light curve each."""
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
        stars = {"logP": logP + _PERIODS[1] * scores, "OH": OH + _OH_SPREAD * rng.permutation(scores)}
        stars["mW"] = modulus + relation_in_the_ladder(model).at(values, stars, stars)
        populations[name] = stars | {"mW_err": np.full(settings.stars, settings.mW_err)}
    count = settings.hosts + settings.flow
    columns = {
        "name": np.array([f"SN{number + 1}" for number in range(count)]),
        "host": np.array(hosts + [""] * settings.flow),
        "mB": np.pad(moduli + values["M_B"], (0, settings.flow)),
        "mB_err": np.full(count, settings.mB_err),
        "z": np.append(np.full(settings.hosts, np.nan), np.geomspace(*ladder.redshifts, settings.flow)),
    }
    return replace(catalogue_of(populations), supernovae=Supernovae(columns))
