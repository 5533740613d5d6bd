"""Profiles of the conditional pilot fit away from its estimate, which show non-Gaussianity that a covariance cannot."""

import copy
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from simulator.physics import Array, Number
from simulator.pilot.fit import PilotFit
from simulator.pilot.scoring import ParameterGroup

_NODES = np.array([-(3**0.5), 0.0, 3**0.5])  # three-point Gauss–Hermite nodes, in σ
_WEIGHTS = np.array([1, 4, 1]) / 6


class Sensitivity(NamedTuple):
    """The pilot fit's response to one noise parameter or population scatter, or to a scatter and its error factor."""

    parameters: tuple[str, ...]
    drift: Array  # change in the coefficients' normal scores per σ, as (catalogues, coefficients)
    summaries: dict[tuple[str, str], Array]  # keyed by (parameter, label)


class _Refit(NamedTuple):
    linear: ParameterGroup
    noise_scores: Array
    log_posterior: Array


def _log_marginal(fit: PilotFit) -> Array:
    """Return the log posterior with the coefficients integrated out, by Laplace's method."""
    return fit.evaluate().log_posterior - np.linalg.slogdet(fit.linear.precision)[1] / 2


def _refit(fit: PilotFit, change: Array, with_density: bool) -> _Refit:
    """Take one step with the normal scores of the metallicities' parameters changed, and restore the estimates."""
    before = [(block.scores, block.precision) for block in fit.blocks]
    fit.hyperparameters.scores = fit.hyperparameters.scores + change
    fit.step()
    refit = _Refit(copy.copy(fit.linear), fit.noise.scores, _log_marginal(fit) if with_density else np.zeros(()))
    for block, (scores, precision) in zip(fit.blocks, before, strict=True):
        block.scores, block.precision = scores, precision
    return refit


def _correlation(group: ParameterGroup, at: list[int]) -> Array:
    covariance = group.covariance
    return covariance[:, at[0], at[1]] / np.sqrt(covariance[:, at, at].prod(axis=1))


def _refits_around(fit: PilotFit, names: tuple[str, ...]) -> list[_Refit]:
    """Refit with a lone scatter raised by one σ, or at ±1σ along the degeneracy of a scatter with its error factor."""
    group = fit.hyperparameters
    at = [list(group.priors).index(name) for name in names]
    change = np.zeros_like(group.scores)
    if len(names) == 1:
        change[:, at] = group.precision[:, at, at] ** -0.5
        return [_refit(fit, change, with_density=False)]
    change[:, at] = [1, -1] * np.sqrt(group.covariance[:, at, at] * (1 - _correlation(group, at)[:, None]) / 2)
    return [_refit(fit, sign * change, with_density=True) for sign in (1, -1)]


def _along_the_degeneracy(fit: PilotFit, names: tuple[str, ...], above: _Refit, below: _Refit) -> Sensitivity:
    """Return the sensitivity to a scatter and its error factor, from refits on the two sides of their degeneracy."""
    at = [list(fit.hyperparameters.priors).index(name) for name in names]
    curvature = (above.log_posterior + below.log_posterior) / 2 - _log_marginal(fit)
    summaries = {
        (names[1], "profile slope"): np.arcsinh((above.log_posterior - below.log_posterior) / 2),
        (names[1], "profile curvature"): np.arcsinh(curvature),
        (names[1], f"correlation with {names[0]}"): np.arctanh(_correlation(fit.hyperparameters, at)),
    }
    changes = (above.noise_scores - below.noise_scores).T
    for (name, (_, sd)), change in zip(fit.noise.marginals.items(), changes, strict=True):
        summaries[name, f"drift with {names[1]}"] = change / sd
    return Sensitivity(names, (above.linear.scores - below.linear.scores)[:, : len(fit.linear.priors)] / 2, summaries)


def finish(fit: PilotFit, holds_noise: bool) -> list[Sensitivity]:
    """Take the pilot fit's last step, and return its sensitivity to each free population scatter.

    The data hardly separate a scatter from a free factor on its errors, and the error of Z_W changes much along that
    degeneracy. So the coefficients' estimate and precision become the average of those on its two sides.
    """
    sides = {names: _refits_around(fit, names) for names in fit.scatters}
    fit.step(holds_noise)
    linear = fit.linear
    sensitivities = [
        _along_the_degeneracy(fit, names, above, *below)
        if below
        else Sensitivity(names, (above.linear.scores - linear.scores)[:, : len(linear.priors)], {})
        for names, (above, *below) in sides.items()
    ]
    if averaged := [side.linear for both in sides.values() if len(both) > 1 for side in both]:
        linear.scores = np.mean([side.scores for side in averaged], axis=0)
        linear.precision = np.mean([side.precision for side in averaged], axis=0)
    return sensitivities


def centre_noise(fit: PilotFit) -> list[Sensitivity]:
    """Move the noise parameters from their joint mode with the coefficients towards their marginal posterior mean.

    That removes the bias of a scatter that is measured about a fitted relation. Return how each of them moves the
    coefficients, and how far from Gaussian its log posterior is.
    """
    noise = fit.noise
    estimate = noise.scores
    axes = np.linalg.cholesky(noise.covariance)
    covariance = np.linalg.inv(fit.linear.precision)

    def refit(change: Number) -> tuple[Array, Array]:
        """Return the coefficients' Newton step, and the log posterior with the coefficients integrated out."""
        noise.scores = np.clip(estimate + change, -6, 6)
        log_posterior, gradient, log_determinant = fit.evaluate()
        step = np.matvec(covariance, gradient)
        return step[:, : len(fit.linear.priors)], log_posterior + (np.vecdot(step, gradient) - log_determinant) / 2

    at_the_mode = refit(0.0)[1]
    mean = estimate.copy()
    sensitivities = []
    for name, axis in zip(noise.priors, np.moveaxis(axes, -1, 0), strict=True):
        (lowered, below), (raised, above) = (refit(node * axis) for node in _NODES[::2])
        excess = np.column_stack([below, at_the_mode, above]) - at_the_mode[:, None] + _NODES**2 / 2
        mean += (softmax(excess + np.log(_WEIGHTS), axis=1) @ _NODES)[:, None] * axis
        profile = {(name, "profile below"): np.arcsinh(excess[:, 0]), (name, "profile above"): np.arcsinh(excess[:, 2])}
        sensitivities.append(Sensitivity((name,), (raised - lowered) / np.ptp(_NODES), profile))
    noise.scores = np.clip(mean, -6, 6)
    fit.step(holds_noise=True)
    return sensitivities
