"""The model-file tables for a fit of several bands: the bands, and each population's dust."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, Self

from pydantic import Field, model_validator

from simulator.model.candles import Candle
from simulator.model.passbands import Passband, black_body_magnitude, effective_wavelength, temperature_slope
from simulator.model.priors import FileTable, Prior
from simulator.model.sections import Quantity, Setting, about

EBV = "EBV"  # the column of measured E(B−V)
BAND_NAME = re.compile(r"[A-Za-z][A-Za-z0-9]*")
RESERVED = {"name", "population", "mode", "l", "b", "logP", "mW", "OH", "parallax", EBV, "RUWE", "colour", "row"}
RESERVED |= {"valid", "distance", "extinction"}
SYNONYMS = {"K": "Ks", "Ks": "K"}
COMPUTED_ERROR = 0.2  # mag; the error given to a magnitude that was computed from other bands
RELATION = {"M": "M_W", "b": "b_W", "Z": "Z_W"}  # each band's coefficients, and the reference band's names for them
UNITS = {"M": "mag", "b": "mag/dex", "Z": "mag/dex", "R": ""}
R_V_RANGE = (2.0, 5.5)
_OPTICAL = 1.0  # µm; the extinction in a redder band is nearly linear in E(B−V)
_COLOUR_PRIOR_SD = {"M": 0.3, "b": 0.7, "Z": 0.3}
# The temperature at the pivot [K], and d ln T / d log P, of the black bodies that have these candles' colours.
_TEMPERATURES = {"Cepheid": (5300.0, -0.19), "RR Lyrae": (6600.0, -0.4)}
_OTHER_TEMPERATURE = (6000.0, 0.0)


# Each key of a population's reddening, with its parameter's name, unit and range.
DUST_PARAMETERS = {
    "mean": ("mu_EBV", Quantity(0.0, "mag")),
    "period_slope": ("EBV_period_slope", Quantity(0.0, "mag/dex")),
    "OH_slope": ("EBV_OH_slope", Quantity(0.0, "mag/dex")),
    "scatter": ("sigma_EBV", Quantity(0.0, "mag", low=0)),
    "R_V_slope": ("R_V_slope", Quantity(0.0, "1/mag")),
    "R_V": ("R_V", Quantity(0.0, low=R_V_RANGE[0], high=R_V_RANGE[1])),
}


def _inferred(text: str, **prior: Any) -> Any:
    """Declare a key with a default prior. Each table gets its own, since a model tells its priors apart by identity."""
    return Field(default_factory=lambda: Prior(**prior), description=text)


class Band(Passband):
    """One band. Its relation is the reference band's plus a colour, whose default priors are a black body's."""

    M: Setting | None = about("intrinsic colour at the pivots: this band minus the reference band [mag]", None)
    b: Setting | None = about("slope of that colour with log P [mag/dex]", None)
    Z: Setting | None = about("slope of that colour with metallicity [mag/dex]", None)
    floor: Setting = _inferred("added in quadrature to the band's errors [mag]", normal=(0.02, 0.03), low=0.002)
    R_factor: Setting = _inferred("factor on the extinction law in this band", normal=(1.0, 0.05))
    curvature_factor: Setting | None = about(
        "factor on the curvature of the extinction with E(B−V), which a wide optical band has", None
    )
    error: float = about("error of mocks made without a catalogue [mag]", 0.02, gt=0)


class ColourOutliers(FileTable):
    share: Setting = _inferred("fraction of stars that are outliers in colour", uniform=(0.0, 0.4), truth=0.1)
    scatter: Setting = _inferred(
        "their extra scatter in each band, added in quadrature [mag]", normal=(0.1, 0.1), low=0.05
    )


class Bands(FileTable):
    """The [bands] table. M_W, b_W and Z_W are the relation in the `reference` band, for an unreddened star."""

    reference: str | None = about("the band that [relation] describes; default: the reddest", None)
    R_V: Setting = _inferred(
        "mean of A_V / E(B−V), for a small reddening", normal=(3.1, 0.4), low=R_V_RANGE[0], high=R_V_RANGE[1]
    )
    R_V_scatter: Setting = _inferred("standard deviation of R_V between stars", normal=(0.2, 0.2), low=0.02)
    R_V_shape: Setting = _inferred(
        "how the law changes with R_V: 0 as in Fitzpatrick (1999), 1 as in Gordon et al. (2023)", normal=(0.5, 0.5)
    )
    infrared_slope: Setting = _inferred("α in A ∝ λ^−α, from 1 to 3 µm", normal=(1.8, 0.25))
    strip_scatter: Setting = _inferred("standard deviation of ln T at a fixed period", normal=(0.03, 0.02), low=0.003)
    strip_grey: Setting = _inferred(
        "change of every magnitude with ln T, beyond a black body's of fixed radius [mag]", normal=(0.0, 1.0)
    )
    strip_1O: Setting = _inferred("ln T of first overtones, minus that of fundamental modes", normal=(0.03, 0.05))
    EBV_floor: Setting = _inferred("added in quadrature to the errors of E(B−V) [mag]", normal=(0.03, 0.05), low=0.002)
    EBV_error: float | None = about("error of E(B−V) in mocks made without a catalogue [mag]", None, gt=0)
    outliers: ColourOutliers = Field(default_factory=ColourOutliers)
    filters: dict[str, Band] = Field(min_length=1)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, band in self.filters.items():
            if not BAND_NAME.fullmatch(name) or name in RESERVED:
                raise ValueError(f"'{name}' cannot name a band. Use letters and digits, and no other column's name.")
            band.of_band(name)
        if self.reference not in (None, *self.filters):
            raise ValueError(f"the reference band '{self.reference}' needs a table under [bands.filters].")
        if any(getattr(self.filters[self.reference_band], key) is not None for key in RELATION):
            raise ValueError(f"{self.reference_band} is the reference band, so give its relation under [relation].")
        return self

    @property
    def passbands(self) -> dict[str, Passband]:
        return {name: band.of_band(name) for name, band in self.filters.items()}

    @property
    def reference_band(self) -> str:
        return self.reference or reddest(self.passbands)

    @property
    def columns(self) -> list[str]:
        """The catalogue's columns of measurements: each band, and E(B−V). Each has a column of errors too."""
        return [*self.filters, EBV]

    @property
    def error_columns(self) -> list[str]:
        return [f"{column}_err" for column in self.columns]

    def called(self, name: str) -> str:
        """Return the table's name for a band, such as Ks for K, or `name` itself if the table has no such band."""
        return SYNONYMS[name] if name not in self.filters and SYNONYMS.get(name) in self.filters else name

    def colour_name(self, key: str, band: str) -> str:
        """Return the name of a colour's zero-point ("M"), slope ("b") or metallicity term ("Z"), as in M[V-K]."""
        return f"{key}[{band}-{self.reference_band}]"

    def with_default_colours(self, candle: Candle, has_metallicities: bool) -> "Bands":
        """Return the table with its reference band stated, and the default priors that depend on the passbands."""
        temperature, cooling = temperature_of(candle)
        passbands = self.passbands
        filters = dict(self.filters)
        for name in (name for name in filters if name != self.reference_band):
            colour, slope = (
                of_black_body(passbands[name], temperature) - of_black_body(passbands[self.reference_band], temperature)
                for of_black_body in (black_body_magnitude, temperature_slope)
            )
            means = {"M": colour, "b": cooling * slope, "Z": 0.0}
            defaults: dict[str, Setting] = {
                key: Prior(normal=(round(means[key], 2), sd)) for key, sd in _COLOUR_PRIOR_SD.items()
            }
            defaults |= {} if has_metallicities else {"Z": 0.0}
            missing = {key: default for key, default in defaults.items() if getattr(filters[name], key) is None}
            filters[name] = filters[name].model_copy(update=missing)
        for name, passband in passbands.items():
            is_curved = not passband.wavelength and effective_wavelength(passband) < _OPTICAL
            if is_curved and filters[name].curvature_factor is None:
                filters[name] = filters[name].model_copy(update={"curvature_factor": Prior(normal=(1.0, 0.3))})
        return self.model_copy(update={"reference": self.reference_band, "filters": filters})

    def quantities(self, has_overtones: bool) -> Iterator[tuple[str, Quantity]]:
        """Yield the parameters that all populations share."""
        for name in (name for name in self.filters if name != self.reference_band):
            for key in RELATION:
                yield self.colour_name(key, name), Quantity(getattr(self.filters[name], key) or 0.0, UNITS[key])
        yield "R_V", Quantity(self.R_V, low=R_V_RANGE[0], high=R_V_RANGE[1])
        yield "R_V_shape", Quantity(self.R_V_shape)
        yield "infrared_slope", Quantity(self.infrared_slope)
        yield from ((f"R_factor[{name}]", Quantity(band.R_factor)) for name, band in self.filters.items())
        for name, band in self.filters.items():
            yield f"curvature_factor[{name}]", Quantity(1.0 if band.curvature_factor is None else band.curvature_factor)
        yield "strip_grey", Quantity(self.strip_grey, "mag")
        yield "strip_1O", Quantity(self.strip_1O if has_overtones else 0.0)
        yield "strip_scatter", Quantity(self.strip_scatter, low=0)
        yield "R_V_scatter", Quantity(self.R_V_scatter, low=0)
        yield from ((f"floor[{name}]", Quantity(band.floor, "mag", low=0)) for name, band in self.filters.items())
        yield f"floor[{EBV}]", Quantity(self.EBV_floor, "mag", low=0)
        yield "colour_outlier_share", Quantity(self.outliers.share, low=0, high=1)
        yield "colour_outlier_scatter", Quantity(self.outliers.scatter, "mag", low=0)


