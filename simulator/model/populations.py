"""The tables of a model file that describe one population: a campaign, or an anchor."""

from collections.abc import Iterator, Mapping
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from simulator.model.cuts import SELECTION_VARIABLES
from simulator.model.priors import FileTable, Prior
from simulator.model.sections import Quantity, Setting, about, is_prior
from simulator.physics import LN_DISTANCE_PER_MAG
from simulator.support.errors import MAX_STARS, suggest

ANCHOR_CUTS = ("logP_min", "logP_max", "mW_max")
_WIDEST_MEASUREMENT = 0.2  # mag, or 10% in distance; a uniform-in-volume prior moves it by 0.055 mag


class ErrorLaw(FileTable):
    """Log-normal errors, for mocks that have no catalogue to resample."""

    median: float = Field(gt=0)
    spread: float = Field(0.0, ge=0, le=3)


class ParallaxErrorLaw(ErrorLaw):
    """Stars fainter than `knee` have errors larger by `slope` dex for each magnitude."""

    slope: float = Field(0.0, ge=0)
    knee: float = 0.0


class CutTable(FileTable):
    at: Setting
    width: Setting = 0.0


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
    photometric_offset: Setting | None = about("what its magnitudes have too much [mag]", None)
    cuts: dict[str, CutTable] = about("<quantity>_min or _max; a width of 0 is sharp", {})
    effects: dict[str, dict[str, Setting]] = about("functions given in Python that change its stars", {})

    @field_validator("cuts", mode="before")
    @classmethod
    def _thresholds_alone(cls, cuts: object) -> object:
        return in_full(cuts) if isinstance(cuts, dict) else cuts

    @field_validator("cuts")
    @classmethod
    def _known_cuts(cls, cuts: dict[str, CutTable]) -> dict[str, CutTable]:
        every = [f"{quantity}_{side}" for quantity in SELECTION_VARIABLES for side in ("min", "max")]
        known = ANCHOR_CUTS if cls is Anchor else every
        for key in cuts:
            if key not in known:
                raise ValueError(f"unknown cut '{key}'. {suggest(key, known)}")
        return cuts

    @property
    def functions(self) -> dict[str, dict[str, Setting]]:
        """The user's own, each with its parameters."""
        return {**getattr(self, "rules", {}), **self.effects}


class Clusters(FileTable):
    """Each parallax of the campaign is a cluster's, and so is shared by that cluster's Cepheids."""

    parallax_offset: Setting = about("of the clusters' parallaxes, in place of the single stars' [µas]")


class GradientBreak(FileTable):
    """Beyond a Galactocentric radius, the metallicity gradient is OH_gradient + change."""

    radius: float = about("Galactocentric radius of the break [kpc]", 10.0, gt=0, lt=20)
    change: Setting = about("of the gradient of [O/H] beyond that radius [dex/kpc]")


class Campaign(PopulationTable):
    parent: int | None = about("stars before selection; if set, the number selected varies", None, ge=1, le=MAX_STARS)
    distance: tuple[float, float] = about("range of the parent population [kpc]")
    parallax_err: ParallaxErrorLaw = about("the same for parallaxes [mas]")
    OH_gradient: Setting | None = about(
        "of [O/H] in Galactocentric radius [dex/kpc]; mu_OH is then its mean at the Sun's radius", None
    )
    OH_gradient_break: GradientBreak | None = None
    OH_period_slope: Setting | None = about("of [O/H] in log P [dex/dex]; mu_OH is then its mean at the pivot", None)
    f_OH: Setting | None = about("factor on the errors of [O/H]", None)
    footprint: tuple[SkyBox, ...] = about("boxes in l and b [deg]; default: the whole sky", ())
    rules: dict[str, dict[str, Setting]] = about("selection functions given in Python, with parameters", {})
    clusters: Clusters | None = None

    @field_validator("distance")
    @classmethod
    def _ordered(cls, distance: tuple[float, float]) -> tuple[float, float]:
        if not 0 < distance[0] < distance[1] <= 200:
            raise ValueError("give [nearest, farthest] in kpc, with 0 < nearest < farthest ≤ 200.")
        return distance


