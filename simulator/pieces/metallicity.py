"""A star's metallicity: how it is drawn and measured, and what a measurement says of its true value.

A covariate is treated alike, so each function takes the `term` that it is about. The true values are normal,
X ~ N(μ + g (R − R_sun), σ²), and a noisy measurement is N(X, ε²). Arrays hold one entry a star.
"""

import numpy as np

from simulator.catalogue import Stars
from simulator.model.description import LinearTerm
from simulator.physics import Array, Values


def parent_mean(term: LinearTerm, values: Values, stars: Stars) -> Array:
    """μ + g (R − R_sun). A gradient needs the column "beyond_sun", R − R_sun in kpc."""
    return values[term.mu] + values[term.gradient] * stars["beyond_sun"] if term.gradient else values[term.mu]


def error_of(term: LinearTerm, stars: Stars) -> Array:
    """ε: each star's own if the catalogue has them, else the model's; zero for exact values."""
    return stars.get(term.errors, term.error) if term.measured == "noisy" else 0.0


def with_blanks_masked(term: LinearTerm, stars: Stars) -> Stars:
    """The stars with numbers in place of blanks, and a mask that gives those numbers no weight."""
    if term.measured == "absent":
        return stars | {term.column: np.zeros_like(stars["mW"])}
    if not term.gradient:
        return stars
    known = ~np.isnan(stars[term.column])
    filled = {key: np.where(known, stars[key], 1.0) for key in (term.column, term.errors) if key in stars}
    return stars | filled | {f"{term.column}_known": 1.0 * known}


def is_known(term: LinearTerm, stars: Stars) -> Array:
    """1 for a star that has a measurement, and 0 for one that has none."""
    return stars.get(f"{term.column}_known", float(term.measured != "absent"))


def gain_of(term: LinearTerm, values: Values, stars: Stars) -> Array:
    """σ² / (σ² + ε²), the weight of a star's own measurement against its population's mean."""
    if term.measured != "noisy":
        return is_known(term, stars)
    variance = values[term.sigma] ** 2
    return is_known(term, stars) * variance / (variance + error_of(term, stars) ** 2)


def true_value(term: LinearTerm, values: Values, stars: Stars) -> tuple[Array, Array]:
    """The mean and variance of the true value, given the measurement."""
    gain = gain_of(term, values, stars)
    mean = (1 - gain) * parent_mean(term, values, stars) + gain * stars[term.column]
    return mean, (1 - gain) * values[term.sigma] ** 2


def face_value(term: LinearTerm, values: Values, stars: Stars) -> Array:
    """The measurement as it stands, or the population's mean where there is none."""
    if term.measured == "absent":
        return parent_mean(term, values, stars)
    if (known := stars.get(f"{term.column}_known")) is None:
        return stars[term.column]
    return known * stars[term.column] + (1 - known) * parent_mean(term, values, stars)


def about_the_mean(term: LinearTerm, values: Values, stars: Stars) -> tuple[Array, Array]:
    """Each measurement less its population's mean, and the variance σ² + ε² of that difference."""
    return stars[term.column] - parent_mean(term, values, stars), values[term.sigma] ** 2 + error_of(term, stars) ** 2


def observe(terms: list[LinearTerm], scores: Array, stars: Stars, values: Values, rng: np.random.Generator) -> Array:
    """Add the measurements to `stars`, from the true values' standard scores. Returns Σ coefficient × X in mag."""
    magnitude = 0.0
    for term, score in zip(terms, scores, strict=True):
        true = parent_mean(term, values, stars) + values[term.sigma] * score
        magnitude = magnitude + values[term.coefficient] * true
        if term.measured == "noisy":
            true = true + error_of(term, stars) * rng.standard_normal(score.shape)
        stars[term.column] = true
    return magnitude


def line_through(measured: np.ndarray, errors: Array, beyond_sun: Array) -> tuple[float, float, float]:
    """μ, g and σ of a sample, by weighted least squares. Blanks are left out."""
    known = ~np.isnan(measured)
    measured, errors, radius = (
        np.broadcast_to(column, known.shape)[known] for column in (measured, errors, beyond_sun)
    )
    columns, variance = np.column_stack([np.ones(len(radius)), radius]), measured.var() + 1e-6
    for _ in range(20):
        weight = 1 / (variance + errors**2)
        line = np.linalg.lstsq(columns * weight[:, None] ** 0.5, measured * weight**0.5)[0]
        variance = max(np.average((measured - columns @ line) ** 2 - errors**2, weights=weight**2), 1e-4)
    return float(line[0]), float(line[1]), float(variance**0.5)
