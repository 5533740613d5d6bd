"""A fast, robust pilot fit to each catalogue of a batch, with each parallax conditional on its photometry.

The fit treats each parallax as a mixture of Gaussians, after a variance-stabilising transformation.
"""

from collections.abc import Mapping
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from simulator import physics
from simulator.catalogue import Batch, Stars
from simulator.components import clusters, metallicity, sky_errors
from simulator.components.distances import DistanceEstimate, distance_given_photometry
from simulator.components.population import field_of, population_of
from simulator.design import Design
from simulator.model.description import Model
from simulator.model.schema import NoisyColumn
from simulator.physics import LN_DISTANCE_PER_MAG, MAS_PER_MICROARCSEC, Array, Number, Values, add_up
from simulator.pilot.equations import Linearisation, LinearRows, fitted_noise, group_equations, shifts_to_rows
from simulator.pilot.populations import PopulationFit
from simulator.pilot.scoring import ParameterGroup

# Extra scatter in ln d at each step. While it is positive, the fit is far from the mode and holds the noise fixed.
# The outliers' scatter is the last parameter to converge.
_TEMPERING = (0.5, 0.3, 0.15, 0.05, *[0.0] * 8)
_FAST_TEMPERING = (0.4, 0.15, 0.05, *[0.0] * 5)
_DIFFERENCE_STEPS = {np.float64: 1e-5, np.float32: 3e-4}  # mag, by floating-point precision


class Equations(NamedTuple):
    """One population's contribution to a scoring step. Each array is (catalogues, stars)."""

    score: np.ndarray  # d log-likelihood / d prediction, which is residual / variance
    weight: np.ndarray
    slopes: Mapping[str, Number]  # d prediction / d coefficient
    noise: dict[str, Array]  # d log-likelihood / d noise parameter
    residual: np.ndarray  # in σ


class Evaluation(NamedTuple):
    log_posterior: Array  # one value for each catalogue
    gradient: Array  # in the normal scores of the coefficients and of the sky's amplitudes
    log_determinant: Array  # ln det of those scores' precision, to first order in the weights and up to a constant


