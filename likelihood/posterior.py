"""A model's exact posterior, in the form that the sampler takes."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from likelihood.coordinates import Coordinates
from likelihood.density.exact import Data, Likelihood
from likelihood.sampling.nuts import Chains, Plan, Problem, Sampler
from simulator.catalogue import Catalogue, Stars
from simulator.physics import Array
from simulator.pieces.astrometry import SKY_AMPLITUDES
from simulator.support.tasks import Progress, no_progress


class ExactPosterior:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.device = likelihood.device
        self.latents = likelihood.sky_modes
        self.coordinates = Coordinates(likelihood.model, likelihood.priors)
        self.names = list(likelihood.priors)
        self.judged = likelihood.model.judged_among(self.names)
        self.structure = (
            f"{likelihood.structure} {self.coordinates.has_low.tolist()} {self.coordinates.has_high.tolist()}"
        )
        self._sampler = Sampler(self)

    def to_parameters(self, x: Array, frame: Stars) -> tuple[Array, Array]:
        if not self.latents:
            return self.coordinates.to_parameters(x, frame)
        named, amplitudes = jnp.split(x, [len(self.names)])
        vector, log_prior = self.coordinates.to_parameters(named, frame)
        return jnp.concatenate([vector, amplitudes]), log_prior - jnp.sum(amplitudes**2) / 2

    def log_likelihood(self, vector: Array, data: Data) -> Array:
        return self.likelihood.log_likelihood(vector, data)

    def sample(
        self,
        catalogue: Catalogue,
        data: Data,
        plan: Plan,
        rng: np.random.Generator,
        progress: Progress = no_progress,
        meanwhile: Callable[[], object] = lambda: None,
    ) -> Chains:
        """`meanwhile` runs on a spare core while the sampler compiles."""
        frame = self.coordinates.frame(catalogue)
        start = np.pad(self.coordinates.start(catalogue, frame), (0, self.latents))
        return self._sampler.sample(Problem(start, frame, data), plan, rng, progress, meanwhile)

    def by_name(self, chains: Chains) -> dict[str, np.ndarray]:
        """The draws with the chains joined, and with them the sky's amplitudes if the model has any."""
        vectors = chains.rows.vectors.reshape(-1, len(self.names) + self.latents)
        named = dict(zip(self.names, vectors.T, strict=False))
        return named | ({SKY_AMPLITUDES: vectors[:, len(self.names) :]} if self.latents else {})
