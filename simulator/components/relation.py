"""The period–luminosity relation: M = Σ coefficient × column, in mag with P in days.

The columns are those of a straight line in log P, of the metallicity and any covariates, and of the further terms.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from simulator.catalogue import Stars
from simulator.components import metallicity
from simulator.components.line import Line
from simulator.model.schema import NoisyColumn
from simulator.model.terms.term import PERIOD, StarColumns, Term
from simulator.physics import Array, Number, Values, add_up, weighted_sum


class Normal(NamedTuple):
    mean: Array
    variance: Array


@dataclass(frozen=True)
class Relation:
    """One population's relation. The methods' argument `true` maps each noisy column's name to its true values."""

    line: Line
    as_fundamental: Line  # the fundamental-mode line, which converts the periods that the further terms read
    noisy: tuple[NoisyColumn, ...]  # the metallicity comes first
    terms: tuple[Term, ...]

    @property
    def metallicity(self) -> NoisyColumn:
        return self.noisy[0]

    @property
    def coefficients(self) -> list[str]:
        further = [name for term in self.terms for name in term.coefficients()]
        return [self.line.zero_point, self.line.slope, *(noisy.coefficient for noisy in self.noisy), *further]

    @property
    def is_linear(self) -> bool:
        """Whether M is linear in log P and the noisy columns, and so is normal if those are normal."""
        varying = PERIOD | {noisy.column for noisy in self.noisy}
        return not any(varying.intersection(term.reads) for term in self.terms)

    @property
    def kinks(self) -> list[float]:
        """The values of log P at which M is not smooth."""
        term_kinks = (kink for term in self.terms for kink in term.kinks.items())
        return [at if column == "logP" else self.as_fundamental.period_at(at) for column, at in term_kinks]

    def further_columns(self, stars: StarColumns, true: StarColumns) -> dict[str, Number]:
        """Return the regressor of each further term's coefficient."""
        if not self.terms:
            return {}
        inputs = {**stars, **true, "from_pivot": self.as_fundamental.from_pivot(stars["logP"])}
        return {name: column for term in self.terms for name, column in term.columns(inputs).items()}

    def columns(self, stars: StarColumns, true: StarColumns) -> dict[str, Number]:
        """Return the regressor of each of the relation's coefficients."""
        noisy_columns = {noisy.coefficient: true[noisy.column] for noisy in self.noisy}
        return self.line.columns(stars["logP"]) | noisy_columns | self.further_columns(stars, true)

    def at(self, values: Values, stars: StarColumns, true: StarColumns) -> Array:
        """Return the absolute magnitude M at the given true values of the noisy columns."""
        return weighted_sum(self.columns(stars, true), values)

    def sensitivity(self, noisy: NoisyColumn, values: Values, stars: StarColumns, true: StarColumns) -> Array:
        """Return dM / dX, where X is the true value of the column `noisy`."""
        if not any(noisy.column in term.reads for term in self.terms):
            return values[noisy.coefficient]
        incremented = {**true, noisy.column: true[noisy.column] + 1}
        return self.at(values, stars, incremented) - self.at(values, stars, true)

    def marginal_magnitude(self, values: Values, stars: StarColumns, uncertain: dict[str, Normal]) -> Normal:
        """Return the mean and variance of M, when the noisy columns' true values have the normals in `uncertain`."""
        true = {column: normal.mean for column, normal in uncertain.items()}
        variance = add_up(
            self.sensitivity(noisy, values, stars, true) ** 2 * uncertain[noisy.column].variance for noisy in self.noisy
        )
        return Normal(self.at(values, stars, true), variance)

    def true_values(self, values: Values, stars: Stars) -> dict[str, Normal]:
        """Return the posterior of each noisy column's true value, given its measurement."""
        return {noisy.column: Normal(*metallicity.true_value(noisy, values, stars)) for noisy in self.noisy}

    def true_means(self, values: Values, stars: Stars) -> dict[str, Array]:
        """Return the posterior mean of each noisy column's true value, given its measurement."""
        return {column: posterior.mean for column, posterior in self.true_values(values, stars).items()}

    def at_face_value(self, values: Values, stars: Stars) -> Array:
        """Return each star's M, treating its measured metallicity and covariates as exact."""
        measured = {noisy.column: metallicity.face_value(noisy, values, stars) for noisy in self.noisy}
        return self.at(values, stars, measured)

    def at_zero_metallicity(self, values: Values, stars: StarColumns) -> Array:
        """Return each star's M with the metallicity and every covariate set to zero."""
        return self.at(values, stars, {noisy.column: 0.0 for noisy in self.noisy})

    def period_terms_at(self, values: Values, logP: Number) -> Array:
        """Return M at zero metallicity, keeping only the terms that depend on period alone, as figures plot it."""
        period_terms = tuple(term for term in self.terms if set(term.reads) <= PERIOD)
        return replace(self, terms=period_terms).at_zero_metallicity(values, {"logP": logP})
