"""A second round of training, on the part of the prior in which a first and rougher network found one catalogue.

Cutting the prior off where the posterior has no mass leaves the posterior as it is, and spends the simulations on
catalogues that resemble the real one. The price is that the network knows nothing outside that region.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr

from sbi_pipeline.compression.equations import linear_parameters
from simulator.model.description import Model, Region

FIRST_ROUND_SHARE = 0.12  # of the simulations
# the region reaches this many times as far from the median as these quantiles
_TAIL = 1e-4
_STRETCH = 1.6
_WORTH_CUTTING = 0.25  # of a prior's mass
_NEAREST_EDGE = 2.5  # standard deviations


def region_of(model: Model, draws: Mapping[str, np.ndarray]) -> Region:
    """The coefficients keep their priors: the rough fit already frees the network from where they lie."""
    region = {}
    kept = linear_parameters(model)
    for name, prior in model.for_training().parameters.items():
        if name in draws and name not in kept:
            centre = np.median(draws[name])
            ends = centre + _STRETCH * (np.quantile(draws[name], [_TAIL, 1 - _TAIL]) - centre)
            low, high = np.clip(ends, *prior.bounds).tolist()
            if 1e-6 < np.ptp(ndtr(prior.to_normal(np.array([low, high])))) < 1 - _WORTH_CUTTING:
                region[name] = low, high
    return region


def outside(model: Model, region: Region, draws: Mapping[str, np.ndarray]) -> list[str]:
    """The parameters whose posterior reaches an edge that the region added to its prior."""
    found = []
    whole = model.for_training().parameters
    for name, ends in region.items():
        centre = np.median(draws[name])
        room = max(_NEAREST_EDGE * draws[name].std(), 0.01 * (ends[1] - ends[0]))
        if any(end not in whole[name].bounds and not abs(centre - end) > room for end in ends):
            found.append(name)
    return found
