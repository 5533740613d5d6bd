"""The model-file tables of distance indicators: objects whose magnitudes measure the modulus of a galaxy."""

from collections.abc import Mapping
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from simulator.model.priors import FileTable
from simulator.model.sections import Quantity, Setting, about
from simulator.model.terms.linear import LinearTable
from simulator.physics import Number

Distance = Literal["luminosity", "angular", "linear"]


def is_named(name: str, label: str) -> bool:
    """Return whether `name` is a method's or a source's `label`, or one of its words, as "trgb" is of "TRGB_jwst"."""
    return name.casefold() in (label.casefold(), *label.casefold().split("_"))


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


class Slope(FileTable):
    coefficient: Setting = about("[mag per unit of the column]")
    pivot: float = about("the column's value at which the absolute magnitude is M", 0.0)


class SecondaryIndicator(IndicatorTable):
    """An indicator that a model file defines, whose absolute magnitude is M + Σ coefficient × (column − pivot).

    The keys of the Hubble flow are those of [ladder], unless this table has its own.
    """

    M: Setting = about("absolute magnitude at the pivots; use 0.0 if the rows are distance moduli [mag]")
    distance: Distance | None = about(
        "distance measure in the flow: 'luminosity', the default; 'angular'; or 'linear' (c z / H0)", None
    )
    redshifts: tuple[float, float] | None = about("range of this indicator's Hubble flow", None)
    velocity_correction: str | None = about("this indicator's correction for peculiar velocities", None)
    velocity_noise: float | None = about("error of this indicator's corrected velocities [km/s]", None, ge=0)
    slopes: dict[str, Slope] = Field(default_factory=dict)

    @property
    def is_absolute(self) -> bool:
        """Whether the absolute magnitude is fixed, so that the indicator needs no calibrating galaxy."""
        return isinstance(self.M, float)

    def coefficients(self) -> dict[str, Quantity]:
        slopes = {f"{self.key}_{column}": Quantity(slope.coefficient) for column, slope in self.slopes.items()}
        return {f"M_{self.key}": Quantity(self.M, "mag"), **slopes}

    def columns(self, rows: Mapping[str, Number]) -> dict[str, Number]:
        slopes = {f"{self.key}_{column}": rows[column] - slope.pivot for column, slope in self.slopes.items()}
        return {f"M_{self.key}": 1.0, **slopes}


class PublishedModuli(IndicatorTable):
    """Published distance moduli. Each row measures its host's modulus minus its anchor's, by one method."""

    scatter: float = about("added in quadrature to each host's error [mag]", 0.0, ge=0)
    all_galaxies: bool = about("also fit the galaxies that have no other indicator, which compare the methods", True)
    offsets: dict[str, Setting] = about("zero-point offset of each method, published minus true [mag]", {})

    @property
    def label(self) -> str:
        return "published moduli"

    def coefficients(self) -> dict[str, Quantity]:
        return {f"offset_{method}": Quantity(setting, "mag") for method, setting in self.offsets.items()}

    def columns(self, rows: Mapping[str, Number]) -> dict[str, Number]:
        labels = np.ravel(rows["method"]).tolist()
        return {f"offset_{name}": 1.0 * np.array([is_named(name, one) for one in labels]) for name in self.offsets}

    @property
    def reads(self) -> tuple[str, ...]:
        return ()


class Groups(IndicatorTable):
    """Galaxies in groups. Each row says that its host's modulus is its group's, to within the group's depth."""

    scatter: float = about("added in quadrature to each depth [mag]", 0.0, ge=0)

    @property
    def label(self) -> str:
        return "group memberships"

    def coefficients(self) -> dict[str, Quantity]:
        return {}

    def columns(self, rows: Mapping[str, Number]) -> dict[str, Number]:
        return {}
