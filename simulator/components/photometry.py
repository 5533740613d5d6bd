"""Converts the measured magnitude of a star or a supernova into a distance modulus and its variance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from simulator.catalogue import Stars
from simulator.components.colours import ColourPosterior, Colours, Metallicity
from simulator.components.relation import Normal, Relation
from simulator.model.terms.term import StarColumns
from simulator.physics import Array, Number, Values, weighted_sum

REGRESSOR = "regressor of "  # the prefix of a column that `LinearPhotometry` multiplies by a coefficient
METALLICITY_SHIFT = "true metallicity shift"  # an optional column, which adds to the metallicity that sets the colours
# What the colours add to the absolute magnitude's mean and variance, and their log density. A caller that needs them
# more than once at the same parameters puts these columns in its rows.
MAGNITUDE_OFFSET, OFFSET_VARIANCE, LOG_COLOURS = FROM_COLOURS = (
    "magnitude offset",
    "its variance",
    "colours' log density",
)


class Photometry(ABC):
    """A measured magnitude and a model of the absolute one. Their difference estimates a distance modulus, in mag.

    With `colours`, the stars have several bands, and the absolute magnitude is conditional on the measured colours.
    """

    magnitude: str  # the name of the column on which a magnitude limit acts
    colours: Colours | None

    def observed(self, rows: Stars) -> Array:
        return rows[self.magnitude]

    def error(self, rows: Stars) -> Array:
        return rows[f"{self.magnitude}_err"]

    @abstractmethod
    def by_relation(self, values: Values, rows: Stars) -> Normal:
        """Return the mean and variance of each row's absolute magnitude, from its relation alone."""

    @abstractmethod
    def metallicity(self, values: Values, rows: Stars) -> Metallicity:
        """Return what is known of each row's true metallicity before its colours are."""

    @abstractmethod
    def regressors(self, values: Values, rows: Stars) -> dict[str, Number]:
        """Return the derivative of the absolute magnitude with respect to each coefficient."""

    def given_colours(self, values: Values, rows: Stars) -> ColourPosterior:
        assert self.colours
        return self.colours.marginalise(self.colours.factors(values), rows, self.metallicity(values, rows))

    def colour_columns(self, values: Values, rows: Stars) -> Stars:
        """Return the columns FROM_COLOURS, or nothing for one magnitude. Rows that have them already keep them."""
        if self.colours is None:
            return {}
        if MAGNITUDE_OFFSET in rows:
            return {key: rows[key] for key in FROM_COLOURS}
        given = self.given_colours(values, rows)
        metallicity = self.metallicity(values, rows)
        counted = self.error(rows) ** 2 + metallicity.per_dex**2 * metallicity.variance
        return {
            MAGNITUDE_OFFSET: given.offset.mean,
            OFFSET_VARIANCE: given.offset.variance - counted,
            LOG_COLOURS: given.log_density,
        }

    def absolute_magnitude(self, values: Values, rows: Stars) -> Normal:
        """Return the mean of each row's magnitude − μ, and its variance without the stated error and the scatter."""
        mean, variance = self.by_relation(values, rows)
        if not (columns := self.colour_columns(values, rows)):
            return Normal(mean, variance)
        return Normal(mean + columns[MAGNITUDE_OFFSET], variance + columns[OFFSET_VARIANCE])

    def absolute_magnitude_in(self, band: str, values: Values, rows: Stars) -> Normal:
        """Return the mean and variance of the absolute magnitude in `band`, marginalised over the colours."""
        assert self.colours
        metallicity = self.metallicity(values, rows)
        return self._in_band(band, values, rows, self.by_relation(values, rows), metallicity)

    def _in_band(
        self, band: str, values: Values, rows: StarColumns, reference: Normal, metallicity: Metallicity
    ) -> Normal:
        assert self.colours
        offset = self.colours.band_offset(self.colours.factors(values), band, rows, metallicity)
        counted = metallicity.per_dex**2 * metallicity.variance
        return Normal(reference.mean + offset.mean, reference.variance + offset.variance - counted)

    def modulus(self, values: Values, rows: Stars) -> Normal:
        """Return each row's estimate of its distance modulus, and its variance without the intrinsic scatter."""
        absolute = self.absolute_magnitude(values, rows)
        return Normal(self.observed(rows) - absolute.mean, self.error(rows) ** 2 + absolute.variance)


@dataclass(frozen=True)
class StarPhotometry(Photometry):
    """The photometry of pulsating stars, whose true metallicity and covariates are integrated out."""

    relation: Relation
    magnitude: str = "mW"
    colours: Colours | None = None

    def by_relation(self, values: Values, rows: Stars) -> Normal:
        return self.relation.marginal_magnitude(values, rows, self.relation.true_values(values, rows))

    def _metallicity_among(self, values: Values, stars: StarColumns, uncertain: dict[str, Normal]) -> Metallicity:
        true = {column: normal.mean for column, normal in uncertain.items()}
        mean, variance = uncertain["OH"]
        per_dex = self.relation.sensitivity(self.relation.metallicity, values, stars, true)
        return Metallicity(mean + stars[METALLICITY_SHIFT] if METALLICITY_SHIFT in stars else mean, variance, per_dex)

    def metallicity(self, values: Values, rows: Stars) -> Metallicity:
        return self._metallicity_among(values, rows, self.relation.true_values(values, rows))

    def parent_magnitude(self, column: str, values: Values, stars: StarColumns, parents: dict[str, Normal]) -> Normal:
        """Return the absolute magnitude in mW or in a band, when the noisy columns have the distributions `parents`."""
        reference = self.relation.marginal_magnitude(values, stars, parents)
        if column == self.magnitude:
            return reference
        return self._in_band(column, values, stars, reference, self._metallicity_among(values, stars, parents))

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
    colours: Colours | None = None

    def by_relation(self, values: Values, rows: Stars) -> Normal:
        return Normal(weighted_sum(self.regressors(values, rows), values), np.zeros(()))

    def metallicity(self, values: Values, rows: Stars) -> Metallicity:
        return Metallicity(rows["OH"], 0.0, 0.0)

    def regressors(self, values: Values, rows: Stars) -> dict[str, Number]:
        return {name: rows[REGRESSOR + name] for name in self.coefficients}
