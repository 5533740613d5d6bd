"""A slope or a step in any catalogue column, taken as exact, added to the magnitude or the parallax offset."""

from typing import Literal, Self

import numpy as np
from pydantic import model_validator
from scipy.special import ndtri

from simulator.model.sections import Quantity, Setting, about
from simulator.model.terms.reddening import MEAN
from simulator.model.terms.term import PERIOD, StarColumns, Target, Term
from simulator.model.terms.units import slope_unit
from simulator.physics import Number, cos_degrees
from simulator.support.formulas import difference, factor


class ColumnTerm(Term):
    """A [terms.NAME] table, which adds a term whose coefficient is called NAME."""

    column: str = about("name of the catalogue column", min_length=1)
    coefficient: Setting = about("[mag, or µas in the parallax offset]; for a slope, per unit of the column")
    adds_to: Literal["magnitude", "parallax_offset"] = about("'magnitude' or 'parallax_offset'", "magnitude")
    shape: Literal["slope", "step", "slope_below", "slope_above"] = about(
        "'slope' in column − at; 'slope_below' or 'slope_above' for one side of at; or 'step'", "slope"
    )
    at: float = about("pivot of the slope or position of the step, in the column's units", 0.0)
    width: float | None = about("a smooth step rises from 15% to 85% between at ± width", None, gt=0)
    dipole: float | None = about("a longitude l0; the term is multiplied by cos(l − l0) [deg]", None, ge=-360, le=360)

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

    @property
    def is_directional(self) -> bool:
        return self.dipole is not None

    @property
    def table_columns(self) -> tuple[str, ...]:
        return () if self.is_directional and self.column == MEAN else self.copied

    def is_linear_in(self, column: str) -> bool:
        # The base class tests linearity at three points, which can miss the bend in these shapes.
        has_bend = self.width or self.shape in ("slope_below", "slope_above")
        return not (has_bend and column == self.column) and super().is_linear_in(column)

    def coefficients(self) -> dict[str, Quantity]:
        unit = "mag" if self.adds_to == "magnitude" else "µas"
        return {self.key: Quantity(self.coefficient, unit if self.shape == "step" else slope_unit(unit, self.column))}

    def _shape_function(self, from_at: Number) -> Number:
        """Return the slope or the step, as a function of column − at."""
        if self.width:
            return (1 + from_at / (from_at**2 + self.width**2) ** 0.5) / 2
        if self.shape == "step":
            return 1.0 * (from_at > 0)
        if self.shape == "slope":
            return from_at
        return from_at * (from_at < 0 if self.shape == "slope_below" else from_at > 0)

    def columns(self, stars: StarColumns) -> dict[str, Number]:
        shaped = self._shape_function(stars[self.column] - self.at)
        return {self.key: shaped if self.dipole is None else shaped * cos_degrees(stars["l"] - self.dipole)}

    def _shape_text(self) -> str:
        column = "E(B−V)" if self.is_directional and self.column == MEAN else self.column
        if self.width:
            return f"(a step from 0 to 1 at {column} = {self.at:g} ± {self.width:g})"
        if self.shape == "step":
            return f"(1 if {column} > {self.at:g})"
        if self.shape == "slope":
            return factor(column, self.at)
        return f"{'min' if self.shape == 'slope_below' else 'max'}(0, {difference(column, self.at)})"

    def equation_text(self) -> dict[str, str]:
        if self.dipole is None:
            return {self.key: self._shape_text()}
        return {self.key: f"{self._shape_text()} cos({difference('l', self.dipole)}{'°' if self.dipole else ''})"}

    def example_columns(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        return dict.fromkeys(self.copied, self.at + ndtri(quantiles))
