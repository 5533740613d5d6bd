"""A population is a candle, a distance and a selection. Every engine reads its physics from these parts."""

from dataclasses import dataclass

from simulator.catalogue import Stars
from simulator.model.candle import CEPHEID, Candle, Mode
from simulator.model.description import OVERTONE_SUFFIX, Model
from simulator.model.quantities import Gate
from simulator.model.terms.term import StarColumns
from simulator.physics import Array, Number, Values, weighted_sum
from simulator.pieces.astrometry import ParallaxOffset
from simulator.pieces.relation import Line, Normal, Relation
from simulator.pieces.scatter import Scatter


@dataclass(frozen=True)
class OwnDistances:
    """Of field stars, each of which has its own distance and a parallax."""

    limits: tuple[float, float]  # kpc
    offset: ParallaxOffset


@dataclass(frozen=True)
class SharedDistance:
    """Of a group, such as an anchor. What is known of it is in the prior of the value that `name` names."""

    name: str
    scatter_in_errors: float  # mag; the part of the intrinsic scatter that the catalogue's errors include
    reference_slope: float | None  # the published analysis adds this minus b_W to each magnitude

    @property
    def columns(self) -> dict[str, Number]:
        return {self.name: 1.0} if self.reference_slope is None else {self.name: 1.0, "b_W": -1.0}

    @property
    def constant(self) -> float:
        return self.reference_slope or 0.0

    def modulus(self, values: Values) -> Array:
        """mW − M, in mag."""
        return self.constant + weighted_sum(self.columns, values)


@dataclass(frozen=True)
class Population:
    name: str
    candle: Candle
    relation: Relation
    scatter: Scatter
    distance: OwnDistances | SharedDistance
    cuts: list[Gate]


@dataclass(frozen=True)
class Field(Population):
    distance: OwnDistances


@dataclass(frozen=True)
class Group(Population):
    distance: SharedDistance

    def intrinsic_variance(self, values: Values, stars: StarColumns) -> Array:
        """What is to be added to the variance that the catalogue states. It may be negative."""
        (only,) = self.scatter.components(values, stars)
        return only.variance - self.distance.scatter_in_errors**2

    def residual(self, values: Values, stars: Stars) -> Normal:
        """mW less its prediction, and the variance that it has beyond the catalogue's."""
        absolute = self.relation.absolute_magnitude(values, stars)
        residual = stars["mW"] - absolute.mean - self.distance.modulus(values)
        return Normal(residual, absolute.variance + self.intrinsic_variance(values, stars))


def relation_of(model: Model, name: str) -> Relation:
    mode = CEPHEID.first_overtone if model.is_overtone(name) else Mode()
    line = as_fundamental = Line(mode=mode, pivot=CEPHEID.pivot)
    if model.overtones and model.overtones.relation == "own" and model.is_overtone(name):
        line = Line(f"M_W{OVERTONE_SUFFIX}", f"b_W{OVERTONE_SUFFIX}", pivot=CEPHEID.pivot)
    return Relation(line, as_fundamental, tuple(model.noisy_columns(name)), model.terms_of(name, "magnitude"))


def _scatter_of(model: Model, name: str, has_outliers: bool) -> Scatter:
    varying = tuple(term for term in model.terms_of(name, "magnitude") if term.adds_variance)
    return Scatter(f"{name}.sigma_int", has_outliers, varying)


def field_of(model: Model, name: str) -> Field:
    """A campaign."""
    relation = relation_of(model, name)
    offset = ParallaxOffset(model.terms_of(name, "parallax_offset"), relation.as_fundamental)
    distances = OwnDistances(model.campaigns[name].distance, offset)
    return Field(name, CEPHEID, relation, _scatter_of(model, name, bool(model.outliers)), distances, model.gates(name))


def group_of(model: Model, name: str) -> Group:
    """An anchor."""
    anchor = model.anchors[name]
    reference_slope = anchor.reference_slope if model.as_published else None
    distance = SharedDistance(f"{name}.mu", anchor.scatter_in_errors, reference_slope)
    return Group(name, CEPHEID, relation_of(model, name), _scatter_of(model, name, False), distance, model.gates(name))


def population_of(model: Model, name: str) -> Field | Group:
    return field_of(model, name) if name in model.campaigns else group_of(model, name)
