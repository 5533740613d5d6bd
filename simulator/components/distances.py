"""Photometric distances, from a star's magnitude, period, metallicity and position but not its parallax."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simulator import physics
from simulator.catalogue import Stars
from simulator.components import clusters, density, fitted_prior, metallicity
from simulator.components.population import Field, photometry_of
from simulator.model.description import Model
from simulator.model.usage import fiducial_values
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Number, Values


class DistanceEstimate(NamedTuple):
    """One component of a mixture in ln(d / kpc)."""

    weight: Number
    mean: Array
    variance: Array


def fiducial_ln_distance(model: Model, name: str, stars: Stars) -> Array:
    """Return ln(d / kpc) from the fiducial relation at zero metallicity, which places a star in the Galaxy."""
    photometry = photometry_of(model, name)
    fundamental = replace(photometry, relation=replace(photometry.relation, line=photometry.relation.as_fundamental))
    return physics.ln_distance_of(fundamental.modulus_at_zero_metallicity(fiducial_values(model), stars))


def prepare_stars(model: Model, name: str, stars: Stars) -> Stars:
    """Return the stars with missing metallicities masked and, if there is a gradient, with R − R_sun added."""
    noisy = model.metallicity_of(name)
    stars = metallicity.with_blanks_masked(noisy, stars)
    if not noisy.gradient:
        return stars
    if not model.galaxy.use_positions:
        return stars | {"beyond_sun": np.zeros_like(stars["logP"])}
    ln_distance = fiducial_ln_distance(model, name, stars)
    per_dex = fiducial_values(model)[noisy.coefficient]
    return stars | {
        "beyond_sun": density.approximate_beyond_sun(model.galaxy, ln_distance, stars["l"], stars["b"], per_dex)
    }


def has_fitted_prior(model: Model, name: str, count: int) -> bool:
    """Return whether a campaign of `count` stars gets the fitted prior. Clusters and few stars get the Galaxy's."""
    return model.distance_density == "fitted" and count >= fitted_prior.MIN_STARS and not model.has_clusters(name)


def _fitted_prior(
    model: Model, name: str, stars: Stars, ln_distance: np.ndarray, complete: float
) -> tuple[density.LocalDensity, Stars]:
    """Return a campaign's fitted distance prior, and the columns for a noisy metallicity's change with distance."""
    noisy = model.metallicity_of(name)
    prepared = prepare_stars(model, name, stars)
    measured = np.where(metallicity.is_known(noisy, prepared), prepared[noisy.column], np.nan)
    per_dex = LN_DISTANCE_PER_MAG * fiducial_values(model)[noisy.coefficient]
    ln_distance_at_measured = ln_distance - per_dex * np.nan_to_num(measured)
    local = fitted_prior.distance_prior(
        model.galaxy, ln_distance_at_measured, stars["l"], stars["b"], measured, complete
    )
    if noisy.measured != "noisy":
        return local, {}
    regressors = [*metallicity.trend_columns(noisy, prepared).values()]
    regressors += [column for term in noisy.offsets for column in term.columns(prepared).values()]
    columns = fitted_prior.metallicity_prior(
        ln_distance, measured, metallicity.stated_error(noisy, prepared), regressors
    )
    return local, dict(zip(metallicity.local_columns(noisy), columns, strict=True))


def local_density(model: Model, name: str, stars: Stars, complete: float = fitted_prior.COMPLETE_FRACTION) -> Stars:
    """Return the distance prior's columns "density_slope" and "density_curvature", as `distance_density` selects.

    A fitted prior takes the nearest fraction `complete` of the stars as complete, and adds the metallicity's columns.
    """
    ln_distance = fiducial_ln_distance(model, name, stars)
    local = density.LocalDensity(*np.zeros((2, len(ln_distance))))
    of_metallicity: Stars = {}
    if model.distance_density == "sample":
        local = density.prior_from_sample(ln_distance, stars["logP"])
    elif has_fitted_prior(model, name, len(ln_distance)):
        local, of_metallicity = _fitted_prior(model, name, stars, ln_distance, complete)
    elif model.distance_density != "flat":
        lacks_positions = model.has_clusters(name) and np.isnan(stars["l"] + stars["b"]).any()
        galaxy = model.galaxy.model_copy(update={"use_positions": False}) if lacks_positions else model.galaxy
        local = density.prior_from_galaxy(galaxy, ln_distance, stars["l"], stars["b"])
    if model.models_dust and model.distance_density != "flat":
        slope, curvature = (stars.get(key, 0.0) for key in density.FROM_REDDENING)
        local = density.LocalDensity(local.slope + slope, local.curvature + curvature)
    if model.has_clusters(name):
        local = density.LocalDensity(*(np.asarray(clusters.averaged(column, stars)) for column in local))
    return {"density_slope": local.slope, "density_curvature": local.curvature} | of_metallicity


def photometric_distance(population: Field, values: Values, stars: Stars) -> list[DistanceEstimate]:
    """Return ln d = (mW − M − 10) ln 10 / 5 and its variance, for each component of the scatter."""
    modulus = population.photometry.modulus(values, stars)
    ln_distance = physics.ln_distance_of(modulus.mean)
    estimates = [
        DistanceEstimate(part.weight, ln_distance, (modulus.variance + part.variance) * LN_DISTANCE_PER_MAG**2)
        for part in population.scatter.components(values, stars)
    ]
    if population.distance.in_clusters:
        (estimate,) = estimates
        return [DistanceEstimate(estimate.weight, *clusters.pooled(estimate.mean, estimate.variance, stars))]
    return estimates


def distance_given_photometry(population: Field, values: Values, stars: Stars) -> list[DistanceEstimate]:
    """Return p(ln d | photometry) ∝ Σ_k w_k N_k(mW | d) ϱ(d), with the local distance prior. The weights sum to one."""
    slope = stars["density_slope"]
    curvature = stars["density_curvature"]
    parts = []
    for weight, mean, variance in photometric_distance(population, values, stars):
        variance_ratio = 1 / (1 + curvature * variance)
        shift = slope * variance * variance_ratio
        mass = weight * variance_ratio**0.5 * physics.exp(slope * shift / 2)
        parts.append(DistanceEstimate(mass, mean + shift, variance * variance_ratio))
    total = sum(part.weight for part in parts)
    return [part._replace(weight=part.weight / total) for part in parts]
