"""Each star's likelihood, with its true metallicity, covariates and distance integrated out."""

import jax
import jax.numpy as jnp
import numpy as np

from likelihood.density import sky
from likelihood.numerics.elementary import exp, horner, log
from likelihood.numerics.normal import LOG_SQRT_2PI, gauss_legendre, log_normal, log_sum
from simulator import physics
from simulator.catalogue import Stars
from simulator.galaxy.disc import log_disc_density, with_arms
from simulator.model.description import LinearTerm, Model
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values

_WINDOW = 5.4  # standard deviations on each side of a star's most probable distance


def true_covariate(term: LinearTerm, values: Values, stars: Stars) -> tuple[Array, Array, Array]:
    """Given a measurement, the true value is Gaussian: (mean − gain × measurement, gain, variance)."""
    mu, variance = values[term.mu], values[term.sigma] ** 2
    gain = {"exact": 1.0, "absent": 0.0}.get(term.measured)
    if gain is None:
        gain = variance / (variance + stars.get(f"{term.column}_err", term.error) ** 2)
    return (1 - gain) * mu, gain, (1 - gain) * variance


def log_population(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """The log density of each star's period, and of its noisy metallicity and covariates."""
    total = log_normal(stars["logP"] - values[f"{name}.mu_logP"], values[f"{name}.sigma_logP"] ** 2)
    for term in model.linear_terms(name):
        if term.measured == "noisy":
            variance = values[term.sigma] ** 2 + stars.get(f"{term.column}_err", term.error) ** 2
            total += log_normal(stars[term.column] - values[term.mu], variance)
    return total


def photometric_distance(model: Model, name: str, values: Values, stars: Stars) -> tuple[Array, Array]:
    """The mean and variance of ln d that the magnitude alone implies."""
    absolute = physics.period_luminosity(values, stars["logP"])
    variance = stars["mW_err"] ** 2 + values[f"{name}.sigma_int"] ** 2
    for term in model.linear_terms(name):
        offset, gain, spread = true_covariate(term, values, stars)
        absolute += values[term.coefficient] * (offset + gain * stars[term.column])
        variance += values[term.coefficient] ** 2 * spread
    return physics.ln_distance_of(stars["mW"] - absolute), variance * LN_DISTANCE_PER_MAG**2


def _window(mean: Array, variance: Array, parallax: Array, error: Array, limits: Array) -> tuple[Array, Array]:
    """The stretch of ln d, within the limits, that holds the product of the two measurements."""
    by_magnitude, by_parallax = 1 / variance, 1 / error**2

    def newton_step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        nearest = jnp.clip(state[0], *limits)
        model = exp(-nearest)
        pull = model * (model - parallax) * by_parallax
        curvature = by_magnitude + model**2 * by_parallax
        curvature = jnp.maximum(curvature + pull, curvature / 2)
        return nearest - ((nearest - mean) * by_magnitude - pull) / curvature, curvature

    weight = variance * jnp.maximum(parallax, 0) ** 2 * by_parallax
    start = (mean - weight * log(jnp.maximum(parallax, 1e-9))) / (1 + weight)
    point, curvature = jax.lax.fori_loop(0, 4, newton_step, (start, by_parallax))
    reach = jnp.sqrt((point - jnp.clip(point, *limits)) ** 2 + _WINDOW**2 / curvature)
    return jnp.maximum(point - reach, limits[0]), jnp.minimum(point + reach, limits[1])


def _along_sightline(table: Array, fraction: Array) -> Array:
    """Interpolate (stars, grid, columns) at (nodes, stars) fractions of the grid; gives (nodes, stars, columns)."""
    stars, grid, columns = table.shape
    position = fraction * (grid - 1)
    cell = jnp.clip(position.astype(jnp.int32), 0, grid - 2)
    first = (cell + grid * np.arange(stars, dtype=np.int32)).ravel()
    rows = table.reshape(-1, columns)
    below, above = (rows.at[first + step].get(mode="promise_in_bounds", wrap_negative_indices=False) for step in (0, 1))
    return (below + (above - below) * (position - cell).reshape(-1, 1)).reshape(-1, stars, columns)


def distance_integrand(model: Model, name: str, values: Values, stars: Stars, at: np.ndarray) -> tuple[Array, ...]:
    """ln d and the log integrand at the symmetric fractions `at` of each star's window, and its log scale."""
    galaxy, limits = model.galaxy, model.campaigns[name].distance
    ln_limits = np.log(limits)
    mean, variance = photometric_distance(model, name, values, stars)
    parallax = stars["parallax"] - physics.observed_parallax(values, 0.0)
    error = stars["parallax_err"] * values["f_parallax"]
    # The integral does not depend on where its nodes lie, so neither need its gradient.
    low, high = _window(*jax.lax.stop_gradient((mean, variance, parallax, error)), ln_limits)
    ln_d = low + (high - low) * at[:, None]
    distance, fraction = exp(ln_d), (ln_d - ln_limits[0]) / np.ptp(ln_limits)
    inverse = distance[::-1] * exp(-low - high)  # the nodes are symmetric, which saves a division at each
    terms = -0.5 * ((ln_d - mean) ** 2 * (1 / variance) + (inverse - parallax) ** 2 * (1 / error**2))
    if galaxy.geometry == "volume":
        terms += 3 * ln_d
    elif galaxy.use_positions:
        terms += 3 * ln_d + log_disc_density(galaxy, distance, stars["towards_centre"], stars["sin_b"])
    else:
        terms += horner(sky.averaged_density_series(galaxy, limits), 2 * fraction - 1)
    if "log_clear" in stars:
        terms += _along_sightline(stars["log_clear"], fraction)[..., 0]
    if galaxy.arms:
        gaps = _along_sightline(stars["arm_gaps"], fraction)
        arms = exp(gaps * (-0.5 / values["sigma_arm"] ** 2)).sum(axis=-1)
        terms += log(with_arms(values["f_arm"], arms) + 1e-300)
    scale = (high - low) * LN_DISTANCE_PER_MAG / (jnp.sqrt(variance) * error)
    return ln_d, terms, log(scale) - 2 * LOG_SQRT_2PI


def log_measurements(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """log ∫ dd ϱ(d, Ω) N(mW | d) N(parallax | d) for each star."""
    galaxy, far = model.galaxy, model.campaigns[name].distance[1]
    meets_cusp = galaxy.geometry == "disc" and far > galaxy.sun_radius  # of the density, at the Galactic centre
    at, weights = gauss_legendre(24 if meets_cusp or galaxy.arms or "log_clear" in stars else 16)
    _, terms, log_scale = distance_integrand(model, name, values, stars, at)
    return log_sum(terms, weights[:, None]) + log_scale


def draw_ln_distances(model: Model, name: str, values: Values, stars: Stars, uniform: Array) -> Array:
    """One draw of each star's ln d given the parameters, by inverting its distribution at `uniform`."""
    cells = 48
    ln_d, terms, _ = distance_integrand(model, name, values, stars, (np.arange(cells) + 0.5) / cells)
    mass = jax.nn.softmax(terms, axis=0)
    passed = jnp.clip((uniform - jnp.cumsum(mass, axis=0) + mass) / (mass + 1e-300), 0, 1).sum(axis=0)
    return ln_d[0] + (passed - 0.5) * (ln_d[1] - ln_d[0])
