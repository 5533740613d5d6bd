"""The part of a forward likelihood that a user's selection rule R(x; φ) changes.

    Σ_i ln R(x_i; φ) − N ln Z,    Z = ∫ dx p(x | θ) R(x; φ) ≈ Σ_k w_k p(x_k | θ) R(x_k; φ)

The x_i are the catalogue's N stars, and p is `log_stars`. The nodes x_k are simulated stars, which
`likelihood.emulation` chooses and weights. JAX cannot differentiate the rule, so it is tabulated in its parameters φ.
"""

import jax
import jax.numpy as jnp
import numpy as np

from likelihood.density.campaign import TABLE_PREFIX, CampaignLikelihood
from likelihood.numerics.normal import log_sum
from simulator.catalogue import Stars
from simulator.physics import Array, Number, Values

LOG_WEIGHT = "log weight"  # the column of the nodes that holds ln w_k
RULE = TABLE_PREFIX + "rule"  # on a grid of φ: R at each node, and then Σ_i ln R(x_i)
AXES = TABLE_PREFIX + "axes"  # for each φ, the grid's centre, scale, start and step in arcsinh((φ − centre) / scale)
# The cubic Lagrange polynomials for points at −1, 0, 1 and 2, by ascending power.
_CUBIC = np.linalg.inv(np.vander([-1, 0, 1, 2], increasing=True))


def nodes_key(campaign: str) -> str:
    """Return the key of a campaign's nodes in the prepared data."""
    return f" nodes of {campaign}"


def _interpolated(table: Array, axes: Array, parameters: list[Array]) -> Array:
    """Interpolate the leading axes of `table` with cubics, at one value for each axis."""
    for value, (centre, scale, start, step) in zip(parameters, axes, strict=True):
        position = jnp.clip((jnp.arcsinh((value - centre) / scale) - start) / step, 0, len(table) - 1)
        cell = jnp.clip(position.astype(jnp.int32), 1, len(table) - 3)
        fraction = position - cell
        weights = _CUBIC[0] + fraction * (_CUBIC[1] + fraction * (_CUBIC[2] + fraction * _CUBIC[3]))
        rows = jax.lax.dynamic_slice_in_dim(table, cell - 1, 4)
        table = jnp.sum(weights.reshape(4, *[1] * (table.ndim - 1)) * rows, axis=0)
    return table


def log_selection(campaign: CampaignLikelihood, free: list[str], values: Values, count: Number, nodes: Stars) -> Array:
    """Return the log-likelihood's selection term, Σ ln R − N ln Z, for a catalogue of N = `count` stars.

    R is a star's probability under the user's rules, Z is the detection probability, and `free` names R's parameters.
    """
    rule = _interpolated(nodes[RULE], nodes[AXES], [values[name] for name in free])
    weights = nodes["valid"] * jnp.maximum(rule[:-1], 1e-100)
    return rule[-1] - count * log_sum(campaign.log_stars(values, nodes) + nodes[LOG_WEIGHT], weights)
