"""What every term is: a table of the model file that gives a column for each of its coefficients."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy.special import ndtri

from simulator.model.priors import FileTable
from simulator.model.sections import Quantity, about
from simulator.physics import Array, Number, Values

Target = Literal["magnitude", "parallax_offset", "metallicity"]
StarColumns = Mapping[str, Number]

# Mocks make these themselves. Any other column that a term reads, they copy from a catalogue.
PERIOD = frozenset({"logP", "from_pivot"})
SIMULATED = PERIOD | {"OH", "OH_err", "l", "b", "mW", "mW_err", "parallax", "parallax_err"}


class _Probe(Mapping[str, Array]):
    """Stands in for the stars or the values, and notes which names are asked for."""

    def __init__(self, **given: float) -> None:
        self.given = given
        self.asked: dict[str, None] = {}

    def __getitem__(self, name: str) -> Array:
        self.asked[name] = None
        return np.array([self.given.get(name, 0.37)])

    def __iter__(self) -> Iterator[str]:
        return iter(self.asked)

    def __len__(self) -> int:
        return len(self.asked)


class Term(FileTable):
    """A subclass gives `coefficients` and `columns`, and a line of `Model` names its table. All else is optional.

    The stars have the catalogue's columns, and "from_pivot": log P less the pivot's, with an overtone's period taken
    as the fundamental's. In a magnitude's term "OH" is the true metallicity, in which the columns must be linear.
    Use arithmetic and comparisons alone, which numpy and JAX both have.
    """

    populations: tuple[str, ...] | None = about("those that have this term", None)
    _key: str = ""
    _pivot: float = 1.0

    def coefficients(self) -> dict[str, Quantity]:
        """By the names that results give them."""
        raise NotImplementedError

    def columns(self, stars: StarColumns) -> dict[str, Number]:
        """What each coefficient multiplies."""
        raise NotImplementedError

    def written(self) -> dict[str, str]:
        """Each coefficient's column, as a report's equation shows it. "from_pivot" and "OH" are written out there."""
        return {name: f"x({name})" for name in self.coefficients()}

    @property
    def target(self) -> Target:
        """The sum is added to the absolute magnitude, to the parallax offset in µas, or to the measured [O/H]."""
        return "magnitude"

    def scatters(self) -> dict[str, Quantity]:
        """The parameters that only `variance` reads."""
        return {}

    def variance(self, values: Values, stars: StarColumns) -> Number | None:
        """What it adds to the variance of each star's magnitude, in mag²."""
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
        """Those that the reader must keep for it."""
        return self.copied

    def derived(self, catalogue: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Columns of numbers that it makes once from a catalogue's, which may be text."""
        return {}

    def example_columns(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        """The `copied` columns, for mocks that have no catalogue to copy from."""
        return dict.fromkeys(self.copied, ndtri(quantiles))

    def under(self, key: str, pivot: float = 1.0) -> Self:
        """A copy that knows its table's name, and the log P of the candle's pivot."""
        named = self.model_copy()
        named._key = key
        named._pivot = pivot
        return named

    @property
    def key(self) -> str:
        return self._key

    @cached_property
    def _reads(self) -> tuple[str, ...]:
        stars = _Probe()
        self.columns(stars)
        self.variance(_Probe(), stars)
        return tuple(stars.asked)

    @property
    def reads(self) -> tuple[str, ...]:
        """The stars' columns that it depends on. They are found by trying it, so they cannot be misdeclared."""
        return self._reads

    @property
    def copied(self) -> tuple[str, ...]:
        return tuple(column for column in self.reads if column not in SIMULATED)

    @property
    def adds_variance(self) -> bool:
        return self.variance(_Probe(), _Probe()) is not None

    def is_linear_in(self, column: str) -> bool:
        low, middle, high = (self.columns(_Probe(**{column: at})) for at in (-0.6, 0.1, 0.8))
        return all(np.allclose(low[key] + high[key], 2 * middle[key]) for key in middle)

    def applies_to(self, population: str, has_parallaxes: bool) -> bool:
        """By default, to every population that is sure to have its columns."""
        if not has_parallaxes and self.target == "parallax_offset":
            return False
        if self.populations is not None:
            return population in self.populations
        return has_parallaxes or set(self.reads) <= PERIOD | {"OH"}
