"""The straight line in log P on which every relation is built."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

from simulator.model.candles import FUNDAMENTAL_MODE, Candle, Mode
from simulator.physics import Array, Number, Values, weighted_sum


@dataclass(frozen=True)
class Line:
    """M = zero_point + slope (log P − pivot). `mode` converts P, and `zero_point` and `slope` are parameter names."""

    pivot: float
    mode: Mode = FUNDAMENTAL_MODE
    zero_point: str = "M_W"
    slope: str = "b_W"

    def from_pivot(self, logP: Number) -> Array:
        """Return log P − pivot, after converting the period with `mode`."""
        return cast(Array, self.mode.stretch * logP + (self.mode.shift - self.pivot))

    def period_at(self, from_pivot: float) -> float:
        """Return the observed log P whose converted value lies `from_pivot` above the pivot."""
        return (from_pivot + self.pivot - self.mode.shift) / self.mode.stretch

    def columns(self, logP: Number) -> dict[str, Number]:
        return {self.zero_point: 1.0, self.slope: self.from_pivot(logP)}

    def at(self, values: Mapping[str, Number], logP: Number) -> Array:
        """Return the absolute magnitude M at `logP`."""
        return weighted_sum(self.columns(logP), values)

    def per_dex(self, values: Values) -> Array:
        """Return the slope dM / d log P with respect to the observed period, in mag/dex."""
        return self.mode.stretch * values[self.slope]


def line_of(candle: Candle, overtone: bool = False) -> Line:
    """Return the fundamental-mode period–luminosity line, taking fundamental or first-overtone periods."""
    return Line(candle.pivot, candle.first_overtone if overtone and candle.first_overtone else FUNDAMENTAL_MODE)
