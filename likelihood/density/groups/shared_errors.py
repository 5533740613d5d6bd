"""The term ln[N(z | R) / N(z | 1)] that correlates the priors of geometric distances which share an error.

z holds the standardised moduli, and R is their correlation matrix.
"""

import jax.numpy as jnp
import numpy as np

from simulator.catalogue import Stars
from simulator.model.description import Model
from simulator.model.moduli import correlation_of, measured_moduli
from simulator.physics import Array, Values


def prepare(model: Model) -> Stars:
    """Return the term's arrays over all the model's moduli, so that freeing one modulus changes no shape."""
    measured = list(measured_moduli(model).values())
    means, errors = np.reshape([model.parameters[name].normal or () for name in measured], (-1, 2)).T
    correlation = correlation_of(model)
    selector = np.reshape(
        [[float(name == modulus) for name in model.moduli] for modulus in measured], (-1, len(model.moduli))
    )
    coupling = (np.linalg.inv(correlation) - np.eye(len(measured))) / np.outer(errors, errors)
    constant = -np.linalg.slogdet(correlation)[1] / 2
    return {"means": means @ selector, "coupling": selector.T @ coupling @ selector, "constant": np.array(constant)}


def log_coupling(model: Model, values: Values, data: Stars) -> Array:
    offsets = jnp.stack([values[name] for name in model.moduli]) - data["means"]
    return data["constant"] - jnp.sum(data["coupling"] * offsets * offsets[:, None]) / 2
