"""The model: one frozen description that the simulator, the likelihood and the network all read."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self, cast

from pydantic import Field, ValidationError, field_validator, model_validator

from simulator.model.candles import CEPHEID, FILES, FUNDAMENTAL_MODE, Candle, Mode, built_in
from simulator.model.constraints import check_consistency
from simulator.model.cuts import SELECTION_VARIABLES, Cut
from simulator.model.functions import check_effect, name_of
from simulator.model.ladder import GROUND_OFFSET, HOSTS, Hosts, Ladder, LadderAnchor
from simulator.model.populations import Anchor, Campaign, PopulationTable, expand_thresholds
from simulator.model.priors import FileTable, Prior
from simulator.model.sections import (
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
    is_prior,
)
from simulator.model.terms.columns import ColumnTerm
from simulator.model.terms.labels import LabelOffsets
from simulator.model.terms.of_populations import population_terms
from simulator.model.terms.reddening import Reddening
from simulator.model.terms.slopes import MetallicitySlope, SlopeBreak
from simulator.model.terms.term import SIMULATED, Target, Term
from simulator.model.terms.units import slope_unit
from simulator.physics import Array, Number
from simulator.support.errors import InputError, suggest
from simulator.support.galaxy_names import OVERTONE_SUFFIX
from simulator.support.notebook import html_table

SHARED = ("M_W", "b_W", "Z_W", "parallax_offset")
MAX_DEPTH = 32  # of nested tables and lists
_VAGUE_SD = 3.0  # mag; for the prior on a modulus whose measurement is left out

Tables = Mapping[str, Any]  # laid out as in a model file
Rule = Callable[..., Any]  # a user's function: a selection rule, or an effect
Region = Mapping[str, tuple[float, float]]  # a range for each of some parameters
LikelihoodName = Literal["forward", "conditional", "chi2", "linearised"]
DensityName = Literal["sample", "galaxy", "flat"]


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


class Model(FileTable):
    """A model's populations, priors, cuts and geometry. Make one with `load_model`, and vary it with `replace`.

    Attributes
    ----------
    parameters : dict
        The free parameters by name. Each is a prior, with its `bounds`.
    campaigns : dict
        The campaigns by name. Every other key of the model file is an attribute too; see docs/model-file.md.

    Examples
    --------
    >>> model = cs.load_model("mw")
    >>> list(model.campaigns), model.parameters["parallax_offset"].bounds
    (['C22', 'C27'], (-100.0, 100.0))
    """

    description: str = ""
    likelihood: LikelihoodName = about("'forward', 'conditional', 'chi2' or 'linearised'", "forward")
    distance_density: DensityName = about(
        "distance prior of the conditional likelihood: from the 'sample', from the 'galaxy', or 'flat' in ln d",
        "sample",
    )
    misfit: Literal["fail", "warn"] = about("'warn' lets a fit pass even if the model check fails", "fail")
    detection_errors: Literal["all", "median"] = about(
        "the detection probability averages over 'all' errors, or takes their 'median'", "all"
    )
    as_published: bool = about("median errors, and the paper's pivot offset for the anchors", False)
    relation: SharedParameters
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
    slope_break: SlopeBreak | None = None
    metallicity_slope: MetallicitySlope | None = None
    labels: dict[str, LabelOffsets] = Field(default_factory=dict)
    terms: dict[str, ColumnTerm] = Field(default_factory=dict)
    campaigns: dict[str, Campaign] = Field(default_factory=dict)
    anchors: dict[str, Anchor] = Field(default_factory=dict)
    ladder: Ladder | None = None
    candle: Candle = CEPHEID
    functions: dict[str, Rule] = Field(default_factory=dict, exclude=True, repr=False)

    def replace(self, changes: Tables) -> "Model":
        """Return a copy of the model with the given changes.

        Parameters
        ----------
        changes : dict
            Nested as in the model file. Tables merge key by key, a prior is replaced whole, and `False`
            in place of a table removes it.

        Returns
        -------
        Model

        Raises
        ------
        InputError
            If a key is unknown, or the changed model is not valid.

        Examples
        --------
        >>> list(cs.load_model("mw").replace({"campaigns": {"C27": False}}).campaigns)
        ['C22']
        """
        check_depth(changes, "The change to the model")
        return build_model(overlay(self._tables(), changes) | {"functions": self.functions})

    def with_rule(self, campaign: str, function: Rule, **parameters: float | str | Tables) -> "Model":
        """Return a copy of the model with a selection function of your own.

        Parameters
        ----------
        campaign : str
            The campaign that the function applies to, or the "hosts" of a ladder.
        function : callable
            `function(stars, **parameters)` maps a dict of the candidates' arrays to their selection probabilities.
        **parameters : float or dict
            Each is a number, or a prior such as `{"uniform": [0, 1]}`, which is then inferred.

        Returns
        -------
        Model

        Raises
        ------
        InputError
            If there is no such campaign, or another rule has the function's name.

        Examples
        --------
        >>> def northern(stars, edge):
        ...     return stars["b"] > edge
        >>> "C27.edge" in cs.load_model("mw").with_rule("C27", northern, edge={"uniform": [-5, 5]}).parameters
        True
        """
        selectable = [name for name in self.function_owners if name not in self.anchors]
        if campaign not in selectable:
            raise InputError(f"The model has no campaign '{campaign}'. {suggest(campaign, selectable)}")
        return self._with_function(campaign, "rules", function, parameters)

    def with_effect(self, population: str, function: Rule, /, **priors: float | str | Tables) -> "Model":
        """Return a copy of the model with physics of your own. The copy has no likelihood, so use `train` and `infer`.

        Parameters
        ----------
        population : str
            The campaign or anchor that the function acts on, before any selection, or the "hosts" of a ladder.
        function : callable
            `function(stars, rng, **parameters)` returns a dict of the amounts to add to "mW", in mag, or to
            "parallax", in mas. `stars` is a dict of arrays, and each parameter has a value for each star.
            Take any random numbers from `rng`, a numpy Generator.
        **priors : float or dict
            Each is a number, or a prior such as `{"uniform": [0, 1]}`, which is then inferred as POPULATION.name.

        Returns
        -------
        Model

        Raises
        ------
        InputError
            If there is no such population, another function has this one's name, or it cannot take these parameters.

        Examples
        --------
        >>> def blended(stars, rng, share):
        ...     return {"mW": -0.5 * (rng.random(len(stars["mW"])) < share)}
        >>> "C22.share" in cs.load_model("mw").with_effect("C22", blended, share={"uniform": [0, 0.3]}).parameters
        True
        """
        if population not in (known := self.function_owners):
            raise InputError(f"The model has no population '{population}'. {suggest(population, known)}")
        check_effect(function, priors)
        return self._with_function(population, "effects", function, priors)

    def _with_function(self, population: str, kind: str, function: Rule, parameters: Tables) -> "Model":
        name = name_of(function)
        owner = self.function_owners[population]
        is_new = name not in getattr(owner, kind)
        if is_new and (self.functions.get(name, function) is not function or name in owner.functions):
            raise InputError(f"The model has another rule or effect called '{name}'. Give each function its own name.")
        changed = self.replace({self.section_of(population): {population: {kind: {name: parameters}}}})
        return changed.model_copy(update={"functions": self.functions | {name: function}})

    def _repr_html_(self) -> str:
        fixed = ", ".join(f"{name} = {at}" for name, at in self.settings.items() if not isinstance(at, Prior))
        rows = [[name, self.units[name], prior.in_words()] for name, prior in self.parameters.items()]
        caption = f"The likelihood is {self.likelihood}. Fixed or shared: {fixed or 'nothing'}."
        return html_table(caption, ["Parameter", "Unit", "Prior"], rows)

    def _tables(self) -> Tables:
        return self.model_dump(exclude_none=True)

    @field_validator("candle", mode="before")
    @classmethod
    def _by_name(cls, candle: object) -> object:
        if isinstance(candle, str) and candle not in FILES:
            raise ValueError(f"there is no candle '{candle}'. {suggest(candle, FILES)}")
        return built_in(candle) if isinstance(candle, str) else candle

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_consistency(self, self._quantities)
        return self

    @cached_property
    def _quantities(self) -> list[tuple[str, Quantity]]:
        """Every model parameter, fixed or free, in the order in which results list them."""
        listed = list(self._list_quantities())
        used = {quantity.setting for _, quantity in listed if isinstance(quantity.setting, str)}
        return [(name, quantity) for name, quantity in listed if name in used or name not in self.shared]

    def _list_quantities(self) -> Iterator[tuple[str, Quantity]]:
        if ladder := self.ladder:
            yield "H0", Quantity(ladder.H0, "km/s/Mpc", low=1)
            yield "M_B", Quantity(ladder.M_B, "mag")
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

    def _population_quantities(self, name: str) -> Iterator[tuple[str, Quantity]]:
        population = self.populations[name]
        if isinstance(population, Anchor):
            yield "mu", Quantity(population.modulus_prior, "mag")
        yield "sigma_int", Quantity(population.sigma_int, "mag", low=0)
        if isinstance(population, Anchor):
            yield from population.scatters()
        if isinstance(population, Campaign) and population.clusters:
            yield "parallax_offset", Quantity(population.clusters.parallax_offset, "µas")
        for key, cut in sorted(population.cuts.items()):
            unit = SELECTION_VARIABLES[key[:-4]].unit
            yield key, Quantity(cut.at, unit)
            yield f"{key}_width", Quantity(cut.width, unit, low=0)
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
    def populations(self) -> dict[str, PopulationTable]:
        return {**self.campaigns, **self.anchors}

    @property
    def function_owners(self) -> dict[str, PopulationTable | Hosts]:
        """The populations, and any supernova hosts, to which a user can attach a selection rule or an effect."""
        return {**self.populations, **({HOSTS: self.ladder.hosts} if self.ladder else {})}

    def section_of(self, owner: str) -> str:
        """Return the model-file section that defines `owner`, which is a population or the hosts."""
        return "campaigns" if owner in self.campaigns else "anchors" if owner in self.anchors else "ladder"

    @property
    def geometric(self) -> dict[str, Anchor | LadderAnchor]:
        """The anchors that have a geometric distance, including those of the ladder."""
        measured = {name: anchor for name, anchor in self.anchors.items() if anchor.is_measured}
        return {**measured, **(self.ladder.anchors if self.ladder else {})}

    def without_geometry_of(self, anchor: str) -> "Model":
        """Return the model with the same parameters, but an uninformative prior on this anchor's modulus."""
        if anchor not in self.anchors:
            return self.replace({"ladder": {"anchors": {anchor: {"modulus_err": _VAGUE_SD, "shared_err": None}}}})
        wide = {"normal": [self.parameters[f"{anchor}.mu"].median, _VAGUE_SD]}
        return self.replace({"anchors": {anchor: {"modulus": wide, "modulus_err": None, "shared_err": None}}})

    @property
    def parameters(self) -> dict[str, Prior]:
        """The free parameters and their priors."""
        return {name: q.setting for name, q in self._quantities if isinstance(q.setting, Prior)}

    @property
    def coefficients(self) -> list[str]:
        """The free parameters that users quote: every coefficient of the relation, the parallax offset, and H0."""
        names = ["H0", "M_B"] if self.ladder else []
        names += [*SHARED, *(covariate.name for covariate in self.covariates.values())]
        if self.overtones and self.overtones.relation == "own":
            names += [f"M_W{OVERTONE_SUFFIX}", f"b_W{OVERTONE_SUFFIX}"]
        names += [name for term in self.further_terms if term.target != "metallicity" for name in term.coefficients()]
        names += [f"{name}.parallax_offset" for name in self.campaigns if self.has_clusters(name)]
        if self.ladder and self.ladder.ground_offset is not None:
            names.append(GROUND_OFFSET)
        return self.free_among(names)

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
        return [
            Cut(key[:-4], 1 if key.endswith("_min") else -1, f"{population}.{key}", f"{population}.{key}_width")
            for key in sorted(self.populations[population].cuts, reverse=True)
            if quantity in (None, key[:-4])
        ]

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

    def for_training(self) -> "Model":
        """Return the model with each prior narrowed to its `training` range."""
        return self._with_priors(Prior.for_training)

    def without_truths(self) -> "Model":
        """Return the model without its mocks' `truth` values, for fitting. `values` then uses each prior's median."""
        return self._with_priors(Prior.without_truth)

    def narrowed_to(self, region: Region) -> "Model":
        """Return the model with these `training` ranges. A prior used by several parameters spans all their ranges."""
        parameters = self.parameters

        def narrowed(prior: Prior) -> Prior:
            ranges = [region.get(name) for name, other in parameters.items() if other is prior]
            if not ranges or not all(ranges):
                return prior
            lows, highs = zip(*filter(None, ranges), strict=True)
            return prior.model_copy(update={"training": (min(lows), max(highs))})

        return self._with_priors(narrowed) if region else self

    def fixed_at(self, values: Mapping[str, float]) -> "Model":
        """Return the model with the given parameters fixed at these values."""
        by_prior = {id(prior): values[name] for name, prior in self.parameters.items() if name in values}
        if "M_W" in values:  # with a ladder's zero-points, M_W's prior is a different object from the table's
            by_prior[id(self.relation.M_W)] = values["M_W"]
        return self._with_priors(lambda prior: by_prior.get(id(prior), prior))

    def _with_priors(self, change: Callable[[Prior], Setting]) -> "Model":
        """Return the model with `change` applied to every prior."""

        def changed(node: object) -> object:
            if isinstance(node, Prior):
                return change(node)
            if isinstance(node, FileTable | dict):
                return {key: changed(value) for key, value in dict(node).items()}
            return node

        return build_model({key: changed(value) for key, value in self})


