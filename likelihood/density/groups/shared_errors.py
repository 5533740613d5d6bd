"""What an error that geometric distances share adds to their separate priors: ln[N(z | R) / N(z | 1)]."""

import jax.numpy as jnp
import numpy as np

from simulator.catalogue import Stars
from simulator.model.description import Model
from simulator.model.moduli import correlation_of, measured_moduli
from simulator.physics import Array, Values


def prepare(model: Model) -> Stars:
    """Over all the model's moduli, so that freeing one leaves the shapes as they are."""
    measured = list(measured_moduli(model).values())
    means, errors = np.reshape([model.parameters[name].normal or () for name in measured], (-1, 2)).T
    correlation = correlation_of(model)
    places = np.reshape([[float(name == own) for name in model.moduli] for own in measured], (-1, len(model.moduli)))
    coupling = (np.linalg.inv(correlation) - np.eye(len(measured))) / np.outer(errors, errors)
    constant = -np.linalg.slogdet(correlation)[1] / 2
    return {"means": means @ places, "coupling": places.T @ coupling @ places, "constant": np.array(constant)}


def log_coupling(model: Model, values: Values, data: Stars) -> Array:
    offsets = jnp.stack([values[name] for name in model.moduli]) - data["means"]
    return data["constant"] - jnp.sum(data["coupling"] * offsets * offsets[:, None]) / 2
