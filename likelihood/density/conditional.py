"""The conditional likelihood: a star's parallax, given its photometry, period, metallicity and position.

L = N([O/H]) S(ϖ) ∫ p(ln d | photometry) N(ϖ | d) / ∫ p(ln d | photometry) P(pass | d)

Selection on anything but the parallax cancels. S and P belong to the declared cuts on parallax, if there are any.
"""

import jax.numpy as jnp
import numpy as np

from likelihood.density.campaign import Integrand, WithDistances
from likelihood.density.cuts import log_pass_gaussian, log_pass_observed
from likelihood.density.stars import ANYWHERE, log_covariates, log_product, nodes_across_cuts, peak, window
from likelihood.numerics.elementary import exp, log
from likelihood.numerics.normal import LOG_SQRT_2PI, log_mixture, log_normal, log_sum
from likelihood.numerics.quadrature import gauss_hermite
from simulator.catalogue import Stars
from simulator.components import clusters
from simulator.components.photometry import DistanceEstimate, distance_given_photometry, local_density
from simulator.model.cuts import Cut
from simulator.physics import Array, Values

# for ordinary stars, and for outliers, whose product with a poor parallax is skewed
_NODES = 7
_NODES_IF_WIDE = 13


class Conditional(WithDistances):
    def columns(self, stars: Stars) -> Stars:
        return local_density(self.model, self.name, stars)

    def log_stars(self, values: Values, stars: Stars) -> Array:
        return self.log_parallax(values, stars) + log_covariates(self.model, self.name, values, stars)

    def log_parallax(self, values: Values, stars: Stars) -> Array:
        parallax = self.offset.corrected(values, stars)
        error = self.population.distance.parallax_error(values, stars)
        estimates = distance_given_photometry(self.population, values, stars)
        weights = [estimate.weight for estimate in estimates]
        integrals = [
            _log_parallax(part, parallax, error, _NODES_IF_WIDE if i else _NODES) for i, part in enumerate(estimates)
        ]
        total = log_mixture(integrals, weights)
        gates, values = self._cuts(values, stars)
        if not gates:
            return total * clusters.share_of(stars)
        passing = [_log_passing(part, gates, values, stars["parallax"] - parallax, error) for part in estimates]
        return total + log_pass_observed(gates, stars, values) - log_mixture(passing, weights)

    def _cuts(self, values: Values, stars: Stars) -> tuple[list[Cut], Values]:
        """The cuts on parallax. One on the fractional error is a least parallax that differs from star to star."""
        gates = self.model.cuts_of(self.name, "parallax")
        for gate in self.model.cuts_of(self.name, "fractional_parallax_error"):
            values = {**values, gate.at: stars["parallax_err"] / values[gate.at]}
            gates.insert(0, gate._replace(quantity="parallax", sign=1))
        return gates, values

    def integrands(self, values: Values, stars: Stars, at: np.ndarray) -> list[Integrand]:
        parallax = self.offset.corrected(values, stars)
        error = self.population.distance.parallax_error(values, stars)
        found = []
        for estimate in distance_given_photometry(self.population, values, stars):
            low, high = window(estimate, parallax, error, ANYWHERE)
            ln_distance = low + (high - low) * at[:, None]
            terms = log_product(estimate, parallax, error, ln_distance, exp(-ln_distance))
            found.append(
                Integrand(estimate.weight, log((high - low) / jnp.sqrt(estimate.variance)), ln_distance, terms)
            )
        return found


def _log_parallax(estimate: DistanceEstimate, parallax: Array, error: Array, nodes: int) -> Array:
    """ln ∫ N(ln d) N(ϖ | 1/d), with the nodes centred on the product, however sharp either factor is."""
    at, weights = gauss_hermite(nodes)
    point, curvature = peak(estimate, parallax, error, ANYWHERE)
    spread = 1 / jnp.sqrt(curvature)
    ln_distance = point + spread * at[:, None]
    terms = log_product(estimate, parallax, error, ln_distance, exp(-ln_distance))
    return log_sum(terms, weights[:, None]) + log(spread / (jnp.sqrt(estimate.variance) * error)) - 2 * LOG_SQRT_2PI


def _log_passing(estimate: DistanceEstimate, gates: list[Cut], values: Values, zero: Array, error: Array) -> Array:
    """ln ∫ N(ln d) P(pass | d), where a star at infinity has the parallax `zero`."""
    ln_distance, widths = nodes_across_cuts(estimate, gates, values, zero, error, None)
    terms = log_normal(ln_distance - estimate.mean, estimate.variance)
    terms += log_pass_gaussian(gates, values, exp(-ln_distance) + zero, error**2)
    return log_sum(terms, widths)
