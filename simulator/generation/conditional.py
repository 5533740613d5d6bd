"""Mocks for the conditional likelihood, which keep a catalogue's stars and redraw their parallaxes."""

import numpy as np

from simulator.catalogue import Stars
from simulator.components import clusters, metallicity, scatter, sky_errors
from simulator.components.distances import distance_given_photometry, prepare_stars
from simulator.components.population import field_of
from simulator.design import Design
from simulator.generation.draws import PerStar, as_columns, passes
from simulator.generation.effects import changed_columns, rule_probability
from simulator.generation.selection import observable_variables, parallax_variables
from simulator.generation.trials import RuleTrial
from simulator.model.cuts import LATENT_VARIABLES, PARALLAX_VARIABLES
from simulator.model.description import Model
from simulator.model.usage import fiducial_values
from simulator.physics import LN_DISTANCE_PER_MAG, Values
from simulator.support.errors import InputError

_MAX_TRIES = 20_000  # for one star to pass a cut on parallax
_TRIES_AT_ONCE = 200_000
_VISIBLE = "seen: "  # prefix of the columns that the user's effects read
_METROPOLIS_STEPS = 5
_ENOUGH_STARS = 2000  # if two draws agree on this many stars, the effects are deterministic


def fit_population_parameters(model: Model, design: Design) -> dict[str, float]:
    """Return the free population parameters of the metallicities and covariates, fitted to the template's stars."""
    estimates = {}
    for name, sample in sorted(design.items(), key=lambda item: item[1].stars):  # the largest sample takes precedence
        if (stars := sample.template) is not None:
            for term in (term for term in model.noisy_columns(name) if term.measured != "absent"):
                trends = metallicity.trend_columns(term, prepare_stars(model, name, stars))
                errors = metallicity.error_of(term, model.values({}), stars)
                offset = stars.get(metallicity.local_columns(term)[0], 0.0)
                fitted = metallicity.fit_population(stars[term.column] - offset, errors, list(trends.values()))
                for key, value in zip((term.mu, *trends, term.sigma), fitted, strict=True):
                    if model.is_free(key):
                        estimates[model.source_of(key)] = float(np.clip(value, *model.range_of(key)))
    return estimates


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
    """Return the template's stars with new parallaxes, as (catalogues, stars).

    With `covariates`, the measured metallicities, covariates and colours are redrawn too. mW stays as it is.
    """
    population = field_of(model, name)
    shape = rows, len(template["mW"])
    by_row = as_columns(values)
    kept = {key: np.broadcast_to(column, shape) for key, column in template.items() if not key.startswith("density_")}
    stars = prepare_stars(model, name, dict(template))
    if covariates:
        measured = [noisy for noisy in population.relation.noisy if noisy.measured != "absent"]
        metallicity.observe(measured, rng.standard_normal((len(measured), *shape)), stars, by_row, rng)
        for column in (noisy.column for noisy in measured):
            kept[column] = np.where(np.isnan(kept[column]), np.nan, stars[column])
        if colours := population.photometry.colours:
            true_metallicity = population.photometry.metallicity(by_row, stars)
            drawn = colours.draw(by_row, fiducial_values(model), stars | {"logP": kept["logP"]}, true_metallicity, rng)
            drawn = colours.shifted(drawn, stars["mW"] - drawn["mW"])
            stars |= drawn
            kept |= drawn
    sky_error = np.zeros(shape)
    if model.sky_errors and field is not None and not population.distance.in_clusters:
        sky_error = sky_errors.errors_of(model.sky_errors, field, stars, np.arange(rows)[:, None])
        stars["sky_variance"] = sky_errors.unshared_variance(model.sky_errors)
    columns = {
        "row": np.arange(rows)[:, None],
        "zero": population.distance.offset.expected(by_row, stars, sky_error),
        "error": population.distance.parallax_error(by_row, stars),
        "parallax_err": stars["parallax_err"],
    }
    parts = distance_given_photometry(population, by_row, stars)
    columns |= {f"{key} {k}": value for k, part in enumerate(parts) for key, value in part._asdict().items()}
    if model.campaigns[name].functions:
        columns |= {_VISIBLE + key: column for key, column in kept.items() if key not in model.added_columns(name)}
        columns |= {key: template[key] for key in ("density_slope", "density_curvature")}
    flat = {key: np.broadcast_to(column, shape).ravel() for key, column in columns.items()}
    drawn = _draw_until_passed(model, name, flat, len(parts), values, rng)
    kept |= {key: column.reshape(shape) for key, column in drawn.items()}
    parallax = kept["parallax"]
    if population.distance.in_clusters and clusters.NUMBER in template:
        _, first, cluster = np.unique(template[clusters.NUMBER], return_index=True, return_inverse=True)
        parallax = parallax[:, first[cluster]]
    return kept | {"parallax": np.nan_to_num(parallax), "valid": ~np.isnan(parallax)}


