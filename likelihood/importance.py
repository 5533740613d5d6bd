"""Importance sampling of many posteriors at once, with Laplace proposals, for the χ² and linearised likelihoods.

With only the relation's coefficients free, those posteriors are close to Gaussian.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from likelihood.density.exact import Data, Likelihood
from likelihood.density.structure import padded_length
from likelihood.numerics.compilation import Compiled, in_float64
from simulator.catalogue import Batch
from simulator.model.description import Model
from simulator.model.schema import SHARED
from simulator.model.usage import fitted_parameters, is_parallax_space
from simulator.physics import Array

_PROPOSALS = 1000
_DEGREES_OF_FREEDOM = 12


def applies_to(model: Model) -> bool:
    """Return whether the model's posterior is simple enough for `ImportanceSampler`."""
    is_plain = (
        is_parallax_space(model)
        and not (model.anchors or model.ladder)
        and not any(model.metallicity_of(name).trends for name in model.campaigns)
    )
    return is_plain and set(fitted_parameters(model)) <= set(SHARED)


class ImportanceSampler:
    """Samples the posterior of each catalogue in a batch, with a Student's t proposal centred on the mode."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.device = likelihood.device
        priors = likelihood.priors.values()
        self.prior_median = np.array([prior.from_normal(0.0) for prior in priors])
        self.prior_scale = np.array([prior.slope(0.0) for prior in priors])
        self.is_normal = np.array([prior.normal is not None for prior in priors])
        self._propose = Compiled(jax.vmap(self._propose_one), self.device, one_kernel=False)

    def _propose_one(self, noise: Array, data: Data) -> tuple[Array, Array]:
        """Return one catalogue's proposals, which are `noise` scaled about the mode, and their log-likelihoods."""

        def log_likelihood(x: Array) -> Array:
            return self.likelihood.log_likelihood(self.prior_median + self.prior_scale * x, data)

        def potential(x: Array) -> Array:
            return jnp.sum(self.is_normal * x**2) / 2 - log_likelihood(x)

        def newton(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            x = state[0]
            curvatures, axes = jnp.linalg.eigh(jax.hessian(potential)(x))
            root = axes / jnp.sqrt(jnp.maximum(jnp.abs(curvatures), 0.5))
            trials = x - np.array([1, 0.5, 0.2, 0.05, 0])[:, None] * (root @ root.T @ jax.grad(potential)(x))
            return (trials[jnp.nanargmin(jax.vmap(potential)(trials))], root), None

        size = len(self.prior_median)
        (mode, root), _ = jax.lax.scan(newton, (jnp.zeros(size), jnp.eye(size)), length=10)
        x = mode + noise @ root.T
        return self.prior_median + self.prior_scale * x, jax.vmap(log_likelihood)(x)

    @in_float64
    def sample(self, batch: Batch, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return equally weighted draws (catalogues, count, parameters), and each catalogue's sampling efficiency."""
        data = {}
        for name, stars in batch.items():
            width = stars["valid"].shape[1]
            padding = ((0, 0), (0, padded_length(width, varies=True) - width))
            data[name] = {key: np.pad(column, padding, constant_values=key != "valid") for key, column in stars.items()}
        rows = len(stars["valid"])
        size = len(self.prior_median)
        dof = _DEGREES_OF_FREEDOM
        noise = rng.standard_normal((rows, _PROPOSALS, size))
        noise *= np.sqrt(dof / rng.chisquare(dof, (rows, _PROPOSALS, 1)))
        draws, log_weights = map(np.array, self._propose(noise, data))
        log_weights += (dof + size) / 2 * np.log1p(np.sum(noise**2, axis=-1) / dof)
        log_weights += sum(prior.log_density(draws[..., i]) for i, prior in enumerate(self.likelihood.priors.values()))
        weights = softmax(np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300), axis=1)
        quantiles = (np.arange(count) + rng.random()) / count
        chosen = np.minimum([np.searchsorted(row, quantiles) for row in np.cumsum(weights, axis=1)], _PROPOSALS - 1)
        return np.take_along_axis(draws, chosen[..., None], axis=1), 1 / (_PROPOSALS * np.sum(weights**2, axis=1))
