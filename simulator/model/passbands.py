"""Passbands, and the colours and extinction of a black body in them. Wavelengths are in µm."""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from simulator.model.priors import FileTable
from simulator.model.sections import about
from simulator.support.errors import InputError, suggest

USUAL_R_V = 3.1
USUAL_INFRARED_SLOPE = 1.68  # α in A ∝ λ^−α, in the law of Gordon et al. (2023)
WAVELENGTH_RANGE = (0.1, 30.0)  # of that law
_POWER_LAW_RANGE = (1.0, 3.0)  # over which the infrared slope may differ from the law's
_REDDENINGS = np.array([1e-4, 1.0, 3.0])  # the E(B−V) at which a passband's extinction is matched
_OLDER_LAW_RANGE = (0.101, 3.3)  # of the law of Fitzpatrick (1999)
_SECOND_RADIATION_CONSTANT = 14388.0  # hc / k, in µm K
_VEGA_TEMPERATURE = 12000.0  # the black body whose colours from B to K are nearest to Vega's
_V_WAVELENGTH = 0.55  # where Vega and AB magnitudes agree
_AB_FILTERS = ("sdss", "panstarrs", "lsst", "decam", "hsc", "cfht", "galex", "Euclid", "BASS", "MzLS")

# Each standard band's filter in the package speclite, if it has one, and its effective wavelength.
STANDARD: dict[str, tuple[str | None, float]] = {
    "U": ("bessell-U", 0.36),
    "B": ("bessell-B", 0.44),
    "V": ("bessell-V", 0.55),
    "R": ("bessell-R", 0.65),
    "I": ("bessell-I", 0.80),
    "J": ("twomass-J", 1.24),
    "H": ("twomass-H", 1.65),
    "K": ("twomass-Ks", 2.16),
    "Ks": ("twomass-Ks", 2.16),
    "G": ("gaiadr3-G", 0.63),
    "BP": ("gaiadr3-BP", 0.52),
    "RP": ("gaiadr3-RP", 0.78),
    "g": ("sdss2010-g", 0.48),
    "r": ("sdss2010-r", 0.62),
    "i": ("sdss2010-i", 0.75),
    "z": ("sdss2010-z", 0.89),
    "W1": ("wise2010-W1", 3.4),
    "W2": ("wise2010-W2", 4.6),
    "Y": (None, 1.02),
    "IRAC1": (None, 3.55),
    "IRAC2": (None, 4.49),
    **{f"F{nm}W": (None, nm / 1000) for nm in (435, 438, 475, 606, 625, 775)},
    **{f"F{tens:03}W": (None, tens / 100) for tens in (70, 90, 105, 110, 115, 125, 140, 150, 200, 277, 356, 444)},
    "F555W": (None, 0.535),
    "F814W": (None, 0.80),
    "F160W": (None, 1.53),
}


class Passband(FileTable):
    """A band's transmission. A standard band needs none of these keys."""

    filter: str | None = about("name of a filter in the package speclite", None)
    wavelength: float | None = about(
        "the band is taken as monochromatic at this wavelength [µm]",
        None,
        ge=WAVELENGTH_RANGE[0],
        le=WAVELENGTH_RANGE[1],
    )
    response: tuple[tuple[float, float], ...] = about("pairs of wavelength [µm] and response to photons", ())

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if sum(map(bool, (self.filter, self.wavelength, self.response))) > 1:
            raise ValueError("give only one of filter, wavelength and response.")
        if self.response:
            wavelength, response = np.transpose(self.response)
            is_in_range = WAVELENGTH_RANGE[0] <= wavelength[0] < wavelength[-1] <= WAVELENGTH_RANGE[1]
            if not (is_in_range and np.all(np.diff(wavelength) > 0) and response.min() >= 0 < response.max()):
                raise ValueError("a response needs increasing wavelengths from 0.1 to 30 µm, and no negative value.")
        return self

    def of_band(self, name: str) -> "Passband":
        """Return this passband, or the standard one of the band `name` if this one states nothing."""
        if self.filter or self.wavelength or self.response:
            return Passband(filter=self.filter, wavelength=self.wavelength, response=self.response)
        if name not in STANDARD:
            raise ValueError(f"{name} is no standard band, so give its wavelength. {suggest(name, STANDARD)}")
        standard_filter, wavelength = STANDARD[name]
        return Passband(filter=standard_filter) if standard_filter else Passband(wavelength=wavelength)


