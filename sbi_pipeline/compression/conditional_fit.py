"""A quick robust fit of the conditional model to every catalogue of a batch. The network learns what it gets wrong.

It takes each parallax as a mixture of Gaussians, after a transformation that makes its variance constant.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from sbi_pipeline.compression.equations import GalaxyEquations, group_equations, linear_parameters
from sbi_pipeline.compression.scoring import ParameterGroup
from simulator import physics
from simulator.catalogue import Batch, Stars
from simulator.components import clusters, metallicity, sky_errors
from simulator.components.photometry import DistanceEstimate, distance_given_photometry, in_context
from simulator.components.population import field_of, population_of
from simulator.design import Design
from simulator.model.description import Model, NoisyColumn
from simulator.physics import LN_DISTANCE_PER_MAG, MAS_PER_MICROARCSEC, Array, Number, Values, add_up

# Further scatter in ln d at each step. While there is any, the fit is still far off and holds the noise fixed.
# The outliers' scatter is the last to settle.
_TEMPERING = (0.5, 0.3, 0.15, 0.05, *[0.0] * 8)
_IN_A_HURRY = (0.4, 0.15, 0.05, *[0.0] * 5)
_NUDGES = {np.float64: 1e-5, np.float32: 3e-4}  # mag, in each precision


class Equations(NamedTuple):
    """One population's part in a step, each as (catalogues, stars)."""

    force: np.ndarray  # residual / variance
    weight: np.ndarray
    slopes: Mapping[str, Number]  # d prediction / d coefficient
    noise: dict[str, Array]  # d log-likelihood / d noise parameter
    residual: np.ndarray  # in σ


class Evaluation(NamedTuple):
    log_posterior: Array  # of each catalogue
    gradient: Array  # in the normal scores of the coefficients and of the sky's amplitudes
    log_determinant: Array  # of their precision, to first order in the stars' weights and up to a constant


