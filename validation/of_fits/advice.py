"""Advice on which term or cut to add for each kind of misfit that the model check can find."""

import json
from collections.abc import Iterator

import numpy as np

from simulator.catalogue import Catalogue, definition_of
from simulator.model.description import Model
from simulator.support.spelling import either, option
from validation.of_fits.column_trends import REDDENING
from validation.of_fits.residuals import COLUMN

_MAX_TRENDS = 3  # one fault causes trends along many axes, so only the strongest trends get advice
STARLESS_LADDER_ADVICE = (
    "Check that each table's errors include its intrinsic scatter and, in the Hubble flow, the peculiar velocities. If "
    "they do not, set that indicator's scatter or velocity_noise."
)
RAW_SUPERNOVA_ADVICE = (
    "Under [ladder.supernovae], a trend with distance needs the right limit for each survey, and large residuals need "
    "`outliers`. A trend with stretch, colour, host mass or survey needs quadratic, delta_beta, mass_step or an "
    "offset, and calibrators that differ need their own population."
)
LADDER_ADVICE = (
    "In the ladder, check that the errors include the intrinsic scatter, or set cepheid_scatter or supernova_scatter. "
    "Blends need [ladder.hosts.outliers], and missing faint stars need the right limit in `cuts` under [ladder.hosts]. "
    "For a trend with period, add a [slope_break] table; `validate robustness` shows its effect on H0."
)
RUWE_LIMITS = (1.4, 1.2)  # the second limit is for a sample that was already cut at the first
_KEPT_FRACTION = 0.9  # the fraction of stars that the suggested cut on reddening keeps


def _axis_advice(model: Model) -> dict[str, str]:
    """Return the advice for a trend along each axis. No table that the model already has is suggested."""
    lacking = [f"[{key}]" for key in ("slope_break", "metallicity_slope") if getattr(model, key) is None]
    return {
        "period": "For the trend with period, check the pulsation modes, and "
        + ("move the period of [slope_break]." if model.slope_break else "add a [slope_break] table."),
        "slope": "For the difference in slope, fit the same range of periods in every population, "
        + (f"add {' or '.join(lacking)}, " if lacking else "")
        + f"or declare a galaxy's magnitude limit as cuts.{'BAND' if model.bands else 'mW'}_max.",
        "metallicity": "For the trend with metallicity, add [labels] if the metallicities come from several sources"
        + ("." if model.metallicity_slope else ", or [metallicity_slope]."),
        "distance": "For the trend with distance, check that the parallaxes are corrected, and add a step or a slope "
        "in the parallax offset under [terms].",
        "position": "For the trend with position, "
        + ("give [sky_errors] more modes, or another covariance model." if model.sky_errors else "add [sky_errors]."),
    }


def _milky_way_values(model: Model, catalogue: Catalogue, column: str) -> np.ndarray:
    """Return a column's values for the Milky Way's stars, without blanks."""
    values = catalogue.columns.get(column, np.full(len(catalogue), np.nan))
    return values[np.isin(catalogue["population"], list(model.campaigns)) & ~np.isnan(values)]


def _reddening_advice(model: Model, catalogue: Catalogue) -> str:
    if not model.models_dust:
        return "The magnitudes have residual extinction: add a [reddening] table, with leak = { normal = [0, 0.5] }."
    if model.reddening and model.reddening.curvature is None:
        return "For the trend with reddening, give [reddening] a curvature, or leave out the most reddened stars."
    listed = _milky_way_values(model, catalogue, "EBV")
    example = f", as in {option('where', f'EBV<{np.quantile(listed, _KEPT_FRACTION):.3g}')}" if len(listed) else ""
    return f"For the trend with reddening, leave out the most reddened stars{example}."


def _column_advice(model: Model, catalogue: Catalogue, column: str) -> str:
    if column == "colour" and model.reddening and len(_milky_way_values(model, catalogue, "EBV")):
        if definition_of(catalogue).is_single_band:
            return 'For the trend with colour, add a term under [terms] with column = "colour".'
        return (
            f"The trend with colour may come from the colours' errors, which enter the reddening-free index. Fit "
            f'the band alone, with {option("band")}, or add a term under [terms] with column = "colour".'
        )
    if column in (REDDENING, "colour"):
        return _reddening_advice(model, catalogue)
    quoted = json.dumps(column, ensure_ascii=False)
    if catalogue[column].dtype.kind != "f":
        labels = "more of its labels" if column in model.labels else "its labels"
        return f"For the trend with {column}, give {labels} offsets under [labels.{quoted}]."
    for limit in RUWE_LIMITS if column == "RUWE" else ():
        if np.any(_milky_way_values(model, catalogue, column) > limit):
            return f"For the trend with RUWE, cut on it, as in {option('where', f'RUWE<{limit}')}."
    term = "another term" if any(term.column == column for term in model.terms.values()) else "a term"
    return f"For the trend with {column}, add {term} under [terms] with column = {quoted}, or cut on that column."


def _trend_advice(model: Model, catalogue: Catalogue, kinds: list[str]) -> Iterator[str]:
    if not model.models_dust and COLUMN + REDDENING in kinds:  # extinction causes the other trends too
        yield _reddening_advice(model, catalogue)
        return
    by_axis = _axis_advice(model)
    for kind in [kind for kind in kinds if kind in by_axis or kind.startswith(COLUMN)][:_MAX_TRENDS]:
        yield by_axis.get(kind) or _column_advice(model, catalogue, kind.removeprefix(COLUMN))


def advice(model: Model, catalogue: Catalogue, kinds: list[str]) -> list[str]:
    """Return sentences of advice for the failed tests `kinds`, which are ordered from the most significant."""
    if not kinds:
        return []
    sentences = []
    if "sequences" in kinds:
        remedy = f"Give the pulsation modes with {option('column', 'mode=NAME')}, and add an [overtones] table."
        remedy = "Check the pulsation modes of the brightest outliers." if "mode" in catalogue.columns else remedy
        sentences.append(f"Overtones that are not labelled as such make a second sequence. {remedy}")
    if "cut" in kinds:
        sentences.append(
            "If the sample was cut on parallax, declare cuts.parallax_min or cuts.fractional_parallax_error_max."
        )
    if {"tails", "scatter"}.intersection(kinds):
        remedies = "or free f_parallax" if model.outliers else "free f_parallax, or add an [outliers] table"
        remedies += ", or give an anchor its own outlier component" if model.anchors else ""
        sentences.append(f"Check the outlying stars' types, pulsation modes and photometry, {remedies}.")
    sentences += _trend_advice(model, catalogue, kinds)
    if model.likelihood == "forward" and model.campaigns:
        propose = either("`cepheid-sbi model --from DATA`", "propose_model")
        sentences.append(
            f'Check the selection cuts. If they are unknown, use likelihood = "conditional", as {propose} does.'
        )
    elif not sentences:
        sentences.append(
            "Check the units, pulsation modes and reddening, and fit subsamples to see which of them differ."
        )
    return list(dict.fromkeys(sentences))
