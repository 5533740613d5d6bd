"""The joint density of a supernova's measured magnitude, stretch and colour, and its probability of selection.

The true stretch is normal. The true colour is normal, plus an exponential reddening E of mean τ. The three errors are
jointly normal. So the density factorises as p(x1) p(c | x1) p(mB | x1, c), with E integrated in closed form. The
quadratic term is expanded to second order about the true stretch's conditional mean.

Every magnitude here is measured from the linear prediction: μ + M_B + the terms in host mass and survey.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from simulator.catalogue import Stars
from simulator.components.mixture import LOG_SQRT_2PI, Limit, TruncatedMixture
from simulator.components.scatter import Component
from simulator.measurements import COVARIANCES, SUPERNOVAE, Measurements, modulus_error
from simulator.model.supernovae import CALIBRATORS, FLOW, SCATTER, SLOPES, VELOCITY_NOISE, LightCurveModel
from simulator.physics import Array, Number, Values, add_up
from simulator.support.quadrature import gauss_legendre

# Hosts in a volume that are limited in magnitude weight a calibrator by exp(−t × magnitude), an exponential tilting.
# This column holds t, which is 0.6 ln 10 times the supernova's weight in its host, and 0 in the Hubble flow.
TILT = "tilt"
_WEIGHT = "weight of "  # the prefix of a column that marks the rows to which a parameter applies
_PER_VELOCITY = "modulus per velocity"  # mag per km/s
ERRORS = ("mB_err", "x1_err", "c_err", _PER_VELOCITY)  # the columns that enter as squares
UNLIMITED = "has no limit"
_FAR_LIMIT = 60.0  # mag; the limit of a row that has none
_MIN_TAU = 1e-3  # mag; keeps the exponential's formulas finite where there is no dust
_MIN_DUST_SLOPE = 0.01  # the closed form of the selection needs dust that dims
_COLOUR_NODES = 12


def is_categorical(column: str) -> bool:
    """Return whether a column says which population, limit or cut a row has."""
    return column.startswith(_WEIGHT) or column.endswith(("_min", "_max")) or column in (TILT, UNLIMITED)


class Maths(NamedTuple):
    """An array library, with the elementary functions that its engine uses."""

    xp: ModuleType
    exp: Callable[[Array], Array]
    log: Callable[[Array], Array]
    log_cdf: Callable[[Array], Array]

    def log_normal(self, residual: Array, variance: Array) -> Array:
        return -(residual**2 / variance + self.log(variance)) / 2 - LOG_SQRT_2PI

    def log_sum(self, weights: list[Number], log_terms: list[Array]) -> Array:
        """Return ln Σ weight × exp(term), for weights that sum to one."""
        if len(log_terms) == 1:
            return log_terms[0]
        peak = reduce(self.xp.maximum, log_terms)
        return peak + self.log(add_up(w * self.exp(term - peak) for w, term in zip(weights, log_terms, strict=True)))

    def log_cdf_with_tail(self, upper: Array, sd: Array, tau: Array) -> Array:
        """Return ln P(sd × a standard normal + an exponential of mean tau < upper)."""
        of_normal = self.log_cdf(upper / sd)
        lost = self.log_cdf(upper / sd - sd / tau) + (sd / tau) ** 2 / 2 - upper / tau - of_normal
        return of_normal + self.log(1 + 1e-12 - self.exp(self.xp.minimum(lost, 0)))


NUMPY = Maths(np, np.exp, np.log, log_ndtr)


class Parameters(NamedTuple):
    """Each supernova's slopes, scatter, population and magnitude limit, as [ladder.supernovae] defines them."""

    alpha: Array
    beta: Array
    delta_beta: Array
    quadratic: Array
    scatter: Array
    velocity_noise: Array
    outlier_share: Array
    outlier_scatter: Array
    mu_x1: Array
    sigma_x1: Array
    mu_c: Array
    sigma_c: Array
    tau_c: Array
    flow_sigma_c: Array  # those of the flow, for the calibrators too
    flow_tau_c: Array
    limit: Array
    limit_width: Array

    def shifted(self, shifts: Mapping[str, float]) -> "Parameters":
        return self._replace(**{field: getattr(self, field) + shift for field, shift in shifts.items()})

    @property
    def beta_intrinsic(self) -> Array:
        """The slope in the intrinsic colour. `beta` is the mean of this and `beta_dust`, weighted by variance."""
        return self.beta - self.delta_beta * self.flow_tau_c**2 / (self.flow_sigma_c**2 + self.flow_tau_c**2 + 1e-12)

    @property
    def beta_dust(self) -> Array:
        return self.beta_intrinsic + self.delta_beta

    @property
    def dust_offset(self) -> Array:
        """The constant that makes M_B the magnitude at zero colour for the flow's mean reddening, as is customary."""
        return -self.delta_beta * self.flow_tau_c

    @property
    def tau(self) -> Array:
        return (self.tau_c**2 + _MIN_TAU**2) ** 0.5


