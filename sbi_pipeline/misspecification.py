"""The misfit alarm: does a catalogue look like the simulations that the network learnt from?

Each watched summary is scored on its own, and each population's summaries together under a Gaussian
mixture. The largest score is ranked among those of simulations set aside for the purpose, so the rate of
false alarms on the training distribution is exact however well the mixtures fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from simulator.support.threads import one_blas_thread

FALSE_ALARM_RATE = 0.01
_SCORES = np.linspace(-3, 3, 25)
_MOST_ROWS = 60_000
_COMPONENTS = 16


def _normal_scores(columns: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Interpolated among the quantiles, and continued in a straight line beyond them."""
    scores = np.empty(columns.shape)
    for i, (column, knots) in enumerate(zip(columns.T, quantiles.T, strict=True)):
        floor = 0.05 * (knots[-1] - knots[0]) + 1e-3
        below = max(knots[4] - knots[0], floor)
        above = max(knots[-1] - knots[-5], floor)
        outside = np.minimum(column - knots[0], 0) / below + np.maximum(column - knots[-1], 0) / above
        # The two directions differ only on a value that many simulations share; it gets their middle score.
        inside = np.interp(column, knots, _SCORES) - np.interp(-column, -knots[::-1], _SCORES)
        scores[:, i] = inside / 2 + outside
    return scores


class MisspecificationTest(NamedTuple):
    """The mixtures' arrays are (groups, components, summaries, ...), and zero outside each group's summaries."""

    quantiles: np.ndarray
    log_weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray  # of the precision matrices
    surprise_quantiles: np.ndarray
    reference: np.ndarray  # the sorted largest scores of the simulations set aside

    @classmethod
    def learn(cls, watched: np.ndarray, groups: list[list[int]], seed: int) -> "MisspecificationTest":
        from sklearn.mixture import GaussianMixture

        fitting, scaling, aside = np.array_split(watched[:_MOST_ROWS].astype(float), 3)
        quantiles = np.quantile(fitting, ndtr(_SCORES), axis=0)
        scores = _normal_scores(fitting, quantiles)
        size = watched.shape[1]
        shape = (len(groups), int(np.clip(len(fitting) // 1000, 1, _COMPONENTS)))
        log_weights = np.zeros(shape)
        means = np.zeros((*shape, size))
        roots = np.zeros((*shape, size, size))
        for i, group in enumerate(groups):
            mixture = GaussianMixture(
                shape[1], reg_covar=1e-2, max_iter=100, tol=0.02, init_params="k-means++", random_state=seed % 2**32
            )
            with one_blas_thread():
                mixture.fit(scores[:, group])
            root = mixture.precisions_cholesky_
            log_weights[i] = np.log(mixture.weights_) + np.linalg.slogdet(root)[1]
            means[i][:, group] = mixture.means_
            roots[i][np.ix_(range(shape[1]), group, group)] = root
        alarm = cls(quantiles, log_weights, means, roots, np.empty(0), np.empty(0))
        surprise = -logsumexp(alarm._log_densities(_normal_scores(scaling, quantiles)), axis=-1)
        alarm = alarm._replace(surprise_quantiles=np.quantile(surprise, ndtr(_SCORES), axis=0))
        return alarm._replace(reference=np.sort(alarm._largest(aside)))

    def _log_densities(self, scores: np.ndarray) -> np.ndarray:
        """(catalogues, groups, components)."""
        densities = np.empty((len(scores), *self.log_weights.shape))
        for part in np.ndindex(self.log_weights.shape):
            whitened = (scores - self.means[part]) @ self.roots[part][:, self.roots[part].any(axis=0)]
            densities[:, *part] = self.log_weights[part] - np.sum(whitened**2, axis=1) / 2
        return densities

    def _scores(self, watched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each summary alone, and of each group together."""
        alone = _normal_scores(
            np.nan_to_num(watched.astype(float), nan=1e30, posinf=1e30, neginf=-1e30), self.quantiles
        )
        return alone, _normal_scores(-logsumexp(self._log_densities(alone), axis=-1), self.surprise_quantiles)

    def _largest(self, watched: np.ndarray) -> np.ndarray:
        alone, together = self._scores(watched)
        return np.maximum(np.abs(alone).max(axis=1), together.max(axis=1))

    def _rank(self, scores: np.ndarray) -> np.ndarray:
        return (len(self.reference) - np.searchsorted(self.reference, scores) + 1) / (len(self.reference) + 1)

    def p_values(self, watched: np.ndarray) -> np.ndarray:
        """For each catalogue, the share of simulations that look at least as odd."""
        return self._rank(self._largest(watched))

    def culprits(self, watched: np.ndarray, names: list[str]) -> list[str]:
        """The summaries of one catalogue that set off the alarm, worst first."""
        (alone,), (together,) = self._scores(watched)
        odd = [i for i in np.argsort(-np.abs(alone)) if self._rank(abs(alone[i])) <= FALSE_ALARM_RATE]
        found = [f"{names[i]} is too {'high' if alone[i] > 0 else 'low'}" for i in odd]
        for group in () if found else np.flatnonzero(self._rank(together) <= FALSE_ALARM_RATE):
            nearest = group, self._log_densities(alone[None])[0, group].argmax()
            precision = self.roots[nearest] @ self.roots[nearest].T
            unexplained = precision @ (alone - self.means[nearest]) / np.sqrt(np.diag(precision) + 1e-30)
            for i in np.argsort(-np.abs(unexplained))[:3]:
                found.append(
                    f"{names[i]} is too {'high' if unexplained[i] > 0 else 'low'} for the rest of the catalogue"
                )
        return found
