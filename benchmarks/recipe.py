"""The paper's recipe for the Milky Way model, written plainly from its text.

One latent distance a star, and 5,000 sightlines with Simpson's rule in every gradient. The disc's density
on them is computed once. Nothing here comes from the `likelihood` package, so it also checks our posterior.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, logsumexp, ndtr

from simulator.catalogue import Catalogue, stars_of

SIGHTLINES = 5000
GRIDS = {"C22": np.linspace(0.1, 8.5, 169), "C27": np.linspace(0.1, 2.0, 191)}  # steps of 0.05 and 0.01 kpc
FASTEST_SETTINGS = {  # of those that we tried on it
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}


def log_disc(d: Any, l: Any, b: Any) -> Any:
    radius = jnp.hypot(8.122 - d * jnp.cos(b) * jnp.cos(l), d * jnp.cos(b) * jnp.sin(l))
    return 2 * jnp.log(d) - radius / 2.5 - jnp.abs(d * jnp.sin(b)) / 0.1


def prepare(catalogue: Catalogue) -> dict[str, Any]:
    rng, data = np.random.default_rng(0), {}
    for name, grid in GRIDS.items():
        simpson = np.log(np.r_[1, np.resize([4, 2], len(grid) - 2), 1])
        l, b = rng.uniform(0, 2 * np.pi, 100_000), np.arcsin(rng.uniform(-1, 1, 100_000))
        column = np.exp(logsumexp(log_disc(grid[::4], l[:, None], b[:, None]), axis=1))
        chosen = rng.choice(len(l), SIGHTLINES, p=column / column.sum())
        weights = log_disc(grid, l[chosen, None], b[chosen, None]) + simpson - np.log(column[chosen, None])
        stars = stars_of(catalogue, name)
        data[name] = stars | {"sightlines": weights, "median": {key: np.median(stars[key]) for key in stars}}
    return data


def bivariate_cdf(x: Any, y: Any, rho: Any) -> Any:
    nodes, weights = np.polynomial.legendre.leggauss(32)
    t = rho * (nodes[:, None] + 1) / 2
    density = jnp.exp(-(x**2 - 2 * t * x * y + y**2) / (2 * (1 - t**2))) / (2 * np.pi * jnp.sqrt(1 - t**2))
    return ndtr(x) * ndtr(y) + rho / 2 * weights @ density


def model(data: dict[str, Any]) -> None:
    M = numpyro.sample("M_W", dist.Normal(-5.9, 0.5))
    slope = numpyro.sample("b_W", dist.Normal(-3.3, 0.5))
    Z = numpyro.sample("Z_W", dist.Normal(-0.2, 0.5))
    offset = numpyro.sample("parallax_offset", dist.TruncatedNormal(0, 10, low=-100, high=100)) / 1000
    for name, stars in data.items():
        campaign(name, stars, M, slope, Z, offset, lambda key, prior, name=name: numpyro.sample(f"{name}.{key}", prior))


def campaign(
    name: str, stars: dict[str, Any], M: Any, slope: Any, Z: Any, offset: Any, sample: Callable[..., Any]
) -> None:
    scatter = sample("sigma_int", dist.TruncatedNormal(0.06, 0.03, low=0.01))
    mu_P, sigma_P = sample("mu_logP", dist.Uniform(-2.5, 2.5)), sample("sigma_logP", dist.HalfNormal(1))
    mu_OH, sigma_OH = sample("mu_OH", dist.Uniform(-0.5, 0.5)), sample("sigma_OH", dist.HalfNormal(1))
    grid, m, parallax, logP = GRIDS[name], stars["mW"], stars["parallax"], stars["logP"]
    d = sample("distance", dist.Uniform(grid[0], grid[-1]).expand([len(m)]))
    blur = 1 / (0.06**-2 + sigma_OH**-2)
    OH = blur * (stars["OH"] / 0.06**2 + mu_OH / sigma_OH**2)
    predicted = M + slope * (logP - 1) + Z * OH + 5 * jnp.log10(d) + 10
    total = dist.Normal(predicted, jnp.sqrt(stars["mW_err"] ** 2 + scatter**2 + Z**2 * blur)).log_prob(m)
    total += dist.Normal(1 / d - offset, stars["parallax_err"]).log_prob(parallax) + dist.Normal(
        mu_P, sigma_P
    ).log_prob(logP)
    total += dist.Normal(mu_OH, jnp.hypot(0.06, sigma_OH)).log_prob(stars["OH"])
    total += log_disc(d, jnp.radians(stars["l"]), jnp.radians(stars["b"]))
    mean = M + slope * (mu_P - 1) + Z * mu_OH + 5 * np.log10(grid) + 10
    variance = stars["median"]["mW_err"] ** 2 + scatter**2 + (Z * sigma_OH) ** 2 + (slope * sigma_P) ** 2
    if name == "C22":
        faint, limit, width = sample("mW_max", dist.Uniform(6, 10)), sample("parallax_min", dist.Uniform(0.1, 0.6)), 0.1
        total += log_ndtr((faint - m) / 0.5) + log_ndtr((logP - 0.9) / 0.01)
        spread_m, spread_P = jnp.sqrt(0.5**2 + variance), jnp.hypot(0.01, sigma_P)
        both = bivariate_cdf(
            (faint - mean) / spread_m, (mu_P - 0.9) / spread_P, -slope * sigma_P**2 / (spread_m * spread_P)
        )
        passed = jnp.log(both + 1e-300)
    else:
        bright, limit, width = sample("mW_min", dist.Uniform(2, 4)), 0.8, 0.05
        total += log_ndtr((m - bright) / 0.1)
        passed = log_ndtr((mean - bright) / jnp.sqrt(0.1**2 + variance))
    total += log_ndtr((parallax - limit) / width)
    passed += log_ndtr((1 / grid - offset - limit) / jnp.hypot(width, stars["median"]["parallax_err"]))
    numpyro.factor(name, jnp.sum(total - logsumexp(stars["sightlines"] + passed)))


def start(data: dict[str, Any]) -> dict[str, Any]:
    values = {
        "M_W": -5.9,
        "b_W": -3.3,
        "Z_W": -0.2,
        "parallax_offset": 0.0,
        "C22.mW_max": 8.0,
        "C22.parallax_min": 0.3,
        "C27.mW_min": 3.0,
    }
    for name, stars in data.items():
        own = {"sigma_int": 0.06, "mu_logP": stars["logP"].mean(), "sigma_logP": 0.2, "mu_OH": 0.1, "sigma_OH": 0.1}
        values |= {f"{name}.{key}": value for key, value in (own | {"distance": 1 / stars["parallax"]}).items()}
    return values
