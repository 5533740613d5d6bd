"""The colours of a star that is measured in several bands, and what they say of its magnitude.

In band j, and for the measured E(B−V) with R = 1 and no other term,

    m_j = μ + M + colour_j + s_j t + [R_j + (dR_j / dR_V) δR_V] E + q_j(E, log P) + noise_j,

where M is the reference band's relation, and the colour is linear in log P and the true metallicity. The star's place
in the instability strip t, its reddening E and its own δR_V are normal. The noise is wider for outliers in colour.
The passband term q is small: a wide band's extinction depends on the star's spectrum. It is evaluated at a pilot
estimate of E. The terms of `curvature_factor` and `R_V_slope` are evaluated at the measured E(B−V), since the pilot
estimate depends on the star's own R_V and would bias them.

The data are mW and the differences m_j − mW. The column mW is a pilot estimate of the dereddened magnitude in the
reference band. The density of the colours does not depend on mW. The distance prior does, since mW locates the star.

Arrays over measurements have the shape (..., measurements, stars). The measurements are the bands, and then E(B−V).
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import mul
from typing import NamedTuple

import numpy as np

from simulator.catalogue import Stars
from simulator.components.line import line_of
from simulator.components.relation import Normal
from simulator.components.small_matrices import Factorised, products
from simulator.model.bands import EBV, RELATION, Bands, temperature_of
from simulator.model.candles import Candle
from simulator.model.passbands import USUAL_INFRARED_SLOPE, USUAL_R_V, Extinction, extinction_in, temperature_slope
from simulator.model.terms.term import StarColumns
from simulator.physics import Array, Number, Values, add_up, namespace_of

PILOT_EBV = "pilot_EBV"  # the column of each star's pilot estimate of E(B−V), which sets the passband terms
CURVED = "curved"  # the regressor of the corrections to the curvature
_SATURATION = 0.15  # per mag; that regressor is E² / (1 + _SATURATION E), like the curvature of a wide optical band
IS_OVERTONE = "is_overtone"  # a column, for the rows of a ladder, which mix the two modes
GALAXY_EBV = "galaxy_EBV"  # a column: the mean pilot E(B−V) of a ladder's galaxy, minus the mean of all its stars
_PILOT_FLOOR = (0.05, 0.2)  # mag; added to the errors of a band and of E(B−V) in the pilot estimates
_PILOT_PRIORS = (0.04**-2, 0.0, 1.0)  # the precisions of ln T, of the grey shift and of E(B−V) there
_POOR_REDDENING = 0.2  # mag; an error of E(B−V) that makes the pilot estimate the better one
_PILOT_ITERATIONS = 16  # each one shrinks the error about fivefold
_LOG_2PI = math.log(2 * math.pi)


class Metallicity(NamedTuple):
    """The posterior of each star's true metallicity given its measurement, and dM / d metallicity."""

    mean: Number
    variance: Number
    per_dex: Number


def stacked(entries: Iterable[Number]) -> Array:
    """Stack one number or array for each measurement, as (..., measurements, stars)."""
    entries = list(entries)
    xp = namespace_of(*entries)
    return xp.stack(xp.broadcast_arrays(*map(xp.atleast_1d, entries)), axis=-2)  # type: ignore[no-any-return]


def as_row(column: Number) -> Array:
    """Give a number or a per-star array an axis of length 1 for the measurements."""
    return stacked([column])


def _curved(reddening: Array) -> Array:
    return reddening**2 / (1 + _SATURATION * abs(reddening))


def _best_reddening(stars: Stars) -> Normal:
    """Return each star's measured E(B−V) and its variance, or the pilot estimate if that is poor or absent."""
    error = stars[f"{EBV}_err"]
    xp = namespace_of(error, stars[EBV])
    is_measured = error < _POOR_REDDENING
    return Normal(
        xp.where(is_measured, stars[EBV], stars[PILOT_EBV]), xp.where(is_measured, error, _PILOT_FLOOR[0]) ** 2
    )


def _mean_square(parent: Normal, measured: Normal) -> Array:
    """Return the posterior mean of E(B−V)², which scales the variance from a star's own R_V.

    It ignores the colours where it can. They would give less weight to stars with a high R_V, and so bias the law.
    """
    gain = parent.variance / (parent.variance + as_row(measured.variance))
    return (parent.mean + gain * (as_row(measured.mean) - parent.mean)) ** 2 + gain * as_row(measured.variance) + 1e-12  # type: ignore[no-any-return]


