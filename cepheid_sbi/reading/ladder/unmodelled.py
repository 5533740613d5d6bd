"""Reports the model terms and table columns that the likelihood of the ladder's galaxies ignores."""

from collections.abc import Iterator

import numpy as np

from cepheid_sbi.reading.identity import some_of
from cepheid_sbi.reading.omissions.unapplied_terms import galaxies_changed_by, list_galaxies_with_nonzero
from simulator.catalogue import Catalogue, definition_of, with_notes, with_warnings
from simulator.components.bands import measures_reddening
from simulator.components.reddening import from_pivot_of, has_reddening_term, measured_reddening, single_band_clause
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.support.errors import InputError
from simulator.support.spelling import option
from simulator.systems.equations import upper_rungs
from simulator.systems.indicators import GROUND, ladder_section

_MIN_VARIANCE_RATIO = 2.0  # of the E(B−V) to their errors; below it, a star has more of the mean than of its own value
_CORRECTION_ADVICE = "Correct their magnitudes for it before the fit."
_REDDENING_ADVICE = f'To model it, list "{HOSTS}" among the `populations` of [reddening].'


def _shared_reddening_warnings(stars: Catalogue, model: Model) -> Iterator[str]:
    """Warn of the galaxies whose stars mostly take their mean E(B−V), the error of which the ladder ignores."""
    measured = measured_reddening(stars, from_pivot_of(stars, model), model.reddening)
    known = {name: (stars["population"] == name) & ~np.isnan(measured.value) for name in stars.counts}
    if shared := [
        name
        for name, rows in known.items()
        if rows.any() and measured.value[rows].var() < _MIN_VARIANCE_RATIO * np.mean(measured.known_error[rows] ** 2)
    ]:
        yield (
            f"The E(B−V) of the stars of {some_of(shared)} hardly vary beyond their errors, so they take their "
            "galaxy's mean, whose error is not propagated to its modulus. Add `leak` times that error in quadrature to "
            "the errors of the galaxy's supernovae."
        )


def _reddening_warnings(stars: Catalogue, model: Model) -> Iterator[str]:
    """Yield warnings about extinction that the ladder ignores, and refuse reddened single-band magnitudes."""
    if model.bands:
        if lacking := [name for name in stars.counts if name not in stars["population"][measures_reddening(stars)]]:
            yield (
                f"The stars of {some_of(lacking)} have one band and no E(B−V), so they take the mean reddening of the "
                "ladder's galaxies. Any difference from it biases H0. Give them a second band, or an E(B−V)."
            )
        return
    EBV = stars.columns.get("EBV", np.full(len(stars), np.nan))
    reddened = list_galaxies_with_nonzero(stars, EBV)
    if has_reddening_term(model, HOSTS):
        yield from _shared_reddening_warnings(stars, model)
        return
    if not definition_of(stars).is_single_band:
        if reddened and definition_of(stars).coefficient is None:
            yield (
                f"{single_band_clause(stars)}, and the ladder does not use the E(B−V) of {reddened}. If it is a "
                f"single band, their extinction biases H0. {_REDDENING_ADVICE}"
            )
        elif reddened and model.reddening:
            yield (
                f"[reddening] does not apply to the ladder's galaxies, so the E(B−V) of {reddened} is not used. "
                f"{_REDDENING_ADVICE}"
            )
        return
    remedy = (
        f"{_REDDENING_ADVICE} Or build a Wesenheit magnitude with {option('wesenheit')}, or correct these magnitudes "
        "for extinction and set their E(B−V) to 0. "
        f"For a table that holds no other stars, that is {option('column', 'EBV=0')}"
    )
    if reddened:
        raise InputError(
            f"{single_band_clause(stars)}, and the ladder does not use the E(B−V) of "
            f"{reddened}, so their extinction would bias H0. {remedy}"
        )
    if unknown := list_galaxies_with_nonzero(stars, np.isnan(EBV)):
        yield (
            f"{single_band_clause(stars)}, and the ladder takes {unknown} as unreddened, "
            f"so any extinction there biases H0. {remedy}"
        )


def _term_warnings(stars: Catalogue, model: Model) -> Iterator[str]:
    """Yield a warning for each term or covariate that would change the ladder's galaxies but does not apply to them."""
    for path, term in model.term_tables:
        if not term.applies_to(HOSTS, False) and (changed := galaxies_changed_by(term, stars, model)):
            can_apply = term.target == "magnitude" and not term.is_directional
            remedy = f'To apply it there, list "{HOSTS}" among its `populations`.' if can_apply else _CORRECTION_ADVICE
            table = ".".join(path)
            yield f"[{table}] does not apply to the ladder's galaxies, though it would change {changed}. {remedy}"
    for column in model.covariates:
        if measured := list_galaxies_with_nonzero(stars, stars.columns.get(column, 0.0)):
            yield (
                f"[covariates.{column}] does not apply to the ladder's galaxies, though the catalogue has that column "
                f"for {measured}. {_CORRECTION_ADVICE}"
            )


def _approximation_notes(stars: Catalogue, model: Model) -> Iterator[str]:
    if model.outliers and not ladder_section(model).hosts.outliers:
        yield "[outliers] applies to the Milky Way alone. For the ladder's galaxies, add [ladder.hosts.outliers]."
    if galaxies := list_galaxies_with_nonzero(stars, stars.columns.get("OH_err", 0.0)):
        yield f"The ladder takes the metallicities of {galaxies} as exact, so their errors are not used."
    is_from_the_ground = stars.columns.get(GROUND, np.zeros(len(stars))) == 1
    if ladder_section(model).ground_offset is None and (
        galaxies := list_galaxies_with_nonzero(stars, is_from_the_ground)
    ):
        yield f"The model has no ladder.ground_offset, so the ground-based stars of {galaxies} have no offset."


def with_ladder_warnings(catalogue: Catalogue, model: Model) -> Catalogue:
    """Warn of each term or column that the ladder's galaxies ignore, and refuse reddened single-band magnitudes."""
    if not model.ladder:
        return catalogue
    stars = upper_rungs(model, catalogue)
    catalogue = with_notes(catalogue, *_approximation_notes(stars, model))
    return with_warnings(catalogue, *_reddening_warnings(stars, model), *_term_warnings(stars, model))
