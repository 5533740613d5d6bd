"""The summaries and targets of a model of several bands.

The colours are fitted first, since they need no distance. At that fit each star has one magnitude, and the usual
summaries apply. Their parameters are called grey here. Each grey coefficient's target is measured from where the
colour parameters put it, so that the two sets of targets are nearly independent.
"""

from dataclasses import dataclass, replace

import numpy as np

from sbi_pipeline.compression.conditional import ConditionalSummaries, JointWhitening
from sbi_pipeline.compression.summaries import Summaries
from sbi_pipeline.compression.whitening import Whitening
from simulator.model.priors import Prior
from simulator.physics import Array, Values
from simulator.pilot.colours import ColourFit
from simulator.pilot.equations import Linearisation

_MAX_SCORE = 8.0  # a prior's normal score is resolved up to about here


def _score(prior: Prior, value: Array) -> Array:
    return np.clip(prior.to_normal(value), -_MAX_SCORE, _MAX_SCORE)


@dataclass(frozen=True)
class BandWhitening:
    """A map from parameters to the grey targets, followed by the colours' targets.

    The normal scores of the grey `coefficients` move by `response` @ (the colours' normal scores − `fitted`).
    """

    grey: Whitening | JointWhitening
    colours: JointWhitening
    coefficients: list[str]
    response: np.ndarray  # (catalogues, coefficients, colour parameters)
    fitted: np.ndarray

    def _moved(self, values: Values, sign: int) -> tuple[dict[str, Array], Array]:
        """Return the values with the response added or removed, and log |d new values / d old values|."""
        scores = np.stack([_score(prior, values[name]) for name, prior in self.colours.priors.items()], axis=-1)
        shifts = sign * np.matvec(self.response, scores - self.fitted)
        moved = dict(values)
        log_jacobian = np.zeros(shifts.shape[:-1])
        for name, shift in zip(self.coefficients, np.moveaxis(shifts, -1, 0), strict=True):
            prior = self.grey.priors[name]
            old = _score(prior, values[name])
            new = np.clip(old + shift, -_MAX_SCORE, _MAX_SCORE)
            moved[name] = prior.from_normal(new)
            log_jacobian += np.log(prior.slope(new) / prior.slope(old))
        return moved, log_jacobian

    def to_targets(self, values: Values) -> np.ndarray:
        grey = self.grey.to_targets(self._moved(values, -1)[0])
        return np.concatenate([grey, self.colours.to_targets(values)], axis=-1)

    def from_targets(self, targets: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the parameters, and log |d targets / d parameters|."""
        grey, of_grey = self.grey.from_targets(targets[..., : len(self.grey.priors)])
        colours, of_colours = self.colours.from_targets(targets[..., len(self.grey.priors) :])
        values, of_the_move = self._moved(grey | colours, 1)
        return values, of_grey + of_colours - of_the_move

    def _states(self) -> list[np.ndarray]:
        return [self.grey.state(), self.colours.state(), self.response.reshape(len(self.fitted), -1), self.fitted]

    def state(self) -> np.ndarray:
        """Return the numbers that define each catalogue's map, as (catalogues, numbers)."""
        return np.hstack(self._states())

    def with_state(self, state: np.ndarray) -> "BandWhitening":
        ends = np.cumsum([part.shape[1] for part in self._states()])
        grey, colours, response, fitted = np.split(state, ends[:-1], axis=1)
        return replace(
            self,
            grey=self.grey.with_state(grey),
            colours=self.colours.with_state(colours),
            response=response.reshape(len(state), *self.response.shape[1:]),
            fitted=fitted,
        )


def _joint_step(colours: ColourFit, grey: Linearisation) -> tuple[Array, Array, Array]:
    """Add what the distances say of the colour parameters, such as the grey part of the extinction.

    Return the mean and covariance of their normal scores, and the response of the grey unknowns to those scores.
    """
    precision = colours.group.precision.copy()
    score = 0 * colours.group.scores
    mixed = np.zeros((*grey.covariance.shape[:2], score.shape[1]))
    for name, shifts in colours.offset_slopes().items():
        rows = grey.rows[name]
        columns = rows.of_shifts(shifts)
        weighted = columns * np.atleast_2d(rows.weight)[:, None]
        score += np.matvec(columns, rows.score)
        precision += weighted @ columns.mT
        mixed += rows.design @ weighted.mT
    response = -grey.covariance @ mixed
    # The grey covariance is from a slightly different step, so the distances could seem to remove information.
    added, axes = np.linalg.eigh(precision + mixed.mT @ response - colours.group.precision)
    covariance = np.linalg.inv(colours.group.precision + axes * np.maximum(added, 0)[:, None] @ axes.mT)
    return colours.group.scores + np.matvec(covariance, score), (covariance + covariance.mT) / 2, response


class BandSummaries:
    """The summaries and the whitening of a batch of catalogues in several bands.

    `table` is (catalogues, columns): the colour parameters' centres and log scales, and then the `grey` table.
    """

    def __init__(self, colours: ColourFit, grey: Summaries | ConditionalSummaries) -> None:
        self.grey = grey
        self.features = grey.features
        self.residuals = grey.residuals
        linearisation = grey.linearisation()
        centre, covariance, response = _joint_step(colours, linearisation)
        of_colours = JointWhitening(colours.group.priors, centre, np.linalg.cholesky(covariance))
        priors, names = grey.whitening.priors, linearisation.names
        per_score = [priors[name].slope(grey.whitening.centre[:, list(priors).index(name)]) for name in names]
        response = response[:, : len(names)] / np.transpose(per_score).reshape(len(centre), -1, 1)
        self.whitening = BandWhitening(grey.whitening, of_colours, names, response, colours.group.scores)
        scales = np.diagonal(of_colours.factor, axis1=1, axis2=2)
        self.table = np.hstack([centre, np.log(scales), grey.table]).astype(np.float32)
