"""The likelihood of an anchor whose magnitudes are normal about the relation, with possibly correlated errors."""

import jax.numpy as jnp
import numpy as np

from likelihood.density.structure import padded
from likelihood.numerics.normal import LOG_SQRT_2PI
from simulator.catalogue import Stars
from simulator.components import metallicity
from simulator.components.bands import band_columns
from simulator.components.population import Group, group_of
from simulator.design import Sample
from simulator.model.description import Model
from simulator.physics import Array, Values
from simulator.support.errors import InputError

_ROTATED = "rotated "  # the prefix of a column in the covariance's eigenbasis
_OBSERVED = "observed magnitude"


def has_one_variance(group: Group, errors: Stars) -> bool:
    """Return whether the model adds the same variance to every star, which preserves the covariance's eigenvectors."""
    relation = group.relation
    noisy = {noisy.column for noisy in relation.noisy}
    if group.scatter.terms or any(noisy.intersection(term.reads) for term in relation.terms):
        return False
    return all(
        np.ptp(errors[column.errors]) == 0
        for column in relation.noisy
        if column.measured == "noisy" and column.errors in errors
    )


def prepare(model: Model, name: str, stars: Stars, sample: Sample, size: int) -> Stars:
    """Return an anchor's columns, padded to `size` and rotated into the covariance's eigenbasis where possible.

    Rotating once makes each evaluation O(N), but needs columns that the parameters only rescale. Otherwise each
    evaluation rotates the residuals.
    """
    group = group_of(model, name)
    relation = group.relation
    photometry = group.photometry
    variances, axes = sample.eigensystem
    if variances.min() - group.distance.scatter_in_errors**2 + model.range_of(group.scatter.intrinsic)[0] ** 2 <= 0:
        raise InputError(
            f"The covariance of {name} is not positive definite once the model's scatter_in_errors is taken out "
            "and its smallest sigma_int put in. Lower scatter_in_errors, or raise the bound on sigma_int."
        )
    count = len(variances)
    all_errors = {key: stars[key] for key in sample.errors}
    errors = {key: column for key, column in all_errors.items() if key != f"{photometry.magnitude}_err"}
    term_columns = [key for term in model.terms_of(name) for key in term.reads if key in stars]
    columns = {
        key: stars[key]
        for key in (
            photometry.magnitude,
            "logP",
            *(noisy.column for noisy in relation.noisy),
            *term_columns,
            *band_columns(model),
        )
    }
    prepared = padded(columns | {"variances": variances}, size)
    if not group.is_gaussian:
        return prepared | padded(all_errors, size)
    if not has_one_variance(group, errors) or relation.metallicity.offsets:
        return padded(columns | errors | {"variances": variances}, size) | (
            {} if axes is None else {"axes": np.pad(axes, (0, size - count))}
        )
    by_coefficient = relation.columns(stars, stars) | {_OBSERVED: photometry.observed(stars)}
    rotated = {_ROTATED + key: np.broadcast_to(column, count) for key, column in by_coefficient.items()}
    if axes is not None:
        rotated = {key: column @ axes for key, column in rotated.items()}
    return prepared | {key: error[0] for key, error in errors.items()} | padded(rotated, size)


def residuals(model: Model, name: str, values: Values, stars: Stars) -> tuple[Array, Array]:
    """Return the magnitude residuals [mag] and their variances, both in the covariance's eigenbasis."""
    group = group_of(model, name)
    if _ROTATED + _OBSERVED in stars:
        return _from_rotated_columns(group, values, stars)
    residual, added = (jnp.broadcast_to(part, stars["logP"].shape) for part in group.residual(values, stars))
    if (axes := stars.get("axes")) is not None:  # only the diagonal of the rotated per-star variance is kept
        residual = (residual[:, None] * axes).sum(axis=0)
        added = (added[:, None] * axes**2).sum(axis=0)
    return residual, stars["variances"] + added


def _from_rotated_columns(group: Group, values: Values, stars: Stars) -> tuple[Array, Array]:
    """Return an anchor's magnitude residuals and variances, from columns rotated to its covariance's eigenbasis.

    A noisy column's true value is gain × measurement + (1 − gain) × mean, which is linear and so can be rotated.
    """
    relation = group.relation
    factors = {coefficient: values[coefficient] for coefficient in relation.coefficients}
    factors[relation.line.zero_point] += group.distance.modulus(values)
    added = group.intrinsic_variance(values, stars)
    for noisy in relation.noisy:
        coefficient = values[noisy.coefficient]
        gain = metallicity.measurement_weight(noisy, values, stars)
        factors[noisy.coefficient] = coefficient * gain
        factors[relation.line.zero_point] += coefficient * (1 - gain) * values[noisy.mu]
        added += coefficient**2 * (1 - gain) * values[noisy.sigma] ** 2
    predicted = sum(factor * stars[_ROTATED + coefficient] for coefficient, factor in factors.items())
    return stars[_ROTATED + _OBSERVED] - predicted, stars["variances"] + added


def log_leave_one_out(residual: np.ndarray, variance: np.ndarray, sample: Sample) -> np.ndarray:
    """Return the leave-one-out density ln p(mW_i | the other stars) as (draws, stars), from eigenbasis residuals."""
    # Single precision suffices, since the result is stored as float32.
    score = (residual / variance).astype(np.float32)
    precision = 1 / variance.astype(np.float32)
    if (eigenvectors := sample.eigensystem[1]) is not None:
        axes = eigenvectors.astype(np.float32)
        score = score @ axes.T
        precision = precision @ (axes**2).T
    return (np.log(precision) - score**2 / precision) / 2 - LOG_SQRT_2PI
