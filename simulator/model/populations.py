"""The model-file tables that describe one population: a campaign or an anchor."""

from collections.abc import Iterator, Mapping
from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from simulator.model.bands import PopulationReddening
from simulator.model.cuts import BAND, SELECTION_VARIABLES
from simulator.model.priors import FileTable, Prior
from simulator.model.sections import Quantity, Setting, about, is_prior
from simulator.physics import LN_VOLUME_PER_MAG
from simulator.support.errors import MAX_STARS

_MAX_GEOMETRIC_ERROR = 0.2  # mag, or 10% in distance; a uniform-in-volume prior then shifts μ by 0.055 mag


class ErrorLaw(FileTable):
    """A log-normal distribution of errors, for mocks that have no catalogue to resample."""

    median: float = Field(gt=0)
    spread: float = Field(0.0, ge=0, le=3)


class ParallaxErrorLaw(ErrorLaw):
    """Log-normal parallax errors that grow by `slope` dex per magnitude for stars fainter than `knee`."""

    slope: float = Field(0.0, ge=0)
    knee: float = 0.0


class CutTable(FileTable):
    at: Setting
    width: Setting = 0.0


def expand_thresholds(cuts: Mapping[str, object]) -> dict[str, object]:
    """Expand each bare threshold, as in `parallax_min = 0.2`, into the table of a sharp cut."""

    def is_threshold(cut: object) -> bool:
        return is_prior(cut) or (isinstance(cut, int | float | str | Prior) and not isinstance(cut, bool))

    return {key: {"at": cut} if is_threshold(cut) else cut for key, cut in cuts.items()}


def cut_quantities(cuts: Mapping[str, CutTable]) -> Iterator[tuple[str, Quantity]]:
    """Yield the threshold and the width of each cut."""
    for key, cut in sorted(cuts.items()):
        unit = SELECTION_VARIABLES.get(key[:-4], BAND).unit
        yield key, Quantity(cut.at, unit)
        yield f"{key}_width", Quantity(cut.width, unit, low=0)


class SkyBox(FileTable):
    """A box in Galactic coordinates [deg]. Longitude increases from the first value to the second, wrapping at 360."""

    l: tuple[float, float] = (0.0, 360.0)
    b: tuple[float, float] = (-90.0, 90.0)


class WithCuts(FileTable):
    """A table that has `cuts`, in which a bare threshold stands for a sharp cut."""

    known_cuts: ClassVar[tuple[str, ...]] = tuple(
        f"{quantity}_{side}" for quantity in SELECTION_VARIABLES for side in ("min", "max")
    )

    @field_validator("cuts", mode="before", check_fields=False)
    @classmethod
    def _expand_thresholds(cls, cuts: object) -> object:
        return expand_thresholds(cuts) if isinstance(cuts, dict) else cuts


class PopulationTable(WithCuts):
    """The keys that campaigns and anchors have in common."""

    stars: int = about("number of selected stars in a mock", ge=1, le=MAX_STARS)
    sigma_int: Setting = about("intrinsic scatter [mag]")
    mu_logP: Setting = about("mean of log P before selection")
    sigma_logP: Setting = about("standard deviation of log P before selection")
    metallicity: Literal["noisy", "exact", "absent"] = about(
        "the catalogue's metallicities are 'noisy', 'exact' or 'absent'", "noisy"
    )
    mu_OH: Setting = about("mean of [O/H]")
    sigma_OH: Setting = about("standard deviation of [O/H]")
    OH_err: float = about("error of [O/H] for stars that have none of their own [dex]", 0.06, gt=0)
    mW_err: ErrorLaw = about("log-normal errors of mocks made without a catalogue [mag]")
    reddening: PopulationReddening | None = None
    photometric_offset: Setting | None = about("measured minus true magnitude [mag]", None)
    cuts: dict[str, CutTable] = about("<quantity>_min or _max; a width of 0 is sharp", {})
    effects: dict[str, dict[str, Setting]] = about("Python functions that modify the stars", {})
    added_columns: tuple[str, ...] = about("columns that those functions add to the catalogue", ())

    @property
    def functions(self) -> dict[str, dict[str, Setting]]:
        """The parameters of the user's selection rules and effects, by function name."""
        return {**getattr(self, "rules", {}), **self.effects}


class Clusters(FileTable):
    """Marks a campaign whose parallaxes are those of clusters, each shared by the cluster's Cepheids."""

    parallax_offset: Setting = about("offset of the cluster parallaxes; replaces the single stars' [µas]")


class GradientBreak(FileTable):
    """Beyond a Galactocentric radius, the metallicity gradient is OH_gradient + change."""

    radius: float = about("Galactocentric radius of the break [kpc]", 10.0, gt=0, lt=20)
    change: Setting = about("change in the gradient of [O/H] beyond that radius [dex/kpc]")


