"""The model-file tables for the ladder's upper rungs: the distances of other galaxies, and the Hubble flow."""

import re
from collections.abc import Iterator
from typing import ClassVar, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from simulator.measurements import GROUPS, LIGHT_CURVE, MODULI, SUPERNOVAE
from simulator.model.bands import PopulationReddening
from simulator.model.indicators import (
    Distance,
    Groups,
    IndicatorTable,
    PublishedModuli,
    SecondaryIndicator,
    StandardisedSupernovae,
)
from simulator.model.populations import AnchorOutliers, CutTable, WithCuts, cut_quantities
from simulator.model.priors import FileTable, Prior
from simulator.model.sections import Quantity, Setting, about
from simulator.model.supernovae import LightCurveModel, RawSupernovae
from simulator.support.galaxy_names import galaxy_key

HOSTS = "hosts"  # the name of the upper rungs, wherever a population name is expected
GROUND_OFFSET = "ground_offset"
CEPHEID_SCATTER = "cepheid_scatter"
USUAL_REDSHIFTS = (0.023, 0.15)  # of the Hubble flow, as in Riess et al. (2022)
USUAL_Q0 = -0.55  # of flat ΛCDM with Ω_m = 0.3
MAX_REDSHIFT = 0.5
AS_TABULATED = "table"  # the velocity correction that a table's column z has already
INDICATOR_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_RESERVED = {SUPERNOVAE, MODULI, GROUPS, HOSTS, "cepheids", "calibrators", "residual", "methods", "mW", "valid"}
_RESERVED |= set(LIGHT_CURVE)

HostSelection = Literal["supernova", "cepheids", "flat", "volume"]
SELECTIONS: dict[HostSelection, str] = {
    "supernova": "in a volume, with a limit on their supernovae's magnitude",
    "cepheids": "in a volume, with a limit on the distance that their Cepheids, or their other indicators, give",
    "flat": "under a prior that is flat in each modulus",
    "volume": "in a volume, with no limit",
}


class Hosts(WithCuts):
    """The selection of the supernova hosts, and the modes, outliers and magnitude limit of all the ladder's stars."""

    selection: HostSelection = about(
        "uniform in volume with a cut on the 'supernova' or the 'cepheids', or with no cut ('volume'); or 'flat' in μ",
        "supernova",
    )
    moduli: tuple[float, float] = about("range of host moduli in mocks, for 'flat' and 'volume' [mag]", (28.0, 33.5))
    rules: dict[str, dict[str, Setting]] = about("Python selection functions, with their parameters", {})
    effects: dict[str, dict[str, Setting]] = about("Python functions that modify the hosts' Cepheids", {})
    first_overtones: bool = about("keep the first overtones, and treat them as [overtones] says", False)
    cuts: dict[str, CutTable] = about("the Cepheids' faint limit, as mW_max or in a band; a width of 0 is sharp", {})
    limits: dict[str, float] = about("the threshold of that limit in galaxies that have their own [mag]", {})
    outliers: AnchorOutliers | None = None
    reddening: PopulationReddening | None = None

    known_cuts: ClassVar[tuple[str, ...]] = ("mW_max",)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 15 <= self.moduli[0] < self.moduli[1] <= 45:
            raise ValueError("give moduli = [nearest, farthest], between 15 and 45.")
        if self.functions and self.selection == "cepheids":
            raise ValueError('selection = "cepheids" takes no rule or effect. Choose another, or write it as a rule.')
        if self.limits and not self.cuts:
            raise ValueError(
                "limits needs a limit in `cuts`, which gives their width and the other galaxies' threshold."
            )
        return self

    @property
    def functions(self) -> dict[str, dict[str, Setting]]:
        return {**self.rules, **self.effects}

    @property
    def is_gaussian(self) -> bool:
        """Whether the ladder's stars have neither outliers nor a magnitude limit."""
        return not (self.outliers or self.cuts)

    def quantities(self) -> Iterator[tuple[str, Quantity]]:
        yield from self.outliers.quantities() if self.outliers else ()
        yield from cut_quantities(self.cuts)
        for parameters in self.functions.values():
            yield from ((key, Quantity(setting)) for key, setting in parameters.items())


