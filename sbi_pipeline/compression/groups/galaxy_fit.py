"""A quick fit of one galaxy by itself, whose outliers and limit in magnitude least squares could not take."""

import numpy as np

from sbi_pipeline.compression.scoring import ParameterGroup
from simulator.catalogue import Stars
from simulator.components import mixture
from simulator.components.photometry import in_context
from simulator.components.population import group_of
from simulator.components.scatter import Component
from simulator.model.description import Model
from simulator.physics import Array, Values

_STEPS = 7
_CLIPPINGS = 3
_NUDGE = 1e-5
_WEAK_PRIOR = 1.0  # the precision that keeps its own line finite, however few its stars


def has_own_fit(model: Model, name: str) -> bool:
    anchor = model.anchors.get(name)
    return anchor is not None and (anchor.is_conditional or not anchor.is_gaussian or anchor.depth is not None)


class GalaxyFit:
    """It has a line of its own, so the scatter that it finds does not depend on the other populations.

    `noise` holds that scatter's parameters. `mW` and `variance` are the Gaussian measurements that would say the same
    of the relation as its stars do.
    """

    def __init__(self, model: Model, name: str, stars: Stars, columns: list[Array]) -> None:
        """`columns` are those of its line, as (catalogues, stars)."""
        self.model = model
        self.group = group = group_of(model, name)
        self.stars = stars = in_context(model, name, stars)
        keys = [*group.scatter.widths, *filter(None, group.scatter.outliers or ())]
        keys += [group.limit.at, group.limit.width] if group.limit else []
        self.noise = ParameterGroup(model, keys, len(stars["mW"]))
        self._fiducial = group.magnitudes(self._values(), stars)[0].mean
        self._columns = np.stack(columns, axis=1)
        self._excess = self._clipped_line()
        for _ in range(_STEPS):
            self._step()
        weighed = self._weighed(self._values())
        self.variance = 1 / weighed.information
        self.mW = self._fiducial + self._excess + weighed.force * self.variance

    def _values(self) -> Values:
        return self.model.values(self.noise.values)

    def _line_through(self, force: Array, weight: Array) -> Array:
        information = self._columns * weight[:, None] @ self._columns.mT + _WEAK_PRIOR * np.eye(self._columns.shape[1])
        step = np.linalg.solve(information, np.matvec(self._columns, force)[..., None])[..., 0]
        return np.vecmat(step, self._columns)

    def _clipped_line(self) -> Array:
        """The magnitudes' excess over the fiducial relation, with the scatter started at theirs about it."""
        residual = self.stars["mW"] - self._fiducial
        excess = np.median(residual, axis=1, keepdims=True) + 0 * residual
        for _ in range(_CLIPPINGS):
            variance = np.median((residual - excess) ** 2, axis=1, keepdims=True) / 0.455 + 1e-6
            weight = 1 / (variance + (residual - excess) ** 2 / 4)
            excess = excess + self._line_through(weight * (residual - excess), weight)
        intrinsic = np.maximum(variance[:, 0] - np.median(self.stars["mW_err"], axis=1) ** 2, 0.03**2)
        self.noise.start_at({self.group.scatter.intrinsic: np.sqrt(intrinsic)})
        if self.group.limit:
            self.noise.start_at({self.group.limit.at: self.stars["mW"].max(axis=1)})
        return excess

    def _parts(self, values: Values) -> list[Component]:
        return [part._replace(mean=part.mean + self._excess) for part in self.group.magnitudes(values, self.stars)]

    def _weighed(self, values: Values) -> mixture.Responsibilities:
        return mixture.responsibilities(self._parts(values), self.stars["mW"], self.group.limit, values)

    def _step(self) -> None:
        values = self._values()
        weighed = self._weighed(values)
        by_key = {}
        for key in self.noise.sources:
            nudged = {**values, key: values[key] + _NUDGE}
            after = mixture.log_density(self._parts(nudged), self.stars["mW"], self.group.limit, nudged)
            by_key[key] = (after - weighed.log_density) / _NUDGE
        scores = self.noise.stacked(by_key, weighed.force.shape)
        self.noise.step(scores.sum(axis=-1), scores @ scores.mT)
        self._excess = self._excess + self._line_through(weighed.force, weighed.information)
