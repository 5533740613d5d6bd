"""The known systematic errors for which a model has no term, each as a change to the model and as added columns."""

from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np

from likelihood.laplace import AddedColumn, Shifted
from simulator.catalogue import Catalogue, Stars, kept_in, stars_of, with_kept
from simulator.components import clusters, metallicity
from simulator.components.distances import prepare_stars
from simulator.components.population import field_of
from simulator.components.reddening import from_pivot_of, measured_reddening, with_reddening
from simulator.gaia import BRIGHT_TERM, COLOUR_TERM, STEP_TERMS, gaia_columns, gaia_terms
from simulator.model.description import Model, Tables
from simulator.model.terms.reddening import CURVATURE_PRIOR, LEAK, LEAK_PRIOR, MEAN
from simulator.physics import Number, Values
from simulator.support.errors import InputError
from validation.outcome import AT_SOLAR_IRON

REDDENING_TERM = "Reddening that is left in the magnitude"
CURVATURE_TERM = "A curvature of the extinction"
GREY_TERM = "An extinction that is the same in every band"
GREY_EXTINCTION: Tables = {"terms": {"grey_extinction": {"column": MEAN, "coefficient": {"normal": [0, 0.2]}}}}
_MIN_STARS = 10  # on each side of a step or a break, or with a label
_MAX_LABELS = 6
_FAINT_G = STEP_TERMS["offset_G11"]  # the G beyond which the offset may have a dipole
_BREAK_RADIUS = 10.0  # kpc from the Galactic centre, near which the metallicity gradient flattens
_GAIA_LABELS = {name: f"A step in the parallax offset at G = {at:g}" for name, at in STEP_TERMS.items()} | {
    COLOUR_TERM: "A slope of the parallax offset in colour",
    BRIGHT_TERM: "An error in the photometry of the brightest stars",
}
_AXES = {"x": 0.0, "y": 90.0}  # the longitudes of a dipole's two components


class MissingTerm(NamedTuple):
    """A term that the model lacks. `columns` has an entry for each parameter that the `changes` add to the model."""

    label: str
    changes: Tables
    columns: dict[str, AddedColumn]
    redefined: Container[str]  # the coefficients whose meaning the term changes, so that their shifts are not biases


def _redefined(model: Model, changed: Model) -> list[str]:
    if (changed.slope_break, changed.metallicity_slope) != (model.slope_break, model.metallicity_slope):
        return [*model.parameters, AT_SOLAR_IRON]
    return [LEAK] if model.reddening and changed.reddening != model.reddening else []


def campaigns_with_a_gradient(model: Model) -> list[str]:
    """Return the campaigns whose radial metallicity gradient is inferred."""
    return [name for name in model.campaigns if (key := model.metallicity_of(name).gradient) and model.is_free(key)]


def _zero_mean_prior(sd: float) -> Tables:
    return {"normal": [0, sd]}


def _has_both_sides(is_beyond: np.ndarray) -> bool:
    """Return whether enough stars lie on each side of a step or a break to measure it."""
    return bool(min(is_beyond.sum(), (~is_beyond).sum()) >= _MIN_STARS)


def _dipole(name: str, term: Tables) -> Tables:
    return {"terms": {f"{name}_{axis}": {**term, "dipole": longitude} for axis, longitude in _AXES.items()}}


def _slope_terms(model: Model, field: Catalogue) -> Iterator[tuple[str, Tables]]:
    """Yield the terms that change the slope, unless the model has galaxies, whose stars this test does not cover."""
    if model.anchors or model.ladder:
        return
    if not model.slope_break and _has_both_sides(from_pivot_of(field, model) > 0):
        period = float(f"{10**model.candle.pivot:.3}")
        yield "A break in the slope", {"slope_break": {"period": period, "change": _zero_mean_prior(1)}}
    if not model.metallicity_slope and model.is_free("Z_W"):
        yield "A slope that depends on metallicity", {"metallicity_slope": {"coefficient": _zero_mean_prior(1)}}


def lacks_grey_extinction(model: Model) -> bool:
    """Return whether a model of several bands has no term for an extinction that is the same in all of them."""
    return bool(model.bands) and not any(term.column == MEAN and term.dipole is None for term in model.terms.values())


def _dust_terms(model: Model, field: Catalogue, has_positions: bool) -> Iterator[tuple[str, Tables]]:
    if not model.models_dust:
        if np.sum(~np.isnan(measured_reddening(field, from_pivot_of(field, model)).value)) >= 2 * _MIN_STARS:
            yield REDDENING_TERM, {"reddening": {"leak": LEAK_PRIOR}}
        return
    if model.reddening and model.reddening.curvature is None:
        yield CURVATURE_TERM, {"reddening": {"curvature": CURVATURE_PRIOR}}
    if lacks_grey_extinction(model):
        yield GREY_TERM, GREY_EXTINCTION
    if has_positions and not any(term.column == MEAN and term.dipole is not None for term in model.terms.values()):
        term = {"column": MEAN, "coefficient": _zero_mean_prior(0.3)}
        yield "Dust that varies with direction", _dipole("dust_dipole", term)


