"""Each population's contribution to the pilot fit, as equations in the linear parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from simulator.catalogue import Batch, Stars
from simulator.components import metallicity
from simulator.components.photometry import MAGNITUDE_OFFSET, OFFSET_VARIANCE
from simulator.components.population import Population, group_of, relation_of
from simulator.design import Design, Sample
from simulator.model.description import Model
from simulator.model.ladder import HOSTS, USUAL_Q0
from simulator.model.schema import NoisyColumn
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Number, Values, add_up, weighted_sum
from simulator.pilot import moments
from simulator.pilot.galaxy import PseudoMeasurements, needs_pseudo_measurements
from simulator.pilot.ladder import ReducedLadders
from simulator.pilot.scoring import ParameterGroup
from simulator.systems.equations import coefficients_at
from simulator.systems.flow import Q0_POWERS
from simulator.systems.indicators import ladder_section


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

    @property
    def dense(self) -> np.ndarray:
        """J as (catalogues, parameters, stars)."""
        return self._to_parameters.T @ self._slopes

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
        # The floor guards against rounding, in a mock whose outliers' variance dwarfs the rest.
        return np.maximum(self.variance - self.outlier_variance, 1e-12 * self.variance)

    def score(self, variance_slope: Number, weight: Array) -> tuple[np.ndarray, np.ndarray]:
        """Return the restricted-likelihood (REML) score and information of a variance parameter, at trial weights."""
        weighted = variance_slope * weight
        excess = self.residual * (self.residual - 2 * self.bias) * weight - 1 + self.leverage
        return np.sum(weighted * excess, axis=1) / 2, np.sum(weighted**2, axis=1) / 2


class LinearRows(NamedTuple):
    """One population's equations at the end of a pilot fit."""

    score: Array  # (catalogues, rows)
    weight: Array
    design: Array  # (catalogues, unknowns, rows)
    of_shifts: Callable[[Array], Array]  # converts shifts of the stars' magnitudes, on the last axis, to the rows'


class Linearisation(NamedTuple):
    """A pilot fit as linear equations in its unknowns, which are the parameters `names` and then any latents."""

    names: list[str]
    covariance: Array
    rows: dict[str, LinearRows]


def shifts_to_rows(
    model: Model, name: str, slopes: Mapping[str, Number], groups: Mapping[str, object]
) -> Callable[[Array], Array]:
    """Return a function that converts shifts of a population's magnitudes, (catalogues, shifts, stars), to rows."""
    if isinstance(ladder := groups.get(name), ReducedLadders):
        return ladder.measured_shifts
    per_magnitude = np.atleast_2d(slopes[relation_of(model, name).line.zero_point])
    return lambda shifts: per_magnitude[:, None] * shifts


