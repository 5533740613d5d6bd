"""Each star's distance from the relation, and whether those residuals look like the ones that the model makes.

Every statistic is held against its values in catalogues simulated from the posterior. Whatever selection does to
the residuals is then in both, so the tests need no likelihood.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import fdtrc, gammainc, stdtr

from simulator.catalogue import Stars
from simulator.components.photometry import fiducial_ln_distance, in_context, photometric_distance
from simulator.components.population import Group, population_of
from simulator.model.description import Model
from simulator.physics import Values
from validation.of_fits import column_trends

COLUMN = "column "  # in front of the name of one that the catalogue keeps, among the tests
_CLIP = 3.0  # in the trends, so that they speak of most stars and leave the few far ones to the tails
_TAIL_SHARES = (0.01, 0.001)
_FARTHEST_POOLED = 50  # of the simulated residuals; beyond them, the tail is continued as an exponential


def residuals(model: Model, name: str, values: Values, stars: Stars) -> np.ndarray:
    """In units of an ordinary star's total error; positive if the star is fainter than the relation.

    A parallax p has the variance (σ p)² + e² about the photometric one, which asinh(σ p / e) / σ makes constant.
    """
    stars = in_context(model, name, stars)
    population = population_of(model, name)
    if isinstance(population, Group):
        residual, added = population.residual(values, stars)
        return residual / np.sqrt(np.maximum(stars["mW_err"] ** 2 + added, 1e-8))
    ordinary = photometric_distance(population, values, stars)[0]
    spread = np.sqrt(ordinary.variance)
    measured = population.distance.offset.corrected(values, stars)
    scale = spread / population.distance.parallax_error(values, stars)
    return (np.arcsinh(scale * measured) - np.arcsinh(scale * np.exp(-ordinary.mean))) / spread


class Residuals:
    """One population's residuals at the posterior's mean, and those of its replicates at their own truths."""

    def __init__(self, model: Model, name: str, values: Values, stars: Stars, columns: dict[str, np.ndarray]) -> None:
        """`columns` are further ones to look for trends with."""
        self.columns = columns
        self._directions = column_trends.directions(model, name, values, stars, columns)
        self.model = model
        self.name = name
        self.stars = stars
        self.observed = residuals(model, name, values, stars)
        self._quantiles = {
            key: np.nanquantile(column, np.linspace(0, 1, 9))
            for key, column in self._axes(stars).items()
            if not np.isnan(column).all() and np.nanmax(column) > np.nanmin(column)
        }
        self._sizes: list[np.ndarray] = []
        self._trends: list[dict[str, np.ndarray]] = []
        self._lowest: list[np.ndarray] = []

    def _axes(self, stars: Stars) -> dict[str, np.ndarray]:
        model = self.model
        name = self.name
        axes = {"period": stars["logP"]}
        if model.populations[name].metallicity != "absent":
            axes["metallicity"] = stars["OH"]
        if name in model.campaigns:
            axes["distance"] = fiducial_ln_distance(model, name, stars)
            if not np.isnan(self.stars["l"] + self.stars["b"]).any():
                axes["position"] = stars["b"]
        return axes

    def _overlaps(self, residual: np.ndarray, stars: Stars) -> dict[str, np.ndarray]:
        """The residuals' mean products with a few smooth functions of each axis, as (..., functions)."""
        clipped = np.clip(residual, -_CLIP, _CLIP)
        found = {}
        for key, column in self._axes(stars).items():
            if key in self._quantiles:
                rank = np.nan_to_num(np.interp(column, self._quantiles[key], np.linspace(-1, 1, 9)))
                shapes = [rank, rank * rank - 1 / 3]
                if key == "position":
                    cos, sin = (wave(np.radians(stars["l"], dtype=np.float32)) for wave in (np.cos, np.sin))
                    shapes += [cos, sin, cos * cos - sin * sin, 2 * cos * sin]
                else:
                    shapes += [rank * (rank * rank - 0.6), *([np.ones_like(rank)] if key == "distance" else [])]
                found[key] = np.stack([np.mean(clipped * shape, axis=-1) for shape in shapes], axis=-1)
        if len(found) > 1:  # a wrong relation often shows a little along every axis
            found["trends"] = np.concatenate(list(found.values()), axis=-1)
        if self._directions:
            beside = self._beside_the_real_stars(clipped, stars)
            found |= {COLUMN + key: beside @ shapes for key, shapes in self._directions.items()}
        return found | {"scatter": np.cbrt(np.mean(clipped**2, axis=-1))}

    def _beside_the_real_stars(self, residual: np.ndarray, stars: Stars) -> np.ndarray:
        """A forward model's replicates are new stars, so each borrows the columns of a real one at its distance."""
        if self.model.likelihood == "conditional" or residual.ndim == 1:
            return residual
        real, made = (fiducial_ln_distance(self.model, self.name, own) for own in (self.stars, stars))
        return np.take_along_axis(residual, np.argsort(made, axis=1), axis=1)[:, np.argsort(np.argsort(real))]

    def add(self, values: Values, stars: Stars) -> None:
        """Replicates, as (catalogues, stars)."""
        residual = residuals(self.model, self.name, {key: np.reshape(v, (-1, 1)) for key, v in values.items()}, stars)
        self._sizes.append(np.abs(residual).astype(np.float32))
        self._trends.append(self._overlaps(residual, stars))
        if self.name in self.model.campaigns:
            seen, made = ([s["parallax"], s["parallax"] / s["parallax_err"]] for s in (self.stars, stars))
            self._lowest.append(
                np.array([np.sum(new < old.min(), axis=1) for old, new in zip(seen, made, strict=True)])
            )

    def p_values(self) -> Iterator[tuple[str, float]]:
        """By test: "tails", "scatter", "cut", a trend with each axis, and all the "trends" together."""
        yield "tails", _tails(np.abs(self.observed), np.concatenate(self._sizes))
        for key, observed in self._overlaps(self.observed, self.stars).items():
            simulated = np.concatenate([part[key] for part in self._trends])
            yield key, _excess(observed, simulated) if key == "scatter" else _hotelling(observed, simulated)
        if self._lowest:  # the chance that no star falls below the least parallax, or the least signal-to-noise
            yield "cut", min(2 * float(np.exp(-np.hstack(self._lowest)).mean(axis=1).min()), 1.0)


