"""A quick least-squares fit of every catalogue in a batch. It ignores selection; the network learns that."""

from dataclasses import dataclass

import numpy as np

from sbi_pipeline import moments
from simulator import physics
from simulator.catalogue import Batch, Stars
from simulator.design import Design
from simulator.model import SHARED, Model
from simulator.physics import LN_DISTANCE_PER_MAG, MAS_PER_MICROARCSEC, Array, Values
from simulator.priors import Prior

_ITERATIONS = 4


@dataclass
class Rows:
    """One population's linearised equations, as (catalogues, stars)."""

    residual: np.ndarray
    variance: np.ndarray
    weight: np.ndarray  # 1 / variance, and zero for padding
    slopes: dict[str, Array]  # d prediction / d linear parameter
    noise: dict[str, Array]  # d variance / d (noise parameter²)
    jacobian: Array = None  # the slopes as (catalogues, free linear parameters, stars)
    leverage: Array = None

    def score(self, by: Array, weight: Array) -> tuple[np.ndarray, np.ndarray]:
        """The restricted-likelihood score and information of a variance term, at trial weights."""
        pull = by * weight
        return np.sum(pull * (self.residual**2 * weight - 1 + self.leverage), axis=1) / 2, np.sum(pull**2, axis=1) / 2


def linear_parameters(model: Model) -> list[str]:
    names = [*SHARED, *(c.name for c in model.covariates.values()), *(f"{name}.mu" for name in model.anchors)]
    return list(dict.fromkeys(source for name in names if (source := model.source_of(name)) in model.parameters))


class _Population:
    """What stays the same between iterations."""

    def __init__(self, model: Model, name: str, stars: Stars, design: Design) -> None:
        self.model, self.name, self.stars = model, name, stars
        self.columns = {"M_W": np.ones_like(stars["logP"]), "b_W": stars["logP"] - 1}
        self.blur, fiducial = {}, model.values({})
        for term in model.linear_terms(name):
            if term.measured == "noisy":
                centre, _, true_sd = (part[:, None] for part in moments.deconvolved(stars, term))
                gain = true_sd**2 / (true_sd**2 + stars.get(f"{term.column}_err", term.error) ** 2)
                self.columns[term.coefficient] = centre + gain * (stars[term.column] - centre)
                self.blur[term.coefficient] = (1 - gain) * true_sd**2
            elif term.measured == "exact":
                self.columns[term.coefficient] = stars[term.column]
            else:
                self.columns[term.coefficient] = self.columns["M_W"] * fiducial[term.mu]
                self.blur[term.coefficient] = fiducial[term.sigma] ** 2
        self.mW = stars["mW"]
        if name in model.anchors:
            eigenvalues, eigenvectors = design[name].eigensystem
            self.variance = eigenvalues - model.anchors[name].scatter_in_errors ** 2
            self.columns = {key: column @ eigenvectors for key, column in self.columns.items()}
            self.mW, self.columns[f"{name}.mu"] = self.mW @ eigenvectors, self.columns["M_W"]
            if at_zero_slope := model.pivot_offset(name, {"b_W": 0.0}):
                self.mW = self.mW - at_zero_slope * self.columns["M_W"]
                self.columns["b_W"] = self.columns["b_W"] - self.columns["M_W"]
        else:
            self.variance = stars["mW_err"] ** 2
            # The best guess of each true parallax, about which the distance modulus is linearised.
            self.parallax = np.maximum(stars["parallax"], 2 * stars["parallax_err"])

    def rows(self, values: Values) -> Rows:
        excess = self.mW - sum(values[key] * column for key, column in self.columns.items())
        scatter = f"{self.name}.sigma_int"
        variance = self.variance + values[scatter] ** 2 + sum(values[k] ** 2 * v for k, v in self.blur.items())
        if self.name in self.model.anchors:
            variance = np.maximum(variance, 1e-8) + 0 * excess
            return Rows(excess, variance, 1 / variance, self.columns, {scatter: 1.0})
        lever, error = LN_DISTANCE_PER_MAG * self.parallax, self.stars["parallax_err"]
        self.magnitude_variance, self.ln_photometric = variance, -physics.ln_distance_of(excess)
        photometric = self.parallax * (1 + self.ln_photometric - np.log(self.parallax))
        residual = self.stars["parallax"] - physics.observed_parallax(values, photometric)
        variance = lever**2 * variance + (values["f_parallax"] * error) ** 2
        slopes = {key: lever * column for key, column in self.columns.items()} | {
            "parallax_offset": -MAS_PER_MICROARCSEC
        }
        return Rows(
            residual, variance, self.stars["valid"] / variance, slopes, {scatter: lever**2, "f_parallax": error**2}
        )

    def follow(self, rows: Rows, step: Values) -> None:
        """Move the guessed parallaxes after a step in the linear parameters."""
        if self.name in self.model.campaigns:
            moved = LN_DISTANCE_PER_MAG * sum(step.get(key, 0) * column for key, column in self.columns.items())
            pull = LN_DISTANCE_PER_MAG**2 * self.magnitude_variance * self.parallax * rows.residual / rows.variance
            self.parallax = np.exp(np.clip(self.ln_photometric + moved + np.clip(pull, -1, 1), -9, 9))


