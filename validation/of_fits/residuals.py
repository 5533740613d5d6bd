"""The stars' standardised residuals from the relation, and posterior predictive tests of those residuals.

Every statistic is compared with its values in catalogues simulated from the posterior. Selection affects the real
and the simulated residuals alike, so the tests need no likelihood.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import fdtrc, gammainc, stdtr

from simulator.catalogue import Stars
from simulator.components.distances import fiducial_ln_distance, photometric_distance, prepare_stars
from simulator.components.population import Group, population_of
from simulator.model.description import Model
from simulator.physics import Values
from validation.of_fits import column_trends

COLUMN = "column "  # the prefix in the name of a test for a trend with one of the catalogue's extra columns
_CLIP = 3.0  # in σ; the trend tests clip the residuals, which leaves outliers to the test of the tails
_TAIL_FRACTIONS = (0.01, 0.001)
_TAIL_SIZE = 50  # the number of largest simulated residuals to which an exponential tail is fitted


def residuals(model: Model, name: str, values: Values, stars: Stars) -> np.ndarray:
    """Return each star's residual in units of a non-outlier's total error, positive if fainter than the relation.

    A parallax p with error e has the variance (σ p)² + e² about the photometric parallax, where σ is the scatter in
    ln d. The transform asinh(σ p / e) / σ stabilises that variance.
    """
    stars = prepare_stars(model, name, stars)
    population = population_of(model, name)
    if isinstance(population, Group):
        residual, added_variance = population.residual(values, stars)
        return residual / np.sqrt(np.maximum(population.photometry.error(stars) ** 2 + added_variance, 1e-8))
    ordinary = photometric_distance(population, values, stars)[0]
    spread = np.sqrt(ordinary.variance)
    measured = population.distance.offset.corrected(values, stars)
    scale = spread / population.distance.parallax_error(values, stars)
    return (np.arcsinh(scale * measured) - np.arcsinh(scale * np.exp(-ordinary.mean))) / spread


class Residuals:
    """One population's residuals at the posterior mean, and each replicate's residuals at its true parameters."""

    def __init__(self, model: Model, name: str, values: Values, stars: Stars, columns: dict[str, np.ndarray]) -> None:
        """Compute the observed residuals. `columns` are extra columns in which to look for trends."""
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
        self._absolute_residuals: list[np.ndarray] = []
        self._simulated_statistics: list[dict[str, np.ndarray]] = []
        self._counts_below_minimum: list[np.ndarray] = []

    def _axes(self, stars: Stars) -> dict[str, np.ndarray]:
        """Return the axes for the trend tests: period, metallicity, distance and position, where available."""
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

    def _statistics(self, residual: np.ndarray, stars: Stars) -> dict[str, np.ndarray]:
        """Return the test statistics: the scatter, and the residuals' projections on smooth functions of each axis.

        The projections have the shape (..., functions).
        """
        clipped = np.clip(residual, -_CLIP, _CLIP)
        statistics = {}
        for key, column in self._axes(stars).items():
            if key in self._quantiles:
                rank = np.nan_to_num(np.interp(column, self._quantiles[key], np.linspace(-1, 1, 9)))
                templates = [rank, rank * rank - 1 / 3]
                if key == "position":
                    cos, sin = (wave(np.radians(stars["l"], dtype=np.float32)) for wave in (np.cos, np.sin))
                    templates += [cos, sin, cos * cos - sin * sin, 2 * cos * sin]
                else:
                    templates += [rank * (rank * rank - 0.6), *([np.ones_like(rank)] if key == "distance" else [])]
                statistics[key] = np.stack([np.mean(clipped * shape, axis=-1) for shape in templates], axis=-1)
        if len(statistics) > 1:  # a wrong relation often shows a little along every axis
            statistics["trends"] = np.concatenate(list(statistics.values()), axis=-1)
        if self._directions:
            matched = self._matched_by_distance(clipped, stars)
            statistics |= {COLUMN + key: matched @ templates for key, templates in self._directions.items()}
        return statistics | {"scatter": np.cbrt(np.mean(clipped**2, axis=-1))}

    def _matched_by_distance(self, residual: np.ndarray, stars: Stars) -> np.ndarray:
        """Reorder each replicate's residuals to match the real stars by rank in distance.

        A forward model's replicates are new stars, so each borrows the extra columns of the real star that it matches.
        """
        if self.model.likelihood == "conditional" or residual.ndim == 1:
            return residual
        real, simulated = (fiducial_ln_distance(self.model, self.name, sample) for sample in (self.stars, stars))
        return np.take_along_axis(residual, np.argsort(simulated, axis=1), axis=1)[:, np.argsort(np.argsort(real))]

    def add(self, values: Values, stars: Stars) -> None:
        """Add a batch of replicates, whose columns have the shape (catalogues, stars)."""
        residual = residuals(self.model, self.name, {key: np.reshape(v, (-1, 1)) for key, v in values.items()}, stars)
        self._absolute_residuals.append(np.abs(residual).astype(np.float32))
        self._simulated_statistics.append(self._statistics(residual, stars))
        if self.name in self.model.campaigns:
            observed, simulated = ([s["parallax"], s["parallax"] / s["parallax_err"]] for s in (self.stars, stars))
            self._counts_below_minimum.append(
                np.array([np.sum(mock < real.min(), axis=1) for real, mock in zip(observed, simulated, strict=True)])
            )

    def p_values(self) -> Iterator[tuple[str, float]]:
        """Yield each test's name and p-value: "tails", "scatter", "cut", each axis, and all the "trends" together."""
        yield "tails", _tail_p_value(np.abs(self.observed), np.concatenate(self._absolute_residuals))
        for key, observed in self._statistics(self.observed, self.stars).items():
            simulated = np.concatenate([part[key] for part in self._simulated_statistics])
            yield (
                key,
                _excess_p_value(observed, simulated) if key == "scatter" else _hotelling_p_value(observed, simulated),
            )
        if self._counts_below_minimum:  # P(no star is below the smallest real parallax, or signal-to-noise)
            yield "cut", min(2 * float(np.exp(-np.hstack(self._counts_below_minimum)).mean(axis=1).min()), 1.0)


