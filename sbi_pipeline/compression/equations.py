"""One population's part in the least-squares fit: its stars as equations in the linear parameters."""

from dataclasses import dataclass, field

import numpy as np

from sbi_pipeline.compression import moments
from sbi_pipeline.compression.distance_prior import DistancePrior
from simulator import physics
from simulator.catalogue import Stars
from simulator.design import Sample
from simulator.model.description import LinearTerm, Model
from simulator.physics import LN_DISTANCE_PER_MAG, MAS_PER_MICROARCSEC, Array, Values
from simulator.pieces import astrometry, metallicity
from simulator.pieces.relation import relation_of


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
    noise: dict[str, Array]  # d variance / d (noise parameter²)
    bias: Array = 0.0  # the Lutz–Kelker bias of each residual
    besides: dict[str, tuple[Array, Array]] = field(default_factory=dict)  # a linear parameter's further score
    zero_point: str = "M_W"  # the name of the population's own
    jacobian: Jacobian = field(init=False)
    leverage: Array = 0.0

    def score(self, by: Array, weight: Array) -> tuple[np.ndarray, np.ndarray]:
        """The restricted-likelihood score and information of a variance term, at trial weights."""
        pull, excess = by * weight, self.residual * (self.residual - 2 * self.bias) * weight - 1 + self.leverage
        return np.sum(pull * excess, axis=1) / 2, np.sum(pull**2, axis=1) / 2


def true_column(stars: Stars, term: LinearTerm, mu: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a noisy column's true values, in a population of this mean and spread."""
    population = {term.mu: mu[:, None], term.sigma: sigma[:, None]}
    return metallicity.true_value(term._replace(gradient=None), population, stars)


def _rotated(column: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """A column that is the same for all of a catalogue's stars needs no product of matrices."""
    return column[:, :1] * axes.sum(axis=0) if np.all(column == column[:, :1]) else column @ axes


class _Equations:
    """What stays the same between the fit's iterations."""

    def __init__(self, model: Model, name: str, stars: Stars) -> None:
        self.stars, self.scatter = stars, f"{name}.sigma_int"
        self.mW, self.variance = stars["mW"], stars["mW_err"] ** 2
        self.relation = relation = relation_of(model, name)
        self.columns = {
            relation.zero_point: np.ones_like(stars["logP"]),
            relation.slope: relation.from_pivot(stars["logP"]),
        }
        self.blur, fiducial = {}, model.values({})  # the variance of each column's true values
        for term in model.linear_terms(name):
            if term.measured == "noisy":
                centre, _, true_sd = moments.deconvolved(stars, term)
                self.columns[term.coefficient], self.blur[term.coefficient] = true_column(stars, term, centre, true_sd)
            elif term.measured == "exact":
                self.columns[term.coefficient] = stars[term.column]
            else:
                self.columns[term.coefficient] = self.columns[self.relation.zero_point] * fiducial[term.mu]
                self.blur[term.coefficient] = fiducial[term.sigma] ** 2

    def _excess(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The magnitudes less the relation, and their variance."""
        blur = sum(values[key] ** 2 * variance for key, variance in self.blur.items())
        excess = self.mW - sum(values[key] * column for key, column in self.columns.items())
        return excess, self.variance + values[self.scatter] ** 2 + blur


class AnchorEquations(_Equations):
    """In magnitudes, rotated so that their errors are independent."""

    def __init__(self, model: Model, name: str, stars: Stars, sample: Sample) -> None:
        super().__init__(model, name, stars)
        eigenvalues, eigenvectors = sample.eigensystem
        self.variance = eigenvalues - model.anchors[name].scatter_in_errors ** 2
        self.columns = {key: _rotated(column, eigenvectors) for key, column in self.columns.items()}
        self.mW, self.columns[f"{name}.mu"] = self.mW @ eigenvectors, self.columns[self.relation.zero_point]
        if at_zero_slope := model.pivot_offset(name, {"b_W": 0.0}):
            self.mW = self.mW - at_zero_slope * self.columns[self.relation.zero_point]
            self.columns[self.relation.slope] = (
                self.columns[self.relation.slope] - self.columns[self.relation.zero_point]
            )

    def rows(self, values: Values) -> Rows:
        excess, variance = self._excess(values)
        variance = np.broadcast_to(np.maximum(variance, 1e-8), excess.shape)
        return Rows(
            excess, variance, 1 / variance, self.columns, {self.scatter: 1.0}, zero_point=self.relation.zero_point
        )


class CampaignEquations(_Equations):
    """In parallax: the measured one, combined with the distance prior, against the photometric one."""

    def __init__(self, model: Model, name: str, stars: Stars) -> None:
        super().__init__(model, name, stars)
        self.prior = DistancePrior(model, name, stars)
        # The best guess of each true parallax, about which the distance modulus is linearised.
        self.parallax = np.maximum(stars["parallax"], 2 * stars["parallax_err"])
        self.settled = False  # before the first step, the residuals are mostly the error of the starting point

    def rows(self, values: Values) -> Rows:
        excess, magnitude_variance = self._excess(values)
        lever, error, valid = LN_DISTANCE_PER_MAG * self.parallax, self.stars["parallax_err"], self.stars["valid"]
        self.absolute, self.ln_photometric = self.mW - excess, -physics.ln_distance_of(excess)
        photometric = self.parallax * (1 + self.ln_photometric - np.log(self.parallax))
        measured = self.stars["parallax"] - astrometry.expected_parallax(values, 0.0)
        by_magnitude, by_parallax = 1 / (lever**2 * magnitude_variance), (values["f_parallax"] * error) ** -2
        both = 1 / (by_magnitude + by_parallax)
        mean = (photometric * by_magnitude + measured * by_parallax) * both
        by_prior, pull = self.prior.as_measurement(self.parallax, mean, both) if self.settled else (0.0, 0.0)
        self.measured_share = share = by_parallax / (by_parallax + by_prior)
        combined, variance = share * (measured + pull / by_parallax), 1 / by_magnitude + share / by_parallax
        self.magnitude_share = 1 / (by_magnitude * variance)
        # Stars per unit ln d grow as d² in a thin disc, and the skew of each distance's posterior acts as more.
        self.volume_slope = 2 + 1.5 * self.magnitude_share
        rows = Rows(
            combined - photometric,
            variance,
            valid / variance,
            slopes={key: lever * column for key, column in self.columns.items()}
            | {"parallax_offset": -MAS_PER_MICROARCSEC * share},
            noise={self.scatter: lever**2, "f_parallax": (share * error) ** 2},
            bias=self.volume_slope * share / (by_parallax * self.parallax),
            zero_point=self.relation.zero_point,
        )
        if self.settled:
            # A coefficient also sets how much its column blurs the magnitudes, and the prior also weighs the offset.
            rows.besides = {k: rows.score(2 * values[k] * v * lever**2, rows.weight) for k, v in self.blur.items()}
            rows.besides["parallax_offset"] = (
                np.sum(valid * (combined - measured) * by_parallax, axis=1) * MAS_PER_MICROARCSEC,
                np.sum(valid * (1 - share) * by_parallax, axis=1) * MAS_PER_MICROARCSEC**2,
            )
        return rows

    def follow(self, rows: Rows, step: Values) -> None:
        """Move the guessed parallaxes after a step in the linear parameters."""
        moved = LN_DISTANCE_PER_MAG * sum(step.get(key, 0) * column for key, column in self.columns.items())
        pull = self.magnitude_share * rows.residual / self.parallax
        self.parallax = np.exp(np.clip(self.ln_photometric + moved + np.clip(pull, -1, 1), -9, 9))
        self.settled = True
