"""Truncation of the prior for a second round of training, to where a first network puts one catalogue's posterior.

Truncating the prior where the posterior has no mass leaves the posterior unchanged, and spends the simulations on
catalogues that resemble the real one. The price is that the network is invalid outside that region.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr

from simulator.model.description import Model, Region
from simulator.pilot.equations import linear_parameters

FIRST_ROUND_SHARE = 0.12  # of the simulations
# The region reaches _STRETCH times as far from the median as the quantiles _TAIL and 1 − _TAIL.
_TAIL = 1e-4
_STRETCH = 1.6
_MIN_MASS_REMOVED = 0.25  # a prior is truncated only if that removes this fraction of its mass
_NEAREST_EDGE = 2.5  # standard deviations


def truncation_region(model: Model, draws: Mapping[str, np.ndarray]) -> Region:
    """Return the truncated range of each parameter whose first-round draws rule out enough of its prior.

    The linear parameters keep their priors, since their targets are already relative to the pilot estimate.
    """
    region = {}
    linear = linear_parameters(model)
    for name, prior in model.for_training().parameters.items():
        if name in draws and name not in linear:
            centre = np.median(draws[name])
            ends = centre + _STRETCH * (np.quantile(draws[name], [_TAIL, 1 - _TAIL]) - centre)
            low, high = np.clip(ends, *prior.bounds).tolist()
            if 1e-6 < np.ptp(ndtr(prior.to_normal(np.array([low, high])))) < 1 - _MIN_MASS_REMOVED:
                region[name] = low, high
    return region


def parameters_at_edge(model: Model, region: Region, draws: Mapping[str, np.ndarray]) -> list[str]:
    """Return the parameters whose posterior reaches an edge at which `region` truncated the prior."""
    at_edge = []
    full_priors = model.for_training().parameters
    for name, ends in region.items():
        centre = np.median(draws[name])
        margin = max(_NEAREST_EDGE * draws[name].std(), 0.01 * (ends[1] - ends[0]))
        if any(end not in full_priors[name].bounds and not abs(centre - end) > margin for end in ends):
            at_edge.append(name)
    return at_edge
