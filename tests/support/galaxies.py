"""Cepheids in galaxies and in clusters, drawn without any of the product's code."""

import numpy as np
from astropy.table import Table, vstack
from scipy.special import expit

from tests.support.gaia_like import TRUTH

CLOUDS = {"LMC": (18.477, -0.35), "SMC": (18.977, -0.69)}  # the published modulus and [O/H]
CLUSTER_OFFSET = 4.0  # µas


def absolute(logP, OH, truth=TRUTH):
    return truth["M_W"] + truth["b_W"] * (logP - 1) + truth["Z_W"] * OH


def galaxy(name, count, modulus, OH, rng, *, scatter=0.15, blends=0.0, lost=0.0, softness=0.0, slope=0.0, truth=TRUTH):
    """A table of `count` stars, and the magnitude limit that took the share `lost` of the faintest.

    The periods are skewed, the errors grow towards short periods, and a share `blends` is 1 mag too bright.
    """
    size = 4 * count + 200
    logP = 0.35 + rng.gamma(2.5, 0.2, size)
    error = scatter * np.clip(1.3 - 0.6 * logP, 0.2, None) * rng.lognormal(0, 0.2, size)
    mW = absolute(logP, OH, truth) + slope * (logP - 1) + modulus + rng.normal(0, np.hypot(scatter, error))
    mW -= rng.random(size) < blends
    limit = np.quantile(mW, 1 - lost)
    rows = np.flatnonzero(rng.random(size) < expit((limit - mW) / (softness + 1e-9)) if lost else mW < np.inf)[:count]
    names = [f"{name}-{row}" for row in rows]
    columns = {"name": names, "population": [name] * count, "logP": logP[rows], "mW": mW[rows], "mW_err": error[rows]}
    return Table(columns), float(limit)


def clouds(count, rng, *, wrong=None, **options):
    """Their true moduli and metallicities scatter about the published ones as those errors say."""
    shared = rng.standard_normal()
    errors = {"LMC": 0.026 * shared + rng.normal(0, 0.004), "SMC": 0.028 * shared + rng.normal(0, 0.0155)}
    moduli = {name: modulus + errors[name] + (wrong or {}).get(name, 0) for name, (modulus, _) in CLOUDS.items()}
    tables = [
        galaxy(name, count, moduli[name], rng.normal(OH, 0.05), rng, scatter=scatter, blends=0.03, **options)[0]
        for (name, (_, OH)), scatter in zip(CLOUDS.items(), (0.07, 0.12), strict=True)
    ]
    return vstack(tables), moduli


def clusters(count, rng, *, most_members=4):
    """`count` clusters, each of which gives all its Cepheids one parallax."""
    distance = np.exp(rng.normal(0.7, 0.45, count))
    error = rng.uniform(0.008, 0.02, count)
    parallax = rng.normal(1 / distance - CLUSTER_OFFSET / 1000, error)
    of_star = np.repeat(np.arange(count), rng.integers(1, most_members + 1, count))
    size = len(of_star)
    logP = rng.normal(0.85, 0.25, size)
    OH = rng.normal(0.1, 0.12, size)
    mW = absolute(logP, OH) + 5 * np.log10(distance[of_star]) + 10 + rng.normal(0, 0.06, size)
    return Table(
        {
            "name": [f"member {row}" for row in range(size)],
            "cluster": [f"OC {number}" for number in of_star],
            "logP": logP,
            "mW": rng.normal(mW, 0.02),
            "mW_err": np.full(size, 0.02),
            "OH": rng.normal(OH, 0.06),
            "parallax": parallax[of_star],
            "parallax_err": error[of_star],
        }
    )
