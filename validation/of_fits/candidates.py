"""Completes a table of candidate stars with the columns that the fitted stars have, so that they can be forecast."""

import numpy as np

from simulator import physics
from simulator.catalogue import Stars
from simulator.components import metallicity
from simulator.components.bands import band_columns
from simulator.components.distances import prepare_stars
from simulator.model.description import Model
from simulator.physics import Values
from simulator.pilot.information import photometric_ln_distance

_NEIGHBOURS = 15  # fitted stars of the nearest magnitudes, whose median errors a candidate takes


def _neighbours(fitted: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
    """Return the rows of the fitted stars that are nearest each magnitude in rank, as (candidates, neighbours)."""
    order = np.argsort(fitted)
    count = min(_NEIGHBOURS, len(fitted))
    first = np.clip(np.searchsorted(fitted[order], magnitudes) - count // 2, 0, len(fitted) - count)
    return order[first[:, None] + np.arange(count)]


def _with_magnitude(model: Model, stars: Stars, mW: np.ndarray) -> Stars:
    bands = model.bands.filters if model.bands else ()
    return stars | {key: stars[key] + (mW - stars["mW"]) for key in ("mW", *bands)}


def completed(model: Model, name: str, fitted: Stars, given: Stars, values: Values) -> tuple[Stars, Stars]:
    """Return the candidates twice, with each unknown metallicity one standard deviation below and above its mean.

    `given` has l, b, logP, and "distance" or else mW. Any of its other columns may be blank. A candidate takes the
    median errors of the `fitted` stars of similar magnitude, and any other column from the middle one of those.
    """
    has_distance = ~np.isnan(given["distance"])
    absolute = fitted["mW"] - physics.distance_modulus(photometric_ln_distance(model, name, fitted, values))
    line = np.polynomial.Polynomial.fit(fitted["logP"], absolute, int(np.ptp(fitted["logP"]) > 0))
    mW = np.where(has_distance, line(given["logP"]) + physics.distance_modulus(np.log(given["distance"])), given["mW"])
    rows = _neighbours(fitted["mW"], mW)
    stars = {key: column[rows[:, rows.shape[1] // 2]] for key, column in fitted.items()}
    for key in (key for key in fitted if key.endswith("_err") and key not in band_columns(model)):
        stars[key] = np.ma.median(np.ma.masked_invalid(fitted[key][rows]), axis=1).filled(np.nan)
    stars = _with_magnitude(model, stars, mW)
    stars |= {
        key: np.where(np.isnan(given[key]), stars[key], given[key]) for key in given.keys() & stars.keys() - {"mW"}
    }
    noisy = model.metallicity_of(name)
    if noisy.errors in stars:
        stars[noisy.errors] = np.nan_to_num(stars[noisy.errors], nan=noisy.error)
    stars["OH"] = np.zeros(len(mW))
    mean = metallicity.parent_mean(noisy, values, prepare_stars(model, name, stars))
    sd = np.hypot(values[noisy.sigma], metallicity.error_of(noisy, values, stars))
    low, high = (stars | {"OH": np.where(np.isnan(given["OH"]), mean + side * sd, given["OH"])} for side in (-1, 1))
    middle = stars | {"OH": (low["OH"] + high["OH"]) / 2}
    error = np.log(given["distance"]) - photometric_ln_distance(model, name, middle, values)
    mW = mW + np.where(has_distance, error / physics.LN_DISTANCE_PER_MAG, 0.0)
    return _with_magnitude(model, low, mW), _with_magnitude(model, high, mW)
