"""The period–luminosity relation, M = M_W + b_W (log P − 1) + Z_W [O/H] + Σ c_X X, in mag with P in days."""

from dataclasses import dataclass

from simulator import physics
from simulator.catalogue import Stars
from simulator.model.description import OVERTONE_SUFFIX, Model
from simulator.physics import Array, Values
from simulator.pieces import metallicity


@dataclass(frozen=True)
class Relation:
    """One pulsation mode's M = zero_point + slope (shift + stretch log P − 1). The first two name values."""

    zero_point: str = "M_W"
    slope: str = "b_W"
    shift: float = 0.0
    stretch: float = 1.0

    def from_pivot(self, logP: Array) -> Array:
        """What the slope multiplies."""
        return self.stretch * logP + (self.shift - 1)

    def at(self, values: Values, logP: Array) -> Array:
        """The absolute magnitude before metallicity and covariates."""
        return values[self.zero_point] + values[self.slope] * self.from_pivot(logP)

    def per_dex(self, values: Values) -> Array:
        """dM / d log P."""
        return self.stretch * values[self.slope]


FUNDAMENTAL = Relation()
OWN_OVERTONE = Relation(f"M_W{OVERTONE_SUFFIX}", f"b_W{OVERTONE_SUFFIX}")
# P_1O / P_F = 0.716 − 0.027 log P_1O (Feast & Catchpole 1997), as a straight line in the logarithms.
CONVERTED_OVERTONE = Relation(shift=0.1451, stretch=1.0166)


def relation_of(model: Model, name: str) -> Relation:
    if not (model.overtones and model.is_overtone(name)):
        return FUNDAMENTAL
    return OWN_OVERTONE if model.overtones.relation == "own" else CONVERTED_OVERTONE


def absolute_magnitude(model: Model, name: str, values: Values, stars: Stars) -> tuple[Array, Array]:
    """The mean and variance of each star's M, with its true metallicity and covariates integrated out."""
    mean, variance = relation_of(model, name).at(values, stars["logP"]), 0.0
    for term in model.linear_terms(name):
        true, spread = metallicity.true_value(term, values, stars)
        mean, variance = mean + values[term.coefficient] * true, variance + values[term.coefficient] ** 2 * spread
    return mean, variance


def covariates_at_face_value(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """Z_W [O/H] + Σ c_X X, with the measurements taken as exact."""
    terms = model.linear_terms(name)
    return sum(values[term.coefficient] * metallicity.face_value(term, values, stars) for term in terms)


def fiducial(model: Model) -> Values:
    """A rough relation that no parameter of a fit can move: [fiducial_relation], or else the medians of the priors."""
    return dict(model.fiducial_relation) if model.fiducial_relation else model.without_truths().values({})


def fiducial_ln_distance(model: Model, name: str, stars: Stars) -> Array:
    """A rough ln(d / kpc) from magnitude and period alone, which places a star in the Galaxy."""
    relation = CONVERTED_OVERTONE if model.is_overtone(name) else FUNDAMENTAL
    return physics.ln_distance_of(stars["mW"] - relation.at(fiducial(model), stars["logP"]))
