"""Each star's E(B−V), from a column or from its colour, and what that says of its distance.

A noisy estimate would dilute the leak, so it is shrunk towards what the sample has behind as much dust. A star
without one takes that alone. And of two stars that look alike the redder is likely the farther, which would fake a
leak if the density of distances did not allow for it.
"""

from typing import NamedTuple

import numpy as np

from simulator.catalogue import Catalogue, candle_of, definition_of, stars_of, with_kept, with_notes
from simulator.components.density import FROM_REDDENING
from simulator.components.photometry import fiducial_ln_distance
from simulator.components.population import relation_in_the_ladder, relation_of
from simulator.galaxy.dust_column import fit_dust_law, smooth_column
from simulator.magnitude import usual_name
from simulator.model.description import Model
from simulator.model.sections import IntrinsicColour
from simulator.model.terms.reddening import MEAN, VARIANCE, Reddening
from simulator.physics import Array
from simulator.support.errors import InputError
from simulator.support.spelling import option

DERIVED = (MEAN, VARIANCE, *FROM_REDDENING)
_FEWEST_FOR_A_LAW = 20  # stars with a reddening
_DISTANCES = (0.01, 50.0)  # kpc; a wrong magnitude can put a star anywhere


class Measured(NamedTuple):
    """E(B−V), NaN where there is none, with its error where that is stated, and else the most that it can be."""

    value: Array
    known_error: Array
    most_error: Array
    is_from_colour: Array


def intrinsic_colour(catalogue: Catalogue, term: Reddening | None) -> IntrinsicColour | None:
    """The user's, or else the candle's for the colour that built the magnitude."""
    if term and term.intrinsic_colour:
        return term.intrinsic_colour
    return candle_of(catalogue).colours.get("-".join(map(usual_name, definition_of(catalogue).colour)))


def measured_reddening(catalogue: Catalogue, from_pivot: Array, term: Reddening | None = None) -> Measured:
    blank = np.full(len(catalogue), np.nan)
    listed = blank if term and term.source == "colour" else catalogue.columns.get("EBV", blank)
    by_colour = blank
    most_error = 0.0
    if "colour" in catalogue.columns and (intrinsic := intrinsic_colour(catalogue, term)):
        excess = catalogue["colour"] - intrinsic.zero_point - intrinsic.slope * from_pivot
        by_colour = excess / intrinsic.per_reddening
        most_error = intrinsic.scatter / intrinsic.per_reddening
    is_from_colour = np.isnan(listed) & ~np.isnan(by_colour)
    value = np.where(is_from_colour, by_colour, listed)
    if term and term.error is not None:
        return Measured(value, np.full(len(value), term.error), np.zeros(len(value)), is_from_colour)
    stated = np.nan_to_num(catalogue.columns.get("EBV_err", blank))
    return Measured(value, stated * ~is_from_colour, most_error * is_from_colour, is_from_colour)


def from_pivot_of(catalogue: Catalogue, model: Model) -> Array:
    """With an overtone's period taken as the fundamental's."""
    from_pivot = relation_in_the_ladder(model).line.from_pivot(catalogue["logP"])
    for name in model.populations:
        member = catalogue["population"] == name
        from_pivot[member] = relation_of(model, name).as_fundamental.from_pivot(catalogue["logP"][member])
    return from_pivot


def _at_face_value(value: Array) -> dict[str, Array]:
    """A star without a reddening takes the mean and the variance of the others'."""
    is_blank = np.isnan(value)
    return {MEAN: np.where(is_blank, np.nanmean(value), value), VARIANCE: is_blank * np.nanvar(value)}


def _in_a_galaxy(measured: Measured, stated: float | None) -> Array:
    """One star's colour says more of its temperature than of so little dust, so only the colours' median is used."""
    if stated is not None:
        return np.where(np.isnan(measured.value) | measured.is_from_colour, stated, measured.value)
    if not measured.is_from_colour.any():
        return measured.value
    return np.where(measured.is_from_colour, np.median(measured.value[measured.is_from_colour]), measured.value)


def _given_the_dust(measured: Measured, distance: Array, l: Array, b: Array) -> dict[str, Array]:
    known = ~np.isnan(measured.value)
    column = smooth_column(np.clip(distance, *_DISTANCES), l, b)
    errors = measured.known_error[known], measured.most_error[known]
    law = fit_dust_law(measured.value[known], *errors, column.depth[known])
    error = measured.known_error + law.share * measured.most_error
    median = law.median(column.depth)
    prior_mean = median * np.exp(law.spread**2 / 2)
    prior_variance = prior_mean**2 * np.expm1(law.spread**2)
    gain = known * prior_variance / (prior_variance + error**2)
    value = np.nan_to_num(measured.value)
    evidence = law.evidence_of_distance(value, error, column)
    return {
        MEAN: prior_mean + gain * (value - prior_mean),
        VARIANCE: (1 - gain) * prior_variance,
        **{key: known * own for key, own in zip(FROM_REDDENING, evidence, strict=True)},
    }


def _refuse(catalogue: Catalogue, name: str) -> InputError:
    if "colour" in catalogue.columns and not np.isnan(catalogue["colour"]).all():
        mend = "We have no period–colour relation for its colour: give one under [reddening.intrinsic_colour], or give"
    else:
        mend = f"Build the magnitude with {option('wesenheit')}, so that its colour is kept, or give"
    return InputError(
        f"[reddening] needs the reddening of the {name} stars, and the catalogue has none. {mend} "
        f"{option('column', 'EBV=NAME')}"
    )


