"""Selects a model's stars by pulsation mode. Only the fundamental mode follows the main relation."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.quantities.spellings import FIRST_OVERTONE, FUNDAMENTAL, UNKNOWN
from cepheid_sbi.reading.quantities.types import mode_counts
from simulator.catalogue import Catalogue, with_notes, with_warnings
from simulator.model.description import Model
from simulator.support.errors import InputError
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from simulator.support.spelling import either, option


def is_fundamental(catalogue: Catalogue) -> np.ndarray:
    """Mark the fundamental-mode stars, including those of unknown mode."""
    return np.isin(catalogue["mode"], (FUNDAMENTAL, UNKNOWN))


def _drop_modes(catalogue: Catalogue, dropped: np.ndarray) -> Catalogue:
    if not dropped.any():
        return catalogue
    listed = mode_counts(catalogue["mode"][dropped], catalogue["name"][dropped])
    if dropped.all():
        raise InputError(f"No star is of a mode that the model describes: there are {listed}. See [overtones].")
    return with_notes(catalogue.select(~dropped), f"Left out {dropped.sum()} stars of other modes or types: {listed}.")


def split_by_mode(catalogue: Catalogue, populations: Collection[str]) -> Catalogue:
    """Move first overtones from population X to X_1O if that is in `populations`, and drop other non-fundamentals."""
    has_suffix = np.char.endswith(catalogue["population"], OVERTONE_SUFFIX)
    target = np.where(has_suffix, catalogue["population"], np.char.add(catalogue["population"], OVERTONE_SUFFIX))
    moved = (catalogue["mode"] == FIRST_OVERTONE) & np.isin(target, list(populations))
    columns = {**catalogue.columns, "population": np.where(moved, target, catalogue["population"])}
    return _drop_modes(replace(catalogue, columns=columns), ~(moved | is_fundamental(catalogue)))


def _has_only_conditional_anchors(model: Model) -> bool:
    return not model.campaigns and all(anchor.conditional for anchor in model.anchors.values())


def select_modes(model: Model, catalogue: Catalogue) -> Catalogue:
    """Return the stars whose modes the model describes, with first overtones in their own populations.

    A forward model without [overtones] treats every period as fundamental, since it may have been converted already.
    """
    if "mode" not in catalogue.columns:
        return catalogue
    if model.overtones or model.likelihood == "conditional" or _has_only_conditional_anchors(model):
        overtones = [name for name in model.populations if model.is_overtone(name)]
        if model.ladder and model.ladder.hosts.first_overtones:
            galaxies = catalogue.counts.keys() - model.populations.keys()
            overtones += [name.removesuffix(OVERTONE_SUFFIX) + OVERTONE_SUFFIX for name in galaxies]
        return split_by_mode(catalogue, overtones)
    catalogue = _drop_modes(catalogue, (catalogue["mode"] == FIRST_OVERTONE) & catalogue._overtone_periods)
    if not (others := ~is_fundamental(catalogue)).any():
        return catalogue
    return with_warnings(
        catalogue,
        f"{others.sum()} overtone or other pulsators follow another relation, and this model fits them as fundamental "
        f"ones. Add an [overtones] table, as {either('`cepheid-sbi model --from DATA`', 'propose_model')} does, or "
        f"keep the fundamental mode with {option('where')}",
    )
