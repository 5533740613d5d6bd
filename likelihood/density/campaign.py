"""The interface that every likelihood of a Milky Way campaign implements."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from simulator.catalogue import Stars
from simulator.components.population import field_of
from simulator.model.description import Model
from simulator.physics import Array, Number, Values

TABLE_PREFIX = "table: "


class Integrand(NamedTuple):
    """The integrand over each star's distance, for one mixture component of the scatter."""

    weight: Number
    log_scale: Array  # the log of the factors that are the same at every node
    ln_distance: Array  # (nodes, stars)
    log_terms: Array  # (nodes, stars)


class CampaignLikelihood(ABC):
    """The likelihood of one campaign: ln L = Σ `log_stars` − N × `log_detection_probability`, for N stars."""

    def __init__(self, model: Model, name: str) -> None:
        self.model = model
        self.name = name
        self.population = field_of(model, name)
        self.offset = self.population.distance.offset

    def columns(self, stars: Stars) -> Stars:
        """Return the extra per-star arrays that this likelihood needs, with the stars along the first axis."""
        return {}

    def tables(self, stars: Stars) -> Stars:
        """Return the extra arrays that belong to the whole campaign, under keys that start with TABLE_PREFIX."""
        return {}

    @abstractmethod
    def log_stars(self, values: Values, stars: Stars) -> Array:
        """Return each star's log-likelihood, before `log_detection_probability` is subtracted."""

    def log_parallax(self, values: Values, stars: Stars) -> Array:
        """Return ln p(ϖ | the star's other measurements, selected) for each star, for comparing models.

        The χ² and linearised likelihoods are not densities, and return their per-star terms unchanged.
        """
        return self.log_stars(values, stars)

    def log_detection_probability(self, values: Values, stars: Stars) -> Number:
        """Return the log detection probability, which is subtracted once for each star."""
        return 0.0


def _position_of(cumulative: Array, masses: Array) -> Array:
    """Return the fractional number of cells that hold the mass `cumulative`, for `masses` of shape (cells, stars)."""

    def add_cell(state: tuple[Array, Array], mass: Array) -> tuple[tuple[Array, Array], None]:
        remaining, position = state
        return (remaining - mass, position + jnp.clip(remaining / (mass + 1e-300), 0, 1)), None

    return jax.lax.scan(add_cell, (cumulative, jnp.zeros_like(cumulative)), masses)[0][1]


class WithDistances(CampaignLikelihood):
    """A likelihood that integrates over each star's distance."""

    @abstractmethod
    def integrands(self, values: Values, stars: Stars, at: np.ndarray) -> list[Integrand]:
        """Return each scatter component's integrand at the symmetric fractions `at` of each star's window in ln d."""

    def draw_ln_distances(self, values: Values, stars: Stars, uniform: Array) -> tuple[Array, Array]:
        """Return each star's ln d at the quantiles `uniform`, and the last scatter component's responsibility."""
        cells = 48
        parts = self.integrands(values, stars, (np.arange(cells) + 0.5) / cells)
        joint = jnp.stack([part.log_terms + part.log_scale + jnp.log(part.weight + 1e-300) for part in parts])
        masses = jax.nn.softmax(joint, axis=(0, 1))
        below = jnp.zeros(())
        ln_distance = jnp.zeros(())
        for part, mass in zip(parts, masses, strict=True):
            position = _position_of(uniform - below, mass)
            first, second = part.ln_distance[:2]
            ln_distance = jnp.where(uniform >= below, first + (position - 0.5) * (second - first), ln_distance)
            below += mass.sum(axis=0)
        return ln_distance, masses[-1].sum(axis=0)
