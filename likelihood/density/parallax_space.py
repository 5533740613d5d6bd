"""The χ² and linearised likelihoods, which compare each measured parallax with the photometric parallax."""

import jax.numpy as jnp

from likelihood.density.campaign import CampaignLikelihood
from likelihood.numerics.normal import log_normal
from simulator import physics
from simulator.catalogue import Stars
from simulator.components import astrometry
from simulator.components.population import Field
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values


def _residuals(population: Field, values: Values, stars: Stars) -> tuple[Array, Array, Array]:
    """Return the photometric ln d, the parallax residual [mas] and its variance. Covariates are taken as exact."""
    modulus = population.photometry.modulus_at_face_value(values, stars)
    ln_distance = physics.ln_distance_of(modulus.mean)
    (part,) = population.scatter.components(values, stars)
    photometric = jnp.exp(-ln_distance)
    variance = (LN_DISTANCE_PER_MAG * photometric) ** 2 * (modulus.variance + part.variance)
    variance += astrometry.parallax_error(values, stars) ** 2
    return ln_distance, population.distance.offset.corrected(values, stars) - photometric, variance


class ChiSquared(CampaignLikelihood):
    """−χ²/2 for each star (Riess et al. 2021): no selection, and no log-variance term."""

    def log_stars(self, values: Values, stars: Stars) -> Array:
        _, residual, variance = _residuals(self.population, values, stars)
        return -0.5 * residual**2 / variance


class Linearised(CampaignLikelihood):
    """The forward model to first order, for a population uniform in volume and a sharp cut.

    The volume gives a factor d³. A faint magnitude limit cancels that factor; a lower parallax limit turns it
    into (d / d_limit)³. Where a campaign has both, the parallax limit is taken to dominate.
    """

    def log_stars(self, values: Values, stars: Stars) -> Array:
        ln_distance, residual, variance = _residuals(self.population, values, stars)
        cuts = self.model.campaigns[self.name].cuts
        log_volume = 3 * ln_distance
        if "parallax_min" in cuts:
            limit = values[f"{self.name}.parallax_min"] - self.offset.expected(values, stars, 0.0)
            log_volume += 3 * jnp.log(jnp.maximum(limit, 1e-6))
        elif "mW_max" in cuts:
            log_volume = 0.0
        return log_normal(residual, variance) + log_volume
