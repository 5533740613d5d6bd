"""The pilot fit of the colours of stars in several bands, for each catalogue of a batch. It needs no distance."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from simulator.catalogue import Batch, Stars
from simulator.components.colours import (
    PILOT_EBV,
    ColourPosterior,
    Factors,
    Metallicity,
    as_row,
)
from simulator.components.photometry import Photometry
from simulator.components.population import photometry_of
from simulator.components.small_matrices import Factorised, dot
from simulator.design import Design
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.physics import Array, Values
from simulator.pilot.populations import PopulationFit
from simulator.pilot.scoring import ParameterGroup
from simulator.systems.equations import systems_of
from simulator.systems.indicators import STARS

# The extra error of every measurement at each step, in mag. While it is positive, the fit holds the noise fixed.
_TEMPERING = (0.3, 0.08, 0.02, *[0.0] * 6)
_DIFFERENCE_STEP = 1e-3  # in a prior's normal score
_LONGEST_STEPS = (6.0, 2.0)  # in normal scores, while tempered and afterwards
_LOADINGS = (0, 1, 3, 4)  # the unknowns whose loadings depend on parameters: all but the grey shift
_GREY = 2


class _Sample(NamedTuple):
    photometry: Photometry
    stars: Stars
    metallicity: Metallicity


def _flattened(factors: Factors, regressors: list[str]) -> Array:
    """Return the factors as (..., numbers): the means, the loadings, the floors, and the outliers' two parameters."""
    by_measurement = [factors.means[key] for key in regressors]
    by_measurement += [factors.strip, factors.metallicity, factors.dust, factors.per_R_V_sd, factors.floor]
    parts = [*by_measurement, factors.outlier_variance, factors.outlier_share]
    batch = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return np.concatenate([np.broadcast_to(part[..., 0], (*batch, part.shape[-2])) for part in parts], axis=-1)