def _notes(model: Model, measured: Measured, has_term: Array, is_placed: bool) -> list[str]:
    notes = []
    if from_colour := np.sum(measured.is_from_colour & has_term):
        notes.append(f"{from_colour} stars' reddening is from their colour, less the usual one at their period.")
    if lacking := np.sum(np.isnan(measured.value) & has_term):
        notes.append(f"{lacking} stars have no reddening, and take that of stars like them, with its scatter.")
    if is_placed:
        notes.append(
            "What a star's reddening says of its distance is from a smooth disc of dust, fitted to the sample."
        )
    if others := [name for name in model.function_owners if not _has_term(model, name)]:
        notes.append(f"The stars of {', '.join(others)} are taken as unreddened.")
    return notes


def _has_term(model: Model, name: str) -> bool:
    return model.reddening is not None and model.reddening.applies_to(name, name in model.campaigns)


def populations_left_reddened(catalogue: Catalogue, model: Model) -> list[str]:
    """Return the model's populations whose extinction in a single band nothing removes.

    An E(B−V) of 0 says that there is none. The verdict itself warns of Milky Way stars in a model without [reddening].
    """
    definition = definition_of(catalogue)
    EBV = catalogue.columns.get("EBV", np.full(len(catalogue), np.nan))
    if definition.coefficient is None:
        dusty = set(catalogue["population"][EBV > 0].tolist()) & model.anchors.keys()
    elif definition.is_single_band and (model.reddening or not model.campaigns):
        dusty = set(catalogue["population"][EBV != 0].tolist())
    else:
        return []
    return [name for name in model.populations if name in dusty and not _has_term(model, name)]


def doubts_about_a_single_band(catalogue: Catalogue, model: Model) -> list[str]:
    """Warn of the model's populations whose extinction in a single band nothing removes."""
    if not (names := populations_left_reddened(catalogue, model)):
        return []
    return [
        f"{as_a_single_band(catalogue)}, and the stars of {', '.join(names)} are taken as unreddened, so any "
        "extinction there biases the moduli and the zero-point. List them in the `populations` of [reddening], with a "
        "column of E(B−V) or an EBV in each one's table under [anchors]."
    ]


def as_a_single_band(catalogue: Catalogue) -> str:
    """Return a clause which says that the catalogue's magnitude is a single band, or may be one."""
    if (definition := definition_of(catalogue)).is_single_band:
        return f"The magnitude is the single band {definition}"
    return f"The magnitude is not stated to be a Wesenheit index (as with {option('magnitude', 'H,0.386,V,I')})"


def with_reddening(catalogue: Catalogue, model: Model) -> Catalogue:
    """With the columns that the model's [reddening] reads. All its campaigns lie behind the same dust."""
    if model.reddening is None:
        return catalogue
    measured = measured_reddening(catalogue, from_pivot_of(catalogue, model), model.reddening)
    if np.isnan(measured.value).all() and {MEAN, VARIANCE} <= catalogue.columns.keys():  # as in a mock
        return catalogue
    names = [name for name in model.populations if _has_term(model, name)]
    in_field = np.isin(catalogue["population"], [name for name in names if name in model.campaigns])
    groups = {name: catalogue["population"] == name for name in names if name in model.anchors}
    if in_field.any():
        groups["Milky Way"] = in_field
    columns = {key: np.zeros(len(catalogue)) for key in DERIVED}

    def fill(rows: Array, estimates: dict[str, Array]) -> None:
        for key, estimate in estimates.items():
            columns[key][rows] = estimate

    for name, rows in groups.items():
        own = Measured(*(column[rows] for column in measured))
        value = _in_a_galaxy(own, model.anchors[name].EBV) if name in model.anchors else own.value
        if np.isnan(value).all():
            raise _refuse(catalogue, name)
        fill(rows, _at_face_value(value))
    is_placed = np.sum(in_field & ~np.isnan(measured.value)) >= _FEWEST_FOR_A_LAW
    if is_placed:
        distance = _fiducial_distances(with_kept(catalogue, columns), model)
        of_field = Measured(*(own[in_field] for own in measured))
        fill(
            in_field, _given_the_dust(of_field, distance[in_field], catalogue["l"][in_field], catalogue["b"][in_field])
        )
    stated = {name: EBV for name in names if name in model.anchors and (EBV := model.anchors[name].EBV) is not None}
    estimated = np.isin(catalogue["population"], [name for name in names if name not in stated])
    notes = _notes(model, measured, estimated, bool(is_placed))
    notes += [f"Stars of {name} without an E(B−V) of their own take {EBV:g}." for name, EBV in stated.items()]
    return with_notes(with_kept(catalogue, columns), *notes)


def _fiducial_distances(catalogue: Catalogue, model: Model) -> Array:
    distance = np.ones(len(catalogue))
    for name in model.campaigns:
        ln_distance = fiducial_ln_distance(model, name, stars_of(catalogue, name))
        distance[catalogue["population"] == name] = np.exp(np.clip(ln_distance, -9, 9))
    return distance
