"""The model-file table [ladder.supernovae]: how raw light-curve fits are standardised, and how they were selected."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from simulator.measurements import MASS, SHARE, SUPERNOVAE, SURVEY, Measurements
from simulator.model.indicators import StandardisedSupernovae
from simulator.model.priors import FileTable
from simulator.model.sections import Quantity, Setting, about
from simulator.physics import Number

FLOW, CALIBRATORS = "flow", "calibrators"  # the prefixes of the two populations' parameters
SCATTER, VELOCITY_NOISE = f"{SUPERNOVAE}.scatter", f"{SUPERNOVAE}.velocity_noise"
SLOPES = ("alpha", "beta", "delta_beta", "quadratic")
Range = tuple[float, float]


class PartialPopulation(FileTable):
    """Some keys of a population, such as those in which the calibrators differ from the Hubble flow."""

    mu_x1: Setting | None = about("mean of the true stretches", None)
    sigma_x1: Setting | None = about("their standard deviation", None)
    mu_c: Setting | None = about("mean of the intrinsic colours [mag]", None)
    sigma_c: Setting | None = about("their standard deviation [mag]", None)
    tau_c: Setting | None = about("mean of the exponential reddening by the hosts' dust [mag]", None)

    def quantities(self) -> Iterator[tuple[str, Quantity]]:
        for key, setting in self:
            if setting is not None:
                low = -np.inf if key.startswith("mu") else 0
                yield key, Quantity(setting, "mag" if key.endswith("_c") else "", low)


class SupernovaPopulation(PartialPopulation):
    """The true stretches and colours before selection. Both are normal, and dust adds an exponential to the colour."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if lacking := [key for key, setting in self if setting is None]:
            raise ValueError(f"give {', '.join(lacking)} too.")
        return self


class SupernovaOutliers(FileTable):
    share: Setting = about("fraction of the supernovae that are outliers, 0 to 1")
    scatter: Setting = about("extra scatter of outliers, added in quadrature [mag]")


class Selection(FileTable):
    limit: Setting | None = about("raw magnitude at which half of the Hubble flow is lost [mag]", None)
    limit_width: Setting | None = about("Gaussian width of that limit [mag]", None)
    x1_range: Range | None = about("cut on the measured stretch; supernovae outside it are left out", None)
    c_range: Range | None = about("cut on the measured colour; supernovae outside it are left out [mag]", None)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for key in ("x1_range", "c_range"):
            if (ends := getattr(self, key)) and not ends[0] < ends[1]:
                raise ValueError(f"give {key} = [low, high], with low below high.")
        return self


class Survey(Selection):
    """One survey's offset, and those keys of its selection that differ from [ladder.supernovae]."""

    offset: Setting | None = about("photometric offset, measured minus true [mag]", None)
    complete: bool | None = about("true if the survey has no limit within the Hubble flow", None)


class LimitNames(NamedTuple):
    """The names of a limit's two parameters."""

    at: str
    width: str


