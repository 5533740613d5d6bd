"""Adapters from this package's prior, simulator and network to sbi's interfaces. Parameters are in physical units."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from sbi.inference.posteriors import DirectPosterior
from sbi.neural_nets.estimators import ConditionalDensityEstimator
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_pipeline.compression.colours import BandWhitening
from sbi_pipeline.compression.conditional import JointWhitening
from sbi_pipeline.compression.whitening import Whitening
from sbi_pipeline.neural_posterior import NeuralPosterior
from sbi_pipeline.simulations import AnySummaries
from simulator.model.description import Model
from simulator.model.moduli import correlated, correlation_of, measured_moduli, share_errors
from simulator.model.priors import Prior

_ONE_DRAW = torch.Size()
_SEARCH_POINTS = 2000
_SEARCH_ROUNDS = 20


def as_tensor(array: np.ndarray) -> Tensor:
    return torch.as_tensor(np.asarray(array), dtype=torch.float32)


def rng_from_torch() -> np.random.Generator:
    """Return a numpy generator seeded from torch, so that `torch.manual_seed` repeats it as sbi's users expect."""
    return np.random.default_rng(int(torch.randint(2**62, ())))


def _constraint(low: float, high: float) -> constraints.Constraint:
    if np.isfinite(low) and np.isfinite(high):
        return constraints.interval(low, high)
    if np.isfinite(low):
        return constraints.greater_than_eq(low)
    return constraints.less_than(high) if np.isfinite(high) else constraints.real


def _stack_within_bounds(priors: Mapping[str, Prior], values: Mapping[str, np.ndarray]) -> Tensor:
    """Stack the parameters in single precision, clamped so that rounding cannot carry one over its prior's bound."""
    low, high = as_tensor(np.transpose([prior.bounds for prior in priors.values()]))
    stacked = as_tensor(np.stack([values[name] for name in priors], axis=-1))
    return stacked.clamp(low.nextafter(high), high.nextafter(low))


