"""RR Lyrae and type II Cepheids in a halo and a thick disc, drawn without any of the product's code.

The thick disc is the richer in metals, and richer stars have shorter periods. The survey has a limit in V, which
shares the stars' own scatter. The parallax errors are 1.2 times the stated ones, and correlated on the sky.
"""

import numpy as np
from astropy.table import Table
from scipy.special import expit

from tests.support.gaia_like import shared_errors

RR_LYRAE = {"M_W": -0.37, "b_W": -2.45, "Z_W": 0.16, "parallax_offset": -14.0}  # at log P = −0.3 and [Fe/H] = −1.36
TYPE_II = {"M_W": -2.9, "b_W": -2.5, "Z_W": -0.1, "parallax_offset": -14.0}  # at log P = 0.7 and [Fe/H] = −1


def places(count, reach, rng):
    """Those of `count` points in a sphere about the Sun that the density keeps: d, l, b, and whether in the halo."""
    distance = reach * rng.random(count) ** (1 / 3)
    l, b = rng.uniform(0, 2 * np.pi, count), np.arcsin(rng.uniform(-1, 1, count))
    radius = np.hypot(8.122 - distance * np.cos(b) * np.cos(l), distance * np.cos(b) * np.sin(l))
    z = distance * np.sin(b)
    halo = (np.maximum(np.hypot(radius, z / 0.7), 4) / 8.122) ** -2.7
    disc = 1.2 * np.exp((8.122 - np.maximum(radius, 4)) / 3 - np.abs(z) / 0.9)
    kept = (rng.random(count) * 12 < halo + disc) & (distance > 0.2)
    in_halo = rng.random(count) * (halo + disc) < halo
    return distance[kept], l[kept], b[kept], in_halo[kept]


def _shared_in_patches(l, b, rng):
    """The same covariance between patches of 3.4 degrees, since that of very many stars cannot be factorised."""
    b = (np.floor(b / 0.06) + 0.5) * 0.06
    step = 0.06 / np.maximum(np.cos(b), 0.02)
    patches, patch = np.unique([(np.floor(l / step) + 0.5) * step, b], axis=1, return_inverse=True)
    return shared_errors(*patches, rng)[patch]


def _observed(count, truth, place, logP, from_pivot, FeH, above_pivot, V, limit, rng):
    distance, l, b, _ = place
    own, modulus = rng.normal(0, 0.06, len(l)), 5 * np.log10(distance) + 10
    mW = truth["M_W"] + truth["b_W"] * from_pivot + truth["Z_W"] * above_pivot + own + modulus
    V = V + modulus + own + 0.1 / np.maximum(np.abs(np.sin(b)), 0.1) + rng.normal(0, 0.1, len(l))
    rows = np.flatnonzero(rng.random(len(l)) < expit((limit - V) / 0.2))[:count]
    assert len(rows) == count
    error = 0.016 * rng.lognormal(0, 0.2, count) * 10 ** (0.17 * np.maximum(V[rows] - 13.5, 0))
    parallax = 1 / distance[rows] - truth["parallax_offset"] / 1000
    parallax += shared_errors(l[rows], b[rows], rng) if count <= 4000 else _shared_in_patches(l[rows], b[rows], rng)
    columns = {"l": np.degrees(l[rows]), "b": np.degrees(b[rows]), "period": 10 ** logP[rows]}
    columns |= {"mW": rng.normal(mW[rows], 0.02), "mW_err": np.full(count, 0.02)}
    columns |= {"FeH": rng.normal(FeH[rows], 0.15), "FeH_err": np.full(count, 0.15)}
    return Table(columns | {"parallax": rng.normal(parallax, 1.2 * error), "parallax_err": error}), rows


def rr_lyrae(count, rng, *, overtones=1 / 3, limit=13.5, tries=60):
    place = places(tries * count + 5000, 10 ** ((limit - 9.6) / 5), rng)
    size = len(place[0])
    FeH = np.where(place[3], rng.normal(-1.6, 0.35, size), rng.normal(-0.7, 0.3, size))
    is_overtone = rng.random(size) < overtones
    fundamental = np.where(is_overtone, rng.normal(-0.37, 0.055, size), rng.normal(-0.25, 0.055, size))
    fundamental -= 0.06 * (FeH + 1.36)
    logP = fundamental + is_overtone * np.log10(0.746)
    table, rows = _observed(
        count, RR_LYRAE, place, logP, fundamental + 0.3, FeH, FeH + 1.36, 0.95 + 0.25 * FeH, limit, rng
    )
    table["type"] = np.where(is_overtone[rows], "RRc", "RRab")
    return table


def type_ii(count, rng):
    place = places(100 * count + 5000, 7.0, rng)
    size = len(place[0])
    FeH = np.where(place[3], rng.normal(-1.5, 0.35, size), rng.normal(-0.5, 0.3, size))
    logP = np.where(rng.random(size) < 0.5, rng.normal(0.25, 0.12, size), rng.normal(1.1, 0.13, size))
    table, rows = _observed(count, TYPE_II, place, logP, logP - 0.7, FeH, FeH + 1, -1.6 * logP, 12.0, rng)
    table["type"] = np.where(logP[rows] < 0.6, "BLHer", "WVir")
    return table
