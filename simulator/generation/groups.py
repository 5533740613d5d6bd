"""Mock stars of a group that shares a distance, such as a galaxy. Each row of the group's design is one star."""

import numpy as np

from simulator.catalogue import Stars
from simulator.components import metallicity, mixture
from simulator.components.population import Group, group_of
from simulator.design import Sample
from simulator.generation.draws import PerStar, as_columns, draw_periods, passes
from simulator.generation.effects import effect_shifts
from simulator.generation.filling import fill
from simulator.model.description import Model
from simulator.physics import Array, Values, ln_distance_of
from simulator.support.errors import InputError

_MAX_TRIES = 1000  # for a star to pass the limit, after an effect


def draw_group(
    model: Model, name: str, sample: Sample, values: Values, wanted: np.ndarray, rng: np.random.Generator
) -> Stars:
    """Draw the stars of the anchor `name`, as (catalogues, stars)."""
    group = group_of(model, name)
    shape = len(wanted), sample.stars[1]
    stars = {key: np.broadcast_to(column, shape) for key, column in {**sample.errors, **sample.columns}.items()}
    stars |= (
        {"valid": np.ones(shape, bool)} if "logP" in stars else _selected_periods(group, sample, values, wanted, rng)
    )
    by_row = as_columns(values)
    has_effects = bool(model.anchors[name].effects)
    true_values = {"OH": stars["OH"]} if "OH" in stars else {}
    drawn = [noisy for noisy in group.relation.noisy if noisy.column not in true_values]
    true_values |= metallicity.observe(drawn, rng.standard_normal((len(drawn), *shape)), stars, by_row, rng)
    if group.is_gaussian:
        absolute = group.relation.at(by_row, stars, true_values)
        stars["mW"] = absolute + group.distance.modulus(by_row) + _gaussian_noise(group, sample, by_row, stars, rng)
    else:
        parts = group.magnitudes(by_row, stars)
        _check_variance(group, parts[0].variance)
        stars["mW"] = mixture.draw(parts, None if has_effects else group.limit, by_row, shape, rng)
    if has_effects:
        stars |= _with_effects(model, group, stars, by_row, rng)
    if group.relation.metallicity.measured == "absent":
        del stars["OH"]
    return stars


def _with_effects(model: Model, group: Group, stars: Stars, values: Values, rng: np.random.Generator) -> Stars:
    """Return the magnitudes after the user's effects. A star that then fails the magnitude limit is redrawn."""
    shape = stars["mW"].shape
    flat = {key: np.broadcast_to(column, shape).ravel() for key, column in stars.items()}
    flat["row"] = np.repeat(np.arange(shape[0]), shape[1])
    by_catalogue = {key: np.broadcast_to(value, (shape[0], 1))[:, 0] for key, value in values.items()}
    mW = np.full(flat["row"].shape, np.nan)
    pending = np.arange(len(mW))
    for attempt in range(_MAX_TRIES):
        trial = {key: column[pending] for key, column in flat.items()}
        star_values = PerStar(by_catalogue, trial["row"])
        if attempt:
            trial["mW"] = mixture.draw(group.magnitudes(star_values, trial), None, star_values, pending.shape, rng)
        if model.likelihood != "conditional":
            trial["distance"] = np.exp(ln_distance_of(star_values[group.distance.name]))
        drawn = trial["mW"] + effect_shifts(model, group.name, trial, star_values, rng)["mW"]
        passed = passes(group.limit, drawn, star_values, rng) if group.limit else np.ones(len(drawn), bool)
        mW[pending[passed]] = drawn[passed]
        if not len(pending := pending[~passed]):
            break
    return {"mW": np.nan_to_num(mW).reshape(shape), "valid": stars["valid"] & ~np.isnan(mW).reshape(shape)}


def _selected_periods(
    group: Group, sample: Sample, values: Values, wanted: np.ndarray, rng: np.random.Generator
) -> Stars:
    """Draw the periods of stars that pass the period cuts and, for a typical error, the magnitude limit."""
    cuts = [cut for cut in group.cuts if cut.quantity == "logP"]
    typical = {key: np.median(column) for key, column in {**sample.errors, **sample.columns}.items()}

    def is_bright_enough(logP: Array, star_values: PerStar, rng: np.random.Generator) -> Array:
        assert group.limit
        stars = typical | {noisy.column: star_values[noisy.mu] for noisy in group.relation.noisy} | {"logP": logP}
        mW = mixture.draw(group.magnitudes(star_values, stars), None, star_values, logP.shape, rng)
        return passes(group.limit, mW, star_values, rng)

    def draw(row: np.ndarray, rng: np.random.Generator) -> Stars:
        logP = draw_periods(group.name, cuts[0] if cuts else None, values, row, rng)
        kept = passes(cuts[1], logP, PerStar(values, row), rng) if len(cuts) > 1 else np.ones(len(row), bool)
        if group.limit:
            kept &= is_bright_enough(logP, PerStar(values, row), rng)
        return {"row": row[kept], "logP": logP[kept]}

    return fill(draw, wanted, ["logP"], rng)


def _check_variance(group: Group, variance: Array) -> None:
    if np.any(variance < 0):
        raise InputError(f"The errors of {group.name} are too small to include its scatter_in_errors. Lower that key.")


def _gaussian_noise(group: Group, sample: Sample, values: Values, stars: Stars, rng: np.random.Generator) -> Array:
    """Draw the magnitudes' Gaussian noise, as (catalogues, stars).

    The intrinsic variance common to all stars is added to the eigenvalues of the error covariance. Any excess is drawn
    independently for each star.
    """
    shape = stars["logP"].shape
    intrinsic = np.atleast_2d(group.intrinsic_variance(values, stars))
    common = intrinsic.min(axis=1, keepdims=True)
    variances, eigenvectors = sample.eigensystem
    _check_variance(group, variances + common)
    noise = np.sqrt(variances + common) * rng.standard_normal(shape)
    if eigenvectors is not None:
        noise = noise @ eigenvectors.T
    if group.scatter.terms:
        noise += np.sqrt(intrinsic - common) * rng.standard_normal(shape)
    return noise
