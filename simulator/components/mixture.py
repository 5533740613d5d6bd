"""The distribution of magnitudes as a normal mixture, truncated by a limit: density, score and random draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from simulator.components.scatter import Component, draw_component
from simulator.physics import Array, Number
from simulator.support.quadrature import gauss_legendre

LOG_SQRT_2PI = np.log(2 * np.pi) / 2
_MIN_WIDTH = 1e-6  # mag; the width given to a sharp limit
_TAIL_SIGMAS = 8.0  # standard deviations, beyond which a tail is left out of an integral
_NODES = 96


class Limit(NamedTuple):
    """A faint limit, which a magnitude m passes with the probability Φ((at − m) / width)."""

    at: Array
    width: Array


class Responsibilities(NamedTuple):
    """Each row's log density, posterior probability of being an outlier, score and information."""

    log_density: Array
    outlier_probability: Array
    score: Array  # d log_density / d mean
    information: Array  # Fisher information about the mean


def _standardised_margin(part: Component, limit: Limit) -> tuple[Array, Array]:
    """Return (threshold − mean) / s and s, where s² is the component's variance plus the limit's squared width."""
    total_sd = np.sqrt(part.variance + limit.width**2)
    return (limit.at - part.mean) / total_sd, total_sd


def _log_sum_exp(log_terms: Sequence[Array]) -> Array:
    return log_terms[0] if len(log_terms) == 1 else np.logaddexp(*log_terms)


def _log_weight(part: Component) -> Array:
    return np.log(part.weight + 1e-300)


class TruncatedMixture(NamedTuple):
    """Each row's magnitude distribution, given that it passed the `limit`. Any outliers are the last of `parts`."""

    parts: Sequence[Component]
    limit: Limit | None

    @property
    def ordinary(self) -> Component:
        """The component of the rows that are not outliers."""
        return self.parts[0]

    def shifted(self, by: Number) -> "TruncatedMixture":
        """Return the mixture with `by` added to every mean, and the same limit."""
        return self._replace(parts=[part._replace(mean=part.mean + by) for part in self.parts])

    def _log_passing(self, limit: Limit) -> list[Array]:
        """Return ln(weight × probability of passing the limit) for each component."""
        return [_log_weight(part) + log_ndtr(_standardised_margin(part, limit)[0]) for part in self.parts]

    def _log_terms(self, magnitude: Array) -> list[Array]:
        """Return ln(weight × normal density of `magnitude`) for each component."""
        return [
            _log_weight(part)
            - ((magnitude - part.mean) ** 2 / part.variance + np.log(part.variance)) / 2
            - LOG_SQRT_2PI
            for part in self.parts
        ]

    def log_density(self, magnitude: Array) -> Array:
        total = _log_sum_exp(self._log_terms(magnitude))
        if (limit := self.limit) is None:
            return total
        log_selection = log_ndtr((limit.at - magnitude) / np.maximum(limit.width, _MIN_WIDTH))
        return total + log_selection - _log_sum_exp(self._log_passing(limit))

    def responsibilities(self, magnitude: Array) -> Responsibilities:
        """Return each row's outlier probability, log density, and score and information for the mean magnitude."""
        parts = self.parts
        log_terms = self._log_terms(magnitude)
        total = _log_sum_exp(log_terms)
        weights = [np.exp(term - total) for term in log_terms]
        score = sum(
            weight * (magnitude - part.mean) / part.variance for weight, part in zip(weights, parts, strict=True)
        )
        retained: list[Number] = [1.0] * len(parts)  # the fraction of each one's information that survives the limit
        if self.limit:
            passing = self._log_passing(self.limit)
            log_detection = _log_sum_exp(passing)
            for number, part in enumerate(parts):
                margin, total_sd = _standardised_margin(part, self.limit)
                hazard = np.exp(-(margin**2) / 2 - LOG_SQRT_2PI - log_ndtr(margin))
                score = score + np.exp(passing[number] - log_detection) * hazard / total_sd
                retained[number] = np.maximum(1 - hazard * (hazard + margin) * part.variance / total_sd**2, 1e-3)
        information = sum(
            weight * fraction / part.variance for weight, fraction, part in zip(weights, retained, parts, strict=True)
        )
        density = self.log_density(magnitude) if self.limit else total
        return Responsibilities(density, 1 - weights[0], np.asarray(score), np.asarray(information))

    def quantile_residuals(self, magnitude: Array) -> Array:
        """Return Φ⁻¹(F(magnitude)), which is standard normal if the rows follow this distribution F."""
        reach = _TAIL_SIGMAS * np.sqrt(self.parts[-1].variance) + np.abs(self.parts[-1].mean - self.ordinary.mean)
        brightest = np.minimum(magnitude, self.ordinary.mean) - reach
        faintest = np.maximum(magnitude, self.ordinary.mean) + reach
        if self.limit:
            faintest = np.clip(self.limit.at + _TAIL_SIGMAS * self.limit.width, magnitude, faintest)
        nodes, weights = gauss_legendre(_NODES)
        below, above = (
            weights @ np.exp(self.log_density(magnitude + span * nodes[:, None])) * np.abs(span) + 1e-300
            for span in (brightest - magnitude, faintest - magnitude)
        )
        return np.sign(above - below) * np.maximum(ndtri(np.minimum(below, above) / (below + above)), -_TAIL_SIGMAS)

    def passes(self, magnitude: Array, rng: np.random.Generator) -> Array:
        """Draw whether each magnitude passes the limit."""
        if self.limit is None:
            return np.ones(magnitude.shape, bool)
        return self.limit.at - magnitude > self.limit.width * rng.standard_normal(magnitude.shape)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draw magnitudes that pass the limit, however far into the tail the limit lies."""
        parts = self.parts
        if self.limit:
            passing = self._log_passing(self.limit)
            shares = (np.exp(term - _log_sum_exp(passing)) for term in passing)
            parts = [part._replace(weight=share) for part, share in zip(parts, shares, strict=True)]
        chosen = draw_component(parts, shape, rng)
        variance = np.choose(chosen, [part.variance for part in parts])
        component = Component(1.0, variance, np.choose(chosen, [part.mean for part in parts]))
        noise = rng.standard_normal(shape)
        if self.limit is None:
            return component.mean + np.sqrt(variance) * noise
        margin, total_sd = _standardised_margin(component, self.limit)
        sum_score = ndtri_exp(log_ndtr(margin) - rng.standard_exponential(shape))  # z-score of scatter + jitter
        return component.mean + (variance * sum_score + np.sqrt(variance) * self.limit.width * noise) / total_sd
