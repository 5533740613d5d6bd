"""A quick robust fit of the conditional model to every catalogue of a batch. The network learns what it gets wrong.

It takes each parallax as a mixture of Gaussians, after a transformation that makes its variance constant.
"""

from collections import defaultdict
from functools import reduce
from typing import NamedTuple

import numpy as np

from sbi_pipeline.compression.equations import AnchorEquations
from sbi_pipeline.compression.scoring import Block
from simulator import physics
from simulator.catalogue import Batch, Stars
from simulator.design import Design
from simulator.model.description import SHARED, Model
from simulator.physics import LN_DISTANCE_PER_MAG, MAS_PER_MICROARCSEC, Array, Values
from simulator.pieces import astrometry, metallicity, sky_errors
from simulator.pieces.photometry import DistanceEstimate, distance_given_photometry, in_context
from simulator.pieces.relation import relation_of

# Further scatter in ln d at each step. While there is any, the fit is still far off and holds the noise fixed.
# The outliers' scatter is the last to settle.
_LENIENCE = (0.5, 0.3, 0.15, 0.05, *[0.0] * 8)
_NUDGE = 1e-5  # mag


class Equations(NamedTuple):
    """One population's part in a step, each as (catalogues, stars)."""

    force: np.ndarray  # residual / variance
    weight: np.ndarray
    slopes: dict[str, Array]  # d prediction / d coefficient
    noise: dict[str, Array]  # d log-likelihood / d noise parameter
    residual: np.ndarray  # in σ


