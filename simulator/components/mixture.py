"""A group's magnitudes as a normal mixture truncated by a magnitude limit: density, score and random draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from simulator.components.scatter import Component, draw_component
from simulator.model.cuts import Cut
from simulator.physics import Array, Number, Values

_LOG_SQRT_2PI = np.log(2 * np.pi) / 2
_MIN_WIDTH = 1e-6  # mag; the width given to a sharp limit


class Responsibilities(NamedTuple):
    """Each star's log density, posterior probability of being an outlier, score and information."""

    log_density: Array
    outlier_probability: Array
    score: Array  # d log_density / d mean
    information: Array  # Fisher information about the mean


def _standardised_margin(part: Component, limit: Cut, values: Values) -> tuple[Array, Array]:
    """Return (threshold − mean) / s and s, where s² is the component's variance plus the limit's squared width."""
    total_sd = np.sqrt(part.variance + values[limit.width] ** 2)
    return (values[limit.at] - part.mean) / total_sd, total_sd


def _log_sum_exp(log_terms: Sequence[Array]) -> Array:
    return log_terms[0] if len(log_terms) == 1 else np.logaddexp(*log_terms)


def _log_weight(part: Component) -> Array:
    return np.log(part.weight + 1e-300)


def log_passing(parts: Sequence[Component], limit: Cut, values: Values) -> list[Array]:
    """Return ln(weight × probability of passing the limit) for each component."""
    return [_log_weight(part) + log_ndtr(_standardised_margin(part, limit, values)[0]) for part in parts]


def _log_terms(parts: Sequence[Component], mW: Array) -> list[Array]:
    """Return ln(weight × normal density of `mW`) for each component."""
    return [
        _log_weight(part) - ((mW - part.mean) ** 2 / part.variance + np.log(part.variance)) / 2 - _LOG_SQRT_2PI
        for part in parts
    ]


def log_density(parts: Sequence[Component], mW: Array, limit: Cut | None, values: Values) -> Array:
    """Return the log density of each magnitude, given that its star passed the limit."""
    total = _log_sum_exp(_log_terms(parts, mW))
    if limit is None:
        return total
    log_selection = log_ndtr((values[limit.at] - mW) / np.maximum(values[limit.width], _MIN_WIDTH))
    return total + log_selection - _log_sum_exp(log_passing(parts, limit, values))


def responsibilities(parts: Sequence[Component], mW: Array, limit: Cut | None, values: Values) -> Responsibilities:
    """Return each star's outlier probability, log density, and score and information for the mean magnitude."""
    log_terms = _log_terms(parts, mW)
    total = _log_sum_exp(log_terms)
    weights = [np.exp(term - total) for term in log_terms]
    score = sum(weight * (mW - part.mean) / part.variance for weight, part in zip(weights, parts, strict=True))
    retained: list[Number] = [1.0] * len(parts)  # the fraction of each component's information that survives the limit
    if limit:
        passing = log_passing(parts, limit, values)
        log_detection = _log_sum_exp(passing)
        for number, part in enumerate(parts):
            margin, total_sd = _standardised_margin(part, limit, values)
            hazard = np.exp(-(margin**2) / 2 - _LOG_SQRT_2PI - log_ndtr(margin))
            score = score + np.exp(passing[number] - log_detection) * hazard / total_sd
            retained[number] = np.maximum(1 - hazard * (hazard + margin) * part.variance / total_sd**2, 1e-3)
    information = sum(
        weight * fraction / part.variance for weight, fraction, part in zip(weights, retained, parts, strict=True)
    )
    density = log_density(parts, mW, limit, values) if limit else total
    return Responsibilities(density, 1 - weights[0], np.asarray(score), np.asarray(information))


def draw(
    parts: Sequence[Component], limit: Cut | None, values: Values, shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Draw magnitudes conditional on passing the limit, however far into the tail the limit lies."""
    if limit:
        passing = log_passing(parts, limit, values)
        log_detection = _log_sum_exp(passing)
        parts = [part._replace(weight=np.exp(term - log_detection)) for part, term in zip(parts, passing, strict=True)]
    chosen = draw_component(parts, shape, rng)
    variance = np.choose(chosen, [part.variance for part in parts])
    component = Component(1.0, variance, np.choose(chosen, [part.mean for part in parts]))
    noise = rng.standard_normal(shape)
    if limit is None:
        return component.mean + np.sqrt(variance) * noise
    margin, total_sd = _standardised_margin(component, limit, values)
    sum_score = ndtri_exp(log_ndtr(margin) - rng.standard_exponential(shape))  # z-score of scatter + jitter
    return component.mean + (variance * sum_score + np.sqrt(variance) * values[limit.width] * noise) / total_sd
