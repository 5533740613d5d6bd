"""The scatter of magnitudes about the relation: one Gaussian, or with outliers a second and wider one."""

from typing import NamedTuple

import numpy as np

from simulator.model.description import Model
from simulator.physics import Array, Values


class Component(NamedTuple):
    weight: Array
    variance: Array  # mag²


def components(model: Model, name: str, values: Values) -> list[Component]:
    """(1 − f) N(0, σ_int²) + f N(0, σ_int² + σ_out²). The outliers, which only campaigns have, come last."""
    core = values[f"{name}.sigma_int"] ** 2
    if not model.outliers or name in model.anchors:
        return [Component(1.0, core)]
    share = values["outlier_share"]
    return [Component(1 - share, core), Component(share, core + values["outlier_scatter"] ** 2)]


def draw_component(parts: list[Component], shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """For each star, the number of the component that it belongs to."""
    level, chosen, below = rng.random(shape), np.zeros(shape, int), 0.0
    for part in parts[:-1]:
        below = below + part.weight
        chosen += level >= below
    return chosen
