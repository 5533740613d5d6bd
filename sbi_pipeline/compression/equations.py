"""One population's part in the least-squares fit: its stars as equations in the linear parameters."""

from dataclasses import dataclass, field

import numpy as np

from sbi_pipeline.compression import moments
from sbi_pipeline.compression.distance_prior import DistancePrior
from sbi_pipeline.compression.groups.galaxy_fit import GalaxyFit, has_own_fit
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
    """d prediction / d free linear parameter. It keeps only the slopes that a population has, and each of them once."""

    def __init__(self, slopes: dict[str, Array], positions: dict[str, int], size: int, shape: tuple[int, ...]) -> None:
        """`positions` says where each free slope's parameter stands among the `size` linear ones."""
        distinct = {id(slopes[key]): slopes[key] for key in slopes if key in positions}
        self._slopes = np.empty((shape[0], len(distinct), shape[1]))
        for i, slope in enumerate(distinct.values()):
            self._slopes[:, i] = slope
        self._spread = np.zeros((len(distinct), size))  # from the distinct slopes to the parameters
        for key in slopes.keys() & positions:
            self._spread[list(distinct).index(id(slopes[key])), positions[key]] += 1

    def force(self, pull: np.ndarray) -> np.ndarray:
        """Σ slope × pull over the stars, as (catalogues, parameters)."""
        return np.matvec(self._slopes, pull) @ self._spread

    def information(self, weight: np.ndarray) -> np.ndarray:
        return self._spread.T @ ((self._slopes * weight[:, None]) @ self._slopes.mT) @ self._spread

    def change(self, step: np.ndarray) -> np.ndarray:
        """In each star's prediction, after a step in the parameters."""
        return np.vecmat(step @ self._spread.T, self._slopes)

    def variance(self, covariance: np.ndarray) -> np.ndarray:
        """Of each star's prediction, given the parameters' covariance."""
        return np.einsum("bkn,bkn->bn", self._spread @ covariance @ self._spread.T @ self._slopes, self._slopes)


@dataclass
class Rows:
    """Linearised equations, as (catalogues, stars)."""

    residual: np.ndarray
    variance: np.ndarray
    weight: np.ndarray  # 1 / variance, and zero for padding
    slopes: dict[str, Array]  # d prediction / d linear parameter
    noise: dict[str, Number]  # d variance / d (noise parameter²)
    bias: Number = 0.0  # the Lutz–Kelker bias of each residual
    besides: dict[str, tuple[Array, Array]] = field(default_factory=dict)  # a linear parameter's further score
    zero_point: str = "M_W"  # the name of the population's own
    jacobian: Jacobian = field(init=False)
    leverage: Number = 0.0
    as_outlier: Number = 0.0  # the part of the variance that a star has because it may be one

    @property
    def ordinary_variance(self) -> np.ndarray:
        return self.variance - self.as_outlier

    def score(self, by: Number, weight: Array) -> tuple[np.ndarray, np.ndarray]:
        """The restricted-likelihood score and information of a variance term, at trial weights."""
        pull = by * weight
        excess = self.residual * (self.residual - 2 * self.bias) * weight - 1 + self.leverage
        return np.sum(pull * excess, axis=1) / 2, np.sum(pull**2, axis=1) / 2


