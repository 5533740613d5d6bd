"""Constants and conversions that every layer shares. The functions take numpy and JAX arrays alike."""

import math
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import TypeAlias, cast

import numpy as np

Array: TypeAlias = np.ndarray  # or a JAX array; the physics uses only operations that both support
Number: TypeAlias = float | Array  # one number, or one for each star or catalogue
Values: TypeAlias = Mapping[str, Array]  # parameter values by name; a scalar counts as a 0-d array

LN_DISTANCE_PER_MAG = 0.2 * math.log(10)
LN_VOLUME_PER_MAG = 3 * LN_DISTANCE_PER_MAG  # d ln(volume) / d(distance modulus)
MAS_PER_MICROARCSEC = 1e-3


def distance_modulus(ln_distance: Array) -> Array:
    """Return the distance modulus μ = 5 log10(d / kpc) + 10, given ln(d / kpc)."""
    return ln_distance / LN_DISTANCE_PER_MAG + 10


def ln_distance_of(modulus: Array) -> Array:
    """Return ln(d / kpc), given the distance modulus."""
    return (modulus - 10) * LN_DISTANCE_PER_MAG


def exp(x: Array) -> Array:
    """Return eˣ. The power operator handles JAX arrays without importing JAX, but is several times slower in numpy."""
    return np.exp(x) if isinstance(x, np.ndarray) else math.e**x


def namespace_of(*arrays: Number) -> ModuleType:
    """Return the library to compute in: JAX's numpy if any of the arrays is JAX's, and otherwise numpy."""
    libraries = (array.__array_namespace__() for array in arrays if hasattr(array, "__array_namespace__"))
    return next((library for library in libraries if library is not np), np)


def cos_degrees(angle: Number) -> Number:
    """Return the cosine of an angle in degrees, computed by the library that the angle's array belongs to."""
    library = angle.__array_namespace__() if hasattr(angle, "__array_namespace__") else math
    return cast(Number, library.cos(angle * (math.pi / 180)))


def positive_part(x: Array) -> Array:
    """Return max(x, 0), using only operators that numpy and JAX share."""
    return (x + abs(x)) / 2


def add_up(terms: Iterable[Number]) -> Array:
    """Return the sum of the terms, or 0 if there are none."""
    return cast(Array, sum(terms))


def weighted_sum(columns: Mapping[str, Number], values: Mapping[str, Number]) -> Array:
    """Return Σ coefficient × column, where each column's key names its coefficient in `values`."""
    return add_up(values[coefficient] * column for coefficient, column in columns.items())


def period_ridge(mu: Array, mean: Array, variance: Array, cut: Array, width: Array) -> Array:
    """Return the σ for which N(μ, σ²), after a smooth cut, has the given mean and variance.

    Solves σ² [1 + (mean − μ)(cut − μ) / (σ² + width²)] = variance + (mean − μ)². The posterior of a
    truncated period distribution lies along this curve, so both engines parametrise σ relative to the curve.
    """
    second_moment = variance + (mean - mu) ** 2
    half = (variance + (mean - mu) * (mean - cut) - width**2) / 2
    return (half + (half**2 + second_moment * width**2) ** 0.5) ** 0.5