def with_functions(model: Model, rules: Iterable[Rule]) -> Model:
    """Attach the user's rules and effects to a loaded model, since a model file cannot store functions."""
    return model.model_copy(update={"functions": {name_of(rule): rule for rule in rules}})


def check_depth(tables: Tables, source: str) -> None:
    """Raise InputError if tables or lists are nested more than MAX_DEPTH deep."""
    level: list[object] = [tables]
    for _ in range(MAX_DEPTH):
        inside = [node.values() if isinstance(node, Mapping) else node for node in level]
        nested = (item for node in inside if isinstance(node, Iterable) for item in node)
        level = list({id(item): item for item in nested if isinstance(item, Mapping | list | tuple)}.values())
    if level:
        raise InputError(f"{source} nests tables or lists more than {MAX_DEPTH} deep. A model needs no more than 6.")


def overlay(base: Tables, changes: Tables) -> dict[str, Any]:
    """Merge tables key by key. A prior is replaced whole, and `false` in place of a table removes it."""
    merged = dict(base)
    for key, change in changes.items():
        old = merged.get(key)
        if change is False and isinstance(old, Mapping | list | tuple):
            del merged[key]
        elif isinstance(change, Mapping) and isinstance(old, Mapping) and not is_prior(change):
            merged[key] = overlay(expand_thresholds(old) if key == "cuts" else old, change)
        else:
            merged[key] = change
    return merged


def build_model(tables: Tables, source: str = "The model") -> Model:
    """Validate the tables and return the model. `source` names their origin in error messages."""
    try:
        return Model.model_validate(tables)
    except ValidationError as error:
        raise as_input_error(error, source) from None


def as_input_error(error: ValidationError, source: str) -> InputError:
    """Convert pydantic's validation error into an InputError that names each invalid key."""
    problems = []
    for problem in error.errors():
        key = ".".join(str(part) for part in problem["loc"] if not str(part).startswith("("))
        message = problem["msg"].removeprefix("Value error, ")
        problems.append(f"{key}: {message}" if key else message)
    return InputError(f"{source}: " + "\n  ".join(problems))
