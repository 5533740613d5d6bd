"""A quick least-squares fit of every catalogue in a batch. It ignores selection; the network learns that."""

import numpy as np

from sbi_pipeline.compression.equations import (
    CampaignEquations,
    GalaxyEquations,
    Jacobian,
    group_equations,
    linear_parameters,
    true_column,
)
from sbi_pipeline.compression.robust import RobustEquations
from simulator.catalogue import Batch
from simulator.design import Design
from simulator.model.description import Model, NoisyColumn
from simulator.model.priors import Prior

_ITERATIONS = 4
_ROBUST_ITERATIONS = 6


class Regression:
    """Gauss–Newton steps in the linear parameters, and Fisher scoring in the scatters.

    `estimate` and `covariance` follow the order of `linear`. `noise` gives each free scatter's centre and
    width as a normal score of its prior.
    """

    def __init__(self, model: Model, design: Design, batch: Batch, robust: bool = False) -> None:
        of_campaign = RobustEquations if robust else CampaignEquations
        self.campaigns = {name: of_campaign(model, name, batch[name]) for name in model.campaigns}
        self.anchors = anchors = group_equations(model, design, batch)
        self.linear = linear_parameters(model)
        priors = model.parameters
        self.sources = {key: model.source_of(key) for key in model.settings}
        self.positions = {key: self.linear.index(own) for key, own in self.sources.items() if own in self.linear}
        size = len(next(iter(batch.values()))["mW"])
        galaxies = {name: own for name, own in anchors.items() if isinstance(own, GalaxyEquations)}
        self.of_galaxies = [own.noise for own in galaxies.values()]
        scatters = [f"{name}.sigma_int" for name in model.populations if name not in galaxies]
        noisy = [self.sources[key] for key in ("f_parallax", *scatters)]
        self.noise = {name: (np.zeros(size), np.ones(size)) for name in noisy if name in priors}
        prior_mean, prior_sd = np.reshape([_gaussian_stand_in(priors[name]) for name in self.linear], (-1, 2)).T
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
            gradient = gradient + rows.jacobian.force(rows.weight * rows.residual)
            for key, (score, information) in rows.besides.items():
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
            equations.follow(self.rows[name], steps)

    def drift(self, name: str) -> np.ndarray:
        """d estimate / d (a noise parameter²): reweighting the stars moves the fit."""
        forces = [
            rows.jacobian.force(by * rows.weight**2 * (rows.residual - rows.bias))
            for rows in self.rows.values()
            for key, by in rows.noise.items()
            if self.sources[key] == name
        ]
        return -np.matvec(self.covariance, np.sum(forces, axis=0))

    def moved_by(self, name: str, term: NoisyColumn, mu: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """The change in the estimate if a campaign's noisy column has this true mean and spread."""
        campaign = self.campaigns[name]
        rows = self.rows[name]
        key = term.coefficient
        column, blur = true_column(campaign.stars, term, mu, sigma)
        lever = rows.slopes[rows.zero_point]
        coefficient = self.values[key]
        slope = lever * (column - campaign.columns[key])
        pull = rows.weight * (rows.residual - rows.bias)
        variance = (lever * coefficient) ** 2 * (blur - campaign.blur[key])
        force = -rows.jacobian.force(rows.weight * (coefficient * slope + variance * pull))
        return np.matvec(self.covariance, force + self.force_on(key, np.sum(pull * slope, axis=1)))

    def force_on(self, key: str, force: np.ndarray) -> np.ndarray:
        """A force on one parameter, as a vector over the linear ones; zero if that one is fixed."""
        return np.outer(force, np.array(self.linear) == self.sources[key])

    def _step_noise(self, name: str, prior: Prior, value: np.ndarray) -> None:
        terms = [
            r.score(by, r.weight)
            for r in self.rows.values()
            for key, by in r.noise.items()
            if self.sources[key] == name
        ]
        score, information = np.sum(terms, axis=0)
        centre = self.noise[name][0]
        chain = 2 * value * prior.slope(centre)
        precision = 1 + information * chain**2
        self.noise[name] = (centre + np.clip((score * chain - centre) / precision, -1, 1), precision**-0.5)


def _gaussian_stand_in(prior: Prior) -> tuple[float, float]:
    low, high = prior.bounds
    return prior.normal or ((low + high) / 2, (high - low) / 2)
