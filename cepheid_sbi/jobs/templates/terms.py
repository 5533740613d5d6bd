"""The optional terms of a model template: reddening if it can be measured, and other terms as commented-out tables."""

import json
from typing import NamedTuple

import numpy as np

from simulator.catalogue import Catalogue, candle_of, definition_of, kept_in
from simulator.components.reddening import DERIVED, measured_reddening
from simulator.model.terms.reddening import CURVATURE_PRIOR, LEAK_PRIOR, Reddening

_MIN_STARS = 30
_MIN_SPREAD = 0.03  # mag, of E(B−V) at fixed period; with less, `leak` is degenerate with the zero-point
_MIN_CURVATURE = 0.04  # mag/mag²
_MIN_CURVATURE_SD = 0.1  # extinction laws differ by about this
_MAX_LABELS = 10


class NormalPrior(NamedTuple):
    mean: float
    sd: float


_WESENHEIT_LEAK_PRIOR = NormalPrior(*LEAK_PRIOR["normal"])
SINGLE_BAND_LEAK_PRIOR = NormalPrior(1.5, 2.0)  # A / E(B−V) is 0.2 at 3.6 µm, and 4.2 in B


def measurable_reddening(stars: Catalogue, from_pivot: np.ndarray) -> tuple[np.ndarray, NormalPrior] | None:
    """Return each star's approximate E(B−V) and the prior on the residual extinction coefficient, `leak`.

    Return None for several bands, if no star has an E(B−V), or if the magnitude is an index and the stars cannot
    constrain `leak`.
    """
    reddening = measured_reddening(stars, from_pivot).value
    if stars.bands or not (known := ~np.isnan(reddening)).any():
        return None
    filled = np.where(known, reddening, np.nanmean(reddening))
    if definition_of(stars).is_single_band:  # a single band always needs the reddening term
        return filled, SINGLE_BAND_LEAK_PRIOR
    regressors = np.column_stack([np.ones(known.sum()), from_pivot[known]])
    spread = np.std(reddening[known] - regressors @ np.linalg.lstsq(regressors, reddening[known])[0])
    return (filled, _WESENHEIT_LEAK_PRIOR) if known.sum() >= _MIN_STARS and spread > _MIN_SPREAD else None


def curvature_prior(stars: Catalogue) -> NormalPrior | None:
    """Return the prior on the coefficient of E(B−V)², if the magnitude's passbands are wide enough to need one."""
    curvature = definition_of(stars).extinction_curvature
    if curvature is None or abs(curvature) < _MIN_CURVATURE:
        return None
    return NormalPrior(round(curvature, 3), max(round(abs(curvature), 3), _MIN_CURVATURE_SD))


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _label_example(catalogue: Catalogue) -> tuple[str, str]:
    """Return the name of a categorical column and its second most common label, or placeholders if there is none."""
    for key, column in kept_in(catalogue).items():
        labels, counts = np.unique(column, return_counts=True)
        if 1 < len(labels) <= _MAX_LABELS and (column.dtype.kind != "f" or np.all(column == np.round(column))):
            label = labels[np.argsort(-counts)[1]]
            return key, f"{label:.15g}" if column.dtype.kind == "f" else str(label)
    return "COLUMN", "LABEL"


def _magnitude_example(catalogue: Catalogue) -> str:
    """Return the column of the band that the magnitude was built from (the first kept column), or else "mW"."""
    kept = [key for key in kept_in(catalogue) if key not in DERIVED]
    return kept[0] if "colour" in kept[1:] and catalogue[kept[0]].dtype.kind == "f" else "mW"


def as_comments(catalogue: Catalogue, reddening: Reddening | None) -> str:
    """Return optional terms as commented-out TOML, valid once uncommented and any COLUMN or LABEL is filled in."""
    column, label = _label_example(catalogue)
    brightness = _magnitude_example(catalogue)
    reddening_table = (
        []
        if reddening or catalogue.bands
        else [f"[reddening]  # needs a column of colour or E(B−V)\nleak = {{ normal = {LEAK_PRIOR['normal']} }}"]
    )
    tables = [
        *reddening_table,
        f"[slope_break]\nperiod = {10 ** candle_of(catalogue).pivot:.3}\nchange = {{ normal = [0, 1] }}",
        "[metallicity_slope]\ncoefficient = { normal = [0, 1] }",
        f'[labels.{_quoted(column)}]  # or adds_to = "metallicity"\n'
        f"offsets = {{ {_quoted(label)} = {{ normal = [0, 0.3] }} }}",
        f'[terms.faint_step]  # or shape = "slope", or adds_to = "magnitude"; any column will do\n'
        f'column = {_quoted(brightness)}\nadds_to = "parallax_offset"\nshape = "step"\n'
        f"at = {np.nanmedian(catalogue[brightness]):.1f}\ncoefficient = {{ normal = [0, 30] }}",
    ]
    lines = [
        "",
        "## Further terms. To add one, remove the # from its lines. `compare` tests whether the data need the term.",
    ]
    if reddening:
        curvature = (
            f"curvature = {{ normal = {CURVATURE_PRIOR['normal']} }} and " if reddening.curvature is None else ""
        )
        lines.append(f"## [reddening] also takes {curvature}scatter = {{ uniform = [0, 0.3] }}.")
    for table in tables:
        lines += ["", *(f"# {line}" for line in table.split("\n"))]
    return "\n".join(lines) + "\n"
