"""The term or the cut that would mend each thing that the model check can find."""

import json
from collections.abc import Iterator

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
_OF_AXES = {
    "period": "For the trend with period, check the modes, and add a [slope_break] table.",
    "slope": (
        "For the slopes, fit one range of periods, declare a galaxy's limit as cuts.mW_max, or add [slope_break] or "
        "[metallicity_slope]."
    ),
    "metallicity": (
        "For the trend with metallicity, add [labels] if the metallicities come from several sources, or "
        "[metallicity_slope]."
    ),
    "distance": (
        "For the trend with distance, check that the parallaxes are corrected, and add a step or a slope in the "
        "parallax offset under [terms]."
    ),
    "position": "For the trend with position, add [sky_errors].",
}


def _of_reddening(model: Model) -> str:
    if model.reddening is None:
        return "Reddening is left in the magnitudes: add a [reddening] table, with leak = { normal = [0, 0.5] }."
    if model.reddening.curvature is None:
        return "For the trend with reddening, give [reddening] a curvature, or leave out the most reddened stars."
    return f"For the trend with reddening, leave out the most reddened stars, as in {option('where', 'EBV<1')}."


def _of_column(model: Model, catalogue: Catalogue, column: str) -> str:
    if column in (REDDENING, "colour"):
        return _of_reddening(model)
    if column == "RUWE":
        return f"For the trend with RUWE, cut on it, as in {option('where', 'RUWE<1.4')}."
    quoted = json.dumps(column, ensure_ascii=False)
    if catalogue[column].dtype.kind != "f":
        return f"For the trend with {column}, give its labels offsets under [labels.{quoted}]."
    return f"For the trend with {column}, add a term under [terms] with column = {quoted}, or cut on it."


def _of_trends(model: Model, catalogue: Catalogue, kinds: list[str]) -> Iterator[str]:
    if model.reddening is None and COLUMN + REDDENING in kinds:  # it makes trends with all else
        yield _of_reddening(model)
        return
    for kind in [kind for kind in kinds if kind in _OF_AXES or kind.startswith(COLUMN)][:_MOST_TRENDS]:
        yield _OF_AXES.get(kind) or _of_column(model, catalogue, kind.removeprefix(COLUMN))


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