class Factors(NamedTuple):
    """A population's colours as a factor model. Each array is (..., measurements, 1), or (..., 1, 1) for one number."""

    means: dict[str, Array]  # the coefficient of each regressor in the measurements' means
    mean_reddening: dict[str, Array]  # and in the mean E(B−V)
    strip: Array  # the change for one standard deviation of ln T
    metallicity: Array  # the change of the colours for one dex
    dust: Array  # the change for one standard deviation of E(B−V)
    per_R_V_sd: Array  # the change for one standard deviation of R_V, at E(B−V) = 1
    reddening_sd: Array
    floor: Array  # the variance that is added to the square of each error
    outlier_variance: Array
    outlier_share: Array


class Measured(NamedTuple):
    """The measurements relative to mW, without their passband terms. Missing ones have zeros and a variance of 1."""

    value: Array
    variance: Array
    known: Array


class ColourPosterior(NamedTuple):
    """What a star's colours say. `offset` is mW − μ − M, where M has the posterior mean metallicity."""

    offset: Normal
    reddening: Normal
    outlier_probability: Array
    log_density: Array  # of the colours
    residual: Array  # of each measurement, from its mean before the colours are known
    precisions: list[Number]  # the priors of the unknowns
    weight: Array  # of each measurement, with a first axis for an ordinary star and an outlier


