"""The scatter of magnitudes about the relation, as weighted Gaussian components."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simulator.model.terms.term import StarColumns, Term
from simulator.physics import Array, Number, Values


class Component(NamedTuple):
    weight: Number
    variance: Array  # mag²
    mean: Number = 0.0  # mag


class OutlierNames(NamedTuple):
    """Names of the outlier parameters."""

    share: str = "outlier_share"
    scatter: str = "outlier_scatter"
    shift: str | None = None

    @classmethod
    def of(cls, owner: str) -> "OutlierNames":
        """Return the names of the outlier parameters of an anchor, or of the ladder's hosts."""
        return cls(*(f"{owner}.outlier_{key}" for key in cls._fields))


@dataclass(frozen=True)
class Scatter:
    """One population's scatter about the relation. `intrinsic` and `depth` are parameter names, and may be empty."""

    intrinsic: str
    outliers: OutlierNames | None
    terms: tuple[Term, ...]  # the terms that add a variance which differs from star to star
    depth: str | None = None

    def components(self, values: Values, stars: StarColumns) -> list[Component]:
        """Return the components of (1 − f) N(0, σ²) + f N(shift, σ² + σ_out²), with the outliers last."""
        core = values[self.intrinsic] ** 2 if self.intrinsic else np.zeros(())
        if self.depth:
            core = core + values[self.depth] ** 2
        for term in self.terms:
            added = term.variance(values, stars)
            core = core if added is None else core + added
        if not self.outliers:
            return [Component(1.0, core)]
        f_out = values[self.outliers.share]
        shift = values[self.outliers.shift] if self.outliers.shift else 0.0
        return [Component(1 - f_out, core), Component(f_out, core + values[self.outliers.scatter] ** 2, shift)]

    @property
    def widths(self) -> list[str]:
        """Names of the parameters that set the components' variances."""
        term_scatters = [name for term in self.terms for name in term.scatters()]
        return list(filter(None, [self.intrinsic, self.depth, self.outliers and self.outliers.scatter, *term_scatters]))

    def is_one_gaussian(self, values: Values) -> bool:
        """Return whether the scatter is a single Gaussian with the same variance for every star."""
        return not self.terms and len(self.components(values, {})) == 1


def draw_component(parts: Sequence[Component], shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Draw the index of each star's mixture component."""
    uniform = rng.random(shape)
    chosen = np.zeros(shape, int)
    cumulative: Number = 0.0
    for part in parts[:-1]:
        cumulative = cumulative + part.weight
        chosen += uniform >= cumulative
    return chosen
