"""Reports the model terms and table columns that the likelihood of the ladder's galaxies ignores."""

from collections.abc import Iterator

import numpy as np

from cepheid_sbi.reading.omissions.unapplied_terms import galaxies_changed_by, list_galaxies_with_nonzero
from simulator.catalogue import Catalogue, definition_of, with_notes, with_warnings
from simulator.components.reddening import single_band_clause
from simulator.ladder.rungs import GROUND, ladder_section, upper_rungs
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.support.errors import InputError
from simulator.support.spelling import option

_CORRECTION_ADVICE = "Correct their magnitudes for it before the fit."


def _reddening_warnings(stars: Catalogue, model: Model) -> Iterator[str]:
    """Yield warnings about extinction that the ladder ignores, and refuse reddened single-band magnitudes."""
    EBV = stars.columns.get("EBV", np.full(len(stars), np.nan))
    reddened = list_galaxies_with_nonzero(stars, EBV)
    if not definition_of(stars).is_single_band:
        if reddened and definition_of(stars).coefficient is None:
            yield (
                f"{single_band_clause(stars)}, and the ladder cannot use the E(B−V) of {reddened}. If it is a single "
                f"band, their extinction biases H0. {_CORRECTION_ADVICE}"
            )
        elif reddened and model.reddening:
            yield (
                f"[reddening] does not apply to the ladder's galaxies, so the E(B−V) of {reddened} is not used. "
                f"{_CORRECTION_ADVICE}"
            )
        return
    remedy = (
        f"Build a Wesenheit magnitude with {option('wesenheit')}, or correct these magnitudes for extinction and set "
        f"their E(B−V) to 0. For a table that holds no other stars, that is {option('column', 'EBV=0')}"
    )
    if reddened:
        raise InputError(
            f"{single_band_clause(stars)}, and the ladder cannot use the E(B−V) of "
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
            could_apply = term.model_copy(update={"populations": None}).applies_to(HOSTS, False)
            remedy = "To apply it everywhere, remove its `populations`." if could_apply else _CORRECTION_ADVICE
            table = ".".join(path)
            yield f"[{table}] does not apply to the ladder's galaxies, though it would change {changed}. {remedy}"
    for column in model.covariates:
        if measured := list_galaxies_with_nonzero(stars, stars.columns.get(column, 0.0)):
            yield (
                f"[covariates.{column}] does not apply to the ladder's galaxies, though the catalogue has that column "
                f"for {measured}. {_CORRECTION_ADVICE}"
            )


def _approximation_notes(stars: Catalogue, model: Model) -> Iterator[str]:
    if model.outliers:
        yield "[outliers] applies to the Milky Way alone. No Cepheid of the ladder's galaxies is taken as an outlier."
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
