"""The alternative subsamples and modelling choices under which the robustness check refits a catalogue."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from simulator.catalogue import Catalogue
from simulator.components.reddening import from_pivot_of, measured_reddening
from simulator.model.description import Model, Tables
from simulator.model.priors import Prior
from simulator.model.terms.reddening import CURVATURE_PRIOR, LEAK_PRIOR
from validation.of_fits.advice import RUWE_LIMITS
from validation.of_fits.consistency.halves import MIN_STARS
from validation.of_fits.consistency.missing_terms import (
    CURVATURE_TERM,
    GREY_EXTINCTION,
    GREY_TERM,
    REDDENING_TERM,
    campaigns_with_a_gradient,
    lacks_grey_extinction,
)

Kind = Literal["part", "choice", "extreme", "systematic"]

REDDENING = "The reddening's form"
_DISTANCE_PRIOR = "The density of distances"
_OFFSET = "The offset's prior"
_ERRORS = "The model of the errors"
_METALLICITY = "The metallicity model"
_QUALITY = "A cut on RUWE"
_DISTANCE_PRIORS = {
    "sample": "the sample's density",
    "galaxy": "the Galaxy's density",
    "flat": "a density flat in ln d",
}


class Variant(NamedTuple):
    """One alternative fit. The kind "part" leaves out stars, and the other kinds change the model.

    A "choice" or "systematic" model is as plausible as the fitted model. An "extreme" model is known to be worse, so
    its shift is shown but never enters the budget.
    """

    label: str
    kind: Kind
    model: Model
    counted: np.ndarray | None = None  # a mask of the Milky Way stars to fit, or None for all
    topic: str = ""  # its line in the budget of systematic errors, if it has one
    missing_term: str = ""  # the same change's label in the consistency test, which may have counted it already


Change = tuple[str, Kind, Tables]  # a variant's label, its kind, and how its model differs


def parts(model: Model, catalogue: Catalogue, outlying: np.ndarray) -> Iterator[Variant]:
    """Yield the fits without the likely outliers and without the stars of high RUWE. Anchors stay in both."""
    in_field = np.isin(catalogue["population"], list(model.campaigns))
    if outlying.any():
        yield Variant("Without outliers", "part", model, in_field & ~outlying)
    for limit in RUWE_LIMITS if "RUWE" in catalogue.columns else ():
        good = in_field & ~(catalogue["RUWE"] >= limit)
        if MIN_STARS <= good.sum() < in_field.sum():
            yield Variant(f"RUWE under {limit}", "part", model, good, _QUALITY)
            return


def _prior_variants(model: Model) -> Iterator[Variant]:
    """Yield the variants with another distance prior, or another prior on the parallax offset."""
    for density in (density for density in _DISTANCE_PRIORS if density != model.distance_density):
        variant = Variant(f"With {_DISTANCE_PRIORS[density]}", "choice", model.replace({"distance_density": density}))
        # The sample's density takes a magnitude limit for a fall in density, which a fitted prior exists to avoid.
        is_extreme = density == "flat" or (density, model.distance_density) == ("sample", "fitted")
        yield variant._replace(kind="extreme") if is_extreme else variant._replace(topic=_DISTANCE_PRIOR)
    current = model.settings[model.source_of("parallax_offset")]
    for width in (20.0, 100.0):
        if not (isinstance(current, Prior) and current.normal == (0, width)):
            changed = model.replace({"relation": {"parallax_offset": {"normal": [0, width]}}})
            yield Variant(f"Offset prior 0 ± {width:.0f} µas", "choice", changed, topic=_OFFSET)


def _error_models(model: Model, has_positions: bool) -> Iterator[Change]:
    if not model.is_free("f_parallax"):
        yield "With a free factor on parallax errors", "choice", {"relation": {"f_parallax": {"uniform": [0.5, 3]}}}
    if not model.outliers:
        outliers = {"share": {"uniform": [0, 0.3]}, "scatter": {"uniform": [0.2, 1.5]}}
        yield "With an outlier term", "choice", {"outliers": outliers}
    if model.sky_errors:
        other = "vasiliev-baumgardt" if model.sky_errors.covariance == "lindegren" else "lindegren"
        yield f"Sky errors of {other.title().replace('-', ' & ')}", "choice", {"sky_errors": {"covariance": other}}
        yield "Without sky errors", "extreme", {"sky_errors": False}
    elif has_positions:
        yield "With sky errors", "choice", {"sky_errors": {}}


def _metallicity_models(model: Model) -> Iterator[Change]:
    """Yield other metallicity models. Exact metallicities enter the budget unless the error factor was inferred."""
    if not model.is_free("Z_W"):
        return
    if with_gradient := campaigns_with_a_gradient(model):
        no_gradient = {"OH_gradient": 0.0, "OH_gradient_break": None}
        yield "Without a metallicity gradient", "extreme", {"campaigns": dict.fromkeys(with_gradient, no_gradient)}
    if noisy := [name for name, campaign in model.campaigns.items() if campaign.metallicity == "noisy"]:
        are_inferred = all((key := model.metallicity_of(name).error_factor) and model.is_free(key) for name in noisy)
        exact = {"campaigns": {name: {"metallicity": "exact", "f_OH": None} for name in noisy}}
        yield "With exact metallicities", "extreme" if are_inferred else "systematic", exact


def _reddening_forms(model: Model, catalogue: Catalogue) -> Iterator[Change]:
    """Yield other forms of the reddening term. A form that drops an inferred parameter never enters the budget."""
    if lacks_grey_extinction(model):
        yield "With grey extinction", "systematic", GREY_EXTINCTION
    if (term := model.reddening) is None:
        return
    for key, prior in (("curvature", CURVATURE_PRIOR), ("scatter", {"uniform": [0, 0.3]})):
        if (setting := getattr(term, key)) is None:
            yield f"Reddening with a {key}", "systematic", {"reddening": {key: prior}}
        else:
            kind: Kind = "extreme" if isinstance(setting, Prior) else "systematic"
            yield f"Reddening without a {key}", kind, {"reddening": {key: None}}
    from_pivot = from_pivot_of(catalogue, model)
    as_fitted = measured_reddening(catalogue, from_pivot, term)
    by_colour = measured_reddening(catalogue, from_pivot, term.model_copy(update={"source": "colour"}))
    if by_colour.is_from_colour.sum() > 2 * as_fitted.is_from_colour.sum():
        yield "Reddening from the colour", "systematic", {"reddening": {"source": "colour"}}


def choices(model: Model, catalogue: Catalogue) -> Iterator[Variant]:
    """Yield every variant that changes the model and keeps all the stars."""
    in_field = np.isin(catalogue["population"], list(model.campaigns))
    has_positions = model.galaxy.use_positions and not np.isnan(catalogue["l"][in_field]).any()
    yield from _prior_variants(model)
    by_topic = {
        _ERRORS: _error_models(model, has_positions),
        _METALLICITY: _metallicity_models(model),
        REDDENING: _reddening_forms(model, catalogue),
    }
    for topic, changes in by_topic.items():
        for label, kind, tables in changes:
            missing_term = CURVATURE_TERM if tables.get("reddening", {}).get("curvature") else ""
            missing_term = GREY_TERM if tables is GREY_EXTINCTION else missing_term
            yield Variant(label, kind, model.replace(tables), topic=topic, missing_term=missing_term)
    reddening = measured_reddening(catalogue, from_pivot_of(catalogue, model)).value
    if not model.models_dust and np.sum(in_field & ~np.isnan(reddening)) >= MIN_STARS:
        changed = model.replace({"reddening": {"leak": LEAK_PRIOR}})
        yield Variant("With a reddening term", "choice", changed, topic=REDDENING, missing_term=REDDENING_TERM)
