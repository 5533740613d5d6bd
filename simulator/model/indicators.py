"""The model-file tables of distance indicators: objects whose magnitudes measure the modulus of a galaxy."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from simulator.model.sections import Quantity, Setting, about
from simulator.model.terms.linear import LinearTable
from simulator.physics import Number


class IndicatorTable(LinearTable):
    """A distance indicator with magnitude = μ + Σ coefficient × column + noise, in mag.

    μ is the modulus of the row's host, or in the Hubble flow that of its redshift. A subclass defines `coefficients`
    and `columns`, and a field of `Ladder` names its table. The catalogue holds its rows under the same name.
    """

    scatter: Setting = about("intrinsic scatter, added in quadrature to each error [mag]", 0.0)

    magnitude: ClassVar[str] = "magnitude"  # the column of measurements, whose errors are in the column NAME_err

    @property
    def label(self) -> str:
        """The indicator's name in messages and reports."""
        return self.key.replace("_", " ")

    @property
    def scatter_name(self) -> str:
        """The name of the scatter's parameter, or an empty string if the scatter is a fixed number."""
        return "" if isinstance(self.scatter, float) else f"{self.key}_scatter"

    def example_columns(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        """Return example values of the columns that the indicator reads, for mocks that have no catalogue to copy."""
        return dict.fromkeys(self.reads, ndtri(quantiles))


class StandardisedSupernovae(IndicatorTable):
    """Type Ia supernovae whose peak magnitudes are already standardised, so that all have one absolute magnitude."""

    M_B: Setting

    magnitude: ClassVar[str] = "mB"

    def coefficients(self) -> dict[str, Quantity]:
        return {"M_B": Quantity(self.M_B, "mag")}

    def columns(self, rows: Mapping[str, Number]) -> dict[str, Number]:
        return {"M_B": 1.0}
