"""The reddening that is left in the magnitude: leak × E(B−V), and perhaps a curvature and a scatter.

A Wesenheit index leaks because its coefficient does not suit the dust. For a single band the leak is all of
A / E(B−V). `simulator.components.reddening` estimates each star's E(B−V), with the variance of that estimate.
"""

from typing import Literal

import numpy as np
from scipy.special import ndtri

from simulator.model.sections import IntrinsicColour, Quantity, Setting, about
from simulator.model.terms.term import StarColumns, Term
from simulator.physics import Number, Values

LEAK = "leak"
CURVATURE = "leak_curvature"
SCATTER = "leak_scatter"
MEAN = "reddening"  # the columns
VARIANCE = "reddening_variance"
LEAK_PRIOR: dict[str, list[float]] = {"normal": [0, 0.5]}  # for a Wesenheit index, if the model file gives none
CURVATURE_PRIOR = {"normal": [0, 0.3]}
_EXAMPLE_MEDIAN = 0.5  # mag
_EXAMPLE_SPREAD = 0.6


class Reddening(Term):
    leak: Setting = about("[mag for an E(B−V) of 1]")
    curvature: Setting | None = about("of E(B−V)² [mag]", None)
    scatter: Setting | None = about("of the leak, from one sightline to another", None)
    source: Literal["any", "colour"] = about("'any' takes the E(B−V) column where there is one; or the 'colour'", "any")
    error: float | None = about("of every star's E(B−V); 0 takes them as exact [mag]", None, ge=0)
    intrinsic_colour: IntrinsicColour | None = None

    def coefficients(self) -> dict[str, Quantity]:
        curved = {} if self.curvature is None else {CURVATURE: Quantity(self.curvature, "mag/mag²")}
        return {LEAK: Quantity(self.leak, "mag/mag"), **curved}

    def scatters(self) -> dict[str, Quantity]:
        return {} if self.scatter is None else {SCATTER: Quantity(self.scatter, "mag/mag", low=0)}

    def columns(self, stars: StarColumns) -> dict[str, Number]:
        curved = {} if self.curvature is None else {CURVATURE: stars[MEAN] ** 2 + stars[VARIANCE]}
        return {LEAK: stars[MEAN], **curved}

    def written(self) -> dict[str, str]:
        return {LEAK: "E(B−V)"} | ({} if self.curvature is None else {CURVATURE: "E(B−V)²"})

    def variance(self, values: Values, stars: StarColumns) -> Number:
        slope = values[LEAK] if self.curvature is None else values[LEAK] + 2 * values[CURVATURE] * stars[MEAN]
        unknown = slope**2 * stars[VARIANCE]
        if self.scatter is None:
            return unknown
        return unknown + values[SCATTER] ** 2 * (stars[MEAN] ** 2 + stars[VARIANCE])

    @property
    def table_columns(self) -> tuple[str, ...]:
        return ()

    def example_columns(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        return {MEAN: _EXAMPLE_MEDIAN * np.exp(_EXAMPLE_SPREAD * ndtri(quantiles)), VARIANCE: 0 * quantiles}
