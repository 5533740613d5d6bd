"""A kind of standard candle, as data. Ours are the TOML files beside this one."""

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
    """A catalogue's column OH is the metallicity on this scale, less its pivot."""

    scale: Literal["[Fe/H]", "[O/H]"] = about("'[Fe/H]' or '[O/H]'", "[Fe/H]")
    above_FeH: float = about("what that scale is above [Fe/H] [dex]", 0.0)
    pivot: float = about("of the zero-point, on that scale; the keys with OH count from here [dex]", 0.0)

    @property
    def OH_minus_FeH(self) -> float:
        return self.above_FeH - self.pivot

    @property
    def is_near_solar(self) -> bool:
        """Whether the zero-point is also to be given at [Fe/H] = 0."""
        return self.pivot == 0 and self.above_FeH != 0

    @property
    def label(self) -> str:
        """Of the column OH, as in `[Fe/H] + 1.36`."""
        return difference(self.scale, self.pivot)


class Labels(FileTable):
    """How tables spell its types, whatever their case and punctuation. F and 1O need no entry."""

    prefixes: tuple[str, ...] = about("its names, which may stand alone or before a mode", ())
    no_mode: tuple[str, ...] = about("further labels that leave the mode open", ())
    fundamental: tuple[str, ...] = ()
    first_overtone: tuple[str, ...] = ()
    other: tuple[str, ...] = about("modes that are left out", ())


class Mode(FileTable):
    """How a pulsation mode's period gives the fundamental's."""

    shift: float = about("log P_F = shift + stretch log P; at a stretch of 1, −log of the period ratio", 0.0)
    stretch: float = about("1 if that ratio is constant", 1.0, gt=0)


FUNDAMENTAL_MODE = Mode()


class FirstOvertone(Mode):
    relation: Literal["own", "converted"] = about("what is proposed for a sample that has many", "converted")
    source: str = about("to cite", "")


class Priors(FileTable):
    M_W: tuple[float, float] = about("the mean and sd that are proposed [mag]")
    b_W: tuple[float, float]
    Z_W: tuple[float, float]


class Typical(FileTable):
    M_W: float = about("a rough relation, from which searches start [mag]")
    b_W: float
    Z_W: float = 0.0


class Candle(FileTable):
    name: str = Field(min_length=1)
    pivot: float = about("the log P at which the zero-point is quoted")
    periods: tuple[float, float] = about("the usual range [days]")
    thin_disc: bool = about("whether it follows the thin disc, with its warp and its metallicity gradient", False)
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
        """Off the disc no dust thins a sample out, only its limit in magnitude, which must not count as a density."""
        return "sample" if self.thin_disc else "galaxy"

    def at_solar_iron(self, coefficients: Mapping[str, Any]) -> Any:
        """Return the zero-point at [Fe/H] = 0, or its shift if the `coefficients` are shifts."""
        return coefficients["M_W"] + self.metallicity.OH_minus_FeH * coefficients.get("Z_W", 0.0)

    @property
    def is_cepheid(self) -> bool:
        """The real sample, the ladder and the galaxies' published metallicities are for these alone."""
        return self.name == CEPHEID.name


@cache
def built_in(name: str) -> Candle:
    tables = tomllib.loads(FILES[name].read_text("utf-8"))
    del tables["format"]
    return Candle.model_validate(tables)


CEPHEID = built_in("cepheid")