class IndependentPriors(Distribution):
    """The product of the parameters' priors, as a torch distribution."""

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        self.priors = dict(priors)
        super().__init__(event_shape=torch.Size([len(priors)]), validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {}

    @property
    def support(self) -> constraints.Constraint:
        intervals = [_constraint(*prior.bounds) for prior in self.priors.values()]
        return constraints.independent(constraints.cat(intervals, dim=-1, lengths=[1] * len(intervals)), 1)

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Gauss–Hermite nodes of each prior, as (parameters, nodes), and their normalised weights."""
        scores, weights = np.polynomial.hermite_e.hermegauss(41)
        return np.array([prior.from_normal(scores) for prior in self.priors.values()]), weights / weights.sum()

    @property
    def mean(self) -> Tensor:
        return as_tensor(np.matvec(*self._quadrature()))

    @property
    def variance(self) -> Tensor:
        values, weights = self._quadrature()
        return as_tensor((values - (values @ weights)[:, None]) ** 2 @ weights)

    def sample(self, sample_shape: torch.Size | tuple[int, ...] | list[int] = _ONE_DRAW) -> Tensor:
        scores = torch.randn(len(self.priors), *sample_shape, dtype=torch.float64).numpy()
        by_name = self._correlated(dict(zip(self.priors, scores, strict=True)))
        return _stack_within_bounds(
            self.priors, {name: prior.from_normal(by_name[name]) for name, prior in self.priors.items()}
        )

    def _correlated(self, scores: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return scores

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log prior density, which torch can differentiate."""
        normals = [prior.normal or (0.0, np.inf) for prior in self.priors.values()]
        mean, sd = as_tensor(np.transpose(normals)).to(value)
        density = -(((value - mean) / sd) ** 2).sum(-1) / 2 - sum(p.log_normalisation for p in self.priors.values())
        return torch.where(self.support.check(value), density, -torch.inf)


class PriorsWithSharedErrors(IndependentPriors):
    """Priors that are independent except for the anchors' geometric distance moduli, which share an error."""

    def __init__(self, priors: Mapping[str, Prior], model: Model) -> None:
        super().__init__(priors)
        self.model = model

    def _correlated(self, scores: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return correlated(self.model, scores)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the independent priors' log density plus ln[N(z | R) / N(z | 1)], for the moduli's scores z."""
        moduli = list(measured_moduli(self.model).values())
        mean, sd = torch.as_tensor(np.transpose([self.priors[name].normal or () for name in moduli]))
        scores = (value[..., [list(self.priors).index(name) for name in moduli]].cpu().double() - mean) / sd
        correlation = torch.as_tensor(correlation_of(self.model))
        coupling = correlation.inverse() - torch.eye(len(moduli))
        return super().log_prob(value) - ((scores @ coupling * scores).sum(-1) + correlation.logdet()).to(value) / 2


def joint_prior(priors: Mapping[str, Prior], model: Model) -> IndependentPriors:
    """Return the torch distribution from which the simulator draws these parameters of the model."""
    return PriorsWithSharedErrors(priors, model) if share_errors(model) else IndependentPriors(priors)


def summaries_with_whitening(summaries: AnySummaries) -> np.ndarray:
    """Return the network's summaries, followed by the whitening state that maps its targets back to parameters."""
    return np.hstack([summaries.table, summaries.whitening.state()])


class _Unpacked(NamedTuple):
    table: np.ndarray
    whitening: Whitening | JointWhitening | BandWhitening


class _PhysicalUnitsEstimator(ConditionalDensityEstimator):
    """A trained network behind sbi's estimator interface. It works through numpy, so it has no gradient."""

    def __init__(self, posterior: NeuralPosterior) -> None:
        self.example = posterior.summariser.example(posterior.design)
        shapes = torch.Size([len(posterior.priors)]), torch.Size(summaries_with_whitening(self.example).shape[1:])
        super().__init__(posterior.estimator, *shapes)
        self.posterior = posterior

    def _unpack(self, condition: Tensor) -> _Unpacked:
        x = condition.detach().cpu().double().numpy().reshape(-1, *self.condition_shape)
        table, state = np.split(x, [self.example.table.shape[1]], axis=1)
        return _Unpacked(table, self.example.whitening.with_state(state))

    def sample(self, sample_shape: torch.Size, condition: Tensor, **_: object) -> Tensor:
        values = self.posterior.sample(self._unpack(condition), int(np.prod(sample_shape)), rng_from_torch())
        return _stack_within_bounds(self.posterior.priors, values).unflatten(0, tuple(sample_shape) or (1,))

    def log_prob(self, input: Tensor, condition: Tensor, **_: object) -> Tensor:
        theta = input.detach().cpu().double().numpy()
        theta = theta.reshape(-1, *theta.shape[-2:])
        condition = condition.reshape(-1, *self.condition_shape)
        size = max(theta.shape[1], len(condition))
        columns = np.moveaxis(np.broadcast_to(theta, (len(theta), size, theta.shape[2])), -1, 0)
        values = dict(zip(self.posterior.priors, columns, strict=True))
        return as_tensor(self.posterior.log_density(self._unpack(condition.expand(size, -1)), values))

    def loss(self, input: Tensor, condition: Tensor, **_: object) -> Tensor:
        return -self.log_prob(input[None], condition)[0]


class _GradientFreePosterior(DirectPosterior):
    def map(self, x: Tensor | None = None, *_: object, **__: object) -> Tensor:
        """Return the maximum a posteriori parameters as (1, parameters), without the gradient that sbi's search needs.

        This is the cross-entropy method: each round draws from a Gaussian fitted to the best points of the last round.
        """
        x = self._x_else_default_x(x)
        points = self.sample((_SEARCH_POINTS,), x=x, show_progress_bars=False)
        for _round in range(_SEARCH_ROUNDS):
            density = self.log_prob(points, x=x, norm_posterior=False).nan_to_num(-torch.inf)
            best = points[density.topk(_SEARCH_POINTS // 10).indices]
            mixing = torch.randn(_SEARCH_POINTS, len(best)) / len(best) ** 0.5
            points = torch.cat([best, best.mean(0) + mixing @ (best - best.mean(0))])
        return best[:1]


def as_sbi_posterior(posterior: NeuralPosterior) -> DirectPosterior:
    return _GradientFreePosterior(_PhysicalUnitsEstimator(posterior), joint_prior(posterior.priors, posterior.model))
