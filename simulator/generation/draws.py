"""Random draws of stars' properties, for campaigns and anchors alike, some already conditioned on a cut."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from simulator.catalogue import Stars
from simulator.model.cuts import Cut
from simulator.physics import Array, Values


def per_star(value: Array, row: np.ndarray) -> Array:
    """Return a per-catalogue value for each star, whose catalogue index is `row`. A scalar is returned unchanged."""
    return value[row] if np.ndim(value) else value


def as_columns(values: Values) -> dict[str, Array]:
    """Reshape per-catalogue values to (catalogues, 1), so that they broadcast against (catalogues, stars)."""
    return {name: np.reshape(value, (-1, 1)) for name, value in values.items()}


class PerStar(Mapping[str, Array]):
    """A view of per-catalogue values that expands each value to one entry per star when it is read."""

    def __init__(self, values: Values, row: np.ndarray) -> None:
        self._values = values
        self._row = row

    def __getitem__(self, name: str) -> Array:
        return per_star(self._values[name], self._row)

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class Categorical:
    """One categorical distribution for each row of `weights`. The number of columns must be a power of two."""

    def __init__(self, weights: np.ndarray) -> None:
        cumulative = np.cumsum(weights, axis=1) + 1e-300
        self.totals = cumulative[:, -1]
        self._table = cumulative / cumulative[:, -1:]

    def draw(self, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw one column index for each entry of `row`, by bisection."""
        uniforms = rng.random(len(row))
        step = self._table.shape[1]
        start = row * step
        cell = start.copy()
        while step := step // 2:
            cell += step * (self._table.ravel()[step - 1 :].take(cell) <= uniforms)
        return cell - start


def keep(stars: Stars, kept: np.ndarray) -> Stars:
    rows = np.flatnonzero(kept)
    return {key: column[rows] for key, column in stars.items()}


def passes(cut: Cut, quantity: Array, values: Values, rng: np.random.Generator) -> np.ndarray:
    """Draw whether each star passes `cut`. A smooth cut is a sharp cut with Gaussian jitter on its threshold."""
    jitter = values[cut.width] * rng.standard_normal(len(quantity))
    return cut.sign * (quantity - values[cut.at]) > jitter


def max_pass_probability(margin: np.ndarray, errors: np.ndarray, scale: Array, variance: Array) -> np.ndarray:
    """Return the maximum of Φ(margin / √(variance + σ²)) over σ in `errors` × `scale`."""
    error = np.where(margin > 0, errors.min(), errors.max()) * scale
    return ndtr(np.maximum(margin / np.sqrt(variance + error**2), -30))


def noise_given_margin(sd: Array, width: Array, score: Array, rng: np.random.Generator) -> Array:
    """Draw a quantity's N(0, sd²) noise, given the standard score of the noise minus the cut's N(0, width²) jitter."""
    return sd * (sd * score + width * rng.standard_normal(np.shape(score))) / np.sqrt(sd**2 + width**2)


def draw_periods(name: str, cut: Cut | None, values: Values, row: np.ndarray, rng: np.random.Generator) -> Array:
    """Draw log P from the population, conditional on passing `cut`, however far into the tail the cut lies."""
    mu = values[f"{name}.mu_logP"]
    sigma = values[f"{name}.sigma_logP"]
    if cut is None:
        star = PerStar({"mu": mu, "sigma": sigma}, row)
        return star["mu"] + star["sigma"] * rng.standard_normal(len(row))
    sigma = np.maximum(sigma, 1e-6)  # a draw can lie on its prior's bound of zero, and the cut can be sharp
    log_share = log_ndtr(cut.sign * (mu - values[cut.at]) / np.hypot(sigma, values[cut.width]))
    star = PerStar({"mu": mu, "sigma": sigma, "width": values[cut.width], "log_share": log_share}, row)
    score = -ndtri_exp(star["log_share"] - rng.standard_exponential(len(row)))
    return star["mu"] + cut.sign * noise_given_margin(star["sigma"], star["width"], score, rng)


def scores_given_sum(sds: list[Array], score: Array, rng: np.random.Generator) -> list[Array]:
    """Draw the standard scores of independent normals with these `sds`, given the standard score of their sum."""
    total = np.sqrt(sum(sd**2 for sd in sds))
    unconditional = rng.standard_normal((len(sds), len(score)))
    correction = (score - sum(sd * part for sd, part in zip(sds, unconditional, strict=True)) / total) / total
    return [part + sd * correction for sd, part in zip(sds, unconditional, strict=True)]
