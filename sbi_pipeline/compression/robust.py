"""A campaign's least-squares equations, with each star down-weighted by its probability of being an outlier."""

import numpy as np
from scipy.special import expit

from sbi_pipeline.compression.equations import CampaignEquations, Rows
from simulator.catalogue import Stars
from simulator.model.description import Model
from simulator.physics import Array, Number, Values

_START = (0.1, 0.5**2)  # the outliers' share, and their extra variance in mag²
_PRIOR_STARS = 2.0  # the weight, in stars, of the prior that is centred on _START
_LEAST_VARIANCE = 0.15**2
_EM_STEPS = 2  # expectation–maximisation steps after each step of the fit


class RobustEquations(CampaignEquations):
    """Equations with an outlier component, whose `share` and `extra_variance` [mag²] are each (catalogues, 1)."""

    def __init__(self, model: Model, name: str, stars: Stars) -> None:
        super().__init__(model, name, stars)
        self.share, self.extra_variance = (np.full((len(self.mW), 1), value) for value in _START)
        self.added_variance: Number = 0.0  # mag², for each star

    def _excess(self, values: Values) -> tuple[Array, Array]:
        excess, variance = super()._excess(values)
        return excess, variance + self.added_variance

    def rows(self, values: Values) -> Rows:
        rows = super().rows(values)
        self._squared_slope = rows.noise[self.scatter]  # (d parallax / d magnitude)²
        rows.outlier_variance = self._squared_slope * self.added_variance
        return rows

    def update_after_step(self, rows: Rows, step: Values) -> None:
        super().update_after_step(rows, step)
        valid = self.stars["valid"]
        ordinary = rows.ordinary_variance
        squared = rows.residual**2
        for _ in range(_EM_STEPS):
            wide = ordinary + self._squared_slope * self.extra_variance
            log_odds = (
                np.log(self.share / (1 - self.share) * np.sqrt(ordinary / wide))
                + squared * (1 / ordinary - 1 / wide) / 2
            )
            responsibility = valid * expit(log_odds)
            count = responsibility.sum(axis=1, keepdims=True)
            self.share = np.minimum(
                (count + _PRIOR_STARS * _START[0]) / (valid.sum(axis=1, keepdims=True) + _PRIOR_STARS), 0.5
            )
            weight = responsibility * (1 - ordinary / wide) ** 2
            total = np.sum(weight * (squared - ordinary) / self._squared_slope, axis=1, keepdims=True)
            extra_variance = (total + _PRIOR_STARS * _START[1]) / (weight.sum(axis=1, keepdims=True) + _PRIOR_STARS)
            self.extra_variance = np.maximum(extra_variance, _LEAST_VARIANCE)
        self.added_variance = (
            1 / ((1 - responsibility) / ordinary + responsibility / wide) - ordinary
        ) / self._squared_slope
