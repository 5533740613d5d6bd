"""Goodness-of-fit tests of the ladder's upper rungs, whose Gaussian errors give each test an exact distribution."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, ndtr

from simulator.catalogue import Catalogue
from simulator.ladder.reduction import reduction_of
from simulator.ladder.rungs import rungs_of, supernovae_of, upper_rungs
from simulator.model.description import Model

CEPHEIDS = "the ladder's Cepheids"
IN_HOSTS = "the hosts' supernovae"
FLOW = "the Hubble flow"
_MIN_UNABSORBED = 1e-6  # a trend is dropped if the fitted terms leave a smaller fraction of its information


class LadderResiduals:
    """The residuals of a least-squares fit to the upper rungs alone.

    `scores` are the residuals in σ, and `names` names the Cepheid or supernova of each.
    """

    def __init__(self, model: Model, catalogue: Catalogue) -> None:
        self.ladder = ladder = upper_rungs(model, catalogue)
        self.rungs = rungs = rungs_of(model, ladder)
        self.reduction = reduction_of(rungs)
        self.magnitudes = rungs.magnitudes_of(ladder)
        self.residuals = self.reduction.residuals(self.magnitudes)
        self.weighted = rungs.solve(self.residuals[:, None])[:, 0]
        self.scores = self.residuals / np.sqrt(rungs.variance)
        self.names = np.concatenate([ladder["name"], supernovae_of(ladder)["name"]])

    def _test_trend(self, *columns: np.ndarray) -> float:
        """Return the p-value of the decrease in χ² that adding these columns to the fit would give."""
        added = np.column_stack(columns).astype(float)
        weighted = self.rungs.solve(added)
        projected = self.reduction.residuals(added.T) @ weighted
        information, axes = np.linalg.eigh((projected + projected.T) / 2)
        is_new = information > _MIN_UNABSORBED * np.max(np.sum(added * weighted, axis=0))
        delta_chi_squared = np.sum((self.residuals @ weighted @ axes[:, is_new]) ** 2 / information[is_new])
        return float(chdtrc(is_new.sum(), delta_chi_squared)) if is_new.any() else 1.0

    def _test_scatter(self, rows: np.ndarray, fitted: int) -> float:
        """Return the p-value of the χ² of `rows`, to which `fitted` parameters were fitted."""
        return float(chdtrc(max(rows.sum() - fitted, 1), max(self.residuals[rows] @ self.weighted[rows], 0)))

    def _test_tails(self, rows: np.ndarray) -> float:
        """Return the Bonferroni-corrected p-value of the largest residual among `rows`."""
        return float(min(2 * rows.sum() * ndtr(-np.abs(self.scores[rows]).max()), 1))

    def p_values(self) -> Iterator[tuple[str, str, float]]:
        """Yield the rung, the name and the p-value of each test."""
        rungs = self.rungs
        is_cepheid = ~rungs.is_supernova
        in_host = rungs.is_supernova & ~rungs.in_flow
        from_pivot, OH = (rungs.columns[:, rungs.names.index(name)] for name in ("b_W", "Z_W"))
        by_galaxy = [rungs.galaxy == name for name in np.unique(rungs.galaxy[is_cepheid])]
        yield CEPHEIDS, "scatter", self._test_scatter(is_cepheid, len(by_galaxy))
        yield CEPHEIDS, "tails", self._test_tails(is_cepheid)
        yield CEPHEIDS, "period", self._test_trend(np.maximum(from_pivot, 0), from_pivot**2)
        yield CEPHEIDS, "metallicity", self._test_trend(OH**2, OH * from_pivot)
        yield CEPHEIDS, "slopes", self._test_trend(*(from_pivot * member for member in by_galaxy))
        yield IN_HOSTS, "scatter", self._test_trend(*(in_host & member for member in by_galaxy))
        yield IN_HOSTS, "tails", self._test_tails(in_host)
        # The fitted magnitudes are independent of the residuals, unlike the measured magnitudes.
        fitted = (self.magnitudes - self.residuals) * in_host
        yield IN_HOSTS, "distance", self._test_trend(fitted - fitted[in_host].mean() * in_host)
        yield FLOW, "scatter", self._test_scatter(rungs.in_flow, 1)
        yield FLOW, "tails", self._test_tails(rungs.in_flow)
        yield FLOW, "distance", self._test_trend(rungs.constant - rungs.constant[rungs.in_flow].mean() * rungs.in_flow)
