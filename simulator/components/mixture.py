"""A group's magnitudes as a mixture of normals behind a limit: what each star says of the mean, and how to draw one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from simulator.components.scatter import Component, draw_component
from simulator.model.cuts import Cut
from simulator.physics import Array, Number, Values

_LOG_SQRT_2PI = np.log(2 * np.pi) / 2
_SHARP = 1e-6  # mag


class Responsibilities(NamedTuple):
    """Each has an entry for each star."""

    log_density: Array
    outlier_probability: Array
    force: Array  # d log_density / d mean
    information: Array  # about the mean


def _margin(part: Component, limit: Cut, values: Values) -> tuple[Array, Array]:
    """How far inside the limit the component's mean lies, in units of the second, the blurred scatter."""
    blurred = np.sqrt(part.variance + values[limit.width] ** 2)
    return (values[limit.at] - part.mean) / blurred, blurred


def _log_total(log_terms: Sequence[Array]) -> Array:
    return log_terms[0] if len(log_terms) == 1 else np.logaddexp(*log_terms)


def _log_weight(part: Component) -> Array:
    return np.log(part.weight + 1e-300)


def log_passing(parts: Sequence[Component], limit: Cut, values: Values) -> list[Array]:
    """For each component, ln(its weight × its chance to pass)."""
    return [_log_weight(part) + log_ndtr(_margin(part, limit, values)[0]) for part in parts]


def _log_terms(parts: Sequence[Component], mW: Array) -> list[Array]:
    return [
        _log_weight(part) - ((mW - part.mean) ** 2 / part.variance + np.log(part.variance)) / 2 - _LOG_SQRT_2PI
        for part in parts
    ]


def log_density(parts: Sequence[Component], mW: Array, limit: Cut | None, values: Values) -> Array:
    """Of each magnitude, given that its star passed the limit."""
    total = _log_total(_log_terms(parts, mW))
    if limit is None:
        return total
    passed = log_ndtr((values[limit.at] - mW) / np.maximum(values[limit.width], _SHARP))
    return total + passed - _log_total(log_passing(parts, limit, values))


def responsibilities(parts: Sequence[Component], mW: Array, limit: Cut | None, values: Values) -> Responsibilities:
    log_terms = _log_terms(parts, mW)
    total = _log_total(log_terms)
    shares = [np.exp(term - total) for term in log_terms]
    force = sum(share * (mW - part.mean) / part.variance for share, part in zip(shares, parts, strict=True))
    kept: list[Number] = [1.0] * len(parts)  # the part of its information that the limit leaves a component
    if limit:
        passing = log_passing(parts, limit, values)
        passed = _log_total(passing)
        for number, part in enumerate(parts):
            margin, blurred = _margin(part, limit, values)
            hazard = np.exp(-(margin**2) / 2 - _LOG_SQRT_2PI - log_ndtr(margin))
            force = force + np.exp(passing[number] - passed) * hazard / blurred
            kept[number] = np.maximum(1 - hazard * (hazard + margin) * part.variance / blurred**2, 1e-3)
    information = sum(share * own / part.variance for share, own, part in zip(shares, kept, parts, strict=True))
    density = log_density(parts, mW, limit, values) if limit else total
    return Responsibilities(density, 1 - shares[0], np.asarray(force), np.asarray(information))


def draw(
    parts: Sequence[Component], limit: Cut | None, values: Values, shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Magnitudes that have passed the limit, however far into the tail that lies."""
    if limit:
        passing = log_passing(parts, limit, values)
        passed = _log_total(passing)
        parts = [part._replace(weight=np.exp(own - passed)) for part, own in zip(parts, passing, strict=True)]
    chosen = draw_component(parts, shape, rng)
    variance = np.choose(chosen, [part.variance for part in parts])
    own = Component(1.0, variance, np.choose(chosen, [part.mean for part in parts]))
    free = rng.standard_normal(shape)
    if limit is None:
        return own.mean + np.sqrt(variance) * free
    margin, blurred = _margin(own, limit, values)
    with_jitter = ndtri_exp(log_ndtr(margin) - rng.standard_exponential(shape))  # the standard score of their sum
    return own.mean + (variance * with_jitter + np.sqrt(variance) * values[limit.width] * free) / blurred
