"""A distance indicator: rows whose magnitudes measure the distance modulus of the system that each belongs to."""

from abc import ABC, abstractmethod

from simulator.catalogue import Stars
from simulator.components.mixture import Limit, Responsibilities, TruncatedMixture
from simulator.components.photometry import Photometry
from simulator.components.relation import Normal
from simulator.components.scatter import Component, Scatter
from simulator.model.cuts import Cut
from simulator.model.terms.term import StarColumns
from simulator.physics import Array, Values

THRESHOLD = "threshold of the limit"  # an optional column, which replaces the limit's threshold where it is not 0


class Indicator(ABC):
    """The distribution of the magnitudes of an anchor's stars, the ladder's stars, or any other distance indicator.

    The simulator, the likelihood, the pilot fit and `distances` all read it. Its rows' errors are taken as independent.
    """

    name: str
    photometry: Photometry
    scatter: Scatter
    cuts: list[Cut]

    @abstractmethod
    def true_modulus(self, values: Values, rows: Stars) -> Array:
        """Return the distance modulus of each row's system, in mag."""

    @property
    @abstractmethod
    def fixed_variance(self) -> float:
        """The constant that is added to the square of each catalogued error, in mag². It may be negative."""

    @property
    def limit(self) -> Cut | None:
        """The faint limit on the magnitudes or on one of several bands, if there is one."""
        return next((cut for cut in self.cuts if cut.quantity == self.photometry.magnitude or cut.bands), None)

    def threshold(self, values: Values, rows: Stars) -> Array:
        """Return the threshold of the `limit` for each row."""
        assert self.limit
        at = values[self.limit.at]
        return rows[THRESHOLD] + (rows[THRESHOLD] == 0) * at if THRESHOLD in rows else at

    def intrinsic_variance(self, values: Values, rows: StarColumns) -> Array:
        """Return the variance to add to a non-outlier's catalogue variance, in mag². It may be negative."""
        return self.scatter.components(values, rows)[0].variance + self.fixed_variance

    def components(self, values: Values, rows: Stars, absolute: Normal) -> list[Component]:
        """Return the mixture of apparent magnitudes, for absolute ones whose variance includes the stated errors."""
        mean = absolute.mean + self.true_modulus(values, rows)
        return [
            Component(part.weight, absolute.variance + self.fixed_variance + part.variance, mean + part.mean)
            for part in self.scatter.components(values, rows)
        ]

    def distribution(self, values: Values, rows: Stars) -> TruncatedMixture:
        """Return the distribution of each row's measured magnitude."""
        absolute = self.photometry.absolute_magnitude(values, rows)
        parts = self.components(
            values, rows, Normal(absolute.mean, self.photometry.error(rows) ** 2 + absolute.variance)
        )
        if (cut := self.limit) is None:
            return TruncatedMixture(parts, None)
        at = self.threshold(values, rows)
        if cut.bands:  # at given colours, a limit in one band is a limit on the magnitude
            at = at + self.photometry.observed(rows) - rows[cut.quantity]
        return TruncatedMixture(parts, Limit(at, values[cut.width]))

    def responsibilities(self, values: Values, rows: Stars) -> Responsibilities:
        """Return each row's outlier probability, log density, and score and information for its modulus."""
        return self.distribution(values, rows).responsibilities(self.photometry.observed(rows))

    def residual(self, values: Values, rows: Stars) -> Normal:
        """Return each magnitude minus its prediction, and that residual's variance in excess of the catalogue's."""
        absolute = self.photometry.absolute_magnitude(values, rows)
        residual = self.photometry.observed(rows) - absolute.mean - self.true_modulus(values, rows)
        return Normal(residual, absolute.variance + self.intrinsic_variance(values, rows))