def _excess_p_value(observed: np.ndarray, simulated: np.ndarray) -> float:
    """Return the one-sided p-value, by Student's t, of the observed statistic's excess over the simulated ones."""
    return float(stdtr(len(simulated) - 1, (simulated.mean() - observed) / (simulated.std(ddof=1) + 1e-30)))


def _hotelling_p_value(observed: np.ndarray, simulated: np.ndarray) -> float:
    """Return the p-value of Hotelling's T² for the observed vector, which allows for the estimated covariance."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(simulated.T)))
    kept = variances > 1e-6 * variances.max()
    count = len(simulated)
    distance = np.sum(((observed - simulated.mean(axis=0)) @ axes[:, kept]) ** 2 / variances[kept])
    size = kept.sum()
    return float(fdtrc(size, count - size, distance * count * (count - size) / ((count**2 - 1) * size)))


def _tail_p_value(observed: np.ndarray, simulated: np.ndarray) -> float:
    """Return the p-value for too many large absolute residuals, or for one that is too large."""
    p_values = []
    pool = np.sort(simulated, axis=None)
    for fraction in _TAIL_FRACTIONS:
        threshold = pool[int((1 - fraction) * (len(pool) - 1))]
        counts = np.sum(simulated > threshold, axis=1)
        observed_count = np.sum(observed > threshold)
        dispersion = max(counts.var() / (counts.mean() + 1e-9), 1)  # stars are not independent under a shared error
        p_values.append(gammainc(observed_count / dispersion, counts.mean() / dispersion) if observed_count else 1.0)
    tail = pool[-min(_TAIL_SIZE, len(pool) // 5) :]
    beyond = len(pool) - np.searchsorted(pool, min(observed.max(), tail[0]))
    decay = np.exp(-max(observed.max() - tail[0], 0) / (tail.mean() - tail[0] + 1e-9))
    p_values.append(len(observed) * decay * beyond / len(pool))
    return min(len(p_values) * float(min(p_values)), 1.0)


def at_posterior_mean(model: Model, draws: Mapping[str, np.ndarray]) -> Values:
    """Return all the model's values, with each parameter at its posterior mean."""
    return model.values({name: float(np.mean(values)) for name, values in draws.items()})
