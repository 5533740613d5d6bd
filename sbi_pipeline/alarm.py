"""The misfit alarm: does a catalogue look like the simulations that the network learnt from?

Each watched summary is scored twice: on its own, and against what the other summaries predict for it. The
largest score is ranked among those of simulations set aside for the purpose, so the rate of false alarms on
the training distribution is exact whatever the scores' distribution is.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

FALSE_ALARM_RATE = 0.01
_SCORES = np.linspace(-3, 3, 25)
_MOST_ROWS = 100_000


def _normal_scores(columns: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Interpolated among the quantiles, and continued in a straight line beyond them."""
    scores = np.empty(columns.shape)
    for i, (column, knots) in enumerate(zip(columns.T, quantiles.T, strict=True)):
        floor = 0.05 * (knots[-1] - knots[0]) + 1e-3
        below, above = max(knots[4] - knots[0], floor), max(knots[-1] - knots[-5], floor)
        outside = np.minimum(column - knots[0], 0) / below + np.maximum(column - knots[-1], 0) / above
        # The two directions differ only on a value that many simulations share; it gets their middle score.
        inside = np.interp(column, knots, _SCORES) - np.interp(-column, -knots[::-1], _SCORES)
        scores[:, i] = inside / 2 + outside
    return scores


class Alarm(NamedTuple):
    quantiles: np.ndarray
    regression: np.ndarray  # scores @ regression is what the other summaries leave unexplained in each
    residual_quantiles: np.ndarray
    reference: np.ndarray  # the sorted largest scores of the simulations set aside

    @classmethod
    def learn(cls, watched: np.ndarray) -> "Alarm":
        fitting, aside = np.array_split(watched[:_MOST_ROWS].astype(float), 2)
        quantiles = np.quantile(fitting, ndtr(_SCORES), axis=0)
        scores = _normal_scores(fitting, quantiles)
        precision = np.linalg.inv(np.cov(scores.T) + 1e-3 * np.eye(scores.shape[1]))
        regression = precision / np.diag(precision)
        alarm = cls(quantiles, regression, np.quantile(scores @ regression, ndtr(_SCORES), axis=0), np.empty(0))
        return alarm._replace(reference=np.sort(np.abs(alarm.scores(aside)).max(axis=(0, 2))))

    def scores(self, watched: np.ndarray) -> np.ndarray:
        """(alone or given the others, catalogues, summaries)."""
        alone = _normal_scores(np.nan_to_num(watched.astype(float), nan=1e30), self.quantiles)
        return np.array([alone, _normal_scores(alone @ self.regression, self.residual_quantiles)])

    def p_values(self, scores: np.ndarray) -> np.ndarray:
        """The share of simulations whose largest score is at least as large as each of `scores`."""
        return (len(self.reference) - np.searchsorted(self.reference, np.abs(scores)) + 1) / (len(self.reference) + 1)

    def explain(self, watched: np.ndarray, names: list[str]) -> tuple[float, list[str]]:
        """One catalogue's p-value, and the summaries that set off the alarm, worst first."""
        scores = self.scores(watched)[:, 0]
        p_values = self.p_values(scores)
        kind = 0 if p_values[0].min() <= FALSE_ALARM_RATE else 1  # an outlier alone upsets the others' predictions
        odd = [i for i in np.argsort(-np.abs(scores[kind])) if p_values[kind, i] <= FALSE_ALARM_RATE]
        return float(p_values.min()), [
            f"{names[i]} is too {'high' if scores[kind, i] > 0 else 'low'}{' for the rest of the catalogue' * kind}"
            for i in odd
        ]
