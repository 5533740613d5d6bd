"""The population and measurement model of metallicity, and the posterior of a star's true value.

Covariates follow the same model, so each function takes a `noisy` column. The true values are normal,
X ~ N(μ + g (R − R_sun) + t (log P − pivot), σ²), and a noisy measurement is N(X + any offsets, ε²), where ε is a
factor times the stated error. The gradient g may change at one radius. A fitted prior lets
μ and σ change with photometric distance. Arrays hold one entry per star.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from simulator.catalogue import Stars
from simulator.components.line import Line
from simulator.model.schema import NoisyColumn
from simulator.model.terms.term import StarColumns
from simulator.physics import Array, Number, Values, weighted_sum


def trend_columns(noisy: NoisyColumn, stars: StarColumns) -> dict[str, Number]:
    """Return the regressor of each slope in `noisy.trends`. "beyond_sun" is R − R_sun in kpc."""
    columns = {noisy.gradient: stars["beyond_sun"]} if noisy.gradient else {}
    if noisy.gradient_break:
        at_the_sun = max(-noisy.break_beyond_sun, 0.0)  # subtracted, so that μ stays the mean at the Sun's radius
        beyond_break = stars["beyond_sun"] - noisy.break_beyond_sun
        columns[noisy.gradient_break] = beyond_break * (beyond_break > 0) - at_the_sun
    if noisy.period_slope:
        columns[noisy.period_slope] = Line(noisy.pivot, noisy.mode).from_pivot(stars["logP"])
    return columns


def local_columns(noisy: NoisyColumn) -> tuple[str, str]:
    """Return the names of the two columns that make the population's mean and spread depend on a star's distance."""
    return f"density_{noisy.column}_offset", f"density_{noisy.column}_factor"


def parent_mean(noisy: NoisyColumn, values: Values, stars: StarColumns) -> Array:
    """Return the population mean of the true value at each star: μ + g (R − R_sun) + t (log P − pivot) + any offset."""
    mean = values[noisy.mu] + weighted_sum(trend_columns(noisy, stars), values) if noisy.trends else values[noisy.mu]
    offset, _ = local_columns(noisy)
    return mean + stars[offset] if offset in stars else mean


def parent_sd(noisy: NoisyColumn, values: Values, stars: StarColumns) -> Array:
    """Return the population standard deviation of the true value at each star: σ, times any fitted factor."""
    _, factor = local_columns(noisy)
    return values[noisy.sigma] * stars[factor] if factor in stars else values[noisy.sigma]


def measurement_offset(noisy: NoisyColumn, values: Values, stars: Stars) -> Number:
    """Return each measurement's systematic offset from the scale of the true values."""
    return sum(weighted_sum(term.columns(stars), values) for term in noisy.offsets)


def without_offsets(noisy: NoisyColumn, values: Values, stars: Stars) -> Array:
    """Return the measurements minus their systematic offsets."""
    return stars[noisy.column] - measurement_offset(noisy, values, stars) if noisy.offsets else stars[noisy.column]


def stated_error(noisy: NoisyColumn, stars: Stars) -> Number:
    """Return the quoted measurement error: the catalogue's for each star, or else the model's. Exact values have 0."""
    return stars.get(noisy.errors, noisy.error) if noisy.measured == "noisy" else 0.0


def error_of(noisy: NoisyColumn, values: Values, stars: Stars) -> Number:
    """Return the measurement error ε, which is the quoted error times the model's error factor."""
    stated = stated_error(noisy, stars)
    return values[noisy.error_factor] * stated if noisy.error_factor else stated


