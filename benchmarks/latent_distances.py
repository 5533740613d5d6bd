"""The conditional model as one would first write it in numpyro, with a latent distance for each star.

It takes its priors, the local densities and the sky's patterns from us, so that the two posteriors are the same.
"""

import jax.numpy as jnp
import numpyro
from numpyro import distributions

from cepheid_sbi.jobs.interfaces.log_posterior import as_distribution
from simulator.catalogue import Stars
from simulator.model.priors import Prior

PER_MAG = 0.4605170185988092  # ln d


def model(priors: dict[str, Prior], stars: Stars) -> None:
    p = {name.removeprefix("MW."): numpyro.sample(name, as_distribution(prior)) for name, prior in priors.items()}
    amplitudes = numpyro.sample("sky", distributions.Normal().expand([len(stars["sky_modes"])]).to_event(1))
    line, measured = p["mu_OH"] + p["OH_gradient"] * stars["beyond_sun"], p["sigma_OH"] ** 2 + stars["OH_err"] ** 2
    gain = p["sigma_OH"] ** 2 / measured
    absolute = p["M_W"] + p["b_W"] * (stars["logP"] - 1) + p["Z_W"] * (line + gain * (stars["OH"] - line))
    core = stars["mW_err"] ** 2 + p["sigma_int"] ** 2 + p["Z_W"] ** 2 * (1 - gain) * p["sigma_OH"] ** 2
    variance = PER_MAG**2 * jnp.stack([core, core + p["outlier_scatter"] ** 2], axis=-1)
    slope, narrowing = stars["density_slope"][:, None], 1 / (1 + stars["density_curvature"][:, None] * variance)
    shift = slope * variance * narrowing
    logits = jnp.log(jnp.stack([1 - p["outlier_share"], p["outlier_share"]]) * narrowing**0.5) + slope * shift / 2
    centre = PER_MAG * (stars["mW"] - absolute - 10)
    parts = distributions.Normal(centre[:, None] + shift, jnp.sqrt(variance * narrowing))
    error = jnp.sqrt((p["f_parallax"] * stars["parallax_err"]) ** 2 + stars["sky_variance"])
    with numpyro.plate("stars", len(centre)):
        numpyro.sample("OH", distributions.Normal(line, jnp.sqrt(measured)), obs=stars["OH"])
        ln_d = numpyro.sample("ln_d", distributions.MixtureSameFamily(distributions.Categorical(logits=logits), parts))
        expected = jnp.exp(-ln_d) - p["parallax_offset"] / 1000 + amplitudes @ stars["sky_modes"]
        numpyro.sample("parallax", distributions.Normal(expected, error), obs=stars["parallax"])
