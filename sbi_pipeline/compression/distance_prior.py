"""The pilot fit's distance prior: the Galaxy's density and a campaign's limits, as a Gaussian in each parallax."""

import numpy as np

from simulator.catalogue import Stars
from simulator.galaxy import disc
from simulator.model.description import Model
from simulator.physics import Array, Number
from simulator.pilot.moments import hazard

_MAX_BEYOND_LIMIT = 5.0  # standard deviations; the hazard of a star further beyond a limit is capped


class DistancePrior:
    """A campaign's distance prior, without the factor d² that all stars share, since selection mostly cancels it."""

    def __init__(self, model: Model, name: str, stars: Stars) -> None:
        self.galaxy = model.galaxy
        self.limits = model.campaigns[name].distance
        self.sightline = None
        if self.galaxy.geometry == "disc" and self.galaxy.use_positions:
            l = np.radians(stars["l"])
            b = np.radians(stars["b"])
            self.sightline = np.cos(l) * np.cos(b), np.sin(b)

    def _slope(self, parallax: np.ndarray) -> Number:
        """Return d ln(stars per unit ln d) / d ln d − 2."""
        if self.sightline is None:
            return float(self.galaxy.geometry == "volume")
        near, far = (disc.log_disc_density(self.galaxy, step / parallax, *self.sightline) for step in (0.99, 1.01))
        return 1 + (far - near) / 0.02

    def as_measurement(self, guess: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> tuple[Array, Array]:
        """Return the Gaussian factor that shifts and narrows a parallax N(mean, variance) as the prior does.

        The result is (precision, precision × mean), in mas⁻² and mas⁻¹. The density's slope is taken at `guess`.
        """
        (near, far) = self.limits
        sd = np.sqrt(variance)
        tilted = mean - self._slope(guess) * variance / guess
        inwards = np.where(tilted < (near * far) ** -0.5, 1, -1)  # the sign pointing away from the closer limit
        inside = np.maximum(inwards * (tilted - np.where(inwards > 0, 1 / far, 1 / near)) / sd, -_MAX_BEYOND_LIMIT)
        mean_shift = hazard(inside)
        narrowed = variance * (1 - mean_shift * (mean_shift + inside))
        return 1 / narrowed - 1 / variance, (tilted + inwards * sd * mean_shift) / narrowed - mean / variance
