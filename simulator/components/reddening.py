"""Each star's E(B−V), from a column or from its colour, and the contribution of E(B−V) to the distance prior.

A noisy E(B−V) would attenuate the residual extinction coefficient `leak`, so the measurement is shrunk towards the
sample's prediction for the same dust column. A star without a measurement takes the prediction. Of two otherwise
similar stars the redder is probably the farther, which would mimic a `leak` if the distance prior ignored it.
"""

from typing import NamedTuple

import numpy as np

from simulator.catalogue import Catalogue, candle_of, definition_of, stars_of, with_kept, with_notes
from simulator.components.colours import PILOT_EBV
from simulator.components.density import FROM_REDDENING
from simulator.components.distances import fiducial_ln_distance
from simulator.components.population import relation_of
from simulator.galaxy.dust_column import fit_dust_law, smooth_column
from simulator.magnitude import usual_name
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.model.sections import IntrinsicColour
from simulator.model.terms.reddening import MEAN, VARIANCE, Reddening
from simulator.physics import Array
from simulator.support.errors import InputError
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from simulator.support.spelling import option

DERIVED = (MEAN, VARIANCE, *FROM_REDDENING)
_MIN_STARS_FOR_DUST_LAW = 20  # stars with a reddening
_DUST_LAW_NOTE = "The distance prior uses each star's E(B−V), through a smooth dust disc fitted to the sample."
_MAX_PILOT_ERROR = 0.1  # mag; of an E(B−V) from several bands, which the star's place in the strip also moves
_DISTANCE_LIMITS = (0.01, 50.0)  # kpc; a wrong magnitude can put a star anywhere


class MeasuredReddening(NamedTuple):
    """Each star's E(B−V), NaN if missing, with a quoted error or else an upper bound on the error, in mag."""

    value: Array
    known_error: Array
    max_error: Array
    is_from_colour: Array


def intrinsic_colour(catalogue: Catalogue, term: Reddening | None) -> IntrinsicColour | None:
    """Return the user's period–colour relation, or else the candle's relation for the colour in the magnitude."""
    if term and term.intrinsic_colour:
        return term.intrinsic_colour
    return candle_of(catalogue).colours.get("-".join(map(usual_name, definition_of(catalogue).colour)))


def measured_reddening(catalogue: Catalogue, from_pivot: Array, term: Reddening | None = None) -> MeasuredReddening:
    """Return each star's E(B−V) from the catalogue's column, or else from its colour excess."""
    blank = np.full(len(catalogue), np.nan)
    listed = blank if term and term.source == "colour" else catalogue.columns.get("EBV", blank)
    by_colour = blank
    max_error = 0.0
    if "colour" in catalogue.columns and (intrinsic := intrinsic_colour(catalogue, term)):
        excess = catalogue["colour"] - intrinsic.zero_point - intrinsic.slope * from_pivot
        by_colour = excess / intrinsic.per_reddening
        max_error = intrinsic.scatter / intrinsic.per_reddening
    is_from_colour = np.isnan(listed) & ~np.isnan(by_colour)
    value = np.where(is_from_colour, by_colour, listed)
    if term and term.error is not None:
        return MeasuredReddening(value, np.full(len(value), term.error), np.zeros(len(value)), is_from_colour)
    stated = np.nan_to_num(catalogue.columns.get("EBV_err", blank))
    return MeasuredReddening(value, stated * ~is_from_colour, max_error * is_from_colour, is_from_colour)


def from_pivot_of(catalogue: Catalogue, model: Model) -> Array:
    """Return log P − pivot for every star, with overtone periods converted to the fundamental mode."""
    from_pivot = relation_of(model, HOSTS).line.from_pivot(catalogue["logP"])
    for name in filter(model.is_overtone, catalogue.counts):
        member = catalogue["population"] == name
        from_pivot[member] = relation_of(model, name).as_fundamental.from_pivot(catalogue["logP"][member])
    return from_pivot


def _unshrunk_columns(value: Array) -> dict[str, Array]:
    """Return the E(B−V) columns without shrinkage. A missing value takes the mean and variance of the other stars."""
    is_blank = np.isnan(value)
    return {MEAN: np.where(is_blank, np.nanmean(value), value), VARIANCE: is_blank * np.nanvar(value)}


def _shrunk_to_the_mean(value: Array, error: Array) -> dict[str, Array]:
    """Return the E(B−V) columns of one galaxy, whose true values are normal. A missing value takes their mean."""
    known = ~np.isnan(value)
    mean = value[known].mean()
    spread = max(value[known].var() - np.mean(error[known] ** 2), 0.0)
    gain = known * np.divide(spread, spread + error**2, out=np.ones(len(value)), where=error > 0)
    return {MEAN: mean + gain * np.nan_to_num(value - mean), VARIANCE: (1 - gain) * spread}


