"""Priors, and the base class of every table in a model file."""

import math
from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict, model_validator
from scipy.special import ndtr, ndtri

from simulator.physics import Array, Number
from simulator.support.errors import suggest


class FileTable(BaseModel):
    """A frozen table that rejects unknown keys and suggests the right one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: object) -> object:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggest(str(key), cls.model_fields)}")
        return given


class Prior(FileTable):
    """A prior: `normal = [mean, sd]`, optionally truncated at `low` and `high`, or `uniform = [low, high]`.

    `truth` is the value that mocks take by default. `training` is a narrower range to draw from,
    for use where part of the prior's range cannot yield a catalogue.
    """

    normal: tuple[float, float] | None = None
    uniform: tuple[float, float] | None = None
    low: float | None = None
    high: float | None = None
    truth: float | None = None
    training: tuple[float, float] | None = None

    @model_validator(mode="after")
    def _proper(self) -> Self:
        low, high = self.bounds
        if (self.normal is None) == (self.uniform is None):
            raise ValueError("give either normal = [mean, sd] or uniform = [low, high].")
        if self.uniform and (self.low is not None or self.high is not None):
            raise ValueError("a uniform prior takes its bounds as uniform = [low, high].")
        if self.normal and self.normal[1] <= 0:
            raise ValueError("the sd of a normal prior must be positive; a plain number fixes the parameter.")
        if low >= high:
            raise ValueError("the lower bound must be below the upper bound.")
        if self.normal and self._masses()[1] < 1e-9:
            raise ValueError("the bounds exclude almost all of the normal prior; move its mean between them.")
        if self.training and not low <= self.training[0] < self.training[1] <= high:
            raise ValueError("training = [low, high] must lie within the prior.")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        return self.uniform or (
            -math.inf if self.low is None else self.low,
            math.inf if self.high is None else self.high,
        )

    @property
    def median(self) -> float:
        return float(self.from_normal(0.0))

    @property
    def fiducial(self) -> float:
        """The `truth`, or the median if no truth is set."""
        return self.median if self.truth is None else self.truth

    @property
    def gaussian_approximation(self) -> tuple[float, float]:
        """A normal prior's mean and sd, or a uniform prior's midpoint and half-width."""
        low, high = self.bounds
        return self.normal or ((low + high) / 2, (high - low) / 2)

    def in_words(self) -> str:
        limits = f"from {self.bounds[0]:g} to {self.bounds[1]:g}".replace("inf", "∞")
        if not self.normal:
            return f"uniform {limits}"
        return f"normal, {self.normal[0]:g} ± {self.normal[1]:g}" + (
            f", {limits}" if np.isfinite(self.bounds).any() else ""
        )

    def for_training(self) -> "Prior":
        """Return the prior truncated to its `training` range, if it has one."""
        if self.training is None:
            return self
        if self.uniform:
            return Prior(uniform=self.training, truth=self.truth)
        return Prior(normal=self.normal, low=self.training[0], high=self.training[1], truth=self.truth)

    def without_truth(self) -> "Prior":
        return self.model_copy(update={"truth": None})

    def _masses(self) -> tuple[float, float, float]:
        """Return the untruncated normal's probability mass below, between and above the bounds."""
        assert self.normal
        low, high = ((bound - self.normal[0]) / self.normal[1] for bound in self.bounds)
        return ndtr(low), ndtr(high) - ndtr(low), ndtr(-high)

    def from_normal(self, score: Number) -> Array:
        """Return the value at the same quantile as a standard normal score: F⁻¹(Φ(score)), with F the prior's CDF."""
        low, high = self.bounds
        if not self.normal:
            return low + (high - low) * ndtr(score)
        mean, sd = self.normal
        if self.low is None and self.high is None:
            return np.asarray(mean + sd * score)
        below, inside, above = self._masses()
        tail = ndtri(np.where(score < 0, below, above) + inside * ndtr(-np.abs(score)))
        return np.clip(mean + sd * np.where(score < 0, tail, -tail), low, high)

    def to_normal(self, value: Array) -> Array:
        """Return the standard normal score Φ⁻¹(F(value)). Values at or beyond a bound get a score of ±8."""
        low, high = self.bounds
        if not self.normal:
            left = (value - low) / (high - low)
            right = (high - value) / (high - low)
        else:
            z = (value - self.normal[0]) / self.normal[1]
            if self.low is None and self.high is None:
                return z
            below, inside, above = self._masses()
            left = (ndtr(z) - below) / inside
            right = (ndtr(-z) - above) / inside
        tail = ndtri(np.maximum(np.minimum(left, right), ndtr(-8)))
        return np.where(left < right, tail, -tail)

    @property
    def log_normalisation(self) -> float:
        if self.normal:
            return math.log(self.normal[1] * self._masses()[1] * math.sqrt(2 * math.pi))
        return math.log(self.bounds[1] - self.bounds[0])

    def log_density(self, value: Array) -> Array:
        low, high = self.bounds
        exponent = ((value - self.normal[0]) / self.normal[1]) ** 2 / 2 if self.normal else 0
        return np.where((low <= value) & (value <= high), -exponent - self.log_normalisation, -np.inf)

    def slope(self, score: Number) -> Array:
        """Return the Jacobian d value / d score of `from_normal`."""
        return np.exp(-(score**2) / 2 - self.log_density(self.from_normal(score))) / math.sqrt(2 * math.pi)
