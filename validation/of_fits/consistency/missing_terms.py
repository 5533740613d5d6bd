"""The known systematic errors for which a model has no term, each as a change to the model and as added columns."""

from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np

from likelihood.laplace import AddedColumn, Shifted
from simulator.catalogue import Catalogue, Stars, kept_in, stars_of, with_kept
from simulator.components import clusters, metallicity
from simulator.components.photometry import in_context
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
_FEWEST_STARS = 10  # on each side of a step or a break, or with a label
_MOST_LABELS = 6
_FAINT = STEP_TERMS["offset_G11"]  # the G beyond which the offset may have a dipole
_BEND = 10.0  # kpc from the Galactic centre, near which the metallicity gradient flattens
_GAIA_LABELS = {name: f"A step in the parallax offset at G = {at:g}" for name, at in STEP_TERMS.items()} | {
    COLOUR_TERM: "A slope of the parallax offset in colour",
    BRIGHT_TERM: "An error in the photometry of the brightest stars",
}
_AXES = {"x": 0.0, "y": 90.0}  # the longitudes of a dipole's two components


class MissingTerm(NamedTuple):
    """`columns` has an entry for each new parameter of the model with these `changes`."""

    label: str
    changes: Tables
    columns: dict[str, AddedColumn]
    redefined: Container[str]  # the coefficients to which it gives another meaning, so that their shifts are no bias


def _redefined(model: Model, changed: Model) -> list[str]:
    if (changed.slope_break, changed.metallicity_slope) != (model.slope_break, model.metallicity_slope):
        return [*model.parameters, AT_SOLAR_IRON]
    return [LEAK] if model.reddening and changed.reddening != model.reddening else []


def campaigns_with_a_gradient(model: Model) -> list[str]:
    """Return the campaigns whose radial metallicity gradient is inferred."""
    return [name for name in model.campaigns if (key := model.metallicity_of(name).gradient) and model.is_free(key)]


def _about_zero(sd: float) -> Tables:
    return {"normal": [0, sd]}


def _has_both_sides(is_beyond: np.ndarray) -> bool:
    return bool(min(is_beyond.sum(), (~is_beyond).sum()) >= _FEWEST_STARS)


def _dipole(name: str, term: Tables) -> Tables:
    return {"terms": {f"{name}_{axis}": {**term, "dipole": longitude} for axis, longitude in _AXES.items()}}


def _of_the_relation(model: Model, field: Catalogue) -> Iterator[tuple[str, Tables]]:
    """Yield the terms that change the slope, unless a galaxy's stars would share them. Those are not tested here."""
    if model.anchors or model.ladder:
        return
    if not model.slope_break and _has_both_sides(from_pivot_of(field, model) > 0):
        period = float(f"{10**model.candle.pivot:.3}")
        yield "A break in the slope", {"slope_break": {"period": period, "change": _about_zero(1)}}
    if not model.metallicity_slope and model.is_free("Z_W"):
        yield "A slope that depends on metallicity", {"metallicity_slope": {"coefficient": _about_zero(1)}}


def _of_dust(model: Model, field: Catalogue, is_placed: bool) -> Iterator[tuple[str, Tables]]:
    if model.reddening is None:
        if np.sum(~np.isnan(measured_reddening(field, from_pivot_of(field, model)).value)) >= 2 * _FEWEST_STARS:
            yield REDDENING_TERM, {"reddening": {"leak": LEAK_PRIOR}}
        return
    if model.reddening.curvature is None:
        yield CURVATURE_TERM, {"reddening": {"curvature": CURVATURE_PRIOR}}
    if is_placed and not any(term.column == MEAN and term.dipole is not None for term in model.terms.values()):
        term = {"column": MEAN, "coefficient": _about_zero(0.3)}
        yield "Dust that varies with direction", _dipole("dust_dipole", term)


def _of_gaia(model: Model, field: Catalogue, is_placed: bool) -> Iterator[tuple[str, Tables]]:
    """Yield the terms in G and colour, if the model has [reddening]. Without it dust ties G to the distance."""
    if not (model.single_stars and model.reddening):
        return
    present = {(term.column, term.adds_to, term.shape, term.at) for term in model.terms.values() if term.dipole is None}
    for name, term in gaia_terms(field, model.single_stars).items():
        adds_to = term.get("adds_to", "magnitude")
        if (term["column"], adds_to, term.get("shape", "slope"), term["at"]) not in present:
            yield _GAIA_LABELS[name], {"terms": {name: term}}
    G = gaia_columns(field).magnitude
    has_dipole = any(term.adds_to == "parallax_offset" and term.dipole is not None for term in model.terms.values())
    if G and is_placed and not has_dipole and np.sum(field[G] > _FAINT) >= _FEWEST_STARS:
        step = {"column": G, "adds_to": "parallax_offset", "shape": "step", "at": _FAINT, "width": 0.5}
        step["coefficient"] = _about_zero(50)
        yield "A dipole in the parallax offset of faint stars", _dipole("faint_dipole", step)


