"""The period–luminosity relation: M = Σ coefficient × column, in mag with P in days.

The columns are those of a straight line in log P, of the metallicity and any covariates, and of the further terms.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from simulator.catalogue import Stars
from simulator.components import metallicity
from simulator.components.line import Line
from simulator.model.description import NoisyColumn
from simulator.model.terms.term import PERIOD, StarColumns, Term
from simulator.physics import Array, Number, Values, add_up, weighted_sum


class Normal(NamedTuple):
    mean: Array
    variance: Array


@dataclass(frozen=True)
class Relation:
    """One population's. Where a method takes `true`, that is the true value of each noisy column, by its name."""

    line: Line
    as_fundamental: Line  # the same stars on the fundamental mode's line, whose periods the further terms see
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
        """Whether M is a fixed sum of log P and the noisy columns, and so is normal wherever they are."""
        varying = PERIOD | {noisy.column for noisy in self.noisy}
        return not any(varying.intersection(term.reads) for term in self.terms)

    @property
    def kinks(self) -> list[float]:
        """The values of log P at which M is not smooth."""
        every = (kink for term in self.terms for kink in term.kinks.items())
        return [at if column == "logP" else self.as_fundamental.period_at(at) for column, at in every]

    def further_columns(self, stars: StarColumns, true: StarColumns) -> dict[str, Number]:
        if not self.terms:
            return {}
        seen = {**stars, **true, "from_pivot": self.as_fundamental.from_pivot(stars["logP"])}
        return {name: column for term in self.terms for name, column in term.columns(seen).items()}

    def columns(self, stars: StarColumns, true: StarColumns) -> dict[str, Number]:
        of_noisy = {noisy.coefficient: true[noisy.column] for noisy in self.noisy}
        return self.line.columns(stars["logP"]) | of_noisy | self.further_columns(stars, true)

    def at(self, values: Values, stars: StarColumns, true: StarColumns) -> Array:
        return weighted_sum(self.columns(stars, true), values)

    def sensitivity(self, noisy: NoisyColumn, values: Values, stars: StarColumns, true: StarColumns) -> Array:
        """dM / d(a noisy column's true value)."""
        if not any(noisy.column in term.reads for term in self.terms):
            return values[noisy.coefficient]
        raised = {**true, noisy.column: true[noisy.column] + 1}
        return self.at(values, stars, raised) - self.at(values, stars, true)

    def over(self, values: Values, stars: StarColumns, uncertain: dict[str, Normal]) -> Normal:
        """M, for true values that are known only this well."""
        true = {column: known.mean for column, known in uncertain.items()}
        variance = add_up(
            self.sensitivity(noisy, values, stars, true) ** 2 * uncertain[noisy.column].variance for noisy in self.noisy
        )
        return Normal(self.at(values, stars, true), variance)

    def true_values(self, values: Values, stars: Stars) -> dict[str, Normal]:
        return {noisy.column: Normal(*metallicity.true_value(noisy, values, stars)) for noisy in self.noisy}

    def absolute_magnitude(self, values: Values, stars: Stars) -> Normal:
        """Each star's M, with its true metallicity and covariates integrated out."""
        return self.over(values, stars, self.true_values(values, stars))

    def at_face_value(self, values: Values, stars: Stars) -> Array:
        """Each star's M, with the measurements taken as exact."""
        measured = {noisy.column: metallicity.face_value(noisy, values, stars) for noisy in self.noisy}
        return self.at(values, stars, measured)

    def at_zero_metallicity(self, values: Values, stars: StarColumns) -> Array:
        """And with every covariate at zero."""
        return self.at(values, stars, {noisy.column: 0.0 for noisy in self.noisy})

    def of_period_alone(self, values: Values, logP: Number) -> Array:
        """Without the terms that depend on anything else, as a figure draws it."""
        of_period = tuple(term for term in self.terms if set(term.reads) <= PERIOD)
        return replace(self, terms=of_period).at_zero_metallicity(values, {"logP": logP})
