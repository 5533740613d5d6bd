"""Plain rejection sampling of a campaign, written from the paper without the simulator's code."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

ARMS = [(10.40, 1.5540), (14.65, 1.9965), (15.80, 2.2470), (21.45, 2.4680)]


def arm_gaps(x, y):
    phi = np.radians(np.linspace(-120, 60, 3001))
    radii = [np.exp(ln_radius - phi * np.tan(np.radians(pitch))) for pitch, ln_radius in ARMS]
    trees = [KDTree(np.column_stack([-radius * np.cos(phi), radius * np.sin(phi)])) for radius in radii]
    return np.array([tree.query(np.column_stack([x, y]))[0] for tree in trees])


def positions(model, name, values, count, rng):
    """Uniform in a box, exponential in height, then thinned by the radial density and the arms."""
    (near, far), disc = model.campaigns[name].distance, model.galaxy.geometry == "disc"
    x, y = rng.uniform(-far, far, (2, count))
    z = rng.laplace(0, 0.1, count) if disc else rng.uniform(-far, far, count)
    distance = np.sqrt(x**2 + y**2 + z**2)
    chance = np.exp((max(8.122 - far, 0) - np.hypot(x - 8.122, y)) / 2.5) if disc else 1
    kept = (near < distance) & (distance < far) & (rng.random(count) < chance)
    x, y, z, distance = x[kept], y[kept], z[kept], distance[kept]
    stars = {"distance": distance, "l": np.degrees(np.arctan2(y, x)) % 360, "b": np.degrees(np.arcsin(z / distance))}
    if model.galaxy.arms:
        profile = np.exp(-(arm_gaps(x - 8.122, y) ** 2) / (2 * values["sigma_arm"] ** 2)).sum(axis=0)
        kept = 1.3 * rng.random(len(x)) < 1 - values["f_arm"] + values["f_arm"] * profile
        stars = {key: column[kept] for key, column in stars.items()}
    return stars


def brute_force(model, name, errors, values, count, rng, extinction=None):
    """The selected stars among `count` trial positions, and the size of their parent population."""
    stars = positions(model, name, values, count, rng)
    size, own = len(stars["l"]), {key.removeprefix(f"{name}."): value for key, value in values.items()}
    stars |= {key: rng.choice(errors[key], size) for key in ("mW_err", "parallax_err")}
    logP, OH = rng.normal(own["mu_logP"], own["sigma_logP"], size), rng.normal(own["mu_OH"], own["sigma_OH"], size)
    scatter = rng.normal(size=size)
    true = (
        own["M_W"]
        + own["b_W"] * (logP - 1)
        + own["Z_W"] * OH
        + 5 * np.log10(stars["distance"])
        + 10
        + own["sigma_int"] * scatter
    )
    stars |= {"logP": logP, "OH": rng.normal(OH, 0.06), "mW": rng.normal(true, stars["mW_err"])}
    law = model.campaigns[name].parallax_err
    stars["parallax_err"] = stars["parallax_err"] * 10 ** (law.slope * np.maximum(stars["mW"] - law.knee, 0))
    stars["parallax"] = rng.normal(
        1 / stars["distance"] - own["parallax_offset"] / 1000, own["f_parallax"] * stars["parallax_err"]
    )
    seen = stars | {
        "fractional_parallax_error": np.where(stars["parallax"] > 0, stars["parallax_err"] / stars["parallax"], np.inf)
    }
    if extinction:
        seen["extinction"] = extinction(stars["l"], stars["b"], stars["distance"])
    if colour := model.colour:
        noise = rng.normal(colour.correlation * scatter, np.sqrt(1 - colour.correlation**2))
        seen["V"] = (
            true
            + colour.zero_point
            + colour.slope * (logP - 1)
            + colour.scatter * noise
            + colour.extinction_ratio * seen["extinction"]
        )
    if fixed := model.fiducial_relation:
        absolute = fixed.M_W + fixed.b_W * (logP - 1) + fixed.Z_W * (stars["OH"] - 0.06)
        seen["photometric_parallax"] = 10 ** (-0.2 * (stars["mW"] - absolute - 10))
    chance = np.ones(size)
    for key in model.campaigns[name].cuts:
        margin = (seen[key[:-4]] - own[key]) * (1 if key.endswith("min") else -1)
        chance *= ndtr(margin / own[f"{key}_width"]) if own[f"{key}_width"] else margin > 0
    kept = rng.random(size) < chance
    return {key: column[kept] for key, column in stars.items()}, size