def _galaxy_reddening(measured: MeasuredReddening, stated: float | None) -> Array:
    """Return the E(B−V) of a galaxy's stars. An anchor's `stated` value replaces missing and colour-based values.

    Otherwise the colours give only their median: behind so little dust, one colour mostly reflects temperature.
    """
    if stated is not None:
        return np.where(np.isnan(measured.value) | measured.is_from_colour, stated, measured.value)
    if not measured.is_from_colour.any():
        return measured.value
    return np.where(measured.is_from_colour, np.median(measured.value[measured.is_from_colour]), measured.value)


def _shrunk_columns(measured: MeasuredReddening, distance: Array, l: Array, b: Array) -> dict[str, Array]:
    """Return each star's E(B−V) mean and variance after shrinkage to the dust law, and its distance-prior terms."""
    known = ~np.isnan(measured.value)
    column = smooth_column(np.clip(distance, *_DISTANCE_LIMITS), l, b)
    errors = measured.known_error[known], measured.max_error[known]
    law = fit_dust_law(measured.value[known], *errors, column.depth[known])
    error = measured.known_error + law.error_fraction * measured.max_error
    median = law.median(column.depth)
    prior_mean = median * np.exp(law.spread**2 / 2)
    prior_variance = prior_mean**2 * np.expm1(law.spread**2)
    gain = known * prior_variance / (prior_variance + error**2)
    value = np.nan_to_num(measured.value)
    prior_terms = law.distance_prior_terms(value, error, column)
    return {
        MEAN: prior_mean + gain * (value - prior_mean),
        VARIANCE: (1 - gain) * prior_variance,
        **{key: known * term for key, term in zip(FROM_REDDENING, prior_terms, strict=True)},
    }


def _missing_reddening_error(catalogue: Catalogue, name: str) -> InputError:
    if not np.isnan(catalogue.columns.get("EBV", np.nan)).all():
        return InputError(f"[reddening] needs the reddening of the {name} stars, whose E(B−V) are blank. Fill them in.")
    if "colour" in catalogue.columns and not np.isnan(catalogue["colour"]).all():
        remedy = (
            "No period–colour relation is known for its colour: give one under [reddening.intrinsic_colour], or give"
        )
    else:
        remedy = f"Build the magnitude with {option('wesenheit')}, so that its colour is kept, or give"
    return InputError(
        f"[reddening] needs the reddening of the {name} stars, and the catalogue has none. {remedy} "
        f"{option('column', 'EBV=NAME')}"
    )


def _notes(model: Model, measured: MeasuredReddening, has_term: Array, uses_dust_law: bool) -> list[str]:
    notes = []
    if from_colour := np.sum(measured.is_from_colour & has_term):
        notes.append(f"{from_colour} stars' reddening is from their colour, minus the intrinsic one at their period.")
    if missing := np.sum(np.isnan(measured.value) & has_term):
        notes.append(f"{missing} stars have no reddening, and take the mean and scatter of similar stars' E(B−V).")
    if uses_dust_law:
        notes.append(_DUST_LAW_NOTE)
    if others := [name for name in model.populations_and_hosts if not has_reddening_term(model, name)]:
        others = ["the ladder's galaxies" if name == HOSTS else name for name in others]
        notes.append(f"The stars of {', '.join(others)} are taken as unreddened.")
    return notes


def has_reddening_term(model: Model, name: str) -> bool:
    """Return whether the model corrects a population, or the ladder's galaxy `name`, for extinction."""
    if model.bands:
        return True
    return model.reddening is not None and model.reddening.applies_to(model.owner_of(name), name in model.campaigns)


def populations_left_reddened(catalogue: Catalogue, model: Model) -> list[str]:
    """Return the populations whose single-band magnitudes the model does not correct for extinction.

    An E(B−V) of 0 means no extinction. The verdict itself warns of Milky Way stars in a model without [reddening].
    """
    definition = definition_of(catalogue)
    EBV = catalogue.columns.get("EBV", np.full(len(catalogue), np.nan))
    if definition.coefficient is None:
        dusty = set(catalogue["population"][EBV > 0].tolist()) & model.anchors.keys()
    elif definition.is_single_band and (model.reddening or not model.campaigns):
        dusty = set(catalogue["population"][EBV != 0].tolist())
    else:
        return []
    return [name for name in model.populations if name in dusty and not has_reddening_term(model, name)]


def single_band_warnings(catalogue: Catalogue, model: Model) -> list[str]:
    """Return a warning if the model leaves any population's single-band magnitudes uncorrected for extinction."""
    if not (names := populations_left_reddened(catalogue, model)):
        return []
    return [
        f"{single_band_clause(catalogue)}, and the stars of {', '.join(names)} are taken as unreddened, so any "
        "extinction there biases the moduli and the zero-point. List them in the `populations` of [reddening], with a "
        "column of E(B−V) or an EBV in each galaxy's table under [anchors]."
    ]


