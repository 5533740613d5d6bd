"""Templates for trends of the residuals with a catalogue's extra columns: reddening, bands, RUWE, labels and others."""

import numpy as np

from simulator.catalogue import Catalogue, Stars, kept_in
from simulator.components import clusters
from simulator.components.bands import band_columns
from simulator.components.colours import GALAXY_EBV
from simulator.components.distances import photometric_distance, prepare_stars
from simulator.components.population import field_of
from simulator.components.reddening import DERIVED, from_pivot_of, measured_reddening
from simulator.model.description import Model
from simulator.model.terms.reddening import MEAN
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values

REDDENING = "reddening"
_MIN_STARS = 5  # that have a value in a column, or that share a label
_MAX_LABELS = 6
_MIN_UNABSORBED = 0.05  # a template is dropped if projecting out the fitted terms leaves less of its norm
_PROXY_CORRELATION = 0.99  # a column with a higher rank correlation to the parallax is a proxy for it


def reddening_axis(model: Model, catalogue: Catalogue) -> Array | None:
    """Return each star's E(B−V), or else its colour minus the linear trend with period, or None if there is neither."""
    from_pivot = from_pivot_of(catalogue, model)
    blank = np.full(len(catalogue), np.nan)
    in_field = np.isin(catalogue["population"], list(model.campaigns))
    if model.bands:
        return catalogue[MEAN]
    for column in (
        measured_reddening(catalogue, from_pivot, model.reddening).value,
        catalogue.columns.get(MEAN, blank),
    ):
        if np.sum(in_field & ~np.isnan(column)) >= _MIN_STARS:
            return column
    colour = catalogue.columns.get("colour", blank)
    if (known := in_field & ~np.isnan(colour)).sum() < _MIN_STARS:
        return None
    line = np.column_stack([np.ones(len(colour)), from_pivot])
    return colour - line @ np.linalg.lstsq(line[known], colour[known])[0]


def _ranks(column: Array) -> Array:
    """Return ranks scaled to run from −1 to 1. Ties share a rank, and a missing value gets 0."""
    known = np.sort(column[~np.isnan(column)])
    positions = np.searchsorted(known, column, "left") + np.searchsorted(known, column, "right")
    return np.where(np.isnan(column), 0.0, positions / max(len(known), 1) - 1)


def _is_parallax_proxy(column: Array, stars: Catalogue) -> bool:
    """Return whether a column is ranked like the parallax or its signal-to-noise, as a parallax distance would be.

    Such a column would trend with the residuals under any model.
    """
    ranks = _ranks(column)
    for parallax_ranks in map(_ranks, (stars["parallax"], stars["parallax"] / stars["parallax_err"])):
        if abs(ranks @ parallax_ranks) > _PROXY_CORRELATION * np.linalg.norm(ranks) * np.linalg.norm(parallax_ranks):
            return True
    return False


def trend_axes(model: Model, catalogue: Catalogue, name: str) -> dict[str, Array]:
    """Return the columns in which to look for trends of one campaign's residuals."""
    member = catalogue["population"] == name
    derived_by_terms = {key for term in model.further_terms for key in term.copied if key not in term.table_columns}
    skipped = {
        *DERIVED,
        *derived_by_terms,
        *band_columns(model),
        GALAXY_EBV,
        "EBV",
        "EBV_err",
        clusters.NUMBER,
        "cluster",
    }
    axes = {key: column[member] for key, column in kept_in(catalogue).items() if key not in skipped}
    stars = catalogue.select(member)
    axes = {
        key: values for key, values in axes.items() if values.dtype.kind != "f" or not _is_parallax_proxy(values, stars)
    }
    if (reddening := reddening_axis(model, catalogue)) is not None:
        axes[REDDENING] = reddening[member]
    return axes


def _templates(column: Array, by_magnitude: Array, by_parallax: Array) -> list[Array]:
    """Return the patterns that the residuals would show if the magnitude or parallax offset depended on the column.

    `by_magnitude` and `by_parallax` are the derivatives of the standardised residuals with respect to those two.
    """
    if column.dtype.kind != "f":
        labels, counts = np.unique(column, return_counts=True)
        commonest = [labels[i] for i in np.argsort(-counts)[:_MAX_LABELS] if counts[i] >= _MIN_STARS]
        return [by_magnitude * (column == label) for label in commonest]
    if np.sum(~np.isnan(column)) < _MIN_STARS or not np.nanstd(column) > 0:
        return []
    standard = np.clip(np.nan_to_num((column - np.nanmean(column)) / np.nanstd(column)), -4, 4)
    rank = _ranks(column)
    return [by_magnitude * standard, by_magnitude * standard**2, by_parallax * rank, by_parallax * rank**2]


def directions(model: Model, name: str, values: Values, stars: Stars, axes: dict[str, Array]) -> dict[str, Array]:
    """Return each axis's unit trend templates, (stars, templates), with the fitted terms projected out."""
    if not axes:
        return {}
    field = field_of(model, name)
    stars = prepare_stars(model, name, stars)
    ordinary = photometric_distance(field, values, stars)[0]
    photometric = np.exp(-np.clip(ordinary.mean, -9, 9))
    by_parallax = 1 / np.sqrt(ordinary.variance * photometric**2 + field.distance.parallax_error(values, stars) ** 2)
    by_magnitude = LN_DISTANCE_PER_MAG * photometric * by_parallax
    fitted = [
        by_magnitude * term for key, term in field.photometry.regressors(values, stars).items() if model.is_free(key)
    ]
    fitted += [by_parallax * term for key, term in field.distance.offset.columns(stars).items() if model.is_free(key)]
    basis = np.reshape(fitted, (len(fitted), len(photometric))).T
    by_axis = {}
    for key, column in axes.items():
        if templates := _templates(column, by_magnitude, by_parallax):
            original = np.transpose(templates)
            projected = original - basis @ np.linalg.lstsq(basis, original)[0]
            norm = np.linalg.norm(projected, axis=0)
            if (is_new := norm > _MIN_UNABSORBED * np.linalg.norm(original, axis=0)).any():
                by_axis[key] = projected[:, is_new] / norm[is_new]
    return by_axis
