"""The distances of Milky Way stars, each from its own photometry."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cepheid_sbi.jobs.distance_estimation.calibration import DRAWS, Calibration, as_population, magnitude_of
from cepheid_sbi.jobs.distance_estimation.calibration_terms import on_the_calibrations_scale
from cepheid_sbi.reading.rows import without
from simulator.catalogue import Catalogue, Stars, stars_of, with_kept
from simulator.components.metallicity import gain_of
from simulator.components.photometry import in_context, photometric_distance
from simulator.components.population import Field, field_of
from simulator.components.reddening import DERIVED, from_pivot_of, measured_reddening, with_reddening
from simulator.components.scatter import Component
from simulator.model.description import Model
from simulator.model.terms.reddening import MEAN, VARIANCE
from simulator.physics import LN_DISTANCE_PER_MAG, Array, distance_modulus
from simulator.support.errors import InputError
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from simulator.support.spelling import option
from validation.outcome import Json, Outcome

_DISC_SPREAD = 0.15  # dex; of [O/H], for a calibration that had no Milky Way stars
_ONE_SIGMA = 0.841345
_BISECTIONS = 18


class FieldStars(NamedTuple):
    """Moduli and their errors in mag."""

    name: str
    population: Field
    names: Array
    stars: Stars
    modulus: Array
    own_error: Array
    calibration_error: Array
    outcome: Outcome


def _tables(calibration: Calibration, name: str, is_placed: bool) -> Json:
    """The scatter and the metallicities of the calibration's largest population of this kind."""
    model = calibration.model
    means = calibration.means
    counts = calibration.result.catalogue.counts

    def likeness(other: str) -> tuple[bool, bool, int]:
        return other in model.single_stars, model.is_overtone(other) == name.endswith(OVERTONE_SUFFIX), counts[other]

    if not model.populations:
        raise InputError("The calibration has no intrinsic scatter to give single stars. Fit it with Milky Way stars.")
    like = max(model.populations, key=likeness)
    in_the_disc = like in model.campaigns
    campaign: Json = {
        "sigma_int": float(means[f"{like}.sigma_int"]),
        "mu_OH": float(means[f"{like}.mu_OH"]) if in_the_disc else model.candle.metallicity.above_FeH,
        "sigma_OH": max(float(means[f"{like}.sigma_OH"]), 0.01) if in_the_disc else _DISC_SPREAD,
        "OH_gradient": float(means.get(f"{like}.OH_gradient", 0.0)) * is_placed,
    }
    if (period_slope := means.get(f"{like}.OH_period_slope")) is not None:
        campaign["OH_period_slope"] = float(period_slope)
    if is_placed and in_the_disc and (bend := model.campaigns[like].OH_gradient_break):
        campaign["OH_gradient_break"] = {"radius": bend.radius, "change": float(means[f"{like}.OH_gradient_break"])}
    unread = {"stars": 1, "distance": [0.01, 100], "mu_logP": 1.0, "sigma_logP": 0.3}
    unread |= {key: {"median": 0.1} for key in ("mW_err", "parallax_err")}
    galaxy = {"use_positions": is_placed, "geometry": "disc" if model.candle.thin_disc else "volume"}
    tables: Json = {"campaigns": {name: campaign | unread}, "galaxy": galaxy}
    tables["distance_density"] = model.candle.distance_density
    if model.outliers:
        tables["outliers"] = {key: float(means[f"outlier_{key}"]) for key in ("share", "scatter")}
    return tables


