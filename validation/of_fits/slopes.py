"""The test of whether all populations have the same period–luminosity slope.

A galaxy's many stars dominate the common slope, so each population's slope is compared with the mean of the others.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from simulator.catalogue import Batch, Catalogue, Stars, stars_of
from simulator.components.distances import photometric_distance, prepare_stars
from simulator.components.population import Group, population_of, relation_of
from simulator.model.description import Model
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values
from validation.of_fits.residuals import residuals

_MIN_STARS = 10
_MIN_LOG_PERIOD_SD = 0.05  # dex
_MAX_REPLICATES = 200
_CLIP = 3.0


class PopulationSlope(NamedTuple):
    """One population's slope and the weighted mean slope of the other populations, in mag/dex."""

    mean: float
    sd: float
    of_the_others: float
    p_value: float


def _excess_slope(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """Return the residuals' least-squares slope in mag/dex, with a free zero-point and any parallax offset free too."""
    residual = np.clip(residuals(model, name, values, stars), -_CLIP, _CLIP)
    stars = prepare_stars(model, name, stars)
    population = population_of(model, name)
    if isinstance(population, Group):
        per_mag = 1 / np.sqrt(np.maximum(population.distribution(values, stars).ordinary.variance, 1e-8))
        nuisance = [per_mag]
    else:
        ordinary = photometric_distance(population, values, stars)[0]
        photometric = np.exp(-np.clip(ordinary.mean, -9, 9))
        error = population.distance.parallax_error(values, stars)
        per_mas = 1 / np.sqrt(ordinary.variance * photometric**2 + error**2)
        per_mag = LN_DISTANCE_PER_MAG * photometric * per_mas
        nuisance = [per_mag, per_mas]
    by_slope = per_mag * population.relation.line.from_pivot(stars["logP"])
    columns = np.stack([np.broadcast_to(column, residual.shape) for column in (by_slope, *nuisance)], axis=-2)
    information = columns @ columns.mT + 1e-9 * np.eye(1 + len(nuisance))
    return np.linalg.solve(information, np.matvec(columns, residual)[..., None])[..., 0, 0]


class Slopes:
    """Each population's separate slope, with its bias and error estimated from replicates."""

    def __init__(self, model: Model, catalogue: Catalogue, values: Values) -> None:
        self.model = model
        self.values = values
        self.observed: dict[str, float] = {}
        for name in model.populations if model.anchors else ():
            stars = stars_of(catalogue, name)
            if len(stars["logP"]) >= _MIN_STARS and stars["logP"].std() > _MIN_LOG_PERIOD_SD:
                self.observed[name] = float(_excess_slope(model, name, values, stars))
        self.simulated = {name: np.empty(0) for name in self.observed}

    def add(self, values: Values, batch: Batch) -> None:
        for name, earlier in self.simulated.items():
            if (wanted := _MAX_REPLICATES - len(earlier)) > 0:
                by_row = {key: np.reshape(value, (-1, 1))[:wanted] for key, value in values.items()}
                stars = {key: column[:wanted] for key, column in batch[name].items()}
                self.simulated[name] = np.append(earlier, _excess_slope(self.model, name, by_row, stars))

    def compared(self) -> Iterator[tuple[str, PopulationSlope]]:
        """Yield each population's slope, with a t-test against the others that share its slope coefficient."""
        coefficient = {name: relation_of(self.model, name).line.slope for name in self.observed}
        slopes = {
            name: float(self.values[coefficient[name]]) + excess - self.simulated[name].mean()
            for name, excess in self.observed.items()
        }
        weight = {name: 1 / simulated.var(ddof=1) for name, simulated in self.simulated.items()}
        for name in slopes:
            if others := [other for other in slopes if other != name and coefficient[other] == coefficient[name]]:
                total = sum(weight[other] for other in others)
                others_mean = sum(weight[other] * slopes[other] for other in others) / total
                t = (slopes[name] - others_mean) / np.sqrt(1 / weight[name] + 1 / total)
                p_value = 2 * stdtr(len(self.simulated[name]) - 1, -abs(t))
                yield (
                    name,
                    PopulationSlope(
                        float(slopes[name]), float(weight[name] ** -0.5), float(others_mean), float(p_value)
                    ),
                )
