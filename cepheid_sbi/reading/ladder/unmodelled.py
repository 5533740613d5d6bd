"""Reports the model terms and table columns that the likelihood of the ladder's galaxies ignores."""

from collections.abc import Iterator

import numpy as np

from cepheid_sbi.reading.omissions.unapplied_terms import galaxies_changed_by, list_galaxies_with_nonzero
from simulator.catalogue import Catalogue, definition_of, with_notes, with_warnings
from simulator.components.reddening import as_a_single_band
from simulator.ladder.rungs import GROUND, table_of, upper_rungs
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.support.errors import InputError
from simulator.support.spelling import option

_CORRECT_THEM = "Correct their magnitudes for it before the fit."


def _of_reddening(stars: Catalogue, model: Model) -> Iterator[str]:
    EBV = stars.columns.get("EBV", np.full(len(stars), np.nan))
    reddened = list_galaxies_with_nonzero(stars, EBV)
    if not definition_of(stars).is_single_band:
        if reddened and definition_of(stars).coefficient is None:
            yield (
                f"{as_a_single_band(stars)}, and the ladder cannot use the E(B−V) of {reddened}. If it is a single "
                f"band, their extinction biases H0. {_CORRECT_THEM}"
            )
        elif reddened and model.reddening:
            yield (
                f"[reddening] does not apply to the ladder's galaxies, so the E(B−V) of {reddened} is not used. "
                f"{_CORRECT_THEM}"
            )
        return
    mend = (
        f"Build a Wesenheit magnitude with {option('wesenheit')}, or correct these magnitudes for extinction and set "
        f"their E(B−V) to 0. For a table that holds no other stars, that is {option('column', 'EBV=0')}"
    )
    if reddened:
        raise InputError(
            f"{as_a_single_band(stars)}, and the ladder cannot use the E(B−V) of "
            f"{reddened}, so their extinction would bias H0. {mend}"
        )
    if unknown := list_galaxies_with_nonzero(stars, np.isnan(EBV)):
        yield (
            f"{as_a_single_band(stars)}, and the ladder takes {unknown} as unreddened, "
            f"so any extinction there biases H0. {mend}"
        )


def _of_terms(stars: Catalogue, model: Model) -> Iterator[str]:
    for path, term in model.term_tables:
        if not term.applies_to(HOSTS, False) and (changed := galaxies_changed_by(term, stars, model)):
            could_apply = term.model_copy(update={"populations": None}).applies_to(HOSTS, False)
            mend = "To apply it everywhere, remove its `populations`." if could_apply else _CORRECT_THEM
            table = ".".join(path)
            yield f"[{table}] does not apply to the ladder's galaxies, though it would change {changed}. {mend}"
    for column in model.covariates:
        if measured := list_galaxies_with_nonzero(stars, stars.columns.get(column, 0.0)):
            yield (
                f"[covariates.{column}] does not apply to the ladder's galaxies, though the catalogue has that column "
                f"for {measured}. {_CORRECT_THEM}"
            )


def _approximations(stars: Catalogue, model: Model) -> Iterator[str]:
    if model.outliers:
        yield "[outliers] applies to the Milky Way alone. No Cepheid of the ladder's galaxies is taken as an outlier."
    if galaxies := list_galaxies_with_nonzero(stars, stars.columns.get("OH_err", 0.0)):
        yield f"The ladder takes the metallicities of {galaxies} as exact, so their errors are not used."
    is_from_the_ground = stars.columns.get(GROUND, np.zeros(len(stars))) == 1
    if table_of(model).ground_offset is None and (galaxies := list_galaxies_with_nonzero(stars, is_from_the_ground)):
        yield f"The model has no ladder.ground_offset, so the ground-based stars of {galaxies} have no offset."


def with_unmodelled_parts_named(catalogue: Catalogue, model: Model) -> Catalogue:
    """Warn of each term or column that the ladder's galaxies ignore, and refuse reddened single-band magnitudes."""
    if not model.ladder:
        return catalogue
    stars = upper_rungs(model, catalogue)
    catalogue = with_notes(catalogue, *_approximations(stars, model))
    return with_warnings(catalogue, *_of_reddening(stars, model), *_of_terms(stars, model))