class _Linearised:
    """One population's colours about the present fit, as a Gaussian of precision P for each star and component.

    Arrays are (catalogues, ..., n), where n runs over the stars as ordinary ones and then as outliers. Derivatives are
    with respect to the numbers of `_flattened`.
    """

    def __init__(
        self,
        given: ColourPosterior,
        loadings: list[Array],
        regressors: list[Array],
        metallicity: Metallicity,
        valid: Array,
    ) -> None:
        shape = given.weight.shape

        def joined(array: Array) -> Array:
            return np.concatenate(list(np.broadcast_to(array, (*shape[:2], array.shape[-2], shape[-1]))), axis=-1)

        probability = as_row(given.outlier_probability)
        self.responsibility = joined(np.stack([1 - probability, probability]) * as_row(valid))
        self.regressors = np.concatenate([joined(column) for column in regressors], axis=1)
        law_scale = np.asarray(given.precisions[-1]) ** -0.5
        scales = [np.ones((1, 1)), as_row(metallicity.variance + 1e-12) ** 0.5, np.ones((1, 1)), law_scale]
        self.scales = np.concatenate([joined(scale) for scale in scales], axis=1)
        strip, metals, grey, dust, law = loadings
        metals = (metals + grey * as_row(metallicity.per_dex)) * scales[1]
        loadings = [joined(loading) for loading in (strip, metals, grey, dust, law * law_scale)]
        self.loadings = [loadings[k] for k in _LOADINGS]
        self.weight = joined(given.weight)
        self.weighted = [self.weight * loading for loading in loadings]
        rows = [[dot(weighted, loading) for loading in loadings[: i + 1]] for i, weighted in enumerate(self.weighted)]
        matrix = Factorised([[*row[:-1], row[-1] + (i != _GREY)] for i, row in enumerate(rows)])
        self.gains = matrix.solve(self.weighted)  # d posterior mean of each unknown / d measurement
        residual = joined(given.residual)
        unknowns = [dot(gain, residual) for gain in self.gains]
        self.unknowns = [unknowns[k] for k in _LOADINGS]
        fitted = sum(loading * unknown for loading, unknown in zip(loadings, unknowns, strict=True))
        self.scores = self.weight * (residual - fitted)  # P times the residuals

    def score_and_information(self, outlier_share: Array) -> tuple[Array, Array]:
        """Return the exact score, and the Fisher information if it were known which stars are outliers."""
        share, scores, scales = self.responsibility, self.scores, self.scales
        count, rows, n = scores.shape
        precision = -np.einsum("kcjn,kcmn->cjmn", np.array(self.weighted), np.array(self.gains))
        precision[:, range(rows), range(rows)] += self.weight
        gains = np.stack([self.gains[k] for k in _LOADINGS], axis=1)  # P times each loading
        is_outlier = np.arange(n) >= n // 2

        def summed(first: Array, second: Array) -> Array:
            """Return Σ_n responsibility × first × second, as (catalogues, *first's axes, *second's axes)."""
            total = first.reshape(count, -1, n) * share @ second.reshape(count, -1, n).mT
            return total.reshape(count, *first.shape[1:-1], *second.shape[1:-1])

        def block(array: Array, axes: tuple[int, ...]) -> Array:
            """Return a (catalogues, a, b, c, d) array, with its last axes in the order `axes`, as a matrix."""
            ordered = array.transpose(0, *axes)
            return ordered.reshape(count, ordered.shape[1] * ordered.shape[2], -1)

        # A loading acts as a mean whose regressor is the fitted unknown, which the curvature's regressors resemble.
        regressors = np.concatenate([self.regressors, scales * np.concatenate(self.unknowns, axis=1)], axis=1)
        of_regressors = block(summed(regressors[:, :, None] * regressors[:, None], precision), (1, 3, 2, 4))
        scaled_gains = scales[:, :, None] * gains
        of_loadings = block(summed(scaled_gains, scaled_gains), (3, 2, 1, 4))
        by_component = np.stack([share[:, 0], share[:, 0] * is_outlier], axis=1)
        mixed = np.einsum("cjmn,cin,ckmn->cikjm", precision, by_component, scaled_gains, optimize=True)
        mixed = np.concatenate([mixed[:, 0], mixed[:, 1].sum(axis=-1, keepdims=True)], axis=-1).reshape(
            count, -1, rows + 1
        )
        squares = (precision**2).reshape(count, -1, n) @ by_component.mT / 2
        all_stars, outliers = np.moveaxis(squares.reshape(count, rows, rows, 2), -1, 0)
        with_outliers = outliers.sum(axis=-1, keepdims=True)
        of_noise = np.block([[all_stars, with_outliers], [with_outliers.mT, with_outliers.sum(axis=1, keepdims=True)]])

        noise_scores = (scores**2 - precision[:, range(rows), range(rows)]) / 2 @ by_component.mT
        linear_scores = summed(regressors, scores)
        linear_scores[:, -len(_LOADINGS) :] -= np.matvec(scaled_gains, share)
        ordinary, outlying = np.split(share[:, 0], 2, axis=1)
        share_scores = outlying / (outlier_share + 1e-12) - ordinary / (1 - outlier_share)
        parts = [linear_scores, noise_scores[..., 0], noise_scores[..., 1].sum(axis=1)]
        score = np.hstack([part.reshape(count, -1) for part in (*parts, share_scores.sum(axis=1))])
        information = np.zeros((*score.shape, score.shape[1]))
        linear = of_regressors.shape[1]
        means = linear - of_loadings.shape[1]
        information[:, means:-1, means:-1] = np.block([[of_loadings, mixed], [mixed.mT, of_noise]])
        information[:, :linear, :linear] += of_regressors
        information[:, -1, -1] = np.sum(share_scores**2, axis=1)
        return score, information

    def offset_slopes(self) -> Array:
        """Return d magnitude offset / d each of the means and loadings, as (catalogues, numbers, stars)."""
        grey = self.gains[_GREY]
        slopes = [column[:, None] * grey for column in np.moveaxis(self.regressors, 1, 0)]
        for scale, loading, unknown in zip(np.moveaxis(self.scales, 1, 0), self.loadings, self.unknowns, strict=True):
            slopes.append(scale[:, None] * (grey * unknown + dot(grey, loading) * self.scores))
        return np.add(*np.split(self.responsibility * np.concatenate(slopes, axis=1), 2, axis=-1))