class PopulationReddening(FileTable):
    """The normal distribution of a population's true E(B−V), for a model with [bands]."""

    mean: Setting = _inferred("mean E(B−V), at the pivots of period and metallicity [mag]", normal=(0.5, 0.5))
    scatter: Setting = _inferred("standard deviation of E(B−V) [mag]", normal=(0.2, 0.3), low=0.005)
    period_slope: Setting = about("slope of the mean with log P [mag/dex]", 0.0)
    OH_slope: Setting = about("slope of the mean with metallicity [mag/dex]", 0.0)
    R_V: Setting | None = about("mean R_V of this population, in place of that under [bands]", None)
    R_V_slope: Setting = about("slope of the mean R_V with E(B−V), which selection can cause too [1/mag]", 0.0)

    def quantities(self) -> Iterator[tuple[str, Quantity]]:
        for key, (name, quantity) in DUST_PARAMETERS.items():
            if (setting := getattr(self, key)) is not None:
                yield name, quantity._replace(setting=setting)


def is_band_coefficient(bands: Bands | None, name: str) -> bool:
    """Return whether `name` is a band's zero-point, slope or metallicity term, such as M[V]."""
    return bands is not None and name in (f"{key}[{band}]" for key in RELATION for band in bands.filters)


def temperature_of(candle: Candle) -> tuple[float, float]:
    """Return the temperature [K] of a black body with the candle's colours at the pivot, and d ln T / d log P."""
    return _TEMPERATURES.get(candle.name, _OTHER_TEMPERATURE)


def reddest(passbands: Mapping[str, Passband]) -> str:
    """Return the name of the band with the longest wavelength."""
    return max(passbands, key=lambda name: effective_wavelength(passbands[name]), default="")


def bands_of(passbands: Mapping[str, Passband]) -> Bands:
    """Return the [bands] table of these passbands, with the default priors."""
    return Bands(filters={name: Band(**dict(passband)) for name, passband in passbands.items()})
