"""The residuals' trends with the columns that a catalogue keeps: reddening, bands, RUWE, labels and the user's own."""

import numpy as np

from simulator.catalogue import Catalogue, Stars, kept_in
from simulator.components import clusters
from simulator.components.photometry import in_context, photometric_distance
from simulator.components.population import field_of
from simulator.components.reddening import DERIVED, from_pivot_of, measured_reddening
from simulator.model.description import Model
from simulator.model.terms.reddening import MEAN
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values

REDDENING = "reddening"
_FEWEST_STARS = 5  # with a value, or with one label
_MOST_LABELS = 6
_ABSORBED = 0.05  # of a trend; with less left, the model's own terms have taken it up
_AS_THE_PARALLAX = 0.99  # a rank correlation


def reddening_axis(model: Model, catalogue: Catalogue) -> Array | None:
    """E(B−V) or, for a colour that we have no relation for, that colour less its trend with period."""
    from_pivot = from_pivot_of(catalogue, model)
    blank = np.full(len(catalogue), np.nan)
    in_field = np.isin(catalogue["population"], list(model.campaigns))
    for column in (
        measured_reddening(catalogue, from_pivot, model.reddening).value,
        catalogue.columns.get(MEAN, blank),
    ):
        if np.sum(in_field & ~np.isnan(column)) >= _FEWEST_STARS:
            return column
    colour = catalogue.columns.get("colour", blank)
    if (known := in_field & ~np.isnan(colour)).sum() < _FEWEST_STARS:
        return None
    line = np.column_stack([np.ones(len(colour)), from_pivot])
    return colour - line @ np.linalg.lstsq(line[known], colour[known])[0]


def _ranks(column: Array) -> Array:
    """From −1 to 1, with equal values equal, and 0 for a blank."""
    known = np.sort(column[~np.isnan(column)])
    places = np.searchsorted(known, column, "left") + np.searchsorted(known, column, "right")
    return np.where(np.isnan(column), 0.0, places / max(len(known), 1) - 1)


def _repeats_the_parallax(column: Array, stars: Catalogue) -> bool:
    """A column such as a distance from the parallax would trend with the residuals under any model."""
    ranks = _ranks(column)
    for own in map(_ranks, (stars["parallax"], stars["parallax"] / stars["parallax_err"])):
        if abs(ranks @ own) > _AS_THE_PARALLAX * np.linalg.norm(ranks) * np.linalg.norm(own):
            return True
    return False


def axes_of(model: Model, catalogue: Catalogue, name: str) -> dict[str, Array]:
    """The columns of one campaign against which to look."""
    member = catalogue["population"] == name
    made_by_terms = {key for term in model.further_terms for key in term.copied if key not in term.table_columns}
    skipped = {*DERIVED, *made_by_terms, "EBV", "EBV_err", clusters.NUMBER, "cluster"}
    axes = {key: column[member] for key, column in kept_in(catalogue).items() if key not in skipped}
    stars = catalogue.select(member)
    axes = {key: own for key, own in axes.items() if own.dtype.kind != "f" or not _repeats_the_parallax(own, stars)}
    if (reddening := reddening_axis(model, catalogue)) is not None:
        axes[REDDENING] = reddening[member]
    return axes


def _shapes(column: Array, by_magnitude: Array, by_parallax: Array) -> list[Array]:
    """How the residuals would move if the magnitudes, or the parallax offset, depended on the column."""
    if column.dtype.kind != "f":
        labels, counts = np.unique(column, return_counts=True)
        commonest = [labels[i] for i in np.argsort(-counts)[:_MOST_LABELS] if counts[i] >= _FEWEST_STARS]
        return [by_magnitude * (column == label) for label in commonest]
    if np.sum(~np.isnan(column)) < _FEWEST_STARS or not np.nanstd(column) > 0:
        return []
    standard = np.clip(np.nan_to_num((column - np.nanmean(column)) / np.nanstd(column)), -4, 4)
    rank = _ranks(column)
    return [by_magnitude * standard, by_magnitude * standard**2, by_parallax * rank, by_parallax * rank**2]


def directions(model: Model, name: str, values: Values, stars: Stars, axes: dict[str, Array]) -> dict[str, Array]:
    """For each axis, (stars, shapes): the trends that the model's own coefficients could not take up."""
    if not axes:
        return {}
    field = field_of(model, name)
    stars = in_context(model, name, stars)
    ordinary = photometric_distance(field, values, stars)[0]
    photometric = np.exp(-np.clip(ordinary.mean, -9, 9))
    by_parallax = 1 / np.sqrt(ordinary.variance * photometric**2 + field.distance.parallax_error(values, stars) ** 2)
    by_magnitude = LN_DISTANCE_PER_MAG * photometric * by_parallax
    true = {column: known.mean for column, known in field.relation.true_values(values, stars).items()}
    fitted = [by_magnitude * own for key, own in field.relation.columns(stars, true).items() if model.is_free(key)]
    fitted += [by_parallax * own for key, own in field.distance.offset.columns(stars).items() if model.is_free(key)]
    basis = np.reshape(fitted, (len(fitted), len(photometric))).T
    found = {}
    for key, column in axes.items():
        if shapes := _shapes(column, by_magnitude, by_parallax):
            whole = np.transpose(shapes)
            left = whole - basis @ np.linalg.lstsq(basis, whole)[0]
            size = np.linalg.norm(left, axis=0)
            if (is_new := size > _ABSORBED * np.linalg.norm(whole, axis=0)).any():
                found[key] = left[:, is_new] / size[is_new]
    return found
