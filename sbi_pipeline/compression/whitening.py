"""The network's targets: each parameter's offset from its pilot estimate, in units of that estimate's error.

Each parameter first becomes the normal score of its prior, so no draw can leave the prior. The rest of the map
depends on the catalogue alone, so a density learned for the targets is still a posterior.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, softmax

from sbi_pipeline.compression.regression import Regression
from sbi_pipeline.compression.thresholds import thresholds_of
from sbi_pipeline.formats import Format
from simulator.catalogue import Batch, Stars
from simulator.components.population import relation_of
from simulator.model.description import Model
from simulator.model.priors import Prior
from simulator.model.schema import NoisyColumn
from simulator.physics import Array, Values, period_ridge
from simulator.pilot import moments

CORE = 4.0  # beyond about this, targets are compressed, so that a wild estimate cannot upset training
_RIDGE_STATE = ("count", "mean", "sd", "cut", "width")

Scores = dict[str, tuple[Array, Array]]  # by parameter, the centre and the scale of its prior's normal score


def as_score(prior: Prior, estimate: Array, error: Array) -> tuple[Array, Array]:
    """Convert an estimate and its error to the centre and scale of the prior's normal score, just inside the bounds."""
    low, high = prior.bounds
    margin = np.minimum(error, (high - low) / 2)
    centre = np.clip(prior.to_normal(np.clip(estimate, low + margin, high - margin)), -7, 7)
    return centre, (1 + (prior.slope(centre) / error) ** 2) ** -0.5


def _grid_moments(score: Array, log_weight: Array, floor: Array) -> tuple[Array, Array]:
    weight = softmax(log_weight, axis=0)
    centre = np.sum(weight * score, axis=0)
    return centre, np.sqrt(np.sum(weight * (score - centre) ** 2, axis=0) + floor**2)


def _spread_score(prior: Prior, stars: Stars, term: NoisyColumn) -> tuple[Array, Array]:
    """Return the centre and scale of the normal score of a noisy column's population sd.

    They are computed on a grid, because measurement errors can hide that sd altogether.
    """
    count = moments.count(stars)
    (_, sd, true_sd) = moments.deconvolved(stars, term)
    centre, scale = as_score(prior, true_sd, sd**2 / true_sd / np.sqrt(2 * count))
    steps = np.linspace(-3.5, 2.5, 24)[:, None]
    score = centre + scale * np.sinh(steps)
    variance = prior.from_normal(np.clip(score, -8, 8)) ** 2 + moments.error_variance(stars, term)
    log_weight = np.log(np.cosh(steps)) - (score**2 + (count - 1) * np.log(variance) + count * sd**2 / variance) / 2
    return _grid_moments(score, log_weight, scale / 10)


@dataclass(frozen=True)
class _Ridge:
    """The degeneracy of μ_logP and σ_logP under a cut. The sample's moments give σ_logP for any μ_logP."""

    count: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    cut: Array
    width: Array
    sign: int  # the cut's sign, or 0 without a cut

    @classmethod
    def of(cls, model: Model, name: str, stars: Stars) -> "_Ridge":
        sample = (moments.count(stars), *moments.mean_and_sd(stars, stars["logP"]))
        values = model.values({})
        slope = relation_of(model, name).line.per_dex(values)
        if not (cuts := model.cuts_of(name, "logP") or (slope and model.magnitude_cuts(name))):
            return cls(*sample, cut=np.zeros(()), width=np.array(1e3), sign=0)  # a cut this soft cuts nothing
        first_cut = cuts[0]
        column = stars[first_cut.quantity]
        at = np.clip(moments.extremes(stars, column)[int(first_cut.sign < 0)], *model.range_of(first_cut.at))
        if first_cut.quantity == "logP":
            return cls(*sample, cut=at, width=values[first_cut.width], sign=first_cut.sign)
        # At each star's distance, a cut on magnitude is a cut on period. The spread of distances softens it.
        cut, cut_sd = moments.mean_and_sd(stars, stars["logP"] + (at[:, None] - column) / slope)
        width = np.hypot(cut_sd, values[first_cut.width] / slope)
        return cls(*sample, cut=cut, width=width, sign=first_cut.sign * int(np.sign(slope)))

    def sigma(self, mu: Array) -> Array:
        """Return the most likely σ_logP given μ_logP.

        `period_ridge` is used only for a mean beyond the cut, since it is noisy where little is cut off.
        """
        second_moment = variance = self.sd**2 + (self.mean - mu) ** 2
        inside = np.maximum(self.sign * (mu - self.cut), 0)
        for _ in range(3):
            blurred = variance + self.width**2
            score = inside / np.sqrt(blurred)
            variance = second_moment / (1 - score * moments.hazard(score) * variance / blurred)
        beyond = period_ridge(mu, self.mean, self.sd**2, self.cut, self.width)
        return np.where(self.sign * (mu - self.cut) < 0, beyond, np.sqrt(variance)) + 1e-9

    def mu_score(self, prior: Prior, sigma_prior: Prior | None) -> tuple[Array, Array]:
        """Return the mean and sd of μ_logP's normal score along the ridge, as if this cut were the only one."""
        error = self.sd / np.sqrt(self.count)
        uncut = as_score(prior, self.mean, error)
        if not self.sign:
            return uncut
        low, high = prior.from_normal(np.array([-5.0, 5.0]))
        ends = [np.arcsinh(self.sign * (self.mean - bound) / error) for bound in (high, low)[:: self.sign]]
        start = np.maximum(ends[0], np.minimum(-2.2, ends[1] - 1))
        steps = start + (ends[1] - start) * (np.arange(48)[:, None] + 0.5) / 48
        mu = self.mean - self.sign * error * np.sinh(steps)
        sigma = self.sigma(mu)
        log_passed = log_ndtr(self.sign * (mu - self.cut) / np.hypot(sigma, self.width))
        log_weight = -self.count * (np.log(sigma) + (self.sd**2 + (self.mean - mu) ** 2) / (2 * sigma**2) + log_passed)
        log_weight += np.log(sigma * np.cosh(steps)) + prior.log_density(mu)
        log_weight += np.maximum(sigma_prior.log_density(sigma), -30) if sigma_prior else 0
        return _grid_moments(prior.to_normal(mu), log_weight, uncut[1] / 2)