class ColourFit:
    """Fisher scoring in the parameters of the colours and the dust, which are the `group`."""

    def __init__(self, model: Model, design: Design, batch: Batch) -> None:
        self.model = model
        populations = PopulationFit(model, design, batch)
        populations.fit_measurements()
        # The colours do not depend on Z_W, and a guess at it could leave a negative variance in `with_columns`.
        self._other_values: dict[str, Array | float] = {**populations.hyperparameters.values}
        self._other_values |= dict.fromkeys(model.free_among(["Z_W"]), 0.0)
        photometries: dict[str, Photometry] = {name: photometry_of(model, name) for name in model.populations}
        stars = dict(populations.prepared)
        if model.ladder and (ladder := design[HOSTS].ladder):
            indicator = systems_of(model, ladder).indicators[STARS]
            photometries[HOSTS], stars[HOSTS] = indicator.photometry, indicator.rows | batch[HOSTS]
        self._samples = {
            name: _Sample(
                photometry, stars[name], photometry.metallicity(model.values(self._other_values), stars[name])
            )
            for name, photometry in photometries.items()
        }
        self._valid = {name: batch[name]["valid"] for name in photometries}
        self.group = ParameterGroup(model, model.colour_parameters, populations.size)
        for name, sample in self._samples.items():
            pilot = np.where(self._valid[name], sample.stars[PILOT_EBV], np.nan)
            self.group.start_at({f"{name}.sigma_EBV": np.nanstd(pilot, axis=1)})
        for tempering in _TEMPERING if self.group.priors else ():
            self._step(tempering)

    @property
    def values(self) -> Values:
        return self.model.values(self._other_values | self.group.values)

    def _stepped_values(self) -> Values:
        """Return the values as (steps, catalogues, 1): as they are, and with each normal score raised, then lowered."""
        count = len(self.group.priors)
        steps = _DIFFERENCE_STEP * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        stepped = {}
        for i, (name, prior) in enumerate(self.group.priors.items()):
            three = prior.from_normal(
                self.group.scores[:, [i]] + _DIFFERENCE_STEP * np.array([0, 1, -1])[:, None, None]
            )
            stepped[name] = three[np.sign(steps[:, i]).astype(int)]
        return self.model.values(stepped)

    def _linearised(self, tempering: float = 0.0) -> Iterator[tuple[str, _Linearised, Factors, Array]]:
        """Yield each population's linearisation, its factors, and those flattened at each of `_stepped_values`."""
        values, stepped = self.values, self._stepped_values()
        for name, (photometry, stars, metallicity) in self._samples.items():
            colours = photometry.colours
            assert colours
            factors = colours.factors(values)
            stars = stars | {"mW": np.broadcast_to(stars["mW"], self._valid[name].shape)}
            given = colours.marginalise(factors._replace(floor=factors.floor + tempering**2), stars, metallicity)
            regressors = colours.measured_regressors(stars, metallicity.mean)
            linearised = _Linearised(
                given, colours.loadings(factors), list(regressors.values()), metallicity, self._valid[name]
            )
            yield name, linearised, factors, _flattened(colours.factors(stepped), list(regressors))

    def _step(self, tempering: float) -> None:
        """Take one scoring step. A variance that the data would put below zero also gets its observed curvature."""
        group = self.group
        gradient, information, curvature = 0 * group.scores, 0 * group.precision, 0 * group.scores
        for _, linearised, factors, flattened in self._linearised(tempering):
            score, of_factors = linearised.score_and_information(factors.outlier_share[..., 0])
            centre, (raised, lowered) = flattened[0], np.split(flattened[1:], 2)
            jacobian = np.moveaxis(raised - lowered, 0, 1) / (2 * _DIFFERENCE_STEP)
            gradient += np.matvec(jacobian, score)
            information += jacobian @ of_factors @ jacobian.mT
            curvature -= np.matvec(np.moveaxis(raised + lowered - 2 * centre, 0, 1), score) / _DIFFERENCE_STEP**2
        curvatures, axes = np.linalg.eigh(np.nan_to_num(information))  # some are negative far from the mode
        information = axes * np.abs(curvatures)[:, None] @ axes.mT
        is_free = np.array([not (tempering and _is_noise(name)) for name in group.priors])
        information = (information + np.maximum(curvature, 0)[..., None] * np.eye(len(is_free))) * np.outer(
            is_free, is_free
        )
        chain = group.chain
        gradient = np.where(is_free, gradient, group.scores)
        group.step(gradient / chain, information / (chain[:, None] * chain[..., None]), _LONGEST_STEPS[not tempering])

    def with_columns(self, batch: Batch) -> Batch:
        """Return the batch with what the fitted colours add to each star's magnitude and to its variance."""
        values = self.values
        columns = {
            name: sample.photometry.colour_columns(values, sample.stars) for name, sample in self._samples.items()
        }
        return {name: stars | columns.get(name, {}) for name, stars in batch.items()}

    def offset_slopes(self) -> dict[str, Array]:
        """Return d magnitude offset / d normal score for each population, as (catalogues, parameters, stars)."""
        slopes = {}
        for name, linearised, _, flattened in self._linearised():
            by_factor = linearised.offset_slopes()
            raised, lowered = np.split(flattened[1:, :, : by_factor.shape[1]], 2)
            slopes[name] = np.moveaxis(raised - lowered, 0, 1) / (2 * _DIFFERENCE_STEP) @ by_factor
        return slopes


def _is_noise(name: str) -> bool:
    return name.startswith(("floor[", "colour_outlier_", "strip_scatter", "R_V_scatter")) or name.endswith("sigma_EBV")
