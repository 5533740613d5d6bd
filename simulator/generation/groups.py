"""The stars of a group that shares a distance, such as a galaxy. Each row of its design is one star."""

import numpy as np

from simulator.catalogue import Stars
from simulator.components import metallicity, mixture
from simulator.components.population import Group, group_of
from simulator.design import Sample
from simulator.generation.draws import PerStar, as_columns, draw_periods, passes
from simulator.generation.effects import amounts_for
from simulator.generation.filling import fill
from simulator.model.description import Model
from simulator.physics import Array, Values, ln_distance_of
from simulator.support.errors import InputError

_MOST_TRIES = 1000  # for a star to pass the limit, after an effect


def draw_group(
    model: Model, name: str, sample: Sample, values: Values, wanted: np.ndarray, rng: np.random.Generator
) -> Stars:
    """As (catalogues, stars)."""
    group = group_of(model, name)
    shape = len(wanted), sample.stars[1]
    stars = {key: np.broadcast_to(column, shape) for key, column in {**sample.errors, **sample.columns}.items()}
    stars |= {"valid": np.ones(shape, bool)} if "logP" in stars else _periods(group, sample, values, wanted, rng)
    by_row = as_columns(values)
    has_effects = bool(model.anchors[name].effects)
    true = {"OH": stars["OH"]} if "OH" in stars else {}
    drawn = [noisy for noisy in group.relation.noisy if noisy.column not in true]
    true |= metallicity.observe(drawn, rng.standard_normal((len(drawn), *shape)), stars, by_row, rng)
    if group.is_gaussian:
        absolute = group.relation.at(by_row, stars, true)
        stars["mW"] = absolute + group.distance.modulus(by_row) + _gaussian_noise(group, sample, by_row, stars, rng)
    else:
        parts = group.magnitudes(by_row, stars)
        _refuse_negative(group, parts[0].variance)
        stars["mW"] = mixture.draw(parts, None if has_effects else group.limit, by_row, shape, rng)
    if has_effects:
        stars |= _with_effects(model, group, stars, by_row, rng)
    if group.relation.metallicity.measured == "absent":
        del stars["OH"]
    return stars


def _with_effects(model: Model, group: Group, stars: Stars, values: Values, rng: np.random.Generator) -> Stars:
    """The magnitudes after the user's effects. A star that then misses the limit is drawn again."""
    shape = stars["mW"].shape
    flat = {key: np.broadcast_to(column, shape).ravel() for key, column in stars.items()}
    flat["row"] = np.repeat(np.arange(shape[0]), shape[1])
    by_catalogue = {key: np.broadcast_to(value, (shape[0], 1))[:, 0] for key, value in values.items()}
    mW = np.full(flat["row"].shape, np.nan)
    waiting = np.arange(len(mW))
    for attempt in range(_MOST_TRIES):
        trial = {key: column[waiting] for key, column in flat.items()}
        star = PerStar(by_catalogue, trial["row"])
        if attempt:
            trial["mW"] = mixture.draw(group.magnitudes(star, trial), None, star, waiting.shape, rng)
        if model.likelihood != "conditional":
            trial["distance"] = np.exp(ln_distance_of(star[group.distance.name]))
        drawn = trial["mW"] + amounts_for(model, group.name, trial, star, rng)["mW"]
        passed = passes(group.limit, drawn, star, rng) if group.limit else np.ones(len(drawn), bool)
        mW[waiting[passed]] = drawn[passed]
        if not len(waiting := waiting[~passed]):
            break
    return {"mW": np.nan_to_num(mW).reshape(shape), "valid": stars["valid"] & ~np.isnan(mW).reshape(shape)}


def _periods(group: Group, sample: Sample, values: Values, wanted: np.ndarray, rng: np.random.Generator) -> Stars:
    """Those of stars that pass the cuts on period and, for a typical error, the limit in magnitude."""
    cuts = [gate for gate in group.cuts if gate.quantity == "logP"]
    typical = {key: np.median(column) for key, column in {**sample.errors, **sample.columns}.items()}

    def is_bright_enough(logP: Array, star: PerStar, rng: np.random.Generator) -> Array:
        assert group.limit
        stars = typical | {noisy.column: star[noisy.mu] for noisy in group.relation.noisy} | {"logP": logP}
        mW = mixture.draw(group.magnitudes(star, stars), None, star, logP.shape, rng)
        return passes(group.limit, mW, star, rng)

    def draw(row: np.ndarray, rng: np.random.Generator) -> Stars:
        logP = draw_periods(group.name, cuts[0] if cuts else None, values, row, rng)
        kept = passes(cuts[1], logP, PerStar(values, row), rng) if len(cuts) > 1 else np.ones(len(row), bool)
        if group.limit:
            kept &= is_bright_enough(logP, PerStar(values, row), rng)
        return {"row": row[kept], "logP": logP[kept]}

    return fill(draw, wanted, ["logP"], rng)


def _refuse_negative(group: Group, variance: Array) -> None:
    if np.any(variance < 0):
        raise InputError(f"The errors of {group.name} are too small to include its scatter_in_errors; lower that.")


def _gaussian_noise(group: Group, sample: Sample, values: Values, stars: Stars, rng: np.random.Generator) -> Array:
    """What all the stars share goes along the covariance's axes, and the rest is each star's own."""
    shape = stars["logP"].shape
    intrinsic = np.atleast_2d(group.intrinsic_variance(values, stars))
    shared = intrinsic.min(axis=1, keepdims=True)
    variances, axes = sample.eigensystem
    _refuse_negative(group, variances + shared)
    noise = np.sqrt(variances + shared) * rng.standard_normal(shape)
    if axes is not None:
        noise = noise @ axes.T
    if group.scatter.terms:
        noise += np.sqrt(intrinsic - shared) * rng.standard_normal(shape)
    return noise
