"""Drawing positions in the Galaxy.

Positions are rejection sampled from an envelope that lies just above the density and is simple in each thin shell.
The distance can then be drawn first, and the direction only for the stars that pass the other cuts.
"""

import numpy as np

from simulator.galaxy import disc
from simulator.generation.draws import Categorical
from simulator.model.sections import Galaxy
from simulator.physics import Array, Values

_SHELLS = 2**6
_SECTORS = 2**7
_SECTOR_WIDTH = 2 * np.pi / _SECTORS


class Envelope:
    """An upper bound on the density: in each shell and longitude sector, the midplane's maximum × exp(−λ |sin b|).

    Leaving the plane at a fixed distance d brings a star at most d |sin b| closer to the Galaxy's axis.
    """

    def __init__(self, galaxy: Galaxy, limits: tuple[float, float]) -> None:
        radial, vertical = disc.inverse_scales(galaxy)
        self.galaxy = galaxy
        self.edges = np.geomspace(*limits, _SHELLS + 1)
        near = self.edges[:-1]
        far = self.edges[1:]
        cos_l = np.cos(_SECTOR_WIDTH * np.arange(_SECTORS + 1))
        towards_centre = np.maximum(cos_l[:-1], cos_l[1:])
        densest = np.clip(galaxy.sun_radius * towards_centre, near[:, None], far[:, None])
        self.log_peak = disc.log_disc_density(galaxy, densest, towards_centre, np.zeros(()))
        self.sectors = Categorical(np.exp(self.log_peak))
        self.decay = near * (vertical - radial) + 1e-9
        self.weights = (far**3 - near**3) * self.sectors.totals * -np.expm1(-self.decay) / self.decay

    def draw_distances(self, shell: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a distance in kpc within each star's shell, uniformly in volume."""
        cubes = self.edges**3
        return np.cbrt(cubes[shell] + np.diff(cubes)[shell] * rng.random(len(shell)))

    def draw_sky(
        self, shell: np.ndarray, distance: np.ndarray, values: Values, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draw l and b in degrees, and return them with a mask of the candidates that the rejection step accepts."""
        decay = self.decay[shell]
        sector = self.sectors.draw(shell, rng)
        l = _SECTOR_WIDTH * (sector + rng.random(len(shell)))
        signed = rng.uniform(-1, 1, len(shell))
        abs_sin_b = -np.log1p(np.abs(signed) * np.expm1(-self.decay)[shell]) / decay
        b = np.copysign(np.arcsin(abs_sin_b), signed)
        density = disc.log_disc_density(self.galaxy, distance, np.cos(l) * np.sqrt(1 - abs_sin_b**2), abs_sin_b)
        acceptance = np.exp(density - self.log_peak[shell, sector] + decay * abs_sin_b)
        if self.galaxy.arms:
            acceptance *= self._arm_acceptance(distance, l, b, values["f_arm"], values["sigma_arm"])
        return np.degrees(l), np.degrees(b), rng.random(len(shell)) < acceptance

    def _arm_acceptance(self, distance: Array, l: Array, b: Array, f_arm: Array, sigma_arm: Array) -> Array:
        """Return the spiral arms' factor on the density, divided by its upper bound."""
        squared_distances = disc.squared_arm_distances(*disc.galactocentric(self.galaxy, distance, l, b))
        # Every arm but the nearest is at least half the smallest separation away.
        ceiling = 1 + 3 * np.exp(-((disc.ARM_SEPARATION / sigma_arm) ** 2) / 8)
        return disc.with_arms(f_arm, disc.arm_profile(squared_distances, sigma_arm)) / disc.with_arms(f_arm, ceiling)
