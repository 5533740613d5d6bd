"""Builds the model and the columns with which a calibration gives each Milky Way star's distance."""

import numpy as np

from cepheid_sbi.jobs.distance_estimation.calibration import Calibration, as_population, magnitude_of
from cepheid_sbi.jobs.distance_estimation.calibration_terms import on_the_calibrations_scale
from cepheid_sbi.reading.model_bands import reddening_error_notes
from cepheid_sbi.reading.rows import drop_rows
from likelihood.distances.field import FieldStars, field_distances
from simulator.catalogue import Catalogue, with_kept
from simulator.components.bands import with_model_magnitudes
from simulator.components.reddening import DERIVED, from_pivot_of, measured_reddening, with_reddening
from simulator.model.bands import DUST_PARAMETERS
from simulator.model.description import Model
from simulator.model.terms.reddening import MEAN, VARIANCE
from simulator.support.errors import InputError
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from simulator.support.spelling import option
from validation.outcome import Json, Outcome

_DISC_OH_SD = 0.15  # dex; the sd of [O/H] that is assumed if the calibration had no Milky Way stars
_DISC_REDDENING = {"mean": 0.5, "scatter": 0.5}  # mag; likewise for E(B−V)


def _model_tables(calibration: Calibration, name: str, has_positions: bool) -> Json:
    """Return model tables with the scatter and metallicity distribution of the closest calibration population.

    Field stars are preferred, then the same pulsation mode, then the largest population.
    """
    model = calibration.model
    means = calibration.means
    counts = calibration.result.catalogue.counts

    def similarity(other: str) -> tuple[bool, bool, int]:
        return other in model.single_stars, model.is_overtone(other) == name.endswith(OVERTONE_SUFFIX), counts[other]

    if not model.populations:
        raise InputError("The calibration has no intrinsic scatter to give single stars. Fit it with Milky Way stars.")
    closest = max(model.populations, key=similarity)
    in_the_disc = closest in model.campaigns
    campaign: Json = {
        "sigma_int": float(means[f"{closest}.sigma_int"]),
        "mu_OH": float(means[f"{closest}.mu_OH"]) if in_the_disc else model.candle.metallicity.above_FeH,
        "sigma_OH": max(float(means[f"{closest}.sigma_OH"]), 0.01) if in_the_disc else _DISC_OH_SD,
        "OH_gradient": float(means.get(f"{closest}.OH_gradient", 0.0)) * has_positions,
    }
    if (period_slope := means.get(f"{closest}.OH_period_slope")) is not None:
        campaign["OH_period_slope"] = float(period_slope)
    if has_positions and in_the_disc and (gradient_break := model.campaigns[closest].OH_gradient_break):
        campaign["OH_gradient_break"] = {
            "radius": gradient_break.radius,
            "change": float(means[f"{closest}.OH_gradient_break"]),
        }
    if model.bands:
        fitted = {key: means.get(f"{closest}.{parameter}") for key, (parameter, _) in DUST_PARAMETERS.items()}
        fitted_dust = {key: float(value) for key, value in fitted.items() if value is not None}
        campaign["reddening"] = fitted_dust if in_the_disc else _DISC_REDDENING
    placeholders = {"stars": 1, "distance": [0.01, 100], "mu_logP": 1.0, "sigma_logP": 0.3}
    placeholders |= {key: {"median": 0.1} for key in ("mW_err", "parallax_err")}
    galaxy = {"use_positions": has_positions, "geometry": "disc" if model.candle.thin_disc else "volume"}
    tables: Json = {"campaigns": {name: campaign | placeholders}, "galaxy": galaxy}
    tables |= {"likelihood": "conditional", "distance_density": model.candle.distance_density}
    if model.outliers:
        tables["outliers"] = {key: float(means[f"outlier_{key}"]) for key in ("share", "scatter")}
    return tables


def _with_relation_columns(
    stars: Catalogue, model: Model, name: str, calibration: Calibration, outcome: Outcome
) -> Catalogue:
    """Return the stars with every column that the relation reads, dropping the stars that lack a value."""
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
        stars = drop_rows(stars, {f"no {key}": np.isnan(stars[key]) for key in needed}, lambda row: stars["name"][row])
    outcome.notes.extend(reddening_error_notes(stars) if model.bands else ())
    stars = with_model_magnitudes(stars, model)
    reddening = measured_reddening(stars, from_pivot_of(stars, model), model.reddening).value
    if model.reddening and np.isnan(reddening).all() and MEAN not in stars.columns:
        if magnitude_of(calibration.result.catalogue).is_single_band:
            raise InputError(f"The calibration is in a single band, so it needs {option('column', 'EBV=NAME')}")
        calibrators = calibration.result.catalogue
        EBV = calibrators[MEAN][~np.isnan(calibrators["parallax"]) | np.isnan(calibrators["parallax"]).all()]
        outcome.warnings.append(
            f"The {name} stars have no reddening, and take the calibration's {EBV.mean():.2f} ± {EBV.std():.2f}. "
            f"Build their magnitude with {option('wesenheit')}, or give {option('column', 'EBV=NAME')}"
        )
        return with_kept(stars, {MEAN: np.full(len(stars), EBV.mean()), VARIANCE: np.full(len(stars), EBV.var())})
    return with_reddening(stars, model)


def measure(calibration: Calibration, name: str, stars: Catalogue) -> tuple[FieldStars, Outcome]:
    """Return the photometric distance moduli of one Milky Way population, with their errors."""
    stars, outcome = on_the_calibrations_scale(calibration, name, stars, is_galaxy=False)
    has_positions = not np.isnan(stars["l"] + stars["b"]).any()
    for term in (term for _, term in calibration.model.term_tables if term.is_directional and not has_positions):
        if term.target == "magnitude" and calibration.applies(term, name, is_galaxy=False):
            raise InputError(
                f"The calibration's [terms.{term.key}] is a dipole, and some {name} stars have no position. Give "
                f"every star l and b or RA and Dec, or leave those stars out with {option('exclude')}"
            )
    model = calibration.model_for(name, stars, name, _model_tables(calibration, name, has_positions))
    stars = _with_relation_columns(as_population(stars, name), model, name, calibration, outcome)
    outcome.notes.extend(stars.notes)
    if model.bands:
        mean, sd = (model.values({})[f"{name}.{key}"] for key in ("mu_EBV", "sigma_EBV"))
        outcome.notes.append(
            f"The {name} stars take the calibration's error floors, and a prior on E(B−V) of {mean:.2f} ± {sd:.2f}."
        )
    if calibration.model.distance_density == "fitted":
        outcome.notes.append(
            "The calibration's fitted prior describes its own stars, so the new ones take the candle's usual distance "
            "prior, and metallicities with no trend in distance."
        )
    if lacking := int(np.isnan(stars["OH"]).sum()):
        place = "at their radius" if has_positions and model.campaigns[name].OH_gradient else "in the calibration"
        outcome.notes.append(f"{lacking} {name} stars have no metallicity, and take the mean value {place}.")
    return field_distances(calibration, model, stars, calibration.metallicity_labels(name, stars)), outcome