class PilotFit(PopulationFit):
    """Fisher scoring in three `blocks` of parameters.

    `hyperparameters` describe the distributions of the metallicities and covariates, `noise` holds the scatters and
    the outlier share, and `linear` holds the coefficients and the amplitudes of the sky's modes.
    """

    def __init__(self, model: Model, design: Design, batch: Batch, fast: bool = False, refined: bool = False) -> None:
        """Fit every catalogue of the batch.

        A `fast` fit uses single precision and stops before the outlier parameters converge. That suffices for outliers
        that only approximate a user's effect, since the network learns the remainder.
        A `refined` fit is in single precision too, and its steps after construction use the observed information.
        """
        super().__init__(model, design, batch)
        self.observed_information = False  # until the last step, since it can be negative far from the mode
        self.dtype: type[np.float32 | np.float64] = np.float32 if fast or refined else np.float64
        steps = _FAST_TEMPERING if fast else _TEMPERING
        self.fields = {name: field_of(model, name) for name in model.campaigns}
        self.stars = {name: self.prepared[name] for name in model.campaigns}
        self.anchors = group_equations(model, design, batch)
        self.modes = self._sky_modes()
        populations = [population_of(model, name) for name in model.populations]
        galaxies = fitted_noise(self.anchors)
        self.galaxy_noise = list(galaxies.values())
        noise = [
            "f_parallax",
            *(
                key
                for population in populations
                if population.name not in galaxies
                for key in population.scatter.widths
            ),
        ]
        if model.outliers:
            noise.append("outlier_share")
        self.noise = ParameterGroup(model, noise, self.size)
        self.linear = ParameterGroup(model, self.coefficients, self.size, len(next(iter(self.modes.values()), ())))
        self.blocks = self.hyperparameters, self.noise, self.linear
        self.equations: dict[str, Equations] = {}
        self.fit_measurements()
        self._initialise()
        for number, tempering in enumerate(steps, 1):
            self.step(tempering > 0, tempering)
            if self.hyperparameters.priors and len(steps) - number in (1, 2):
                self._step_hyperparameters()
        self.observed_information = refined
        pairs = (
            map(self.hyperparameters.sources.get, (noisy.sigma, noisy.error_factor or ""))
            for noisy in self.noisy_columns
        )
        # Each free population scatter, together with any free factor on its errors.
        self.scatters = [names for names in dict.fromkeys(tuple(filter(None, pair)) for pair in pairs) if names]

    def _sky_modes(self) -> dict[str, np.ndarray]:
        """Return each campaign's sky modes as (modes, stars), and store the variance that they omit with the stars."""
        single = {name: self.stars[name] for name in self.model.single_stars}
        count = self.model.sky_errors.modes if self.model.sky_errors and single else 0
        zeros = {name: np.zeros((count, len(stars["logP"]))) for name, stars in self.stars.items()}
        if not (self.model.sky_errors and single):
            return zeros
        sky = self.model.sky_errors
        together = {key: np.concatenate([stars[key] for stars in single.values()]) for key in sky.columns}
        modes, variance = sky_errors.strongest_modes(sky, together)
        ends = np.cumsum([len(stars["logP"]) for stars in single.values()])[:-1]
        for stars, leftover in zip(single.values(), np.split(variance, ends), strict=True):
            stars["sky_variance"] = leftover
        return zeros | dict(zip(single, np.split(modes, ends, axis=1), strict=True))

    @property
    def values(self) -> Values:
        return self.model.values({name: value for block in self.blocks for name, value in block.values.items()})

    @property
    def estimates(self) -> dict[str, Array]:
        """Each fitted parameter's estimate, as (catalogues, 1)."""
        return {name: value for block in (*self.galaxy_noise, *self.blocks) for name, value in block.values.items()}

    def linearisation(self) -> Linearisation:
        """Return the equations of the last step, in the coefficients and the amplitudes of the sky's modes."""
        linear = self.linear
        rows = {}
        for name, equations in self.equations.items():
            design = np.zeros((self.size, linear.scores.shape[1], equations.score.shape[1]))
            design[:, : len(linear.priors)] = linear.stacked(equations.slopes, equations.score.shape)
            if name in self.modes:
                design[:, len(linear.priors) :] = self.modes[name]
            of_shifts = shifts_to_rows(self.model, name, equations.slopes, self.anchors)
            rows[name] = LinearRows(equations.score, equations.weight, design, of_shifts)
        chain = linear.chain
        covariance = np.linalg.inv(linear.precision) * chain[:, None] * chain[..., None]
        return Linearisation(list(linear.priors), covariance, rows)

    def _variance_scores(
        self, name: str, term: NoisyColumn, values: Values, residual: Array, weight: Array
    ) -> tuple[Array, Array]:
        """Add what the parallaxes say of σ² and f², whose ratio sets how far each measurement is shrunk to the mean."""
        score, precision = super()._variance_scores(name, term, values, residual, weight)
        if name in self.stars and (equations := self.equations.get(name)):
            stars = self.prepared[name]
            per_gain = (
                equations.slopes[self.fields[name].relation.line.zero_point] * values[term.coefficient] * residual
            )
            stated = metallicity.stated_error(term, stars) ** 2
            gains = metallicity.error_of(term, values, stars) ** 2, -stated * values[term.sigma] ** 2
            parallax_slopes = np.stack([per_gain * weight**2 * gain for gain in gains], axis=1)
            score += np.matvec(parallax_slopes, equations.score)
            precision += parallax_slopes * equations.weight[:, None] @ parallax_slopes.mT
        return score, precision

    def _initialise(self) -> None:
        """Initialise each zero-point from its campaign's nearest stars, and then each unmeasured distance modulus."""
        for name, stars in sorted(self.stars.items(), key=lambda item: len(item[1]["logP"])):
            photometry = self.fields[name].photometry
            zero_point = photometry.relation.line.zero_point
            values = self.values
            excess = photometry.modulus_at_zero_metallicity(values, stars)
            near = np.argsort(np.atleast_2d(excess)[0])[: max(len(stars["logP"]) // 5, 1)]
            modulus = physics.distance_modulus(-np.log(np.maximum(stars["parallax"], stars["parallax_err"])))
            guess = np.ravel(values[zero_point]) + np.median((excess - modulus)[:, near], axis=1)
            self.linear.start_at({zero_point: guess})
        for name in (name for name, anchor in self.model.anchors.items() if not anchor.is_measured):
            values = self.values
            rows = self.anchors[name].rows(values)
            key = f"{name}.mu"
            weighted_slope = rows.weight * rows.slopes[key]
            step = np.sum(weighted_slope * rows.residual, axis=1) / np.sum(weighted_slope * rows.slopes[key], axis=1)
            self.linear.start_at({key: np.ravel(values[key]) + step})

    def _in_dtype(self, arrays: Values) -> dict[str, Array]:
        return {key: np.asarray(array, self.dtype) for key, array in arrays.items()}

    def _corrected_parallax(self, name: str, values: Values, stars: Stars) -> Array:
        """Return the measured parallaxes, corrected for the offset and for the fitted pattern on the sky."""
        measured = self.fields[name].distance.offset.corrected(values, stars)
        measured -= self.linear.scores[:, len(self.linear.priors) :] @ self.modes[name]
        return measured

    @cached_property
    def _prediction_variances(self) -> dict[str, Array]:
        """Return the posterior variance of each star's predicted parallax, in mas², by campaign."""
        linear = self.linear
        named = len(linear.priors)
        covariance = np.linalg.inv(linear.precision).astype(np.float32)
        variances = {}
        for name, modes in self.modes.items():
            equations = self.equations[name]
            slopes = linear.stacked(equations.slopes, equations.score.shape) * linear.chain[:, :named, None]
            design = np.hstack([slopes, np.broadcast_to(modes, (len(slopes), *modes.shape))], dtype=np.float32)
            variances[name] = np.einsum("cks,cks->cs", covariance @ design, design)
        return variances

    def evaluate(self) -> Evaluation:
        """Evaluate the posterior at the present scores, without taking a step."""
        linear = self.linear
        values = self._in_dtype(self.values)
        total = -add_up(np.sum(block.scores**2, axis=1) for block in self.blocks) / 2
        gradient = 0 * linear.scores
        log_determinant = 0 * total
        for name, field in self.fields.items():
            stars = self._in_dtype(self.stars[name])
            measured = self._corrected_parallax(name, values, stars)
            error = field.distance.parallax_error(values, stars)
            fits = [
                _fit_component(part, measured, error, 0) for part in distance_given_photometry(field, values, stars)
            ]
            density = sum(fit.density for fit in fits) + _positive_floor(measured)
            counted = clusters.parallax_weight(stars) if field.distance.in_clusters else 1.0
            score = counted * sum(fit.density * fit.score / np.sqrt(fit.variance) for fit in fits) / density
            expected = sum(fit.density * (1 - fit.score**2) / fit.variance for fit in fits) / density
            weight = np.maximum(counted * expected + score**2 / counted, 0)
            log_determinant += np.sum(self._prediction_variances[name] * weight, axis=1)
            slopes = linear.stacked(self.equations[name].slopes, np.shape(score))
            gradient += np.hstack([np.matvec(slopes, score), score @ self.modes[name].T])
            by_star = counted * np.log(density / error)
            for noisy in (noisy for noisy in field.relation.noisy if noisy.measured == "noisy"):
                residual, variance = metallicity.population_residual(noisy, values, stars)
                by_star = by_star - metallicity.is_known(noisy, stars) * (residual**2 / variance + np.log(variance)) / 2
            total += by_star.sum(axis=1)
        for name in self.anchors:
            equations = self._anchor_equations(name, self.values)
            total += np.sum(np.log(equations.weight) - equations.residual**2, axis=1) / 2
            slopes = linear.stacked(equations.slopes, equations.score.shape)
            gradient[:, : len(linear.priors)] += np.matvec(slopes, equations.score)
        return Evaluation(total, gradient * linear.chain - linear.scores, log_determinant)

    def _campaign_equations(self, name: str, values: Values, tempering: float, holds_noise: bool) -> Equations:
        field = self.fields[name]
        stars = self._in_dtype(self.stars[name])
        values = self._in_dtype(values)
        measured = self._corrected_parallax(name, values, stars)
        error = field.distance.parallax_error(values, stars) + 0.3 * tempering**2
        parts = distance_given_photometry(field, values, stars)
        fits = [_fit_component(part, measured, error, tempering) for part in parts]
        floor = _positive_floor(measured)
        total = sum(fit.density for fit in fits) + floor
        responsibilities = [fit.density / total for fit in fits]
        components = list(zip(responsibilities, fits, strict=True))
        score = reduce(np.add, (share * fit.score / np.sqrt(fit.variance) for share, fit in components))
        weight = reduce(np.add, (share / fit.variance for share, fit in components))
        if self.observed_information:  # doubt about which stars are outliers costs information (Louis 1982)
            lost = sum(share * fit.score**2 / fit.variance for share, fit in components) - score**2
            weight = np.maximum(weight - lost, 0)
        parallax_per_mag = LN_DISTANCE_PER_MAG * fits[0].predicted
        slopes: dict[str, Number] = {
            key: parallax_per_mag * column for key, column in field.photometry.regressors(values, stars).items()
        }
        slopes |= {key: -MAS_PER_MICROARCSEC * column for key, column in field.distance.offset.columns(stars).items()}
        counted = clusters.parallax_weight(stars) if field.distance.in_clusters else 1.0
        if field.distance.in_clusters:
            score = counted * score
            weight = counted * weight
            slopes = {key: clusters.averaged(slope, stars) for key, slope in slopes.items()}
        if holds_noise:
            return Equations(score, weight, slopes, {}, fits[0].score)
        excess = sum(share * (fit.score**2 - 1) / fit.variance for share, fit in components)
        factor_score = values["f_parallax"] * stars["parallax_err"] ** 2 * excess
        noise = {} if field.distance.in_clusters else {"f_parallax": factor_score}
        # A scatter also shifts its stars through the distance prior, so its score is a finite difference.
        delta = _DIFFERENCE_STEPS[self.dtype]
        for key in (key for key in field.scatter.widths if key in self.noise.sources):
            shifted = distance_given_photometry(field, {**values, key: values[key] + delta}, stars)
            after = sum(_fit_component(part, measured, error, 0).density for part in shifted) + floor
            noise[key] = counted * np.log(after / total) / delta
        if field.scatter.outliers:
            outliers = values["outlier_share"]
            noise["outlier_share"] = (responsibilities[-1] - parts[-1].weight) / (outliers * (1 - outliers) + 1e-12)
        return Equations(score, weight, slopes, noise, fits[0].score)

    def _anchor_equations(self, name: str, values: Values) -> Equations:
        rows = self.anchors[name].rows(values)
        residual = rows.residual * np.sqrt(rows.weight)
        noise = {key: values[key] * (residual**2 - 1) * rows.weight for key in rows.noise}
        return Equations(rows.residual * rows.weight, rows.weight, rows.slopes, noise, residual)

    def step(self, holds_noise: bool = False, tempering: float = 0.0) -> None:
        """Take one scoring step in the coefficients and, unless `holds_noise`, in the noise parameters."""
        linear = self.linear
        noise = self.noise
        values = self.values
        named = len(self.linear.priors)
        self.equations = {name: self._campaign_equations(name, values, tempering, holds_noise) for name in self.stars}
        self.equations |= {name: self._anchor_equations(name, values) for name in self.anchors}
        gradient = 0 * linear.scores
        information = 0 * linear.precision
        for name, equations in self.equations.items():
            slopes = linear.stacked(equations.slopes, equations.score.shape)
            weighted = slopes * equations.weight[:, None]
            gradient[:, :named] += np.matvec(slopes, equations.score)
            information[:, :named, :named] += weighted @ slopes.mT
            if name in self.modes and len(modes := self.modes[name]) and tempering < 0.1:
                gradient[:, named:] += equations.score @ modes.T
                information[:, :named, named:] += weighted @ modes.T
                information[:, named:, named:] += _weighted_products(modes, equations.weight)
        information[:, named:, :named] = information[:, :named, named:].mT
        linear.step(gradient, information)
        if not holds_noise:
            scores = np.concatenate(
                [noise.stacked(equations.noise, equations.score.shape) for equations in self.equations.values()],
                axis=-1,
            )
            noise.step(scores.sum(axis=-1), scores @ scores.mT)


class _ComponentFit(NamedTuple):
    density: np.ndarray  # the component's weighted density at the measured parallax
    score: np.ndarray  # the standardised residual
    variance: np.ndarray
    predicted: np.ndarray  # the photometric parallax


def _positive_floor(array: np.ndarray) -> float:
    """Return a tiny positive number that the array's floating-point type can represent."""
    return 1e-300 if array.dtype == np.float64 else 1e-35


def _fit_component(component: DistanceEstimate, measured: np.ndarray, error: Array, tempering: float) -> _ComponentFit:
    """Compare the measured parallaxes with one mixture component's photometric distances, in arcsinh space."""
    spread = np.sqrt(component.variance + tempering**2)
    photometric = np.exp(-np.clip(component.mean, -8, 8))
    scale = spread / error
    x = scale * measured
    x_model = scale * photometric
    root = np.sqrt(1 + x**2)
    # This is arcsinh(x) − arcsinh(x_model) with one logarithm, which takes a third of the time.
    score = np.log(np.maximum(x + root, _positive_floor(measured)) / (x_model + np.sqrt(1 + x_model**2))) / spread
    density = component.weight * (np.exp(-(score**2) / 2) + 1e-30) / root
    return _ComponentFit(density, score, error**2 + (spread * photometric) ** 2, photometric)


def _weighted_products(modes: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return Σ_stars weight × mode × mode, as (catalogues, modes, modes), in one matrix product."""
    rows, columns = np.triu_indices(len(modes))
    products = np.empty((len(weight), len(modes), len(modes)))
    products[:, rows, columns] = products[:, columns, rows] = weight @ (modes[rows] * modes[columns]).T
    return products