class AnchorOutliers(FileTable):
    share: Setting = about("of its stars that are outliers, 0 to 1")
    scatter: Setting = about("their further scatter, added in quadrature [mag]")
    shift: Setting = about("of their mean; blends are bright, and so negative [mag]", 0.0)


class Tilt(FileTable):
    """The plane in which a galaxy's stars lie. Its modulus is that of the centre."""

    inclination: float = about("[deg]", ge=0, le=70)
    nodes: float = about("position angle of the line of nodes; the near side is 90° before it [deg]")
    centre: tuple[float, float] = about("RA and Dec [deg]")
    scale: Setting = about("1 for this plane, and 0 if the magnitudes are corrected for it already", 1.0)


class Anchor(PopulationTable):
    """Stars that share a distance. A geometric measurement of it is a number with an error."""

    stars: int = about("stars in a mock", ge=1, le=MAX_STARS)
    modulus: Setting = about("geometric distance modulus [mag]")
    modulus_err: float | None = about("[mag]", None, gt=0)
    shared_err: float | None = about("the part of that error that it shares with other anchors [mag]", None, gt=0)
    conditional: bool = about("take its stars' periods as given, so that any selection on them cancels", False)
    depth: Setting | None = about("standard deviation of its stars' moduli [mag]", None)
    EBV: float | None = about("E(B−V) of those of its stars that the catalogue gives none", None, ge=0)
    scatter_in_errors: float = about("intrinsic scatter that the catalogue's errors include [mag]", 0.0, ge=0)
    correlation: float = about("between every pair of stars, in mocks made without a catalogue", 0.0, ge=0, lt=1)
    reference_slope: float | None = about("as_published adds this minus b_W to each magnitude", None)
    outliers: AnchorOutliers | None = None
    tilt: Tilt | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.is_measured != (self.modulus_err is not None):
            raise ValueError(
                "give a geometric modulus as a number with its modulus_err, or a free one as a prior without it."
            )
        if self.shared_err and not self.shared_err < (self.modulus_err or 0):
            raise ValueError("shared_err is a part of modulus_err, and so must be smaller than it.")
        if self.correlation and not self.is_gaussian:
            raise ValueError("outliers and cuts.mW_max need independent errors. Remove them, or the correlation.")
        return self

    @property
    def is_measured(self) -> bool:
        return isinstance(self.modulus, float)

    @property
    def is_gaussian(self) -> bool:
        """Whether its magnitudes are normal about the relation."""
        return self.outliers is None and "mW_max" not in self.cuts

    @property
    def is_conditional(self) -> bool:
        """A limit in magnitude would otherwise need the periods' true distribution, which is far from normal."""
        return self.conditional or "mW_max" in self.cuts

    @property
    def has_volume_prior(self) -> bool:
        """Whether its modulus is a measurement. A wider error states a prior, which must stay where it was put."""
        return self.modulus_err is not None and self.modulus_err <= _WIDEST_MEASUREMENT

    @property
    def modulus_prior(self) -> Setting:
        """A uniform-in-volume prior times the geometric measurement is a shifted Gaussian in μ."""
        if not isinstance(self.modulus, float) or self.modulus_err is None:
            return self.modulus
        shift = 3 * LN_DISTANCE_PER_MAG * self.modulus_err**2 if self.has_volume_prior else 0.0
        return Prior(normal=(self.modulus + shift, self.modulus_err))

    @property
    def unread(self) -> set[str]:
        """The keys that serve only mocks made without a catalogue, and so are never inferred."""
        if not self.is_conditional:
            return set()
        of_periods = {"mu_logP", "sigma_logP", "logP_min", "logP_max", "logP_min_width", "logP_max_width"}
        return of_periods | ({"mu_OH", "sigma_OH"} if self.metallicity == "exact" else set())

    def scatters(self) -> Iterator[tuple[str, Quantity]]:
        """Beside the intrinsic one."""
        if self.depth is not None:
            yield "depth", Quantity(self.depth, "mag", low=0)
        if self.outliers:
            yield "outlier_share", Quantity(self.outliers.share, low=0, high=1)
            yield "outlier_scatter", Quantity(self.outliers.scatter, "mag", low=0)
            yield "outlier_shift", Quantity(self.outliers.shift, "mag")
