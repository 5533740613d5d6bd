"""Any column, taken as exact, as a slope or a step in the magnitude or in the parallax offset."""

from typing import Literal

import numpy as np
from scipy.special import ndtri

from simulator.model.sections import Quantity, Setting, about
from simulator.model.terms.term import PERIOD, StarColumns, Target, Term
from simulator.model.terms.units import slope_unit
from simulator.physics import Number
from simulator.support.formulas import factor


class ColumnTerm(Term):
    """Its table's name is its coefficient's."""

    column: str = about("of the catalogue", min_length=1)
    coefficient: Setting = about("[mag, or µas in the parallax offset]; for a slope, per unit of the column")
    adds_to: Literal["magnitude", "parallax_offset"] = about("the 'magnitude' or the 'parallax_offset'", "magnitude")
    shape: Literal["slope", "step"] = about("a 'slope' multiplies column − at; a 'step' is on above at", "slope")
    at: float = about("in the column's own units", 0.0)

    @property
    def target(self) -> Target:
        return self.adds_to

    @property
    def kinks(self) -> dict[str, float]:
        return {self.column: self.at} if self.shape == "step" and self.column in PERIOD else {}

    def coefficients(self) -> dict[str, Quantity]:
        unit = "mag" if self.adds_to == "magnitude" else "µas"
        return {self.key: Quantity(self.coefficient, slope_unit(unit, self.column) if self.shape == "slope" else unit)}

    def columns(self, stars: StarColumns) -> dict[str, Number]:
        beyond = stars[self.column] - self.at
        return {self.key: beyond if self.shape == "slope" else 1.0 * (beyond > 0)}

    def written(self) -> dict[str, str]:
        if self.shape == "step":
            return {self.key: f"(1 if {self.column} > {self.at:g})"}
        return {self.key: factor(self.column, self.at)}

    def example_columns(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        return dict.fromkeys(self.copied, self.at + ndtri(quantiles))
