"""The definition of a catalogue's magnitude, such as G − 1.90 (BP − RP), and the recognition of band names."""

import math
import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

Agreement = Literal["same", "different", "unknown"]

# Hubble's filters count as the corresponding standard bands.
_USUAL_NAMES = {"F160W": "H", "F814W": "I", "F555W": "V", "K": "Ks"}
_BANDS = {"U", "B", "V", "R", "I", "J", "H", "Ks", "G", "BP", "RP", "W1", "W2", "g", "r", "i", "z"}
# In µm. Bands outside _BANDS are known to differ only if their wavelengths are far apart.
_WAVELENGTHS = {"U": 0.36, "B": 0.44, "V": 0.55, "R": 0.65, "I": 0.80, "J": 1.24, "H": 1.63, "Ks": 2.16, "Y": 1.02}
_WAVELENGTHS |= {"G": 0.62, "BP": 0.51, "RP": 0.78, "g": 0.48, "r": 0.62, "i": 0.75, "z": 0.89}
_WAVELENGTHS |= {"W1": 3.4, "W2": 4.6, "W3": 12.0, "W4": 22.0, "[3.6]": 3.6, "[4.5]": 4.5, "[5.8]": 5.8, "[8.0]": 8.0}
_WAVELENGTHS |= {f"F{nm}W": nm / 1000 for nm in (435, 438, 475, 606, 625, 775)}
_WAVELENGTHS |= {f"F{tens:03}W": tens / 100 for tens in (70, 90, 105, 110, 115, 125, 140, 150, 200, 277, 356, 444)}
# q in A = k E + q E², for a 5,600 K black body and E(B−V) from 0 to 2, as benchmarks/passbands.py computes it.
_CURVATURES = {"G": -0.1823, "BP": -0.1180, "RP": -0.0573, "B": -0.0537, "V": -0.0296, "R": -0.0536, "I": -0.0127}
_CURVATURES |= {"J": -0.0028, "H": -0.0008, "Ks": -0.0003}
_FAR_APART = 1.15  # a ratio of wavelengths
# Bands by lower-case column name, stripped of punctuation and of the words in _PADDING.
_SPELLINGS = {re.sub(r"\W", "", band.lower()): band for band in (*_WAVELENGTHS, *_USUAL_NAMES) if not band.islower()}
_SPELLINGS |= {"gbp": "BP", "grp": "RP", "ic": "I"}
_SPELLINGS |= {f"irac{channel}": band for channel, band in enumerate(("[3.6]", "[4.5]", "[5.8]", "[8.0]"), 1)}
_PADDING = re.compile(r"[^a-z0-9]|phot|mean|magnitude|mag|average|int|avg|2mass|mpro|band")
_NO_BAND = re.compile(r"(mw?|w|app|obs|corr|col)*\d?")  # a stripped generic name, such as mag0, that implies no band
_DEFINITION = re.compile(r"(.+?) − (-?[\d.]+) \((.+)\)")
_COEFFICIENT_TOLERANCE = 0.0051  # allows for a colour coefficient rounded to two decimals


def usual_name(band: str) -> str:
    """Return the standard band that a filter counts as, such as H for F160W."""
    return _USUAL_NAMES.get(band, band)


def without_padding(name: str) -> str:
    """Strip words such as phot, mean and mag from a column's name: `phot_bp_mean_mag` becomes `bp`."""
    return _PADDING.sub("", name.lower())


def band_spelt(letters: str) -> str:
    """Return the photometric band with this lower-case name, or an empty string."""
    return _SPELLINGS.get(letters, "")


def band_named(name: str) -> str:
    """Return the band in a column's name, such as BP for `phot_bp_mean_mag` or K for `k_m`, or an empty string."""
    if name in ("gmag", "rmag", "imag", "zmag"):  # Sloan's, in VizieR
        return name[0]
    letters = without_padding(name)
    if band := band_spelt(letters):
        return band
    band = band_spelt(letters.removeprefix("m")) or band_spelt(letters.removesuffix("m"))
    return "" if band in ("G", "R", "I") and band not in name else band  # m_r may be Sloan's


