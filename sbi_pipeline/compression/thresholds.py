"""Summaries of an inferred cut's threshold, from the stars nearest to the cut.

Tightening a threshold raises the likelihood, since fewer stars would have passed, until it starts to exclude stars
that were observed. The stars' mean hazard is the rate at which it excludes them. The thresholds at which that hazard
reaches a few trial values hold nearly all of the stars' information about the cut.
"""

import numpy as np

from simulator.catalogue import Stars
from simulator.model.cuts import Cut
from simulator.model.description import Model
from simulator.physics import Array
from simulator.pilot import moments

_STEPS = np.linspace(-2.5, 4.25, 10)[:, None]  # thresholds to try, in widths past the most extreme star


class Threshold:
    """The stars' mean hazard as a function of one cut's threshold, for each catalogue of a batch."""

    def __init__(self, model: Model, cut: Cut, stars: Stars) -> None:
        self.cut = cut
        self.stars = stars
        self.width = model.values({})[cut.width] + 1e-3
        self.parameter = model.source_of(cut.at)
        extreme_star = moments.extremes(stars, stars[cut.quantity])[int(cut.sign < 0)]
        self._grid = extreme_star + cut.sign * self.width * _STEPS
        self._log_hazards = np.log([self.mean_hazard(at[:, None]) for at in self._grid])

    def mean_hazard(self, at: Array) -> np.ndarray:
        """Return the stars' mean of φ(z) / Φ(z), where z = sign (quantity − at) / width.

        That hazard is the fall in a star's log probability of passing, per width by which the threshold tightens.
        """
        score = self.cut.sign * (self.stars[self.cut.quantity] - at) / self.width
        return moments.mean(self.stars, moments.hazard(np.clip(score, -30, 8)))

    def at_hazard(self, hazard: float = 0.2) -> np.ndarray:
        """Return the threshold at which the mean hazard equals `hazard`; by default, where stars begin to be cut."""
        reached = np.clip((np.log(hazard) - self._log_hazards[:-1]) / np.diff(self._log_hazards, axis=0), 0, 1)
        return self._grid[0] + np.sum(reached * np.diff(self._grid, axis=0), axis=0)


def thresholds_of(model: Model, name: str, stars: Stars) -> list[Threshold]:
    """Return a Threshold for each of a population's cuts that is inferred and acts on a column of `stars`."""
    inferred = [cut for cut in model.cuts_of(name) if model.source_of(cut.at) in model.parameters]
    return [Threshold(model, cut, stars) for cut in inferred if cut.quantity in stars]
