"""Mock stars of a group that shares a distance, such as a galaxy. Each row of the group's design is one star."""

from functools import partial

import numpy as np

from simulator.catalogue import Stars
from simulator.components import metallicity
from simulator.components.distances import prepare_stars
from simulator.components.indicator import Indicator
from simulator.components.population import Group, group_of
from simulator.design import Sample
from simulator.generation.bands import draw_bands, draw_selected_bands
from simulator.generation.draws import PerStar, as_columns, draw_periods, passes
from simulator.generation.effects import Effects, changed_columns
from simulator.generation.filling import fill, redraw_until_passed
from simulator.model.description import Model
from simulator.model.usage import fiducial_values
from simulator.physics import Array, Values, ln_distance_of
from simulator.support.errors import InputError


def draw_group(
    model: Model, name: str, sample: Sample, values: Values, wanted: np.ndarray, rng: np.random.Generator
) -> Stars:
    """Draw the stars of the anchor `name`, as (catalogues, stars)."""
    group = group_of(model, name)
    shape = len(wanted), sample.stars[1]
    stars = {key: np.broadcast_to(column, shape) for key, column in {**sample.errors, **sample.columns}.items()}
    stars |= (
        {"valid": np.ones(shape, bool)}
        if "logP" in stars
        else _selected_periods(model, group, sample, values, wanted, rng)
    )
    by_row = as_columns(values)
    has_effects = bool(model.anchors[name].effects)
    true_values = {"OH": stars["OH"]} if "OH" in stars else {}
    drawn = [noisy for noisy in group.relation.noisy if noisy.column not in true_values]
    true_values |= metallicity.observe(drawn, rng.standard_normal((len(drawn), *shape)), stars, by_row, rng)
    effects = partial(_changed_columns, model, group, rng)
    if model.bands:
        fiducial = fiducial_values(model)
        masked = prepare_stars(model, name, stars)
        drawn_bands = draw_selected_bands(group, values, fiducial, masked, shape, effects if has_effects else None, rng)
        stars |= drawn_bands | {"valid": stars["valid"] & drawn_bands["valid"]}
    elif group.is_gaussian:
        absolute = group.relation.at(by_row, stars, true_values)
        stars["mW"] = absolute + group.distance.modulus(by_row) + _gaussian_noise(group, sample, by_row, stars, rng)
    else:
        distribution = group.distribution(by_row, stars)
        _check_variance(group, distribution.ordinary.variance)
        stars["mW"] = (distribution._replace(limit=None) if has_effects else distribution).draw(shape, rng)
    if has_effects and not model.bands:
        changed = with_effects(group, stars, by_row, effects, rng)
        stars |= changed | {"valid": stars["valid"] & changed["valid"]}
    if group.relation.metallicity.measured == "absent":
        del stars["OH"]
    return stars


def _changed_columns(model: Model, group: Group, rng: np.random.Generator, stars: Stars, values: Values) -> Stars:
    if model.likelihood != "conditional":
        stars = stars | {"distance": np.exp(ln_distance_of(values[group.distance.name]))}
    return changed_columns(model, group.name, stars, values, rng)


def with_effects(
    indicator: Indicator, stars: Stars, values: Values, effects: Effects, rng: np.random.Generator
) -> Stars:
    """Return mW and the other columns that the `effects` change, as (catalogues, stars).

    A star that then fails the magnitude limit is redrawn, and "valid" is false if it never passes.
    """
    shape = stars["mW"].shape
    by_catalogue = {key: np.broadcast_to(value, (shape[0], 1))[:, 0] for key, value in values.items()}

    def draw(trial: Stars, is_first: bool) -> tuple[Stars, np.ndarray]:
        star_values = PerStar(by_catalogue, trial["row"])
        if indicator.limit is None:
            return {"mW": trial["mW"]} | effects(trial, star_values), np.ones(len(trial["row"]), bool)
        distribution = indicator.distribution(star_values, trial)
        if not is_first:
            trial["mW"] = distribution._replace(limit=None).draw(trial["row"].shape, rng)
        drawn = {"mW": trial["mW"]} | effects(trial, star_values)
        return drawn, distribution.passes(drawn["mW"], rng)

    return redraw_until_passed(draw, stars, shape)


def _selected_periods(
    model: Model, group: Group, sample: Sample, values: Values, wanted: np.ndarray, rng: np.random.Generator
) -> Stars:
    """Draw the periods of stars that pass the period cuts and, for a typical error, the magnitude limit."""
    cuts = [cut for cut in group.cuts if cut.quantity == "logP"]
    typical = {key: np.median(column) for key, column in {**sample.errors, **sample.columns}.items()}

    def is_bright_enough(logP: Array, star_values: PerStar, rng: np.random.Generator) -> Array:
        stars = typical | {noisy.column: star_values[noisy.mu] for noisy in group.relation.noisy} | {"logP": logP}
        if (cut := group.limit) and cut.bands:
            modulus = group.true_modulus(star_values, stars)
            drawn = draw_bands(
                group.photometry, group.scatter, star_values, fiducial_values(model), stars, modulus, rng
            )
            return passes(cut, drawn[cut.quantity], star_values, rng)
        distribution = group.distribution(star_values, stars)
        return distribution.passes(distribution._replace(limit=None).draw(logP.shape, rng), rng)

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
