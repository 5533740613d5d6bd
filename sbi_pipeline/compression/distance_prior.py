"""What the Galaxy's density and a campaign's distance limits add to each star's parallax, in the least-squares fit."""

import numpy as np

from sbi_pipeline.compression.moments import hazard
from simulator.catalogue import Stars
from simulator.galaxy import disc
from simulator.model.description import Model
from simulator.physics import Array, Number

_FARTHEST_OUT = 5.0  # standard deviations; a star further beyond a limit pulls no harder


class DistancePrior:
    """Leaves out the growth as d² that all stars share, since selection cancels most of its effect."""

    def __init__(self, model: Model, name: str, stars: Stars) -> None:
        self.galaxy = model.galaxy
        self.limits = model.campaigns[name].distance
        self.sightline = None
        if self.galaxy.geometry == "disc" and self.galaxy.use_positions:
            l = np.radians(stars["l"])
            b = np.radians(stars["b"])
            self.sightline = np.cos(l) * np.cos(b), np.sin(b)

    def _slope(self, parallax: np.ndarray) -> Number:
        """d ln(stars per unit ln d) / d ln d, less 2."""
        if self.sightline is None:
            return float(self.galaxy.geometry == "volume")
        near, far = (disc.log_disc_density(self.galaxy, step / parallax, *self.sightline) for step in (0.99, 1.01))
        return 1 + (far - near) / 0.02

    def as_measurement(self, guess: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> tuple[Array, Array]:
        """The Gaussian that moves and narrows a true parallax of this mean and variance as the prior does.

        Returns its precision, and its precision times its mean. The density's slope is taken at `guess`.
        """
        (near, far) = self.limits
        sd = np.sqrt(variance)
        tilted = mean - self._slope(guess) * variance / guess
        inwards = np.where(tilted < (near * far) ** -0.5, 1, -1)  # from the closer of the two limits
        inside = np.maximum(inwards * (tilted - np.where(inwards > 0, 1 / far, 1 / near)) / sd, -_FARTHEST_OUT)
        push = hazard(inside)
        narrowed = variance * (1 - push * (push + inside))
        return 1 / narrowed - 1 / variance, (tilted + inwards * sd * push) / narrowed - mean / variance