class Campaign(PopulationTable):
    """A population of Milky Way stars with parallaxes and a common selection."""

    parent: int | None = about(
        "number of stars before selection; if set, the number selected varies", None, ge=1, le=MAX_STARS
    )
    distance: tuple[float, float] = about("distance range of the parent population [kpc]")
    parallax_err: ParallaxErrorLaw = about("log-normal errors of mocks made without a catalogue [mas]")
    OH_gradient: Setting | None = about(
        "radial gradient of [O/H] [dex/kpc]; mu_OH is then the mean at the Sun's radius", None
    )
    OH_gradient_break: GradientBreak | None = None
    OH_period_slope: Setting | None = about(
        "slope of [O/H] with log P [dex/dex]; mu_OH is then the mean at the pivot", None
    )
    f_OH: Setting | None = about("factor on the errors of [O/H]", None)
    footprint: tuple[SkyBox, ...] = about("boxes in l and b [deg]; default: the whole sky", ())
    rules: dict[str, dict[str, Setting]] = about("Python selection functions, with their parameters", {})
    clusters: Clusters | None = None

    @field_validator("distance")
    @classmethod
    def _ordered(cls, distance: tuple[float, float]) -> tuple[float, float]:
        if not 0 < distance[0] < distance[1] <= 200:
            raise ValueError("give [nearest, farthest] in kpc, with 0 < nearest < farthest ≤ 200.")
        return distance


class AnchorOutliers(FileTable):
    share: Setting = about("fraction of stars that are outliers, 0 to 1")
    scatter: Setting = about("extra scatter of outliers, added in quadrature [mag]")
    shift: Setting = about("mean offset of outliers; negative for blends, which are bright [mag]", 0.0)

    def quantities(self) -> Iterator[tuple[str, Quantity]]:
        yield "outlier_share", Quantity(self.share, low=0, high=1)
        yield "outlier_scatter", Quantity(self.scatter, "mag", low=0)
        yield "outlier_shift", Quantity(self.shift, "mag")


class Tilt(FileTable):
    """The plane in which a galaxy's stars lie. The galaxy's distance modulus refers to the plane's centre."""

    inclination: float = about("[deg]", ge=0, le=70)
    nodes: float = about("position angle of the line of nodes; the near side is at this angle − 90° [deg]")
    centre: tuple[float, float] = about("RA and Dec [deg]")
    scale: Setting = about("factor on the tilt; 0 if the magnitudes are already corrected for it", 1.0)


class Anchor(PopulationTable):
    """A population of stars at a common distance. A geometric distance is given as `modulus` with `modulus_err`."""

    stars: int = about("number of stars in a mock", ge=1, le=MAX_STARS)
    modulus: Setting = about("geometric distance modulus [mag]")
    modulus_err: float | None = about("[mag]", None, gt=0)
    shared_err: float | None = about("part of modulus_err that is shared with other anchors [mag]", None, gt=0)
    conditional: bool = about("condition on the periods, so that any selection on period cancels", False)
    depth: Setting | None = about("standard deviation of the stars' distance moduli [mag]", None)
    EBV: float | None = about("E(B−V) of stars that have none in the catalogue", None, ge=0)
    scatter_in_errors: float = about("intrinsic scatter that the catalogue's errors include [mag]", 0.0, ge=0)
    correlation: float = about("error correlation between stars, in mocks made without a catalogue", 0.0, ge=0, lt=1)
    reference_slope: float | None = about("as_published adds this minus b_W to each magnitude", None)
    outliers: AnchorOutliers | None = None
    tilt: Tilt | None = None

    known_cuts: ClassVar[tuple[str, ...]] = ("logP_min", "logP_max", "mW_max")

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
        """Whether the anchor has a geometric distance."""
        return isinstance(self.modulus, float)

    @property
    def is_gaussian(self) -> bool:
        """Whether the magnitudes are normally distributed about the relation."""
        return self.outliers is None and not self.has_limit

    @property
    def has_limit(self) -> bool:
        """Whether the stars have a faint limit in magnitude."""
        return any(not key.startswith("logP_") for key in self.cuts)

    @property
    def is_conditional(self) -> bool:
        """Whether the likelihood is conditional on the periods.

        A magnitude limit implies this, since it would otherwise need the true period distribution, far from normal.
        """
        return self.conditional or self.has_limit

    @property
    def has_volume_prior(self) -> bool:
        """Whether the modulus is precise enough to be a measurement. A wider one is a prior, and is not shifted."""
        return self.modulus_err is not None and self.modulus_err <= _MAX_GEOMETRIC_ERROR

    @property
    def modulus_prior(self) -> Setting:
        """The prior on μ. A uniform-in-volume prior times a measurement shifts its mean by 0.6 ln 10 σ²."""
        if not isinstance(self.modulus, float) or self.modulus_err is None:
            return self.modulus
        shift = LN_VOLUME_PER_MAG * self.modulus_err**2 if self.has_volume_prior else 0.0
        return Prior(normal=(self.modulus + shift, self.modulus_err))

    @property
    def mock_only_keys(self) -> set[str]:
        """The keys that are used only for mocks made without a catalogue, and so are never inferred."""
        if not self.is_conditional:
            return set()
        period_keys = {"mu_logP", "sigma_logP", "logP_min", "logP_max", "logP_min_width", "logP_max_width"}
        return period_keys | ({"mu_OH", "sigma_OH"} if self.metallicity == "exact" else set())

    def scatters(self) -> Iterator[tuple[str, Quantity]]:
        """Yield the parameters of the scatter other than `sigma_int`: the depth and the outliers."""
        if self.depth is not None:
            yield "depth", Quantity(self.depth, "mag", low=0)
        if self.outliers:
            yield from self.outliers.quantities()
