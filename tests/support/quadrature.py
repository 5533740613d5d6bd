"""The paper's likelihood by dense quadrature in numpy, without the likelihood's code."""

from functools import cache

import numpy as np
from scipy.special import log_ndtr, logsumexp
from scipy.stats import multivariate_normal, norm


def panels(edges, order=8):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def density(distance, l, b):
    radius = np.hypot(8.122 - distance * np.cos(b) * np.cos(l), distance * np.cos(b) * np.sin(l))
    return distance**2 * np.exp(-radius / 2.5 - np.abs(distance * np.sin(b)) / 0.1)


@cache
def shells(near, far):
    edges = np.geomspace(near, far, 70)
    edges = np.unique([*edges, *(far - (far - edges[-2]) / 2.0 ** np.arange(1, 7))])
    distance, weights = panels(edges)
    (l, l_weights), (b, b_weights) = (
        panels(np.pi * np.linspace(0, 1, 9) ** 2),
        panels(np.append(0, np.geomspace(1e-3, np.pi / 2, 14))),
    )
    return distance, weights * [4 * l_weights @ density(d, l[:, None], b) @ (np.cos(b) * b_weights) for d in distance]


def log_cuts(own, keys, quantity, mean, variance=0.0):
    """Exact for one cut on a noisy quantity, and for any number on a known one."""
    scores = [
        (mean - own[key]) * (1 if key.endswith("min") else -1) / np.sqrt(variance + own[f"{key}_width"] ** 2 + 1e-20)
        for key in keys
        if key[:-4] == quantity
    ]
    return sum(map(log_ndtr, scores)) + 0 * (mean + variance)


def period_rule(own, keys):
    """Panels that crowd geometrically around the mean, the cuts, and the peak of their product."""
    mu, sigma = own["mu_logP"], own["sigma_logP"]
    marks = [mu + sigma * np.linspace(-30, 30, 41)]
    for key in (key for key in keys if key.startswith("logP")):
        at, width = own[key], own[f"{key}_width"]
        peak = (mu * width**2 + at * sigma**2) / (width**2 + sigma**2)
        marks += [at + side * np.geomspace(1e-4, 3, 24) for side in (1, -1)] + [
            [at],
            peak + min(sigma, width) * np.arange(-8, 9),
        ]
    marks.append(np.arange(-4, 5, 0.12))
    logP, weights = panels(np.unique(np.concatenate(marks)), 6)
    log_weights = np.log(weights + 1e-300) + norm.logpdf(logP, mu, sigma) + log_cuts(own, keys, "logP", logP)
    kept = log_weights > log_weights.max() - 150
    return logP[kept], log_weights[kept]


def log_selected(own, keys, stars, limits):
    distance, mass = shells(*limits)
    mean = own["M_W"] + own["Z_W"] * own["mu_OH"] + 5 * np.log10(distance) + 10
    scatter = own["sigma_int"] ** 2 + (own["Z_W"] * own["sigma_OH"]) ** 2
    errors, counts = np.unique(stars["mW_err"], return_counts=True)
    if any(key.startswith("logP") for key in keys):
        logP, log_weights = period_rule(own, keys)
        means = mean + own["b_W"] * (logP[:, None] - 1)
        by_error = [
            logsumexp(log_cuts(own, keys, "mW", means, scatter + e**2) + log_weights[:, None], axis=0) for e in errors
        ]
    else:
        spread = scatter + (own["b_W"] * own["sigma_logP"]) ** 2
        by_error = [log_cuts(own, keys, "mW", mean + own["b_W"] * (own["mu_logP"] - 1), spread + e**2) for e in errors]
    photometry = logsumexp(by_error, b=counts[:, None] / counts.sum(), axis=0)
    parallax = log_cuts(
        own, keys, "parallax", 1 / distance - own["parallax_offset"] / 1000, stars["parallax_err"][:, None] ** 2
    )
    return logsumexp(photometry + logsumexp(parallax, axis=0) - np.log(len(parallax)), b=mass)


def shrunk(own, observed):
    variance = 1 / (0.06**-2 + own["sigma_OH"] ** -2)
    log_density = norm.logpdf(observed, own["mu_OH"], np.hypot(0.06, own["sigma_OH"])).sum()
    return variance * (observed / 0.06**2 + own["mu_OH"] / own["sigma_OH"] ** 2), variance, log_density


def log_campaign(own, keys, stars, limits):
    OH, variance, total = shrunk(own, stars["OH"])
    edges = np.geomspace(*limits, 500)
    distance, weights = (
        part[:, None] for part in panels(np.unique([*edges, *(limits[1] * (1 - np.geomspace(1e-5, 0.01, 10)))]))
    )
    mean = own["M_W"] + own["b_W"] * (stars["logP"] - 1) + own["Z_W"] * OH + 5 * np.log10(distance) + 10
    terms = norm.logpdf(
        stars["mW"], mean, np.sqrt(stars["mW_err"] ** 2 + own["sigma_int"] ** 2 + own["Z_W"] ** 2 * variance)
    )
    terms += norm.logpdf(stars["parallax"], 1 / distance - own["parallax_offset"] / 1000, stars["parallax_err"])
    total += logsumexp(terms, b=weights * density(distance, *np.radians([stars["l"], stars["b"]])), axis=0).sum()
    total += norm.logpdf(stars["logP"], own["mu_logP"], own["sigma_logP"]).sum()
    total += sum(log_cuts(own, keys, quantity, stars[quantity]).sum() for quantity in ("mW", "parallax", "logP"))
    return total - len(OH) * log_selected(own, keys, stars, limits)


def log_anchor(own, stars, correlation, exact_metallicity):
    OH, variance, total = (stars["OH"], 0, 0) if exact_metallicity else shrunk(own, stars["OH"])
    covariance = np.where(np.eye(len(OH)), 1, correlation) * np.outer(stars["mW_err"], stars["mW_err"])
    covariance += (own["Z_W"] ** 2 * variance + own["sigma_int"] ** 2 - 0.06**2) * np.eye(len(OH))
    total += multivariate_normal.logpdf(
        stars["mW"], own["M_W"] + own["b_W"] * (stars["logP"] - 1) + own["Z_W"] * OH + own["mu"], covariance
    )
    total += norm.logpdf(stars["logP"], own["mu_logP"], own["sigma_logP"]).sum()
    return total - len(OH) * norm.logsf(own["logP_min"], own["mu_logP"], own["sigma_logP"])


def log_likelihood(model, catalogue, given):
    total = 0
    for name, population in model.populations.items():
        own = {key.removeprefix(f"{name}."): value for key, value in model.values(given).items()}
        stars = catalogue.select(catalogue["population"] == name).columns
        if name in model.anchors:
            total += log_anchor(own, stars, catalogue.correlations.get(name, 0), population.metallicity == "exact")
        else:
            total += log_campaign(own, list(population.cuts), stars, population.distance)
    return total
