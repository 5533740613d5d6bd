"""The other ways to fit a catalogue that a referee would ask to see."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from simulator.catalogue import Catalogue, stars_of
from simulator.model.description import Model, Tables
from simulator.model.priors import Prior
from simulator.pieces.photometry import fiducial_ln_distance
from simulator.pieces.reddening import from_pivot_of, measured_reddening
from validation.of_fits.advice import RUWE_LIMITS
from validation.of_fits.column_trends import reddening_axis

Kind = Literal["part", "choice", "extreme", "systematic"]

REDDENING = "The reddening's form"
_DENSITY = "The density of distances"
_OFFSET = "The offset's prior"
_ERRORS = "The model of the errors"
_METALLICITY = "The metallicity model"
_QUALITY = "A cut on RUWE"
_DENSITIES = {"sample": "the sample's density", "galaxy": "the Galaxy's density", "flat": "a density flat in ln d"}
_FEWEST_STARS = 6


class Variant(NamedTuple):
    """A "part" leaves out stars and a "choice" changes the model, and either can fail the check.

    A "systematic" choice is as good as the result's own, and an "extreme" one is known to be worse. Those only warn.
    """

    label: str
    kind: Kind
    model: Model
    counted: np.ndarray | None = None
    topic: str = ""  # its line in the budget of systematic errors, if it has one
    other_half: str = ""


def _halves(model: Model, column: np.ndarray, low: str, high: str) -> Iterator[Variant]:
    if np.isnan(column).all():
        return
    middle = np.nanmedian(column)
    if min(np.sum(column <= middle), np.sum(column > middle)) >= _FEWEST_STARS:
        yield Variant(low, "part", model, column <= middle)
        yield Variant(high, "part", model, column > middle, other_half=low)


def parts(model: Model, catalogue: Catalogue, outlying: np.ndarray) -> Iterator[Variant]:
    """Split on anything but the parallax, so that the conditional likelihood holds for each. Anchors stay in all."""
    ln_distance = np.full(len(catalogue), np.nan)
    for name in model.campaigns:
        ln_distance[catalogue["population"] == name] = fiducial_ln_distance(model, name, stars_of(catalogue, name))
    in_field = ~np.isnan(ln_distance)
    yield from _halves(model, ln_distance, "Near half", "Far half")
    yield from _halves(model, np.where(in_field, catalogue["logP"], np.nan), "Short periods", "Long periods")
    if (reddening := reddening_axis(model, catalogue)) is not None:
        yield from _halves(model, np.where(in_field, reddening, np.nan), "Less reddened half", "More reddened half")
    if outlying.any():
        yield Variant("Without outliers", "part", model, in_field & ~outlying)
    for limit in RUWE_LIMITS if "RUWE" in catalogue.columns else ():
        good = in_field & ~(catalogue["RUWE"] >= limit)
        if _FEWEST_STARS <= good.sum() < in_field.sum():
            yield Variant(f"RUWE under {limit}", "part", model, good, _QUALITY)
            return


def _of_densities_and_offsets(model: Model) -> Iterator[Variant]:
    for density in (density for density in _DENSITIES if density != model.distance_density):
        variant = Variant(f"With {_DENSITIES[density]}", "choice", model.replace({"distance_density": density}))
        yield variant._replace(kind="extreme") if density == "flat" else variant._replace(topic=_DENSITY)
    present = model.settings[model.source_of("parallax_offset")]
    for width in (20.0, 100.0):
        if not (isinstance(present, Prior) and present.normal == (0, width)):
            changed = model.replace({"relation": {"parallax_offset": {"normal": [0, width]}}})
            yield Variant(f"Offset prior 0 ± {width:.0f} µas", "choice", changed, topic=_OFFSET)


def _error_models(model: Model, placed: bool) -> Iterator[tuple[str, Tables]]:
    if not model.is_free("f_parallax"):
        yield "With a free factor on parallax errors", {"relation": {"f_parallax": {"uniform": [0.5, 3]}}}
    if not model.outliers:
        yield "With an outlier term", {"outliers": {"share": {"uniform": [0, 0.3]}, "scatter": {"uniform": [0.2, 1.5]}}}
    if model.sky_errors:
        other = "vasiliev-baumgardt" if model.sky_errors.covariance == "lindegren" else "lindegren"
        yield f"Sky errors of {other.title().replace('-', ' & ')}", {"sky_errors": {"covariance": other}}
        yield "Without sky errors", {"sky_errors": False}
    elif placed:
        yield "With sky errors", {"sky_errors": {}}


def _metallicity_models(model: Model) -> Iterator[tuple[str, Tables]]:
    if not model.is_free("Z_W"):
        return
    graded = [name for name in model.campaigns if (key := model.metallicity_of(name).gradient) and model.is_free(key)]
    if graded:
        yield "Without a metallicity gradient", {"campaigns": {name: {"OH_gradient": 0.0} for name in graded}}
    if noisy := [name for name, campaign in model.campaigns.items() if campaign.metallicity == "noisy"]:
        exact = {"metallicity": "exact", "f_OH": None}
        yield "With exact metallicities", {"campaigns": dict.fromkeys(noisy, exact)}


def _reddening_forms(model: Model, catalogue: Catalogue) -> Iterator[tuple[str, Tables]]:
    if (term := model.reddening) is None:
        return
    if term.curvature is None:
        yield "Reddening with a curvature", {"curvature": {"normal": [0, 0.3]}}
    else:
        yield "Reddening without a curvature", {"curvature": None}
    if term.scatter is None:
        yield "Reddening with a scatter", {"scatter": {"uniform": [0, 0.3]}}
    else:
        yield "Reddening without a scatter", {"scatter": None}
    from_pivot = from_pivot_of(catalogue, model)
    as_fitted = measured_reddening(catalogue, from_pivot, term)
    by_colour = measured_reddening(catalogue, from_pivot, term.model_copy(update={"source": "colour"}))
    if by_colour.is_from_colour.sum() > 2 * as_fitted.is_from_colour.sum():
        yield "Reddening from the colour", {"source": "colour"}


def choices(model: Model, catalogue: Catalogue, placed: bool) -> Iterator[Variant]:
    yield from _of_densities_and_offsets(model)
    for label, changes in _error_models(model, placed):
        yield Variant(label, "choice", model.replace(changes), topic=_ERRORS)
    for label, changes in _metallicity_models(model):
        yield Variant(label, "systematic", model.replace(changes), topic=_METALLICITY)
    for label, changes in _reddening_forms(model, catalogue):
        yield Variant(label, "systematic", model.replace({"reddening": changes}), topic=REDDENING)
    in_field = np.isin(catalogue["population"], list(model.campaigns))
    reddening = measured_reddening(catalogue, from_pivot_of(catalogue, model)).value
    if model.reddening is None and np.sum(in_field & ~np.isnan(reddening)) >= _FEWEST_STARS:
        changed = model.replace({"reddening": {"leak": {"normal": [0, 0.5]}}})
        yield Variant("With a reddening term", "choice", changed, topic=REDDENING)
