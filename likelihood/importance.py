"""Many posteriors at once by Laplace proposals and importance weights, for the two simpler likelihoods.

With only the relation's coefficients free, those posteriors are close to Gaussian.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from likelihood.density.exact import Data, Likelihood
from likelihood.density.structure import slots_for
from likelihood.numerics.compilation import Compiled, in_float64
from simulator.catalogue import Batch
from simulator.model.description import SHARED, Model
from simulator.model.usage import fitted_parameters, is_simple
from simulator.physics import Array

_PROPOSALS = 1000
_DEGREES_OF_FREEDOM = 12


def applies_to(model: Model) -> bool:
    plain = (
        is_simple(model)
        and not (model.anchors or model.ladder)
        and not any(model.metallicity_of(name).trends for name in model.campaigns)
    )
    return plain and set(fitted_parameters(model)) <= set(SHARED)


class ImportanceSampler:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.device = likelihood.device
        priors = likelihood.priors.values()
        self.middle = np.array([prior.from_normal(0.0) for prior in priors])
        self.unit = np.array([prior.slope(0.0) for prior in priors])
        self.is_normal = np.array([prior.normal is not None for prior in priors])
        self._propose = Compiled(jax.vmap(self._propose_one), self.device, one_kernel=False)

    def _propose_one(self, noise: Array, data: Data) -> tuple[Array, Array]:
        def log_likelihood(x: Array) -> Array:
            return self.likelihood.log_likelihood(self.middle + self.unit * x, data)

        def potential(x: Array) -> Array:
            return jnp.sum(self.is_normal * x**2) / 2 - log_likelihood(x)

        def newton(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            x = state[0]
            curvatures, axes = jnp.linalg.eigh(jax.hessian(potential)(x))
            root = axes / jnp.sqrt(jnp.maximum(jnp.abs(curvatures), 0.5))
            trials = x - np.array([1, 0.5, 0.2, 0.05, 0])[:, None] * (root @ root.T @ jax.grad(potential)(x))
            return (trials[jnp.nanargmin(jax.vmap(potential)(trials))], root), None

        size = len(self.middle)
        (mode, root), _ = jax.lax.scan(newton, (jnp.zeros(size), jnp.eye(size)), length=10)
        x = mode + noise @ root.T
        return self.middle + self.unit * x, jax.vmap(log_likelihood)(x)

    @in_float64
    def sample(self, batch: Batch, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Equally weighted draws (catalogues, count, parameters), and each catalogue's efficiency."""
        data = {}
        for name, stars in batch.items():
            width = stars["valid"].shape[1]
            padding = ((0, 0), (0, slots_for(width, varies=True) - width))
            data[name] = {key: np.pad(column, padding, constant_values=key != "valid") for key, column in stars.items()}
        rows = len(stars["valid"])
        size = len(self.middle)
        freedom = _DEGREES_OF_FREEDOM
        noise = rng.standard_normal((rows, _PROPOSALS, size))
        noise *= np.sqrt(freedom / rng.chisquare(freedom, (rows, _PROPOSALS, 1)))
        draws, log_weights = map(np.array, self._propose(noise, data))
        log_weights += (freedom + size) / 2 * np.log1p(np.sum(noise**2, axis=-1) / freedom)
        log_weights += sum(prior.log_density(draws[..., i]) for i, prior in enumerate(self.likelihood.priors.values()))
        weights = softmax(np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300), axis=1)
        levels = (np.arange(count) + rng.random()) / count
        chosen = np.minimum([np.searchsorted(row, levels) for row in np.cumsum(weights, axis=1)], _PROPOSALS - 1)
        return np.take_along_axis(draws, chosen[..., None], axis=1), 1 / (_PROPOSALS * np.sum(weights**2, axis=1))
