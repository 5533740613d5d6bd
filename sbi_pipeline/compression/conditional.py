"""What the network is shown of a catalogue under the conditional model, and the targets that it predicts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sbi_pipeline.compression import moments, profiles
from sbi_pipeline.compression.conditional_fit import ConditionalFit
from sbi_pipeline.compression.summaries import Feature, of_the_ladder
from sbi_pipeline.compression.whitening import CORE, as_score
from sbi_pipeline.formats import Format
from simulator.catalogue import Batch, Stars
from simulator.design import Design
from simulator.model.description import Model
from simulator.model.priors import Prior
from simulator.model.usage import simulated_parameters
from simulator.physics import Values


@dataclass(frozen=True)
class JointWhitening:
    """Targets are the priors' normal scores, less the rough fit's, in the axes and units of its covariance."""

    priors: dict[str, Prior]
    centre: np.ndarray
    factor: np.ndarray  # the covariance's lower Cholesky factor

    def to_targets(self, values: Values) -> np.ndarray:
        scores = np.stack([prior.to_normal(values[name]) for name, prior in self.priors.items()], axis=-1)
        return CORE * np.arcsinh(np.matvec(np.linalg.inv(self.factor), scores - self.centre) / CORE)

    def from_targets(self, targets: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The parameters, and log |d targets / d parameters|."""
        compressed = np.clip(targets.astype(float) / CORE, -30, 30)
        scores = np.clip(self.centre + np.matvec(self.factor, CORE * np.sinh(compressed)), -30, 30)
        values = {name: prior.from_normal(scores[..., i]) for i, (name, prior) in enumerate(self.priors.items())}
        stretch = np.diagonal(self.factor, axis1=1, axis2=2) * np.cosh(compressed)
        log_slope = np.sum(scores**2 / 2 + np.log(2 * np.pi) / 2 - np.log(stretch), axis=-1)
        return values, log_slope + sum(prior.log_density(values[name]) for name, prior in self.priors.items())

    def state(self) -> np.ndarray:
        """All that differs between catalogues, as (catalogues, numbers)."""
        return np.hstack([self.centre, self.factor[:, *np.tril_indices(len(self.priors))]])

    def with_state(self, state: np.ndarray) -> "JointWhitening":
        factor = np.zeros((len(state), size := len(self.priors), size))
        factor[:, *np.tril_indices(size)] = state[:, size:]
        return replace(self, centre=state[:, :size], factor=factor)


class ConditionalSummaries:
    """`table` is (catalogues, columns): centres, log scales, how each spread moves the coefficients, and `features`."""

    def __init__(
        self, model: Model, design: Design, batch: Batch, format: Format, targets: dict[str, Prior] | None = None
    ) -> None:
        """If the `targets` leave out some of the model's noise parameters, those serve only the rough fit."""
        priors = targets or simulated_parameters(model)
        in_a_hurry = len(priors) < len(simulated_parameters(model))
        fit = ConditionalFit(model, design, batch, in_a_hurry, format.refined_pilot)
        of_noise = profiles.centre_noise(fit) if format.refined_pilot else []
        sensitivities = profiles.finish(fit, holds_noise=format.refined_pilot)
        sensitivities += [own for own in of_noise if own.parameters[0] in priors]
        self.residuals = {name: own.residual for name, own in fit.equations.items()}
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
        for block in (*fit.of_galaxies, *fit.blocks):
            kept = np.flatnonzero([name in priors for name in block.priors])
            own = np.array([names.index(name) for name in block.priors if name in priors], int)
            covariance[:, own] = covariance[:, :, own] = 0  # a parameter that two blocks share is the later one's
            centre[:, own] = block.scores[:, kept]
            covariance[:, own[:, None], own] = block.covariance[:, kept[:, None], kept]
        self.whitening = JointWhitening(priors, centre, np.linalg.cholesky(covariance + 1e-14 * np.eye(len(names))))
        self.linear, self.line = ([names.index(name) for name in block.priors] for block in (fit.linear, fit.line))
        self.drivers = [[names.index(name) for name in own.parameters] for own in sensitivities]
        factor = self.whitening.factor[:, self.linear][..., self.linear]
        responses = [np.linalg.solve(factor, own.drift[..., None])[..., 0] for own in sensitivities]
        scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        fitted = {name: value for block in (*fit.of_galaxies, *fit.blocks) for name, value in block.values.items()}
        columns = {Feature("", f"fitted {name}", "observed", parameter=name): own[:, 0] for name, own in fitted.items()}
        for name in model.populations:
            columns.update(_described(name, batch[name], fit.equations[name].residual, name in model.campaigns))
        columns |= of_the_ladder(fit.anchors)
        for block in (fit.noise, fit.linear):
            own = np.array([names.index(name) for name in block.priors if name in priors], int)
            for i, j in own[np.transpose(np.tril_indices(len(own), -1))]:
                correlation = covariance[:, i, j] / (scale[:, i] * scale[:, j])
                label = f"correlation of {names[i]} and {names[j]}"
                columns[Feature("", label, "weights", parameter=names[i])] = correlation
        profile = {key: own for sensitivity in sensitivities for key, own in sensitivity.summaries.items()}
        columns |= {
            Feature("", f"{name}: {label}", "weights", parameter=name): own for (name, label), own in profile.items()
        }
        self.features = list(columns)
        self.table = np.column_stack([centre, np.log(scale), *responses, *columns.values()]).astype(np.float32)


def _described(
    name: str, stars: Stars, residual: np.ndarray, has_parallaxes: bool
) -> Iterator[tuple[Feature, np.ndarray]]:
    """Yield the plain descriptions of one population, which the misspecification test can name to a user."""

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
