"""What the network is shown of a ladder's upper rungs. Their least squares ignore how the hosts were selected."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from simulator.catalogue import Stars
from simulator.design import Sample
from simulator.ladder.reduction import reduction_of
from simulator.ladder.rungs import coefficients_at, rungs_of, table_of
from simulator.model.description import Model
from simulator.physics import LN_DISTANCE_PER_MAG, Array, Values

Described = Iterator[tuple[str, Array]]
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
        """The residuals as (catalogues, measurements), and the predictions' slopes. Values are (catalogues, 1)."""
        H0 = np.maximum(values["H0"], 1.0)
        coefficients = coefficients_at(self.model, {**values, "H0": H0}).reshape(-1, len(self.rungs.names))
        slopes = dict(zip(self.rungs.names, self.reduction.root.T, strict=True))
        slopes["H0"] = slopes["H0"] / (LN_DISTANCE_PER_MAG * H0)
        shape = self.measured.shape
        residuals = self.measured - coefficients @ self.reduction.root.T
        return residuals, {name: np.broadcast_to(slope, shape) for name, slope in slopes.items()}

    def summaries(self) -> Iterator[tuple[Role, str, Array]]:
        """The first are for the alarm. Only a user's function needs the others."""
        rungs = self.rungs
        residuals = self.reduction.residuals(self.magnitudes)
        scores = residuals / np.sqrt(rungs.variance)
        parts = {"Cepheid": ~rungs.is_supernova, "supernova in a host": rungs.is_supernova & ~rungs.in_flow}
        for label, rows in (parts | {"supernova in the flow": rungs.in_flow}).items():
            yield "observed", f"χ² per {label}", np.log(np.mean(scores[:, rows] ** 2, axis=1) + 1e-6)
        if table_of(self.model).hosts.functions:
            yield from (("weights", *own) for own in self._of_hosts(residuals))
        if table_of(self.model).hosts.effects:
            yield from (("weights", *own) for own in self._of_their_cepheids(scores))

    def _apparent_moduli(self) -> tuple[Array, Array]:
        """Of the hosts by their supernovae and by their Cepheids, for a fixed relation."""
        fiducial = coefficients_at(self.model, self.model.values({}))
        by_cepheids = self.rungs.by_cepheids.of_the_first(len(self.rungs.hosts))
        return self.rungs.by_supernovae.modulus(self.magnitudes, fiducial), by_cepheids.modulus(
            self.magnitudes, fiducial
        )

    def _of_hosts(self, residuals: Array) -> Described:
        """Where they lie, and how their two distances disagree from near to far."""
        rungs = self.rungs
        by_supernovae, by_cepheids = self._apparent_moduli()
        for label, moduli in (("supernovae", by_supernovae), ("Cepheids", by_cepheids)):
            yield f"mean modulus by {label}", moduli.mean(axis=1)
            yield f"spread of moduli by {label}", moduli.std(axis=1)
            for level, at in zip(_QUANTILES, np.quantile(moduli, _QUANTILES, axis=1), strict=True):
                yield f"quantile {level} of moduli by {label}", at
        of_cepheids = rungs.by_cepheids.of_the_first(len(rungs.hosts))
        gap = residuals @ (rungs.by_supernovae.weights - of_cepheids.weights)
        weight = 1 / np.diag(rungs.by_supernovae.covariance + of_cepheids.covariance)
        # The two moduli's mean, weighted like this, has an error that is independent of their gap.
        modulus = by_supernovae + (by_cepheids - by_supernovae) * weight * np.diag(rungs.by_supernovae.covariance)
        for label, shape in _shapes_in(modulus):
            centred = shape - np.average(shape, axis=1, weights=weight)[:, None]
            information = centred**2 @ weight + 1e-6
            yield f"trend of the hosts' residuals with {label}", (gap * centred) @ weight / information
            yield f"error of that trend with {label}", np.log(information)
        yield "χ² per host", np.log(np.mean(gap**2 * weight, axis=1) + 1e-6)

    def _of_their_cepheids(self, scores: Array) -> Described:
        """Moments of the residuals, and their trends with each column, in all hosts and in the far ones."""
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
        distance = dict(_shapes_in(self._apparent_moduli()[0]))["distance"]
        for label, own in by_host.items():
            yield f"Cepheids' {label}", own.sum(axis=1)
            yield f"far Cepheids' {label}", np.sum(own * (distance - distance.mean(axis=1, keepdims=True)), axis=1)


def _shapes_in(modulus: Array) -> Described:
    beyond = modulus - np.median(modulus, axis=1, keepdims=True)
    yield "modulus", beyond
    yield "distance", np.exp(LN_DISTANCE_PER_MAG * beyond)
    yield "distance squared", np.exp(2 * LN_DISTANCE_PER_MAG * beyond)
