"""Samples with the faults of real Gaia ones, drawn without any of the product's code.

The disc is warped and flared. The survey has soft limits in a dust-dimmed G, and goes deeper over part of the sky.
Metallicities follow a gradient, with errors that differ by star. 6% of the stars are outliers. The parallax errors
are 1.3 times the stated ones, and correlated on the sky as Lindegren et al. (2021) found.
"""

import numpy as np
from astropy.table import Table
from scipy.special import expit

INDEX = {"wesenheit": "Gmag,1.9,bp_rp"}  # how to read a table that has a colour
TRUTH = {"M_W": -6.0, "b_W": -3.3, "Z_W": -0.42, "parallax_offset": -14.0}
SYSTEMATICS = {
    "faint": 25.0,  # µas, a smooth step in the parallax offset at G = 11
    "bright": 0.08,  # mag/mag, the slope of mW in G below G = 9
    "decorrelation": 1.2,  # mag, of the errors on the sky
    "f_OH": 0.5,  # the metallicities' true errors over the stated ones
    "OH_period_slope": 0.25,  # dex/dex
}


def places(count, rng):
    radius, azimuth = rng.gamma(2, 3.0, count), rng.uniform(-np.pi, np.pi, count)
    warp = 0.6 * (np.maximum(radius - 8.5, 0) / 6.5) ** 1.5 * np.sin(azimuth - 0.35)
    z = warp + rng.laplace(0, 0.06 + 0.02 * np.maximum(radius - 8, 0))
    x, y = 8.122 - radius * np.cos(azimuth), radius * np.sin(azimuth)
    kept = (radius > 3.5) & (radius < 20) & (np.hypot(x, y) > 0.2)
    x, y, z, radius = x[kept], y[kept], z[kept], radius[kept]
    distance = np.sqrt(x**2 + y**2 + z**2)
    return distance, np.arctan2(y, x) % (2 * np.pi), np.arcsin(z / distance), radius


def dust(distance, l, b, rng):
    """A_G through an exponential disc, with clumps."""
    path = distance * (np.arange(8)[:, None] + 0.5) / 8
    radius = np.hypot(8.122 - path * np.cos(b) * np.cos(l), path * np.cos(b) * np.sin(l))
    column = np.exp((8.122 - radius) / 4.4 - np.abs(path * np.sin(b)) / 0.16).mean(axis=0) * distance
    return 0.8 * column * rng.lognormal(0, 0.3, len(distance))


def shared_errors(l, b, rng, G=None):
    """In mas, from the full covariance. Large samples without G share them in cells of half a degree."""
    cell = np.arange(len(l))
    alike = 1.0 if G is None else np.exp(-0.5 * ((G[:, None] - G) / SYSTEMATICS["decorrelation"]) ** 2)
    if len(l) > 4000 and G is None:
        (l, b), cell = np.unique([np.round(l * 115) / 115, np.round(b * 10) / 10], axis=1, return_inverse=True)
    cosine = np.outer(np.sin(b), np.sin(b)) + np.outer(np.cos(b), np.cos(b)) * np.cos(l[:, None] - l)
    covariance = 142 * alike * np.exp(-np.degrees(np.arccos(np.clip(cosine, -1, 1))) / 16) + 1e-3 * np.eye(len(l))
    return (np.linalg.cholesky(covariance) @ rng.standard_normal(len(l)))[cell] / 1000


