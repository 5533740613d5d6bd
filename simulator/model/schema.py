"""The keys of a model file, and the parameters, cuts and terms that they define."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple, cast

from pydantic import Field, field_validator

from simulator.measurements import SUPERNOVAE
from simulator.model.bands import Bands, PopulationReddening
from simulator.model.candles import CEPHEID, FILES, FUNDAMENTAL_MODE, Candle, Mode, built_in
from simulator.model.cuts import Cut
from simulator.model.ladder import GROUND_OFFSET, HOSTS, Hosts, Ladder, LadderAnchor
from simulator.model.populations import Anchor, Campaign, PopulationTable, cut_quantities
from simulator.model.priors import FileTable, Prior
from simulator.model.sections import (
    NO_RELATION,
    Colour,
    Covariate,
    Dust,
    FiducialRelation,
    Galaxy,
    Outliers,
    Overtones,
    Quantity,
    Setting,
    SharedParameters,
    SkyErrors,
    about,
)
from simulator.model.supernovae import LightCurveModel
from simulator.model.terms.columns import ColumnTerm
from simulator.model.terms.labels import LabelOffsets
from simulator.model.terms.of_populations import population_terms
from simulator.model.terms.reddening import Reddening
from simulator.model.terms.slopes import MetallicitySlope, SlopeBreak
from simulator.model.terms.term import SIMULATED, Target, Term
from simulator.model.terms.units import slope_unit
from simulator.physics import Array, Number
from simulator.support.errors import suggest
from simulator.support.galaxy_names import OVERTONE_SUFFIX

SHARED = ("M_W", "b_W", "Z_W", "parallax_offset")
Rule = Callable[..., Any]  # a user's function: a selection rule, or an effect
LikelihoodName = Literal["forward", "conditional", "chi2", "linearised"]
DensityName = Literal["sample", "galaxy", "fitted", "flat"]


class NoisyColumn(NamedTuple):
    """The metallicity or a covariate: a column whose true values are normal and enter the relation linearly.

    `coefficient`, `mu`, `sigma`, `gradient`, `gradient_break`, `period_slope` and `error_factor` are parameter names.
    """

    column: str
    coefficient: str
    mu: str
    sigma: str
    error: float
    measured: str  # "noisy", "exact" or "absent"
    gradient: str | None = None  # slope of the mean with Galactocentric radius
    offsets: tuple[Term, ...] = ()  # terms that offset the measured values from the true ones
    period_slope: str | None = None  # slope of the mean with the fundamental-mode log P − `pivot`
    mode: Mode = FUNDAMENTAL_MODE
    pivot: float = 1.0
    error_factor: str | None = None
    gradient_break: str | None = None  # the change of the gradient beyond the break
    break_beyond_sun: float = 0.0  # the break's R − R_sun [kpc]

    @property
    def trends(self) -> list[str]:
        """The names of the population mean's slopes, in Galactocentric radius and in log P."""
        return list(filter(None, (self.gradient, self.gradient_break, self.period_slope)))

    @property
    def errors(self) -> str:
        """The name of the column of measurement errors."""
        return f"{self.column}_err"

    @property
    def parameters(self) -> list[str]:
        """The names of the parameters that describe the distribution of the measured values."""
        offset_names = [name for term in self.offsets for name in term.coefficients()]
        return [self.mu, self.sigma, *self.trends, *offset_names, *filter(None, [self.error_factor])]


