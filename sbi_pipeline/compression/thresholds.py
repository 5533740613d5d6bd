"""What the stars nearest a cut say about its threshold, where that is inferred.

Tightening a threshold raises the likelihood, since fewer stars would have passed, until it starts to exclude stars
that were observed. The rate at which it excludes them is here called their push. The thresholds at which the push
reaches a few trial values hold nearly all that the stars know about the cut.
"""

import numpy as np

from sbi_pipeline.compression import moments
from simulator.catalogue import Stars
from simulator.model.description import Cut, Model
from simulator.physics import Array

_STEPS = np.linspace(-2.5, 4.25, 10)[:, None]  # thresholds to try, in widths past the last star


class Threshold:
    def __init__(self, model: Model, gate: Cut, stars: Stars) -> None:
        self.gate = gate
        self.stars = stars
        self.width = model.values({})[gate.width] + 1e-3
        self.parameter = model.source_of(gate.at)
        last_star = moments.extremes(stars, stars[gate.quantity])[int(gate.sign < 0)]
        self._places = last_star + gate.sign * self.width * _STEPS
        self._log_pushes = np.log([self.push(at[:, None]) for at in self._places])

    def push(self, at: Array) -> np.ndarray:
        """The fall in a star's log chance to pass as the threshold tightens by one width, averaged over the stars."""
        score = self.gate.sign * (self.stars[self.gate.quantity] - at) / self.width
        return moments.mean(self.stars, moments.hazard(np.clip(score, -30, 8)))

    def place(self, push: float = 0.2) -> np.ndarray:
        """The threshold against which the stars push this hard. By default, where they begin to."""
        reached = np.clip((np.log(push) - self._log_pushes[:-1]) / np.diff(self._log_pushes, axis=0), 0, 1)
        return self._places[0] + np.sum(reached * np.diff(self._places, axis=0), axis=0)


def thresholds_of(model: Model, name: str, stars: Stars) -> list[Threshold]:
    inferred = [gate for gate in model.cuts_of(name) if model.source_of(gate.at) in model.parameters]
    return [Threshold(model, gate, stars) for gate in inferred if gate.quantity in stars]