def true_column(stars: Stars, term: NoisyColumn, mu: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a noisy column's true values, in a population of this mean and spread."""
    population = {term.mu: mu[:, None], term.sigma: sigma[:, None]}
    return metallicity.true_value(term._replace(gradient=None, offsets=()), population, stars)


def _rotated(column: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """A column that is the same for all of a catalogue's stars needs no product of matrices."""
    return column[:, :1] * axes.sum(axis=0) if np.all(column == column[:, :1]) else column @ axes


class _Equations:
    """What stays the same between the fit's iterations."""

    def __init__(self, model: Model, population: Population, stars: Stars) -> None:
        relation = population.relation
        self.stars = stars
        self.scatter = population.scatter.intrinsic
        self.zero_point = relation.line.zero_point
        self.mW = stars["mW"]
        self.variance = stars["mW_err"] ** 2
        self.blur: dict[str, Number] = {}  # by coefficient, the variance of its column's true values
        fiducial = model.values({})
        true: dict[str, Number] = {}
        for noisy in relation.noisy:
            if noisy.measured == "noisy":
                centre, _, true_sd = moments.deconvolved(stars, noisy)
                true[noisy.column], self.blur[noisy.coefficient] = true_column(stars, noisy, centre, true_sd)
            elif noisy.measured == "exact":
                true[noisy.column] = stars[noisy.column]
            else:
                true[noisy.column] = fiducial[noisy.mu]
                self.blur[noisy.coefficient] = fiducial[noisy.sigma] ** 2
        self.columns = {
            key: np.broadcast_to(column, self.mW.shape) for key, column in relation.columns(stars, true).items()
        }

    def _excess(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The magnitudes less the relation, and their variance."""
        blur = sum(values[key] ** 2 * variance for key, variance in self.blur.items())
        return self.mW - weighted_sum(self.columns, values), self.variance + values[self.scatter] ** 2 + blur


class AnchorEquations(_Equations):
    """In magnitudes, rotated so that their errors are independent."""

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
    """Of an anchor with a fit of its own, which has settled its scatter. Its one metallicity is a linear parameter."""

    def __init__(self, model: Model, name: str, stars: Stars, sample: Sample) -> None:
        super().__init__(model, name, stars, sample)
        group = group_of(model, name)
        columns = group.relation.line.columns(stars["logP"]).values()
        own = GalaxyFit(model, name, stars, [np.broadcast_to(column, self.mW.shape) for column in columns])
        self.noise = own.noise
        self.metallicity = group.relation.metallicity
        if (axes := sample.eigensystem[1]) is None:
            self.mW = self.mW + own.mW - stars["mW"]
            self.variance = own.variance
        else:
            self.variance = sample.eigensystem[0] + (own.variance - stars["mW_err"] ** 2) @ axes**2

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
    """Of the anchors, and of a ladder's upper rungs."""
    equations: dict[str, AnchorEquations | LadderEquations] = {}
    for name in model.anchors:
        kind = GalaxyEquations if has_own_fit(model, name) else AnchorEquations
        equations[name] = kind(model, name, batch[name], design[name])
    if model.ladder:
        equations[HOSTS] = LadderEquations(model, batch[HOSTS], design[HOSTS])
    return equations


def linear_parameters(model: Model) -> list[str]:
    """Those that the least-squares fit solves for."""
    absent = [name for name, anchor in model.anchors.items() if anchor.metallicity == "absent"]
    metallicities = model.free_among(f"{name}.mu_OH" for name in absent if has_own_fit(model, name))
    return list(dict.fromkeys([*model.coefficients, *model.moduli, *metallicities]))


class CampaignEquations(_Equations):
    """In parallax: the measured one, combined with the distance prior, against the photometric one."""

    def __init__(self, model: Model, name: str, stars: Stars) -> None:
        population = field_of(model, name)
        super().__init__(model, population, stars)
        self.offset = population.distance.offset
        self.offset_columns = self.offset.columns(stars)
        self.prior = DistancePrior(model, name, stars)
        # The best guess of each true parallax, about which the distance modulus is linearised.
        self.parallax = np.maximum(stars["parallax"], 2 * stars["parallax_err"])
        self.settled = False  # before the first step, the residuals are mostly the error of the starting point

    def rows(self, values: Values) -> Rows:
        excess, magnitude_variance = self._excess(values)
        lever = LN_DISTANCE_PER_MAG * self.parallax
        error = self.stars["parallax_err"]
        valid = self.stars["valid"]
        self.absolute = self.mW - excess
        self.ln_photometric = -physics.ln_distance_of(excess)
        photometric = self.parallax * (1 + self.ln_photometric - np.log(self.parallax))
        measured = self.stars["parallax"] - self.offset.expected(values, self.stars, 0.0)
        by_magnitude = 1 / (lever**2 * magnitude_variance)
        by_parallax = (values["f_parallax"] * error) ** -2
        both = 1 / (by_magnitude + by_parallax)
        mean = (photometric * by_magnitude + measured * by_parallax) * both
        by_prior, pull = self.prior.as_measurement(self.parallax, mean, both) if self.settled else (0.0, 0.0)
        self.measured_share = share = by_parallax / (by_parallax + by_prior)
        combined = share * (measured + pull / by_parallax)
        variance = 1 / by_magnitude + share / by_parallax
        self.magnitude_share = 1 / (by_magnitude * variance)
        # Stars per unit ln d grow as d² in a thin disc, and the skew of each distance's posterior acts as more.
        self.volume_slope = 2 + 1.5 * self.magnitude_share
        rows = Rows(
            combined - photometric,
            variance,
            valid / variance,
            slopes={key: lever * column for key, column in self.columns.items()}
            | {key: -MAS_PER_MICROARCSEC * share * column for key, column in self.offset_columns.items()},
            noise={self.scatter: lever**2, "f_parallax": (share * error) ** 2},
            bias=self.volume_slope * share / (by_parallax * self.parallax),
            zero_point=self.zero_point,
        )
        if self.settled:
            # A coefficient also sets how much its column blurs the magnitudes, and the prior also weighs the offset.
            rows.besides = {k: rows.score(2 * values[k] * v * lever**2, rows.weight) for k, v in self.blur.items()}
            for key, column in self.offset_columns.items():
                weight = valid * by_parallax * column * MAS_PER_MICROARCSEC
                score = np.sum(weight * (combined - measured), axis=1)
                information = np.sum(weight * (1 - share) * column * MAS_PER_MICROARCSEC, axis=1)
                rows.besides[key] = score, information
        return rows

    def follow(self, rows: Rows, step: Values) -> None:
        """Move the guessed parallaxes after a step in the linear parameters."""
        moved = LN_DISTANCE_PER_MAG * sum(step.get(key, 0) * column for key, column in self.columns.items())
        pull = self.magnitude_share * rows.residual / self.parallax
        self.parallax = np.exp(np.clip(self.ln_photometric + moved + np.clip(pull, -1, 1), -9, 9))
        self.settled = True
