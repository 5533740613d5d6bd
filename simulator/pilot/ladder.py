"""The pilot fit's treatment of a ladder's upper rungs, which ignores how the hosts were selected."""

from functools import partial

import numpy as np

from simulator.catalogue import Stars
from simulator.design import Sample
from simulator.model.description import Model
from simulator.physics import Array
from simulator.pilot import steps
from simulator.pilot.scoring import ParameterGroup
from simulator.systems.equations import coefficients_at, systems_of, with_moduli
from simulator.systems.indicators import STARS
from simulator.systems.reduction import reduction_of, root_of

_STEPS = 6
_DAMPING = 1.0  # a precision that holds the directions which the ladder alone leaves free


class ReducedLadders:
    """A batch of ladders, each reduced to a few measurements: `measured` ~ N(`root` @ coefficients, I).

    `magnitudes` is (catalogues, rows), and `noise` holds the parameters of the indicators that are not Gaussian.
    """

    def __init__(self, model: Model, batch: Stars, sample: Sample) -> None:
        assert sample.ladder
        self.model = model
        self.systems = systems = systems_of(model, sample.ladder)
        self.magnitudes = systems.stacked(batch)
        keys = [key for indicator in systems.non_gaussian.values() for key in steps.noise_keys(indicator)]
        self.noise = ParameterGroup(model, keys, len(self.magnitudes))
        self.reduction = reduction_of(systems, False)
        self.root = self.reduction.root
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
        """Return the score and the information of the coefficients and the free moduli, which are the `unknowns`."""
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
            distribution = partial(indicator.distribution, rows=rows)
            observed = indicator.photometry.observed(self._batch)
            by_row = distribution(values).responsibilities(observed)
            columns, membership = systems.columns[systems.slices[key]], systems.membership[systems.slices[key]]
            design = np.hstack([columns, membership])
            score += by_row.score @ design
            weight = np.broadcast_to(by_row.information, observed.shape)
            self._weights[key] = weight
            information[:, :size] += np.stack([(weight * column) @ design for column in columns.T], axis=1)
            information[:, size:, size:] += (weight @ membership)[..., None] * np.eye(membership.shape[1])
            if steps_noise:
                noise_scores.append(steps.noise_scores(self.noise, distribution, values, observed, by_row.log_density))
        information[:, size:, :size] = information[:, :size, size:].mT
        if steps_noise:
            scores = np.concatenate(noise_scores, axis=-1)
            self.noise.step(scores.sum(axis=-1), scores @ scores.mT)
        return score, information

    def _fit_non_gaussian(self) -> None:
        """Fit by Fisher scoring, and replace the least-squares reduction with the Gaussian expansion about that fit."""
        unknowns = self._start()
        for _ in range(_STEPS):
            score, information = self._normal_equations(unknowns, steps_noise=True)
            step = np.linalg.solve(information + _DAMPING * np.eye(score.shape[1]), score[..., None])[..., 0]
            unknowns = unknowns + step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        score, information = self._normal_equations(unknowns, steps_noise=False)
        size = len(self.systems.names)
        regression = np.linalg.solve(information[:, size:, size:], information[:, size:, :size])
        marginal = information[:, :size, :size] - information[:, :size, size:] @ regression
        self.root, inverse = root_of(marginal, np.diagonal(information, axis1=1, axis2=2)[:, :size])
        self._to_measured = np.concatenate([inverse, -regression @ inverse], axis=1)  # from the unknowns' scores
        self.measured = np.matvec(self.root, unknowns[:, :size]) + np.vecmat(score, self._to_measured)

    def measured_shifts(self, shifts: Array) -> Array:
        """Return how `measured` moves with the stars' magnitudes, for `shifts` of shape (catalogues, shifts, stars)."""
        stars = self.systems.slices[STARS]
        design = np.hstack([self.systems.columns[stars], self.systems.membership[stars]])
        return shifts * self._weights[STARS][:, None] @ design @ self._to_measured
