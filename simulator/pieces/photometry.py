"""What a star's photometry, period, metallicity and place say of its distance, before its parallax is read."""

import math
from typing import NamedTuple

import numpy as np

from simulator import physics
from simulator.catalogue import Stars
from simulator.model.description import Model
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values
from simulator.pieces import density, metallicity, scatter
from simulator.pieces.relation import absolute_magnitude, fiducial, fiducial_ln_distance


class DistanceEstimate(NamedTuple):
    """One component of a mixture in ln(d / kpc)."""

    weight: Array
    mean: Array
    variance: Array


def in_context(model: Model, name: str, stars: Stars) -> Stars:
    """The stars ready for the pieces: blanks masked, and each placed in the Galaxy if there is a gradient."""
    term = model.linear_terms(name)[0]
    stars = metallicity.with_blanks_masked(term, stars)
    if not term.gradient:
        return stars
    if not model.galaxy.use_positions:
        return stars | {"beyond_sun": np.zeros_like(stars["mW"])}
    ln_distance = fiducial_ln_distance(model, name, stars)
    return stars | {
        "beyond_sun": density.rough_beyond_sun(
            model.galaxy, ln_distance, stars["l"], stars["b"], fiducial(model)["Z_W"]
        )
    }


def local_density(model: Model, name: str, stars: Stars) -> Stars:
    """The columns "density_slope" and "density_curvature", from the model's `distance_density`."""
    ln_distance = fiducial_ln_distance(model, name, stars)
    local = density.LocalDensity(*np.zeros((2, len(ln_distance))))
    if model.distance_density == "sample":
        local = density.of_sample(ln_distance, stars["logP"])
    elif model.distance_density == "galaxy":
        local = density.of_galaxy(model.galaxy, ln_distance, stars["l"], stars["b"])
    return {"density_slope": local.slope, "density_curvature": local.curvature}


def photometric_distance(model: Model, name: str, values: Values, stars: Stars) -> list[DistanceEstimate]:
    """For each component of the scatter, ln d = (mW − M − 10) ln 10 / 5 and its variance."""
    absolute, blur = absolute_magnitude(model, name, values, stars)
    mean, measured = physics.ln_distance_of(stars["mW"] - absolute), stars["mW_err"] ** 2 + blur
    return [
        DistanceEstimate(part.weight, mean, (measured + part.variance) * LN_DISTANCE_PER_MAG**2)
        for part in scatter.components(model, name, values)
    ]


def distance_given_photometry(model: Model, name: str, values: Values, stars: Stars) -> list[DistanceEstimate]:
    """p(ln d | photometry) ∝ Σ_k w_k N_k(mW | d) ϱ(d), for the local density. The weights sum to one."""
    parts, slope, curvature = [], stars["density_slope"], stars["density_curvature"]
    for weight, mean, variance in photometric_distance(model, name, values, stars):
        narrowing = 1 / (1 + curvature * variance)
        shift = slope * variance * narrowing
        mass = weight * narrowing**0.5 * math.e ** (slope * shift / 2)
        parts.append(DistanceEstimate(mass, mean + shift, variance * narrowing))
    total = sum(part.weight for part in parts)
    return [part._replace(weight=part.weight / total) for part in parts]