def _excess(observed: np.ndarray, simulated: np.ndarray) -> float:
    return float(stdtr(len(simulated) - 1, (simulated.mean() - observed) / (simulated.std(ddof=1) + 1e-30)))


def _hotelling(observed: np.ndarray, simulated: np.ndarray) -> float:
    """The chance of a vector this far from the simulated ones, allowing for the error of their covariance."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(simulated.T)))
    kept = variances > 1e-6 * variances.max()
    count = len(simulated)
    distance = np.sum(((observed - simulated.mean(axis=0)) @ axes[:, kept]) ** 2 / variances[kept])
    size = kept.sum()
    return float(fdtrc(size, count - size, distance * count * (count - size) / ((count**2 - 1) * size)))


def _tails(observed: np.ndarray, simulated: np.ndarray) -> float:
    """Too many stars far from the relation, or one star too far."""
    chances = []
    pool = np.sort(simulated, axis=None)
    for share in _TAIL_SHARES:
        threshold = pool[int((1 - share) * (len(pool) - 1))]
        counts = np.sum(simulated > threshold, axis=1)
        found = np.sum(observed > threshold)
        dispersion = max(counts.var() / (counts.mean() + 1e-9), 1)  # stars are not independent under a shared error
        chances.append(gammainc(found / dispersion, counts.mean() / dispersion) if found else 1.0)
    far = pool[-min(_FARTHEST_POOLED, len(pool) // 5) :]
    beyond = len(pool) - np.searchsorted(pool, min(observed.max(), far[0]))
    decay = np.exp(-max(observed.max() - far[0], 0) / (far.mean() - far[0] + 1e-9))
    chances.append(len(observed) * decay * beyond / len(pool))
    return min(len(chances) * float(min(chances)), 1.0)


def at_the_mean(model: Model, draws: Mapping[str, np.ndarray]) -> Values:
    return model.values({name: float(np.mean(values)) for name, values in draws.items()})
