"""A campaign's least-squares equations under the forward model, plain or with its outliers down-weighted."""

import numpy as np
from scipy.special import expit

from sbi_pipeline.compression.distance_prior import DistancePrior
from simulator import physics
from simulator.catalogue import Stars
from simulator.components.population import field_of
from simulator.model.description import Model
from simulator.physics import LN_DISTANCE_PER_MAG, MAS_PER_MICROARCSEC, Array, Number, Values
from simulator.pilot.equations import Rows, StarEquations

_START = (0.1, 0.5**2)  # the outliers' share, and their extra variance in mag²
_PRIOR_STARS = 2.0  # the weight, in stars, of the prior that is centred on _START
_LEAST_VARIANCE = 0.15**2
_EM_STEPS = 2  # expectation–maximisation steps after each step of the fit


class CampaignEquations(StarEquations):
    """A campaign's equations: the measured parallax, combined with the distance prior, against the photometric one."""

    def __init__(self, model: Model, name: str, stars: Stars) -> None:
        population = field_of(model, name)
        super().__init__(model, population, stars)
        self.offset = population.distance.offset
        self.offset_columns = self.offset.columns(stars)
        self.prior = DistancePrior(model, name, stars)
        # The current estimate of each true parallax, about which the distance modulus is linearised.
        self.parallax = np.maximum(stars["parallax"], 2 * stars["parallax_err"])
        self.has_stepped = False  # until then, the residuals are mostly the error of the starting point

    def rows(self, values: Values) -> Rows:
        excess, magnitude_variance = self._excess(values)
        parallax_per_mag = LN_DISTANCE_PER_MAG * self.parallax
        error = self.stars["parallax_err"]
        valid = self.stars["valid"]
        self.absolute = self.observed - excess
        self.ln_photometric = -physics.ln_distance_of(excess)
        photometric = self.parallax * (1 + self.ln_photometric - np.log(self.parallax))
        measured = self.stars["parallax"] - self.offset.expected(values, self.stars, 0.0)
        magnitude_precision = 1 / (parallax_per_mag**2 * magnitude_variance)
        parallax_precision = (values["f_parallax"] * error) ** -2
        joint_variance = 1 / (magnitude_precision + parallax_precision)
        mean = (photometric * magnitude_precision + measured * parallax_precision) * joint_variance
        prior_precision, prior_weighted_mean = (
            self.prior.as_measurement(self.parallax, mean, joint_variance) if self.has_stepped else (0.0, 0.0)
        )
        self.measured_share = share = parallax_precision / (parallax_precision + prior_precision)
        combined = share * (measured + prior_weighted_mean / parallax_precision)
        variance = 1 / magnitude_precision + share / parallax_precision
        self.magnitude_share = 1 / (magnitude_precision * variance)
        # Stars per unit ln d grow as d² in a thin disc, and the skew of each distance's posterior acts as more.
        self.volume_slope = 2 + 1.5 * self.magnitude_share
        rows = Rows(
            combined - photometric,
            variance,
            valid / variance,
            slopes={key: parallax_per_mag * column for key, column in self.columns.items()}
            | {key: -MAS_PER_MICROARCSEC * share * column for key, column in self.offset_columns.items()},
            noise={self.scatter: parallax_per_mag**2, "f_parallax": (share * error) ** 2},
            bias=self.volume_slope * share / (parallax_precision * self.parallax),
            zero_point=self.zero_point,
        )
        if self.has_stepped:
            # A coefficient also scales the variance that its noisy column adds, and the prior also informs the offset.
            rows.extra_scores = {
                k: rows.score(2 * values[k] * v * parallax_per_mag**2, rows.weight)
                for k, v in self.column_variances.items()
            }
            for key, column in self.offset_columns.items():
                weight = valid * parallax_precision * column * MAS_PER_MICROARCSEC
                score = np.sum(weight * (combined - measured), axis=1)
                information = np.sum(weight * (1 - share) * column * MAS_PER_MICROARCSEC, axis=1)
                rows.extra_scores[key] = score, information
        return rows

    def update_after_step(self, rows: Rows, step: Values) -> None:
        """Update the estimates of the true parallaxes after a step in the linear parameters."""
        moved = LN_DISTANCE_PER_MAG * sum(step.get(key, 0) * column for key, column in self.columns.items())
        correction = self.magnitude_share * rows.residual / self.parallax
        self.parallax = np.exp(np.clip(self.ln_photometric + moved + np.clip(correction, -1, 1), -9, 9))
        self.has_stepped = True


class RobustEquations(CampaignEquations):
    """Equations with an outlier component, whose `share` and `extra_variance` [mag²] are each (catalogues, 1)."""

    def __init__(self, model: Model, name: str, stars: Stars) -> None:
        super().__init__(model, name, stars)
        self.share, self.extra_variance = (np.full((len(self.observed), 1), value) for value in _START)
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
