"""The residual extinction in the magnitude: leak × E(B−V), with an optional curvature and scatter.

`leak` is the residual extinction coefficient. It is non-zero for a Wesenheit index whose colour coefficient does not
match the extinction law, and is the whole of A / E(B−V) for a single band. `simulator.components.reddening`
estimates each star's E(B−V), and the variance of that estimate.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from scipy.special import ndtri

from simulator.model.sections import IntrinsicColour, Quantity, Setting, about
from simulator.model.terms.term import StarColumns, Term
from simulator.physics import Number, Values

LEAK = "leak"
CURVATURE = "leak_curvature"
SCATTER = "leak_scatter"
MEAN = "reddening"  # the columns of each star's estimated E(B−V) and of its variance
VARIANCE = "reddening_variance"
LEAK_PRIOR: dict[str, list[float]] = {"normal": [0, 0.5]}  # for a Wesenheit index, if the model file gives none
CURVATURE_PRIOR = {"normal": [0, 0.3]}
_EXAMPLE_MEDIAN = 0.5  # mag
_EXAMPLE_SPREAD = 0.6


class Reddening(Term):
    leak: Setting = about("residual extinction coefficient [mag per unit E(B−V)]")
    curvature: Setting | None = about("coefficient of E(B−V)² [mag]", None)
    scatter: Setting | None = about("standard deviation of leak between sightlines", None)
    source: Literal["any", "colour"] = about("'any' prefers an E(B−V) column; 'colour' always uses the colour", "any")
    error: float | None = about("error of each star's E(B−V); 0 treats the values as exact [mag]", None, ge=0)
    intrinsic_colour: IntrinsicColour | None = None

    def coefficients(self) -> dict[str, Quantity]:
        quadratic = {} if self.curvature is None else {CURVATURE: Quantity(self.curvature, "mag/mag²")}
        return {LEAK: Quantity(self.leak, "mag/mag"), **quadratic}

    def scatters(self) -> dict[str, Quantity]:
        return {} if self.scatter is None else {SCATTER: Quantity(self.scatter, "mag/mag", low=0)}

    def columns(self, stars: StarColumns) -> dict[str, Number]:
        quadratic = {} if self.curvature is None else {CURVATURE: stars[MEAN] ** 2 + stars[VARIANCE]}
        return {LEAK: stars[MEAN], **quadratic}

    def equation_text(self) -> dict[str, str]:
        return {LEAK: "E(B−V)"} | ({} if self.curvature is None else {CURVATURE: "E(B−V)²"})

    def variance(self, values: Values, stars: StarColumns) -> Number:
        """Return the magnitude variance from the uncertainty in E(B−V) and from the scatter of `leak`, in mag²."""
        slope = values[LEAK] if self.curvature is None else values[LEAK] + 2 * values[CURVATURE] * stars[MEAN]
        from_estimate = slope**2 * stars[VARIANCE]
        if self.scatter is None:
            return from_estimate
        return from_estimate + values[SCATTER] ** 2 * (stars[MEAN] ** 2 + stars[VARIANCE])

    @property
    def table_columns(self) -> tuple[str, ...]:
        return ()

    def recovered(self, catalogue: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"EBV": catalogue[MEAN]} if {MEAN, VARIANCE} <= catalogue.keys() and "EBV" not in catalogue else {}

    def example_columns(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        return {MEAN: _EXAMPLE_MEDIAN * np.exp(_EXAMPLE_SPREAD * ndtri(quantiles)), VARIANCE: 0 * quantiles}
