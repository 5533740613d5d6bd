"""An anchor galaxy's Cepheids: one distance, and correlated magnitude errors."""

import jax.numpy as jnp
import numpy as np

from likelihood.density.cuts import log_pass_gaussian, log_pass_observed
from likelihood.density.stars import log_covariates, log_period
from likelihood.density.structure import slots_for
from likelihood.numerics.normal import LOG_SQRT_2PI, log_normal
from simulator.catalogue import Stars
from simulator.design import Sample
from simulator.model.description import Model
from simulator.physics import Array, Values
from simulator.pieces import metallicity, scatter
from simulator.pieces.relation import absolute_magnitude, relation_of
from simulator.support.errors import InputError


def prepare_anchor(model: Model, name: str, stars: Stars, sample: Sample) -> Stars:
    """Rotate the columns into the covariance's eigenbasis once, so that each evaluation is O(N).

    If the stars' metallicity errors differ, the residuals have to be rotated in every evaluation instead.
    """
    errors = {key: stars[key] for key in sample.errors if key != "mW_err"}
    correlated = np.any(sample.correlation)
    eigenvalues, eigenvectors = sample.eigensystem if correlated else (stars["mW_err"] ** 2, None)
    variances = eigenvalues - model.anchors[name].scatter_in_errors ** 2
    if variances.min() + model.range_of(f"{name}.sigma_int")[0] ** 2 <= 0:
        raise InputError(
            f"The covariance of {name} is not positive definite once the model's scatter_in_errors is taken out "
            "and its smallest sigma_int put in. Lower scatter_in_errors, or raise the bound on sigma_int."
        )
    columns = {key: stars[key] for key in ("mW", "logP", *(term.column for term in model.linear_terms(name)))}
    slots = np.arange(slots_for(count := len(variances)))

    def padded(columns: Stars) -> Stars:
        return {key: column[slots % count] for key, column in columns.items()}

    prepared = padded(columns | {"variances": variances}) | {"valid": 1.0 * (slots < count)}
    if any(np.ptp(error) > 0 for error in errors.values()):
        axes = {} if eigenvectors is None else {"eigenvectors": np.pad(eigenvectors, (0, len(slots) - count))}
        return prepared | padded(errors) | axes
    columns |= {"one": np.ones(len(variances)), "logP": relation_of(model, name).from_pivot(stars["logP"])}
    rotated = {key: column @ eigenvectors if correlated else column for key, column in columns.items()}
    return prepared | {key: error[0] for key, error in errors.items()} | {"rotated": padded(rotated)}


def residuals(model: Model, name: str, values: Values, stars: Stars) -> tuple[Array, Array]:
    """The magnitudes less the relation and the distance modulus, and their variances, both in the eigenbasis."""
    modulus, (part,) = values[f"{name}.mu"] + model.pivot_offset(name, values), scatter.components(model, name, values)
    if "rotated" not in stars:
        absolute, blur = absolute_magnitude(model, name, values, stars)
        residual = stars["mW"] - absolute - modulus
        if (axes := stars.get("eigenvectors")) is not None:  # of the metallicities' blur, this keeps the diagonal
            residual, blur = (residual[:, None] * axes).sum(axis=0), (blur[:, None] * axes**2).sum(axis=0)
        return residual, stars["variances"] + part.variance + blur
    relation, rotated, variance = relation_of(model, name), stars["rotated"], part.variance
    level, residual = values[relation.zero_point] + modulus, rotated["mW"] - values[relation.slope] * rotated["logP"]
    for term in model.linear_terms(name):
        gain, coefficient = metallicity.gain_of(term, values, stars), values[term.coefficient]
        level += coefficient * (1 - gain) * values[term.mu]
        residual -= coefficient * gain * rotated[term.column]
        variance += coefficient**2 * (1 - gain) * values[term.sigma] ** 2
    return residual - level * rotated["one"], stars["variances"] + variance


def log_population(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """The log density of each selected star's period, metallicity and covariates."""
    gates = model.gates(name)
    # Every catalogued star is known to pass a fixed sharp cut.
    soft = [g for g in gates if model.range_of(g.width)[1] > 0 or np.ptp(model.range_of(g.at)) > 0]
    detection = log_pass_gaussian(gates, values, values[f"{name}.mu_logP"], values[f"{name}.sigma_logP"] ** 2)
    before = log_period(name, values, stars) + log_covariates(model, name, values, stars)
    return before + log_pass_observed(soft, stars, values) - detection


def log_anchor(model: Model, name: str, values: Values, stars: Stars) -> Array:
    terms = log_normal(*residuals(model, name, values, stars)) + log_population(model, name, values, stars)
    return jnp.sum(stars["valid"] * terms)


def log_given_the_others(residual: np.ndarray, variance: np.ndarray, sample: Sample) -> np.ndarray:
    """ln p(mW_i | the other stars) as (draws, stars), which is what leaving one star out needs."""
    pull, precision = (residual / variance).astype(np.float32), 1 / variance.astype(np.float32)  # as it is stored
    if np.any(sample.correlation):
        axes = sample.eigensystem[1].astype(np.float32)
        pull, precision = pull @ axes.T, precision @ (axes**2).T
    return (np.log(precision) - pull**2 / precision) / 2 - LOG_SQRT_2PI
