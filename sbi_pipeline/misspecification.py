"""The misspecification test, which checks whether a catalogue resembles the network's training simulations.

Each monitored summary gets a normal score, and so does each population's set of summaries under a Gaussian
mixture. The test statistic is the largest score. It is ranked among those of held-out simulations, so the
false-positive rate on the training distribution is exact however well the mixtures fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from simulator.support.threads import one_blas_thread

FALSE_ALARM_RATE = 0.01
_SCORES = np.linspace(-3, 3, 25)
_MAX_SIMULATIONS = 60_000
_COMPONENTS = 16


def _normal_scores(columns: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Return each column's normal scores, interpolated among its quantiles and extrapolated linearly beyond them."""
    scores = np.empty(columns.shape)
    for i, (column, knots) in enumerate(zip(columns.T, quantiles.T, strict=True)):
        floor = 0.05 * (knots[-1] - knots[0]) + 1e-3
        below = max(knots[4] - knots[0], floor)
        above = max(knots[-1] - knots[-5], floor)
        outside = np.minimum(column - knots[0], 0) / below + np.maximum(column - knots[-1], 0) / above
        # Interpolating in both directions gives tied values their middle score.
        inside = np.interp(column, knots, _SCORES) - np.interp(-column, -knots[::-1], _SCORES)
        scores[:, i] = inside / 2 + outside
    return scores


class MisspecificationTest(NamedTuple):
    """A calibrated out-of-distribution test on the summaries.

    The mixtures' arrays are (groups, components, summaries, ...), and are zero outside each group's summaries.
    """

    quantiles: np.ndarray
    log_weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray  # Cholesky factors of the precision matrices
    surprise_quantiles: np.ndarray  # quantiles of each group's negative log density
    reference: np.ndarray  # the sorted test statistics of the held-out simulations

    @classmethod
    def learn(cls, summaries: np.ndarray, groups: list[list[int]], seed: int) -> "MisspecificationTest":
        """Fit and calibrate the test on simulated (catalogues, summaries). Each of `groups` lists column indices."""
        from sklearn.mixture import GaussianMixture

        fitting, scaling, held_out = np.array_split(summaries[:_MAX_SIMULATIONS].astype(float), 3)
        quantiles = np.quantile(fitting, ndtr(_SCORES), axis=0)
        scores = _normal_scores(fitting, quantiles)
        size = summaries.shape[1]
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
        test = cls(quantiles, log_weights, means, roots, np.empty(0), np.empty(0))
        surprise = -logsumexp(test._log_densities(_normal_scores(scaling, quantiles)), axis=-1)
        test = test._replace(surprise_quantiles=np.quantile(surprise, ndtr(_SCORES), axis=0))
        return test._replace(reference=np.sort(test._statistic(held_out)))

    def _log_densities(self, scores: np.ndarray) -> np.ndarray:
        """Return each component's weighted log density up to a constant, as (catalogues, groups, components)."""
        densities = np.empty((len(scores), *self.log_weights.shape))
        for component in np.ndindex(self.log_weights.shape):
            whitened = (scores - self.means[component]) @ self.roots[component][:, self.roots[component].any(axis=0)]
            densities[:, *component] = self.log_weights[component] - np.sum(whitened**2, axis=1) / 2
        return densities

    def _scores(self, summaries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the normal scores of each summary, and those of each group's negative log density."""
        marginal = _normal_scores(
            np.nan_to_num(summaries.astype(float), nan=1e30, posinf=1e30, neginf=-1e30), self.quantiles
        )
        return marginal, _normal_scores(-logsumexp(self._log_densities(marginal), axis=-1), self.surprise_quantiles)

    def _statistic(self, summaries: np.ndarray) -> np.ndarray:
        marginal, joint = self._scores(summaries)
        return np.maximum(np.abs(marginal).max(axis=1), joint.max(axis=1))

    def _p_value(self, scores: np.ndarray) -> np.ndarray:
        return (len(self.reference) - np.searchsorted(self.reference, scores) + 1) / (len(self.reference) + 1)

    def p_values(self, summaries: np.ndarray) -> np.ndarray:
        """Return, for each catalogue, the fraction of held-out simulations whose statistic is at least as large."""
        return self._p_value(self._statistic(summaries))

    def culprits(self, summaries: np.ndarray, names: list[str]) -> list[str]:
        """Describe the summaries that make one catalogue fail the test, worst first. The list is empty if it passes."""
        (marginal,), (joint,) = self._scores(summaries)
        outlying = [i for i in np.argsort(-np.abs(marginal)) if self._p_value(abs(marginal[i])) <= FALSE_ALARM_RATE]
        descriptions = [f"{names[i]} is too {'high' if marginal[i] > 0 else 'low'}" for i in outlying]
        for group in () if descriptions else np.flatnonzero(self._p_value(joint) <= FALSE_ALARM_RATE):
            nearest = group, self._log_densities(marginal[None])[0, group].argmax()
            precision = self.roots[nearest] @ self.roots[nearest].T
            conditional = precision @ (marginal - self.means[nearest]) / np.sqrt(np.diag(precision) + 1e-30)
            for i in np.argsort(-np.abs(conditional))[:3]:
                descriptions.append(
                    f"{names[i]} is too {'high' if conditional[i] > 0 else 'low'} for the rest of the catalogue"
                )
        return descriptions