@lru_cache(maxsize=64)
def _sampled(passband: Passband) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spaced wavelengths across a passband, and its response to photons there."""
    if passband.wavelength:
        return np.array([passband.wavelength]), np.ones(1)
    if passband.filter:
        from speclite import filters

        try:
            loaded = filters.load_filter(passband.filter) if "." not in passband.filter else None  # never a file
        except ValueError:
            loaded = None
        if loaded is None:
            raise InputError(f"speclite has no filter '{passband.filter}'. Its names are like twomass-Ks.")
        wavelength, response = loaded.wavelength / 1e4, loaded.response
    else:
        wavelength, response = np.transpose(passband.response)
    first, last = np.clip(wavelength[[0, -1]], *WAVELENGTH_RANGE)
    grid = np.linspace(first, last, 400)
    return grid, np.interp(grid, wavelength, response)


def effective_wavelength(passband: Passband) -> float:
    """Return a passband's mean wavelength."""
    known = (wavelength for name, wavelength in STANDARD.values() if name and name == passband.filter)
    return next(known, 0.0) or float(np.average(_sampled(passband)[0], weights=_sampled(passband)[1]))


def _planck(wavelength: np.ndarray | float, temperature: float) -> np.ndarray:
    """Return a black body's flux per unit frequency, up to a constant."""
    return np.asarray(wavelength**-3.0 / np.expm1(_SECOND_RADIATION_CONSTANT / (wavelength * temperature)))


def black_body_magnitude(passband: Passband, temperature: float) -> float:
    """Return a black body's magnitude at the passband's mean wavelength, up to a constant common to all bands."""
    wavelength = effective_wavelength(passband)
    is_ab = (passband.filter or "").startswith(_AB_FILTERS)
    zero_point = _planck(_V_WAVELENGTH if is_ab else wavelength, _VEGA_TEMPERATURE)
    return float(-2.5 * np.log10(_planck(wavelength, temperature) / zero_point))


def temperature_slope(passband: Passband, temperature: float) -> float:
    """Return d magnitude / d ln T of a black body of fixed radius."""
    x = _SECOND_RADIATION_CONSTANT / (effective_wavelength(passband) * temperature)
    return float(2.5 / np.log(10) * x / np.expm1(-x))


class Extinction(NamedTuple):
    """A passband's extinction, A = R E + `curvature` E² / (1 + `saturation` E), where E is E(B−V).

    R = `ratio` + dR / dR_V (R_V − USUAL_R_V) + `per_infrared_slope` (α − USUAL_INFRARED_SLOPE) + `per_ln_T` δ ln T.
    Published laws disagree on dR / dR_V. It is `per_R_V` in that of Gordon et al. (2023), and `older_per_R_V` in that
    of Fitzpatrick (1999). Those of Cardelli et al. (1989) and Fitzpatrick et al. (2019) lie between the two.
    """

    ratio: float
    per_R_V: float
    older_per_R_V: float
    per_infrared_slope: float
    per_ln_T: float
    curvature: float
    saturation: float


@lru_cache(maxsize=64)
def extinction_in(passband: Passband, temperature: float) -> Extinction:
    """Integrate the law of Gordon et al. (2023) over a passband, for a black body and a photon-counting detector."""
    from astropy import units
    from dust_extinction.parameter_averages import F99, G23

    wavelength, response = _sampled(passband)

    def law(kind: type, R_V: float, at: np.ndarray) -> np.ndarray:
        return np.asarray(R_V * kind(Rv=R_V)(at * units.micron))

    def per_R_V(kind: type, at: np.ndarray) -> np.ndarray:
        return (law(kind, USUAL_R_V + 0.3, at) - law(kind, USUAL_R_V - 0.3, at)) / 0.6

    def photons(heating: float = 0.0) -> np.ndarray:
        counts = response * _planck(wavelength, temperature * np.exp(heating)) / wavelength
        return np.asarray(counts / counts.sum())

    usual = law(G23, USUAL_R_V, wavelength)
    covered = np.clip(wavelength, *_OLDER_LAW_RANGE)  # beyond it, the older law continues as the newer one does
    older_per_R_V = per_R_V(F99, covered) * usual / law(G23, USUAL_R_V, covered)
    ratio, *reddened = -2.5 * np.log10(10 ** (-0.4 * np.outer(_REDDENINGS, usual)) @ photons()) / _REDDENINGS
    curvature = saturation = 0.0
    if len(wavelength) > 1 and reddened[0] < ratio - 1e-6:
        slope, intercept = np.polyfit(_REDDENINGS[1:], _REDDENINGS[1:] / (np.array(reddened) - ratio), 1)
        curvature, saturation = 1 / intercept, max(slope / intercept, 0)
    spectra = [per_R_V(G23, wavelength), older_per_R_V, -usual * np.log(np.clip(wavelength, *_POWER_LAW_RANGE))]
    per_ln_T = usual @ (photons(0.1) - photons(-0.1)) / 0.2
    return Extinction(*map(float, (ratio, *(spectra @ photons()), per_ln_T, curvature, saturation)))
