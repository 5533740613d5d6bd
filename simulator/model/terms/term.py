"""The base class of terms. A term is a model-file table that adds Σ coefficient × column to the model."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from scipy.special import ndtri

from simulator.model.sections import Quantity, about
from simulator.model.terms.linear import LinearTable, Probe
from simulator.physics import Number, Values

Target = Literal["magnitude", "parallax_offset", "metallicity"]
StarColumns = Mapping[str, Number]

# Mocks simulate these columns, and copy from a catalogue any other column that a term reads.
PERIOD = frozenset({"logP", "from_pivot"})
SIMULATED = PERIOD | {"OH", "OH_err", "l", "b", "mW", "mW_err", "parallax", "parallax_err"}


class Term(LinearTable):
    """A term that is linear in its coefficients.

    A subclass defines `coefficients` and `columns`, and a field of `Schema` names its table. The rest is optional.
    The stars have the catalogue's columns, and "from_pivot": log P minus the pivot, with an overtone's period
    converted to the fundamental mode. In a magnitude term "OH" is the true metallicity, in which the columns must be
    linear. Use only arithmetic and comparisons, which both numpy and JAX support.
    """

    populations: tuple[str, ...] | None = about("populations that this term applies to", None)

    def equation_text(self) -> dict[str, str]:
        """Return each coefficient's column as text for a report's equation, which expands "from_pivot" and "OH"."""
        return {name: f"x({name})" for name in self.coefficients()}

    @property
    def target(self) -> Target:
        """The quantity that the term adds to: the absolute magnitude, the parallax offset in µas, or measured [O/H]."""
        return "magnitude"

    def evaluate_on(self, probe: Probe) -> None:
        self.columns(probe)
        self.variance(Probe(), probe)

    def scatters(self) -> dict[str, Quantity]:
        """Return the parameters that only `variance` depends on."""
        return {}

    def variance(self, values: Values, stars: StarColumns) -> Number | None:
        """Return the variance that the term adds to each star's magnitude, in mag², or None if it adds none."""
        return None

    @property
    def kinks(self) -> dict[str, float]:
        """The value of "from_pivot" or of "logP" at which a column is not smooth, for integrals over the period."""
        return {}

    @property
    def is_directional(self) -> bool:
        """Whether the term is a pattern in Galactic longitude, which describes Milky Way stars and no galaxy."""
        return False

    @property
    def table_columns(self) -> tuple[str, ...]:
        """The columns of the input table that the reader must keep for this term."""
        return self.copied

    def derived(self, catalogue: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return numerical columns that are computed once from the catalogue's columns, which may be text."""
        return {}

    def recovered(self, catalogue: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Reconstruct input columns, such as EBV or a label, from the derived columns that a mock stores."""
        return {}

    def example_columns(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        """Return example values of the `copied` columns, for mocks that have no catalogue to copy from."""
        return dict.fromkeys(self.copied, ndtri(quantiles))

    @property
    def copied(self) -> tuple[str, ...]:
        """The columns that the term reads and that mocks copy from a catalogue instead of simulating."""
        return tuple(column for column in self.reads if column not in SIMULATED)

    @property
    def adds_variance(self) -> bool:
        return self.variance(Probe(), Probe()) is not None

    def is_linear_in(self, column: str) -> bool:
        """Return whether the term is linear in `column`, judged by evaluating the term at three points."""
        low, middle, high = (self.columns(Probe(**{column: at})) for at in (-0.6, 0.1, 0.8))
        return all(np.allclose(low[key] + high[key], 2 * middle[key]) for key in middle)

    def applies_to(self, population: str, has_parallaxes: bool) -> bool:
        """Return whether the term applies to a population. By default it does if the columns are sure to exist."""
        if not has_parallaxes and self.target == "parallax_offset":
            return False
        if self.populations is not None:
            return population in self.populations
        return has_parallaxes or set(self.reads) <= PERIOD | {"OH"}
