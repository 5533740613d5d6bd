"""The tables of a model file. The descriptions here become the comments of a printed model."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from simulator.model.priors import FileTable, Prior
from simulator.model.quantities import CUTTABLE
from simulator.physics import LN_DISTANCE_PER_MAG
from simulator.support.errors import MAX_ANCHOR_STARS, MAX_STARS, suggest


def _kind_of_setting(given: object) -> str:
    return "(prior)" if isinstance(given, dict | Prior) else "(name)" if isinstance(given, str) else "(number)"


# A fixed number, a prior, or the name of an entry in [shared].
Setting = Annotated[
    Annotated[float, Field(strict=True), Tag("(number)")]
    | Annotated[Prior, Tag("(prior)")]
    | Annotated[str, Tag("(name)")],
    Discriminator(_kind_of_setting),
]


class Quantity(NamedTuple):
    """A number of the model that can be fixed or inferred."""

    setting: Setting
    unit: str = ""
    low: float = float("-inf")  # the physical range
    high: float = float("inf")


def about(text: str, default: object = ..., **limits: Any) -> Any:
    """A key of the model file, with the comment that a printed model gives it."""
    return Field(default, description=text, **limits)


class SharedParameters(FileTable):
    M_W: Setting = about("zero-point at log P = 1 [mag]")
    b_W: Setting = about("slope [mag/dex]")
    Z_W: Setting = about("metallicity coefficient [mag/dex]")
    parallax_offset: Setting = about("[µas]; observed parallax = 1/d − offset")
    f_parallax: Setting = about("factor on the catalogue's parallax errors", 1.0)


class Arms(FileTable):
    f_arm: Setting = about("weight of the spiral arms, 0 to 1")
    sigma_arm: Setting = about("Gaussian width of an arm [kpc]")


class Warp(FileTable):
    onset: float = about("the disc is flat and of constant thickness inside this radius [kpc]", 8.5, gt=0, lt=15)
    height: float = about("the warp's greatest height at a radius of 15 kpc [kpc]", 0.6, ge=0, le=3)
    line_of_nodes: float = about("azimuth from the Sun, towards l = 90°, at which the warp starts to rise [deg]", 0.0)
    flare_length: float = about("beyond the onset the scale height grows by a factor e in this [kpc]", 6.0, ge=2)


class Galaxy(FileTable):
    geometry: Literal["disc", "volume"] = about("'disc', or 'volume' for uniform in volume", "disc")
    use_positions: bool = about("false averages the disc over the sky, for stars without l and b", True)
    scale_length: float = about("[kpc]", 2.5, gt=0)
    scale_height: float = about("[kpc]", 0.1, gt=0)
    sun_radius: float = about("[kpc]", 8.122, gt=0)
    arms: Arms | None = None
    warp: Warp | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.scale_height >= self.scale_length:
            raise ValueError("scale_height must be smaller than scale_length.")
        if self.arms and (self.geometry != "disc" or not self.use_positions):
            raise ValueError('spiral arms need geometry = "disc" and use_positions = true.')
        if self.warp and self.geometry != "disc":
            raise ValueError('a warp needs geometry = "disc".')
        return self


class Dust(FileTable):
    map: Literal["bayestar-marshall", "smooth-disc"] = about("'bayestar-marshall' or 'smooth-disc'")
    uncovered: Literal["smooth-disc", "clear", "opaque"] = about(
        "sky that no map covers: 'smooth-disc', 'clear' or 'opaque'", "smooth-disc"
    )
    bayestar_file: str | None = about("default: where dustmaps keeps it", None)
    marshall_file: str | None = about("default: where dustmaps keeps it", None)


class Colour(FileTable):
    zero_point: float = about("dust-free V − mW at log P = 1 [mag]")
    slope: float = about("[mag/dex]")
    scatter: float = about("[mag]", ge=0)
    correlation: float = about("of the colour's scatter with the Wesenheit scatter", 0.0, ge=-1, le=1)
    extinction_ratio: float = about("A_V / A_H", gt=0)


class FiducialRelation(FileTable):
    M_W: float = about("the fixed relation behind a photometric-parallax cut [mag]")
    b_W: float = about("[mag/dex]")
    Z_W: float = about("[mag/dex], on [Fe/H]", 0.0)
    terms: dict[str, float] = about("the coefficients of further terms; default: their priors' medians", {})


class Outliers(FileTable):
    share: Setting = about("of the campaigns' stars that are outliers, 0 to 1")
    scatter: Setting = about("their further scatter, added in quadrature [mag]")


class SkyErrors(FileTable):
    covariance: Literal["lindegren", "vasiliev-baumgardt"] = about(
        "of Gaia's parallax errors on the sky: 'lindegren' or 'vasiliev-baumgardt'", "lindegren"
    )
    modes: int = about("the strongest patterns on the sky, which are inferred", 40, ge=1, le=200)


class Overtones(FileTable):
    relation: Literal["own", "converted"] = about(
        "first overtones have their 'own' zero-point and slope, or their periods are 'converted'", "converted"
    )
    M_W: Setting | None = about("their own zero-point, at an overtone period of 10 days [mag]", None)
    b_W: Setting | None = about("their own slope [mag/dex]", None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if {self.M_W is not None, self.b_W is not None} != {self.relation == "own"}:
            raise ValueError('give M_W and b_W with relation = "own", and neither with relation = "converted".')
        return self


class Covariate(FileTable):
    name: str = about("the coefficient's name in results", min_length=1)
    coefficient: Setting = about("[mag per unit]")
    mu: Setting = about("mean of the true values, in each population")
    sigma: Setting = about("their standard deviation")
    error: float = about("measurement error, where the catalogue has no error column", gt=0)
    populations: tuple[str, ...] | None = about("default: every campaign", None)


class ErrorLaw(FileTable):
    """Log-normal errors, for mocks that have no catalogue to resample."""

    median: float = Field(gt=0)
    spread: float = Field(0.0, ge=0, le=3)


class ParallaxErrorLaw(ErrorLaw):
    """Stars fainter than `knee` have errors larger by `slope` dex for each magnitude."""

    slope: float = Field(0.0, ge=0)
    knee: float = 0.0


class Cut(FileTable):
    at: Setting
    width: Setting = 0.0


def is_prior(node: object) -> bool:
    return isinstance(node, Mapping) and any(isinstance(node.get(key), list | tuple) for key in ("normal", "uniform"))


def in_full(cuts: Mapping[str, object]) -> dict[str, object]:
    """A threshold alone, as in `parallax_min = 0.2`, is a sharp cut."""

    def is_threshold(cut: object) -> bool:
        return is_prior(cut) or (isinstance(cut, int | float | str | Prior) and not isinstance(cut, bool))

    return {key: {"at": cut} if is_threshold(cut) else cut for key, cut in cuts.items()}


class SkyBox(FileTable):
    """Degrees. Longitude runs upwards from the first value to the second, through 360 if need be."""

    l: tuple[float, float] = (0.0, 360.0)
    b: tuple[float, float] = (-90.0, 90.0)


class PopulationTable(FileTable):
    stars: int = about("selected stars in a mock", ge=1, le=MAX_STARS)
    sigma_int: Setting = about("intrinsic scatter [mag]")
    mu_logP: Setting = about("mean of log P before selection")
    sigma_logP: Setting = about("its standard deviation")
    metallicity: Literal["noisy", "exact", "absent"] = about(
        "the catalogue's values are 'noisy', 'exact' or 'absent'", "noisy"
    )
    mu_OH: Setting = about("mean of [O/H]")
    sigma_OH: Setting = about("its standard deviation")
    OH_err: float = about("measurement error of [O/H] [dex]", 0.06, gt=0)
    mW_err: ErrorLaw = about("log-normal errors of mocks made without a catalogue [mag]")
    cuts: dict[str, Cut] = about("<quantity>_min or _max; a width of 0 is sharp", {})

    @field_validator("cuts", mode="before")
    @classmethod
    def _thresholds_alone(cls, cuts: object) -> object:
        return in_full(cuts) if isinstance(cuts, dict) else cuts

    @field_validator("cuts")
    @classmethod
    def _known_cuts(cls, cuts: dict[str, Cut]) -> dict[str, Cut]:
        quantities = ["logP"] if cls is Anchor else CUTTABLE
        known = [f"{quantity}_{side}" for quantity in quantities for side in ("min", "max")]
        for key in cuts:
            if key not in known:
                raise ValueError(f"unknown cut '{key}'. {suggest(key, known)}")
        return cuts


class Campaign(PopulationTable):
    parent: int | None = about("stars before selection; if set, the number selected varies", None, ge=1, le=MAX_STARS)
    distance: tuple[float, float] = about("range of the parent population [kpc]")
    parallax_err: ParallaxErrorLaw = about("the same for parallaxes [mas]")
    OH_gradient: Setting | None = about(
        "of [O/H] in Galactocentric radius [dex/kpc]; mu_OH is then its mean at the Sun's radius", None
    )
    footprint: tuple[SkyBox, ...] = about("boxes in l and b [deg]; default: the whole sky", ())
    rules: dict[str, dict[str, Setting]] = about("selection functions given in Python, with parameters", {})

    @field_validator("distance")
    @classmethod
    def _ordered(cls, distance: tuple[float, float]) -> tuple[float, float]:
        if not 0 < distance[0] < distance[1] <= 200:
            raise ValueError("give [nearest, farthest] in kpc, with 0 < nearest < farthest ≤ 200.")
        return distance


class Anchor(PopulationTable):
    stars: int = about("stars in a mock", ge=1, le=MAX_ANCHOR_STARS)
    modulus: float = about("geometric distance modulus [mag]")
    modulus_err: float = about("[mag]", gt=0)
    scatter_in_errors: float = about("intrinsic scatter that the catalogue's errors include [mag]", 0.0, ge=0)
    correlation: float = about("between every pair of stars, in mocks made without a catalogue", 0.0, ge=0, lt=1)
    reference_slope: float | None = about("as_published adds this minus b_W to each magnitude", None)

    @property
    def modulus_prior(self) -> Prior:
        """A uniform-in-volume prior times the geometric measurement is a shifted Gaussian in μ."""
        return Prior(normal=(self.modulus + 3 * LN_DISTANCE_PER_MAG * self.modulus_err**2, self.modulus_err))
