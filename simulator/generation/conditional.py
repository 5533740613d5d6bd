"""Mocks of the conditional likelihood: a catalogue's own stars, with their parallaxes drawn again."""

import numpy as np

from simulator.catalogue import Stars
from simulator.components import clusters, metallicity, scatter, sky_errors
from simulator.components.photometry import distance_given_photometry, in_context
from simulator.components.population import field_of
from simulator.design import Design
from simulator.generation.draws import PerStar, as_columns, passes
from simulator.generation.effects import amounts_for
from simulator.model.description import Model
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values

_MOST_TRIES = 20_000  # for one star to pass a cut on parallax
_TRIES_AT_ONCE = 200_000
_SEEN = "seen: "  # in front of the columns that effects read
_METROPOLIS_STEPS = 5
_ENOUGH_TO_TELL = 2000  # stars; if two draws agree on all of them, the effects are not random


def populations_of(model: Model, design: Design) -> dict[str, float]:
    """The free parameters that describe the kept stars' metallicities and covariates, measured from those stars."""
    found = {}
    for name, sample in sorted(design.items(), key=lambda item: item[1].stars):  # the largest has the last word
        if (stars := sample.template) is not None:
            for term in (term for term in model.noisy_columns(name) if term.measured != "absent"):
                trends = metallicity.trend_columns(term, in_context(model, name, stars))
                errors = metallicity.error_of(term, model.values({}), stars)
                fitted = metallicity.fit_population(stars[term.column], errors, list(trends.values()))
                for key, value in zip((term.mu, *trends, term.sigma), fitted, strict=True):
                    if model.is_free(key):
                        found[model.source_of(key)] = float(np.clip(value, *model.range_of(key)))
    return found


def redraw(
    model: Model,
    name: str,
    template: Stars,
    values: Values,
    rows: int,
    field: np.ndarray | None,
    rng: np.random.Generator,
    *,
    covariates: bool,
) -> Stars:
    """As (catalogues, stars). With `covariates` the measured metallicities and covariates are drawn again too."""
    population = field_of(model, name)
    shape = rows, len(template["mW"])
    by_row = as_columns(values)
    kept = {key: np.broadcast_to(column, shape) for key, column in template.items() if not key.startswith("density_")}
    stars = in_context(model, name, dict(template))
    if covariates:
        measured = [noisy for noisy in population.relation.noisy if noisy.measured != "absent"]
        metallicity.observe(measured, rng.standard_normal((len(measured), *shape)), stars, by_row, rng)
        for column in (noisy.column for noisy in measured):
            kept[column] = np.where(np.isnan(kept[column]), np.nan, stars[column])
    shared = np.zeros(shape)
    if model.sky_errors and field is not None and not population.distance.in_clusters:
        shared = sky_errors.errors_of(model.sky_errors, field, stars, np.arange(rows)[:, None])
        stars["sky_variance"] = sky_errors.unshared_variance(model.sky_errors)
    columns = {
        "row": np.arange(rows)[:, None],
        "zero": population.distance.offset.expected(by_row, stars, shared),
        "error": population.distance.parallax_error(by_row, stars),
        "parallax_err": stars["parallax_err"],
    }
    parts = distance_given_photometry(population, by_row, stars)
    columns |= {f"{key} {k}": value for k, part in enumerate(parts) for key, value in part._asdict().items()}
    if model.campaigns[name].effects:
        columns |= {_SEEN + key: column for key, column in kept.items()}
        columns |= {key: template[key] for key in ("density_slope", "density_curvature")}
    flat = {key: np.broadcast_to(column, shape).ravel() for key, column in columns.items()}
    parallax = _until_passed(model, name, flat, len(parts), values, rng).reshape(shape)
    if population.distance.in_clusters and clusters.NUMBER in template:
        _, first, cluster = np.unique(template[clusters.NUMBER], return_index=True, return_inverse=True)
        parallax = parallax[:, first[cluster]]
    return kept | {"parallax": np.nan_to_num(parallax), "valid": ~np.isnan(parallax)}