def colour_named(name: str) -> tuple[str, ...]:
    """Return the two bands in the name of a colour, such as `GBP-GRP`, `bp_rp` or `VI`, or an empty tuple."""
    letters = without_padding(name)
    for split in range(1, len(letters)):
        if all(bands := (band_spelt(letters[:split]), band_spelt(letters[split:]))):
            return bands
    return ()


class Magnitude(NamedTuple):
    """A magnitude defined as band − coefficient × colour. Unknown parts are empty or None.

    A single band has a coefficient of 0.
    """

    band: str = ""
    coefficient: float | None = None
    colour: tuple[str, ...] = ()  # two bands, or a column name if the bands are unknown

    @classmethod
    def parse(cls, text: str) -> "Magnitude":
        """Parse a definition in the format that `str` writes."""
        if match := _DEFINITION.fullmatch(text):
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

    def of(self, by_band: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return a Wesenheit index's combination of a quantity, given that quantity in each band."""
        assert self.coefficient is not None
        blue, red = self.colour
        return by_band[self.band] - self.coefficient * (by_band[blue] - by_band[red])

    @property
    def description(self) -> str:
        """The magnitude's definition in words, stating whether its band or its colour term is unknown."""
        if self.coefficient is None:
            return f"based on {self.band}, with an unstated colour term" if self.band else "not stated"
        return f"the single band {self.band}" if self.is_single_band else str(self)

    @property
    def extinction_curvature(self) -> float | None:
        """The coefficient of E(B−V)² in the magnitude's extinction, or None if one of its passbands is not known."""
        bands = [_standard_name(band) for band in (self.band, *self.colour)]
        if self.coefficient is None or not set(bands) <= _CURVATURES.keys():
            return None
        band, *colour = (_CURVATURES[name] for name in bands)
        if self.is_single_band:
            return band
        return band - self.coefficient * (colour[0] - colour[1]) if len(colour) == 2 else None

    def agreement_with(self, other: "Magnitude") -> Agreement:
        """Return whether two magnitude definitions are the "same" or "different", or "unknown" if undecidable."""
        bands = _compare_bands((self.band,), (other.band,))
        if self.is_single_band and other.is_single_band:
            is_unnamed = not band_named(self.band) and _NO_BAND.fullmatch(without_padding(self.band))
            return "unknown" if is_unnamed else bands
        parts = [bands, _compare_bands(self.colour, other.colour)]
        if self.coefficient is None or other.coefficient is None:
            parts.append("unknown")
        elif abs(self.coefficient - other.coefficient) > _COEFFICIENT_TOLERANCE:
            parts.append("different")
        if "different" in parts:
            return "different"
        return "unknown" if "unknown" in parts else "same"


def _standard_name(band: str) -> str:
    """Return a band's canonical name. A stored catalogue may give a column name in place of the band."""
    return band if band in _WAVELENGTHS else usual_name(band_named(band) or band)


def _are_far_apart(first: str, second: str) -> bool:
    ratio = _WAVELENGTHS.get(first, math.nan) / _WAVELENGTHS.get(second, math.nan)
    return ratio > _FAR_APART or ratio < 1 / _FAR_APART


def _compare_bands(first: tuple[str, ...], second: tuple[str, ...]) -> Agreement:
    """Return whether two sequences of bands are the "same" or "different", or "unknown" if undecidable."""
    first = tuple(map(_standard_name, first))
    second = tuple(map(_standard_name, second))
    if first == second and any(first):
        return "same"
    if first and second and {*first, *second} <= _BANDS:
        return "different"
    return "different" if len(first) == len(second) and any(map(_are_far_apart, first, second)) else "unknown"


SH0ES = Magnitude("F160W", 0.386, ("F555W", "F814W"))