def gaia_like(
    count,
    rng,
    *,
    overtones=0.0,
    scatter=0.1,
    depth=12.5,
    shared_with_g=0.5,
    leak=None,
    slope_break=0.0,
    systematics=False,
    flaws=None,
):
    """A table of `count` stars. `shared_with_g` is the part of a star's own scatter that G has too.

    With a `leak`, the table has G, a colour and E(B−V) in place of mW, which changes by that for an E(B−V) of 1.
    With `systematics` too, the stars have all those of SYSTEMATICS. `flaws` are those of `add_flaws`.
    """
    distance, l, b, radius = places(40 * count + 2000, rng)
    size = len(distance)
    is_overtone = rng.random(size) < overtones
    logP = np.where(is_overtone, rng.normal(0.45, 0.15, size), rng.normal(0.8, 0.25, size))
    fundamental = np.where(is_overtone, logP - np.log10(0.716 - 0.027 * logP), logP)
    OH = 0.1 - 0.055 * (radius - 8.122) + rng.normal(0, 0.07, size)
    OH += systematics * SYSTEMATICS["OH_period_slope"] * (fundamental - 1)
    excess = (rng.random(size) < 0.06) * rng.normal(0, 0.5, size)
    own, modulus = rng.normal(0, scatter, size), 5 * np.log10(distance) + 10
    mW = TRUTH["M_W"] + TRUTH["b_W"] * (fundamental - 1) + TRUTH["Z_W"] * OH + modulus + own + excess
    extinction = dust(distance, l, b, rng)
    reddening = extinction / 2.7
    mW += (leak or 0) * reddening + slope_break * np.maximum(fundamental - 1, 0)
    G = -4.3 - 2.8 * (fundamental - 1) + modulus + extinction
    G += shared_with_g * own + excess + rng.normal(0, 0.2, size)
    limit = depth + 2.5 * ((l > np.radians(150)) & (l < np.radians(260)))
    rows = np.flatnonzero(rng.random(size) < expit((limit - G) / 0.7) * expit((G - 5.5) / 0.3))[:count]
    assert len(rows) == count
    parallax_err = 0.015 * rng.lognormal(0, 0.2, count) * 10 ** (0.15 * np.maximum(np.abs(G[rows] - 11) - 2.5, 0))
    OH_err = rng.uniform(0.06, 0.2, count)
    parallax = 1 / distance[rows] - TRUTH["parallax_offset"] / 1000
    parallax += 0 if systematics else shared_errors(l[rows], b[rows], rng)
    table = Table(
        {
            "l": np.degrees(l[rows]),
            "b": np.degrees(b[rows]),
            "logP": logP[rows],
            "mW": rng.normal(mW[rows], 0.02),
            "mW_err": np.full(count, 0.02),
            "OH": rng.normal(OH[rows], OH_err),
            "OH_err": OH_err,
            "parallax": rng.normal(parallax, 1.3 * parallax_err),
            "parallax_err": parallax_err,
            "mode": np.where(is_overtone[rows], "DCEP_1O", "DCEP_F"),
        }
    )
    if leak is not None:
        table["bp_rp"] = rng.normal(0.95 + 0.31 * (fundamental[rows] - 1) + 1.26 * reddening[rows], 0.08)
        table["Gmag"] = table["mW"] + 1.9 * table["bp_rp"]
        table["E(B-V)"] = rng.normal(reddening[rows], 0.03)
        table.remove_column("mW")
    if systematics:
        G, bright = np.array(table["Gmag"]), SYSTEMATICS["bright"]
        table["parallax"] += (
            shared_errors(l[rows], b[rows], rng, G) - SYSTEMATICS["faint"] * expit((G - 11) / 0.3) / 1000
        )
        table["Gmag"] += bright / (1 - bright) * np.minimum(G - 9, 0)  # so that `bright` is the slope in the measured G
        table["OH_err"] /= SYSTEMATICS["f_OH"]
    if flaws:
        add_flaws(table, radius[rows], reddening[rows], TRUTH["Z_W"], rng, **flaws)
    return table


