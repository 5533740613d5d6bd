"""Cepheids in several bands, drawn without any of the product's code.

The extinction law is that of Cardelli et al. (1989) or Fitzpatrick (1999), and not the model's. It is integrated over
each passband for each star's own temperature, reddening and R_V.

The reddenings come from a clumpy disc, and the survey is limited in G. The strip does
not move the colours as a black body would. An outlier in colour has its optical or its infrared bands out of phase.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.table import Table
from dust_extinction.parameter_averages import CCM89, F99
from scipy.interpolate import make_interp_spline
from scipy.special import expit
from speclite.filters import load_filter

from tests.support.gaia_like import dust, places, shared_errors


class Band(NamedTuple):
    filter: str
    M: float
    b: float
    Z: float
    strip: float  # mag, for a star that is one standard deviation cooler
    error: float
    floor: float  # an error that the table does not state


BANDS = {
    "BP": Band("gaiadr3-BP", -3.92, -2.52, -0.22, 0.180, 0.010, 0.02),
    "V": Band("bessell-V", -4.12, -2.70, -0.25, 0.165, 0.020, 0.02),
    "G": Band("gaiadr3-G", -4.36, -2.78, -0.28, 0.145, 0.005, 0.01),
    "RP": Band("gaiadr3-RP", -4.86, -2.90, -0.30, 0.115, 0.010, 0.015),
    "I": Band("bessell-I", -4.88, -2.95, -0.30, 0.110, 0.020, 0.02),
    "J": Band("twomass-J", -5.38, -3.12, -0.33, 0.080, 0.025, 0.02),
    "H": Band("twomass-H", -5.70, -3.20, -0.34, 0.060, 0.025, 0.02),
    "K": Band("twomass-Ks", -5.78, -3.24, -0.35, 0.055, 0.025, 0.02),
}
INFRARED = ("J", "H", "K")
TRUTH = {f"{key}[{name}]": getattr(band, key) for name, band in BANDS.items() for key in "MbZ"}
TRUTH["parallax_offset"] = -14.0
LAWS = {"CCM89": CCM89, "F99": F99}
_R_V_NODES = np.linspace(2, 6, 9)


@cache
def _passband(name, law):
    """The wavelengths in µm, the response there, and A / E(B−V) there as a function of R_V."""
    loaded = load_filter(BANDS[name].filter)
    wavelength = np.linspace(loaded.wavelength[0], loaded.wavelength[-1], 40) / 1e4
    laws = [R_V * LAWS[law](Rv=R_V)(wavelength * units.micron) for R_V in _R_V_NODES]
    return wavelength, loaded(1e4 * wavelength), make_interp_spline(_R_V_NODES, laws, k=1)


def extinction(name, reddening, R_V, temperature, law):
    wavelength, response, by_R_V = _passband(name, law)
    photons = response / wavelength**4 / np.expm1(14388 / np.outer(temperature, wavelength))
    transmitted = photons * 10 ** (-0.4 * np.reshape(reddening, (-1, 1)) * by_R_V(R_V))
    return -2.5 * np.log10(transmitted.sum(axis=1) / photons.sum(axis=1))


def true_ratio(name, law="CCM89"):
    """A / E(B−V) for a small reddening, at a period of 10 days."""
    return float(extinction(name, 0.01, 3.1, 5400.0, law)[0] / 0.01)


def photometry(names, logP, OH, modulus, reddening, R_V, rng, *, outliers, law):
    """The columns Kmag and e_Kmag of each band, and which stars are outliers in colour."""
    count = len(logP)
    cooler, grey = rng.standard_normal(count), rng.normal(0, 0.04, count)
    temperature = 5400 * np.exp(-0.17 * (logP - 1) - 0.035 * cooler)
    is_outlier, in_infrared = rng.random(count) < outliers, rng.random(count) < 0.5
    phase = is_outlier * rng.normal(0, 0.1, count)
    columns = {}
    for name in names:
        band = BANDS[name]
        true = band.M + band.b * (logP - 1) + band.Z * OH + band.strip * cooler + grey + modulus
        true += extinction(name, reddening, R_V, temperature, law)
        true += (in_infrared == (name in INFRARED)) * (phase + is_outlier * rng.normal(0, 0.1, count))
        error = band.error * rng.lognormal(0, 0.3, count)
        columns |= {f"{name}mag": rng.normal(true, np.hypot(error, band.floor)), f"e_{name}mag": error}
    return columns, is_outlier


def milky_way(count, rng, *, bands=tuple(BANDS), missing=0.2, R_V=3.1, outliers=0.1, depth=12.5, law="CCM89"):
    """A table of `count` stars with Gaia-like parallaxes. The share `missing` of them has no infrared magnitudes.

    `meta` holds each star's true distance and reddening, and whether it is an outlier in colour.
    """
    distance, l, b, radius = places(40 * count + 2000, rng)
    size = len(distance)
    logP = rng.normal(0.8, 0.25, size)
    OH = 0.1 - 0.055 * (radius - 8.122) + rng.normal(0, 0.07, size)
    reddening = dust(distance, l, b, rng) / 2.7
    modulus = 5 * np.log10(distance) + 10
    possible = np.flatnonzero(-4.4 - 2.8 * (logP - 1) + modulus + 1.8 * reddening < depth + 6)
    own_R_V = np.clip(rng.normal(R_V, 0.2, len(possible)), 2, 6)
    true = (column[possible] for column in (logP, OH, modulus, reddening))
    columns, is_outlier = photometry(
        {"G": None} | dict.fromkeys(bands), *true, own_R_V, rng, outliers=outliers, law=law
    )
    G = columns["Gmag"]
    found = np.flatnonzero(rng.random(len(G)) < expit((depth - G) / 0.7) * expit((G - 5.5) / 0.3))[:count]
    assert len(found) == count
    rows = possible[found]
    parallax_err = 0.015 * rng.lognormal(0, 0.2, count) * 10 ** (0.15 * np.maximum(np.abs(G[found] - 11) - 2.5, 0))
    parallax = 1 / distance[rows] - TRUTH["parallax_offset"] / 1000 + shared_errors(l[rows], b[rows], rng)
    OH_err, EBV_err = rng.uniform(0.06, 0.2, count), 0.02 + 0.06 * rng.random(count)
    table = Table({"name": [f"star{row}" for row in range(count)], "l": np.degrees(l[rows]), "b": np.degrees(b[rows])})
    table["logP"], table["mode"] = logP[rows], "DCEP_F"
    table["OH"], table["OH_err"] = rng.normal(OH[rows], OH_err), OH_err
    table["parallax"], table["parallax_err"] = rng.normal(parallax, 1.3 * parallax_err), parallax_err
    table["EBV"], table["EBV_err"] = rng.normal(reddening[rows], EBV_err), EBV_err
    lacks_infrared = rng.random(count) < missing
    for name in bands:
        for key in (f"{name}mag", f"e_{name}mag"):
            table[key] = np.where(lacks_infrared & (name in INFRARED), np.nan, columns[key][found])
    table.meta["true"] = {"distance": distance[rows], "EBV": reddening[rows], "is_outlier": is_outlier[found]}
    return table


def dusty_galaxy(
    count, modulus, rng, *, bands=("V", "I", "H"), R_V=2.6, reddening=0.35, OH=0.0, limit=np.inf, law="CCM89"
):
    """A table of a galaxy's Cepheids, whose reddenings are skewed about a mean of `reddening`. `limit` is in V."""
    size = 10 * count
    logP, true_OH = np.clip(rng.normal(1.1, 0.25, size), 0.5, 1.8), rng.normal(OH, 0.05, size)
    own = rng.gamma(5, reddening / 5, size), np.clip(rng.normal(R_V, 0.15, size), 2, 6)
    columns, _ = photometry(
        {"V": None} | dict.fromkeys(bands), logP, true_OH, modulus, *own, rng, outliers=0.05, law=law
    )
    table = Table({"logP": logP, "OH": rng.normal(true_OH, 0.05), "OH_err": np.full(size, 0.05), **columns})
    table["mode"] = "DCEP_F"
    return table[table["Vmag"] < limit][:count]