class LightCurveModel(Selection):
    """mB = μ + M_B − alpha x + quadratic x² + beta c + delta_beta (E − τ − f c) + host mass + survey + noise.

    x is the true stretch minus its pivot, c the true colour, and E the part of c that is from dust. In the flow, τ is
    the mean of E, and f its fraction of the variance of c. Without a `population`, the measured stretch and colour
    stand for the true ones.
    """

    alpha: Setting = about("slope in stretch; broad light curves are bright [mag]")
    beta: Setting = about("mean slope in the true colour")
    delta_beta: Setting | None = about("the slope in the reddening by dust, minus that in the intrinsic colour", None)
    quadratic: Setting | None = about("coefficient of the squared stretch [mag]", None)
    stretch_pivot: float = about("0 for SALT's x1, and 1 for a stretch factor", 0.0)
    mass_step: Setting | None = about("how much brighter supernovae are in hosts above the pivot [mag]", None)
    mass_slope: Setting | None = about("slope of the magnitude with log host mass [mag/dex]", None)
    mass_pivot: float = about("log of a host's stellar mass [solar masses]", 10.0)
    scatter: Setting = about("intrinsic scatter [mag]")
    velocity_noise: Setting | None = about("in the Hubble flow; default: ladder.velocity_noise [km/s]", None)
    outliers: SupernovaOutliers | None = None
    population: SupernovaPopulation | None = None
    calibrators: PartialPopulation | None = None
    surveys: dict[str, Survey] = Field(default_factory=dict)
    rules: dict[str, dict[str, Setting]] = about("Python selection functions, with their parameters", {})
    effects: dict[str, dict[str, Setting]] = about("Python functions that modify the supernovae", {})

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("delta_beta", "calibrators", "rules", "effects") if self.population is None else ():
            if getattr(self, key) not in (None, {}):
                raise ValueError(f"{key} needs the table `population`, of the true stretches and colours.")
        selections: list[Selection] = [self, *self.surveys.values()]
        for selection in selections:
            if selection.limit is not None and selection.limit_width is None and self.limit_width is None:
                raise ValueError("a limit needs a limit_width, such as 0.3.")
        if self.limit_width is not None and "limit_width" not in (limit.width for limit in self.limits.values()):
            raise ValueError("no limit uses limit_width. Give a limit, or remove that key.")
        for name in (name for name, one in self.surveys.items() if one.complete and one.limit is not None):
            raise ValueError(f"surveys.{name} is complete, so it takes no limit. Remove one of the two.")
        for name in (name for name, one in self.surveys.items() if one.limit_width is not None):
            if name not in self.limits:
                raise ValueError(f"surveys.{name} has a limit_width and no limit. Give it one, or remove that key.")
        return self

    @property
    def functions(self) -> dict[str, dict[str, Setting]]:
        return {**self.rules, **self.effects}

    @property
    def limits(self) -> dict[str, LimitNames]:
        """The limit of each survey that is named and has one. The key "" has that of all other surveys."""
        limits = {} if self.limit is None else {"": LimitNames("limit", "limit_width")}
        for name, survey in self.surveys.items():
            if not survey.complete and (survey.limit is not None or self.limit is not None):
                at = "limit" if survey.limit is None else f"limit_{name}"
                limits[name] = LimitNames(at, "limit_width" if survey.limit_width is None else f"limit_width_{name}")
        return limits

    def rows_by_limit(self, supernovae: Measurements) -> Iterator[tuple[LimitNames, np.ndarray]]:
        """Yield each of the `limits`, with the mask of the supernovae in the Hubble flow that it acts on."""
        surveys = np.where(np.isin(supernovae[SURVEY], list(self.surveys)), supernovae[SURVEY], "")
        yield from ((limit, supernovae.in_flow & (surveys == survey)) for survey, limit in self.limits.items())

    def ranges(self, key: str, surveys: np.ndarray) -> np.ndarray | None:
        """Return the cut `key` of each row's survey as (2, rows), or None if no survey has one."""
        named = {name: ends for name, survey in self.surveys.items() if (ends := getattr(survey, key))}
        if not (named or getattr(self, key)):
            return None
        return np.array([named.get(name, getattr(self, key) or (-100.0, 100.0)) for name in surveys.tolist()]).T

    def quantities(self) -> Iterator[tuple[str, Quantity]]:
        """Yield the name and quantity of each of the supernovae's slopes, scatters, population terms and limits."""
        for key in (key for key in SLOPES if getattr(self, key) is not None):
            yield key, Quantity(getattr(self, key), "" if key.endswith("beta") else "mag")
        yield SCATTER, Quantity(self.scatter, "mag", low=0)
        if self.velocity_noise is not None:
            yield VELOCITY_NOISE, Quantity(self.velocity_noise, "km/s", low=0)
        if self.outliers:
            yield f"{SUPERNOVAE}.outlier_share", Quantity(self.outliers.share, low=0, high=1)
            yield f"{SUPERNOVAE}.outlier_scatter", Quantity(self.outliers.scatter, "mag", low=0)
        for prefix, population in ((FLOW, self.population), (CALIBRATORS, self.calibrators)):
            yield from (
                (f"{prefix}.{key}", quantity) for key, quantity in (population.quantities() if population else ())
            )
        selections: dict[str, Selection] = {"": self, **{f"_{name}": one for name, one in self.surveys.items()}}
        for suffix, selection in selections.items():
            if selection.limit is not None:
                yield f"limit{suffix}", Quantity(selection.limit, "mag")
            if selection.limit_width is not None:
                yield f"limit_width{suffix}", Quantity(selection.limit_width, "mag", low=0)

    def function_quantities(self) -> Iterator[tuple[str, Quantity]]:
        for parameters in self.functions.values():
            yield from ((f"{SUPERNOVAE}.{key}", Quantity(setting)) for key, setting in parameters.items())


def share_of(survey: str, rows: Mapping[str, Number]) -> np.ndarray:
    """Return the weight that one survey's light curves have in each supernova's average."""
    stated = rows.get(SHARE + survey, np.nan)
    return np.where(np.isnan(stated), np.asarray(rows[SURVEY]) == survey, stated)


class RawSupernovae(StandardisedSupernovae):
    """Supernovae that `light_curves` standardises. The terms in host mass and survey have exactly known regressors."""

    light_curves: LightCurveModel

    def coefficients(self) -> dict[str, Quantity]:
        table = self.light_curves
        settings = {"mass_step": (table.mass_step, "mag"), "mass_slope": (table.mass_slope, "mag/dex")}
        settings |= {f"offset_{name}": (survey.offset, "mag") for name, survey in table.surveys.items()}
        terms = {name: Quantity(setting, unit) for name, (setting, unit) in settings.items() if setting is not None}
        return super().coefficients() | terms

    def columns(self, rows: Mapping[str, Number]) -> dict[str, Number]:
        above_pivot = rows[MASS] - self.light_curves.mass_pivot
        columns = {
            "M_B": 1.0,
            "mass_step": np.nan_to_num(0.5 - np.heaviside(above_pivot, 1)),  # a host of unknown mass is halfway
            "mass_slope": np.nan_to_num(above_pivot),
            **{f"offset_{name}": share_of(name, rows) for name in self.light_curves.surveys},
        }
        return {name: columns[name] for name in self.coefficients()}

    @property
    def reads(self) -> tuple[str, ...]:
        return ()
