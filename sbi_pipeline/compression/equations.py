"""Each population's contribution to the least-squares pilot fit, as equations in the linear parameters."""

from dataclasses import dataclass, field

import numpy as np

from sbi_pipeline.compression import moments
from sbi_pipeline.compression.distance_prior import DistancePrior
from sbi_pipeline.compression.groups.galaxy_fit import GalaxyFit, has_separate_fit
from sbi_pipeline.compression.groups.ladder import LadderFit
from simulator import physics
from simulator.catalogue import Batch, Stars
from simulator.components import metallicity
from simulator.components.population import Population, field_of, group_of
from simulator.design import Design, Sample
from simulator.model.description import Model, NoisyColumn
from simulator.model.ladder import HOSTS
from simulator.physics import LN_DISTANCE_PER_MAG, MAS_PER_MICROARCSEC, Array, Number, Values, weighted_sum


class Jacobian:
    """J = d prediction / d free linear parameter. It stores only a population's distinct, non-zero slopes."""

    def __init__(self, slopes: dict[str, Array], positions: dict[str, int], size: int, shape: tuple[int, ...]) -> None:
        """Store the free parameters' slopes. `positions` gives each one's index among the `size` linear parameters."""
        distinct = {id(slopes[key]): slopes[key] for key in slopes if key in positions}
        self._slopes = np.empty((shape[0], len(distinct), shape[1]))
        for i, slope in enumerate(distinct.values()):
            self._slopes[:, i] = slope
        self._to_parameters = np.zeros((len(distinct), size))  # maps the distinct slopes to the parameters
        for key in slopes.keys() & positions:
            self._to_parameters[list(distinct).index(id(slopes[key])), positions[key]] += 1

    def gradient(self, score: np.ndarray) -> np.ndarray:
        """Return Jᵀ score as (catalogues, parameters), where `score` is d ln L / d prediction for each star."""
        return np.matvec(self._slopes, score) @ self._to_parameters

    def information(self, weight: np.ndarray) -> np.ndarray:
        """Return the Fisher information Jᵀ diag(weight) J, as (catalogues, parameters, parameters)."""
        return self._to_parameters.T @ ((self._slopes * weight[:, None]) @ self._slopes.mT) @ self._to_parameters

    def change(self, step: np.ndarray) -> np.ndarray:
        """Return J step, the change in each star's prediction after a step in the parameters."""
        return np.vecmat(step @ self._to_parameters.T, self._slopes)

    def variance(self, covariance: np.ndarray) -> np.ndarray:
        """Return diag(J covariance Jᵀ), the variance of each star's prediction."""
        return np.einsum(
            "bkn,bkn->bn", self._to_parameters @ covariance @ self._to_parameters.T @ self._slopes, self._slopes
        )


@dataclass
class Rows:
    """One population's linearised equations. Each array is (catalogues, stars)."""

    residual: np.ndarray
    variance: np.ndarray
    weight: np.ndarray  # 1 / variance, and zero for padding
    slopes: dict[str, Array]  # d prediction / d linear parameter
    noise: dict[str, Number]  # d variance / d (noise parameter²)
    bias: Number = 0.0  # the Lutz–Kelker bias of each residual
    extra_scores: dict[str, tuple[Array, Array]] = field(default_factory=dict)  # (score, information) by parameter
    zero_point: str = "M_W"  # the name of this population's zero-point
    jacobian: Jacobian = field(init=False)
    leverage: Number = 0.0
    outlier_variance: Number = 0.0  # the part of a star's variance that comes from its chance of being an outlier

    @property
    def ordinary_variance(self) -> np.ndarray:
        return self.variance - self.outlier_variance

    def score(self, variance_slope: Number, weight: Array) -> tuple[np.ndarray, np.ndarray]:
        """Return the restricted-likelihood (REML) score and information of a variance parameter, at trial weights."""
        weighted = variance_slope * weight
        excess = self.residual * (self.residual - 2 * self.bias) * weight - 1 + self.leverage
        return np.sum(weighted * excess, axis=1) / 2, np.sum(weighted**2, axis=1) / 2