def _pilot_shifts(
    model: Model, batch: Batch, fit: Regression, scores: Scores, format: Format
) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Yield each parameter that the linear fit holds fixed, with the estimate's shifts at its targets −1 and +1."""

    def either_side(name: str) -> np.ndarray:
        centre, scale = scores[name]
        return model.parameters[name].from_normal(centre + scale * np.array([[-1], [1]]))

    for name in fit.noise:
        changes = either_side(name) ** 2 - model.parameters[name].from_normal(scores[name][0]) ** 2
        if not format.asymmetric_variances:
            changes = changes - changes.mean(axis=0)
        yield name, list(fit.drift(name) * changes[..., None])
    for campaign in model.campaigns:
        for term in (term for term in model.noisy_columns(campaign) if term.measured == "noisy"):
            mu, _, sigma = moments.deconvolved(batch[campaign], term)
            if term.mu in scores:
                yield term.mu, [fit.shift_for_population(campaign, term, side, sigma) for side in either_side(term.mu)]
            if term.sigma in scores:
                yield (
                    term.sigma,
                    [fit.shift_for_population(campaign, term, mu, side) for side in either_side(term.sigma)],
                )


class Whitening:
    """For each catalogue of a batch, an invertible map between parameters and targets."""

    STATE: tuple[str, ...] = ("centre", "scale", "factor", "drift")  # the arrays that define the map

    def __init__(self, model: Model, batch: Batch, fit: Regression, format: Format) -> None:
        self.priors = model.parameters
        self.names = list(model.parameters)
        scores = {
            name: marginal for group in fit.galaxy_noise for name, marginal in group.marginals.items()
        } | fit.noise
        self.ridges = {}
        self.thresholds = {name: thresholds_of(model, name, stars) for name, stars in batch.items()}
        for threshold in (threshold for listed in self.thresholds.values() for threshold in listed):
            # The most extreme stars bound a threshold, so centring on them fixes the position of its posterior's edge.
            centre, _ = as_score(self.priors[threshold.parameter], threshold.at_hazard(), threshold.width / 2)
            scores[threshold.parameter] = centre, np.ones_like(centre)
        for name, stars in batch.items():
            ridge = _Ridge.of(model, name, stars)
            root_count = np.sqrt(moments.count(stars))
            mu = f"{name}.mu_logP"
            sigma = f"{name}.sigma_logP"
            if mu in self.priors:
                scores[mu] = ridge.mu_score(self.priors[mu], self.priors.get(sigma))
            if sigma in self.priors:
                scores[sigma] = as_score(self.priors[sigma], ridge.sd, ridge.sd / root_count)
            if mu in self.priors and sigma in self.priors:
                self.ridges[mu, sigma] = ridge
                scores[sigma] = self._sigma_score_on_ridge(mu, sigma, scores[mu][0])
            for term in (term for term in model.noisy_columns(name) if term.measured == "noisy"):
                if term.mu in self.priors:
                    centre, sd = moments.mean_and_sd(stars, stars[term.column])
                    error = np.sqrt(np.maximum(sd**2, moments.error_variance(stars, term))) / root_count
                    scores[term.mu] = as_score(self.priors[term.mu], centre, error)
                if term.sigma in self.priors:
                    scores[term.sigma] = _spread_score(self.priors[term.sigma], stars, term)
        errors = np.sqrt(np.diagonal(fit.covariance, axis1=1, axis2=2))
        estimate = fit.estimate
        self.drift = np.zeros((*errors.shape, len(self.names)))  # d linear offsets / d other targets
        for name, (below, above) in _pilot_shifts(model, batch, fit, scores, format):
            estimate = estimate + (above + below) / 2
            self.drift[..., self.names.index(name)] += (above - below) / 2 / errors
        for i, name in enumerate(fit.linear):
            centre, scale = as_score(self.priors[name], estimate[:, i], errors[:, i])
            scores[name] = (
                centre,
                (errors[:, i] / self.priors[name].slope(centre) if self.priors[name].normal else scale),
            )
        self.estimate, self.errors = estimate, errors
        unknown = np.zeros(len(errors)), np.ones(len(errors))
        self.centre, self.scale = np.transpose([scores.get(name, unknown) for name in self.names], (1, 2, 0))
        self.linear = [self.names.index(name) for name in fit.linear]
        self.factor = np.linalg.cholesky(
            fit.covariance / errors[:, None] / errors[..., None] + 1e-10 * np.eye(len(fit.linear))
        )

    def state(self) -> np.ndarray:
        """Return the numbers that define each catalogue's map, as (catalogues, numbers)."""
        size = len(self.centre)
        ridges = [np.broadcast_to(getattr(ridge, key), size) for ridge in self.ridges.values() for key in _RIDGE_STATE]
        arrays = (*(getattr(self, key) for key in self.STATE), *ridges)
        return np.hstack([array.reshape(size, -1) for array in arrays])

    def with_state(self, state: np.ndarray) -> "Whitening":
        shapes = [getattr(self, key).shape[1:] for key in self.STATE]
        *arrays, rest = np.split(state, np.cumsum([np.prod(shape, dtype=int) for shape in shapes]), axis=1)
        other = copy.copy(self)
        columns = iter(rest.T)
        for key, array, shape in zip(self.STATE, arrays, shapes, strict=True):
            setattr(other, key, array.reshape(len(state), *shape))
        other.ridges = {
            pair: replace(ridge, **{key: next(columns) for key in _RIDGE_STATE}) for pair, ridge in self.ridges.items()
        }
        return other

    def _sigma_score_on_ridge(self, mu: str, sigma: str, mu_score: Array) -> tuple[Array, Array]:
        ridge = self.ridges[mu, sigma]
        estimate = ridge.sigma(self.priors[mu].from_normal(mu_score))
        return as_score(self.priors[sigma], estimate, estimate / np.sqrt(2 * ridge.count))

    def _centres_and_scales(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the centres and scales, with each σ_logP's moved to the ridge at the given score of its μ_logP."""
        centre, scale = (np.broadcast_to(part, scores.shape).copy() for part in (self.centre, self.scale))
        for mu, sigma in self.ridges:
            i = self.names.index(sigma)
            centre[..., i], scale[..., i] = self._sigma_score_on_ridge(mu, sigma, scores[..., self.names.index(mu)])
        return centre, scale

    def _linear_targets(self, offsets: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Decorrelate the linear parameters, which gives the values that the network is trained to predict.

        `offsets` are all the parameters' standardised deviations from the pilot fit, and `targets` has the training
        values of the other parameters.
        """
        return np.matvec(np.linalg.inv(self.factor), offsets[..., self.linear] - np.matvec(self.drift, targets))

    def _linear_offsets(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Invert `_linear_targets`: return the standardised deviations from the pilot fit, and the log Jacobian."""
        offsets = np.matvec(self.factor, targets[..., self.linear]) + np.matvec(self.drift, targets)
        return offsets, np.log(np.diagonal(self.factor, axis1=1, axis2=2)).sum(axis=-1)

    def to_targets(self, values: Values) -> np.ndarray:
        """Map parameters (..., catalogues) to targets (..., catalogues, parameters)."""
        scores = np.stack([prior.to_normal(values[name]) for name, prior in self.priors.items()], axis=-1)
        centre, scale = self._centres_and_scales(scores)
        offsets = (scores - centre) / scale
        targets = CORE * np.arcsinh(offsets / CORE)
        targets[..., self.linear] = self._linear_targets(offsets, targets)
        return targets

    def from_targets(self, targets: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the parameters, and log |d targets / d parameters|."""
        compressed = np.clip(targets.astype(float) / CORE, -30, 30)
        compressed[..., self.linear] = 0
        offsets = CORE * np.sinh(compressed)
        offsets[..., self.linear], log_determinant = self._linear_offsets(targets)
        centre, scale = self._centres_and_scales(self.centre + self.scale * offsets)
        scores = centre + scale * offsets
        values = {name: prior.from_normal(scores[..., i]) for i, (name, prior) in enumerate(self.priors.items())}
        log_jacobian = np.sum(scores**2 / 2 + np.log(2 * np.pi) / 2 - np.log(scale * np.cosh(compressed)), axis=-1)
        log_jacobian += sum(prior.log_density(values[name]) for name, prior in self.priors.items())
        return values, log_jacobian - log_determinant
