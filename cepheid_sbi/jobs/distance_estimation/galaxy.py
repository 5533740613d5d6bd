"""Builds the model of one galaxy from a calibration, the published values and the user's options, and fits it."""

from typing import NamedTuple

import numpy as np

from cepheid_sbi.data.galaxies import lookup_galaxy
from cepheid_sbi.jobs.distance_estimation import bands
from cepheid_sbi.jobs.distance_estimation.calibration import Calibration, as_population, magnitude_of
from cepheid_sbi.jobs.distance_estimation.calibration_terms import on_the_calibrations_scale
from cepheid_sbi.jobs.templates import galaxies
from cepheid_sbi.reading import for_model
from likelihood.distances.galaxy import Galaxy, GalaxyWideErrors, sample_galaxy, with_calibration_errors
from simulator.catalogue import Catalogue, candle_of, with_kept
from simulator.components.reddening import measured_reddening
from simulator.support.errors import InputError
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from simulator.support.spelling import option
from validation.of_fits.bands import check_colours, check_outlier_share
from validation.of_fits.galaxies.checks import check_galaxy
from validation.outcome import Json, Outcome

NAME = "this galaxy"  # every galaxy's name in its model, so that all galaxies share compiled code
_MODULUS_PRIOR_SD = 10.0  # mag; effectively flat
_ASSUMED_EBV = (0.1, 0.1)  # mag; the value and its error
_LIMIT_WIDTH_PRIOR = {"normal": [0, 0.5], "low": 0.01}


class GalaxyOptions(NamedTuple):
    """The user's options for one galaxy. `FeH` is ([Fe/H], error), and the error may be None."""

    faint_limit: float | None = None
    FeH: tuple[float, float | None] | None = None
    EBV: float | None = None
    limit_band: str | None = None


def _set_metallicity(table: Json, name: str, stars: Catalogue, declared: GalaxyOptions, outcome: Outcome) -> float:
    """Fix any galaxy-wide metallicity in `table`, and return its error [dex], or 0 if the stars have their own."""
    above_iron = candle_of(stars).metallicity.OH_minus_FeH
    if declared.FeH:
        error = galaxies.DEFAULT_OH_ERR if declared.FeH[1] is None else declared.FeH[1]
        table |= {"metallicity": "absent", "mu_OH": {"normal": [declared.FeH[0] + above_iron, error]}}
        table["sigma_OH"] = 0.0
    if table.get("metallicity") != "absent":
        return 0.0
    mean, error = table["mu_OH"]["normal"]
    table["mu_OH"] = float(mean)
    assumption = f"is taken at [Fe/H] = {mean - above_iron:.2f} ± {error:.2f}"
    if declared.FeH or not np.isnan(stars["OH"]).all():
        outcome.notes.append(f"{name} {assumption}, an error that its stars share.")
    elif published := galaxies.published_FeH(stars, name):
        outcome.notes.append(f"{name} {assumption} ({published.FeH_source}).")
    else:
        outcome.warnings.append(
            f"{name} has no metallicity, and {assumption}. Give {option('metallicity', f'{name}=FEH')}"
        )
    return float(error)


def _set_reddening(
    table: Json, name: str, stars: Catalogue, declared: GalaxyOptions, calibration: Calibration, outcome: Outcome
) -> float:
    """Set the galaxy's E(B−V) in `table`. Return its error [mag] if the value had to be assumed, and otherwise 0."""
    published = lookup_galaxy(name)
    if (term := calibration.model.reddening) is None:
        if declared.EBV is not None:
            outcome.notes.append(f"The calibration has no reddening term, so the E(B−V) of {name} is not used.")
        return 0.0
    table["EBV"] = published.EBV if published and declared.EBV is None else declared.EBV
    if table["EBV"] is not None or not np.isnan(measured_reddening(stars, stars["logP"], term).value).all():
        return 0.0
    remedy = f"Give {option('reddening', f'{name}=EBV')}, or a column of E(B−V)."
    if magnitude_of(calibration.result.catalogue).is_single_band:
        raise InputError(f"The calibration is in a single band, so it needs the reddening of {name}. {remedy}")
    table["EBV"], error = _ASSUMED_EBV
    outcome.warnings.append(f"{name} has no reddening, and is taken at E(B−V) = {table['EBV']} ± {error}. {remedy}")
    return error


