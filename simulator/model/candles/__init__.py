"""Definitions of standard candles. The built-in candles are the TOML files in this folder."""

import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from simulator.model.priors import FileTable
from simulator.model.sections import IntrinsicColour, about
from simulator.support.formulas import difference

FORMAT = 1
FILES = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


class Metallicity(FileTable):
    """The candle's metallicity scale. A catalogue's column OH is the metallicity on this scale, minus the pivot."""

    scale: Literal["[Fe/H]", "[O/H]"] = about("'[Fe/H]' or '[O/H]'", "[Fe/H]")
    above_FeH: float = about("this scale minus [Fe/H] [dex]", 0.0)
    pivot: float = about("metallicity of the zero-point; the OH keys are relative to it [dex]", 0.0)

    @property
    def OH_minus_FeH(self) -> float:
        return self.above_FeH - self.pivot

    @property
    def is_near_solar(self) -> bool:
        """Whether results also quote the zero-point at [Fe/H] = 0."""
        return self.pivot == 0 and self.above_FeH != 0

    @property
    def label(self) -> str:
        """The label of the column OH, such as `[Fe/H] + 1.36`."""
        return difference(self.scale, self.pivot)


class Labels(FileTable):
    """The labels that catalogues use for the candle's types, ignoring case and punctuation. F and 1O need no entry."""

    prefixes: tuple[str, ...] = about("names of the candle, alone or followed by a mode", ())
    no_mode: tuple[str, ...] = about("other labels that do not specify a mode", ())
    fundamental: tuple[str, ...] = ()
    first_overtone: tuple[str, ...] = ()
    other: tuple[str, ...] = about("modes that are left out", ())


class Mode(FileTable):
    """The conversion of a pulsation mode's period to the fundamental-mode period."""

    shift: float = about("log P_F = shift + stretch log P; at a stretch of 1, −log of the period ratio", 0.0)
    stretch: float = about("1 if the period ratio is constant", 1.0, gt=0)


FUNDAMENTAL_MODE = Mode()


class FirstOvertone(Mode):
    relation: Literal["own", "converted"] = about("relation proposed for a sample with many overtones", "converted")
    source: str = about("reference to cite", "")


class Priors(FileTable):
    """The normal priors on the relation, as (mean, sd), that a proposed model uses."""

    M_W: tuple[float, float] = about("mean and sd of the proposed prior [mag]")
    b_W: tuple[float, float]
    Z_W: tuple[float, float]


class Typical(FileTable):
    """An approximate relation, used as the starting point of searches."""

    M_W: float = about("approximate zero-point, from which searches start [mag]")
    b_W: float
    Z_W: float = 0.0


class Candle(FileTable):
    name: str = Field(min_length=1)
    pivot: float = about("the log P at which the zero-point is quoted")
    periods: tuple[float, float] = about("usual range of periods [days]")
    thin_disc: bool = about("whether the stars follow the thin disc, with its warp and metallicity gradient", False)
    metallicity: Metallicity = Field(default_factory=Metallicity)
    labels: Labels = Field(default_factory=Labels)
    first_overtone: FirstOvertone | None = None
    priors: Priors
    typical: Typical
    colours: dict[str, IntrinsicColour] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 0 < self.periods[0] < self.periods[1]:
            raise ValueError("give periods as [shortest, longest], in days.")
        if min(sd for _, (_, sd) in self.priors) <= 0:
            raise ValueError("each of the priors is [mean, sd], with a positive sd.")
        return self

    @property
    def distance_density(self) -> Literal["sample", "galaxy"]:
        """The distance prior that suits this candle.

        Off the disc, a sample thins out through its magnitude limit and not through dust. That limit must not be
        mistaken for a fall in density, so the prior comes from the Galaxy model.
        """
        return "sample" if self.thin_disc else "galaxy"

    def at_solar_iron(self, coefficients: Mapping[str, Any]) -> Any:
        """Return the zero-point at [Fe/H] = 0, or its shift if the `coefficients` are shifts."""
        return coefficients["M_W"] + self.metallicity.OH_minus_FeH * coefficients.get("Z_W", 0.0)

    @property
    def is_cepheid(self) -> bool:
        """Whether the candle is the Cepheid, as the real sample, ladder and published galaxy metallicities require."""
        return self.name == CEPHEID.name


@cache
def built_in(name: str) -> Candle:
    tables = tomllib.loads(FILES[name].read_text("utf-8"))
    del tables["format"]
    return Candle.model_validate(tables)


CEPHEID = built_in("cepheid")
