"""A kind of standard candle, as data."""

from dataclasses import dataclass

from simulator.physics import OH_MINUS_FEH


@dataclass(frozen=True)
class Mode:
    """How a pulsation mode's period gives the fundamental's: log P_F = shift + stretch log P."""

    shift: float = 0.0
    stretch: float = 1.0


@dataclass(frozen=True)
class Candle:
    pivot: float  # the log P, in days, at which the zero-point is quoted
    OH_minus_FeH: float
    first_overtone: Mode


# P_1O / P_F = 0.716 − 0.027 log P_1O (Feast & Catchpole 1997), as a straight line in the logarithms.
CEPHEID = Candle(pivot=1.0, OH_minus_FeH=OH_MINUS_FEH, first_overtone=Mode(shift=0.1451, stretch=1.0166))
