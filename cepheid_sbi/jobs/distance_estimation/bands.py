"""Matches new stars' bands to a calibration's, and describes a new galaxy's dust and photometric errors."""

from dataclasses import replace

import numpy as np

from cepheid_sbi.jobs.distance_estimation.calibration import Calibration
from cepheid_sbi.jobs.templates.bands import galaxy_reddening
from cepheid_sbi.reading import model_bands
from cepheid_sbi.reading.options import Options
from cepheid_sbi.reading.quantities import bands as band_columns
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue
from simulator.components.bands import measures_reddening
from simulator.model.bands import EBV, Band, Bands, ColourOutliers
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import option
from validation.outcome import Json, Outcome

_GIVEN_EBV_ERROR = (0.01, 0.1)  # of a mean E(B−V) that the user gives: a constant [mag] plus a fraction of it


def with_calibrated_bands(options: Options, raw: RawTable, calibration: Calibration) -> Options:
    """Return the options with those of the calibration's bands that the table has, unless the user chose the bands."""
    if (bands := calibration.model.bands) is None or options.bands or raw.header:
        return options
    found = [name for name in bands.filters if band_columns.has_any(raw, band_columns.requests_of([name]))]
    if not found or options.wesenheit or options.band or options.magnitude:
        raise _needs_bands(bands)
    raw.notes.append(f"The table's {', '.join(found)} are taken as those bands of the calibration.")
    return replace(options, bands=found)


def _needs_bands(bands: Bands) -> InputError:
    return InputError(
        f"The calibration is in the bands {', '.join(bands.filters)}. Say which of them these stars have, as in "
        f"{option('bands', f'{bands.reference_band}=COLUMN')}, and give no other option for the magnitude."
    )


def matched(catalogue: Catalogue, calibration: Calibration) -> Catalogue:
    """Return the stars with their bands named as the calibration's. Both must have several bands, or neither."""
    if (bands := calibration.model.bands) is None:
        if catalogue.bands:
            raise InputError(
                f"The calibration is in one magnitude, and these stars have several bands. Build that magnitude with "
                f"{option('wesenheit')} or {option('band')}."
            )
        return catalogue
    if not catalogue.bands:
        raise _needs_bands(bands)
    return model_bands.with_the_models_bands(catalogue, calibration.model, "calibration")


def measured_bands(stars: Catalogue) -> list[str]:
    return [name for name in stars.bands if not np.isnan(stars[name]).all()]


def limit_band(stars: Catalogue, name: str, given: str | None) -> str:
    """Return the column in which a galaxy's faint limit is given."""
    measured = measured_bands(stars)
    if not measured:
        return "mW"
    if given is None and len(measured) > 1:
        raise InputError(f"Say which band the limit of {name} is in, as in {option('limit-band', measured[0])}.")
    if (band := given or measured[0]) not in measured:
        raise InputError(f"{name} has no magnitudes in {band}, the band of its limit. {suggest(band, measured)}")
    return band


def galaxy_dust(calibration: Calibration, name: str, stars: Catalogue, given: float | None, outcome: Outcome) -> Json:
    """Return the table of a galaxy's reddening, whose mean has a narrow prior if the user has `given` one."""
    own = (calibration.means.get(f"{campaign}.R_V") for campaign in calibration.model.campaigns)
    table = galaxy_reddening(float(next(filter(None, own), calibration.means["R_V"])))
    if given is not None:
        error = _GIVEN_EBV_ERROR[0] + _GIVEN_EBV_ERROR[1] * given
        outcome.notes.append(f"The mean E(B−V) of {name} has the prior {given:g} ± {error:.2g}.")
        return table | {"mean": {"normal": [given, error]}}
    if not measures_reddening(stars).any():
        mean, sd = table["mean"]["normal"]
        outcome.warnings.append(
            f"{name} has one band, which cannot measure its reddening, so that is taken as E(B−V) = {mean} ± {sd}. "
            f"Give another band, or {option('reddening', f'{name}=EBV')}."
        )
    return table


def galaxy_photometry(calibration: Calibration, stars: Catalogue) -> tuple[Catalogue, Json]:
    """Return a galaxy's stars without the bands that it lacks, and the changes to the calibration's [bands] for them.

    The galaxy has error floors and outliers of its own, since its photometry is not the calibration's.
    """
    bands = calibration.model.bands
    assert bands
    measured = measured_bands(stars)
    kept = {name: passband for name, passband in stars.bands.items() if name in (*measured, bands.reference_band)}
    filters: Json = {name: False for name in bands.filters if name not in kept}
    filters |= {name: {"floor": Band().floor} for name in measured}
    changes: Json = {"filters": filters, "outliers": ColourOutliers()}
    if not np.isnan(stars.columns.get(EBV, np.nan)).all():
        changes["EBV_floor"] = Bands(filters={"V": Band()}).EBV_floor
    return replace(stars, bands=kept), changes
