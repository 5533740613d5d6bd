"""A population is its photometry, a distance and a selection. Every engine reads its physics from these components."""

from dataclasses import dataclass

from simulator.catalogue import Stars
from simulator.components.astrometry import ParallaxOffset, parallax_error
from simulator.components.colours import Colours
from simulator.components.indicator import Indicator
from simulator.components.line import Line, line_of
from simulator.components.photometry import StarPhotometry
from simulator.components.relation import Relation
from simulator.components.scatter import OutlierNames, Scatter
from simulator.model.cuts import Cut
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.model.schema import NoisyColumn
from simulator.model.terms.term import Term
from simulator.physics import Array, Number, Values, weighted_sum
from simulator.support.galaxy_names import OVERTONE_SUFFIX


@dataclass(frozen=True)
class IndividualDistances:
    """The distance model of field stars, each of which has a separate distance and a parallax."""

    limits: tuple[float, float]  # kpc
    offset: ParallaxOffset
    in_clusters: bool = False  # if true, stars with the same `clusters.NUMBER` share a distance and a parallax

    def parallax_error(self, values: Values, stars: Stars) -> Array:
        """Return the parallax error in mas.

        A cluster's parallax is the mean of many faint stars, and its quoted error already includes the sky errors.
        """
        return stars["parallax_err"] if self.in_clusters else parallax_error(values, stars)


@dataclass(frozen=True)
class SharedDistance:
    """The distance modulus that a group shares. It is the parameter `name`, whose prior holds any measurement."""

    name: str
    scatter_in_errors: float  # mag; the part of the intrinsic scatter that the catalogue's errors include
    reference_slope: float | None  # the published analysis adds (reference_slope − b_W) to each magnitude

    @property
    def columns(self) -> dict[str, Number]:
        return {self.name: 1.0} if self.reference_slope is None else {self.name: 1.0, "b_W": -1.0}

    @property
    def constant(self) -> float:
        return self.reference_slope or 0.0

    def modulus(self, values: Values) -> Array:
        """Return the distance modulus mW − M, in mag."""
        return self.constant + weighted_sum(self.columns, values)


@dataclass(frozen=True)
class Population:
    name: str
    photometry: StarPhotometry
    scatter: Scatter
    distance: IndividualDistances | SharedDistance
    cuts: list[Cut]

    @property
    def relation(self) -> Relation:
        return self.photometry.relation


@dataclass(frozen=True)
class Field(Population):
    """A population whose stars lie at separate distances, such as a Milky Way campaign."""

    distance: IndividualDistances


@dataclass(frozen=True)
class Group(Population, Indicator):
    """The stars of one system whose distance modulus is a parameter, such as an anchor galaxy."""

    photometry: StarPhotometry
    distance: SharedDistance

    def true_modulus(self, values: Values, rows: Stars) -> Array:
        return self.distance.modulus(values)

    @property
    def fixed_variance(self) -> float:
        return -(self.distance.scatter_in_errors**2)

    @property
    def is_gaussian(self) -> bool:
        return not (self.scatter.outliers or self.limit or self.photometry.colours)


def relation_of(model: Model, name: str) -> Relation:
    """Return the period–luminosity relation of the population `name`.

    A name that is no population of the model is a galaxy of the ladder, whose metallicities are treated as exact.
    """
    line = as_fundamental = line_of(model.candle, model.is_overtone(name))
    if model.overtones and model.overtones.relation == "own" and model.is_overtone(name):
        line = Line(line.pivot, zero_point=f"M_W{OVERTONE_SUFFIX}", slope=f"b_W{OVERTONE_SUFFIX}")
    if name in model.populations:
        return Relation(line, as_fundamental, tuple(model.noisy_columns(name)), model.terms_of(name, "magnitude"))
    metallicity = NoisyColumn("OH", "Z_W", mu="", sigma="", error=0.0, measured="exact")
    return Relation(line, as_fundamental, (metallicity,), model.terms_of(HOSTS, "magnitude"))


def colours_of(model: Model, name: str) -> Colours | None:
    """Return the colours of the population, or the galaxy of the ladder, that is called `name`, if it has [bands]."""
    if model.bands is None:
        return None
    owner = model.owner_of(name)
    R_V = f"{owner}.R_V" if f"{owner}.R_V" in model.settings else "R_V"
    return Colours(model.bands, model.candle, owner, R_V, model.is_overtone(name))


def photometry_of(model: Model, name: str) -> StarPhotometry:
    """Return the photometry of the population, or the galaxy of the ladder, that is called `name`."""
    return StarPhotometry(relation_of(model, name), colours=colours_of(model, name))


def variance_terms(model: Model, name: str) -> tuple[Term, ...]:
    """Return the terms that add a variance to the magnitudes of a population or of the hosts."""
    return tuple(term for term in model.terms_of(name, "magnitude") if term.adds_variance)


def field_of(model: Model, name: str) -> Field:
    """Return the population of the campaign `name`."""
    photometry = photometry_of(model, name)
    in_clusters = model.has_clusters(name)
    constant = f"{name}.parallax_offset" if in_clusters else "parallax_offset"
    offset = ParallaxOffset(model.terms_of(name, "parallax_offset"), photometry.relation.as_fundamental, constant)
    distances = IndividualDistances(model.campaigns[name].distance, offset, in_clusters)
    outliers = OutlierNames() if model.outliers and not in_clusters else None
    scatter = Scatter(f"{name}.sigma_int", outliers, variance_terms(model, name))
    return Field(name, photometry, scatter, distances, model.cuts_of(name))


def group_of(model: Model, name: str) -> Group:
    """Return the population of the anchor `name`."""
    anchor = model.anchors[name]
    reference_slope = anchor.reference_slope if model.as_published else None
    distance = SharedDistance(f"{name}.mu", anchor.scatter_in_errors, reference_slope)
    outliers = OutlierNames.of(name) if anchor.outliers else None
    depth = None if anchor.depth is None else f"{name}.depth"
    scatter = Scatter(f"{name}.sigma_int", outliers, variance_terms(model, name), depth)
    return Group(name, photometry_of(model, name), scatter, distance, model.cuts_of(name))


def population_of(model: Model, name: str) -> Field | Group:
    return field_of(model, name) if name in model.campaigns else group_of(model, name)
