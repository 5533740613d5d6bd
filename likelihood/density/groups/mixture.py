"""The likelihood of an indicator whose rows are independent, and may have outliers and a magnitude limit.

L = S(m) Σ_k w_k N_k(m) / Σ_k w_k P_k(pass), for each row's magnitude m given the modulus of its system.
"""

import jax.numpy as jnp
import numpy as np

from likelihood.density.cuts import log_pass_gaussian, log_pass_observed
from likelihood.numerics.normal import log_mixture, log_normal
from simulator.catalogue import Stars
from simulator.components.indicator import Indicator
from simulator.model.cuts import Cut
from simulator.model.description import Model
from simulator.physics import Array, Values


def soft_or_inferred(model: Model, cuts: list[Cut]) -> list[Cut]:
    """Return the cuts that are soft or have an inferred threshold. Every catalogued star passes a fixed sharp cut."""
    return [cut for cut in cuts if model.range_of(cut.width)[1] > 0 or np.ptp(model.range_of(cut.at)) > 0]


def log_density(model: Model, indicator: Indicator, values: Values, rows: Stars) -> Array:
    """Return the log density of each row's magnitude, given that the row passed the limit."""
    parts, limit = indicator.distribution(values, rows)
    weights = [part.weight for part in parts]
    observed = indicator.photometry.observed(rows)
    total = log_mixture([log_normal(observed - part.mean, part.variance) for part in parts], weights)
    if not (limit and (cut := indicator.limit)):
        return total
    values = {**values, cut.at: limit.at}
    log_pass = [log_pass_gaussian([cut], values, jnp.asarray(part.mean), part.variance) for part in parts]
    return total + log_pass_observed(soft_or_inferred(model, [cut]), rows, values) - log_mixture(log_pass, weights)