@dataclass(frozen=True)
class Colours:
    """The colours of the stars of `owner`, which is a population or the hosts. `R_V` is a parameter's name."""

    bands: Bands
    candle: Candle
    owner: str = ""
    R_V: str = "R_V"
    is_overtone: bool = False

    def _by_measurement(self, of_bands: Iterable[float], of_reddening: float = 0.0) -> np.ndarray:
        return np.array([*of_bands, of_reddening])[:, None]

    @cached_property
    def is_band(self) -> np.ndarray:
        return self._by_measurement([1.0] * len(self.bands.filters))

    @cached_property
    def extinction(self) -> Extinction:
        """The fields of each band's `Extinction`, as arrays over the measurements."""
        temperature, _ = temperature_of(self.candle)
        by_band = [extinction_in(passband, temperature) for passband in self.bands.passbands.values()]
        return Extinction(*np.array([*by_band, (1.0, *[0.0] * 6)]).T[..., None])

    @cached_property
    def _temperature_slopes(self) -> np.ndarray:
        temperature, _ = temperature_of(self.candle)
        return self._by_measurement(temperature_slope(band, temperature) for band in self.bands.passbands.values())

    def _extinction_per_dex(self, reddening: Array) -> Array:
        """Return the change of each band's extinction with log P, since stars of longer periods are cooler."""
        law = self.extinction
        dimming = 1 + law.saturation * abs(reddening)
        return law.per_ln_T * temperature_of(self.candle)[1] * reddening * (1 + dimming) / (2 * dimming**2)  # type: ignore[no-any-return]

    def _passband_terms(self, stars: StarColumns, reddening: Array) -> Array:
        """Return the extinction beyond R E, as the dust and a longer period move a band's effective wavelength."""
        law = self.extinction
        curved = law.curvature * reddening**2 / (1 + law.saturation * abs(reddening))
        return curved + self._extinction_per_dex(reddening) * self.regressors(stars, 0.0)["b"]  # type: ignore[no-any-return]

    def _per_R_V(self, values: Values) -> Array:
        law = self.extinction
        return law.older_per_R_V + (law.per_R_V - law.older_per_R_V) * as_row(values["R_V_shape"])  # type: ignore[no-any-return]

    def intrinsic(self, key: str, values: Values) -> Array:
        """Return each band's zero-point ("M"), slope ("b") or metallicity term ("Z") minus the reference band's."""
        bands, reference = self.bands, self.bands.reference_band
        return stacked(
            [*(0.0 if name == reference else values[bands.colour_name(key, name)] for name in bands.filters), 0.0]
        )

    def ratios(self, values: Values) -> Array:
        """Return A / E(B−V) in each band, at the population's mean R_V and for a small reddening."""
        law = self.extinction
        factors = stacked([*(values[f"R_factor[{name}]"] for name in self.bands.filters), 1.0])
        return (  # type: ignore[no-any-return]
            law.ratio * factors
            + self._per_R_V(values) * (as_row(values[self.R_V]) - USUAL_R_V)
            + law.per_infrared_slope * (as_row(values["infrared_slope"]) - USUAL_INFRARED_SLOPE)
        )

    def factors(self, values: Values) -> Factors:
        ratios = self.ratios(values)
        colours = {key: self.intrinsic(key, values) for key in RELATION}
        slopes = self._temperature_slopes
        reference = slopes[list(self.bands.filters).index(self.bands.reference_band)]
        keys = {"M": "mu_EBV", "b": "EBV_period_slope", "Z": "EBV_OH_slope"}
        mean_reddening = {key: as_row(values[f"{self.owner}.{name}"]) for key, name in keys.items()}
        means = {key: colours[key] + ratios * mean_reddening[key] for key in RELATION}
        means[IS_OVERTONE] = self.is_band * (slopes - reference) * as_row(values["strip_1O"])
        means[GALAXY_EBV] = ratios
        by_band = stacked([*(values[f"curvature_factor[{name}]"] for name in self.bands.filters), 1.0])
        means[CURVED] = self.extinction.curvature * (by_band - 1)
        means[CURVED] = means[CURVED] + self._per_R_V(values) * as_row(values[f"{self.owner}.R_V_slope"])
        reddening_sd = as_row(values[f"{self.owner}.sigma_EBV"])
        per_ln_T = slopes + self.is_band * as_row(values["strip_grey"])
        return Factors(
            means,
            mean_reddening | {GALAXY_EBV: np.ones((1, 1))},
            strip=per_ln_T * as_row(values["strip_scatter"]),
            metallicity=colours["Z"],
            dust=ratios * reddening_sd,
            per_R_V_sd=self._per_R_V(values) * as_row(values["R_V_scatter"]),
            reddening_sd=reddening_sd,
            floor=stacked(values[f"floor[{name}]"] for name in self.bands.columns) ** 2,
            outlier_variance=as_row(values["colour_outlier_scatter"]) ** 2,
            outlier_share=as_row(values["colour_outlier_share"]),
        )

    def regressors(self, stars: StarColumns, metallicity: Number) -> dict[str, Array]:
        """Return the columns on which the mean colours depend. An overtone's period is converted to the fundamental."""
        period = line_of(self.candle, self.is_overtone).from_pivot(stars["logP"])
        columns: dict[str, Number] = {"M": 1.0, "Z": metallicity, **({IS_OVERTONE: 1.0} if self.is_overtone else {})}
        columns |= {key: stars[key] for key in (IS_OVERTONE, GALAXY_EBV) if key in stars}
        if IS_OVERTONE in stars:
            period = period + stars[IS_OVERTONE] * (line_of(self.candle, True).from_pivot(stars["logP"]) - period)
        return {key: as_row(column) for key, column in (columns | {"b": period}).items()}

    def measured_regressors(self, stars: Stars, metallicity: Number) -> dict[str, Array]:
        """Return the `regressors` of stars whose colours are known, with that of the corrections to the curvature."""
        return self.regressors(stars, metallicity) | {CURVED: as_row(_curved(_best_reddening(stars).mean))}

    def _measured(self, stars: Stars, origin: Number, reddening: Number) -> Measured:
        """Return the measurements relative to the magnitude `origin`, without the passband terms at `reddening`."""
        values, errors = (
            stacked(stars[key] for key in keys) for keys in (self.bands.columns, self.bands.error_columns)
        )
        xp = namespace_of(values)
        known = ~xp.isnan(errors)
        linear = values - self.is_band * as_row(origin) - self._passband_terms(stars, as_row(reddening))
        variance = xp.where(known, errors**2, 1.0)
        # Dividing by ones makes XLA compute these arrays once, and not in each expression. A gradient is 20% faster.
        ones = 1 + 0 * variance
        return Measured(xp.where(known, linear, 0.0) / ones, variance / ones, known / ones)

    def loadings(self, factors: Factors) -> list[Array]:
        """Return the change of the measurements with each unknown: strip, metallicity, grey shift, dust and δR_V E."""
        return [factors.strip, factors.metallicity, self.is_band, factors.dust, factors.per_R_V_sd]

    def marginalise(self, factors: Factors, stars: Stars, metallicity: Metallicity) -> ColourPosterior:
        """Integrate out each star's unknowns, and return their posterior and the log density of its colours.

        The posteriors for an ordinary star and for an outlier are matched in their moments.
        """
        measured = self._measured(stars, stars["mW"], stars[PILOT_EBV])
        regressors = self.measured_regressors(stars, metallicity.mean)
        residual = measured.value - predicted(factors.means, regressors)
        xp = namespace_of(residual)
        variance = measured.variance + measured.known * factors.floor + xp.zeros(residual.shape)
        variance = xp.stack([variance, variance + measured.known * factors.outlier_variance])
        weight = measured.known / variance
        parent = Normal(predicted(factors.mean_reddening, regressors), factors.reddening_sd**2)
        prior_variances = as_row(metallicity.variance + 1e-12), _mean_square(parent, _best_reddening(stars))
        precisions = [1.0, 1 / prior_variances[0], 0.0, 1.0, 1 / prior_variances[1]]

        loadings = self.loadings(factors)
        matrix = Factorised.of_least_squares(loadings, weight, precisions)
        projected = matrix.forward(products(loadings, weight * residual))
        # These are the means of uncorrelated combinations of the unknowns, whose variances are 1 / pivot.
        means = [entry / pivot for entry, pivot in zip(projected, matrix.pivots, strict=True)]
        (sum_of_squares,) = products([np.ones_like(self.is_band)], weight * residual**2)
        chi_squared, outlier_chi_squared = xp.unstack(sum_of_squares - add_up(map(mul, projected, means)))
        variances = (*xp.split(variance, len(self.is_band), axis=-2), *prior_variances)
        determinant, outlier_determinant = xp.unstack(reduce(mul, (*variances, *matrix.pivots)))

        # The densities are relative to an outlier's, which is the wider, so that the exponential cannot overflow.
        ratio = xp.exp((outlier_chi_squared - chi_squared) / 2) * xp.sqrt(outlier_determinant / determinant)
        total = (1 - factors.outlier_share) * ratio + factors.outlier_share + 1e-100
        probability = factors.outlier_share / total
        log_density = xp.log(total / xp.sqrt(outlier_determinant)) - outlier_chi_squared / 2

        def posterior(constant: Number, combination: list[Number]) -> Normal:
            """Return the posterior of a constant plus a linear combination of the unknowns."""
            shares = matrix.forward(combination)
            mean, outlier_mean = xp.unstack(constant + add_up(map(mul, shares, means)))
            terms = (share**2 / pivot for share, pivot in zip(shares, matrix.pivots, strict=True))
            ordinary, outlier = xp.unstack(add_up(terms))
            gap = outlier_mean - mean
            total = ordinary + probability * (outlier - ordinary + (1 - probability) * gap**2)
            return Normal((mean + probability * gap).squeeze(-2), total.squeeze(-2))

        return ColourPosterior(
            # The fitted grey shift includes what the star's true metallicity adds to the reference band.
            posterior(0.0, [0.0, as_row(metallicity.per_dex), -1.0, 0.0, 0.0]),
            posterior(parent.mean, [0.0, 0.0, 0.0, factors.reddening_sd, 0.0]),
            probability.squeeze(-2),
            log_density.squeeze(-2) - (measured.known.sum(axis=-2) - 1) * _LOG_2PI / 2,
            residual,
            precisions,
            weight,
        )

    def fit_residuals(self, factors: Factors, stars: Stars, metallicity: Metallicity) -> Array:
        """Return the residuals that remain after fitting each star's unknowns, with NaN for a missing measurement."""
        given = self.marginalise(factors, stars, metallicity)
        weight = given.weight[0]
        loadings = self.loadings(factors)
        matrix = Factorised.of_least_squares(loadings, weight, given.precisions)
        fitted = add_up(map(mul, loadings, matrix.solve(products(loadings, weight * given.residual))))
        return np.where(weight > 0, given.residual - fitted, np.nan)

    def band_offset(self, factors: Factors, band: str, stars: StarColumns, metallicity: Metallicity) -> Normal:
        """Return the distribution of a band's m − μ − M before any colour is known, without the stated error.

        The passband terms are linearised about the mean reddening, and the outliers are matched in variance.
        """
        row = list(self.bands.filters).index(band)
        regressors = self.regressors(stars, metallicity.mean)
        reddening = predicted(factors.mean_reddening, regressors)
        squared = reddening**2 + factors.reddening_sd**2
        lower, upper = (
            self._passband_terms(stars, side) + factors.means[CURVED] * _curved(side)
            for side in (reddening - factors.reddening_sd, reddening + factors.reddening_sd)
        )
        mean = predicted(factors.means, regressors) + (upper + lower) / 2
        variance = (factors.dust + (upper - lower) / 2) ** 2 + factors.per_R_V_sd**2 * squared
        variance = variance + factors.strip**2 + factors.floor + factors.outlier_share * factors.outlier_variance
        variance = variance + (factors.metallicity + as_row(metallicity.per_dex)) ** 2 * as_row(metallicity.variance)
        return Normal(mean[..., row, :], variance[..., row, :])

    def period_slope(self, band: str, values: Values) -> Array:
        """Return the slope of a band's mean m − μ − M with the observed log P, for one set of values."""
        factors = self.factors(values)
        slopes = factors.means["b"] + self._extinction_per_dex(factors.mean_reddening["M"])
        return slopes[list(self.bands.filters).index(band), 0] * line_of(self.candle, self.is_overtone).mode.stretch

    def _pilot(self, fiducial: Values, stars: Stars) -> Callable[[Array], Stars]:
        """Return a function that fits ln T, a grey shift and E(B−V) to measurements, and gives the pilot columns."""
        errors = stacked(stars[key] for key in self.bands.error_columns)
        weight = np.nan_to_num(1 / (errors**2 + np.where(self.is_band, *_PILOT_FLOOR) ** 2))
        loadings = [self._temperature_slopes, self.is_band, self.ratios(fiducial)]
        matrix = Factorised.of_least_squares(loadings, weight, _PILOT_PRIORS)
        error = np.sqrt(1 / matrix.pivots[1] + matrix.lower[2][1] ** 2 / matrix.pivots[2])
        colours = self.intrinsic("M", fiducial) + self.intrinsic("b", fiducial) * self.regressors(stars, 0.0)["b"]

        def fit(measurements: Array) -> Stars:
            _, grey, reddening = matrix.solve(products(loadings, weight * np.nan_to_num(measurements - colours)))
            columns = {"mW": grey, "mW_err": np.broadcast_to(error, grey.shape), PILOT_EBV: reddening}
            return {key: column[..., 0, :] for key, column in columns.items()}

        return fit

    def pilot_columns(self, fiducial: Values, stars: Stars) -> Stars:
        """Return mW, mW_err and the pilot E(B−V), by least squares with the `fiducial` colours and extinction law."""
        fit = self._pilot(fiducial, stars)
        measurements = stacked(stars[key] for key in self.bands.columns)
        columns = fit(measurements)
        for _ in range(_PILOT_ITERATIONS):  # so that the passband terms are taken at their own estimate
            columns = fit(measurements - self._passband_terms(stars, as_row(columns[PILOT_EBV])))
        return columns

    def draw(
        self, values: Values, fiducial: Values, stars: Stars, metallicity: Metallicity, rng: np.random.Generator
    ) -> Stars:
        """Draw the measurements of stars that have μ + M = 0, and return them with their `pilot_columns`."""
        factors = self.factors(values)
        regressors = self.regressors(stars, metallicity.mean)
        errors = stacked(stars[key] for key in self.bands.error_columns)
        mean = predicted(factors.means, regressors) + 0 * errors
        strip, metals, dust, law = rng.standard_normal((4, *mean[..., :1, :].shape))
        reddening = predicted(factors.mean_reddening, regressors) + factors.reddening_sd * dust
        per_dex = factors.metallicity + self.is_band * as_row(metallicity.per_dex)
        is_outlier = rng.random(strip.shape) < factors.outlier_share
        noise = np.sqrt(errors**2 + factors.floor + is_outlier * factors.outlier_variance)
        linear = mean + factors.strip * strip + per_dex * as_row(metallicity.variance) ** 0.5 * metals
        linear += factors.dust * dust + factors.per_R_V_sd * reddening * law + noise * rng.standard_normal(mean.shape)
        fit = self._pilot(fiducial, stars)
        best = _best_reddening(stars | fit(linear) | {EBV: linear[..., -1, :]}).mean
        linear = linear + factors.means[CURVED] * as_row(_curved(best))
        pilot_columns = fit(linear)
        drawn = np.moveaxis(linear + self._passband_terms(stars, as_row(pilot_columns[PILOT_EBV])), -2, 0)
        return dict(zip(self.bands.columns, drawn, strict=True)) | pilot_columns

    def shifted(self, stars: Stars, shift: Number) -> Stars:
        """Return the stars with `shift` added to mW and to every band."""
        return stars | {key: stars[key] + shift for key in ("mW", *self.bands.filters)}


def predicted(coefficients: dict[str, Array], regressors: dict[str, Array]) -> Array:
    """Return Σ coefficient × regressor, over the names that both have."""
    return add_up(coefficients[key] * column for key, column in regressors.items() if key in coefficients)
