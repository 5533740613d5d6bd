"""A campaign's least-squares equations, with each star weighted by its chance to be an outlier."""

import numpy as np
from scipy.special import expit

from sbi_pipeline.compression.equations import CampaignEquations, Rows
from simulator.catalogue import Stars
from simulator.model.description import Model
from simulator.physics import Array, Number, Values

_START = (0.1, 0.5**2)  # the outliers' share, and their further variance in mag²
_PRIOR_STARS = 2.0  # the weight that holds them near that
_LEAST_VARIANCE = 0.15**2
_STEPS = 2  # of expectation and maximisation, after each step of the fit


class RobustEquations(CampaignEquations):
    """`share` and `further` are as (catalogues, 1)."""

    def __init__(self, model: Model, name: str, stars: Stars) -> None:
        super().__init__(model, name, stars)
        self.share, self.further = (np.full((len(self.mW), 1), value) for value in _START)
        self.added: Number = 0.0  # mag², to each star's variance

    def _excess(self, values: Values) -> tuple[Array, Array]:
        excess, variance = super()._excess(values)
        return excess, variance + self.added

    def rows(self, values: Values) -> Rows:
        rows = super().rows(values)
        self._lever_squared = rows.noise[self.scatter]
        rows.as_outlier = self._lever_squared * self.added
        return rows

    def follow(self, rows: Rows, step: Values) -> None:
        super().follow(rows, step)
        valid = self.stars["valid"]
        ordinary = rows.ordinary_variance
        squared = rows.residual**2
        for _ in range(_STEPS):
            wide = ordinary + self._lever_squared * self.further
            odds = (
                np.log(self.share / (1 - self.share) * np.sqrt(ordinary / wide))
                + squared * (1 / ordinary - 1 / wide) / 2
            )
            chance = valid * expit(odds)
            count = chance.sum(axis=1, keepdims=True)
            self.share = np.minimum(
                (count + _PRIOR_STARS * _START[0]) / (valid.sum(axis=1, keepdims=True) + _PRIOR_STARS), 0.5
            )
            weight = chance * (1 - ordinary / wide) ** 2
            total = np.sum(weight * (squared - ordinary) / self._lever_squared, axis=1, keepdims=True)
            further = (total + _PRIOR_STARS * _START[1]) / (weight.sum(axis=1, keepdims=True) + _PRIOR_STARS)
            self.further = np.maximum(further, _LEAST_VARIANCE)
        self.added = (1 / ((1 - chance) / ordinary + chance / wide) - ordinary) / self._lever_squared
