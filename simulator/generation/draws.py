"""Random draws of stars' properties, for campaigns and anchors alike, some already conditioned on a cut."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from simulator.catalogue import Stars
from simulator.model.cuts import Cut
from simulator.physics import Array, Values


def per_star(value: Array, row: np.ndarray) -> Array:
    return value[row] if np.ndim(value) else value


def as_columns(values: Values) -> dict[str, Array]:
    """Per-catalogue values as (catalogues, 1), to go with arrays of (catalogues, stars)."""
    return {name: np.reshape(value, (-1, 1)) for name, value in values.items()}


class PerStar(Mapping[str, Array]):
    """Per-catalogue values, spread over the stars on demand."""

    def __init__(self, values: Values, row: np.ndarray) -> None:
        self._values = values
        self._row = row

    def __getitem__(self, name: str) -> Array:
        return per_star(self._values[name], self._row)

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class Choices:
    """A table of weights to draw columns from, each row by its own. The rows' length is a power of two."""

    def __init__(self, weights: np.ndarray) -> None:
        cumulative = np.cumsum(weights, axis=1) + 1e-300
        self.totals = cumulative[:, -1]
        self._table = cumulative / cumulative[:, -1:]

    def draw(self, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One column for each entry of `row`, by bisection."""
        levels = rng.random(len(row))
        step = self._table.shape[1]
        start = row * step
        cell = start.copy()
        while step := step // 2:
            cell += step * (self._table.ravel()[step - 1 :].take(cell) <= levels)
        return cell - start


def keep(stars: Stars, kept: np.ndarray) -> Stars:
    rows = np.flatnonzero(kept)
    return {key: column[rows] for key, column in stars.items()}


def passes(gate: Cut, quantity: Array, values: Values, rng: np.random.Generator) -> np.ndarray:
    """A smooth cut is a sharp one whose threshold jitters by its width."""
    jitter = values[gate.width] * rng.standard_normal(len(quantity))
    return gate.sign * (quantity - values[gate.at]) > jitter


def best_chance(margin: np.ndarray, errors: np.ndarray, scale: Array, variance: Array) -> np.ndarray:
    """The largest chance to pass a cut, over `errors` × `scale`, at this margin and with this further variance."""
    error = np.where(margin > 0, errors.min(), errors.max()) * scale
    return ndtr(np.maximum(margin / np.sqrt(variance + error**2), -30))


def noise_given_margin(sd: Array, width: Array, score: Array, rng: np.random.Generator) -> Array:
    """The noise of a quantity, given the standard score of noise minus the cut's jitter."""
    return sd * (sd * score + width * rng.standard_normal(np.shape(score))) / np.sqrt(sd**2 + width**2)


def draw_periods(name: str, gate: Cut | None, values: Values, row: np.ndarray, rng: np.random.Generator) -> Array:
    """log P from the population, conditioned on passing `gate` however far into the tail that lies."""
    mu = values[f"{name}.mu_logP"]
    sigma = values[f"{name}.sigma_logP"]
    if gate is None:
        star = PerStar({"mu": mu, "sigma": sigma}, row)
        return star["mu"] + star["sigma"] * rng.standard_normal(len(row))
    sigma = np.maximum(sigma, 1e-6)  # a draw can lie on its prior's bound of zero, and the cut can be sharp
    log_share = log_ndtr(gate.sign * (mu - values[gate.at]) / np.hypot(sigma, values[gate.width]))
    star = PerStar({"mu": mu, "sigma": sigma, "width": values[gate.width], "log_share": log_share}, row)
    score = -ndtri_exp(star["log_share"] - rng.standard_exponential(len(row)))
    return star["mu"] + gate.sign * noise_given_margin(star["sigma"], star["width"], score, rng)


def scores_given_sum(sds: list[Array], score: Array, rng: np.random.Generator) -> list[Array]:
    """The standard scores of independent normals with these `sds`, given that of their sum."""
    total = np.sqrt(sum(sd**2 for sd in sds))
    free = rng.standard_normal((len(sds), len(score)))
    gap = (score - sum(sd * part for sd, part in zip(sds, free, strict=True)) / total) / total
    return [part + sd * gap for sd, part in zip(sds, free, strict=True)]
