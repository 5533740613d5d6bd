"""The forward likelihood: the density of all of a star's measurements, given that the star was selected.

L = S(x) N(log P) Σ_k w_k ∫ dd ϱ(d, Ω) N([O/H]) N_k(mW | d) N(ϖ | d) / ∫ dd dΩ ϱ P(pass | d, Ω)
"""

import jax.numpy as jnp
import numpy as np

from likelihood.density import sky
from likelihood.density.campaign import TABLE_PREFIX, Integrand, WithDistances
from likelihood.density.cuts import log_pass_gaussian, log_pass_observed
from likelihood.density.detection import Detection
from likelihood.density.stars import log_covariates, log_period, log_product, nodes_across_cuts, window
from likelihood.numerics.elementary import exp, horner, log
from likelihood.numerics.normal import LOG_SQRT_2PI, log_mixture, log_normal, log_sum
from simulator.catalogue import Stars
from simulator.components import astrometry, density
from simulator.components.distances import DistanceEstimate, photometric_distance
from simulator.design import Sample
from simulator.galaxy.disc import with_arms
from simulator.model.description import Model
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values
from simulator.support.quadrature import gauss_legendre


def _interpolate_sightline(table: Array, fraction: Array) -> Array:
    """Interpolate a (stars, grid, columns) table at (nodes, stars) grid fractions, giving (nodes, stars, columns)."""
    stars, grid, columns = table.shape
    position = fraction * (grid - 1)
    cell = jnp.clip(position.astype(jnp.int32), 0, grid - 2)
    first = (cell + grid * np.arange(stars, dtype=np.int32)).ravel()
    rows = jnp.reshape(table, (-1, columns))
    below, above = (rows.at[first + step].get(mode="promise_in_bounds", wrap_negative_indices=False) for step in (0, 1))
    return (below + (above - below) * (position - cell).reshape(-1, 1)).reshape(-1, stars, columns)