def true_column(stars: Stars, term: NoisyColumn, mu: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and variance of a noisy column's true values, in a population N(mu, sigma²)."""
    population = {term.mu: mu[:, None], term.sigma: sigma[:, None]}
    return metallicity.true_value(term._replace(gradient=None, offsets=()), population, stars)


def _rotated(column: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return column @ axes, skipping the matrix product if the column is constant within each catalogue."""
    return column[:, :1] * axes.sum(axis=0) if np.all(column == column[:, :1]) else column @ axes


class _Equations:
    """A population's magnitudes, variances and design columns, which are constant over the fit's iterations."""

    def __init__(self, model: Model, population: Population, stars: Stars) -> None:
        relation = population.relation
        self.stars = stars
        self.scatter = population.scatter.intrinsic
        self.zero_point = relation.line.zero_point
        self.mW = stars["mW"]
        self.variance = stars["mW_err"] ** 2
        self.column_variances: dict[str, Number] = {}  # by coefficient, the variance of its column's true values
        fiducial = model.values({})
        true: dict[str, Number] = {}
        for noisy in relation.noisy:
            if noisy.measured == "noisy":
                centre, _, true_sd = moments.deconvolved(stars, noisy)
                true[noisy.column], self.column_variances[noisy.coefficient] = true_column(
                    stars, noisy, centre, true_sd
                )
            elif noisy.measured == "exact":
                true[noisy.column] = stars[noisy.column]
            else:
                true[noisy.column] = fiducial[noisy.mu]
                self.column_variances[noisy.coefficient] = fiducial[noisy.sigma] ** 2
        self.columns = {
            key: np.broadcast_to(column, self.mW.shape) for key, column in relation.columns(stars, true).items()
        }

    def _excess(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return the apparent magnitudes minus the relation's absolute magnitudes [mag], and their variance [mag²]."""
        from_columns = sum(values[key] ** 2 * variance for key, variance in self.column_variances.items())
        return self.mW - weighted_sum(self.columns, values), self.variance + values[self.scatter] ** 2 + from_columns


class AnchorEquations(_Equations):
    """An anchor's equations in magnitudes, rotated so that their errors are independent."""

    def __init__(self, model: Model, name: str, stars: Stars, sample: Sample) -> None:
        group = group_of(model, name)
        super().__init__(model, group, stars)
        eigenvalues, axes = sample.eigensystem
        self.variance = eigenvalues - group.distance.scatter_in_errors**2
        if axes is not None:
            self.columns = {key: _rotated(column, axes) for key, column in self.columns.items()}
            self.mW = self.mW @ axes
        self.ones = ones = self.columns[self.zero_point]
        self.mW = self.mW - group.distance.constant * ones
        for key, factor in group.distance.columns.items():
            self.columns[key] = self.columns.get(key, 0.0) + factor * ones

    def rows(self, values: Values) -> Rows:
        excess, variance = self._excess(values)
        variance = np.broadcast_to(np.maximum(variance, 1e-8), excess.shape)
        return Rows(excess, variance, 1 / variance, self.columns, {self.scatter: 1.0}, zero_point=self.zero_point)


class GalaxyEquations(AnchorEquations):
    """The equations of an anchor whose scatter a `GalaxyFit` has fixed. Its one metallicity is a linear parameter."""

    def __init__(self, model: Model, name: str, stars: Stars, sample: Sample) -> None:
        super().__init__(model, name, stars, sample)
        group = group_of(model, name)
        columns = group.relation.line.columns(stars["logP"]).values()
        fit = GalaxyFit(model, name, stars, [np.broadcast_to(column, self.mW.shape) for column in columns])
        self.noise = fit.noise
        self.metallicity = group.relation.metallicity
        if (axes := sample.eigensystem[1]) is None:
            self.mW = self.mW + fit.mW - stars["mW"]
            self.variance = fit.variance
        else:
            self.variance = sample.eigensystem[0] + (fit.variance - stars["mW_err"] ** 2) @ axes**2

    def rows(self, values: Values) -> Rows:
        columns = slopes = self.columns
        if (noisy := self.metallicity).measured == "absent":
            columns = columns | {noisy.coefficient: values[noisy.mu] * self.ones}
            slopes = columns | {noisy.mu: values[noisy.coefficient] * self.ones}
        residual = self.mW - weighted_sum(columns, values)
        return Rows(residual, self.variance, 1 / self.variance, slopes, {}, zero_point=self.zero_point)


class LadderEquations(LadderFit):
    def rows(self, values: Values) -> Rows:
        residual, slopes = self.linearised(values)
        ones = np.ones(residual.shape)
        return Rows(residual, ones, ones, slopes, {})


def group_equations(model: Model, design: Design, batch: Batch) -> dict[str, AnchorEquations | LadderEquations]:
    """Return the equations of each anchor, and of a ladder's upper rungs."""
    equations: dict[str, AnchorEquations | LadderEquations] = {}
    for name in model.anchors:
        kind = GalaxyEquations if has_separate_fit(model, name) else AnchorEquations
        equations[name] = kind(model, name, batch[name], design[name])
    if model.ladder:
        equations[HOSTS] = LadderEquations(model, batch[HOSTS], design[HOSTS])
    return equations


def linear_parameters(model: Model) -> list[str]:
    """Return the names of the parameters for which the least-squares fit solves."""
    absent = [name for name, anchor in model.anchors.items() if anchor.metallicity == "absent"]
    metallicities = model.free_among(f"{name}.mu_OH" for name in absent if has_separate_fit(model, name))
    return list(dict.fromkeys([*model.coefficients, *model.moduli, *metallicities]))


class CampaignEquations(_Equations):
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
        self.absolute = self.mW - excess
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
