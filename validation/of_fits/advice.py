"""The term or the cut that would mend each thing that the model check can find."""

import json
from collections.abc import Iterator

import numpy as np

from simulator.catalogue import Catalogue
from simulator.model.description import Model
from simulator.support.spelling import either, option
from validation.of_fits.column_trends import REDDENING
from validation.of_fits.residuals import COLUMN

_MOST_TRENDS = 3  # one fault shows along many axes, so only the strongest get advice
OF_A_LADDER = (
    "In the ladder, check that the errors include the intrinsic scatter, or set cepheid_scatter or supernova_scatter. "
    "For a trend with period, add a [slope_break] table; `validate robustness` shows what it does to H0."
)
RUWE_LIMITS = (1.4, 1.2)  # the second, for a sample that has had the usual cut
_KEPT_SHARE = 0.9  # of the stars, by the cut on reddening that is suggested


def _of_axes(model: Model) -> dict[str, str]:
    """Return the advice for a trend along each axis. It names no table that the model has already."""
    lacking = [f"[{key}]" for key in ("slope_break", "metallicity_slope") if getattr(model, key) is None]
    return {
        "period": "For the trend with period, check the modes, and "
        + ("move the period of [slope_break]." if model.slope_break else "add a [slope_break] table."),
        "slope": "For the slopes, fit one range of periods, "
        + (f"add {' or '.join(lacking)}, " if lacking else "")
        + "or declare a galaxy's limit as cuts.mW_max.",
        "metallicity": "For the trend with metallicity, add [labels] if the metallicities come from several sources"
        + ("." if model.metallicity_slope else ", or [metallicity_slope]."),
        "distance": "For the trend with distance, check that the parallaxes are corrected, and add a step or a slope "
        "in the parallax offset under [terms].",
        "position": "For the trend with position, "
        + ("give [sky_errors] more modes, or the other covariance." if model.sky_errors else "add [sky_errors]."),
    }


def _in_the_field(model: Model, catalogue: Catalogue, column: str) -> np.ndarray:
    """Return a column's values for the Milky Way's stars, without blanks."""
    values = catalogue.columns.get(column, np.full(len(catalogue), np.nan))
    return values[np.isin(catalogue["population"], list(model.campaigns)) & ~np.isnan(values)]


def _of_reddening(model: Model, catalogue: Catalogue) -> str:
    if model.reddening is None:
        return "Reddening is left in the magnitudes: add a [reddening] table, with leak = { normal = [0, 0.5] }."
    if model.reddening.curvature is None:
        return "For the trend with reddening, give [reddening] a curvature, or leave out the most reddened stars."
    listed = _in_the_field(model, catalogue, "EBV")
    example = f", as in {option('where', f'EBV<{np.quantile(listed, _KEPT_SHARE):.3g}')}" if len(listed) else ""
    return f"For the trend with reddening, leave out the most reddened stars{example}."


def _of_column(model: Model, catalogue: Catalogue, column: str) -> str:
    if column == "colour" and model.reddening and len(_in_the_field(model, catalogue, "EBV")):
        return (
            f"The trend with colour may come from the colours' errors, which go into the index. Fit the band alone, "
            f'with {option("band")}, or add a term under [terms] with column = "colour".'
        )
    if column in (REDDENING, "colour"):
        return _of_reddening(model, catalogue)
    quoted = json.dumps(column, ensure_ascii=False)
    if catalogue[column].dtype.kind != "f":
        labels = "more of its labels" if column in model.labels else "its labels"
        return f"For the trend with {column}, give {labels} offsets under [labels.{quoted}]."
    for limit in RUWE_LIMITS if column == "RUWE" else ():
        if np.any(_in_the_field(model, catalogue, column) > limit):
            return f"For the trend with RUWE, cut on it, as in {option('where', f'RUWE<{limit}')}."
    term = "another term" if any(term.column == column for term in model.terms.values()) else "a term"
    return f"For the trend with {column}, add {term} under [terms] with column = {quoted}, or cut on it."


def _of_trends(model: Model, catalogue: Catalogue, kinds: list[str]) -> Iterator[str]:
    if model.reddening is None and COLUMN + REDDENING in kinds:  # it makes trends with all else
        yield _of_reddening(model, catalogue)
        return
    of_axes = _of_axes(model)
    for kind in [kind for kind in kinds if kind in of_axes or kind.startswith(COLUMN)][:_MOST_TRENDS]:
        yield of_axes.get(kind) or _of_column(model, catalogue, kind.removeprefix(COLUMN))


def advice(model: Model, catalogue: Catalogue, kinds: list[str]) -> list[str]:
    """`kinds` are the tests that failed, worst first."""
    if not kinds:
        return []
    sentences = []
    if "sequences" in kinds:
        mend = f"Give the modes with {option('column', 'mode=NAME')}, and add an [overtones] table."
        mend = "Check the modes of the brightest outliers." if "mode" in catalogue.columns else mend
        sentences.append(f"Overtones that are not labelled as such make a second sequence. {mend}")
    if "cut" in kinds:
        sentences.append(
            "If the sample was cut on parallax, declare cuts.parallax_min or cuts.fractional_parallax_error_max."
        )
    if {"tails", "scatter"}.intersection(kinds):
        more = "or free f_parallax" if model.outliers else "free f_parallax, or add an [outliers] table"
        more += ", or give an anchor outliers of its own" if model.anchors else ""
        sentences.append(f"Check those stars' types, modes and photometry, {more}.")
    sentences += _of_trends(model, catalogue, kinds)
    if model.likelihood == "forward" and model.campaigns:
        propose = either("`cepheid-sbi model --from DATA`", "propose_model")
        sentences.append(f'Check the cuts; if you do not know them, use likelihood = "conditional", as {propose} does.')
    elif not sentences:
        sentences.append(
            "Check the units, the modes and the reddening, and fit parts of the sample to see which differ."
        )
    return list(dict.fromkeys(sentences))
