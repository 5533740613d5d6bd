"""The Cepheids' density: an exponential disc, its warp and four spiral arms. Lengths in kpc, angles in radians."""

import math

import numpy as np

from simulator.model.sections import Galaxy, Warp
from simulator.physics import Array, Number, positive_part

# Pitch angle [deg] and ln(R0 / kpc) of ln R = ln R0 − φ tan ψ (Drimmel et al. 2025).
ARMS = {
    "Scutum": (10.40, 1.5540),
    "Sagittarius–Carina": (14.65, 1.9965),
    "Local": (15.80, 2.2470),
    "Perseus": (21.45, 2.4680),
}
ARM_AZIMUTHS = (math.radians(-120), math.radians(60))
ARM_SEPARATION = 0.7  # no two traces come closer than this
_WARP_RADIUS = 15.0  # the radius at which a model states the warp's height


def inverse_scales(galaxy: Galaxy) -> tuple[float, float]:
    """Return 1 / scale length and 1 / scale height, which are zero for a population uniform in volume."""
    return (1 / galaxy.scale_length, 1 / galaxy.scale_height) if galaxy.geometry == "disc" else (0.0, 0.0)


def log_disc_density(galaxy: Galaxy, distance: Number, towards_centre: Array, sin_b: Array) -> Array:
    """Return −R / R_d − |z| / z_d, the log number density of a flat disc. `towards_centre` is cos l cos b."""
    radial, vertical = inverse_scales(galaxy)
    return -radius_at(galaxy, distance, towards_centre, sin_b) * radial - distance * abs(sin_b) * vertical


def radius_at(galaxy: Galaxy, distance: Number, towards_centre: Array, sin_b: Array) -> Array:
    """Return the Galactocentric radius R = [R_sun² + d² cos² b − 2 R_sun d cos l cos b]^½."""
    sun = galaxy.sun_radius
    return abs(sun**2 + distance**2 * (1 - sin_b**2) - 2 * sun * distance * towards_centre) ** 0.5


def warp_at(warp: Warp, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the height of the warped midplane, and ln(scale height / scale height at the Sun).

    Beyond the onset R_w these are h [(R − R_w) / (15 − R_w)]² sin(φ − φ_w) and (R − R_w) / flare_length.
    """
    radius = (x**2 + y**2 + 1e-12) ** 0.5
    nodes = math.radians(warp.line_of_nodes)
    beyond = positive_part(radius - warp.onset)
    sine = (y * math.cos(nodes) + x * math.sin(nodes)) / radius
    return warp.height * (beyond / (_WARP_RADIUS - warp.onset)) ** 2 * sine, beyond / warp.flare_length


def galactocentric(galaxy: Galaxy, distance: Number, l: Array, b: Array) -> tuple[Array, Array]:
    """Return Galactocentric x and y, with the Sun at negative x and y towards l = 90°."""
    in_plane = distance * np.cos(b)
    return in_plane * np.cos(l) - galaxy.sun_radius, in_plane * np.sin(l)


def arm_trace(arm: str, azimuth: Number) -> tuple[Array, Array]:
    """Return the Galactocentric x and y of a spiral arm at `azimuth`."""
    pitch, ln_radius = ARMS[arm]
    radius = np.exp(ln_radius - azimuth * np.tan(np.radians(pitch)))
    return -radius * np.cos(azimuth), radius * np.sin(azimuth)


def squared_arm_distances(x: Array, y: Array) -> np.ndarray:
    """Return the squared distance Δ² from each point to each arm's trace, with the arms along a new first axis."""
    middle = sum(ARM_AZIMUTHS) / 2
    azimuth = (np.arctan2(y, -x) - middle + np.pi) % (2 * np.pi) - np.pi + middle
    radius = np.hypot(x, y) + 1e-9
    distances = []
    for arm, (pitch_degrees, ln_radius) in ARMS.items():
        pitch = np.radians(pitch_degrees)
        # The foot of the perpendicular obeys sin(φ' − φ + ψ) = r(φ') sin ψ / R, a fast contraction.
        foot = azimuth
        for _ in range(4):
            sine = np.exp(ln_radius - foot * np.tan(pitch)) * np.sin(pitch) / radius
            foot = azimuth - pitch + np.arcsin(np.minimum(sine, 1))
        points = [arm_trace(arm, at) for at in (np.clip(foot, *ARM_AZIMUTHS), *ARM_AZIMUTHS)]
        distances.append(np.min([(x - px) ** 2 + (y - py) ** 2 for px, py in points], axis=0))
    return np.array(distances)


def arm_profile(squared_distances: np.ndarray, sigma_arm: Number) -> np.ndarray:
    """Return the arm profile Σ_k exp(−Δ_k² / 2σ²), summed over the arms."""
    return np.exp(-squared_distances / (2 * sigma_arm**2)).sum(axis=0)


def with_arms(f_arm: Array, profile: Array) -> Array:
    """Return 1 − f_arm + f_arm × profile, the factor by which the arms multiply the disc's density."""
    return 1 - f_arm + f_arm * profile