def add_flaws(
    table,
    radius,
    reddening,
    Z_W,
    rng,
    *,
    curvature=0.0,
    colour_slope=0.0,
    faint_dipole=0.0,
    dust_dipole=0.0,
    source_offset=0.0,
    gradient_bend=0.0,
):
    """Add further systematic errors to a table with G and a colour, given the true radii and reddenings.

    `curvature` multiplies E(B−V)² in G, and `colour_slope` multiplies BP − RP − 1.5 in the parallax offset, in µas.
    `faint_dipole` is the amplitude in µas of a dipole in the offset of the stars fainter than G = 11.5, and
    `dust_dipole` that of a dipole in the leak. The photometry of source B, which has most of the southern stars, is
    too faint by `source_offset`. Beyond 9.5 kpc the metallicity gradient changes by `gradient_bend` dex/kpc.
    """
    l, G = np.radians(table["l"]), np.array(table["Gmag"])
    is_southern = np.sin(l + 0.3) < 0
    is_of_b = rng.random(len(table)) < np.where(is_southern, 0.85, 0.15)
    bend = gradient_bend * np.maximum(radius - 9.5, 0)
    table["source"] = np.where(is_of_b, "B", "A")
    table["OH"] += bend
    table["Gmag"] += curvature * reddening**2 + dust_dipole * reddening * np.cos(l - 0.3)
    table["Gmag"] += source_offset * is_of_b + Z_W * bend
    offset = colour_slope * (table["bp_rp"] - 1.5) + faint_dipole * expit((G - 11.5) / 0.3) * np.cos(l + 0.4)
    table["parallax"] -= offset / 1000


def like_real_stars(stars, fitted, rng, flaws=None):
    """A table with a real sample's places, periods, colours and errors, drawn again from its `fitted` values.

    `stars` has the columns of a catalogue in Gaia's index. Their photometric distances are taken as the true ones.
    """
    count, is_overtone = len(stars["l"]), np.char.endswith(stars["population"], "1O")
    l, b, logP, colour = np.radians(stars["l"]), np.radians(stars["b"]), stars["logP"], stars["colour"]
    reddening = stars["EBV"]
    zero_point, slope, scatter = (
        np.where(is_overtone, fitted[overtone], fitted[fundamental])
        for fundamental, overtone in (("M_W", "M_W_1O"), ("b_W", "b_W_1O"), ("MW.sigma_int", "MW_1O.sigma_int"))
    )
    absolute = zero_point + slope * (logP - 1) + fitted["leak"] * reddening + fitted["leak_curvature"] * reddening**2
    modulus = stars["mW"] - absolute - fitted["Z_W"] * stars["OH"]
    distance = 10 ** (modulus / 5 - 2)
    radius = np.hypot(8.122 - distance * np.cos(b) * np.cos(l), distance * np.cos(b) * np.sin(l))
    fundamental = np.where(is_overtone, logP - np.log10(0.716 - 0.027 * logP), logP)
    OH = rng.normal(fitted["mu_OH"] + fitted["OH_gradient"] * (np.minimum(radius, 20) - 8.122), fitted["sigma_OH"])
    OH += fitted["OH_period_slope"] * (fundamental - 1)
    excess = (rng.random(count) < fitted["outlier_share"]) * rng.normal(0, fitted["outlier_scatter"], count)
    G = rng.normal(absolute + fitted["Z_W"] * OH + modulus + excess + 1.9 * colour, np.hypot(scatter, 0.02))
    G += fitted["bright_stars"] / (1 - fitted["bright_stars"]) * np.minimum(G - 9, 0)
    offset = fitted["parallax_offset"] + fitted["offset_colour"] * (colour - 1.5)
    offset += sum(fitted[f"offset_G{at}"] * expit((G - at) / 0.3) for at in (11, 13))
    parallax = 1 / distance - offset / 1000 + shared_errors(l, b, rng, G)
    table = Table({key: stars[key] for key in ("l", "b", "logP", "mW_err", "OH_err", "parallax_err", "EBV_err")})
    table["Gmag"], table["bp_rp"], table["EBV"] = G, colour, rng.normal(reddening, stars["EBV_err"])
    table["OH"] = rng.normal(OH, fitted["f_OH"] * stars["OH_err"])
    table["parallax"] = rng.normal(parallax, fitted["f_parallax"] * stars["parallax_err"])
    table["mode"] = np.where(is_overtone, "DCEP_1O", "DCEP_F")
    if flaws:
        add_flaws(table, radius, reddening, fitted["Z_W"], rng, **flaws)
    return table
