"""Fisher scoring of a few parameters for every catalogue of a batch at once."""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy.special import softmax

from simulator.model.description import Model
from simulator.physics import Array, Number


class ParameterGroup:
    """The free parameters among `keys`, as normal scores of their priors, followed by `latents` standard normals."""

    def __init__(self, model: Model, keys: Iterable[str], size: int, latents: int = 0) -> None:
        self.sources = {key: model.source_of(key) for key in keys if model.is_free(key)}
        self.priors = {name: prior for name, prior in model.parameters.items() if name in self.sources.values()}
        self.scores = np.zeros((size, len(self.priors) + latents))
        self.precision = np.tile(np.eye(self.scores.shape[1]), (size, 1, 1))

    @property
    def values(self) -> dict[str, np.ndarray]:
        """The current value of each parameter, as (catalogues, 1)."""
        return {name: prior.from_normal(self.scores[:, [i]]) for i, (name, prior) in enumerate(self.priors.items())}

    def start_at(self, guess: Mapping[str, Array]) -> None:
        for key in guess.keys() & self.sources:
            name = self.sources[key]
            self.scores[:, list(self.priors).index(name)] = np.clip(self.priors[name].to_normal(guess[key]), -4, 4)

    def stacked(self, by_key: Mapping[str, Number], shape: tuple[int, ...]) -> np.ndarray:
        """Stack per-star derivatives as (catalogues, parameters, stars), summing the keys that share a parameter."""
        rows = np.zeros((shape[0], len(self.priors), shape[1]))
        for key in (key for key in by_key if key in self.sources):
            rows[:, list(self.priors).index(self.sources[key])] += by_key[key]
        return rows

    @property
    def chain(self) -> np.ndarray:
        """The derivative of each parameter with respect to its normal score."""
        chain = np.ones_like(self.scores)
        for i, prior in enumerate(self.priors.values()):
            chain[:, i] = prior.slope(self.scores[:, i])
        return chain

    def step(self, gradient: np.ndarray, information: np.ndarray, longest: float = 1.0) -> None:
        """Take one scoring step, given the log-likelihood's gradient and information in the parameters' own units."""
        chain = self.chain
        self.precision = information * chain[:, None] * chain[..., None] + np.eye(chain.shape[1])
        step = np.linalg.solve(self.precision, (gradient * chain - self.scores)[..., None])[..., 0]
        step /= np.maximum(np.abs(step[:, : len(self.priors)]).max(axis=1, keepdims=True, initial=0) / longest, 1)
        self.scores = np.clip(self.scores + step, -6, 6)

    def _grid(self, name: str, variance: np.ndarray, error: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a quadrature grid over a standard deviation's posterior, along a new first axis, and its step."""
        ends = np.sqrt([np.maximum(variance - 4 * error, 0), np.maximum(variance, 0) + 4 * error])
        low, high = np.clip(ends, *self.priors[name].from_normal(np.array([-6.0, 6.0])))
        steps = (np.arange(count) + 0.5).reshape(-1, *[1] * low.ndim)
        return low + (high - low) * steps / count, (high - low) / count

    def set_sd_posterior(self, name: str, variance: np.ndarray, error: np.ndarray) -> None:
        """Set a standard deviation's posterior by quadrature, from an estimate of its square and that estimate's error.

        Newton steps would oscillate near zero.
        """
        prior = self.priors[name]
        at = list(self.priors).index(name)
        grid, _ = self._grid(name, variance, error, 32)
        weight = softmax(prior.log_density(grid) - ((grid**2 - variance) / error) ** 2 / 2, axis=0)
        scores = prior.to_normal(grid)
        self.scores[:, at] = np.sum(weight * scores, axis=0)
        self.precision[:, at, at] = 1 / (np.sum(weight * (scores - self.scores[:, at]) ** 2, axis=0) + 1e-6)

    def set_joint_sd_posterior(
        self, names: tuple[str, str], squares: np.ndarray, score: np.ndarray, information: np.ndarray
    ) -> None:
        """Set the joint posterior of two standard deviations, from the score and the information at their `squares`.

        The data may fix only one combination of the two, so each node of the second has its own grid in the first.
        """
        first, second = (self.priors[name] for name in names)
        (first_information, mixed), (_, second_information) = information.T
        marginal = np.maximum(second_information - mixed**2 / first_information, 1e-9 * second_information)
        estimate = squares[:, 1] + (score[:, 1] - mixed / first_information * score[:, 0]) / marginal
        outer, _ = self._grid(names[1], estimate, marginal**-0.5, 24)
        given_outer = squares[:, 0] + (score[:, 0] - mixed * (outer**2 - squares[:, 1])) / first_information
        inner, spacing = self._grid(names[0], given_outer, first_information**-0.5, 12)
        chi_squared = marginal * (outer**2 - estimate) ** 2 + first_information * (inner**2 - given_outer) ** 2
        log_prior = first.log_density(inner) + second.log_density(outer)
        weight = softmax(log_prior + np.log(spacing + 1e-300) - chi_squared / 2, axis=(0, 1))
        scores = np.stack(np.broadcast_arrays(first.to_normal(inner), second.to_normal(outer)), axis=-1)
        mean = np.einsum("ioc,iocp->cp", weight, scores)
        covariance = np.einsum("ioc,iocp,iocq->cpq", weight, scores - mean, scores - mean) + 1e-3 * np.eye(2)
        at = np.array([list(self.priors).index(name) for name in names])
        self.scores[:, at] = mean
        self.precision[:, at[:, None], at] = np.linalg.inv(covariance)

    @property
    def marginals(self) -> dict[str, tuple[Array, Array]]:
        """The posterior mean and standard deviation of each parameter's normal score."""
        widths = np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))
        return {name: (self.scores[:, i], widths[:, i]) for i, name in enumerate(self.priors)}

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the parameters' normal scores, with the latents marginalised."""
        named = len(self.priors)
        columns = np.broadcast_to(np.eye(self.scores.shape[1])[:, :named], (*self.scores.shape, named))
        return np.linalg.solve(self.precision, columns)[:, :named]
