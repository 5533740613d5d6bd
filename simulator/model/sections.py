"""The tables of a model file. The descriptions here become the comments of a printed model."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Discriminator, Field, Tag, model_validator

from simulator.model.priors import FileTable, Prior


def _kind_of_setting(given: object) -> str:
    return "(prior)" if isinstance(given, dict | Prior) else "(name)" if isinstance(given, str) else "(number)"


# A fixed number, a prior, or the name of an entry in [shared] or of a population's parameter.
Setting = Annotated[
    Annotated[float, Field(strict=True), Tag("(number)")]
    | Annotated[Prior, Tag("(prior)")]
    | Annotated[str, Tag("(name)")],
    Discriminator(_kind_of_setting),
]


class Quantity(NamedTuple):
    """A model parameter, fixed or inferred, with its unit and physical range."""

    setting: Setting
    unit: str = ""
    low: float = float("-inf")
    high: float = float("inf")


def about(text: str, default: object = ..., **limits: Any) -> Any:
    """Declare a model-file key. `text` becomes the key's comment in a printed model."""
    return Field(default, description=text, **limits)


class SharedParameters(FileTable):
    """The [relation] table: the period–luminosity relation, and the parallax offset and error factor."""

    M_W: Setting = about("zero-point at the pivot, which for Cepheids is log P = 1 [mag]")
    b_W: Setting = about("slope [mag/dex]")
    Z_W: Setting = about("metallicity coefficient [mag/dex]")
    parallax_offset: Setting = about("[µas]; observed parallax = 1/d − offset")
    f_parallax: Setting = about("factor on the catalogue's parallax errors", 1.0)


NO_RELATION = SharedParameters(M_W=0.0, b_W=0.0, Z_W=0.0, parallax_offset=0.0)  # of a ladder that has no stars


class Arms(FileTable):
    f_arm: Setting = about("weight of the spiral arms, 0 to 1")
    sigma_arm: Setting = about("Gaussian width of an arm [kpc]")


class Warp(FileTable):
    onset: float = about("the disc is flat and of constant thickness inside this radius [kpc]", 8.5, gt=0, lt=15)
    height: float = about("maximum height of the warp at a radius of 15 kpc [kpc]", 0.6, ge=0, le=3)
    line_of_nodes: float = about("azimuth from the Sun, towards l = 90°, at which the warp starts to rise [deg]", 0.0)
    flare_length: float = about("e-folding length of the scale height beyond the onset [kpc]", 6.0, ge=2)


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
        "dust where no map has coverage: 'smooth-disc', 'clear' or 'opaque'", "smooth-disc"
    )
    bayestar_file: str | None = about("path of the map; default: dustmaps' data folder", None)
    marshall_file: str | None = about("path of the map; default: dustmaps' data folder", None)


class Colour(FileTable):
    """The model of V − mW, for cuts on the V magnitude."""

    zero_point: float = about("dust-free V − mW at the pivot [mag]")
    slope: float = about("[mag/dex]")
    scatter: float = about("[mag]", ge=0)
    correlation: float = about("correlation of the colour and Wesenheit residuals", 0.0, ge=-1, le=1)
    extinction_ratio: float = about("A_V / A_H", gt=0)


class IntrinsicColour(FileTable):
    """The period–colour relation: colour = zero_point + slope (log P − pivot) + per_reddening × E(B−V)."""

    zero_point: float = about("intrinsic colour at the pivot [mag]")
    slope: float = about("[mag/dex]")
    per_reddening: float = about("colour excess per unit E(B−V)", gt=0)
    scatter: float = about("upper limit on the scatter about this relation [mag]", 0.0, ge=0)


class FiducialRelation(FileTable):
    """A fixed relation that places stars in the Galaxy and gives photometric parallaxes for cuts."""

    M_W: float = about("zero-point of the fixed relation for photometric parallaxes [mag]")
    b_W: float = about("[mag/dex]")
    Z_W: float = about("[mag/dex], on [Fe/H]", 0.0)
    terms: dict[str, float] = about(
        "the coefficients of further terms and of colours; default: their priors' medians", {}
    )


class Outliers(FileTable):
    share: Setting = about("fraction of the campaigns' stars that are outliers, 0 to 1")
    scatter: Setting = about("extra scatter of outliers, added in quadrature [mag]")


class SkyErrors(FileTable):
    covariance: Literal["lindegren", "vasiliev-baumgardt"] = about(
        "angular covariance of Gaia's parallax errors: 'lindegren' or 'vasiliev-baumgardt'", "lindegren"
    )
    modes: int = about("number of leading eigenmodes whose amplitudes are inferred", 40, ge=1, le=200)
    scale: float | None = about("factor on the correlated errors, for a forecast", None, gt=0)
    magnitude: str | None = about("column of G magnitudes, over which the errors decorrelate", None, min_length=1)
    decorrelation: float | None = about("Gaussian correlation length in G [mag]", None, ge=0.5)

    @property
    def columns(self) -> list[str]:
        """The catalogue columns on which the parallax covariance depends."""
        return ["l", "b", *filter(None, [self.magnitude])]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.magnitude is None) != (self.decorrelation is None):
            raise ValueError("give magnitude and decorrelation together, or neither.")
        return self


class Overtones(FileTable):
    relation: Literal["own", "converted"] = about(
        "first overtones have their 'own' zero-point and slope, or their periods are 'converted'", "converted"
    )
    M_W: Setting | None = about("overtone zero-point, where the overtone log P equals the pivot [mag]", None)
    b_W: Setting | None = about("overtone slope [mag/dex]", None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if {self.M_W is not None, self.b_W is not None} != {self.relation == "own"}:
            raise ValueError('give M_W and b_W with relation = "own", and neither with relation = "converted".')
        return self


class Covariate(FileTable):
    """A linear term in a noisy column whose true values are normally distributed."""

    name: str = about("the coefficient's name in results", min_length=1)
    coefficient: Setting = about("[mag per unit]")
    mu: Setting = about("mean of the true values, in each population")
    sigma: Setting = about("standard deviation of the true values")
    error: float = about("measurement error, where the catalogue has no error column", gt=0)
    populations: tuple[str, ...] | None = about("default: every campaign", None)


def is_prior(node: object) -> bool:
    return isinstance(node, Mapping) and any(isinstance(node.get(key), list | tuple) for key in ("normal", "uniform"))
