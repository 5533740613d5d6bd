"""A model's exact posterior, in the form that the sampler takes."""

from collections.abc import Callable, Iterable, Mapping

import jax.numpy as jnp
import numpy as np

from likelihood.coordinates import Coordinates
from likelihood.density.exact import LATENTS, SHARED_ERRORS, Data, Likelihood
from likelihood.density.groups import shared_errors
from likelihood.density.structure import fixed_values
from likelihood.sampling.nuts import Chains, Plan, Problem, Sampler
from simulator.catalogue import Catalogue, Stars
from simulator.model.usage import fitted_parameters
from simulator.physics import Array
from simulator.support.tasks import Progress, no_progress

_APPROXIMATE_DRAWS = 4000
_ACCEPTANCE_WITH_LIGHT_CURVES = 0.92  # larger steps diverge where the supernovae have little dust
_STEP = 1e-5  # of a finite difference in a fixed value

Draws = dict[str, np.ndarray]


class ExactPosterior:
    """A likelihood with its priors and coordinates. Its latent parameters are their own coordinates."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.device = likelihood.device
        self.latents = len(likelihood.latents)
        self.coordinates = Coordinates(likelihood.model, likelihood.priors)
        self.names = list(likelihood.priors)
        self.judged = likelihood.model.verdict_parameters(self.names)
        self.sampler = Sampler(self)

    def to_parameters(self, x: Array, constants: Stars) -> tuple[Array, Array]:
        """Return the parameter vector at x, and the log prior density of x. The latents are standard normal."""
        if not self.latents:
            return self.coordinates.to_parameters(x, constants)
        named, latents = jnp.split(x, [len(self.names)])
        vector, log_prior = self.coordinates.to_parameters(named, constants)
        return jnp.concatenate([vector, latents]), log_prior - jnp.sum(latents**2) / 2

    def log_likelihood(self, vector: Array, data: Data) -> Array:
        return self.likelihood.log_likelihood(vector, data)

    def sample(
        self,
        catalogue: Catalogue,
        data: Data,
        plan: Plan,
        rng: np.random.Generator,
        progress: Progress = no_progress,
        while_compiling: Callable[[], object] = lambda: None,
    ) -> Chains:
        """Sample the posterior with NUTS. `while_compiling` runs on a spare core while the sampler compiles."""
        return self.sampler.sample(self.problem(catalogue, data), self.adapted(plan), rng, progress, while_compiling)

    def adapted(self, plan: Plan) -> Plan:
        """Return the sampler's settings for this model. Raw supernovae need a higher target acceptance rate."""
        if not (self.likelihood.ladder and self.likelihood.ladder.raw_supernovae):
            return plan
        acceptance = (max(rate, _ACCEPTANCE_WITH_LIGHT_CURVES) for rate in plan.acceptance)
        return plan._replace(acceptance=tuple(dict.fromkeys(acceptance)))

    def problem(
        self,
        catalogue: Catalogue,
        data: Data,
        known: Mapping[str, float] | None = None,
        coordinates: Coordinates | None = None,
    ) -> Problem:
        """Return a catalogue's arrays and a starting point that uses any `known` parameter values."""
        coordinates = coordinates or self.coordinates
        constants = coordinates.constants_for(catalogue)
        return Problem(np.pad(coordinates.start(catalogue, constants, known), (0, self.latents)), constants, data)

    def by_name(self, chains: Chains) -> dict[str, np.ndarray]:
        """Return the draws of all chains by parameter name, with the latents if the model has any."""
        vectors = chains.rows.vectors.reshape(-1, len(self.names) + self.latents)
        named = dict(zip(self.names, vectors.T, strict=False))
        return named | ({LATENTS: vectors[:, len(self.names) :]} if self.latents else {})

    def approximate(self, catalogue: Catalogue, data: Data, count: int, rng: np.random.Generator) -> Draws:
        """Return draws from the Laplace approximation, which is accurate enough for very many stars."""
        vectors, _ = self.sampler.approximate(self.problem(catalogue, data), count, rng)
        return dict(zip(self.names, vectors.T, strict=False))

    def sensitivities(self, catalogue: Catalogue, data: Data, fixed: Iterable[str]) -> dict[str, dict[str, float]]:
        """Return the derivative of each parameter's estimate with respect to each of the model's `fixed` values."""
        fixed = [name for name in fixed if name in fixed_values(self.likelihood.model)]
        changed = (self.likelihood.with_fixed_value_moved(data, name, _STEP) for name in fixed)
        slopes = self.sampler.responses(self.problem(catalogue, data), changed).T / _STEP
        return {
            name: dict(zip(fixed, row, strict=True)) for name, row in zip(self.names, slopes.tolist(), strict=False)
        }

    def without_geometry_of(
        self, anchor: str, catalogue: Catalogue, data: Data, rng: np.random.Generator
    ) -> tuple[Draws, float]:
        """Return Laplace draws and the approximate log evidence, without this anchor's geometric distance.

        The compiled code is reused. The mode search starts afresh, since a wrong distance can cause a false mode.
        """
        freed = self.likelihood.model.without_geometry_of(anchor)
        if SHARED_ERRORS in data:
            data = data | {SHARED_ERRORS: shared_errors.prepare(freed)}
        problem = self.problem(catalogue, data, coordinates=Coordinates(freed, fitted_parameters(freed)))
        vectors, mode = self.sampler.approximate(problem, _APPROXIMATE_DRAWS, rng)
        return dict(zip(self.names, vectors.T, strict=False)), mode.log_mass
