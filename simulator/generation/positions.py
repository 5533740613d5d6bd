"""Drawing positions in the Galaxy.

Candidates come from an envelope that lies just above the density and is simple in each thin shell. A distance
can then be drawn first, and the sky only for the stars that survive the other cuts.
"""

import numpy as np

from simulator.galaxy import disc
from simulator.generation.draws import Choices
from simulator.model.sections import Galaxy
from simulator.physics import Array, Values

_SHELLS = 2**6
_SECTORS = 2**7
_SECTOR_WIDTH = 2 * np.pi / _SECTORS


class Envelope:
    """In each shell and sector of longitude, the plane's highest density there × exp(−λ |sin b|).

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
        self.sectors = Choices(np.exp(self.log_peak))
        self.decay = near * (vertical - radial) + 1e-9
        self.weights = (far**3 - near**3) * self.sectors.totals * -np.expm1(-self.decay) / self.decay

    def draw_distances(self, shell: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        cubes = self.edges**3
        return np.cbrt(cubes[shell] + np.diff(cubes)[shell] * rng.random(len(shell)))

    def draw_sky(
        self, shell: np.ndarray, distance: np.ndarray, values: Values, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """l and b in degrees, and which candidates are real stars rather than envelope."""
        decay = self.decay[shell]
        sector = self.sectors.draw(shell, rng)
        l = _SECTOR_WIDTH * (sector + rng.random(len(shell)))
        signed = rng.uniform(-1, 1, len(shell))
        height = -np.log1p(np.abs(signed) * np.expm1(-self.decay)[shell]) / decay
        b = np.copysign(np.arcsin(height), signed)
        density = disc.log_disc_density(self.galaxy, distance, np.cos(l) * np.sqrt(1 - height**2), height)
        chance = np.exp(density - self.log_peak[shell, sector] + decay * height)
        if self.galaxy.arms:
            chance *= self._arm_chance(distance, l, b, values["f_arm"], values["sigma_arm"])
        return np.degrees(l), np.degrees(b), rng.random(len(shell)) < chance

    def _arm_chance(self, distance: Array, l: Array, b: Array, f_arm: Array, sigma_arm: Array) -> Array:
        gaps = disc.squared_arm_distances(*disc.galactocentric(self.galaxy, distance, l, b))
        # Every arm but the nearest is at least half the smallest separation away.
        ceiling = 1 + 3 * np.exp(-((disc.ARM_SEPARATION / sigma_arm) ** 2) / 8)
        return disc.with_arms(f_arm, disc.arm_profile(gaps, sigma_arm)) / disc.with_arms(f_arm, ceiling)
