"""The forward likelihood: everything that was measured of a star, given that it was selected.

L = S(x) N(log P) Σ_k w_k ∫ dd ϱ(d, Ω) N([O/H]) N_k(mW | d) N(ϖ | d) / ∫ dd dΩ ϱ P(pass | d, Ω)
"""

import jax.numpy as jnp
import numpy as np

from likelihood.density import sky
from likelihood.density.campaign import TABLE, Integrand, WithDistances
from likelihood.density.cuts import log_pass_gaussian, log_pass_observed
from likelihood.density.detection import Detection
from likelihood.density.stars import log_covariates, log_period, log_product, nodes_across_cuts, window
from likelihood.numerics.elementary import exp, horner, log
from likelihood.numerics.normal import LOG_SQRT_2PI, log_mixture, log_normal, log_sum
from simulator.catalogue import Stars
from simulator.components import astrometry, density
from simulator.components.photometry import DistanceEstimate, photometric_distance
from simulator.design import Sample
from simulator.galaxy.disc import with_arms
from simulator.model.description import Model
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values
from simulator.support.quadrature import gauss_legendre


def _along_sightline(table: Array, fraction: Array) -> Array:
    """Interpolate (stars, grid, columns) at (nodes, stars) fractions of the grid; gives (nodes, stars, columns)."""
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
        self.detection = Detection.sized_for(model, name, dict(sample.errors))
        self.limits = model.campaigns[name].distance
        # With a gradient, what a metallicity means depends on the distance, so it is integrated over too.
        self.follows_radius = bool(model.metallicity_of(name).gradient and model.galaxy.use_positions)

    def columns(self, stars: Stars) -> Stars:
        l = stars["l"]
        b = stars["b"]
        tables = sky.sightline_tables(self.model.galaxy, self.detection.extinction, self.limits, l, b)
        return tables | density.sightlines(l, b)

    def tables(self, stars: Stars) -> Stars:
        return {TABLE + key: table for key, table in self.detection.tables(stars).items()}

    def log_stars(self, values: Values, stars: Stars) -> Array:
        model = self.model
        name = self.name
        return (
            self._log_over_distance(values, stars)
            + log_period(name, values, stars)
            + (0.0 if self.follows_radius else log_covariates(model, name, values, stars))
            + log_pass_observed([gate for gate in model.cuts_of(name) if gate.on.is_column], stars, values)
        )

    def _log_over_distance(self, values: Values, stars: Stars) -> Array:
        """ln ∫ dd ϱ N(mW | d) N(ϖ | d)."""
        galaxy = self.model.galaxy
        meets_cusp = galaxy.geometry == "disc" and self.limits[1] > galaxy.sun_radius  # at the Galactic centre
        is_rough = meets_cusp or galaxy.arms or galaxy.warp or "log_clear" in stars
        at, weights = gauss_legendre(24 if is_rough else 16)
        parts = self.integrands(values, stars, at)
        integrals = [log_sum(part.log_terms, weights[:, None]) + part.log_scale for part in parts]
        return log_mixture(integrals, [part.weight for part in parts])

    def log_parallax(self, values: Values, stars: Stars) -> Array:
        gates = self.model.cuts_of(self.name, "parallax")
        zero = stars["parallax"] - self.offset.corrected(values, stars)
        error = astrometry.parallax_error(values, stars)
        near, far = np.log(self.limits)
        estimates = photometric_distance(self.population, values, stars)
        over_all_parallaxes = []
        for number, estimate in enumerate(estimates):
            ln_distance, widths = nodes_across_cuts(estimate, gates, values, zero, error, (near, far))
            distance = exp(ln_distance)
            terms, estimate = self._along(values, stars, number, estimate, ln_distance, distance)
            terms += log_normal(ln_distance - estimate.mean, estimate.variance)
            terms += log_pass_gaussian(gates, values, 1 / distance + zero, error**2)
            over_all_parallaxes.append(log_sum(terms, widths * LN_DISTANCE_PER_MAG))
        normalisation = log_mixture(over_all_parallaxes, [estimate.weight for estimate in estimates])
        return self._log_over_distance(values, stars) + log_pass_observed(gates, stars, values) - normalisation

    def log_selected(self, values: Values, stars: Stars) -> Array:
        tables = {key.removeprefix(TABLE): table for key, table in stars.items() if key.startswith(TABLE)}
        return self.detection.log_selected(values, tables)

    def integrands(self, values: Values, stars: Stars, at: np.ndarray) -> list[Integrand]:
        near, far = np.log(self.limits)
        parallax = self.offset.corrected(values, stars)
        error = astrometry.parallax_error(values, stars)
        found = []
        for number, estimate in enumerate(photometric_distance(self.population, values, stars)):
            low, high = window(estimate, parallax, error, (near, far))
            ln_distance = low + (high - low) * at[:, None]
            distance = exp(ln_distance)
            inverse = distance[::-1] * exp(-low - high)  # the nodes are symmetric, which saves a division at each
            terms, estimate = self._along(values, stars, number, estimate, ln_distance, distance)
            terms += log_product(estimate, parallax, error, ln_distance, inverse)
            scale = (high - low) * LN_DISTANCE_PER_MAG / (jnp.sqrt(estimate.variance) * error)
            found.append(Integrand(estimate.weight, log(scale) - 2 * LOG_SQRT_2PI, ln_distance, terms))
        return found

    def _along(
        self, values: Values, stars: Stars, number: int, estimate: DistanceEstimate, ln_distance: Array, distance: Array
    ) -> tuple[Array, DistanceEstimate]:
        """At each node, the log density of stars like this one, and the estimate of the scatter's component."""
        terms = self._log_density(values, stars, ln_distance, distance)
        if not self.follows_radius:
            return terms, estimate
        placed = stars | {"beyond_sun": density.beyond_sun(self.model.galaxy, distance, stars)}
        terms += log_covariates(self.model, self.name, values, placed)
        return terms, photometric_distance(self.population, values, placed)[number]

    def _log_density(self, values: Values, stars: Stars, ln_distance: Array, distance: Array) -> Array:
        """The log of the stars per unit ln d that pass any cut on extinction."""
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
            terms += _along_sightline(stars["log_clear"], fraction)[..., 0]
        if galaxy.arms:
            gaps = _along_sightline(stars["arm_gaps"], fraction)
            arms = exp(gaps * (-0.5 / values["sigma_arm"] ** 2)).sum(axis=-1)
            terms += log(with_arms(values["f_arm"], arms) + 1e-300)
        return terms
