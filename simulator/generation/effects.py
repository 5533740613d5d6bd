"""A user's own rules and effects: calling them, and refusing what they cannot have meant."""

from collections.abc import Mapping

import numpy as np

from simulator.catalogue import Stars
from simulator.model.description import Model, Rule
from simulator.physics import Array, Values
from simulator.support.errors import InputError

HIDDEN = ("row", "shell", "scatter", "true_mW", "beyond_sun", "valid")  # columns that no user's function sees


def function_called(model: Model, population: str, name: str) -> Rule:
    if name not in model.functions:
        raise InputError(
            f"Simulating {population} needs the Python function '{name}', which is never stored in a file. "
            f"Pass rules=[{name}] to load_network or load_result, or call Model.with_rule or Model.with_effect."
        )
    return model.functions[name]


def chance_by_rule(model: Model, population: str, rule: str, candidates: Stars, values: Values) -> Array:
    function = function_called(model, population, rule)
    visible = {key: column.copy() for key, column in candidates.items() if key not in HIDDEN}
    parameters = {key: values[f"{population}.{key}"] for key in model.function_owners[population].functions[rule]}
    try:
        chance = np.asarray(function(visible, **parameters), float)
    except KeyError as error:
        raise InputError(f"The rule '{rule}' asked for {error}. It has the columns {', '.join(visible)}.") from error
    if chance.shape not in ((), candidates["distance"].shape) or not np.all((chance >= 0) & (chance <= 1)):
        raise InputError(f"The rule '{rule}' must return one probability between 0 and 1 for each star.")
    return chance


class _Visible(dict[str, Array]):
    """The stars as a function sees them. It notes which columns are read."""

    def __init__(self, stars: Stars) -> None:
        super().__init__({key: np.array(column) for key, column in stars.items() if key not in HIDDEN})
        self.read: dict[str, None] = {}

    def __getitem__(self, key: str) -> Array:
        self.read[key] = None
        return super().__getitem__(key)


class Effect:
    """One function on one population. `read` gathers the columns that it has asked for."""

    def __init__(self, model: Model, population: str, name: str) -> None:
        self.label = f"The effect '{name}' on {population}"
        self.function = function_called(model, population, name)
        self.parameters = {f"{population}.{key}": key for key in model.function_owners[population].effects[name]}
        self.can_change = ("mW", "parallax") if population in model.campaigns else ("mW",)
        self.read: dict[str, None] = {}

    def __call__(self, stars: Stars, values: Values, rng: np.random.Generator) -> Stars:
        """The amounts to add, each with an entry for each star, as `stars` and `values` have."""
        count = len(stars["mW"])
        visible = _Visible(stars)
        parameters = {key: np.full(count, values[name], float) for name, key in self.parameters.items()}
        try:
            returned = self.function(visible, rng, **parameters)
        except Exception as error:
            is_a_column = isinstance(error, KeyError) and any(key not in visible for key in visible.read)
            hint = f" Its stars have the columns {', '.join(visible)}." if is_a_column else ""
            raise InputError(f"{self.label} raised {type(error).__name__}: {error}.{hint}") from error
        self.read |= visible.read
        if not isinstance(returned, Mapping) or not returned or not set(returned) <= set(self.can_change):
            got = f"the keys {list(returned)}" if isinstance(returned, Mapping) else f"a {type(returned).__name__}"
            raise InputError(f"{self.label} must return a dict of {' or '.join(self.can_change)}. It gave {got}.")
        return {key: self._checked(key, amount, visible, parameters) for key, amount in returned.items()}

    def _checked(self, key: str, amount: object, stars: _Visible, parameters: Stars) -> Array:
        count = len(dict(stars)["mW"])
        try:
            numbers = np.asarray(amount, float)
        except (TypeError, ValueError):
            raise InputError(f"{self.label} gave {key} something other than numbers.") from None
        if numbers.shape not in ((), (count,)):
            raise InputError(
                f"{self.label} gave {key} the shape {numbers.shape}. Return one number, or one for each of the "
                f"{count} stars."
            )
        numbers = np.broadcast_to(numbers, count)
        for row in np.flatnonzero(~np.isfinite(numbers))[:1]:
            seen = {name: column for name, column in stars.items() if name in stars.read} | parameters
            where = ", ".join(f"{name} = {column[row]:.3g}" for name, column in seen.items())
            raise InputError(f"{self.label} gave {key} = {numbers[row]} at {where}. Make it finite for every star.")
        return numbers


def amounts_for(model: Model, population: str, stars: Stars, values: Values, rng: np.random.Generator) -> Stars:
    """The sums of a population's effects, each of which sees the stars as they are before any."""
    total: Stars = {}
    for name in model.function_owners[population].effects if len(stars["mW"]) else ():
        for key, amount in Effect(model, population, name)(stars, values, rng).items():
            total[key] = total.get(key, 0.0) + amount
    return total


def with_amounts(stars: Stars, amounts: Stars) -> Stars:
    changed = {key: stars[key] + amount for key, amount in amounts.items()}
    if "mW" in amounts and "true_mW" in stars:
        changed["true_mW"] = stars["true_mW"] + amounts["mW"]
    return stars | changed
