"""The content of summary.json."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cepheid_sbi.storage import manifests
from simulator.catalogue import Catalogue, definition_of, fingerprint
from simulator.model.description import Model
from simulator.model.terms.reddening import CURVATURE, LEAK, MEAN, VARIANCE
from simulator.pieces.reddening import intrinsic_colour
from validation.outcome import Json, MockOutcome, Outcome


def summary_of(outcome: Outcome, **context: object) -> Json:
    verdict: Json = {"passed": not outcome.problems, "problems": outcome.problems}
    verdict |= {"warnings": list(dict.fromkeys(outcome.warnings)), "notes": list(dict.fromkeys(outcome.notes))}
    if isinstance(outcome, MockOutcome):
        verdict |= {"inconclusive": outcome.mocks_needed is not None, "mocks_needed": outcome.mocks_needed}
    verdict["checks"] = [found.as_json() for found in outcome.findings]
    numbers = {"parameters": outcome.parameters, "diagnostics": outcome.diagnostics}
    return manifests.plain(
        {"format": manifests.FORMAT, **context, **numbers, **verdict, "versions": manifests.versions()}
    )


def provenance(model: Model, catalogue: Catalogue) -> Json:
    return {
        "stars": catalogue.counts,
        "likelihood": model.likelihood,
        "as_published": model.as_published,
        "inputs": {**catalogue.hashes, "catalogue": fingerprint(catalogue)},
    }


def relation_summary(
    draws: Mapping[str, np.ndarray], model: Model, catalogue: Catalogue, weights: np.ndarray | None = None
) -> Json:
    """What the coefficients mean, and the zero-point as published relations quote it."""
    candle = model.candle
    described: Json = {
        "candle": candle.name,
        "metallicity": candle.metallicity.label,
        "band": catalogue.band,
        "magnitude": catalogue.magnitude,
        "pivot_logP": candle.pivot,
        "OH_minus_FeH": candle.metallicity.OH_minus_FeH,
    }
    if model.is_free("M_W") and candle.metallicity.is_near_solar:
        values = model.values(draws)
        solar = {"M_W": values["M_W"] + candle.metallicity.OH_minus_FeH * values["Z_W"]}
        described["M_W_at_FeH_0"] = marginals(solar, model, replace(catalogue, truth={}), weights)["M_W"]
    if model.reddening:
        described |= {"unreddened": True, **_preferred_coefficient(draws, model, catalogue, weights)}
    return described


def _preferred_coefficient(
    draws: Mapping[str, np.ndarray], model: Model, catalogue: Catalogue, weights: np.ndarray | None
) -> Json:
    """Summarise the Wesenheit coefficient R + slope / k, which leaves no linear trend with the reddening E.

    The colour's excess is k × E, and the slope is that of leak × E + curvature × E² over the sample.
    """
    used = definition_of(catalogue).coefficient
    intrinsic = intrinsic_colour(catalogue, term := model.reddening)
    if not (used and intrinsic and term and model.free_among(term.coefficients())):
        return {}
    values = model.values(draws)
    slope = values[LEAK]
    details: Json = {}
    if term.curvature is not None:
        reddened = [name for name in model.populations if term.applies_to(name, name in model.campaigns)]
        details["at_EBV"] = _tangent_point(catalogue.select(np.isin(catalogue["population"], reddened)))
        slope = slope + 2 * values[CURVATURE] * details["at_EBV"]
    preferred = marginal(used + slope / intrinsic.per_reddening, "", weights)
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
    """A draw that is no parameter of the model is a modulus that was integrated out."""
    units = model.units
    described = {name: marginal(values, units.get(name, "mag"), weights) for name, values in draws.items()}
    for name in described.keys() & catalogue.truth.keys():
        described[name]["truth"] = catalogue.truth[name]
    return described


def marginal(values: np.ndarray, unit: str, weights: np.ndarray | None = None) -> Json:
    mean = np.average(values, weights=weights)
    quantiles = np.quantile(values, [0.16, 0.5, 0.84], weights=weights, method="inverted_cdf")
    moments = {"mean": mean, "sd": np.average((values - mean) ** 2, weights=weights) ** 0.5}
    return moments | dict(zip(("q16", "median", "q84"), quantiles, strict=True)) | {"unit": unit}
