"""The model: one frozen description that the simulator, the likelihood and the network all read."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

from pydantic import ValidationError, model_validator

from simulator.model.constraints import check_consistency
from simulator.model.functions import check_effect, name_of
from simulator.model.populations import expand_thresholds
from simulator.model.priors import FileTable, Prior
from simulator.model.schema import Rule, Schema
from simulator.model.sections import (
    Setting,
    is_prior,
)
from simulator.support.errors import InputError, suggest
from simulator.support.notebook import html_table

MAX_DEPTH = 32  # of nested tables and lists
_VAGUE_SD = 3.0  # mag; for the prior on a modulus whose measurement is left out

Tables = Mapping[str, Any]  # laid out as in a model file
Region = Mapping[str, tuple[float, float]]  # a range for each of some parameters


class Model(Schema):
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
            The campaign that the function applies to, or the "hosts" or the raw "supernovae" of a ladder.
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

    def with_effect(
        self, population: str, function: Rule, /, *, adds: Sequence[str] = (), **priors: float | str | Tables
    ) -> "Model":
        """Return a copy of the model with physics of your own. The copy has no likelihood, so use `train` and `infer`.

        Parameters
        ----------
        population : str
            The campaign or anchor that the function acts on, before any selection, or a ladder's "hosts" or raw
            "supernovae". An effect on those changes "mB", "x1" or "c".
        function : callable
            `function(stars, rng, **parameters)` returns a dict of the amounts to add to any of the catalogue's columns
            that mocks draw, such as "mW", "parallax", "parallax_err", "OH", "logP" or a band. `stars` is a dict of
            arrays, and each parameter has a value for each star. Take any random numbers from `rng`, a numpy Generator.
        adds : list of str, default none
            The new columns that the function also returns. Rules and the network see them, so real data needs them too.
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
        if adds != () and callable(function) and "adds" in inspect.signature(function).parameters:
            priors, adds = {**priors, "adds": adds}, ()  # type: ignore[dict-item]  # it is the function's own parameter
        adds = [adds] if isinstance(adds, str) else adds
        check_effect(function, priors)
        changed = self._with_function(population, "effects", function, priors)
        if not adds:
            return changed
        if population not in self.populations:
            raise InputError(f"An effect can add columns to a campaign or an anchor, but not to the {population}.")
        columns = list(dict.fromkeys([*self.populations[population].added_columns, *adds]))
        return changed.replace({self.section_of(population): {population: {"added_columns": columns}}})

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

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_consistency(self, self._quantities)
        return self

    def without_geometry_of(self, anchor: str) -> "Model":
        """Return the model with the same parameters, but an uninformative prior on this anchor's modulus."""
        if anchor not in self.anchors:
            return self.replace({"ladder": {"anchors": {anchor: {"modulus_err": _VAGUE_SD, "shared_err": None}}}})
        wide = {"normal": [self.parameters[f"{anchor}.mu"].median, _VAGUE_SD]}
        return self.replace({"anchors": {anchor: {"modulus": wide, "modulus_err": None, "shared_err": None}}})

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


def with_truths(model: Model, truths: Mapping[str, float]) -> Model:
    """Return the model with these values, moved inside their priors' bounds, as the `truth` of free parameters."""
    by_prior = {id(prior): truths[name] for name, prior in model.parameters.items() if name in truths}

    def changed(prior: Prior) -> Prior:
        low, high = prior.bounds
        return (
            prior.model_copy(update={"truth": min(max(by_prior[id(prior)], low), high)})
            if id(prior) in by_prior
            else prior
        )

    return model._with_priors(changed)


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
        return _with_default_colours(Model.model_validate(tables))
    except ValidationError as error:
        raise as_input_error(error, source) from None


def _with_default_colours(model: Model) -> Model:
    """Return the model with every default prior of its colours and dust written out, so that a result records them."""
    if model.bands is None:
        return model
    bands = model.bands.with_default_colours(model.candle, model.relation.Z_W != 0)
    lacking = [name for name, table in model.populations_and_hosts.items() if table.reddening is None]
    if bands == model.bands and not lacking:
        return model
    tables = {**model._tables(), "bands": bands, "functions": model.functions}
    for name in lacking:
        tables[model.section_of(name)][name]["reddening"] = {}
    return Model.model_validate(tables)


def as_input_error(error: ValidationError, source: str) -> InputError:
    """Convert pydantic's validation error into an InputError that names each invalid key."""
    problems = []
    for problem in error.errors():
        key = ".".join(str(part) for part in problem["loc"] if not str(part).startswith("("))
        message = problem["msg"].removeprefix("Value error, ")
        problems.append(f"{key}: {message}" if key else message)
    return InputError(f"{source}: " + "\n  ".join(problems))