def _with_columns(stars: Catalogue, model: Model, name: str, calibration: Calibration, outcome: Outcome) -> Catalogue:
    """With all that the relation reads. Stars that lack one of those are left out."""
    for term in model.further_terms:
        stars = with_kept(stars, term.derived(stars.columns))
    for noisy in model.noisy_columns(name):
        errors = stars.columns.get(noisy.errors, np.full(len(stars), np.nan))
        stars = with_kept(stars, {noisy.errors: np.nan_to_num(errors, nan=noisy.error)})
    needed = [key for term in model.further_terms for key in term.reads if key not in ("from_pivot", "OH", *DERIVED)]
    needed += list(model.covariates)
    for key in (key for key in needed if key not in stars.columns):
        raise InputError(f"The calibration has a term in {key}, and the table has no such column. Add it.")
    if needed:
        stars = without(stars, {f"no {key}": np.isnan(stars[key]) for key in needed}, lambda row: stars["name"][row])
    reddening = measured_reddening(stars, from_pivot_of(stars, model), model.reddening).value
    if model.reddening and np.isnan(reddening).all() and MEAN not in stars.columns:
        if magnitude_of(calibration.result.catalogue).is_single_band:
            raise InputError(f"The calibration is in a single band, so it needs {option('column', 'EBV=NAME')}")
        theirs = calibration.result.catalogue
        usual = theirs[MEAN][~np.isnan(theirs["parallax"]) | np.isnan(theirs["parallax"]).all()]
        outcome.warnings.append(
            f"The {name} stars have no reddening, and take the calibration's {usual.mean():.2f} ± {usual.std():.2f}. "
            f"Build their magnitude with {option('wesenheit')}, or give {option('column', 'EBV=NAME')}"
        )
        return with_kept(stars, {MEAN: np.full(len(stars), usual.mean()), VARIANCE: np.full(len(stars), usual.var())})
    return with_reddening(stars, model)


def _half_width(parts: list[Component]) -> Array:
    """Of the central 68% of a mixture of normals about one mean."""
    low, high = np.sqrt(parts[0].variance), np.sqrt(parts[-1].variance)
    for _ in range(_BISECTIONS if len(parts) > 1 else 0):
        middle = (low + high) / 2
        is_short = sum(part.weight * ndtr(middle / np.sqrt(part.variance)) for part in parts) < _ONE_SIGMA
        low = np.where(is_short, middle, low)
        high = np.where(is_short, high, middle)
    return (low + high) / 2


def measure(calibration: Calibration, name: str, stars: Catalogue) -> FieldStars:
    stars, outcome = on_the_calibrations_scale(calibration, name, stars, is_galaxy=False)
    is_placed = not np.isnan(stars["l"] + stars["b"]).any()
    for term in (term for _, term in calibration.model.term_tables if term.is_directional and not is_placed):
        if term.target == "magnitude" and calibration.applies(term, name, is_galaxy=False):
            raise InputError(
                f"The calibration's [terms.{term.key}] is a dipole, and some {name} stars have no position. Give "
                f"every star l and b or RA and Dec, or leave those stars out with {option('exclude')}"
            )
    model = calibration.model_for(name, stars, name, _tables(calibration, name, is_placed))
    stars = _with_columns(as_population(stars, name), model, name, calibration, outcome)
    outcome.notes.extend(stars.notes)
    if lacking := int(np.isnan(stars["OH"]).sum()):
        place = "at their radius" if is_placed and model.campaigns[name].OH_gradient else "in the calibration"
        outcome.notes.append(f"{lacking} {name} stars have no metallicity, and take the usual one {place}.")
    population = field_of(model, name)
    values = model.values({})
    columns = in_context(model, name, stars_of(stars, name))
    estimates = photometric_distance(population, values, columns)
    own_error = _half_width([Component(own.weight, own.variance) for own in estimates]) / LN_DISTANCE_PER_MAG
    relation = population.relation
    true = {column: own.mean for column, own in relation.true_values(values, columns).items()}
    by_coefficient = relation.columns(columns, true)
    per_dex = relation.sensitivity(relation.metallicity, values, columns, true)
    per_dex = per_dex * gain_of(relation.metallicity, values, columns)
    by_coefficient |= {key: -per_dex * own for key, own in calibration.metallicity_labels(name, stars).items()}
    design = np.column_stack([np.broadcast_to(column, len(stars)) for column in by_coefficient.values()])
    covariance = np.cov(np.broadcast_arrays(*(calibration.draws[key] for key in by_coefficient), np.zeros(DRAWS))[:-1])
    calibration_error = np.sqrt(np.sum(design @ covariance * design, axis=1))
    modulus = distance_modulus(estimates[0].mean)
    return FieldStars(name, population, stars["name"], columns, modulus, own_error, calibration_error, outcome)
