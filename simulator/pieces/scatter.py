"""The scatter of magnitudes about the relation, as weighted Gaussian components."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simulator.model.terms.term import StarColumns, Term
from simulator.physics import Array, Number, Values


class Component(NamedTuple):
    weight: Number
    variance: Array  # mag²


@dataclass(frozen=True)
class Scatter:
    """One population's. `intrinsic` names a value."""

    intrinsic: str
    has_outliers: bool
    terms: tuple[Term, ...]  # that add a variance, which differs from star to star

    def components(self, values: Values, stars: StarColumns) -> list[Component]:
        """(1 − f) N(0, σ²) + f N(0, σ² + σ_out²). The ordinary stars come first, and the outliers last."""
        core = values[self.intrinsic] ** 2
        for term in self.terms:
            added = term.variance(values, stars)
            core = core if added is None else core + added
        if not self.has_outliers:
            return [Component(1.0, core)]
        share = values["outlier_share"]
        return [Component(1 - share, core), Component(share, core + values["outlier_scatter"] ** 2)]

    @property
    def widths(self) -> list[str]:
        """The parameters that set the components' variances."""
        of_terms = [name for term in self.terms for name in term.scatters()]
        return [self.intrinsic, *(["outlier_scatter"] if self.has_outliers else []), *of_terms]

    def is_one_gaussian(self, values: Values) -> bool:
        """And the same one for every star."""
        return not self.terms and len(self.components(values, {})) == 1


def draw_component(parts: list[Component], shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """For each star, the number of the component that it belongs to."""
    level = rng.random(shape)
    chosen = np.zeros(shape, int)
    below: Number = 0.0
    for part in parts[:-1]:
        below = below + part.weight
        chosen += level >= below
    return chosen