class LadderAnchor(FileTable):
    modulus: float = about("geometric distance modulus [mag]")
    modulus_err: float = about("[mag]", gt=0)
    shared_err: float | None = about("part of modulus_err that is shared with other anchors [mag]", None, gt=0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.shared_err and not self.shared_err < self.modulus_err:
            raise ValueError("shared_err is a part of modulus_err, and so must be smaller than it.")
        return self


class MockLadder(FileTable):
    """The size and errors of a mock ladder that is made without a catalogue."""

    hosts: int = about("number of hosts in mocks made without a catalogue", 37, ge=1, le=300)
    stars: int = about("Cepheids in each galaxy", 60, ge=2, le=3000)
    flow: int = about("supernovae in the Hubble flow", 277, ge=1, le=5000)
    mW_err: float = about("error of a Cepheid, including intrinsic scatter [mag]", 0.3, gt=0)
    mB_err: float = about("error of a standardised supernova, including intrinsic scatter [mag]", 0.13, gt=0)


class Flow(NamedTuple):
    """How an indicator's rows in the Hubble flow are chosen, and how their redshifts give their distances."""

    redshifts: tuple[float, float]
    distance: Distance
    velocity_correction: str
    velocity_noise: float | None  # km/s; None leaves the table's errors as they are


class Ladder(FileTable):
    """The upper rungs, which include every galaxy of the catalogue that has no table under [anchors]."""

    H0: Setting = about("[km/s/Mpc]")
    M_B: Setting | None = about("absolute magnitude of a standardised supernova [mag]", None)
    ground_offset: Setting | None = about("offset of the Cepheids whose column 'ground' is 1 [mag]", None)
    q0: Setting = about("the deceleration parameter", USUAL_Q0)
    j0: float = about("the jerk", 1.0, ge=-5, le=5)
    redshifts: tuple[float, float] = about(
        "range of the Hubble flow; flow supernovae outside it are left out", USUAL_REDSHIFTS
    )
    velocity_correction: str | None = about(
        f"the flow's redshifts: '{AS_TABULATED}' uses the column z, 'none' uses z_cmb, and NAME uses z_NAME", None
    )
    velocity_noise: float | None = about("error of the corrected velocities in the Hubble flow [km/s]", None, ge=0)
    leave_out: tuple[str, ...] = about("methods, sources, anchors, hosts or whole indicators to leave out", ())
    cepheid_scatter: Setting = about("added in quadrature to each Cepheid's error [mag]", 0.0)
    supernova_scatter: float = about("added in quadrature; shared by a supernova's light curves [mag]", 0.0, ge=0)
    magnitude: str | None = about("magnitude definition that the zero_points refer to", None)
    zero_points: dict[str, tuple[float, float]] = about("external measurements of M_W, as [value, error] [mag]", {})
    same_distance: dict[str, str] = about(
        "galaxies whose magnitudes are already shifted to another galaxy's distance", {}
    )
    supernovae: LightCurveModel | None = None
    moduli: PublishedModuli | None = None
    groups: Groups | None = None
    secondary: dict[str, SecondaryIndicator] = Field(default_factory=dict)
    hosts: Hosts = Field(default_factory=Hosts)
    anchors: dict[str, LadderAnchor] = Field(default_factory=dict)
    mock: MockLadder = Field(default_factory=MockLadder)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for low, high in (self.redshifts, *(self.flow_of(table).redshifts for table in self.secondary.values())):
            if not 0 < low < high <= MAX_REDSHIFT:
                raise ValueError(
                    f"give redshifts = [low, high], with 0 < low < high ≤ {MAX_REDSHIFT}. Beyond that, the expansion "
                    "of the distance in z is wrong by more than 0.006 mag."
                )
        if isinstance(self.q0, float) and abs(self.q0) > 2:
            raise ValueError("q0 must be between −2 and 2.")
        for name in self.secondary:
            if not INDICATOR_NAME.fullmatch(name) or name in _RESERVED:
                reason = "it is reserved" if name in _RESERVED else "it is not a word of letters and digits"
                raise ValueError(f"'{name}' cannot name a secondary indicator, since {reason}. Use another name.")
        if self.M_B is None and (self.supernova_scatter or self.supernovae):
            key = "[ladder.supernovae]" if self.supernovae else "supernova_scatter"
            raise ValueError(f"{key} is for supernovae, so give M_B too, or remove it.")
        if self.supernovae and self.supernova_scatter:
            raise ValueError(
                "supernova_scatter is for standardised supernovae. Use `scatter` under [ladder.supernovae]."
            )
        if self.supernovae and self.hosts.rules:
            raise ValueError(
                "a rule on the hosts is not supported with raw supernovae. Remove it, or standardise them."
            )
        if self.supernovae and self.supernovae.velocity_noise is None and self.velocity_noise is None:
            raise ValueError("raw magnitudes have no errors from peculiar velocities, so give a velocity_noise.")
        if not self.indicators.keys() - {MODULI, GROUPS}:
            raise ValueError("nothing reaches the Hubble flow. Give M_B for supernovae, or a table under `secondary`.")
        for key, scatter in [
            (CEPHEID_SCATTER, self.cepheid_scatter),
            *((k, t.scatter) for k, t in self.indicators.items()),
        ]:
            if isinstance(scatter, float) and scatter < 0:
                raise ValueError(f"{key}: a scatter cannot be negative.")
        if invalid := [name for name, (_, error) in self.zero_points.items() if error <= 0]:
            raise ValueError(f"zero_points.{invalid[0]} needs [value, error], with a positive error.")
        if conflicting := self.same_distance.keys() & {*self.same_distance.values(), *self.anchors}:
            raise ValueError(f"{min(conflicting)} has a distance of its own, so take it out of same_distance.")
        return self

    @property
    def declared_indicators(self) -> dict[str, IndicatorTable]:
        """The distance indicators other than the stars, by name, starting with any supernovae."""
        supernovae = None if self.M_B is None else StandardisedSupernovae(M_B=self.M_B, scatter=self.supernova_scatter)
        if self.supernovae and self.M_B is not None:
            supernovae = RawSupernovae(M_B=self.M_B, light_curves=self.supernovae)
        others = {key: table for key, table in self if key != SUPERNOVAE}
        tables = {SUPERNOVAE: supernovae, **others, **self.secondary}
        return {key: table.with_key(key) for key, table in tables.items() if isinstance(table, IndicatorTable)}

    def leaves_out(self, name: str) -> bool:
        """Return whether `leave_out` names this indicator, anchor or galaxy, in any spelling."""
        return galaxy_key(name) in map(galaxy_key, self.leave_out)

    @property
    def indicators(self) -> dict[str, IndicatorTable]:
        """The `declared_indicators` that are not left out."""
        return {key: table for key, table in self.declared_indicators.items() if not self.leaves_out(key)}

    @property
    def light_curves(self) -> LightCurveModel | None:
        """The table [ladder.supernovae], unless the supernovae are standardised already or left out."""
        return None if self.leaves_out(SUPERNOVAE) else self.supernovae

    @property
    def used_anchors(self) -> dict[str, LadderAnchor]:
        """The `anchors` that are not left out."""
        return {name: anchor for name, anchor in self.anchors.items() if not self.leaves_out(name)}

    def flow_of(self, table: IndicatorTable) -> Flow:
        flow = Flow(self.redshifts, "luminosity", self.velocity_correction or AS_TABULATED, self.velocity_noise)
        if not isinstance(table, SecondaryIndicator):
            return flow
        return flow._replace(**{key: value for key in Flow._fields if (value := getattr(table, key)) is not None})

    @property
    def infers_q0(self) -> bool:
        return not isinstance(self.q0, float)

    @property
    def indicator_coefficients(self) -> dict[str, Quantity]:
        """The coefficients of all the `indicators`, starting with M_B."""
        return {name: quantity for table in self.indicators.values() for name, quantity in table.coefficients().items()}

    def with_zero_points(self, M_W: Setting) -> Setting:
        """Return the prior on M_W multiplied by the Gaussian measurements in `zero_points`."""
        if not (self.zero_points and isinstance(M_W, Prior)):
            return M_W
        factors = [*self.zero_points.values(), *filter(None, [M_W.normal])]
        precision = sum(error**-2 for _, error in factors)
        mean = sum(value / error**2 for value, error in factors) / precision
        low, high = M_W.uniform or (M_W.low, M_W.high)
        return Prior(normal=(mean, precision**-0.5), low=low, high=high, truth=M_W.truth)

    def quantities(self) -> Iterator[tuple[str, Quantity]]:
        """Yield the parameters other than H0 and the indicators' coefficients. Free moduli are not among them."""
        if self.light_curves:
            yield from self.light_curves.quantities()
            yield from self.light_curves.function_quantities()
        if self.infers_q0:
            yield "q0", Quantity(self.q0)
        if self.ground_offset is not None:
            yield GROUND_OFFSET, Quantity(self.ground_offset, "mag")
        for name, anchor in self.used_anchors.items():
            yield f"{name}.mu", Quantity(Prior(normal=(anchor.modulus, anchor.modulus_err)), "mag")
        if not isinstance(self.cepheid_scatter, float):
            yield CEPHEID_SCATTER, Quantity(self.cepheid_scatter, "mag", low=0)
        for table in (table for table in self.indicators.values() if table.scatter_name):
            yield table.scatter_name, Quantity(table.scatter, "mag", low=0)
        yield from ((f"{HOSTS}.{key}", quantity) for key, quantity in self.hosts.quantities())
