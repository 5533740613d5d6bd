"""The pilot fit of a ladder's upper rungs, which ignores the hosts' selection unless the supernovae are raw."""

from functools import partial

import numpy as np

from simulator.catalogue import Stars
from simulator.design import Sample
from simulator.measurements import SUPERNOVAE
from simulator.model.description import Model
from simulator.physics import Array
from simulator.pilot import steps
from simulator.pilot.light_curves import LightCurveScoring
from simulator.pilot.scoring import ParameterGroup
from simulator.systems.equations import coefficients_at, supernovae_of, systems_of, with_moduli
from simulator.systems.indicators import STARS
from simulator.systems.reduction import reduction_of, root_of

_STEPS = (1.0,) * 6
# The fraction of each step that is taken with raw supernovae. Full ones would oscillate in the outliers' parameters.
_LIGHT_CURVE_STEPS = (1.0, 1.0, 0.8, 0.7, 0.6, 0.5, 0.4)
_LONGEST_LIGHT_CURVE_STEP = 2.0  # in normal scores or magnitudes; without raw supernovae it is 1
_DAMPING = 1.0  # a ridge for the directions that the ladder leaves free; it is also a normal score's prior precision


class ReducedLadders:
    """A batch of ladders, each reduced to a few measurements: `measured` ~ N(`root` @ coefficients, I).

    `magnitudes` is (catalogues, rows), and `noise` holds the parameters of the indicators that are not Gaussian.
    Raw supernovae are standardised in `magnitudes`. Their selection ties H0 to the parameters of `light_curves`, so
    the normal scores of those follow the coefficients in the measurements.
    """

    def __init__(self, model: Model, batch: Stars, sample: Sample) -> None:
        assert sample.ladder
        self.model = model
        self.systems = systems = systems_of(model, sample.ladder)
        self.magnitudes = systems.stacked(batch)
        keys = [key for indicator in systems.non_gaussian.values() for key in steps.noise_keys(indicator)]
        self.light_curves = None
        self.noise = ParameterGroup(model, keys, len(self.magnitudes))
        self.reduction = reduction_of(systems, False)
        self.root = self.reduction.root
        self.measured = self.magnitudes @ self.reduction.projection
        if systems.has_light_curves:
            part = systems.slices[SUPERNOVAE]
            residuals = self.reduction.residuals(self.magnitudes)[:, part]
            self.light_curves = LightCurveScoring(model, systems, supernovae_of(sample.ladder), batch, residuals)
            self.magnitudes[:, part] -= self.light_curves.standardisation
            self.measured = self.magnitudes @ self.reduction.projection
        if systems.non_gaussian:
            self._batch = batch
            self._weights: dict[str, Array] = {}
            self._fit_non_gaussian()

    def _start(self) -> Array:
        """Return the least-squares coefficients and free moduli, and start the noise parameters from the residuals."""
        systems, root = self.systems, self.reduction.root
        fiducial = coefficients_at(self.model, self.model.values({}))
        precision = root.T @ root + _DAMPING * np.eye(len(root))
        coefficients = fiducial + (self.measured - root @ fiducial) @ root @ np.linalg.inv(precision)
        residuals = self.reduction.residuals(self.magnitudes, coefficients)
        for key, indicator in systems.non_gaussian.items():
            variance = steps.robust_variance(residuals[:, systems.slices[key]])
            steps.start_noise(self.noise, indicator, indicator.rows | self._batch, variance)
        return np.hstack([coefficients, self.reduction.moduli(self.magnitudes, coefficients)])

    def _normal_equations(self, unknowns: Array, steps_noise: bool) -> tuple[Array, Array]:
        """Return the score and the information of the `unknowns`: the coefficients, and then the free moduli.

        The normal scores of the parameters of any raw supernovae come last in both.
        """
        systems = self.systems
        gaussian = reduction_of(systems, True)
        size = len(systems.names)
        coefficients, moduli = np.hsplit(unknowns, [size])
        values = self.model.values(self.noise.values | dict(zip(systems.names, coefficients.T[..., None], strict=True)))
        score = (self.magnitudes @ gaussian.projection - unknowns @ gaussian.root.T) @ gaussian.root
        information = np.tile(gaussian.root.T @ gaussian.root, (len(score), 1, 1))
        noise_scores = []
        for key, indicator in systems.non_gaussian.items():
            rows = with_moduli(systems.rows_of(key) | self._batch, moduli, coefficients)
            columns, membership = systems.columns[systems.slices[key]], systems.membership[systems.slices[key]]
            design = np.hstack([columns, membership])
            if self.light_curves and indicator.light_curves:
                self.prediction = indicator.prediction(values, rows)
                raw = self.light_curves.scores(self.prediction)
                row_scores, weight, cross = raw.of_prediction, raw.weight, raw.cross @ design
            else:
                distribution = partial(indicator.distribution, rows=rows)
                observed = indicator.photometry.observed(self._batch)
                by_row = distribution(values).responsibilities(observed)
                row_scores, weight = by_row.score, np.broadcast_to(by_row.information, observed.shape)
                if steps_noise:
                    noise_scores.append(
                        steps.noise_scores(self.noise, distribution, values, observed, by_row.log_density)
                    )
            score += row_scores @ design
            self._weights[key] = weight
            information[:, :size] += np.stack([(weight * column) @ design for column in columns.T], axis=1)
            information[:, size:, size:] += (weight @ membership)[..., None] * np.eye(membership.shape[1])
        information[:, size:, :size] = information[:, :size, size:].mT
        if noise_scores:
            scores = np.concatenate(noise_scores, axis=-1)
            self.noise.step(scores.sum(axis=-1), scores @ scores.mT)
        if self.light_curves:
            return np.hstack([score, raw.gradient]), np.block([[information, cross.mT], [cross, raw.information]])
        return score, information

    def _fit_non_gaussian(self) -> None:
        """Fit by Fisher scoring, and replace the least-squares reduction with the Gaussian expansion about that fit."""
        unknowns = self._start()
        size, count = len(self.systems.names), unknowns.shape[1]
        group = self.light_curves.group if self.light_curves else ParameterGroup(self.model, (), len(unknowns))
        fractions, longest = (_LIGHT_CURVE_STEPS, _LONGEST_LIGHT_CURVE_STEP) if self.light_curves else (_STEPS, 1.0)
        for fraction in fractions:
            score, information = self._normal_equations(unknowns, steps_noise=True)
            score[:, count:] -= group.scores  # their priors are standard normal
            step = np.linalg.solve(information + _DAMPING * np.eye(score.shape[1]), score[..., None])[..., 0]
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / longest, 1) / fraction
            unknowns = unknowns + step[:, :count]
            group.scores = np.clip(group.scores + step[:, count:], -6, 6)
        score, information = self._normal_equations(unknowns, steps_noise=False)
        kept, moduli = np.r_[:size, count : score.shape[1]], slice(size, count)
        regression = np.linalg.solve(information[:, moduli, moduli], information[:, moduli][..., kept])
        marginal = information[:, kept][..., kept] - information[:, kept][..., moduli] @ regression
        self.root, inverse = root_of(marginal, information[:, kept, kept])
        self._to_measured = np.empty((*score.shape, len(kept)))  # from the unknowns' scores
        self._to_measured[:, kept], self._to_measured[:, moduli] = inverse, -regression @ inverse
        self.measured = np.matvec(self.root, np.hstack([unknowns[:, :size], group.scores]))
        self.measured += np.vecmat(score, self._to_measured)
        group.precision = (self.root.mT @ self.root)[:, size:, size:] + np.eye(len(kept) - size)

    def measured_shifts(self, shifts: Array) -> Array:
        """Return how `measured` moves with the stars' magnitudes, for `shifts` of shape (catalogues, shifts, stars)."""
        stars = self.systems.slices[STARS]
        design = np.hstack([self.systems.columns[stars], self.systems.membership[stars]])
        return shifts * self._weights[STARS][:, None] @ design @ self._to_measured[:, : design.shape[1]]