def _gaia_photometry_terms(model: Model, field: Catalogue, has_positions: bool) -> Iterator[tuple[str, Tables]]:
    """Yield the terms in G and colour, if the model corrects for dust, which otherwise ties G to distance."""
    if not (model.single_stars and model.models_dust):
        return
    present = {(term.column, term.adds_to, term.shape, term.at) for term in model.terms.values() if term.dipole is None}
    for name, term in gaia_terms(field, model.single_stars).items():
        adds_to = term.get("adds_to", "magnitude")
        if (term["column"], adds_to, term.get("shape", "slope"), term["at"]) not in present:
            yield _GAIA_LABELS[name], {"terms": {name: term}}
    G = gaia_columns(field).magnitude
    has_dipole = any(term.adds_to == "parallax_offset" and term.dipole is not None for term in model.terms.values())
    if G and has_positions and not has_dipole and np.sum(field[G] > _FAINT_G) >= _MIN_STARS:
        step = {"column": G, "adds_to": "parallax_offset", "shape": "step", "at": _FAINT_G, "width": 0.5}
        step["coefficient"] = _zero_mean_prior(50)
        yield "A dipole in the parallax offset of faint stars", _dipole("faint_dipole", step)


def _gradient_terms(model: Model, catalogue: Catalogue) -> Iterator[tuple[str, Tables]]:
    with_gradient = campaigns_with_a_gradient(model)
    if not with_gradient or any(campaign.OH_gradient_break for campaign in model.campaigns.values()):
        return
    beyond_sun = np.concatenate(
        [prepare_stars(model, name, stars_of(catalogue, name))["beyond_sun"] for name in with_gradient]
    )
    if _has_both_sides(beyond_sun + model.galaxy.sun_radius > _BREAK_RADIUS):
        bend = {"OH_gradient_break": {"radius": _BREAK_RADIUS, "change": "OH_gradient_break"}}
        changes = {
            "shared": {"OH_gradient_break": _zero_mean_prior(0.1)},
            "campaigns": dict.fromkeys(with_gradient, bend),
        }
        yield "A bend in the metallicity gradient", changes


def _label_offset_terms(model: Model, field: Catalogue) -> Iterator[tuple[str, Tables]]:
    """Yield an offset for each label of each kept column, since the data cannot show which source is right."""
    read_by_terms = {clusters.NUMBER, "cluster", *(key for term in model.further_terms for key in term.copied)}
    for key, column in kept_in(field).items():
        is_text = column.dtype.kind != "f"
        labels, counts = np.unique(column, return_counts=True)
        if key in read_by_terms or len(labels) > _MAX_LABELS or not (is_text or np.all(column == np.round(column))):
            continue
        present = model.labels.get(key)
        targets = [present.adds_to] if present else ["magnitude", *["metallicity"] * model.is_free("Z_W")]
        for label, count in zip(labels.tolist(), counts, strict=True):
            label = label if is_text else f"{label:.15g}"
            is_new = not present or (label not in present.offsets and len(present.offsets) < len(labels) - 1)
            if label and is_new and _MIN_STARS <= count <= len(field) - _MIN_STARS:
                for target in targets:
                    table = {"adds_to": target, "offsets": {label: _zero_mean_prior(0.3)}}
                    yield f"An offset in {target} where {key} is {label}", {"labels": {key: table}}


def _linear_columns(model: Model, name: str, values: Values, stars: Stars) -> Iterator[tuple[str, Shifted, Number]]:
    """Yield each coefficient of a campaign with what it adds to, and the column that it multiplies there."""
    field = field_of(model, name)
    noisy = field.relation.metallicity
    yield from ((key, "magnitude", column) for key, column in field.photometry.regressors(values, stars).items())
    yield from ((key, "parallax_offset", column) for key, column in field.distance.offset.columns(stars).items())
    yield from ((key, "metallicity", column) for term in noisy.offsets for key, column in term.columns(stars).items())
    yield from ((key, "true metallicity", column) for key, column in metallicity.trend_columns(noisy, stars).items())


def _new_columns(model: Model, changed: Model, catalogue: Catalogue, values: Values) -> dict[str, AddedColumn]:
    """Return what one prior standard deviation of each new parameter of `changed` adds to each star."""
    for term in changed.further_terms:
        catalogue = with_kept(catalogue, term.derived(catalogue.columns))
    if changed.reddening and not model.reddening:
        catalogue = with_reddening(catalogue, changed)
    new = {key: prior for key, prior in changed.parameters.items() if key not in model.parameters}
    columns: dict[str, dict[tuple[str, Shifted], Number]] = {key: {} for key in new}
    values = changed.values(values)
    for name in model.campaigns:
        stars = prepare_stars(changed, name, stars_of(catalogue, name))
        for key, target, column in _linear_columns(changed, name, values, stars):
            if prior := new.get(source := changed.source_of(key)):
                columns[source][name, target] = prior.slope(0.0) * np.nan_to_num(column)
    return dict(columns)


def missing_terms(model: Model, catalogue: Catalogue, values: Values) -> Iterator[MissingTerm]:
    """Yield the terms that the model lacks and the Milky Way's stars could measure, at the parameters' `values`."""
    field = catalogue.select(np.isin(catalogue["population"], list(model.campaigns)))
    has_positions = not np.isnan(field["l"]).any()
    for label, changes in (
        *_dust_terms(model, field, has_positions),
        *_gaia_photometry_terms(model, field, has_positions),
        *_gradient_terms(model, catalogue),
        *_slope_terms(model, field),
        *_label_offset_terms(model, field),
    ):
        try:
            changed = model.replace(changes)
        except InputError:  # the model already uses one of the term's names
            continue
        if columns := _new_columns(model, changed, catalogue, values):
            yield MissingTerm(label, changes, columns, _redefined(model, changed))