class Schema(FileTable):
    """A model's tables, with the queries that the engines make of them. `Model` adds checks and changes."""

    description: str = ""
    likelihood: LikelihoodName = about("'forward', 'conditional', 'chi2' or 'linearised'", "forward")
    distance_density: DensityName = about(
        "the conditional likelihood's distance prior: from the 'sample' or the 'galaxy', 'fitted', or 'flat' in ln d",
        "sample",
    )
    misfit: Literal["fail", "warn"] = about("'warn' lets a fit pass even if the model check fails", "fail")
    detection_errors: Literal["all", "median"] = about(
        "the detection probability averages over 'all' errors, or takes their 'median'", "all"
    )
    as_published: bool = about("median errors, and the paper's pivot offset for the anchors", False)
    relation: SharedParameters = NO_RELATION
    shared: dict[str, Setting] = about("parameters that other entries refer to by name", {})
    galaxy: Galaxy = Field(default_factory=Galaxy)
    dust: Dust | None = None
    colour: Colour | None = None
    fiducial_relation: FiducialRelation | None = None
    outliers: Outliers | None = None
    sky_errors: SkyErrors | None = None
    overtones: Overtones | None = None
    covariates: dict[str, Covariate] = Field(default_factory=dict)
    reddening: Reddening | None = None
    bands: Bands | None = None
    slope_break: SlopeBreak | None = None
    metallicity_slope: MetallicitySlope | None = None
    labels: dict[str, LabelOffsets] = Field(default_factory=dict)
    terms: dict[str, ColumnTerm] = Field(default_factory=dict)
    campaigns: dict[str, Campaign] = Field(default_factory=dict)
    anchors: dict[str, Anchor] = Field(default_factory=dict)
    ladder: Ladder | None = None
    candle: Candle = CEPHEID
    functions: dict[str, Rule] = Field(default_factory=dict, exclude=True, repr=False)

    @field_validator("candle", mode="before")
    @classmethod
    def _by_name(cls, candle: object) -> object:
        if isinstance(candle, str) and candle not in FILES:
            raise ValueError(f"there is no candle '{candle}'. {suggest(candle, FILES)}")
        return built_in(candle) if isinstance(candle, str) else candle

    @cached_property
    def _quantities(self) -> list[tuple[str, Quantity]]:
        """Every model parameter, fixed or free, in the order in which results list them."""
        listed = list(self._list_quantities())
        used = {quantity.setting for _, quantity in listed if isinstance(quantity.setting, str)}
        return [(name, quantity) for name, quantity in listed if name in used or name not in self.shared]

    def _list_quantities(self) -> Iterator[tuple[str, Quantity]]:
        if ladder := self.ladder:
            yield "H0", Quantity(ladder.H0, "km/s/Mpc", low=1)
            yield from ladder.indicator_coefficients.items()
        yield "M_W", Quantity(ladder.with_zero_points(self.relation.M_W) if ladder else self.relation.M_W, "mag")
        yield "b_W", Quantity(self.relation.b_W, "mag/dex")
        yield "Z_W", Quantity(self.relation.Z_W, "mag/dex")
        yield "parallax_offset", Quantity(self.relation.parallax_offset, "µas")
        for column, covariate in self.covariates.items():
            yield covariate.name, Quantity(covariate.coefficient, slope_unit("mag", column))
        if self.overtones and self.overtones.M_W is not None and self.overtones.b_W is not None:
            yield f"M_W{OVERTONE_SUFFIX}", Quantity(self.overtones.M_W, "mag")
            yield f"b_W{OVERTONE_SUFFIX}", Quantity(self.overtones.b_W, "mag/dex")
        for term in self.further_terms:
            yield from (term.coefficients() | term.scatters()).items()
        if ladder:
            yield from ladder.quantities()
        yield "f_parallax", Quantity(self.relation.f_parallax, low=0)
        if self.outliers:
            yield "outlier_share", Quantity(self.outliers.share, low=0, high=1)
            yield "outlier_scatter", Quantity(self.outliers.scatter, "mag", low=0)
        for name, setting in self.shared.items():
            yield name, Quantity(setting)
        if arms := self.galaxy.arms:
            yield "f_arm", Quantity(arms.f_arm, low=0, high=1)
            yield "sigma_arm", Quantity(arms.sigma_arm, "kpc", low=0)
        for name, population in self.populations.items():
            mock_only = population.mock_only_keys if isinstance(population, Anchor) else ()
            for key, quantity in self._population_quantities(name):
                if key in mock_only and isinstance(quantity.setting, Prior):
                    quantity = quantity._replace(setting=quantity.setting.fiducial)
                yield f"{name}.{key}", quantity
        yield from self._colour_quantities()

    def _colour_quantities(self) -> Iterator[tuple[str, Quantity]]:
        """Yield the parameters of [bands], and of each population's dust."""
        if self.bands is None:
            return
        yield from self.bands.quantities(self.overtones is not None)
        for name, table in self.populations_and_hosts.items():
            reddening = table.reddening or PopulationReddening()
            yield from ((f"{name}.{key}", quantity) for key, quantity in reddening.quantities())

    def _population_quantities(self, name: str) -> Iterator[tuple[str, Quantity]]:
        population = self.populations[name]
        if isinstance(population, Anchor):
            yield "mu", Quantity(population.modulus_prior, "mag")
        yield "sigma_int", Quantity(population.sigma_int, "mag", low=0)
        if isinstance(population, Anchor):
            yield from population.scatters()
        if isinstance(population, Campaign) and population.clusters:
            yield "parallax_offset", Quantity(population.clusters.parallax_offset, "µas")
        yield from cut_quantities(population.cuts)
        for parameters in population.functions.values():
            yield from ((key, Quantity(setting)) for key, setting in parameters.items())
        yield "mu_logP", Quantity(population.mu_logP, "dex")
        yield "sigma_logP", Quantity(population.sigma_logP, "dex", low=0)
        yield "mu_OH", Quantity(population.mu_OH, "dex")
        yield "sigma_OH", Quantity(population.sigma_OH, "dex", low=0)
        if isinstance(population, Campaign) and population.OH_gradient is not None:
            yield "OH_gradient", Quantity(population.OH_gradient, "dex/kpc")
        if isinstance(population, Campaign) and population.OH_gradient_break:
            yield "OH_gradient_break", Quantity(population.OH_gradient_break.change, "dex/kpc")
        if isinstance(population, Campaign) and population.OH_period_slope is not None:
            yield "OH_period_slope", Quantity(population.OH_period_slope, "dex/dex")
        if isinstance(population, Campaign) and population.f_OH is not None:
            yield "f_OH", Quantity(population.f_OH, low=0)
        for term in self.covariates_of(name):
            yield f"mu_{term.column}", Quantity(self.covariates[term.column].mu)
            yield f"sigma_{term.column}", Quantity(self.covariates[term.column].sigma, low=0)

    @property
    def has_stars(self) -> bool:
        """Whether the model has a [relation]. Only a ladder of tables, such as published moduli, may lack one."""
        return self.relation != NO_RELATION

    @property
    def populations(self) -> dict[str, PopulationTable]:
        return {**self.campaigns, **self.anchors}

    @property
    def populations_and_hosts(self) -> dict[str, PopulationTable | Hosts]:
        """The populations and any ladder's hosts: every table that takes terms, cuts, selection rules and effects."""
        return {**self.populations, **({HOSTS: self.ladder.hosts} if self.ladder else {})}

    @property
    def function_owners(self) -> dict[str, PopulationTable | Hosts | LightCurveModel]:
        """Every table that takes selection rules and effects: the `populations_and_hosts`, and any raw supernovae."""
        light_curves = self.ladder.light_curves if self.ladder else None
        return {**self.populations_and_hosts, **({SUPERNOVAE: light_curves} if light_curves else {})}

    def owner_of(self, population: str) -> str:
        """Return the table that describes a catalogue's population: the hosts', unless the population has its own."""
        return population if population in self.populations else HOSTS

    def section_of(self, owner: str) -> str:
        """Return the model-file section that defines `owner`, which is a population or a part of the ladder."""
        return "campaigns" if owner in self.campaigns else "anchors" if owner in self.anchors else "ladder"

    @property
    def geometric(self) -> dict[str, Anchor | LadderAnchor]:
        """The anchors that have a geometric distance, including those of the ladder."""
        measured = {name: anchor for name, anchor in self.anchors.items() if anchor.is_measured}
        return {**measured, **(self.ladder.used_anchors if self.ladder else {})}

    @property
    def parameters(self) -> dict[str, Prior]:
        """The free parameters and their priors."""
        return {name: q.setting for name, q in self._quantities if isinstance(q.setting, Prior)}

    @property
    def coefficients(self) -> list[str]:
        """The free parameters that users quote: every coefficient of the relation, the parallax offset, and H0."""
        names = ["H0", *self.ladder.indicator_coefficients] if self.ladder else []
        if self.ladder and (light_curves := self.ladder.light_curves):
            names += [name for name in ("alpha", "beta", "quadratic") if getattr(light_curves, name) is not None]
        names += [*SHARED, *(covariate.name for covariate in self.covariates.values())]
        if self.overtones and self.overtones.relation == "own":
            names += [f"M_W{OVERTONE_SUFFIX}", f"b_W{OVERTONE_SUFFIX}"]
        names += [name for term in self.further_terms if term.target != "metallicity" for name in term.coefficients()]
        names += [f"{name}.parallax_offset" for name in self.campaigns if self.has_clusters(name)]
        if self.ladder and self.ladder.ground_offset is not None:
            names.append(GROUND_OFFSET)
        if self.ladder and self.ladder.infers_q0:
            names.append("q0")
        return self.free_among(names)

    @property
    def colour_parameters(self) -> list[str]:
        """The free parameters of the stars' colours and dust, in a model with [bands]."""
        return self.free_among(name for name, _ in self._colour_quantities())

    @property
    def light_curve_parameters(self) -> list[str]:
        """The names of the inferred slopes, scatters, population terms and limits of unstandardised supernovae."""
        light_curves = self.ladder.light_curves if self.ladder else None
        return self.free_among(dict(light_curves.quantities())) if light_curves else []

    @property
    def models_dust(self) -> bool:
        """Whether the model corrects its stars for extinction, through [reddening] or [bands]."""
        return bool(self.reddening or self.bands)

    @property
    def moduli(self) -> list[str]:
        """The anchors' free distance moduli."""
        return self.free_among(f"{name}.mu" for name in {**self.anchors, **self.geometric})

    def free_among(self, names: Iterable[str]) -> list[str]:
        """Return the free parameters among `names`, after resolving references to other parameters."""
        parameters = self.parameters
        return list(dict.fromkeys(source for source in map(self.source_of, names) if source in parameters))

    @property
    def single_stars(self) -> list[str]:
        """The campaigns whose parallaxes are those of individual stars, not of clusters."""
        return [name for name in self.campaigns if not self.has_clusters(name)]

    def has_clusters(self, population: str) -> bool:
        return population in self.campaigns and self.campaigns[population].clusters is not None

    def verdict_parameters(self, names: Sequence[str]) -> list[str]:
        """Return the `names` that a verdict depends on: the `coefficients` among them, or all if there are none."""
        coefficients = self.coefficients
        return [name for name in names if name in coefficients] or list(names)

    @property
    def settings(self) -> dict[str, Setting]:
        """Every parameter's fixed value, prior, or reference to another parameter."""
        return {name: quantity.setting for name, quantity in self._quantities}

    @property
    def units(self) -> dict[str, str]:
        shared = {q.setting: q.unit for _, q in self._quantities if isinstance(q.setting, str)}
        return {name: quantity.unit for name, quantity in self._quantities} | shared

    def source_of(self, name: str) -> str:
        """Return the parameter that `name` refers to, or `name` itself if it is not a reference."""
        setting = self.settings[name]
        return setting if isinstance(setting, str) else name

    def is_free(self, name: str) -> bool:
        return isinstance(self.settings[self.source_of(name)], Prior)

    def is_overtone(self, population: str) -> bool:
        return self.overtones is not None and population.endswith(OVERTONE_SUFFIX)

    def range_of(self, name: str) -> tuple[float, float]:
        """Return the bounds of a parameter's prior, or (value, value) if the parameter is fixed."""
        setting = self.settings[self.source_of(name)]
        assert not isinstance(setting, str)
        return setting.bounds if isinstance(setting, Prior) else (setting, setting)

    def physical_range(self, name: str) -> tuple[float, float]:
        quantity = dict(self._quantities)[name]
        return quantity.low, quantity.high

    def values(self, given: Mapping[str, Number]) -> dict[str, Array]:
        """Return every parameter's value: the `given` one, or else its fixed, shared or fiducial value."""
        values = dict(given)
        settings = self.settings
        for name, setting in settings.items():
            if name not in values and not isinstance(setting, str):
                values[name] = setting.fiducial if isinstance(setting, Prior) else setting
        for name, setting in settings.items():
            if name not in values and isinstance(setting, str):
                values[name] = values[setting]
        return cast(dict[str, Array], values)

    def cuts_of(self, population: str, quantity: str | None = None) -> list[Cut]:
        """Return a population's cuts, optionally only those on one quantity. A lower cut precedes the upper one."""
        cuts = []
        for key in sorted(self.populations_and_hosts[population].cuts, reverse=True):
            name, sign = f"{population}.{key}", 1 if key.endswith("_min") else -1
            if quantity in (None, key[:-4]):
                cuts.append(Cut(key[:-4], sign, name, f"{name}_width", self.bands_in(key[:-4])))
        return cuts

    def bands_in(self, quantity: str) -> tuple[str, ...]:
        """Return the one band that a cut's quantity is, or the two of a colour such as BP-RP, or else nothing."""
        parts = tuple(quantity.split("-"))
        return parts if self.bands and len(parts) <= 2 and set(parts) <= self.bands.filters.keys() else ()

    def magnitude_cuts(self, population: str) -> list[Cut]:
        """Return a population's cuts on mW or on a band."""
        return [cut for cut in self.cuts_of(population) if cut.quantity == "mW" or len(cut.bands) == 1]

    @property
    def term_tables(self) -> list[tuple[tuple[str, ...], Term]]:
        """Every table of the model that is a `Term`, with its key path in the model file."""
        tables: dict[tuple[str, ...], object] = {}
        for key in type(self).model_fields:
            table = getattr(self, key)
            tables |= {(key, name): sub for name, sub in table.items()} if isinstance(table, dict) else {(key,): table}
        terms = {path: table for path, table in tables.items() if isinstance(table, Term)}
        return [(path, term.with_key(path[-1], self.candle.pivot)) for path, term in terms.items()]

    @cached_property
    def _further_terms(self) -> list[Term]:
        return [*(term for _, term in self.term_tables), *population_terms(self.populations)]

    @property
    def further_terms(self) -> list[Term]:
        """All terms beyond the basic relation: `term_tables`, and the populations' photometric offsets and tilts."""
        return self._further_terms

    def terms_of(self, name: str, target: Target | None = None) -> tuple[Term, ...]:
        """Return a population's further terms, optionally only those that add to `target`."""
        has_parallaxes = name in self.campaigns
        terms = [term for term in self.further_terms if term.applies_to(name, has_parallaxes)]
        if self.has_clusters(name):  # a cluster's parallax is not measured from its Cepheids
            terms = [term for term in terms if term.target != "parallax_offset"]
        return tuple(term for term in terms if target in (None, term.target))

    def copied_columns(self, name: str) -> list[str]:
        """Return the columns that a population's terms and sky errors read, and that mocks do not simulate."""
        copied = [column for term in self.terms_of(name) for column in term.copied]
        if self.sky_errors and name in self.single_stars:
            copied += [column for column in self.sky_errors.columns if column not in SIMULATED]
        return [column for column in dict.fromkeys(copied) if column not in self.covariates]

    def added_columns(self, name: str | None = None) -> list[str]:
        """Return the columns that the user's effects add to one population, or by default to any."""
        tables = [table for key, table in self.populations.items() if name in (None, key)]
        return list(dict.fromkeys(column for table in tables for column in table.added_columns))

    def _noisy_column(self, name: str, column: str, coefficient: str, error: float, measured: str) -> NoisyColumn:
        return NoisyColumn(column, coefficient, f"{name}.mu_{column}", f"{name}.sigma_{column}", error, measured)

    def metallicity_of(self, name: str) -> NoisyColumn:
        population = self.populations[name]
        gradient_break = population.OH_gradient_break if isinstance(population, Campaign) else None

        def if_set(key: str) -> str | None:
            return None if getattr(population, key, None) is None else f"{name}.{key}"

        return self._noisy_column(name, "OH", "Z_W", population.OH_err, population.metallicity)._replace(
            gradient=if_set("OH_gradient"),
            offsets=self.terms_of(name, "metallicity"),
            period_slope=if_set("OH_period_slope"),
            mode=(self.is_overtone(name) and self.candle.first_overtone) or FUNDAMENTAL_MODE,
            pivot=self.candle.pivot,
            error_factor=if_set("f_OH"),
            gradient_break=if_set("OH_gradient_break"),
            break_beyond_sun=gradient_break.radius - self.galaxy.sun_radius if gradient_break else 0.0,
        )

    def covariates_of(self, name: str) -> list[NoisyColumn]:
        return [
            self._noisy_column(name, column, covariate.name, covariate.error, "noisy")
            for column, covariate in self.covariates.items()
            if name in (covariate.populations or self.campaigns)
        ]

    def noisy_columns(self, name: str) -> list[NoisyColumn]:
        return [self.metallicity_of(name), *self.covariates_of(name)]