def _draw(model: Model, name: str, stars: Stars, components: int, values: Values, rng: np.random.Generator) -> Array:
    count = len(stars["row"])
    numbers = range(components)
    parts = [scatter.Component(stars[f"weight {k}"], stars[f"variance {k}"]) for k in numbers]
    chosen = scatter.draw_component(parts, (count,), rng)
    mean, variance = (np.choose(chosen, [stars[f"{key} {k}"] for k in numbers]) for key in ("mean", "variance"))
    true_parallax = np.exp(-(mean + np.sqrt(variance) * rng.standard_normal(count)))
    parallax = true_parallax + stars["zero"] + stars["error"] * rng.standard_normal(count)
    if not model.campaigns[name].effects:
        return parallax
    amounts = _effects(model, name, stars, parallax, PerStar(values, stars["row"]), rng)
    # The magnitude is given, so a star that an effect has made fainter is nearer.
    nearer = np.expm1(LN_DISTANCE_PER_MAG * amounts.get("mW", 0.0))
    return parallax + nearer * true_parallax + amounts.get("parallax", 0.0)


def _effects(model: Model, name: str, stars: Stars, parallax: Array, values: Values, rng: np.random.Generator) -> Stars:
    """Of two random changes of a given magnitude, the likelier puts the star where more stars are.

    A few steps of Metropolis's algorithm, with the effects as its proposals, allow for that.
    """
    seen = {key.removeprefix(_SEEN): column for key, column in stars.items() if key.startswith(_SEEN)}
    seen["parallax"] = parallax
    draws = [amounts_for(model, name, seen, values, rng)]
    while "mW" in draws[0] and len(draws) < _METROPOLIS_STEPS:
        draws.append(amounts_for(model, name, seen, values, rng))
        if len(draws) == 2 and len(parallax) > _ENOUGH_TO_TELL and np.array_equal(draws[0]["mW"], draws[1]["mW"]):
            return draws[0]
    if len(draws) == 1:
        return draws[0]
    farther = -LN_DISTANCE_PER_MAG * np.array([draw["mW"] for draw in draws])
    farther -= np.sort(farther, axis=0)[len(draws) // 2]  # from where the star usually is
    log_density = farther * (stars["density_slope"] - stars["density_curvature"] * farther / 2)
    chosen = np.zeros(len(parallax), int)
    present = log_density[0]
    for number, proposed in enumerate(log_density[1:], 1):
        is_accepted = proposed - present > -rng.standard_exponential(len(parallax))
        chosen[is_accepted] = number
        present = np.where(is_accepted, proposed, present)
    return {key: np.choose(chosen, [draw[key] for draw in draws]) for key in draws[0]}


def _until_passed(
    model: Model, name: str, stars: Stars, components: int, values: Values, rng: np.random.Generator
) -> np.ndarray:
    """Each star's first draw that passes the cuts on parallax; NaN if none does."""
    if not (gates := [gate for gate in model.cuts_of(name) if gate.on.kind == "parallax"]):
        return _draw(model, name, stars, components, values, rng)
    found = np.full(len(stars["row"]), np.nan)
    tried = 0
    while len(waiting := np.flatnonzero(np.isnan(found))) and tried < _MOST_TRIES:
        repeats = int(np.clip(_TRIES_AT_ONCE // len(waiting), 1, tried + 1))
        which = np.repeat(waiting, repeats)
        trial = {key: column[which] for key, column in stars.items()}
        parallax = _draw(model, name, trial, components, values, rng)
        with np.errstate(divide="ignore"):
            seen = {"parallax": parallax, "fractional_parallax_error": trial["parallax_err"] / np.maximum(parallax, 0)}
        passed = np.all(
            [passes(gate, seen[gate.quantity], PerStar(values, trial["row"]), rng) for gate in gates], axis=0
        )
        found[which[passed]] = parallax[passed]
        # Many stars still waiting after many tries show parameters at which no catalogue will fill.
        tried += repeats if tried < 100 else max(repeats, len(waiting) // 100)
    return found
