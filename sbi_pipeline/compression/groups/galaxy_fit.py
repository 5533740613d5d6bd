"""A separate pilot fit of one galaxy whose outliers or magnitude limit least squares cannot handle."""

import numpy as np

from sbi_pipeline.compression.scoring import ParameterGroup
from simulator.catalogue import Stars
from simulator.components import mixture
from simulator.components.photometry import prepare_stars
from simulator.components.population import group_of
from simulator.components.scatter import Component
from simulator.model.description import Model
from simulator.physics import Array, Values

_STEPS = 7
_CLIPPINGS = 3
_DIFFERENCE_STEP = 1e-5
_WEAK_PRIOR = 1.0  # a prior precision that keeps the galaxy's relation finite, however few its stars


def has_separate_fit(model: Model, name: str) -> bool:
    anchor = model.anchors.get(name)
    return anchor is not None and (anchor.is_conditional or not anchor.is_gaussian or anchor.depth is not None)


class GalaxyFit:
    """A fit of one galaxy with its own linear relation, so that its scatter does not depend on the other populations.

    `noise` holds the scatter's parameters. `mW` and `variance` are Gaussian pseudo-measurements that carry the same
    information about the relation as the galaxy's stars do.
    """

    def __init__(self, model: Model, name: str, stars: Stars, columns: list[Array]) -> None:
        """Fit the galaxy. `columns` are the design columns of its relation, each (catalogues, stars)."""
        self.model = model
        self.group = group = group_of(model, name)
        self.stars = stars = prepare_stars(model, name, stars)
        keys = [*group.scatter.widths, *filter(None, group.scatter.outliers or ())]
        keys += [group.limit.at, group.limit.width] if group.limit else []
        self.noise = ParameterGroup(model, keys, len(stars["mW"]))
        self._fiducial = group.magnitudes(self._values(), stars)[0].mean
        self._columns = np.stack(columns, axis=1)
        self._excess = self._robust_start()
        for _ in range(_STEPS):
            self._step()
        responsibilities = self._responsibilities(self._values())
        self.variance = 1 / responsibilities.information
        self.mW = self._fiducial + self._excess + responsibilities.score * self.variance

    def _values(self) -> Values:
        return self.model.values(self.noise.values)

    def _relation_step(self, score: Array, weight: Array) -> Array:
        """Return the change in each predicted magnitude from one scoring step in the relation's coefficients."""
        information = self._columns * weight[:, None] @ self._columns.mT + _WEAK_PRIOR * np.eye(self._columns.shape[1])
        step = np.linalg.solve(information, np.matvec(self._columns, score)[..., None])[..., 0]
        return np.vecmat(step, self._columns)

    def _robust_start(self) -> Array:
        """Return a robust line through the residuals from the fiducial relation. Initialise the scatter and limit."""
        residual = self.stars["mW"] - self._fiducial
        excess = np.median(residual, axis=1, keepdims=True) + 0 * residual
        for _ in range(_CLIPPINGS):
            variance = np.median((residual - excess) ** 2, axis=1, keepdims=True) / 0.455 + 1e-6
            weight = 1 / (variance + (residual - excess) ** 2 / 4)
            excess = excess + self._relation_step(weight * (residual - excess), weight)
        intrinsic = np.maximum(variance[:, 0] - np.median(self.stars["mW_err"], axis=1) ** 2, 0.03**2)
        self.noise.start_at({self.group.scatter.intrinsic: np.sqrt(intrinsic)})
        if self.group.limit:
            self.noise.start_at({self.group.limit.at: self.stars["mW"].max(axis=1)})
        return excess

    def _components(self, values: Values) -> list[Component]:
        return [part._replace(mean=part.mean + self._excess) for part in self.group.magnitudes(values, self.stars)]

    def _responsibilities(self, values: Values) -> mixture.Responsibilities:
        return mixture.responsibilities(self._components(values), self.stars["mW"], self.group.limit, values)

    def _step(self) -> None:
        values = self._values()
        responsibilities = self._responsibilities(values)
        by_key = {}
        for key in self.noise.sources:
            shifted = {**values, key: values[key] + _DIFFERENCE_STEP}
            after = mixture.log_density(self._components(shifted), self.stars["mW"], self.group.limit, shifted)
            by_key[key] = (after - responsibilities.log_density) / _DIFFERENCE_STEP
        scores = self.noise.stacked(by_key, responsibilities.score.shape)
        self.noise.step(scores.sum(axis=-1), scores @ scores.mT)
        self._excess = self._excess + self._relation_step(responsibilities.score, responsibilities.information)