def with_blanks_masked(noisy: NoisyColumn, stars: Stars) -> Stars:
    """Return the stars with missing measurements replaced by placeholders, and a mask that gives those no weight."""
    if noisy.measured == "absent":
        return stars | {noisy.column: np.zeros_like(stars["logP"])}
    if not noisy.gradient:
        return stars
    is_measured = ~np.isnan(stars[noisy.column]) & (is_known(noisy, stars) > 0)  # they may have been masked already
    filled = {key: np.where(is_measured, stars[key], 1.0) for key in (noisy.column, noisy.errors) if key in stars}
    return stars | filled | {f"{noisy.column}_known": 1.0 * is_measured}


def is_known(noisy: NoisyColumn, stars: Stars) -> Number:
    """Return 1 for a star that has a measurement, and 0 for a star that has none."""
    return stars.get(f"{noisy.column}_known", float(noisy.measured != "absent"))


def measurement_weight(noisy: NoisyColumn, values: Values, stars: Stars) -> Number:
    """Return σ² / (σ² + ε²), the weight of a star's measurement in shrinkage towards the population mean."""
    if noisy.measured != "noisy":
        return is_known(noisy, stars)
    variance = parent_sd(noisy, values, stars) ** 2
    return is_known(noisy, stars) * variance / (variance + error_of(noisy, values, stars) ** 2)


def true_value(noisy: NoisyColumn, values: Values, stars: Stars) -> tuple[Array, Array]:
    """Return the posterior mean and variance of each star's true value, given its measurement."""
    gain = measurement_weight(noisy, values, stars)
    mean = (1 - gain) * parent_mean(noisy, values, stars) + gain * without_offsets(noisy, values, stars)
    return mean, (1 - gain) * parent_sd(noisy, values, stars) ** 2


def face_value(noisy: NoisyColumn, values: Values, stars: Stars) -> Array:
    """Return the offset-corrected measurement without shrinkage, or the population mean where it is missing."""
    if noisy.measured == "absent":
        return parent_mean(noisy, values, stars)
    if (known := stars.get(f"{noisy.column}_known")) is None:
        return without_offsets(noisy, values, stars)
    return known * without_offsets(noisy, values, stars) + (1 - known) * parent_mean(noisy, values, stars)


def population_residual(noisy: NoisyColumn, values: Values, stars: Stars) -> tuple[Array, Array]:
    """Return each measurement's residual from the population mean, and the residual's variance σ² + ε²."""
    difference = without_offsets(noisy, values, stars) - parent_mean(noisy, values, stars)
    return difference, parent_sd(noisy, values, stars) ** 2 + error_of(noisy, values, stars) ** 2


def observe(
    columns: Sequence[NoisyColumn], scores: Iterable[Array], stars: Stars, values: Values, rng: np.random.Generator
) -> Stars:
    """Add simulated measurements to `stars` and return the true values, whose standard scores are `scores`."""
    true_values = {}
    for noisy, score in zip(columns, scores, strict=True):
        measured = true_values[noisy.column] = (
            parent_mean(noisy, values, stars) + parent_sd(noisy, values, stars) * score
        )
        if noisy.offsets:
            measured = measured + measurement_offset(noisy, values, stars)
        if noisy.measured == "noisy":
            measured = measured + error_of(noisy, values, stars) * rng.standard_normal(score.shape)
        stars[noisy.column] = measured
    return true_values


def fit_population(measured: np.ndarray, errors: Number, regressors: Sequence[Number]) -> list[float]:
    """Return a sample's μ, its slope in each regressor, and σ, by weighted least squares. Blanks are left out."""
    known = ~np.isnan(measured)
    measured, errors, *regressors = (
        np.broadcast_to(column, known.shape)[known] for column in (measured, errors, 1.0, *regressors)
    )
    columns = np.column_stack(regressors)
    variance = measured.var() + 1e-6
    for _ in range(20):
        weight = 1 / (variance + errors**2)
        line = np.linalg.lstsq(columns * weight[:, None] ** 0.5, measured * weight**0.5)[0]
        variance = max(np.average((measured - columns @ line) ** 2 - errors**2, weights=weight**2), 1e-4)
    return [*line.tolist(), float(variance**0.5)]