def single_band_clause(catalogue: Catalogue) -> str:
    """Return a clause which says that the catalogue's magnitude is a single band, or may be one."""
    if (definition := definition_of(catalogue)).is_single_band:
        return f"The magnitude is the single band {definition}"
    return f"The magnitude is not stated to be a Wesenheit index (as with {option('magnitude', 'H,0.386,V,I')})"


def with_reddening(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return the catalogue with the columns that [reddening] reads. One dust law is fitted to all the campaigns."""
    if model.bands:
        return _with_reddening_from_bands(catalogue, model)
    if model.reddening is None:
        return catalogue
    measured = measured_reddening(catalogue, from_pivot_of(catalogue, model), model.reddening)
    has_derived_columns = {MEAN, VARIANCE} <= catalogue.columns.keys()  # as a mock has
    if np.isnan(measured.value).all() and has_derived_columns:
        return catalogue
    names = [name for name in catalogue.counts if has_reddening_term(model, name)]
    in_field = np.isin(catalogue["population"], [name for name in names if name in model.campaigns])
    groups: dict[str, Array] = {}
    for name in (name for name in names if name not in model.campaigns):
        group = name if name in model.anchors else name.removesuffix(OVERTONE_SUFFIX)  # a host's modes share its dust
        groups[group] = groups.get(group, False) | (catalogue["population"] == name)
    if in_field.any():
        groups["Milky Way"] = in_field
    columns = {key: np.zeros(len(catalogue)) for key in DERIVED}

    def fill(rows: Array, estimates: dict[str, Array]) -> None:
        for key, estimate in estimates.items():
            columns[key][rows] = estimate

    estimated = np.zeros(len(catalogue), bool)
    stated: dict[str, float] = {}
    for name, rows in groups.items():
        in_group = MeasuredReddening(*(column[rows] for column in measured))
        EBV = model.anchors[name].EBV if name in model.anchors else None
        value = in_group.value if rows is in_field else _galaxy_reddening(in_group, EBV)
        if np.isnan(value).all() and has_derived_columns and np.nan_to_num(catalogue[MEAN][rows]).any():
            fill(rows, {key: np.nan_to_num(catalogue[key][rows]) for key in DERIVED if key in catalogue.columns})
            continue
        if np.isnan(value).all():
            raise _missing_reddening_error(catalogue, name)
        is_in_ladder = rows is not in_field and name not in model.anchors
        fill(rows, _shrunk_to_the_mean(value, in_group.known_error) if is_in_ladder else _unshrunk_columns(value))
        estimated |= rows & (EBV is None)
        stated |= {} if EBV is None else {name: EBV}
    uses_dust_law = np.sum(in_field & ~np.isnan(measured.value)) >= _MIN_STARS_FOR_DUST_LAW
    if uses_dust_law:
        distance = fiducial_distances(with_kept(catalogue, columns), model)
        field_reddening = MeasuredReddening(*(column[in_field] for column in measured))
        fill(
            in_field,
            _shrunk_columns(field_reddening, distance[in_field], catalogue["l"][in_field], catalogue["b"][in_field]),
        )
    notes = _notes(model, measured, estimated, bool(uses_dust_law))
    notes += [f"Stars of {name} without an E(B−V) of their own take {EBV:g}." for name, EBV in stated.items()]
    return with_notes(with_kept(catalogue, columns), *notes)


def _with_reddening_from_bands(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return the catalogue with each star's pilot E(B−V), and with what that adds to the distance prior."""
    if catalogue.truth and set(DERIVED) <= catalogue.columns.keys():  # a mock's parallaxes were drawn with these
        return catalogue
    reddening = catalogue[PILOT_EBV]
    columns = {key: np.zeros(len(catalogue)) for key in DERIVED} | {MEAN: reddening}
    in_field = np.isin(catalogue["population"], list(model.campaigns))
    if in_field.sum() < _MIN_STARS_FOR_DUST_LAW or model.likelihood != "conditional":
        return with_kept(catalogue, columns)
    field = catalogue.select(in_field)
    none = np.zeros(len(field))
    measured = MeasuredReddening(field[PILOT_EBV], none, none + _MAX_PILOT_ERROR, none == 0)
    shrunk = _shrunk_columns(
        measured, fiducial_distances(with_kept(catalogue, columns), model)[in_field], field["l"], field["b"]
    )
    for key in FROM_REDDENING:
        columns[key][in_field] = shrunk[key]
    return with_notes(with_kept(catalogue, columns), _DUST_LAW_NOTE)


def fiducial_distances(catalogue: Catalogue, model: Model) -> Array:
    """Return each campaign star's distance in kpc from the fiducial relation, and 1 for all other stars."""
    distance = np.ones(len(catalogue))
    for name in model.campaigns:
        ln_distance = fiducial_ln_distance(model, name, stars_of(catalogue, name))
        distance[catalogue["population"] == name] = np.exp(np.clip(ln_distance, -9, 9))
    return distance
