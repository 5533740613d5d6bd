"""The pilot fit's treatment of an anchor with outliers or a magnitude limit: Gaussian pseudo-measurements."""

import numpy as np

from simulator.catalogue import Stars
from simulator.components.distances import prepare_stars
from simulator.components.mixture import TruncatedMixture
from simulator.components.population import group_of
from simulator.model.description import Model
from simulator.physics import Array, Values
from simulator.pilot import steps
from simulator.pilot.scoring import ParameterGroup

_STEPS = 7
_CLIPPINGS = 3
_WEAK_PRIOR = 1.0  # a prior precision that keeps the galaxy's relation finite, however few its stars


def needs_pseudo_measurements(model: Model, name: str) -> bool:
    anchor = model.anchors.get(name)
    return anchor is not None and (
        anchor.is_conditional or anchor.depth is not None or not group_of(model, name).is_gaussian
    )


class PseudoMeasurements:
    """Gaussian `magnitudes` and their `variance`, which carry the same information as a galaxy's stars do.

    The galaxy has a line in log P of its own, so that its `noise` parameters do not depend on the other populations.
    """

    def __init__(self, model: Model, name: str, stars: Stars) -> None:
        self._group = group = group_of(model, name)
        self._stars = stars = prepare_stars(model, name, stars)
        self._observed = observed = group.photometry.observed(stars)
        self.noise = noise = ParameterGroup(model, steps.noise_keys(group), len(observed))
        fiducial = group.distribution(model.values(noise.values), stars).ordinary.mean
        self._columns = np.stack(np.broadcast_arrays(*group.relation.line.columns(stars["logP"]).values()), axis=1)
        self._excess = self._robust_start(observed - fiducial)
        for _ in range(_STEPS):
            values = model.values(noise.values)
            by_star = self._distribution(values).responsibilities(observed)
            scores = steps.noise_scores(noise, self._distribution, values, observed, by_star.log_density)
            noise.step(scores.sum(axis=-1), scores @ scores.mT)
            self._excess = self._excess + self._line_step(by_star.score, by_star.information)
        by_star = self._distribution(model.values(noise.values)).responsibilities(observed)
        self.variance = 1 / by_star.information
        self.magnitudes = fiducial + self._excess + by_star.score * self.variance

    def _distribution(self, values: Values) -> TruncatedMixture:
        return self._group.distribution(values, self._stars).shifted(self._excess)

    def _line_step(self, score: Array, weight: Array) -> Array:
        """Return the change in each predicted magnitude from one scoring step in the galaxy's line."""
        information = self._columns * weight[:, None] @ self._columns.mT + _WEAK_PRIOR * np.eye(self._columns.shape[1])
        step = np.linalg.solve(information, np.matvec(self._columns, score)[..., None])[..., 0]
        return np.vecmat(step, self._columns)

    def _robust_start(self, residual: Array) -> Array:
        """Return a robust line through the residuals from the fiducial relation, and start the noise parameters."""
        excess = np.median(residual, axis=1, keepdims=True) + 0 * residual
        for _ in range(_CLIPPINGS):
            variance = steps.robust_variance(residual - excess)
            weight = 1 / (variance + (residual - excess) ** 2 / 4)
            excess = excess + self._line_step(weight * (residual - excess), weight)
        steps.start_noise(self.noise, self._group, self._stars, variance)
        return excess