def true_column(stars: Stars, term: NoisyColumn, mu: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and variance of a noisy column's true values, in a population N(mu, sigma²)."""
    population = {term.mu: mu[:, None], term.sigma: sigma[:, None]}
    return metallicity.true_value(term._replace(gradient=None, offsets=()), population, stars)


def _rotated(column: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return column @ axes, skipping the matrix product if the column is constant within each catalogue."""
    return column[:, :1] * axes.sum(axis=0) if np.all(column == column[:, :1]) else column @ axes


class StarEquations:
    """A population's magnitudes, variances and design columns, which are constant over the fit's iterations."""

    def __init__(self, model: Model, population: Population, stars: Stars) -> None:
        relation = population.relation
        self.stars = stars
        self.scatter = population.scatter.intrinsic
        self.zero_point = relation.line.zero_point
        self.observed = population.photometry.observed(stars) - stars.get(MAGNITUDE_OFFSET, 0.0)
        self.variance = population.photometry.error(stars) ** 2 + stars.get(OFFSET_VARIANCE, 0.0)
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
            key: np.broadcast_to(column, self.observed.shape) for key, column in relation.columns(stars, true).items()
        }

    def _excess(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return the apparent magnitudes minus the relation's absolute magnitudes [mag], and their variance [mag²]."""
        from_columns = sum(values[key] ** 2 * variance for key, variance in self.column_variances.items())
        return self.observed - weighted_sum(self.columns, values), self.variance + values[
            self.scatter
        ] ** 2 + from_columns


class AnchorEquations(StarEquations):
    """An anchor's equations in magnitudes, rotated so that their errors are independent."""

    def __init__(self, model: Model, name: str, stars: Stars, sample: Sample) -> None:
        group = group_of(model, name)
        super().__init__(model, group, stars)
        eigenvalues, axes = sample.eigensystem
        self.variance = eigenvalues - group.distance.scatter_in_errors**2
        if axes is not None:
            self.columns = {key: _rotated(column, axes) for key, column in self.columns.items()}
            self.observed = self.observed @ axes
        self.ones = ones = self.columns[self.zero_point]
        self.observed = self.observed - group.distance.constant * ones
        for key, factor in group.distance.columns.items():
            self.columns[key] = self.columns.get(key, 0.0) + factor * ones

    def rows(self, values: Values) -> Rows:
        excess, variance = self._excess(values)
        variance = np.broadcast_to(np.maximum(variance, 1e-8), excess.shape)
        return Rows(excess, variance, 1 / variance, self.columns, {self.scatter: 1.0}, zero_point=self.zero_point)


class GalaxyEquations(AnchorEquations):
    """The equations of an anchor's `PseudoMeasurements`. A metallicity that its stars share is a linear parameter."""

    def __init__(self, model: Model, name: str, stars: Stars, sample: Sample) -> None:
        super().__init__(model, name, stars, sample)
        photometry = group_of(model, name).photometry
        pseudo = PseudoMeasurements(model, name, stars)
        self.noise = pseudo.noise
        self.metallicity = photometry.relation.metallicity
        if (axes := sample.eigensystem[1]) is None:
            self.observed = self.observed + pseudo.magnitudes - photometry.observed(stars)
            self.variance = pseudo.variance
        else:
            self.variance = sample.eigensystem[0] + (pseudo.variance - photometry.error(stars) ** 2) @ axes**2

    def rows(self, values: Values) -> Rows:
        columns = slopes = self.columns
        if (noisy := self.metallicity).measured == "absent":
            columns = columns | {noisy.coefficient: values[noisy.mu] * self.ones}
            slopes = columns | {noisy.mu: values[noisy.coefficient] * self.ones}
        residual = self.observed - weighted_sum(columns, values)
        return Rows(residual, self.variance, 1 / self.variance, slopes, {}, zero_point=self.zero_point)


class LadderEquations(ReducedLadders):
    """The equations of a ladder's reduced measurements, which are linear in every coefficient but H0 and q0."""

    def rows(self, values: Values) -> Rows:
        H0 = np.maximum(values["H0"], 1.0)
        coefficients = coefficients_at(self.model, {**values, "H0": H0}).reshape(-1, len(self.systems.names))
        of_coefficients, of_light_curves = np.split(self.root, [len(self.systems.names)], axis=-1)
        residual = self.measured - np.matvec(of_coefficients, coefficients)
        slopes = dict(zip(self.systems.names, np.moveaxis(of_coefficients, -1, 0), strict=True))
        if self.light_curves:  # their parameters are linearised about the ladder's own fit
            group = self.light_curves.group
            residual = residual - np.matvec(of_light_curves, group.scores)
            per_unit = np.moveaxis(of_light_curves / group.chain[:, None], -1, 0)
            for (name, fitted), slope in zip(group.values.items(), per_unit, strict=True):
                residual = residual - slope * (values[name] - fitted)
                slopes[name] = slope
        slopes["H0"] = slopes["H0"] / (LN_DISTANCE_PER_MAG * H0)
        if ladder_section(self.model).infers_q0:
            change = values["q0"] - USUAL_Q0
            slopes["q0"] = add_up(power * change ** (power - 1) * slopes.pop(key) for key, power in Q0_POWERS.items())
        ones = np.ones(residual.shape)
        return Rows(residual, ones, ones, {name: slope * ones for name, slope in slopes.items()}, {})


def group_equations(model: Model, design: Design, batch: Batch) -> dict[str, AnchorEquations | LadderEquations]:
    """Return the equations of each anchor, and of a ladder's upper rungs."""
    equations: dict[str, AnchorEquations | LadderEquations] = {}
    for name in model.anchors:
        kind = GalaxyEquations if needs_pseudo_measurements(model, name) else AnchorEquations
        equations[name] = kind(model, name, batch[name], design[name])
    if model.ladder:
        equations[HOSTS] = LadderEquations(model, batch[HOSTS], design[HOSTS])
    return equations


def fitted_noise(equations: Mapping[str, AnchorEquations | LadderEquations]) -> dict[str, ParameterGroup]:
    """Return the noise parameters that the equations of a galaxy or a ladder have fitted for themselves."""
    return {name: one.noise for name, one in equations.items() if isinstance(one, GalaxyEquations | LadderEquations)}


def linear_parameters(model: Model) -> list[str]:
    """Return the names of the parameters for which the least-squares fit solves, in the order of their whitening."""
    # The least normal parameters come first, so that a network conditions the others on them.
    light_curves = sorted(model.light_curve_parameters, key=lambda name: np.isinf(model.parameters[name].bounds).all())
    absent = [name for name, anchor in model.anchors.items() if anchor.metallicity == "absent"]
    metallicities = model.free_among(f"{name}.mu_OH" for name in absent if needs_pseudo_measurements(model, name))
    return list(dict.fromkeys([*light_curves, *model.coefficients, *model.moduli, *metallicities]))
