"""What every likelihood of a Milky Way campaign offers."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from simulator.catalogue import Stars
from simulator.components.population import field_of
from simulator.model.description import Model
from simulator.physics import Array, Number, Values

TABLE = "table: "


class Integrand(NamedTuple):
    """One component of the scatter along a star's sightline. The last two are (nodes, stars)."""

    weight: Number
    log_scale: Array  # of the factors that are the same at every node
    ln_distance: Array
    log_terms: Array


class CampaignLikelihood(ABC):
    def __init__(self, model: Model, name: str) -> None:
        self.model = model
        self.name = name
        self.population = field_of(model, name)
        self.offset = self.population.distance.offset

    def columns(self, stars: Stars) -> Stars:
        """Further arrays that it needs, each with the stars along its first axis."""
        return {}

    def tables(self, stars: Stars) -> Stars:
        """Further arrays that belong to the campaign as a whole, with TABLE in front of their names."""
        return {}

    @abstractmethod
    def log_stars(self, values: Values, stars: Stars) -> Array:
        """Each star's log-likelihood, but for `log_selected`."""

    def log_parallax(self, values: Values, stars: Stars) -> Array:
        """ln p(ϖ | all else that was measured of the star, and that it was selected), which models can be compared by.

        The simpler likelihoods are no densities, and give their terms as they are.
        """
        return self.log_stars(values, stars)

    def log_selected(self, values: Values, stars: Stars) -> Number:
        """What is taken from that of every star alike."""
        return 0.0


class WithDistances(CampaignLikelihood):
    """A likelihood that integrates over each star's distance."""

    @abstractmethod
    def integrands(self, values: Values, stars: Stars, at: np.ndarray) -> list[Integrand]:
        """At the symmetric fractions `at` of the stretch of ln d that holds each star."""

    def draw_ln_distances(self, values: Values, stars: Stars, uniform: Array) -> tuple[Array, Array]:
        """Each star's ln d at the quantiles `uniform`, and the chance that it is of the scatter's last component."""
        cells = 48
        parts = self.integrands(values, stars, (np.arange(cells) + 0.5) / cells)
        joint = jnp.stack([part.log_terms + part.log_scale + jnp.log(part.weight + 1e-300) for part in parts])
        masses = jax.nn.softmax(joint, axis=(0, 1))
        below = jnp.zeros(())
        ln_distance = jnp.zeros(())
        for part, mass in zip(parts, masses, strict=True):
            passed = jnp.clip((uniform - below - jnp.cumsum(mass, axis=0) + mass) / (mass + 1e-300), 0, 1).sum(axis=0)
            first, second = part.ln_distance[:2]
            ln_distance = jnp.where(uniform >= below, first + (passed - 0.5) * (second - first), ln_distance)
            below += mass.sum(axis=0)
        return ln_distance, masses[-1].sum(axis=0)
