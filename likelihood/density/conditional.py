"""The conditional likelihood: a star's parallax, given its photometry, period, metallicity and position.

L = N([O/H]) S(ϖ) ∫ p(ln d | photometry) N(ϖ | d) / ∫ p(ln d | photometry) P(pass | d)

Selection on anything but the parallax cancels. S and P belong to the declared cuts on parallax, if there are any.
"""

import jax.numpy as jnp
import numpy as np

from likelihood.density.campaign import Integrand, WithDistances
from likelihood.density.cuts import log_pass_gaussian, log_pass_observed
from likelihood.density.parallax_cut import log_pass_one_cut
from likelihood.density.stars import NO_LIMITS, log_covariates, log_product, nodes_across_cuts, peak, window
from likelihood.numerics.elementary import exp, log
from likelihood.numerics.normal import LOG_SQRT_2PI, log_mixture, log_normal, log_sum
from likelihood.numerics.quadrature import gauss_hermite
from simulator.catalogue import Stars
from simulator.components import clusters
from simulator.components.distances import DistanceEstimate, distance_given_photometry, local_density
from simulator.model.cuts import Cut
from simulator.physics import Array, Values

# Gauss–Hermite nodes. Outliers need more, since their integrand is skewed when the parallax is poor.
_NODES = 7
_OUTLIER_NODES = 13


class Conditional(WithDistances):
    def columns(self, stars: Stars) -> Stars:
        return local_density(self.model, self.name, stars)

    def log_stars(self, values: Values, stars: Stars) -> Array:
        stars = stars | self.population.photometry.colour_columns(values, stars)
        return self.log_parallax(values, stars) + log_covariates(self.model, self.name, values, stars)

    def log_parallax(self, values: Values, stars: Stars) -> Array:
        parallax = self.offset.corrected(values, stars)
        error = self.population.distance.parallax_error(values, stars)
        estimates = distance_given_photometry(self.population, values, stars)
        weights = [estimate.weight for estimate in estimates]
        integrals = [
            _log_parallax_density(part, parallax, error, _OUTLIER_NODES if i else _NODES)
            for i, part in enumerate(estimates)
        ]
        total = log_mixture(integrals, weights)
        cuts, values = self._parallax_cuts(values, stars)
        if not cuts:
            return total * clusters.parallax_weight(stars)
        zero_point = stars["parallax"] - parallax
        log_pass = [
            log_pass_one_cut(part, cuts[0], values, zero_point, error, is_wide=i > 0)
            if len(cuts) == 1
            else _log_pass_probability(part, cuts, values, zero_point, error)
            for i, part in enumerate(estimates)
        ]
        return total + log_pass_observed(cuts, stars, values) - log_mixture(log_pass, weights)

    def _parallax_cuts(self, values: Values, stars: Stars) -> tuple[list[Cut], Values]:
        """Return the cuts on parallax and their values. A fractional-error cut becomes a per-star lower limit."""
        cuts = self.model.cuts_of(self.name, "parallax")
        for cut in self.model.cuts_of(self.name, "fractional_parallax_error"):
            values = {**values, cut.at: stars["parallax_err"] / values[cut.at]}
            cuts.insert(0, cut._replace(quantity="parallax", sign=1))
        return cuts, values

    def integrands(self, values: Values, stars: Stars, at: np.ndarray) -> list[Integrand]:
        parallax = self.offset.corrected(values, stars)
        error = self.population.distance.parallax_error(values, stars)
        integrands = []
        for estimate in distance_given_photometry(self.population, values, stars):
            low, high = window(estimate, parallax, error, NO_LIMITS)
            ln_distance = low + (high - low) * at[:, None]
            terms = log_product(estimate, parallax, error, ln_distance, exp(-ln_distance))
            integrands.append(
                Integrand(estimate.weight, log((high - low) / jnp.sqrt(estimate.variance)), ln_distance, terms)
            )
        return integrands


def _log_parallax_density(estimate: DistanceEstimate, parallax: Array, error: Array, nodes: int) -> Array:
    """Return ln ∫ N(ln d) N(ϖ | 1/d) d ln d, with nodes centred on the product, however narrow either factor is."""
    at, weights = gauss_hermite(nodes)
    mode, curvature = peak(estimate, parallax, error, NO_LIMITS)
    spread = 1 / jnp.sqrt(curvature)
    ln_distance = mode + spread * at[:, None]
    terms = log_product(estimate, parallax, error, ln_distance, exp(-ln_distance))
    return log_sum(terms, weights[:, None]) + log(spread / (jnp.sqrt(estimate.variance) * error)) - 2 * LOG_SQRT_2PI


def _log_pass_probability(
    estimate: DistanceEstimate, cuts: list[Cut], values: Values, zero_point: Array, error: Array
) -> Array:
    """Return ln ∫ N(ln d) P(pass | d) d ln d. A star at infinity has the expected parallax `zero_point`."""
    ln_distance, widths = nodes_across_cuts(estimate, cuts, values, zero_point, error, None)
    terms = log_normal(ln_distance - estimate.mean, estimate.variance)
    terms += log_pass_gaussian(cuts, values, exp(-ln_distance) + zero_point, error**2)
    return log_sum(terms, widths)
