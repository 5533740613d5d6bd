"""Drawing positions in the Galaxy.

Candidates come from an envelope that lies above the density and separates in distance, longitude and
latitude. A distance can then be drawn first, and the sky only for the stars that survive the other cuts.
"""

import numpy as np
from scipy.special import i0e

from simulator import galaxy as milky_way
from simulator.physics import Array, Values
from simulator.sections import Galaxy

_SHELLS = 2**6


class Envelope:
    """In each thin shell, a constant × exp(κ cos l − λ |sin b|).

    With r = d cos b, it follows from R ≥ R_sun − r cos l or, beyond the Galactic centre, R ≥ r − R_sun cos l.
    """

    def __init__(self, galaxy: Galaxy, limits: tuple[float, float]) -> None:
        radial, vertical = milky_way.inverse_scales(galaxy)
        self.galaxy = galaxy
        self.edges = np.geomspace(*limits, _SHELLS + 1)
        near, far = self.edges[:-1], self.edges[1:]
        inside = far < galaxy.sun_radius
        self.kappa = np.where(inside, far, galaxy.sun_radius) * radial
        self.decay = near * (vertical - radial) + 1e-9
        self.log_height = (np.where(inside, far - galaxy.sun_radius, 0) - near) * radial
        solid_angle = i0e(self.kappa) * -np.expm1(-self.decay) / self.decay
        self.weights = (far**3 - near**3) * solid_angle * np.exp(self.log_height + self.kappa)

    def draw_distances(self, shell: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        cubes = self.edges**3
        return np.cbrt(cubes[shell] + np.diff(cubes)[shell] * rng.random(len(shell)))

    def draw_sky(
        self, shell: np.ndarray, distance: np.ndarray, values: Values, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """l and b in degrees, and which candidates are real stars rather than envelope."""
        kappa, decay = self.kappa[shell], self.decay[shell]
        l = rng.vonmises(0, kappa)
        signed = rng.uniform(-1, 1, len(shell))
        height = -np.log1p(np.abs(signed) * np.expm1(-self.decay)[shell]) / decay
        b, cos_l = np.copysign(np.arcsin(height), signed), np.cos(l)
        density = milky_way.log_disc_density(self.galaxy, distance, cos_l * np.sqrt(1 - height**2), height)
        chance = np.exp(density - self.log_height[shell] - kappa * cos_l + decay * height)
        if self.galaxy.arms:
            chance *= self._arm_chance(distance, l, b, values["f_arm"], values["sigma_arm"])
        return np.degrees(np.where(l < 0, l + 2 * np.pi, l)), np.degrees(b), rng.random(len(shell)) < chance

    def _arm_chance(self, distance: Array, l: Array, b: Array, f_arm: Array, sigma_arm: Array) -> Array:
        gaps = milky_way.squared_arm_distances(*milky_way.galactocentric(self.galaxy, distance, l, b))
        # Every arm but the nearest is at least half the smallest separation away.
        ceiling = 1 + 3 * np.exp(-((milky_way.ARM_SEPARATION / sigma_arm) ** 2) / 8)
        return milky_way.with_arms(f_arm, milky_way.arm_profile(gaps, sigma_arm)) / milky_way.with_arms(f_arm, ceiling)
