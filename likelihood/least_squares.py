"""The posterior of a Gaussian ladder's coefficients by least squares, which needs no compiled code."""

from typing import NamedTuple

import numpy as np

from simulator.model.description import Model
from simulator.model.moduli import correlation_of, measured_moduli
from simulator.physics import Number
from simulator.systems.equations import coefficient_names, coefficients_at
from simulator.systems.indicators import ladder_section

_STEPS = 6  # of Gauss–Newton, since only H0 and q0 enter non-linearly
_DIFFERENCE_STEP = 1e-6


class LeastSquares(NamedTuple):
    """The Laplace approximation to the posterior of the parameters `names`."""

    names: list[str]
    mean: np.ndarray
    covariance: np.ndarray
    coefficients: np.ndarray  # the ladder's coefficients at the mean
    jacobian: np.ndarray  # their derivatives there, as (coefficients, parameters)


def _gaussian_prior(model: Model, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the precision matrix of the priors' Gaussian approximations."""
    mean, sd = np.reshape([model.parameters[name].gaussian_approximation for name in names], (-1, 2)).T
    correlation = np.eye(len(names))
    geometric = [names.index(model.source_of(name)) for name in measured_moduli(model).values()]
    correlation[np.ix_(geometric, geometric)] = correlation_of(model)
    return mean, np.linalg.inv(correlation) / np.outer(sd, sd)


def least_squares(model: Model, measured: np.ndarray, root: np.ndarray, linear: Number = 0.0) -> LeastSquares:
    """Fit ln L = linear · β − |measured − root β|² / 2 under the model's priors. β holds the coefficients."""
    names = [name for name in coefficient_names(model) if name in model.settings]
    names = model.free_among([*names, *(["q0"] if ladder_section(model).infers_q0 else [])])
    prior_mean, prior_precision = _gaussian_prior(model, names)
    steps = _DIFFERENCE_STEP * np.vstack([np.zeros(len(names)), np.eye(len(names))])
    mean = np.array([model.parameters[name].median for name in names])
    for _ in range(_STEPS):
        values = model.values(dict(zip(names, (mean + steps).T, strict=True)))
        stepped = np.broadcast_to(coefficients_at(model, values), (len(steps), root.shape[1]))
        coefficients, jacobian = stepped[0], (stepped[1:] - stepped[0]).T / _DIFFERENCE_STEP
        design = root @ jacobian
        covariance = np.linalg.inv(design.T @ design + prior_precision)
        gradient = ((measured - root @ coefficients) @ root + linear) @ jacobian
        step = covariance @ (gradient + prior_precision @ (prior_mean - mean))
        mean = mean + step
        if "H0" in names:  # a step from a distant start must not pass zero
            mean[names.index("H0")] = max(mean[names.index("H0")], 1.0)
    return LeastSquares(names, mean, covariance, coefficients, jacobian)
