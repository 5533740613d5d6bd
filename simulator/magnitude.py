"""What a catalogue's magnitude is, such as G − 1.90 (BP − RP), as far as that is known."""

import re
from typing import Literal, NamedTuple

Agreement = Literal["same", "different", "unknown"]

# Hubble's filters count as the bands that they stand for.
_USUAL_NAMES = {"F160W": "H", "F814W": "I", "F555W": "V", "K": "Ks"}
_BANDS = {"U", "B", "V", "R", "I", "J", "H", "Ks", "G", "BP", "RP", "W1", "W2", "g", "r", "i", "z"}
_WRITTEN = re.compile(r"(.+?) − (-?[\d.]+) \((.+)\)")
_ROUNDING = 0.0051  # of a coefficient


def usual_name(band: str) -> str:
    return _USUAL_NAMES.get(band, band)


class Magnitude(NamedTuple):
    """band − coefficient (colour). What the table did not say is empty, or None. A single band has 0."""

    band: str = ""
    coefficient: float | None = None
    colour: tuple[str, ...] = ()  # two bands, or the name of a column that does not say which

    @classmethod
    def parse(cls, text: str) -> "Magnitude":
        """The inverse of `str`."""
        if match := _WRITTEN.fullmatch(text):
            return cls(match[1], float(match[2]), tuple(match[3].split(" − ")))
        return cls(text, 0.0)

    @property
    def is_single_band(self) -> bool:
        return self.coefficient == 0

    def __str__(self) -> str:
        if not self.coefficient:
            return self.band
        digits = (
            f"{self.coefficient:.2f}" if round(self.coefficient, 2) == self.coefficient else f"{self.coefficient:.6g}"
        )
        return f"{self.band} − {digits} ({' − '.join(self.colour)})"

    def agreement_with(self, other: "Magnitude") -> Agreement:
        parts = [_of_bands((self.band,), (other.band,)), _of_bands(self.colour, other.colour)]
        if self.coefficient is None or other.coefficient is None:
            parts.append("unknown")
        elif abs(self.coefficient - other.coefficient) > _ROUNDING:
            parts.append("different")
        if "different" in parts:
            return "different"
        return "unknown" if "unknown" in parts else "same"


def _of_bands(first: tuple[str, ...], second: tuple[str, ...]) -> Agreement:
    first = tuple(map(usual_name, first))
    second = tuple(map(usual_name, second))
    if first == second and any(first):
        return "same"
    return "different" if first and second and {*first, *second} <= _BANDS else "unknown"


SH0ES = Magnitude("F160W", 0.386, ("F555W", "F814W"))
