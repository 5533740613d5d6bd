"""The pilot fit and the summaries of a ladder's upper rungs. The least squares ignore how the hosts were selected."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from simulator.catalogue import Stars
from simulator.design import Sample
from simulator.ladder.reduction import reduction_of
from simulator.ladder.rungs import coefficients_at, ladder_section, rungs_of
from simulator.model.description import Model
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values

NamedSummaries = Iterator[tuple[str, Array]]
Role = Literal["observed", "weights"]

_QUANTILES = (0.0, 0.1, 0.5, 0.9, 1.0)


class LadderFit:
    """A batch of ladders, each reduced to a few measurements of unit variance."""

    def __init__(self, model: Model, stars: Stars, sample: Sample) -> None:
        assert sample.ladder
        self.model = model
        self.rungs = rungs_of(model, sample.ladder)
        self.reduction = reduction_of(self.rungs)
        self.magnitudes = np.hstack([stars["mW"], stars["mB"]]) - self.rungs.constant
        self.measured = self.magnitudes @ self.reduction.projection

    def linearised(self, values: Values) -> tuple[Array, dict[str, Array]]:
        """Return the residuals (catalogues, measurements) and the predictions' slopes, for `values` (catalogues, 1)."""
        H0 = np.maximum(values["H0"], 1.0)
        coefficients = coefficients_at(self.model, {**values, "H0": H0}).reshape(-1, len(self.rungs.names))
        slopes = dict(zip(self.rungs.names, self.reduction.root.T, strict=True))
        slopes["H0"] = slopes["H0"] / (LN_DISTANCE_PER_MAG * H0)
        shape = self.measured.shape
        residuals = self.measured - coefficients @ self.reduction.root.T
        return residuals, {name: np.broadcast_to(slope, shape) for name, slope in slopes.items()}

    def summaries(self) -> Iterator[tuple[Role, str, Array]]:
        """Yield (role, name, values): χ² for the misspecification test, and more summaries for a user's functions."""
        rungs = self.rungs
        residuals = self.reduction.residuals(self.magnitudes)
        scores = residuals / np.sqrt(rungs.variance)
        parts = {"Cepheid": ~rungs.is_supernova, "supernova in a host": rungs.is_supernova & ~rungs.in_flow}
        for label, rows in (parts | {"supernova in the flow": rungs.in_flow}).items():
            yield "observed", f"χ² per {label}", np.log(np.mean(scores[:, rows] ** 2, axis=1) + 1e-6)
        if ladder_section(self.model).hosts.functions:
            yield from (("weights", *summary) for summary in self._host_summaries(residuals))
        if ladder_section(self.model).hosts.effects:
            yield from (("weights", *summary) for summary in self._cepheid_summaries(scores))

    def _apparent_moduli(self) -> tuple[Array, Array]:
        """Return the hosts' distance moduli from their supernovae and from their Cepheids, for a fixed relation."""
        fiducial = coefficients_at(self.model, self.model.values({}))
        by_cepheids = self.rungs.by_cepheids.first_galaxies(len(self.rungs.hosts))
        return self.rungs.by_supernovae.modulus(self.magnitudes, fiducial), by_cepheids.modulus(
            self.magnitudes, fiducial
        )

    def _host_summaries(self, residuals: Array) -> NamedSummaries:
        """Yield statistics of the hosts' moduli, and the trend of supernova minus Cepheid modulus with distance."""
        rungs = self.rungs
        by_supernovae, by_cepheids = self._apparent_moduli()
        for label, moduli in (("supernovae", by_supernovae), ("Cepheids", by_cepheids)):
            yield f"mean modulus by {label}", moduli.mean(axis=1)
            yield f"spread of moduli by {label}", moduli.std(axis=1)
            for level, at in zip(_QUANTILES, np.quantile(moduli, _QUANTILES, axis=1), strict=True):
                yield f"quantile {level} of moduli by {label}", at
        cepheid_average = rungs.by_cepheids.first_galaxies(len(rungs.hosts))
        gap = residuals @ (rungs.by_supernovae.weights - cepheid_average.weights)
        weight = 1 / np.diag(rungs.by_supernovae.covariance + cepheid_average.covariance)
        # The inverse-variance weighted mean of the two moduli has an error that is independent of their difference.
        modulus = by_supernovae + (by_cepheids - by_supernovae) * weight * np.diag(rungs.by_supernovae.covariance)
        for label, regressor in _distance_regressors(modulus):
            centred = regressor - np.average(regressor, axis=1, weights=weight)[:, None]
            information = centred**2 @ weight + 1e-6
            yield f"trend of the hosts' residuals with {label}", (gap * centred) @ weight / information
            yield f"error of that trend with {label}", np.log(information)
        yield "χ² per host", np.log(np.mean(gap**2 * weight, axis=1) + 1e-6)

    def _cepheid_summaries(self, scores: Array) -> NamedSummaries:
        """Yield the Cepheid residuals' moments and trends with each column, summed plainly and weighted by distance."""
        rungs = self.rungs
        members = rungs.membership[:, : len(rungs.hosts)] * ~rungs.is_supernova[:, None]
        members = members / members.sum()
        columns = {name: rungs.columns[:, rungs.names.index(name)] for name in ("b_W", "Z_W")}
        columns["error"] = np.log(rungs.variance)
        by_host = {"scatter": scores**2 @ members, "skew": np.clip(scores, -4, 4) ** 3 @ members}
        by_host["tails"] = (np.abs(scores) > 2.5) @ members
        for name, column in columns.items():
            centred = members * (column[:, None] - column @ members / members.sum(axis=0))
            by_host[f"trend with {name}"] = scores @ centred
            by_host[f"curvature with {name}"] = scores @ (centred * column[:, None])
        distance = dict(_distance_regressors(self._apparent_moduli()[0]))["distance"]
        for label, per_host in by_host.items():
            yield f"Cepheids' {label}", per_host.sum(axis=1)
            yield f"far Cepheids' {label}", np.sum(per_host * (distance - distance.mean(axis=1, keepdims=True)), axis=1)


def _distance_regressors(modulus: Array) -> NamedSummaries:
    """Yield each host's modulus, distance and squared distance, relative to the median host."""
    beyond = modulus - np.median(modulus, axis=1, keepdims=True)
    yield "modulus", beyond
    yield "distance", np.exp(LN_DISTANCE_PER_MAG * beyond)
    yield "distance squared", np.exp(2 * LN_DISTANCE_PER_MAG * beyond)
