"""The chance to pass a cut, for a quantity that is known and for one that is Gaussian."""

import jax.numpy as jnp

from likelihood.numerics.normal import log_cdf, log_cdf2
from simulator.catalogue import Stars
from simulator.model.quantities import Gate
from simulator.physics import Array, Values

SHARP = 1e-10  # stands for a width of zero, so that a sharp cut keeps finite gradients


def width_of(gate: Gate, values: Values) -> Array:
    return jnp.maximum(values[gate.width], SHARP)


def log_pass_observed(gates: list[Gate], stars: Stars, values: Values) -> Array:
    """log S: the chance that stars with these observed values were selected."""
    return sum(log_cdf(g.sign * (stars[g.quantity] - values[g.at]) / width_of(g, values)) for g in gates)


def log_pass_gaussians(
    values: Values, cuts: list[tuple[Gate, Array, Array]], covariance: Array = None, nodes: int = 24
) -> Array:
    """The log chance to pass up to two cuts, each given with the mean and variance of its quantity."""
    spreads = [jnp.sqrt(variance + width_of(gate, values) ** 2) for gate, _, variance in cuts]
    scores = [g.sign * (mean - values[g.at]) / sd for (g, mean, _), sd in zip(cuts, spreads, strict=True)]
    if len(cuts) < 2:
        return log_cdf(scores[0]) if cuts else 0.0
    rho = cuts[0][0].sign * cuts[1][0].sign * covariance / (spreads[0] * spreads[1])
    h, k, rho = scores[0], scores[1], jnp.clip(rho, -1 + 1e-10, 1 - 1e-10)
    return log_cdf2(h, k, rho, nodes)


def log_pass_gaussian(gates: list[Gate], values: Values, mean: Array, variance: Array) -> Array:
    """The log chance that one Gaussian quantity passes its lower and upper cuts."""
    return log_pass_gaussians(values, [(gate, mean, variance) for gate in gates], variance)
