"""Matches a catalogue's raw supernovae to the model's [ladder.supernovae]."""

import numpy as np

from cepheid_sbi.reading.identity import some_of
from simulator.catalogue import Catalogue, with_notes, with_warnings
from simulator.measurements import MASS, SUPERNOVAE, SURVEY, Measurements
from simulator.model.description import Model
from simulator.model.supernovae import LightCurveModel, share_of
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import either, option
from simulator.systems.indicators import ladder_section, with_rows

_MAX_WIDTHS = 6.0  # a supernova that is further beyond a limit is impossible
_FEWEST = 15  # supernovae whose stretches show which fitter gave them
_MAX_FROM_PIVOT = 3.0  # in standard deviations of the stretches


def refuse_a_mismatch(catalogue: Catalogue, model: Model) -> None:
    """Refuse raw supernovae under a model of standardised ones, and the reverse."""
    if not ((supernovae := catalogue.supernovae) and model.ladder):
        return
    if supernovae.is_raw and (is_standardised := np.isnan(supernovae["x1"])).any():
        raise InputError(
            "The catalogue has raw supernovae, and standardised ones too: "
            f"{some_of(supernovae['name'][is_standardised])}. Give one kind alone."
        )
    if supernovae.is_raw and not model.ladder.supernovae:
        propose = either("`cepheid-sbi model --from DATA`", "propose_model")
        raise InputError(
            "The supernovae are raw light-curve fits, and the model has no [ladder.supernovae] to standardise them. "
            f"Write a model with {propose}."
        )
    if model.ladder.supernovae and not supernovae.is_raw:
        raise InputError(
            "The supernovae are standardised already, and may be corrected for selection, so [ladder.supernovae] would "
            f"correct them twice. Remove that table, or read the raw magnitudes, as with "
            f"{option('supernova-column', 'mB=mB')}"
        )


def within_cuts(catalogue: Catalogue, model: Model) -> Catalogue:
    """Drop the raw supernovae whose stretch or colour fails their survey's cut."""
    if not ((table := ladder_section(model).light_curves) and (supernovae := catalogue.supernovae)):
        return catalogue
    kept = np.ones(len(supernovae), bool)
    for key in ("x1", "c"):
        if (ends := table.ranges(f"{key}_range", supernovae[SURVEY])) is None:
            continue
        if (outside := kept & ((supernovae[key] < ends[0]) | (supernovae[key] > ends[1]))).any():
            listed = some_of(supernovae["name"][outside])
            catalogue = with_notes(catalogue, f"Left out {outside.sum()} supernovae outside {key}_range: {listed}.")
        kept &= ~outside
    if not kept.any():
        raise InputError("No supernova is within x1_range and c_range. Change them under [ladder.supernovae].")
    return with_rows(catalogue, {SUPERNOVAE: kept})


def _refuse_supernovae_beyond_limits(supernovae: Measurements, table: LightCurveModel, model: Model) -> None:
    for limit, member in table.rows_by_limit(supernovae):
        faintest = model.range_of(limit.at)[1] + _MAX_WIDTHS * model.range_of(limit.width)[1]
        if (beyond := member & (supernovae["mB"] > faintest)).any():
            raise InputError(
                f"{some_of(supernovae['name'][beyond])} are too faint to have passed {limit.at} under "
                "[ladder.supernovae]. Change that limit or its width, or lower the top of ladder.redshifts."
            )


def is_a_stretch_factor(stretches: np.ndarray) -> bool:
    """Return whether stretches are near 1, as a stretch factor and Δm15 are, and so are not SALT's x1."""
    return bool(np.median(stretches) > 0.6 and stretches.std() < 0.45)


def _refuse_mixed_stretches(supernovae: Measurements) -> None:
    names, counts = np.unique(supernovae[SURVEY], return_counts=True)
    by_kind = {
        is_a_stretch_factor(supernovae["x1"][supernovae[SURVEY] == name]): name for name in names[counts >= _FEWEST]
    }
    if len(by_kind) > 1:
        raise InputError(
            f"The survey '{by_kind[True]}' has a stretch factor near 1, and '{by_kind[False]}' has SALT's x1. One "
            "relation cannot standardise both, so fit all the light curves with one fitter."
        )


def checked(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return the matched catalogue with notes and warnings on what [ladder.supernovae] needs and does not find."""
    if not ((table := ladder_section(model).light_curves) and (supernovae := catalogue.supernovae)):
        return catalogue
    _refuse_supernovae_beyond_limits(supernovae, table, model)
    _refuse_mixed_stretches(supernovae)
    if table.mass_step is not None or table.mass_slope is not None:
        if (unknown := np.isnan(supernovae[MASS])).all():
            raise InputError(
                "[ladder.supernovae] has a term in host mass, and no supernova has one. Remove the term, or name the "
                f"column with {option('supernova-column', 'mass=NAME')}"
            )
        if unknown.any():
            listed = some_of(supernovae["name"][unknown])
            catalogue = with_notes(
                catalogue, f"{unknown.sum()} hosts have no mass, and are given mass_pivot: {listed}."
            )
    for name in (name for name in table.surveys if not share_of(name, supernovae.columns).any()):
        known = suggest(name, np.unique(supernovae[SURVEY]))
        catalogue = with_warnings(
            catalogue, f"No usable supernova is from the survey {name}, so surveys.{name} has no effect. {known}"
        )
    stretch = supernovae["x1"]
    if len(stretch) >= _FEWEST and abs(stretch.mean() - table.stretch_pivot) > _MAX_FROM_PIVOT * stretch.std():
        catalogue = with_warnings(
            catalogue,
            f"The stretches are near {stretch.mean():.2f}, and stretch_pivot is {table.stretch_pivot:g}, so the priors "
            "of [ladder.supernovae] may be meant for another light-curve fitter.",
        )
    return catalogue
