"""Posterior summaries of a fit's parameters, and of the quantities that are derived from them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from simulator.catalogue import Catalogue, definition_of
from simulator.components.reddening import intrinsic_colour
from simulator.model.bands import UNITS
from simulator.model.description import Model
from simulator.model.passbands import effective_wavelength
from simulator.model.terms.reddening import CURVATURE, LEAK, MEAN, VARIANCE
from validation.outcome import AT_SOLAR_IRON, Json


def relation_summary(
    draws: Mapping[str, np.ndarray], model: Model, catalogue: Catalogue, weights: np.ndarray | None = None
) -> Json:
    """Return the definitions behind the relation's coefficients, and the zero-point at [Fe/H] = 0 that papers quote."""
    candle = model.candle
    summary: Json = {
        "candle": candle.name,
        "metallicity": candle.metallicity.label,
        "band": catalogue.band,
        "magnitude": catalogue.magnitude,
        "pivot_logP": candle.pivot,
        "OH_minus_FeH": candle.metallicity.OH_minus_FeH,
    }
    if model.is_free("M_W") and candle.metallicity.is_near_solar:
        values = model.values(draws)
        solar = {"M_W": candle.at_solar_iron(values)}
        summary[AT_SOLAR_IRON] = marginals(solar, model, replace(catalogue, truth={}), weights)["M_W"]
    if model.reddening:
        summary |= {"unreddened": True, **_preferred_coefficient(draws, model, catalogue, weights)}
    if model.bands:
        wavelengths = {name: effective_wavelength(passband) for name, passband in model.bands.passbands.items()}
        summary |= {"unreddened": True, "bands": wavelengths}
    return summary


def _preferred_coefficient(
    draws: Mapping[str, np.ndarray], model: Model, catalogue: Catalogue, weights: np.ndarray | None
) -> Json:
    """Summarise the Wesenheit coefficient R + slope / k, which leaves no linear trend with the reddening E.

    R is the coefficient that was used, the colour excess is k × E, and the slope is that of leak × E + curvature × E²
    over the sample.
    """
    used_coefficient = definition_of(catalogue).coefficient
    intrinsic = intrinsic_colour(catalogue, term := model.reddening)
    if not (used_coefficient and intrinsic and term and model.free_among(term.coefficients())):
        return {}
    values = model.values(draws)
    slope = values[LEAK]
    details: Json = {}
    if term.curvature is not None:
        reddened = [name for name in model.populations if term.applies_to(name, name in model.campaigns)]
        details["at_EBV"] = _tangent_point(catalogue.select(np.isin(catalogue["population"], reddened)))
        slope = slope + 2 * values[CURVATURE] * details["at_EBV"]
    preferred = marginal(used_coefficient + slope / intrinsic.per_reddening, "", weights)
    return {"preferred_coefficient": preferred | details}


def _tangent_point(stars: Catalogue) -> float:
    """Return the reddening E at which E² is as steep as its least-squares line: cov(E, E²) / (2 var E)."""
    reddening = stars[MEAN]
    if not np.ptp(reddening):
        return float(reddening[0])
    return float(np.polyfit(reddening, reddening**2 + stars[VARIANCE], 1)[0] / 2)


def marginals(
    draws: Mapping[str, np.ndarray], model: Model, catalogue: Catalogue, weights: np.ndarray | None = None
) -> dict[str, Json]:
    """Summarise each marginal posterior. A name that is no parameter is a band's coefficient, or a modulus in mag."""
    bands = model.bands.filters if model.bands else ()
    units = model.units | {f"{key}[{band}]": unit for key, unit in UNITS.items() for band in bands}
    summaries = {name: marginal(values, units.get(name, "mag"), weights) for name, values in draws.items()}
    for name in summaries.keys() & catalogue.truth.keys():
        summaries[name]["truth"] = catalogue.truth[name]
    return summaries


def marginal(values: np.ndarray, unit: str, weights: np.ndarray | None = None) -> Json:
    """Return the weighted mean, standard deviation and 16th, 50th and 84th percentiles of one quantity's draws."""
    mean = np.average(values, weights=weights)
    quantiles = np.quantile(values, [0.16, 0.5, 0.84], weights=weights, method="inverted_cdf")
    moments = {"mean": mean, "sd": np.average((values - mean) ** 2, weights=weights) ** 0.5}
    return moments | dict(zip(("q16", "median", "q84"), quantiles, strict=True)) | {"unit": unit}


def marginals_with_contraction(
    draws: Mapping[str, np.ndarray], model: Model, catalogue: Catalogue, weights: np.ndarray | None = None
) -> dict[str, Json]:
    """Summarise each marginal posterior, with its contraction: 1 − posterior variance / prior variance.

    The variances are those of normal scores. The contraction is 0 at the prior and 1 for an exactly known parameter.
    """
    summaries = marginals(draws, model, catalogue, weights)
    for name, prior in model.for_training().parameters.items():
        if name in draws:
            scores = np.nan_to_num(prior.to_normal(draws[name]))
            summaries[name]["contraction"] = 1 - float(np.cov(scores, aweights=weights, ddof=0))
    return summaries
