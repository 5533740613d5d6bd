"""An anchor galaxy's Cepheids: one distance, and correlated magnitude errors."""

import jax.numpy as jnp
import numpy as np

from likelihood.density.detection import log_pass_gaussian, log_pass_observed
from likelihood.density.stars import log_population, true_covariate
from likelihood.numerics.normal import log_normal
from simulator.catalogue import Stars
from simulator.design import Sample
from simulator.model.description import Model
from simulator.physics import Array, Values
from simulator.support.errors import InputError


def prepare_anchor(model: Model, name: str, stars: Stars, sample: Sample) -> Stars:
    """Rotate the columns into the covariance's eigenbasis once, so that each evaluation is O(N)."""
    eigenvalues, eigenvectors = sample.eigensystem
    variances = eigenvalues - model.anchors[name].scatter_in_errors ** 2
    if variances.min() + model.range_of(f"{name}.sigma_int")[0] ** 2 <= 0:
        raise InputError(
            f"The covariance of {name} is not positive definite once the model's scatter_in_errors is taken out "
            "and its smallest sigma_int put in. Lower scatter_in_errors, or raise the bound on sigma_int."
        )
    columns = {"logP": stars["logP"]} | {term.column: stars[term.column] for term in model.linear_terms(name)}
    rotated = {"mW": stars["mW"], "one": np.ones(len(variances)), **columns}
    errors = {key: error[0] for key, error in sample.errors.items() if key != "mW_err"}  # equal within an anchor
    return columns | errors | {"variances": variances, "rotated": {k: v @ eigenvectors for k, v in rotated.items()}}


def log_anchor(model: Model, name: str, values: Values, stars: Stars) -> Array:
    rotated = stars["rotated"]
    level = values["M_W"] - values["b_W"] + values[f"{name}.mu"] + model.pivot_offset(name, values)
    residual, scatter = rotated["mW"] - values["b_W"] * rotated["logP"], values[f"{name}.sigma_int"] ** 2
    for term in model.linear_terms(name):
        offset, gain, spread = true_covariate(term, values, stars)
        level += values[term.coefficient] * offset
        residual -= values[term.coefficient] * gain * rotated[term.column]
        scatter += values[term.coefficient] ** 2 * spread
    terms = log_normal(residual - level * rotated["one"], stars["variances"] + scatter)
    gates = model.gates(name)
    # Every catalogued star is known to pass a fixed sharp cut.
    soft = [g for g in gates if model.range_of(g.width)[1] > 0 or np.ptp(model.range_of(g.at)) > 0]
    terms += log_population(model, name, values, stars) + log_pass_observed(soft, stars, values)
    detection = log_pass_gaussian(gates, values, values[f"{name}.mu_logP"], values[f"{name}.sigma_logP"] ** 2)
    return jnp.sum(terms) - len(residual) * detection