class Regression:
    """Gauss–Newton steps in the linear parameters, and Fisher scoring in the scatters.

    `estimate` and `covariance` follow the order of `linear`. `noise` gives each free scatter's centre and
    width as a normal score of its prior.
    """

    def __init__(self, model: Model, design: Design, batch: Batch) -> None:
        self.populations = {name: _Population(model, name, batch[name], design) for name in model.populations}
        self.linear, priors = linear_parameters(model), model.parameters
        self.sources = {key: model.source_of(key) for key in model.settings}
        size = len(next(iter(batch.values()))["mW"])
        noisy = [self.sources[key] for key in ("f_parallax", *(f"{name}.sigma_int" for name in model.populations))]
        self.noise = {name: (np.zeros(size), np.ones(size)) for name in noisy if name in priors}
        prior_mean, prior_sd = np.reshape([_gaussian_stand_in(priors[name]) for name in self.linear], (-1, 2)).T
        self.estimate = np.tile(prior_mean, (size, 1))
        jacobians: dict[str, np.ndarray] = {}
        for _ in range(_ITERATIONS):
            given = dict(zip(self.linear, self.estimate.T, strict=True))
            given |= {name: priors[name].from_normal(score) for name, (score, _) in self.noise.items()}
            values = model.values({name: value[:, None] for name, value in given.items()})
            self.rows = {name: population.rows(values) for name, population in self.populations.items()}
            for name, rows in self.rows.items():
                if name in model.campaigns or name not in jacobians:  # an anchor's never changes
                    jacobians[name] = self._jacobian(rows)
                rows.jacobian = jacobians[name]
            self._step_linear(prior_mean, prior_sd**-2)
            for name in self.noise:
                self._step_noise(name, priors[name], given[name])

    def _jacobian(self, rows: Rows) -> np.ndarray:
        jacobian = np.zeros((len(rows.residual), len(self.linear), rows.residual.shape[1]))
        for key, slope in rows.slopes.items():
            if self.sources[key] in self.linear:
                jacobian[:, self.linear.index(self.sources[key])] += slope
        return jacobian

    def _step_linear(self, prior_mean: np.ndarray, prior_precision: np.ndarray) -> None:
        precision, gradient = np.diag(prior_precision), prior_precision * (prior_mean - self.estimate)
        for rows in self.rows.values():
            weighted = rows.jacobian * rows.weight[:, None]
            precision = precision + weighted @ rows.jacobian.mT
            gradient = gradient + np.matvec(weighted, rows.residual)
        inverse = np.linalg.inv(precision)
        self.covariance = (inverse + inverse.mT) / 2
        step = np.matvec(self.covariance, gradient)
        self.estimate = self.estimate + step
        steps = {
            key: step[:, [self.linear.index(source)]] for key, source in self.sources.items() if source in self.linear
        }
        for name, rows in self.rows.items():
            rows.residual = rows.residual - np.vecmat(step, rows.jacobian)
            if any(self.sources[key] in self.noise for key in rows.noise):
                rows.leverage = np.einsum("bkn,bkn->bn", self.covariance @ rows.jacobian, rows.jacobian) * rows.weight
            self.populations[name].follow(rows, steps)

    def drift(self, name: str) -> np.ndarray:
        """d estimate / d (a noise parameter²): reweighting the stars moves the fit."""
        forces = [
            np.matvec(rows.jacobian, by * rows.weight**2 * rows.residual)
            for rows in self.rows.values()
            for key, by in rows.noise.items()
            if self.sources[key] == name
        ]
        return -np.matvec(self.covariance, np.sum(forces, axis=0))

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