class Forward(WithDistances):
    def __init__(self, model: Model, name: str, sample: Sample) -> None:
        super().__init__(model, name)
        self.detection = Detection.sized_for(model, name, {**sample.errors, **sample.columns})
        self.limits = model.campaigns[name].distance
        # With a gradient, the mean metallicity depends on distance, so its density goes inside the distance integral.
        self.has_gradient = bool(model.metallicity_of(name).gradient and model.galaxy.use_positions)

    def columns(self, stars: Stars) -> Stars:
        l = stars["l"]
        b = stars["b"]
        tables = sky.sightline_tables(self.model.galaxy, self.detection.extinction, self.limits, l, b)
        return tables | density.sightlines(l, b)

    def tables(self, stars: Stars) -> Stars:
        return {TABLE_PREFIX + key: table for key, table in self.detection.tables(stars).items()}

    def log_stars(self, values: Values, stars: Stars) -> Array:
        model = self.model
        name = self.name
        if not self.has_gradient:
            stars = stars | self.population.photometry.colour_columns(values, stars)
        return (
            self._log_distance_integral(values, stars)
            + log_period(name, values, stars)
            + (0.0 if self.has_gradient else log_covariates(model, name, values, stars))
            + log_pass_observed([cut for cut in model.cuts_of(name) if cut.on.is_column], stars, values)
        )

    def _log_distance_integral(self, values: Values, stars: Stars) -> Array:
        """Return ln ∫ dd ϱ N(mW | d) N(ϖ | d) for each star."""
        galaxy = self.model.galaxy
        meets_cusp = galaxy.geometry == "disc" and self.limits[1] > galaxy.sun_radius  # at the Galactic centre
        has_structure = meets_cusp or galaxy.arms or galaxy.warp or "log_clear" in stars
        at, weights = gauss_legendre(24 if has_structure else 16)
        parts = self.integrands(values, stars, at)
        integrals = [log_sum(part.log_terms, weights[:, None]) + part.log_scale for part in parts]
        return log_mixture(integrals, [part.weight for part in parts])

    def log_parallax(self, values: Values, stars: Stars) -> Array:
        cuts = self.model.cuts_of(self.name, "parallax")
        zero_point = stars["parallax"] - self.offset.corrected(values, stars)
        error = astrometry.parallax_error(values, stars)
        near, far = np.log(self.limits)
        estimates = photometric_distance(self.population, values, stars)
        log_marginals = []
        for number, estimate in enumerate(estimates):
            ln_distance, widths = nodes_across_cuts(estimate, cuts, values, zero_point, error, (near, far))
            distance = exp(ln_distance)
            terms, estimate = self._prior_at_nodes(values, stars, number, estimate, ln_distance, distance)
            terms += log_normal(ln_distance - estimate.mean, estimate.variance)
            terms += log_pass_gaussian(cuts, values, 1 / distance + zero_point, error**2)
            log_marginals.append(log_sum(terms, widths * LN_DISTANCE_PER_MAG))
        normalisation = log_mixture(log_marginals, [estimate.weight for estimate in estimates])
        return self._log_distance_integral(values, stars) + log_pass_observed(cuts, stars, values) - normalisation

    def log_detection_probability(self, values: Values, stars: Stars) -> Array:
        tables = {key.removeprefix(TABLE_PREFIX): table for key, table in stars.items() if key.startswith(TABLE_PREFIX)}
        return self.detection.log_detection_probability(values, tables)

    def integrands(self, values: Values, stars: Stars, at: np.ndarray) -> list[Integrand]:
        near, far = np.log(self.limits)
        parallax = self.offset.corrected(values, stars)
        error = astrometry.parallax_error(values, stars)
        integrands = []
        for number, estimate in enumerate(photometric_distance(self.population, values, stars)):
            low, high = window(estimate, parallax, error, (near, far))
            ln_distance = low + (high - low) * at[:, None]
            distance = exp(ln_distance)
            inverse = distance[::-1] * exp(-low - high)  # the nodes are symmetric, which saves a division at each
            terms, estimate = self._prior_at_nodes(values, stars, number, estimate, ln_distance, distance)
            terms += log_product(estimate, parallax, error, ln_distance, inverse)
            scale = (high - low) * LN_DISTANCE_PER_MAG / (jnp.sqrt(estimate.variance) * error)
            integrands.append(Integrand(estimate.weight, log(scale) - 2 * LOG_SQRT_2PI, ln_distance, terms))
        return integrands

    def _prior_at_nodes(
        self,
        values: Values,
        stars: Stars,
        component: int,
        estimate: DistanceEstimate,
        ln_distance: Array,
        distance: Array,
    ) -> tuple[Array, DistanceEstimate]:
        """Return the log distance prior at each node, and one scatter component's photometric distance.

        With a metallicity gradient, the prior includes the covariates' density, and both results depend on radius.
        """
        terms = self._log_distance_prior(values, stars, ln_distance, distance)
        if not self.has_gradient:
            return terms, estimate
        with_radius = stars | {"beyond_sun": density.beyond_sun(self.model.galaxy, distance, stars)}
        with_radius |= self.population.photometry.colour_columns(values, with_radius)
        terms += log_covariates(self.model, self.name, values, with_radius)
        return terms, photometric_distance(self.population, values, with_radius)[component]

    def _log_distance_prior(self, values: Values, stars: Stars, ln_distance: Array, distance: Array) -> Array:
        """Return the log number of stars per unit ln d that pass any cut on extinction."""
        galaxy = self.model.galaxy
        ln_limits = np.log(self.limits)
        fraction = (ln_distance - ln_limits[0]) / np.ptp(ln_limits)
        if galaxy.geometry == "volume":
            terms = 3 * ln_distance
        elif galaxy.use_positions:
            terms = 3 * ln_distance + density.log_density(galaxy, distance, stars)
        else:
            terms = horner(sky.averaged_density_series(galaxy, self.limits), 2 * fraction - 1)
        if "log_clear" in stars:
            terms += _interpolate_sightline(stars["log_clear"], fraction)[..., 0]
        if galaxy.arms:
            gaps = _interpolate_sightline(stars["arm_gaps"], fraction)
            arms = exp(gaps * (-0.5 / values["sigma_arm"] ** 2)).sum(axis=-1)
            terms += log(with_arms(values["f_arm"], arms) + 1e-300)
        return terms