def _set_limit(table: Json, name: str, stars: Catalogue, declared: GalaxyOptions, outcome: Outcome) -> None:
    """Add a magnitude limit to `table`: sharp if no star is fainter, and otherwise soft with an inferred width."""
    if (limit := declared.faint_limit) is None:
        return
    column = bands.limit_band(stars, name, declared.limit_band)
    beyond = int(np.sum(stars[column] > limit))
    if beyond > 0.8 * len(stars):
        magnitude = column if stars.bands else "the calibration's own magnitude"
        raise InputError(
            f"{beyond} of the {len(stars)} stars of {name} are fainter than its limit, {limit:g}. Give the limit in "
            f"{magnitude}, where half the stars are lost."
        )
    table["cuts"] = {f"{column}_max": {"at": float(limit), "width": _LIMIT_WIDTH_PRIOR if beyond else 0.0}}
    shape = f"soft, since {beyond} stars lie beyond it, and its width is inferred" if beyond else "sharp"
    outcome.notes.append(f"The limit of {name} at {limit:g} mag is {shape}.")


def measure(
    calibration: Calibration,
    name: str,
    stars: Catalogue,
    declared: GalaxyOptions,
    pilot_modulus: float,
    rngs: tuple[np.random.Generator, np.random.Generator],
    device: str,
) -> tuple[Galaxy, Outcome]:
    """Fit a galaxy's distance modulus, and propagate the calibration, metallicity and reddening errors to it.

    `rngs[0]` drives the sampler. `rngs[1]` draws the errors that a galaxy's overtones share with its other stars.
    """
    stars, outcome = on_the_calibrations_scale(
        calibration, name, stars, is_galaxy=True, reads_metallicities=not declared.FeH
    )
    table = galaxies.table_for(stars, name, pilot_modulus) | {"mW_err": {"median": 0.1}}
    table |= {"modulus": {"normal": [pilot_modulus, _MODULUS_PRIOR_SD]}, "modulus_err": None, "shared_err": None}
    OH_err = _set_metallicity(table, name, stars, declared, outcome)
    if declared.EBV is not None and calibration.model.reddening:
        stars = with_kept(stars, {"EBV": np.full(len(stars), declared.EBV), "EBV_err": np.full(len(stars), np.nan)})
        outcome.notes.append(f"Every star of {name} takes the E(B−V) that was given, {declared.EBV:g}.")
    tables: Json = {}
    EBV_err = 0.0
    if calibration.model.bands:
        table["reddening"] = bands.galaxy_dust(calibration, name, stars, declared.EBV, outcome)
        stars, tables["bands"] = bands.galaxy_photometry(calibration, stars)
    else:
        EBV_err = _set_reddening(table, name, stars, declared, calibration, outcome)
    _set_limit(table, name, stars, declared, outcome)
    if declared.faint_limit is not None and name in stars.correlations:
        raise InputError(f"{name} has a covariance, so it cannot have a limit in magnitude. Leave one of them out.")
    model_name = NAME + (OVERTONE_SUFFIX if name.endswith(OVERTONE_SUFFIX) else "")
    model = calibration.model_for(name, stars, model_name, tables | {"anchors": {model_name: table}})
    try:
        stars = for_model(as_population(stars, model_name), model)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    outcome.notes.extend(f"{name}: {note}" for note in stars.notes)
    if stars.correlations:
        outcome.notes.append(f"{name} has a covariance, so it is fitted without outliers.")
    posterior = sample_galaxy(calibration, model, stars, rngs[0], device)
    if not posterior.converged:
        outcome.problems.append(f"The chains disagree on the modulus of {name}. Look for two groups among its stars.")
    outcome = outcome.joined(check_galaxy(model, model_name, posterior.draws, stars, name))
    labels = {} if declared.FeH else calibration.metallicity_labels(name, stars)
    shared = GalaxyWideErrors(OH_err, EBV_err, rngs[1])
    fitted = with_calibration_errors(calibration, name, model, stars, posterior, labels, shared)
    if model.bands:
        outcome = outcome.joined(check_outlier_share(float(fitted.values["colour_outlier_share"]), f"the {name} stars"))
        outcome = outcome.joined(
            check_colours(model, fitted.group.photometry, fitted.values, fitted.stars, name, rngs[0])
        )
    return fitted, outcome
