"""The least squares that centre a forward model's network, which learns to correct them for selection.

Stored networks and `sbi_problem` depend on these exact steps. The equations of the galaxies and the ladder are those
of `simulator.pilot`.
"""

import numpy as np

from sbi_pipeline.compression.campaign_equations import CampaignEquations, RobustEquations
from simulator.catalogue import Batch
from simulator.design import Design
from simulator.model.description import Model
from simulator.model.priors import Prior
from simulator.model.schema import NoisyColumn
from simulator.pilot.equations import (
    Jacobian,
    Linearisation,
    LinearRows,
    fitted_noise,
    group_equations,
    linear_parameters,
    shifts_to_rows,
    true_column,
)

_ITERATIONS = 4
_ROBUST_ITERATIONS = 6


class Regression:
    """A fit by Gauss–Newton steps in the linear parameters, and Fisher scoring in the scatters.

    `estimate` and `covariance` follow the order of `linear`. `noise` gives each free scatter's centre and
    width as a normal score of its prior.
    """

    def __init__(self, model: Model, design: Design, batch: Batch, robust: bool = False) -> None:
        self.model = model
        campaign_class = RobustEquations if robust else CampaignEquations
        self.campaigns = {name: campaign_class(model, name, batch[name]) for name in model.campaigns}
        self.anchors = anchors = group_equations(model, design, batch)
        self.linear = linear_parameters(model)
        priors = model.parameters
        self.sources = {key: model.source_of(key) for key in model.settings}
        self.positions = {
            key: self.linear.index(source) for key, source in self.sources.items() if source in self.linear
        }
        size = len(next(iter(batch.values()))["valid"])
        galaxies = fitted_noise(anchors)
        self.galaxy_noise = list(galaxies.values())
        scatters = [f"{name}.sigma_int" for name in model.populations if name not in galaxies]
        noisy = [self.sources[key] for key in ("f_parallax", *scatters)]
        self.noise = {name: (np.zeros(size), np.ones(size)) for name in noisy if name in priors}
        prior_mean, prior_sd = np.reshape([priors[name].gaussian_approximation for name in self.linear], (-1, 2)).T
        self.estimate = np.tile(prior_mean, (size, 1))
        jacobians: dict[str, Jacobian] = {}
        for _ in range(_ROBUST_ITERATIONS if robust else _ITERATIONS):
            given = dict(zip(self.linear, self.estimate.T, strict=True))
            given |= {name: priors[name].from_normal(score) for name, (score, _) in self.noise.items()}
            self.values = values = model.values({name: value[:, None] for name, value in given.items()})
            self.rows = {name: equations.rows(values) for name, equations in (self.campaigns | anchors).items()}
            for name, rows in self.rows.items():
                is_constant = name in model.anchors and name not in galaxies
                if not (is_constant and name in jacobians):
                    jacobians[name] = Jacobian(rows.slopes, self.positions, len(self.linear), rows.residual.shape)
                rows.jacobian = jacobians[name]
            self._step_linear(prior_mean, prior_sd**-2)
            for name in self.noise:
                self._step_noise(name, priors[name], given[name])

    def _step_linear(self, prior_mean: np.ndarray, prior_precision: np.ndarray) -> None:
        precision = np.diag(prior_precision)
        gradient = prior_precision * (prior_mean - self.estimate)
        for rows in self.rows.values():
            precision = precision + rows.jacobian.information(rows.weight)
            gradient = gradient + rows.jacobian.gradient(rows.weight * rows.residual)
            for key, (score, information) in rows.extra_scores.items():
                if (i := self.positions.get(key)) is not None:
                    gradient[:, i] += score
                    precision[:, i, i] += information
        inverse = np.linalg.inv(precision)
        self.covariance = (inverse + inverse.mT) / 2
        step = np.matvec(self.covariance, gradient)
        self.estimate = self.estimate + step
        steps = {key: step[:, [i]] for key, i in self.positions.items()}
        for rows in self.rows.values():
            rows.residual = rows.residual - rows.jacobian.change(step)
            if any(self.sources[key] in self.noise for key in rows.noise):
                rows.leverage = rows.jacobian.variance(self.covariance) * rows.weight
        for name, equations in self.campaigns.items():
            equations.update_after_step(self.rows[name], steps)

    def linearisation(self) -> Linearisation:
        """Return the equations of the last step."""
        rows = {
            name: LinearRows(
                one.weight * (one.residual - one.bias),
                one.weight,
                one.jacobian.dense,
                shifts_to_rows(self.model, name, one.slopes, self.anchors),
            )
            for name, one in self.rows.items()
        }
        return Linearisation(self.linear, self.covariance, rows)

    def drift(self, name: str) -> np.ndarray:
        """Return d estimate / d (noise parameter²), which arises because the parameter reweights the stars."""
        gradients = [
            rows.jacobian.gradient(variance_slope * rows.weight**2 * (rows.residual - rows.bias))
            for rows in self.rows.values()
            for key, variance_slope in rows.noise.items()
            if self.sources[key] == name
        ]
        return -np.matvec(self.covariance, np.sum(gradients, axis=0))

    def shift_for_population(self, name: str, term: NoisyColumn, mu: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Return the change in the estimate if a campaign's noisy column has the true mean `mu` and sd `sigma`."""
        campaign = self.campaigns[name]
        rows = self.rows[name]
        key = term.coefficient
        column, column_variance = true_column(campaign.stars, term, mu, sigma)
        parallax_per_mag = rows.slopes[rows.zero_point]
        coefficient = self.values[key]
        slope = parallax_per_mag * (column - campaign.columns[key])
        score = rows.weight * (rows.residual - rows.bias)
        variance = (parallax_per_mag * coefficient) ** 2 * (column_variance - campaign.column_variances[key])
        gradient = -rows.jacobian.gradient(rows.weight * (coefficient * slope + variance * score))
        return np.matvec(self.covariance, gradient + self.gradient_along(key, np.sum(score * slope, axis=1)))

    def gradient_along(self, key: str, score: np.ndarray) -> np.ndarray:
        """Return one parameter's score as a gradient over all linear parameters; it is zero if that one is fixed."""
        return np.outer(score, np.array(self.linear) == self.sources[key])

    def _step_noise(self, name: str, prior: Prior, value: np.ndarray) -> None:
        terms = [
            r.score(variance_slope, r.weight)
            for r in self.rows.values()
            for key, variance_slope in r.noise.items()
            if self.sources[key] == name
        ]
        score, information = np.sum(terms, axis=0)
        centre = self.noise[name][0]
        derivative = 2 * value * prior.slope(centre)
        precision = 1 + information * derivative**2
        self.noise[name] = (centre + np.clip((score * derivative - centre) / precision, -1, 1), precision**-0.5)
