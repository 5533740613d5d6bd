"""Compresses many simulated stars into a quadrature rule of a few, which gives the same detection probability.

Non-negative least squares picks the nodes and their weights, so that the rule is exact at each of some parameter
vectors that span the posterior. This is the empirical quadrature of Yano & Patera (2019).
"""

import numpy as np
from scipy.optimize import nnls

from likelihood.density.exact import Data
from likelihood.density.rules import AXES, LOG_WEIGHT, RULE
from likelihood.density.structure import padded
from likelihood.emulation.simulated import EmulatedCampaign, WeightedStars
from simulator.catalogue import Stars

NODES = 192
_POOL = 2048  # stars, among which the nodes are chosen
_GRID_POINTS = {1: 129, 2: 49}  # along each axis, by the number of the rules' free parameters
_RIDGE = 1e-10


def reweighted_to_match(
    campaign: EmulatedCampaign, stars: WeightedStars, vectors: np.ndarray, log_Z: np.ndarray, data: Data
) -> WeightedStars:
    """Minimally reweight simulated stars, so that their log detection probability at `vectors` is `log_Z`."""
    shares, present = campaign.shares_and_log_Z(vectors, stars, data)
    gram = shares @ shares.T
    multipliers = np.linalg.solve(gram + _RIDGE * np.diag(np.diag(gram)), np.expm1(log_Z - present))
    return stars.subset(np.arange(len(stars)), np.maximum(1 + multipliers @ shares, 0.01))


def choose_nodes(campaign: EmulatedCampaign, stars: WeightedStars, vectors: np.ndarray, data: Data) -> WeightedStars:
    """Return a few weighted stars that give the detection probability of all `stars` at the parameter `vectors`."""
    shares, _ = campaign.shares_and_log_Z(vectors, stars, data)
    # The pool is a systematic sample that favours the stars that matter most at any of the vectors.
    importance = np.cumsum(shares.max(axis=0))
    pool = np.unique(np.searchsorted(importance, (np.arange(_POOL) + 0.5) / _POOL * importance[-1]))
    scale = np.linalg.norm(shares[:, pool], axis=0)
    factors = nnls(shares[:, pool] / scale, np.ones(len(vectors)), maxiter=50 * _POOL)[0] / scale
    return stars.subset(pool[factors > 0], factors[factors > 0])


def _grid(campaign: EmulatedCampaign, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the AXES of a grid over the rules' priors that is finest among `vectors`, and a vector for each point."""
    axes, ticks = [], []
    for name in campaign.free:
        values = vectors[:, campaign.names.index(name)]
        centre, scale = np.median(values), values.std() + 1e-12
        ends = np.arcsinh((campaign.likelihood.priors[name].from_normal(np.array([-6.0, 6.0])) - centre) / scale)
        positions, step = np.linspace(ends[0], ends[1], _GRID_POINTS[len(campaign.free)], retstep=True)
        axes.append([centre, scale, ends[0], step])
        ticks.append(centre + scale * np.sinh(positions))
    points = np.tile(vectors[0], (*map(len, ticks), 1))
    for name, values in zip(campaign.free, np.meshgrid(*ticks, indexing="ij"), strict=True):
        points[..., campaign.names.index(name)] = values
    return np.reshape(axes, (-1, 4)), points


def prepare_nodes(
    campaign: EmulatedCampaign, nodes: WeightedStars, observed: Stars, vectors: np.ndarray, power: float
) -> Stars:
    """Return the arrays that `density.rules` reads. The `observed` stars' likelihood is raised to a `power`."""
    stars = padded(nodes.stars | {LOG_WEIGHT: nodes.log_weights}, NODES)
    axes, points = _grid(campaign, vectors)
    flat = points.reshape(-1, points.shape[-1])
    log_observed = campaign.log_probabilities(flat, observed).sum(axis=1)
    table = np.column_stack([campaign.probabilities(flat, stars), power * log_observed])
    columns = campaign.likelihood.star_columns(campaign.name, stars) | {
        key: stars[key] for key in (LOG_WEIGHT, "valid")
    }
    return columns | {RULE: table.reshape(*points.shape[:-1], -1), AXES: axes}
