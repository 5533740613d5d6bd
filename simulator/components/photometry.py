"""Converts the measured magnitude of a star or a supernova into a distance modulus and its variance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from simulator.catalogue import Stars
from simulator.components.relation import Normal, Relation
from simulator.physics import Array, Number, Values, weighted_sum

REGRESSOR = "regressor of "  # the prefix of a column that `LinearPhotometry` multiplies by a coefficient


class Photometry(ABC):
    """A measured magnitude and a model of the absolute one. Their difference estimates a distance modulus, in mag."""

    magnitude: str  # the name of the column on which a magnitude limit acts

    def observed(self, rows: Stars) -> Array:
        return rows[self.magnitude]

    def error(self, rows: Stars) -> Array:
        return rows[f"{self.magnitude}_err"]

    @abstractmethod
    def absolute_magnitude(self, values: Values, rows: Stars) -> Normal:
        """Return the mean and variance of each row's absolute magnitude, without the intrinsic scatter."""

    @abstractmethod
    def regressors(self, values: Values, rows: Stars) -> dict[str, Number]:
        """Return the derivative of the absolute magnitude with respect to each coefficient."""

    def modulus(self, values: Values, rows: Stars) -> Normal:
        """Return each row's estimate of its distance modulus, and its variance without the intrinsic scatter."""
        absolute = self.absolute_magnitude(values, rows)
        return Normal(self.observed(rows) - absolute.mean, self.error(rows) ** 2 + absolute.variance)


@dataclass(frozen=True)
class StarPhotometry(Photometry):
    """One magnitude of each pulsating star, whose true metallicity and covariates are integrated out."""

    relation: Relation
    magnitude: str = "mW"

    def absolute_magnitude(self, values: Values, rows: Stars) -> Normal:
        return self.relation.marginal_magnitude(values, rows, self.relation.true_values(values, rows))

    def regressors(self, values: Values, rows: Stars) -> dict[str, Number]:
        return self.relation.columns(rows, self.relation.true_means(values, rows))

    def modulus_at_face_value(self, values: Values, stars: Stars) -> Normal:
        """Return each star's modulus and its variance, taking its measured metallicity and covariates as exact."""
        return Normal(self.observed(stars) - self.relation.at_face_value(values, stars), self.error(stars) ** 2)

    def modulus_at_zero_metallicity(self, values: Values, stars: Stars) -> Array:
        """Return each star's modulus with its metallicity and covariates set to zero, so free of their noise."""
        return self.observed(stars) - self.relation.at_zero_metallicity(values, stars)


@dataclass(frozen=True)
class LinearPhotometry(Photometry):
    """A magnitude whose regressors are exactly known. Each is in the column REGRESSOR + its coefficient's name."""

    coefficients: tuple[str, ...]
    magnitude: str

    def absolute_magnitude(self, values: Values, rows: Stars) -> Normal:
        return Normal(weighted_sum(self.regressors(values, rows), values), np.zeros(()))

    def regressors(self, values: Values, rows: Stars) -> dict[str, Number]:
        return {name: rows[REGRESSOR + name] for name in self.coefficients}
