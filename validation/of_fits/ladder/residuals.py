"""Do the upper rungs describe their magnitudes? Their errors are Gaussian, so each test has an exact distribution."""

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
_ABSORBED = 1e-6  # of a trend's information; with less left, the model's own terms have taken it up


class LadderResiduals:
    """About the upper rungs' own least squares. `scores` are in σ, by the name of the star or the supernova."""

    def __init__(self, model: Model, catalogue: Catalogue) -> None:
        self.ladder = ladder = upper_rungs(model, catalogue)
        self.rungs = rungs = rungs_of(model, ladder)
        self.reduction = reduction_of(rungs)
        self.magnitudes = rungs.magnitudes_of(ladder)
        self.residuals = self.reduction.residuals(self.magnitudes)
        self.weighted = rungs.solve(self.residuals[:, None])[:, 0]
        self.scores = self.residuals / np.sqrt(rungs.variance)
        self.names = np.concatenate([ladder["name"], supernovae_of(ladder)["name"]])

    def _trend(self, *columns: np.ndarray) -> float:
        """The chance that these further columns would lower χ² as much."""
        added = np.column_stack(columns).astype(float)
        weighted = self.rungs.solve(added)
        left = self.reduction.residuals(added.T) @ weighted
        information, axes = np.linalg.eigh((left + left.T) / 2)
        is_new = information > _ABSORBED * np.max(np.sum(added * weighted, axis=0))
        gain = np.sum((self.residuals @ weighted @ axes[:, is_new]) ** 2 / information[is_new])
        return float(chdtrc(is_new.sum(), gain)) if is_new.any() else 1.0

    def _scatter(self, rows: np.ndarray, fitted: int) -> float:
        return float(chdtrc(max(rows.sum() - fitted, 1), max(self.residuals[rows] @ self.weighted[rows], 0)))

    def _tails(self, rows: np.ndarray) -> float:
        return float(min(2 * rows.sum() * ndtr(-np.abs(self.scores[rows]).max()), 1))

    def p_values(self) -> Iterator[tuple[str, str, float]]:
        """By rung and by test."""
        rungs = self.rungs
        is_cepheid = ~rungs.is_supernova
        in_host = rungs.is_supernova & ~rungs.in_flow
        from_pivot, OH = (rungs.columns[:, rungs.names.index(name)] for name in ("b_W", "Z_W"))
        by_galaxy = [rungs.galaxy == name for name in np.unique(rungs.galaxy[is_cepheid])]
        yield CEPHEIDS, "scatter", self._scatter(is_cepheid, len(by_galaxy))
        yield CEPHEIDS, "tails", self._tails(is_cepheid)
        yield CEPHEIDS, "period", self._trend(np.maximum(from_pivot, 0), from_pivot**2)
        yield CEPHEIDS, "metallicity", self._trend(OH**2, OH * from_pivot)
        yield CEPHEIDS, "slopes", self._trend(*(from_pivot * member for member in by_galaxy))
        yield IN_HOSTS, "scatter", self._trend(*(in_host & member for member in by_galaxy))
        yield IN_HOSTS, "tails", self._tails(in_host)
        # The fitted magnitudes are independent of the residuals, as the measured ones are not.
        fitted = (self.magnitudes - self.residuals) * in_host
        yield IN_HOSTS, "distance", self._trend(fitted - fitted[in_host].mean() * in_host)
        yield FLOW, "scatter", self._scatter(rungs.in_flow, 1)
        yield FLOW, "tails", self._tails(rungs.in_flow)
        yield FLOW, "distance", self._trend(rungs.constant - rungs.constant[rungs.in_flow].mean() * rungs.in_flow)