class _GivenStretch(NamedTuple):
    """The normal distribution of the measured magnitude and colour, without the reddening and the grey scatter."""

    magnitude: Array
    colour: Array
    magnitude_variance: Array
    covariance: Array
    colour_variance: Array


@dataclass(frozen=True)
class LightCurves:
    """The distribution of one catalogue's light-curve fits.

    `sources` lists the model's parameters that each field of `Parameters` takes in one row or another.
    `velocity_noise` stands in where the table has none of its own.
    """

    table: LightCurveModel
    sources: dict[str, list[str]]
    velocity_noise: float

    @classmethod
    def of(
        cls, table: LightCurveModel, data: Measurements, z: np.ndarray, velocity_noise: float
    ) -> tuple["LightCurves", Stars]:
        """Return the distribution, and the columns that it reads besides the measured ones. `z` is that of the flow."""
        declared = dict(table.quantities())
        names = {key: key for key in SLOPES}
        names |= {f"flow_{key}": f"{FLOW}.{key}" for key in ("sigma_c", "tau_c") if "delta_beta" in declared}
        names |= {"scatter": SCATTER, "velocity_noise": VELOCITY_NOISE}
        names |= {key: f"{SUPERNOVAE}.{key}" for key in ("outlier_share", "outlier_scatter")}
        sources = {field: [name] for field, name in names.items() if name in declared}
        weights: Stars = {}
        for key, _ in table.population.quantities() if table.population else ():
            sources[key] = [name for name in (f"{FLOW}.{key}", f"{CALIBRATORS}.{key}") if name in declared]
            if len(sources[key]) > 1:
                weights |= zip(sources[key], (data.in_flow, ~data.in_flow), strict=True)
        has_limit = np.zeros(len(data), bool)
        for limit, member in table.rows_by_limit(data):
            has_limit |= member
            for field, name in zip(("limit", "limit_width"), limit, strict=True):
                sources[field] = list(dict.fromkeys([*sources.get(field, ()), name]))
                weights[name] = weights.get(name, False) | member
        rows = {_WEIGHT + name: 1.0 * member for name, member in weights.items()} | {UNLIMITED: 1.0 * ~has_limit}
        rows |= {key: data[key] for key in ("mB_err", "x1_err", "c_err", *COVARIANCES)}
        rows[_PER_VELOCITY] = np.zeros(len(data))
        rows[_PER_VELOCITY][data.in_flow] = modulus_error(z, 1.0)
        for key in ("x1", "c"):
            if (ends := table.ranges(f"{key}_range", data["survey"])) is not None:
                rows[f"{key}_min"], rows[f"{key}_max"] = ends
        return cls(table, sources, velocity_noise), rows

    @staticmethod
    def weight_of(field: str, name: str, rows: Stars) -> Number:
        """Return 1 for each supernova that takes this `field` of `Parameters` from the parameter `name`, else 0."""
        return 1.0 if field.startswith("flow_") else rows.get(_WEIGHT + name, 1.0)

    def parameters(self, values: Values, rows: Stars) -> Parameters:
        fields = dict.fromkeys(Parameters._fields, np.zeros(())) | {"velocity_noise": np.array(self.velocity_noise)}
        for field, names in self.sources.items():
            fields[field] = add_up(values[name] * self.weight_of(field, name, rows) for name in names)
        fields["limit"] = fields["limit"] + _FAR_LIMIT * rows[UNLIMITED]
        fields["limit_width"] = fields["limit_width"] + rows[UNLIMITED]
        return Parameters(**fields)

    def grey_scatter(self, p: Parameters, rows: Stars) -> tuple[list[Number], list[Array]]:
        """Return the weights and variances of the scatter that is in the magnitude alone. Any outliers are last."""
        core = p.scatter**2 + (p.velocity_noise * rows[_PER_VELOCITY]) ** 2
        if not self.table.outliers:
            return [1.0], [core]
        return [1 - p.outlier_share, p.outlier_share], [core, core + p.outlier_scatter**2]

    def _given_stretch(self, p: Parameters, rows: Stars, offset: Array, offset_variance: Number = 0.0) -> _GivenStretch:
        """Condition on a measured stretch of mu_x1 + `offset`, or on a normal one with that mean and `offset_variance`.

        With V the variance of the measured stretch, a variable y gains Cov(y, x1) offset / V in its mean, and loses
        Cov(y, x1)² (1 − offset_variance / V) / V of its variance.
        """
        total = p.sigma_x1**2 + rows["x1_err"] ** 2
        explained = (1 - offset_variance / total) / total
        true = p.mu_x1 - self.table.stretch_pivot + p.sigma_x1**2 * offset / total
        true_variance = p.sigma_x1**2 * (1 - p.sigma_x1**2 * explained)
        slope = 2 * p.quadratic * true - p.alpha
        cov_with_stretch = slope * p.sigma_x1**2 + rows["cov_mB_x1"]
        of_stretch = p.quadratic * (true**2 + true_variance) - p.alpha * true + rows["cov_mB_x1"] * offset / total
        intrinsic = (
            (slope * p.sigma_x1) ** 2 + 2 * (p.quadratic * true_variance) ** 2 + (p.beta_intrinsic * p.sigma_c) ** 2
        )
        return _GivenStretch(
            of_stretch + p.beta_intrinsic * p.mu_c + p.dust_offset,
            p.mu_c + rows["cov_x1_c"] * offset / total,
            intrinsic + rows["mB_err"] ** 2 - cov_with_stretch**2 * explained,
            p.beta_intrinsic * p.sigma_c**2 + rows["cov_mB_c"] - cov_with_stretch * rows["cov_x1_c"] * explained,
            p.sigma_c**2 + rows["c_err"] ** 2 - rows["cov_x1_c"] ** 2 * explained,
        )

    @staticmethod
    def _given_colour(
        p: Parameters, given: _GivenStretch, colour_residual: Array, maths: Maths
    ) -> tuple[Array, Array, Array]:
        """Return ln p(c), and the mean and variance of the magnitude at that colour.

        With r = `colour_residual` = c − given.colour and s² = given.colour_variance, the density is
        p(c) = exp(s² / 2τ² − r / τ) Φ(r / s − s / τ) / τ, and the reddening is N(r − s² / τ, s²) truncated at 0.
        """
        sd = given.colour_variance**0.5
        slope = given.covariance / given.colour_variance
        score = colour_residual / sd - sd / p.tau  # E is sd × (score + a standard normal), truncated at 0
        log_mass = maths.log_cdf(score)
        hazard = maths.exp(-(score**2) / 2 - LOG_SQRT_2PI - log_mass)
        per_reddening = (p.beta_dust - slope) * sd
        mean = given.magnitude + slope * colour_residual + per_reddening * (score + hazard)
        variance = (
            given.magnitude_variance - slope * given.covariance + per_reddening**2 * (1 - hazard * (score + hazard))
        )
        return log_mass + ((sd / p.tau) ** 2 / 2 - maths.log(p.tau)) - colour_residual / p.tau, mean, variance

    def standardisation(self, p: Parameters, rows: Stars, maths: Maths = NUMPY) -> tuple[Array, Array]:
        """Return the magnitude's mean at the measured stretch and colour, and its variance without the grey scatter."""
        if self.table.population:
            given = self._given_stretch(p, rows, rows["x1"] - p.mu_x1)
            return self._given_colour(p, given, rows["c"] - given.colour, maths)[1:]
        stretch = rows["x1"] - self.table.stretch_pivot
        slope = 2 * p.quadratic * stretch - p.alpha
        variance = rows["mB_err"] ** 2 + (slope * rows["x1_err"]) ** 2 + (p.beta_intrinsic * rows["c_err"]) ** 2
        variance += 2 * (
            slope * p.beta_intrinsic * rows["cov_x1_c"]
            - slope * rows["cov_mB_x1"]
            - p.beta_intrinsic * rows["cov_mB_c"]
        )
        return (p.quadratic * stretch - p.alpha) * stretch + p.beta_intrinsic * rows["c"], variance

    def distribution(self, p: Parameters, rows: Stars, prediction: Array) -> TruncatedMixture:
        """Return the distribution of the magnitude at the measured stretch and colour, with a normal reddening."""
        mean, variance = self.standardisation(p, rows)
        parts = [
            Component(weight, variance + grey, prediction + mean)
            for weight, grey in zip(*self.grey_scatter(p, rows), strict=True)
        ]
        return TruncatedMixture(parts, Limit(p.limit, p.limit_width) if self.table.limits else None)

    def log_density(self, p: Parameters, rows: Stars, prediction: Array, in_flow: bool, maths: Maths = NUMPY) -> Array:
        """Return ln p(mB, x1, c, passed the limit) for rows that are all in the flow or all calibrators."""
        total = self._log_parent_density(p, rows, rows["mB"] - prediction, maths)
        if in_flow and self.table.limits:
            return total + maths.log_cdf((p.limit - rows["mB"]) / p.limit_width)
        return total

    def _log_parent_density(self, p: Parameters, rows: Stars, magnitude: Array, maths: Maths) -> Array:
        """Return ln p(mB, x1, c) before selection, or ln p(mB | x1, c) for a model without a population.

        The magnitude is linear in the reddening, so the integral over its truncated normal is a normal density times
        the probability that the reddening is positive given the magnitude too.
        """
        weights, greys = self.grey_scatter(p, rows)
        if not self.table.population:
            mean, variance = self.standardisation(p, rows, maths)
            return maths.log_sum(weights, [maths.log_normal(magnitude - mean, variance + grey) for grey in greys])
        given = self._given_stretch(p, rows, rows["x1"] - p.mu_x1)
        colour_residual = rows["c"] - given.colour
        slope = given.covariance / given.colour_variance
        per_reddening = p.beta_dust - slope
        reddening = (
            colour_residual - given.colour_variance / p.tau
        )  # the centre of E's truncated normal, given the colour
        residual = magnitude - given.magnitude - slope * colour_residual - per_reddening * reddening
        terms = []
        for grey in greys:
            at_fixed_reddening = given.magnitude_variance - slope * given.covariance + grey
            variance = at_fixed_reddening + per_reddening**2 * given.colour_variance
            updated = reddening + per_reddening * given.colour_variance * residual / variance
            log_p_positive = maths.log_cdf(updated / (given.colour_variance * at_fixed_reddening / variance) ** 0.5)
            terms.append(maths.log_normal(residual, variance) + log_p_positive)
        of_colour = (given.colour_variance / (2 * p.tau) - colour_residual) / p.tau - maths.log(p.tau)
        of_stretch = maths.log_normal(rows["x1"] - p.mu_x1, p.sigma_x1**2 + rows["x1_err"] ** 2)
        return of_stretch + of_colour + maths.log_sum(weights, terms)

    def _within_stretch_cut(self, p: Parameters, rows: Stars, maths: Maths) -> tuple[Number, Array, Array]:
        """Return ln P(the stretch passes its cut), and the mean minus mu_x1 and the variance of those that pass."""
        variance = p.sigma_x1**2 + rows["x1_err"] ** 2
        if "x1_min" not in rows:
            return 0.0, 0 * variance, variance
        low, high = ((rows[key] - p.mu_x1) / variance**0.5 for key in ("x1_min", "x1_max"))
        mass = maths.exp(maths.log_cdf(high)) - maths.exp(maths.log_cdf(low)) + 1e-9
        at_low, at_high = (maths.exp(-(end**2) / 2 - LOG_SQRT_2PI) / mass for end in (low, high))
        mean = at_low - at_high
        retained = maths.xp.maximum(1 + low * at_low - high * at_high - mean**2, 1e-6)
        return maths.log(mass), mean * variance**0.5, retained * variance

    def _over_colours(
        self,
        p: Parameters,
        rows: Stars,
        given: _GivenStretch,
        log_kernel: Callable[[Array, Array], Array],
        maths: Maths,
    ) -> Array:
        """Return ln of the mean of a kernel over the colours within their cut, by Gauss–Legendre quadrature.

        The nodes are spaced as sinh, so that they cover both the intrinsic colours and the long red tail.
        """
        xp, sd = maths.xp, given.colour_variance**0.5
        low, high = rows["c_min"] - given.colour, rows["c_max"] - given.colour
        ends = (
            xp.maximum(low, xp.minimum(-4.5 * sd, high - 2 * sd)),
            xp.minimum(high, xp.maximum(4 * sd + 10 * p.tau, low + sd)),
        )
        start, stop = (maths.log(end / (2 * sd) + ((end / (2 * sd)) ** 2 + 1) ** 0.5) for end in ends)
        nodes, weights = (part.reshape(-1, *[1] * start.ndim) for part in gauss_legendre(_COLOUR_NODES))
        growth = maths.exp(start + (stop - start) * nodes)
        log_colour, mean, variance = self._given_colour(p, given, sd * (growth - 1 / growth), maths)
        weights = weights * (growth + 1 / growth) * maths.exp(log_colour) + 1e-100
        log_terms = log_kernel(mean, variance)
        peak = xp.maximum(log_terms[0], log_terms[-1])  # the kernel is monotonic in colour, or nearly so
        return peak + maths.log(xp.sum(weights * maths.exp(log_terms - peak), axis=0) / xp.sum(weights, axis=0))

    def log_selection(self, p: Parameters, rows: Stars, prediction: Array, maths: Maths = NUMPY) -> Array:
        """Return ln of the population's mean of P(passing the cuts and the limit) × exp(−tilt × magnitude).

        The flow has no tilt, and a calibrator has no limit. The rest of a host's selection, exp(tilt × prediction), is
        linear in the coefficients and is left out.
        """
        weights, greys = self.grey_scatter(p, rows)
        headroom, tilt = p.limit - prediction, rows[TILT]

        def log_kernel(mean: Array, variance: Array, tail: Array | None = None) -> Array:
            """Average over a normal magnitude, plus any exponential of mean `tail`."""
            terms = [tilt * (tilt * (variance + grey) / 2 - mean) for grey in greys]
            for number, grey in enumerate(greys) if self.table.limits else ():
                sd = (variance + grey + p.limit_width**2) ** 0.5
                margin = headroom - mean
                passing = maths.log_cdf(margin / sd) if tail is None else maths.log_cdf_with_tail(margin, sd, tail)
                terms[number] = terms[number] + passing
            return maths.log_sum(weights, terms) - (0.0 if tail is None else maths.log(1 + tilt * tail))

        def log_given_stretch(given: _GivenStretch) -> Array:
            if "c_min" in rows:
                return self._over_colours(p, rows, given, log_kernel, maths)
            tail = maths.xp.maximum(p.beta_dust, _MIN_DUST_SLOPE) * p.tau
            return log_kernel(given.magnitude, given.magnitude_variance, tail)

        if not self.table.population:
            return log_kernel(*self.standardisation(p, rows, maths))
        total, offset, offset_variance = self._within_stretch_cut(p, rows, maths)
        given = self._given_stretch(p, rows, offset, offset_variance)
        if "c_min" in rows:
            sd = given.colour_variance**0.5
            low, high = (maths.log_cdf_with_tail(rows[key] - given.colour, sd, p.tau) for key in ("c_min", "c_max"))
            total = total + high + maths.log(1 + 1e-12 - maths.exp(maths.xp.minimum(low - high, 0)))
        if self.table.quadratic is None:
            return total + log_given_stretch(given)
        # The quadratic skews the magnitudes, so the stretch gets three Gauss–Hermite nodes.
        nodes = [self._given_stretch(p, rows, offset + sign * (3 * offset_variance) ** 0.5) for sign in (-1, 0, 1)]
        return total + maths.log_sum([1 / 6, 2 / 3, 1 / 6], list(map(log_given_stretch, nodes)))