class ConditionalFit:
    """`blocks` hold the metallicities' line, the noise, and the coefficients with the sky's patterns."""

    def __init__(self, model: Model, design: Design, batch: Batch) -> None:
        self.model, size = model, len(next(iter(batch.values()))["mW"])
        self.stars = {name: self._prepared(name, design[name].template or {}, batch[name]) for name in model.campaigns}
        self.anchors = {name: AnchorEquations(model, name, batch[name], design[name]) for name in model.anchors}
        self.modes = self._sky_modes()
        terms = [term for name in model.populations for term in model.linear_terms(name)]
        relations = [relation_of(model, name) for name in model.populations]
        coefficients = [*SHARED, *(t.coefficient for t in terms), *(f"{name}.mu" for name in model.anchors)]
        coefficients += [key for relation in relations for key in (relation.zero_point, relation.slope)]
        noise = ["f_parallax", *(f"{name}.sigma_int" for name in model.populations)]
        noise += ["outlier_share", "outlier_scatter"] if model.outliers else []
        self.line = Block(model, [key for t in terms for key in (t.mu, t.sigma, t.gradient) if key], size)
        self.noise = Block(model, noise, size)
        self.linear = Block(model, coefficients, size, model.sky_errors.modes if model.sky_errors else 0)
        self.blocks = self.line, self.noise, self.linear
        self.in_context = {name: in_context(model, name, batch[name]) for name in model.anchors} | self.stars
        self.equations: dict[str, Equations] = {}
        for _ in range(3 if self.line.priors else 0):
            self._step_line()
        self._start()
        for number, lenience in enumerate(_LENIENCE, 1):
            self._step(lenience)
            if self.line.priors and len(_LENIENCE) - number in (1, 2):
                self._step_line()
        spreads = dict.fromkeys(self.line.sources[t.sigma] for t in terms if t.sigma in self.line.sources)
        moved = {name: self._after_raising(name) for name in spreads}
        self._step(0)
        # How the coefficients' scores move with one standard deviation of each spread, to which Z_W is tied.
        self.drifts = {name: (own - self.linear.scores)[:, : len(self.linear.priors)] for name, own in moved.items()}

    def _after_raising(self, spread: str) -> np.ndarray:
        """The coefficients' scores after the next step, had this parameter been a standard deviation higher."""
        before, at = [block.scores.copy() for block in self.blocks], list(self.line.priors).index(spread)
        self.line.scores[:, at] += self.line.precision[:, at, at] ** -0.5
        self._step(0)
        after = self.linear.scores
        for block, scores in zip(self.blocks, before, strict=True):
            block.scores = scores
        return after

    def _prepared(self, name: str, template: Stars, stars: Stars) -> Stars:
        """What every catalogue shares stays one row."""
        drawn = ["parallax", *(term.column for term in self.model.linear_terms(name))]
        return in_context(self.model, name, template | {key: stars[key] for key in drawn if key in stars})

    def _sky_modes(self) -> dict[str, np.ndarray]:
        if not self.model.sky_errors:
            return {name: np.zeros((0, len(stars["mW"]))) for name, stars in self.stars.items()}
        l, b = (np.concatenate([stars[key] for stars in self.stars.values()]) for key in "lb")
        modes, variance = sky_errors.strongest_modes(self.model.sky_errors, l, b)
        ends = np.cumsum([len(stars["mW"]) for stars in self.stars.values()])[:-1]
        for stars, own in zip(self.stars.values(), np.split(variance, ends), strict=True):
            stars["sky_variance"] = own
        return dict(zip(self.stars, np.split(modes, ends, axis=1), strict=True))

    @property
    def values(self) -> Values:
        return self.model.values({name: value for block in self.blocks for name, value in block.values.items()})

    def _step_line(self) -> None:
        """The parallaxes bear on a spread too, since it sets how much of each star's own measurement is real."""
        line, values, spreads = self.line, self.values, defaultdict[str, Array](float)
        gradient, information = 0 * line.scores, 0 * line.precision
        for name, stars in self.in_context.items():
            for term in (term for term in self.model.linear_terms(name) if term.measured != "absent"):
                if not line.sources.keys() & set(term):
                    continue
                residual, variance = metallicity.about_the_mean(term, values, stars)
                weight = np.broadcast_to(metallicity.is_known(term, stars) / variance, residual.shape)
                mean = line.stacked({term.mu: 1.0, term.gradient or "": stars.get("beyond_sun", 0)}, residual.shape)
                gradient += np.matvec(mean, weight * residual)
                information += mean * weight[:, None] @ mean.mT
                if source := line.sources.get(term.sigma):  # the score and the information of its square
                    spreads[source] += np.sum([weight * (weight * residual**2 - 1), weight**2], axis=-1) / 2
                if source and name in self.stars and (own := self.equations.get(name)):
                    lever = own.slopes[relation_of(self.model, name).zero_point] * values[term.coefficient]
                    slope = lever * residual * (metallicity.error_of(term, stars) * weight) ** 2
                    spreads[source] += np.sum([own.force * slope, own.weight * slope**2], axis=-1)
        line.step(gradient, information, longest=6)
        for source, (score, precision) in spreads.items():
            line.set_spread(source, values[source][:, 0] ** 2 + score / precision, precision**-0.5)

    def _start(self) -> None:
        """Each zero-point from its nearer stars."""
        for name, stars in sorted(self.stars.items(), key=lambda item: len(item[1]["mW"])):
            relation, values = relation_of(self.model, name), self.values
            excess = stars["mW"] - relation.at(values, stars["logP"])
            near = np.argsort(np.atleast_2d(excess)[0])[: max(len(stars["mW"]) // 5, 1)]
            modulus = physics.distance_modulus(-np.log(np.maximum(stars["parallax"], stars["parallax_err"])))
            guess = np.ravel(values[relation.zero_point]) + np.median((excess - modulus)[:, near], axis=1)
            self.linear.start_at({relation.zero_point: guess})

    def _campaign(self, name: str, values: Values, lenience: float) -> Equations:
        model, stars = self.model, self.stars[name]
        amplitudes = self.linear.scores[:, len(self.linear.priors) :]
        measured = astrometry.corrected_parallax(values, stars) - amplitudes @ self.modes[name]
        error = astrometry.parallax_error(values, stars) + 0.3 * lenience**2
        parts = distance_given_photometry(model, name, values, stars)
        chances, scores, variances, predicted = zip(
            *(_against(part, measured, error, lenience) for part in parts), strict=True
        )
        total = sum(chances) + 1e-300
        shares = [chance / total for chance in chances]
        force = reduce(np.add, (p * score / np.sqrt(v) for p, score, v in zip(shares, scores, variances, strict=True)))
        weight = reduce(np.add, (share / variance for share, variance in zip(shares, variances, strict=True)))
        relation, lever = relation_of(model, name), LN_DISTANCE_PER_MAG * predicted[0]
        slopes = {relation.zero_point: lever, relation.slope: lever * relation.from_pivot(stars["logP"])}
        slopes |= {t.coefficient: lever * metallicity.true_value(t, values, stars)[0] for t in model.linear_terms(name)}
        excess = [share * (score**2 - 1) / v for share, score, v in zip(shares, scores, variances, strict=True)]
        noise = {"f_parallax": values["f_parallax"] * stars["parallax_err"] ** 2 * sum(excess)}
        # Through the density of distances a scatter also moves its stars, so its score is taken by differences.
        for key in (f"{name}.sigma_int", "outlier_scatter") if not lenience else ():
            if key in self.noise.sources:
                nudged = distance_given_photometry(model, name, {**values, key: values[key] + _NUDGE}, stars)
                after = sum(_against(part, measured, error, 0)[0] for part in nudged) + 1e-300
                noise[key] = np.log(after / total) / _NUDGE
        if model.outliers:
            share = values["outlier_share"]
            noise["outlier_share"] = (shares[1] - parts[1].weight) / (share * (1 - share) + 1e-12)
        return Equations(force, weight, slopes | {"parallax_offset": -MAS_PER_MICROARCSEC}, noise, scores[0])

    def _anchor(self, name: str, values: Values) -> Equations:
        rows, key = self.anchors[name].rows(values), f"{name}.sigma_int"
        residual = rows.residual * np.sqrt(rows.weight)
        noise = {key: values[key] * (residual**2 - 1) * rows.weight}
        return Equations(rows.residual * rows.weight, rows.weight, rows.slopes, noise, residual)

    def _step(self, lenience: float) -> None:
        linear, noise, values, named = self.linear, self.noise, self.values, len(self.linear.priors)
        self.equations = {name: self._campaign(name, values, lenience) for name in self.stars}
        self.equations |= {name: self._anchor(name, values) for name in self.anchors}
        gradient, information = 0 * linear.scores, 0 * linear.precision
        for name, own in self.equations.items():
            slopes = linear.stacked(own.slopes, own.force.shape)
            weighted = slopes * own.weight[:, None]
            gradient[:, :named] += np.matvec(slopes, own.force)
            information[:, :named, :named] += weighted @ slopes.mT
            if name in self.modes and len(modes := self.modes[name]) and lenience < 0.1:
                gradient[:, named:] += own.force @ modes.T
                information[:, :named, named:] += weighted @ modes.T
                information[:, named:, named:] += _weighted_products(modes, own.weight)
        information[:, named:, :named] = information[:, :named, named:].mT
        linear.step(gradient, information)
        if not lenience:
            scores = np.concatenate(
                [noise.stacked(own.noise, own.force.shape) for own in self.equations.values()], axis=-1
            )
            noise.step(scores.sum(axis=-1), scores @ scores.mT)


def _against(
    part: DistanceEstimate, measured: np.ndarray, error: Array, lenience: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A component's weighted density at the measured parallax, its score and variance, and the parallax predicted."""
    spread, photometric = np.sqrt(part.variance + lenience**2), np.exp(-np.clip(part.mean, -8, 8))
    scale = spread / error
    score = (np.arcsinh(scale * measured) - np.arcsinh(scale * photometric)) / spread
    chance = part.weight * (np.exp(-(score**2) / 2) + 1e-30) / np.sqrt(1 + (scale * measured) ** 2)
    return chance, score, error**2 + (spread * photometric) ** 2, photometric


def _weighted_products(modes: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Σ_stars weight × mode × mode, as (catalogues, modes, modes), in one matrix product."""
    rows, columns = np.triu_indices(len(modes))
    products = np.empty((len(weight), len(modes), len(modes)))
    products[:, rows, columns] = products[:, columns, rows] = weight @ (modes[rows] * modes[columns]).T
    return products
