"""Any column, taken as exact, as a slope or a step in the magnitude or in the parallax offset."""

from typing import Literal, Self

import numpy as np
from pydantic import model_validator
from scipy.special import ndtri

from simulator.model.sections import Quantity, Setting, about
from simulator.model.terms.term import PERIOD, StarColumns, Target, Term
from simulator.model.terms.units import slope_unit
from simulator.physics import Number
from simulator.support.formulas import difference, factor


class ColumnTerm(Term):
    """Its table's name is its coefficient's."""

    column: str = about("of the catalogue", min_length=1)
    coefficient: Setting = about("[mag, or µas in the parallax offset]; for a slope, per unit of the column")
    adds_to: Literal["magnitude", "parallax_offset"] = about("the 'magnitude' or the 'parallax_offset'", "magnitude")
    shape: Literal["slope", "step", "slope_below", "slope_above"] = about(
        "a 'slope' multiplies column − at, as do a 'slope_below' and a 'slope_above' on one side; or a 'step'", "slope"
    )
    at: float = about("in the column's own units", 0.0)
    width: float | None = about("a smooth step rises from 15% to 85% between at ± width", None, gt=0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.width and self.shape != "step":
            raise ValueError('only shape = "step" has a width.')
        return self

    @property
    def target(self) -> Target:
        return self.adds_to

    @property
    def kinks(self) -> dict[str, float]:
        return {self.column: self.at} if self.shape != "slope" and self.column in PERIOD else {}

    def is_linear_in(self, column: str) -> bool:
        bends_beyond_the_probe = self.width or self.shape in ("slope_below", "slope_above")
        return not (bends_beyond_the_probe and column == self.column) and super().is_linear_in(column)

    def coefficients(self) -> dict[str, Quantity]:
        unit = "mag" if self.adds_to == "magnitude" else "µas"
        return {self.key: Quantity(self.coefficient, unit if self.shape == "step" else slope_unit(unit, self.column))}

    def columns(self, stars: StarColumns) -> dict[str, Number]:
        beyond = stars[self.column] - self.at
        if self.width:
            return {self.key: (1 + beyond / (beyond**2 + self.width**2) ** 0.5) / 2}
        if self.shape == "step":
            return {self.key: 1.0 * (beyond > 0)}
        if self.shape == "slope":
            return {self.key: beyond}
        return {self.key: beyond * (beyond < 0 if self.shape == "slope_below" else beyond > 0)}

    def written(self) -> dict[str, str]:
        if self.width:
            return {self.key: f"(a step from 0 to 1 at {self.column} = {self.at:g} ± {self.width:g})"}
        if self.shape == "step":
            return {self.key: f"(1 if {self.column} > {self.at:g})"}
        if self.shape == "slope":
            return {self.key: factor(self.column, self.at)}
        return {self.key: f"{'min' if self.shape == 'slope_below' else 'max'}(0, {difference(self.column, self.at)})"}

    def example_columns(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        return dict.fromkeys(self.copied, self.at + ndtri(quantiles))