class ConditionalFit:
    """`blocks` hold the metallicities' line, the noise, and the coefficients with the sky's patterns."""

    def __init__(
        self, model: Model, design: Design, batch: Batch, in_a_hurry: bool = False, refined: bool = False
    ) -> None:
        """In a hurry, the outliers do not quite settle and the stars are weighed in single precision.

        That does for outliers that only stand in for an effect, since the network learns what is left.
        A `refined` fit is in single precision too, and its steps after construction use the observed information.
        """
        self.model = model
        self.observed_information = False  # until the last step, since it can be negative far from the mode
        self.precision: type[np.float32 | np.float64] = np.float32 if in_a_hurry or refined else np.float64
        steps = _IN_A_HURRY if in_a_hurry else _TEMPERING
        size = len(next(iter(batch.values()))["mW"])
        self.fields = {name: field_of(model, name) for name in model.campaigns}
        self.stars = {name: self._prepared(name, design[name].template or {}, batch[name]) for name in model.campaigns}
        self.anchors = group_equations(model, design, batch)
        self.modes = self._sky_modes()
        populations = [population_of(model, name) for name in model.populations]
        noisy_columns = [noisy for population in populations for noisy in population.relation.noisy]
        galaxies = {name: own for name, own in self.anchors.items() if isinstance(own, GalaxyEquations)}
        self.of_galaxies = [own.noise for own in galaxies.values()]
        coefficients = linear_parameters(model)
        noise = ["f_parallax", *(key for own in populations if own.name not in galaxies for key in own.scatter.widths)]
        if model.outliers:
            noise.append("outlier_share")
        coefficients += [key for population in populations for key in population.relation.coefficients]
        coefficients += [key for field in self.fields.values() for key in field.distance.offset.coefficients]
        coefficients += [f"{name}.mu" for name in model.anchors]
        of_lines = [key for noisy in noisy_columns for key in noisy.parameters]
        coefficients += [key for key in of_lines if model.source_of(key) in coefficients]
        self.line = ParameterGroup(model, [key for key in of_lines if key not in coefficients], size)
        self.noise = ParameterGroup(model, noise, size)
        self.linear = ParameterGroup(model, coefficients, size, len(next(iter(self.modes.values()))))
        self.blocks = self.line, self.noise, self.linear
        self.in_context = {name: in_context(model, name, batch[name]) for name in model.anchors} | self.stars
        self.equations: dict[str, Equations] = {}
        for _ in range(3 if self.line.priors else 0):
            self._step_line()
        self._start()
        for number, tempering in enumerate(steps, 1):
            self.step(tempering > 0, tempering)
            if self.line.priors and len(steps) - number in (1, 2):
                self._step_line()
        self.observed_information = refined
        pairs = (map(self.line.sources.get, (noisy.sigma, noisy.error_factor or "")) for noisy in noisy_columns)
        # Each free population scatter, together with any free factor on its errors.
        self.scatters = [names for names in dict.fromkeys(tuple(filter(None, pair)) for pair in pairs) if names]

    def _prepared(self, name: str, template: Stars, stars: Stars) -> Stars:
        """What every catalogue shares stays one row."""
        drawn = ["parallax", *(term.column for term in self.model.noisy_columns(name))]
        drawn += [key for key in self.model.copied_columns(name) if key not in template]
        return in_context(self.model, name, template | {key: stars[key] for key in drawn if key in stars})

    def _sky_modes(self) -> dict[str, np.ndarray]:
        single = {name: self.stars[name] for name in self.model.single_stars}
        count = self.model.sky_errors.modes if self.model.sky_errors and single else 0
        none = {name: np.zeros((count, len(stars["mW"]))) for name, stars in self.stars.items()}
        if not (self.model.sky_errors and single):
            return none
        sky = self.model.sky_errors
        together = {key: np.concatenate([stars[key] for stars in single.values()]) for key in sky.columns}
        modes, variance = sky_errors.strongest_modes(sky, together)
        ends = np.cumsum([len(stars["mW"]) for stars in single.values()])[:-1]
        for stars, own in zip(single.values(), np.split(variance, ends), strict=True):
            stars["sky_variance"] = own
        return none | dict(zip(single, np.split(modes, ends, axis=1), strict=True))

    @property
    def values(self) -> Values:
        return self.model.values({name: value for block in self.blocks for name, value in block.values.items()})

    def _step_line(self) -> None:
        """Take one scoring step in the parameters that describe the metallicities and the covariates."""
        line = self.line
        values = self.values
        # By a spread and the factor on its errors, the score and the information of their squares.
        scores = defaultdict[tuple[str | None, ...], Array](lambda: np.zeros((len(line.scores), 2)))
        precisions = defaultdict[tuple[str | None, ...], Array](lambda: np.zeros((len(line.scores), 2, 2)))
        gradient = 0 * line.scores
        information = 0 * line.precision
        for name, stars in self.in_context.items():
            for term in (term for term in self.model.noisy_columns(name) if term.measured != "absent"):
                if not line.sources.keys() & set(term.parameters):
                    continue
                residual, variance = metallicity.about_the_mean(term, values, stars)
                weight = np.broadcast_to(metallicity.is_known(term, stars) / variance, residual.shape)
                slopes: dict[str, Number] = {term.mu: 1.0, **metallicity.trend_columns(term, stars)}
                slopes |= {key: column for offset in term.offsets for key, column in offset.columns(stars).items()}
                mean = line.stacked(slopes, residual.shape)
                gradient += np.matvec(mean, weight * residual)
                information += mean * weight[:, None] @ mean.mT
                if any(pair := (line.sources.get(term.sigma), line.sources.get(term.error_factor or ""))):
                    score, precision = self._of_variances(name, term, values, residual, weight)
                    scores[pair] += score
                    precisions[pair] += precision
        line.step(gradient, information, longest=6)
        self._set_variances(values, scores, precisions)

    def _of_variances(
        self, name: str, term: NoisyColumn, values: Values, residual: Array, weight: Array
    ) -> tuple[Array, Array]:
        """Return the score and the information of σ² and f², where a measurement has the variance σ² + f² ε².

        The parallaxes bear on both, since their ratio sets how much of each star's own measurement is real.
        """
        stars = self.in_context[name]
        stated = metallicity.stated_error(term, stars) ** 2
        of_variance = np.stack([weight, weight * stated], axis=1)
        score = np.matvec(of_variance, weight * residual**2 - 1) / 2
        precision = of_variance @ of_variance.mT / 2
        if name in self.stars and (own := self.equations.get(name)):
            per_gain = own.slopes[self.fields[name].relation.line.zero_point] * values[term.coefficient] * residual
            gains = metallicity.error_of(term, values, stars) ** 2, -stated * values[term.sigma] ** 2
            of_parallax = np.stack([per_gain * weight**2 * gain for gain in gains], axis=1)
            score += np.matvec(of_parallax, own.force)
            precision += of_parallax * own.weight[:, None] @ of_parallax.mT
        return score, precision

    def _set_variances(
        self,
        values: Values,
        scores: Mapping[tuple[str | None, ...], Array],
        precisions: Mapping[tuple[str | None, ...], Array],
    ) -> None:
        """Update each population scatter σ and error factor f, jointly if that σ and f occur only together."""
        sources = [source for pair in scores for source in pair if source]
        for source in dict.fromkeys(sources):
            places = [(pair, pair.index(source)) for pair in scores if source in pair]
            score = add_up(scores[pair][:, at] for pair, at in places)
            precision = add_up(precisions[pair][:, at, at] for pair, at in places)
            self.line.set_spread(source, values[source][:, 0] ** 2 + score / precision, precision**-0.5)
        for spread, factor in scores:
            if spread and factor and sources.count(spread) == sources.count(factor) == 1:
                squares = np.hstack([values[spread], values[factor]]) ** 2
                self.line.set_spreads((spread, factor), squares, scores[spread, factor], precisions[spread, factor])

    def _start(self) -> None:
        """Each zero-point from its nearer stars, and then each modulus that is not measured."""
        for name, stars in sorted(self.stars.items(), key=lambda item: len(item[1]["mW"])):
            relation = self.fields[name].relation
            zero_point = relation.line.zero_point
            values = self.values
            excess = stars["mW"] - relation.at_zero_metallicity(values, stars)
            near = np.argsort(np.atleast_2d(excess)[0])[: max(len(stars["mW"]) // 5, 1)]
            modulus = physics.distance_modulus(-np.log(np.maximum(stars["parallax"], stars["parallax_err"])))
            guess = np.ravel(values[zero_point]) + np.median((excess - modulus)[:, near], axis=1)
            self.linear.start_at({zero_point: guess})
        for name in (name for name, anchor in self.model.anchors.items() if not anchor.is_measured):
            values = self.values
            rows = self.anchors[name].rows(values)
            key = f"{name}.mu"
            pull = rows.weight * rows.slopes[key]
            step = np.sum(pull * rows.residual, axis=1) / np.sum(pull * rows.slopes[key], axis=1)
            self.linear.start_at({key: np.ravel(values[key]) + step})

    def _rounded(self, arrays: Values) -> dict[str, Array]:
        return {key: np.asarray(array, self.precision) for key, array in arrays.items()}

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
            own = self.equations[name]
            slopes = linear.stacked(own.slopes, own.force.shape) * linear.chain[:, :named, None]
            design = np.hstack([slopes, np.broadcast_to(modes, (len(slopes), *modes.shape))], dtype=np.float32)
            variances[name] = np.einsum("cks,cks->cs", covariance @ design, design)
        return variances

    def evaluate(self) -> Evaluation:
        """Evaluate the posterior of the campaigns' data at the present scores, without taking a step."""
        linear = self.linear
        values = self._rounded(self.values)
        total = -add_up(np.sum(block.scores**2, axis=1) for block in self.blocks) / 2
        gradient = 0 * linear.scores
        log_determinant = 0 * total
        for name, field in self.fields.items():
            stars = self._rounded(self.stars[name])
            measured = self._corrected_parallax(name, values, stars)
            error = field.distance.parallax_error(values, stars)
            fits = [_against(part, measured, error, 0) for part in distance_given_photometry(field, values, stars)]
            chance = sum(fit.chance for fit in fits) + _least_in(measured)
            counted = clusters.share_of(stars) if field.distance.in_clusters else 1.0
            force = counted * sum(fit.chance * fit.score / np.sqrt(fit.variance) for fit in fits) / chance
            expected = sum(fit.chance * (1 - fit.score**2) / fit.variance for fit in fits) / chance
            weight = np.maximum(counted * expected + force**2 / counted, 0)
            log_determinant += np.sum(self._prediction_variances[name] * weight, axis=1)
            slopes = linear.stacked(self.equations[name].slopes, np.shape(force))
            gradient += np.hstack([np.matvec(slopes, force), force @ self.modes[name].T])
            by_star = counted * np.log(chance / error)
            for noisy in (noisy for noisy in field.relation.noisy if noisy.measured == "noisy"):
                residual, variance = metallicity.about_the_mean(noisy, values, stars)
                by_star = by_star - metallicity.is_known(noisy, stars) * (residual**2 / variance + np.log(variance)) / 2
            total += by_star.sum(axis=1)
        return Evaluation(total, gradient * linear.chain - linear.scores, log_determinant)

    def _campaign(self, name: str, values: Values, tempering: float, holds_noise: bool) -> Equations:
        field = self.fields[name]
        stars = self._rounded(self.stars[name])
        values = self._rounded(values)
        measured = self._corrected_parallax(name, values, stars)
        error = field.distance.parallax_error(values, stars) + 0.3 * tempering**2
        parts = distance_given_photometry(field, values, stars)
        fits = [_against(part, measured, error, tempering) for part in parts]
        least = _least_in(measured)
        total = sum(fit.chance for fit in fits) + least
        shares = [fit.chance / total for fit in fits]
        weighed = list(zip(shares, fits, strict=True))
        force = reduce(np.add, (share * fit.score / np.sqrt(fit.variance) for share, fit in weighed))
        weight = reduce(np.add, (share / fit.variance for share, fit in weighed))
        if self.observed_information:  # doubt about which stars are outliers costs information (Louis 1982)
            lost = sum(share * fit.score**2 / fit.variance for share, fit in weighed) - force**2
            weight = np.maximum(weight - lost, 0)
        true = {column: known.mean for column, known in field.relation.true_values(values, stars).items()}
        lever = LN_DISTANCE_PER_MAG * fits[0].predicted
        slopes: dict[str, Number] = {key: lever * column for key, column in field.relation.columns(stars, true).items()}
        slopes |= {key: -MAS_PER_MICROARCSEC * column for key, column in field.distance.offset.columns(stars).items()}
        counted = clusters.share_of(stars) if field.distance.in_clusters else 1.0
        if field.distance.in_clusters:
            force = counted * force
            weight = counted * weight
            slopes = {key: clusters.averaged(slope, stars) for key, slope in slopes.items()}
        if holds_noise:
            return Equations(force, weight, slopes, {}, fits[0].score)
        excess = sum(share * (fit.score**2 - 1) / fit.variance for share, fit in weighed)
        by_factor = values["f_parallax"] * stars["parallax_err"] ** 2 * excess
        noise = {} if field.distance.in_clusters else {"f_parallax": by_factor}
        # Through the density of distances a scatter also moves its stars, so its score is taken by differences.
        nudge = _NUDGES[self.precision]
        for key in (key for key in field.scatter.widths if key in self.noise.sources):
            nudged = distance_given_photometry(field, {**values, key: values[key] + nudge}, stars)
            after = sum(_against(part, measured, error, 0).chance for part in nudged) + least
            noise[key] = counted * np.log(after / total) / nudge
        if field.scatter.outliers:
            outliers = values["outlier_share"]
            noise["outlier_share"] = (shares[-1] - parts[-1].weight) / (outliers * (1 - outliers) + 1e-12)
        return Equations(force, weight, slopes, noise, fits[0].score)

    def _anchor(self, name: str, values: Values) -> Equations:
        rows = self.anchors[name].rows(values)
        residual = rows.residual * np.sqrt(rows.weight)
        noise = {key: values[key] * (residual**2 - 1) * rows.weight for key in rows.noise}
        return Equations(rows.residual * rows.weight, rows.weight, rows.slopes, noise, residual)

    def step(self, holds_noise: bool = False, tempering: float = 0.0) -> None:
        """Take one scoring step in the coefficients and, unless that is held, in the noise."""
        linear = self.linear
        noise = self.noise
        values = self.values
        named = len(self.linear.priors)
        self.equations = {name: self._campaign(name, values, tempering, holds_noise) for name in self.stars}
        self.equations |= {name: self._anchor(name, values) for name in self.anchors}
        gradient = 0 * linear.scores
        information = 0 * linear.precision
        for name, own in self.equations.items():
            slopes = linear.stacked(own.slopes, own.force.shape)
            weighted = slopes * own.weight[:, None]
            gradient[:, :named] += np.matvec(slopes, own.force)
            information[:, :named, :named] += weighted @ slopes.mT
            if name in self.modes and len(modes := self.modes[name]) and tempering < 0.1:
                gradient[:, named:] += own.force @ modes.T
                information[:, :named, named:] += weighted @ modes.T
                information[:, named:, named:] += _weighted_products(modes, own.weight)
        information[:, named:, :named] = information[:, :named, named:].mT
        linear.step(gradient, information)
        if not holds_noise:
            scores = np.concatenate(
                [noise.stacked(own.noise, own.force.shape) for own in self.equations.values()], axis=-1
            )
            noise.step(scores.sum(axis=-1), scores @ scores.mT)


class _ComponentFit(NamedTuple):
    chance: np.ndarray  # its weighted density at the measured parallax
    score: np.ndarray
    variance: np.ndarray
    predicted: np.ndarray  # the parallax


def _least_in(array: np.ndarray) -> float:
    """A floor for what must stay positive in the array's precision."""
    return 1e-300 if array.dtype == np.float64 else 1e-35


def _against(part: DistanceEstimate, measured: np.ndarray, error: Array, tempering: float) -> _ComponentFit:
    spread = np.sqrt(part.variance + tempering**2)
    photometric = np.exp(-np.clip(part.mean, -8, 8))
    scale = spread / error
    seen = scale * measured
    expected = scale * photometric
    root = np.sqrt(1 + seen**2)
    # The difference of their inverse hyperbolic sines, with one logarithm: it takes a third of the time.
    score = np.log(np.maximum(seen + root, _least_in(measured)) / (expected + np.sqrt(1 + expected**2))) / spread
    chance = part.weight * (np.exp(-(score**2) / 2) + 1e-30) / root
    return _ComponentFit(chance, score, error**2 + (spread * photometric) ** 2, photometric)


def _weighted_products(modes: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Σ_stars weight × mode × mode, as (catalogues, modes, modes), in one matrix product."""
    rows, columns = np.triu_indices(len(modes))
    products = np.empty((len(weight), len(modes), len(modes)))
    products[:, rows, columns] = products[:, columns, rows] = weight @ (modes[rows] * modes[columns]).T
    return products
