"""The summaries of a ladder's upper rungs, from the residuals of least squares."""

from collections.abc import Iterator
from itertools import chain
from typing import Literal

import numpy as np

from sbi_pipeline.compression import light_curves
from sbi_pipeline.compression.light_curves import NamedSummaries
from simulator.measurements import SUPERNOVAE
from simulator.physics import LN_DISTANCE_PER_MAG, Array
from simulator.pilot.ladder import ReducedLadders
from simulator.systems.equations import coefficients_at
from simulator.systems.indicators import STARS, ladder_section

Role = Literal["observed", "weights"]

_QUANTILES = (0.0, 0.1, 0.5, 0.9, 1.0)


class LadderSummaries:
    """The summaries of a batch of ladders."""

    def __init__(self, ladders: ReducedLadders) -> None:
        self.ladders = ladders
        self.model = ladders.model
        self.systems = ladders.systems
        self.magnitudes = ladders.magnitudes

    def __iter__(self) -> Iterator[tuple[Role, str, Array]]:
        """Yield (role, name, values): χ² and the fitted noise to be monitored, and more for a user's functions."""
        systems = self.systems
        residuals = self.ladders.reduction.residuals(self.magnitudes)
        scores = residuals / np.sqrt(systems.variance)
        for key in systems.indicators:
            noun = {STARS: "Cepheid", SUPERNOVAE: "supernova"}.get(key, f"row of {key}")
            for place, rows in (
                ("" if key == STARS else " in a host", ~systems.in_flow),
                (" in the flow", systems.in_flow),
            ):
                if (rows := rows & (systems.indicator == key)).any():
                    yield "observed", f"χ² per {noun}{place}", np.log(np.mean(scores[:, rows] ** 2, axis=1) + 1e-6)
        for name, (score, sd) in self.ladders.noise.marginals.items():
            yield "observed", f"fitted {name}", score
            yield "weights", f"error of {name}", np.log(sd)
        if fit := self.ladders.light_curves:
            for name, (score, sd) in fit.group.marginals.items():
                yield "weights", f"estimate of {name}", score
                yield "weights", f"error of {name}", np.log(sd)
            prediction, in_detail = self.ladders.prediction, bool(fit.light_curves.table.functions)
            summaries = chain(
                light_curves.limit_profiles(fit, prediction), light_curves.descriptions(fit, prediction, in_detail)
            )
            yield from (("weights", *summary) for summary in summaries)
        if ladder_section(self.model).hosts.functions:
            yield from (("weights", *summary) for summary in self._host_summaries(residuals))
        if ladder_section(self.model).hosts.effects:
            yield from (("weights", *summary) for summary in self._cepheid_summaries(scores))

    def _apparent_moduli(self) -> tuple[Array, Array]:
        """Return the hosts' distance moduli from their supernovae and from their Cepheids, for a fixed relation."""
        fiducial = coefficients_at(self.model, self.model.values({}))
        by_cepheids = self.systems.hosts_by_calibrators
        return self.systems.by_supernovae.modulus(self.magnitudes, fiducial), by_cepheids.modulus(
            self.magnitudes, fiducial
        )

    def _host_summaries(self, residuals: Array) -> NamedSummaries:
        """Yield statistics of the hosts' moduli, and the trend of supernova minus Cepheid modulus with distance."""
        systems = self.systems
        by_supernovae, by_cepheids = self._apparent_moduli()
        for label, moduli in (("supernovae", by_supernovae), ("Cepheids", by_cepheids)):
            yield f"mean modulus by {label}", moduli.mean(axis=1)
            yield f"spread of moduli by {label}", moduli.std(axis=1)
            for level, at in zip(_QUANTILES, np.quantile(moduli, _QUANTILES, axis=1), strict=True):
                yield f"quantile {level} of moduli by {label}", at
        cepheid_average = systems.hosts_by_calibrators
        gap = residuals @ (systems.by_supernovae.weights - cepheid_average.weights)
        weight = 1 / np.diag(systems.by_supernovae.covariance + cepheid_average.covariance)
        # The inverse-variance weighted mean of the two moduli has an error that is independent of their difference.
        modulus = by_supernovae + (by_cepheids - by_supernovae) * weight * np.diag(systems.by_supernovae.covariance)
        for label, regressor in _distance_regressors(modulus):
            centred = regressor - np.average(regressor, axis=1, weights=weight)[:, None]
            information = centred**2 @ weight + 1e-6
            yield f"trend of the hosts' residuals with {label}", (gap * centred) @ weight / information
            yield f"error of that trend with {label}", np.log(information)
        yield "χ² per host", np.log(np.mean(gap**2 * weight, axis=1) + 1e-6)

    def _cepheid_summaries(self, scores: Array) -> NamedSummaries:
        """Yield the Cepheid residuals' moments and trends with each column, summed plainly and weighted by distance."""
        systems = self.systems
        members = systems.membership[:, : len(systems.hosts)] * (systems.indicator == STARS)[:, None]
        members = members / members.sum()
        columns = {name: systems.columns[:, systems.names.index(name)] for name in ("b_W", "Z_W")}
        columns["error"] = np.log(systems.variance)
        by_host = {"scatter": scores**2 @ members, "skew": np.clip(scores, -4, 4) ** 3 @ members}
        by_host["tails"] = (np.abs(scores) > 2.5) @ members
        for name, column in columns.items():
            centred = members * (column[:, None] - column @ members / (members.sum(axis=0) + 1e-300))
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
