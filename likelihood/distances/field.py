"""The distances of single Milky Way stars from their photometry and a calibration."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from likelihood.distances.calibration import DRAWS, RelationPosterior, volume_prior_shift
from simulator.catalogue import Catalogue, Stars, stars_of
from simulator.components.bands import reddening_columns, some_draws
from simulator.components.distances import photometric_distance, prepare_stars
from simulator.components.metallicity import measurement_weight
from simulator.components.population import Field, field_of
from simulator.components.scatter import Component
from simulator.model.description import Model
from simulator.physics import LN_DISTANCE_PER_MAG, Array, distance_modulus

_ONE_SIGMA = 0.841345  # Φ(1)
_BISECTIONS = 18
_STEP = 1e-6  # of a finite difference in a colour parameter


class FieldStars(NamedTuple):
    """Milky Way stars' distance moduli, with each star's independent error and its calibration error [mag]."""

    name: str
    population: Field
    names: Array
    stars: Stars
    modulus: Array
    star_error: Array
    calibration_error: Array
    reddenings: Stars  # with several bands, each star's E(B−V) and its chance of being an outlier in colour

    def moduli(self, in_volume: bool) -> tuple[Array, Array]:
        """Return each modulus and its total error, under a flat or a uniform-in-volume prior."""
        error = np.hypot(self.star_error, self.calibration_error)
        return self.modulus + in_volume * volume_prior_shift(error**2), error


def _half_width(mixture: list[Component]) -> Array:
    """Return the half-width of the central 68% interval of a mixture of normals with a common mean, by bisection."""
    low, high = np.sqrt(mixture[0].variance), np.sqrt(mixture[-1].variance)
    for _ in range(_BISECTIONS if len(mixture) > 1 else 0):
        middle = (low + high) / 2
        is_short = sum(part.weight * ndtr(middle / np.sqrt(part.variance)) for part in mixture) < _ONE_SIGMA
        low = np.where(is_short, middle, low)
        high = np.where(is_short, high, middle)
    return (low + high) / 2


def field_distances(
    calibration: RelationPosterior, model: Model, stars: Catalogue, metallicity_labels: Mapping[str, Array]
) -> FieldStars:
    """Return the photometric moduli of the model's one campaign, with their errors.

    `metallicity_labels` marks the stars whose metallicities each of the calibration's offsets has corrected.
    """
    (name,) = model.campaigns
    population = field_of(model, name)
    values = model.values({})
    columns = prepare_stars(model, name, stars_of(stars, name))
    estimates = photometric_distance(population, values, columns)
    star_error = (
        _half_width([Component(estimate.weight, estimate.variance) for estimate in estimates]) / LN_DISTANCE_PER_MAG
    )
    relation = population.relation
    true = relation.true_means(values, columns)
    derivatives = population.photometry.regressors(values, columns)
    per_dex = relation.sensitivity(relation.metallicity, values, columns, true)
    per_dex = per_dex * measurement_weight(relation.metallicity, values, columns)
    derivatives |= {key: -per_dex * has_label for key, has_label in metallicity_labels.items()}
    reddenings = {}
    if model.bands:
        photometry = population.photometry
        reddenings = reddening_columns(photometry, columns, some_draws(model, calibration.colour_draws))
        at_means = photometry.absolute_magnitude(values, columns).mean
        for key in (key for key in calibration.colour_draws if key in values):
            moved = photometry.absolute_magnitude({**values, key: values[key] + _STEP}, columns).mean
            derivatives[key] = (moved - at_means) / _STEP
    jacobian = np.column_stack([np.broadcast_to(column, len(stars)) for column in derivatives.values()])
    covariance = np.cov(np.broadcast_arrays(*(calibration.draws[key] for key in derivatives), np.zeros(DRAWS))[:-1])
    calibration_error = np.sqrt(np.sum(jacobian @ covariance * jacobian, axis=1))
    modulus = distance_modulus(estimates[0].mean)
    return FieldStars(name, population, stars["name"], columns, modulus, star_error, calibration_error, reddenings)
