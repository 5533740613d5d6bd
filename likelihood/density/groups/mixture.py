"""The likelihood of an indicator whose rows are independent, and may have outliers and a magnitude limit.

L = S(m) Σ_k w_k N_k(m) / Σ_k w_k P_k(pass), for each row's magnitude m given the modulus of its system.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from likelihood.density.cuts import log_pass_gaussian, log_pass_observed
from likelihood.numerics.normal import log_mixture, log_normal
from simulator.catalogue import Stars
from simulator.components.indicator import Indicator
from simulator.components.relation import Normal
from simulator.components.scatter import Component
from simulator.model.cuts import Cut
from simulator.model.description import Model
from simulator.physics import Array, Number, Values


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
    log_selection = log_pass_observed(
        soft_or_inferred(model, [cut]), {cut.quantity: observed}, {**values, cut.at: limit.at}
    )
    return total + log_selection - _log_pass(cut, values, limit.at, parts)


def _log_pass(cut: Cut, values: Values, threshold: Array, parts: Sequence[Component]) -> Array:
    """Return the log probability that a magnitude from the mixture `parts` passes a limit at `threshold`."""
    values = {**values, cut.at: threshold}
    log_pass = [log_pass_gaussian([cut], values, jnp.asarray(part.mean), part.variance) for part in parts]
    return log_mixture(log_pass, [part.weight for part in parts])


def log_selection_of_colours(indicator: Indicator, values: Values, rows: Stars) -> Number:
    """Return ln P(pass | colours) − ln P(pass), by which a limit in one band changes the density of the colours."""
    if not ((cut := indicator.limit) and cut.bands):
        return 0.0
    given_colours, limit = indicator.distribution(values, rows)
    assert limit
    absolute = indicator.photometry.absolute_magnitude_in(cut.quantity, values, rows)
    variance = absolute.variance + rows[f"{cut.quantity}_err"] ** 2
    parts = indicator.components(values, rows, Normal(absolute.mean, variance))
    return _log_pass(cut, values, limit.at, given_colours) - _log_pass(
        cut, values, indicator.threshold(values, rows), parts
    )