def _of_the_gradient(model: Model, catalogue: Catalogue) -> Iterator[tuple[str, Tables]]:
    graded = campaigns_with_a_gradient(model)
    if not graded or any(campaign.OH_gradient_break for campaign in model.campaigns.values()):
        return
    beyond_sun = np.concatenate([in_context(model, name, stars_of(catalogue, name))["beyond_sun"] for name in graded])
    if _has_both_sides(beyond_sun + model.galaxy.sun_radius > _BEND):
        bend = {"OH_gradient_break": {"radius": _BEND, "change": "OH_gradient_break"}}
        changes = {"shared": {"OH_gradient_break": _about_zero(0.1)}, "campaigns": dict.fromkeys(graded, bend)}
        yield "A bend in the metallicity gradient", changes


def _of_sources(model: Model, field: Catalogue) -> Iterator[tuple[str, Tables]]:
    """Yield an offset for each label of each kept column, since the stars cannot say which source is the right one."""
    read_by_terms = {clusters.NUMBER, "cluster", *(key for term in model.further_terms for key in term.copied)}
    for key, column in kept_in(field).items():
        is_text = column.dtype.kind != "f"
        labels, counts = np.unique(column, return_counts=True)
        if key in read_by_terms or len(labels) > _MOST_LABELS or not (is_text or np.all(column == np.round(column))):
            continue
        present = model.labels.get(key)
        targets = [present.adds_to] if present else ["magnitude", *["metallicity"] * model.is_free("Z_W")]
        for label, count in zip(labels.tolist(), counts, strict=True):
            label = label if is_text else f"{label:.15g}"
            is_new = not present or (label not in present.offsets and len(present.offsets) < len(labels) - 1)
            if label and is_new and _FEWEST_STARS <= count <= len(field) - _FEWEST_STARS:
                for target in targets:
                    table = {"adds_to": target, "offsets": {label: _about_zero(0.3)}}
                    yield f"An offset in {target} where {key} is {label}", {"labels": {key: table}}


def _linear_columns(model: Model, name: str, values: Values, stars: Stars) -> Iterator[tuple[str, Shifted, Number]]:
    """Yield each coefficient of a campaign with what it adds to, and the column that it multiplies there."""
    field = field_of(model, name)
    noisy = field.relation.metallicity
    true = {column: known.mean for column, known in field.relation.true_values(values, stars).items()}
    yield from ((key, "magnitude", column) for key, column in field.relation.columns(stars, true).items())
    yield from ((key, "parallax_offset", column) for key, column in field.distance.offset.columns(stars).items())
    yield from ((key, "metallicity", column) for term in noisy.offsets for key, column in term.columns(stars).items())
    yield from ((key, "true metallicity", column) for key, column in metallicity.trend_columns(noisy, stars).items())


def _new_columns(model: Model, changed: Model, catalogue: Catalogue, values: Values) -> dict[str, AddedColumn]:
    for term in changed.further_terms:
        catalogue = with_kept(catalogue, term.derived(catalogue.columns))
    if changed.reddening and not model.reddening:
        catalogue = with_reddening(catalogue, changed)
    new = {key: prior for key, prior in changed.parameters.items() if key not in model.parameters}
    columns: dict[str, dict[tuple[str, Shifted], Number]] = {key: {} for key in new}
    values = changed.values(values)
    for name in model.campaigns:
        stars = in_context(changed, name, stars_of(catalogue, name))
        for key, target, column in _linear_columns(changed, name, values, stars):
            if prior := new.get(source := changed.source_of(key)):
                columns[source][name, target] = prior.slope(0.0) * np.nan_to_num(column)
    return dict(columns)


def missing_terms(model: Model, catalogue: Catalogue, values: Values) -> Iterator[MissingTerm]:
    """Yield the terms that the model lacks and the Milky Way's stars could measure, at the parameters' `values`."""
    field = catalogue.select(np.isin(catalogue["population"], list(model.campaigns)))
    is_placed = not np.isnan(field["l"]).any()
    for label, changes in (
        *_of_dust(model, field, is_placed),
        *_of_gaia(model, field, is_placed),
        *_of_the_gradient(model, catalogue),
        *_of_the_relation(model, field),
        *_of_sources(model, field),
    ):
        try:
            changed = model.replace(changes)
        except InputError:  # the user has given one of its names to something else
            continue
        if columns := _new_columns(model, changed, catalogue, values):
            yield MissingTerm(label, changes, columns, _redefined(model, changed))
