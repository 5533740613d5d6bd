"""The summary statistics of a catalogue under the conditional model, and the targets that the network predicts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sbi_pipeline.compression import profiles
from sbi_pipeline.compression.summaries import Feature, ladder_features
from sbi_pipeline.compression.whitening import CORE, as_score
from sbi_pipeline.formats import Format
from simulator.catalogue import Batch, Stars
from simulator.design import Design
from simulator.model.description import Model
from simulator.model.priors import Prior
from simulator.model.usage import simulated_parameters
from simulator.physics import Values
from simulator.pilot import moments
from simulator.pilot.fit import PilotFit


@dataclass(frozen=True)
class JointWhitening:
    """A map from parameters to targets: the priors' normal scores, whitened by the pilot fit's mean and covariance."""

    priors: dict[str, Prior]
    centre: np.ndarray
    factor: np.ndarray  # the covariance's lower Cholesky factor

    def to_targets(self, values: Values) -> np.ndarray:
        scores = np.stack([prior.to_normal(values[name]) for name, prior in self.priors.items()], axis=-1)
        return CORE * np.arcsinh(np.matvec(np.linalg.inv(self.factor), scores - self.centre) / CORE)

    def from_targets(self, targets: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the parameters, and log |d targets / d parameters|."""
        compressed = np.clip(targets.astype(float) / CORE, -30, 30)
        scores = np.clip(self.centre + np.matvec(self.factor, CORE * np.sinh(compressed)), -30, 30)
        values = {name: prior.from_normal(scores[..., i]) for i, (name, prior) in enumerate(self.priors.items())}
        stretch = np.diagonal(self.factor, axis1=1, axis2=2) * np.cosh(compressed)
        log_jacobian = np.sum(scores**2 / 2 + np.log(2 * np.pi) / 2 - np.log(stretch), axis=-1)
        return values, log_jacobian + sum(prior.log_density(values[name]) for name, prior in self.priors.items())

    def state(self) -> np.ndarray:
        """Return the numbers that define each catalogue's map, as (catalogues, numbers)."""
        return np.hstack([self.centre, self.factor[:, *np.tril_indices(len(self.priors))]])

    def with_state(self, state: np.ndarray) -> "JointWhitening":
        factor = np.zeros((len(state), size := len(self.priors), size))
        factor[:, *np.tril_indices(size)] = state[:, size:]
        return replace(self, centre=state[:, :size], factor=factor)


class ConditionalSummaries:
    """The summaries and the whitening of a batch of catalogues under the conditional model.

    `table` is (catalogues, columns): centres, log scales, the coefficients' response to each scatter, and `features`.
    """

    def __init__(
        self, model: Model, design: Design, batch: Batch, format: Format, targets: dict[str, Prior] | None = None
    ) -> None:
        """Summarise the batch. Noise parameters of the model that `targets` omits serve only the pilot fit."""
        priors = targets or simulated_parameters(model)
        fast = len(priors) < len(simulated_parameters(model))
        fit = PilotFit(model, design, batch, fast, format.refined_pilot)
        noise_sensitivities = profiles.centre_noise(fit) if format.refined_pilot else []
        sensitivities = profiles.finish(fit, holds_noise=format.refined_pilot)
        sensitivities += [sensitivity for sensitivity in noise_sensitivities if sensitivity.parameters[0] in priors]
        self.linearisation = fit.linearisation
        self.residuals = {name: equations.residual for name, equations in fit.equations.items()}
        names = list(priors)
        size = len(fit.linear.scores)
        centre = np.zeros((size, len(names)))
        covariance = np.tile(np.eye(len(names)), (size, 1, 1))
        for name in model.anchors:
            mean, sd = moments.mean_and_sd(batch[name], batch[name]["logP"])
            for key, estimate in ((f"{name}.mu_logP", mean), (f"{name}.sigma_logP", sd)):
                if key in priors:
                    at = names.index(key)
                    centre[:, at], scale = as_score(priors[key], estimate, 2 * sd / np.sqrt(moments.count(batch[name])))
                    covariance[:, at, at] = scale**2
        for block in (*fit.galaxy_noise, *fit.blocks):
            kept = np.flatnonzero([name in priors for name in block.priors])
            indices = np.array([names.index(name) for name in block.priors if name in priors], int)
            covariance[:, indices] = covariance[:, :, indices] = 0  # the later of two blocks sets a shared parameter
            centre[:, indices] = block.scores[:, kept]
            covariance[:, indices[:, None], indices] = block.covariance[:, kept[:, None], kept]
        self.whitening = JointWhitening(priors, centre, np.linalg.cholesky(covariance + 1e-14 * np.eye(len(names))))
        self.linear, self.hyperparameters = (
            [names.index(name) for name in block.priors] for block in (fit.linear, fit.hyperparameters)
        )
        self.sensitivity_groups = [
            [names.index(name) for name in sensitivity.parameters] for sensitivity in sensitivities
        ]
        factor = self.whitening.factor[:, self.linear][..., self.linear]
        responses = [np.linalg.solve(factor, sensitivity.drift[..., None])[..., 0] for sensitivity in sensitivities]
        scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        columns = {
            Feature("", f"fitted {name}", "observed", parameter=name): value[:, 0]
            for name, value in fit.estimates.items()
        }
        for name in model.populations:
            columns.update(
                _observed_summaries(name, batch[name], fit.equations[name].residual, name in model.campaigns)
            )
        columns |= ladder_features(fit.anchors)
        for block in (fit.noise, fit.linear):
            indices = np.array([names.index(name) for name in block.priors if name in priors], int)
            for i, j in indices[np.transpose(np.tril_indices(len(indices), -1))]:
                correlation = covariance[:, i, j] / (scale[:, i] * scale[:, j])
                label = f"correlation of {names[i]} and {names[j]}"
                columns[Feature("", label, "weights", parameter=names[i])] = correlation
        profile = {key: value for sensitivity in sensitivities for key, value in sensitivity.summaries.items()}
        columns |= {
            Feature("", f"{name}: {label}", "weights", parameter=name): value
            for (name, label), value in profile.items()
        }
        self.features = list(columns)
        self.table = np.column_stack([centre, np.log(scale), *responses, *columns.values()]).astype(np.float32)


def _observed_summaries(
    name: str, stars: Stars, residual: np.ndarray, has_parallaxes: bool
) -> Iterator[tuple[Feature, np.ndarray]]:
    """Yield the descriptive statistics of one population, which the misspecification test can name to a user."""

    def feature(label: str, is_extreme: bool = False) -> Feature:
        return Feature(name, label, "observed", is_extreme=is_extreme)

    clipped = np.clip(residual, -3, 3)
    yield feature("χ² per star about the relation"), np.log(np.mean(clipped**2, axis=1) + 1e-6)
    yield feature("mean residual"), np.mean(clipped, axis=1)
    yield feature("share of stars beyond 3σ"), np.sqrt(np.mean(np.abs(residual) > 3, axis=1))
    yield feature("largest residual", is_extreme=True), np.log(np.abs(residual).max(axis=1) + 1e-6)
    if has_parallaxes:
        signal_to_noise = stars["parallax"] / stars["parallax_err"]
        yield feature("smallest parallax", is_extreme=True), np.arcsinh(stars["parallax"].min(axis=1) / 0.1)
        yield feature("smallest signal-to-noise", is_extreme=True), np.arcsinh(signal_to_noise.min(axis=1))
    else:
        mean, sd = moments.mean_and_sd(stars, stars["logP"])
        yield feature("mean log P"), mean
        yield feature("spread of log P"), sd