def _draw_parallaxes(
    model: Model, name: str, stars: Stars, components: int, values: Values, rng: np.random.Generator
) -> Stars:
    """Draw each star's parallax given its photometry, and any other columns that effects change. No cut is applied."""
    count = len(stars["row"])
    indices = range(components)
    parts = [scatter.Component(stars[f"weight {k}"], stars[f"variance {k}"]) for k in indices]
    chosen = scatter.draw_component(parts, (count,), rng)
    mean, variance = (np.choose(chosen, [stars[f"{key} {k}"] for k in indices]) for key in ("mean", "variance"))
    true_parallax = np.exp(-(mean + np.sqrt(variance) * rng.standard_normal(count)))
    parallax = true_parallax + stars["zero"] + stars["error"] * rng.standard_normal(count)
    if not model.campaigns[name].effects:
        return {"parallax": parallax}
    visible = _visible(stars) | {"parallax": parallax}
    changed = {"parallax": parallax} | _draw_effects(model, name, stars, visible, PerStar(values, stars["row"]), rng)
    # The observed magnitude is fixed, so a star that an effect has made fainter must be nearer.
    shift = changed.pop("mW", visible["mW"]) - visible["mW"]
    bands = model.bands.filters if model.bands else {}
    if changed.keys() & bands:
        changed |= {band: changed.get(band, visible[band]) - shift for band in bands}
    changed.pop("mW_err", None)
    return changed | {"parallax": changed["parallax"] + np.expm1(LN_DISTANCE_PER_MAG * shift) * true_parallax}


def _visible(stars: Stars) -> Stars:
    """Return the columns that the user's functions may read."""
    return {key.removeprefix(_VISIBLE): column for key, column in stars.items() if key.startswith(_VISIBLE)}


def _draw_effects(
    model: Model, name: str, stars: Stars, visible: Stars, values: Values, rng: np.random.Generator
) -> Stars:
    """Draw the columns that the user's effects change, conditional on each star's observed magnitude.

    A random magnitude shift is more probable if it puts the star where the distance prior is higher. A few Metropolis
    steps, with the effects as proposals, apply that weight.
    """
    count = len(visible["mW"])
    draws = [changed_columns(model, name, visible, values, rng)]
    while "mW" in draws[0] and len(draws) < _METROPOLIS_STEPS:
        draws.append(changed_columns(model, name, visible, values, rng))
        if len(draws) == 2 and count > _ENOUGH_STARS and np.array_equal(draws[0]["mW"], draws[1]["mW"]):
            return draws[0]
    if len(draws) == 1:
        return draws[0]
    ln_distance_shift = -LN_DISTANCE_PER_MAG * np.array([draw["mW"] for draw in draws])
    ln_distance_shift -= np.sort(ln_distance_shift, axis=0)[len(draws) // 2]  # relative to the star's median shift
    log_density = ln_distance_shift * (stars["density_slope"] - stars["density_curvature"] * ln_distance_shift / 2)
    chosen = np.zeros(count, int)
    current = log_density[0]
    for number, proposed in enumerate(log_density[1:], 1):
        is_accepted = proposed - current > -rng.standard_exponential(count)
        chosen[is_accepted] = number
        current = np.where(is_accepted, proposed, current)
    return {key: np.choose(chosen, [draw[key] for draw in draws]) for key in draws[0]}


def _draw_until_passed(
    model: Model, name: str, stars: Stars, components: int, values: Values, rng: np.random.Generator
) -> Stars:
    """Return each star's first draw that passes the cuts and rules on its parallax. That is NaN if no draw passes."""
    cuts = [cut for cut in model.cuts_of(name) if cut.on.kind == "parallax"]
    trials = {rule: RuleTrial(model, name, rule) for rule in model.campaigns[name].rules}
    redrawn = {*PARALLAX_VARIABLES, *LATENT_VARIABLES, *model.added_columns(name)}
    rules = [
        rule for rule, trial in trials.items() if trial.error or redrawn.intersection(trial.reads)
    ]  # others cancel
    if not (trials or cuts):
        return _draw_parallaxes(model, name, stars, components, values, rng)
    accepted = {"parallax": np.full(len(stars["row"]), np.nan)}
    tried = 0
    while len(pending := np.flatnonzero(np.isnan(accepted["parallax"]))) and tried < _MAX_TRIES:
        repeats = int(np.clip(_TRIES_AT_ONCE // len(pending), 1, tried + 1))
        indices = np.repeat(pending, repeats)
        trial = {key: column[indices] for key, column in stars.items()}
        star_values = PerStar(values, trial["row"])
        drawn = _draw_parallaxes(model, name, trial, components, values, rng)
        if unselectable := [
            (rule, key) for rule in trials for key in trials[rule].reads if key in drawn.keys() - redrawn
        ]:
            rule, key = unselectable[0]
            raise InputError(
                f"The rule '{rule}' reads {key}, which an effect changes. Conditional mocks cannot select on that "
                'column, so use likelihood = "forward".'
            )
        observed = _visible(trial) | drawn | {"parallax_err": trial["parallax_err"]}
        observed |= observable_variables(model, observed) if rules else parallax_variables(observed)
        passed = np.ones(len(indices), bool)
        for cut in cuts:
            passed &= passes(cut, observed[cut.quantity], star_values, rng)
        for rule in rules:
            passed &= rng.random(len(indices)) < rule_probability(model, name, rule, observed, star_values)
        for key, column in drawn.items():
            accepted.setdefault(key, np.zeros(len(stars["row"])))[indices[passed]] = column[passed]
        # Give up sooner if many stars still fail after many tries: no catalogue will fill at such parameters.
        tried += repeats if tried < 100 else max(repeats, len(pending) // 100)
    return accepted
