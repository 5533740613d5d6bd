"""Calling the user's selection rules and effects, and validating what they return."""

from collections.abc import Mapping

import numpy as np

from simulator.catalogue import Stars
from simulator.measurements import LIGHT_CURVE, SUPERNOVAE
from simulator.model.description import Model
from simulator.model.schema import Rule
from simulator.physics import Array, Values
from simulator.support.errors import InputError

HIDDEN = ("row", "shell", "scatter", "true_mW", "beyond_sun", "valid")  # columns that no user's function sees


def _count(objects: Stars) -> int:
    return len(objects["mW" if "mW" in objects else "mB"])


def user_function(model: Model, population: str, name: str) -> Rule:
    """Return the user's rule or effect `name`, or raise an InputError if the model does not hold it."""
    if name not in model.functions:
        raise InputError(
            f"Simulating {population} needs the Python function '{name}', which is never stored in a file. "
            f"Pass rules=[{name}] to load_network or load_result, or call Model.with_rule or Model.with_effect."
        )
    return model.functions[name]


def rule_probability(model: Model, population: str, rule: str, candidates: Stars, values: Values) -> Array:
    """Return each candidate's selection probability under the user's function `rule`."""
    function = user_function(model, population, rule)
    visible = {key: column.copy() for key, column in candidates.items() if key not in HIDDEN}
    parameters = {key: values[f"{population}.{key}"] for key in model.function_owners[population].functions[rule]}
    try:
        chances = np.asarray(function(visible, **parameters), float)
    except KeyError as error:
        raise InputError(
            f"The rule '{rule}' asked for {error}. The available columns are {', '.join(visible)}."
        ) from error
    if chances.shape not in ((), (_count(candidates),)) or not np.all((chances >= 0) & (chances <= 1)):
        raise InputError(f"The rule '{rule}' must return one probability between 0 and 1 for each star.")
    return chances


class _VisibleColumns(dict[str, Array]):
    """A copy of the columns that a user's function may read, which records the columns that are read."""

    def __init__(self, stars: Stars) -> None:
        super().__init__({key: np.array(column) for key, column in stars.items() if key not in HIDDEN})
        self.read: dict[str, None] = {}

    def __getitem__(self, key: str) -> Array:
        self.read[key] = None
        return super().__getitem__(key)


class Effect:
    """A user's effect on one population. `read` collects the columns that the effect has read."""

    def __init__(self, model: Model, population: str, name: str) -> None:
        self.label = f"The effect '{name}' on {population}"
        self.function = user_function(model, population, name)
        self.parameters = {f"{population}.{key}": key for key in model.function_owners[population].effects[name]}
        self.can_change: tuple[str, ...] = ("mW", "parallax") if population in model.campaigns else ("mW",)
        if population == SUPERNOVAE:
            self.can_change = LIGHT_CURVE
        self.read: dict[str, None] = {}

    def __call__(self, stars: Stars, values: Values, rng: np.random.Generator) -> Stars:
        """Return the shifts to add to each column. The shifts, `stars` and `values` all have one entry per star."""
        count = _count(stars)
        visible = _VisibleColumns(stars)
        parameters = {key: np.full(count, values[name], float) for name, key in self.parameters.items()}
        try:
            returned = self.function(visible, rng, **parameters)
        except Exception as error:
            is_missing_column = isinstance(error, KeyError) and any(key not in visible for key in visible.read)
            hint = f" Its stars have the columns {', '.join(visible)}." if is_missing_column else ""
            raise InputError(f"{self.label} raised {type(error).__name__}: {error}.{hint}") from error
        self.read |= visible.read
        if not isinstance(returned, Mapping) or not returned or not set(returned) <= set(self.can_change):
            got = f"the keys {list(returned)}" if isinstance(returned, Mapping) else f"a {type(returned).__name__}"
            raise InputError(f"{self.label} must return a dict of {' or '.join(self.can_change)}. It gave {got}.")
        return {key: self._validated(key, shift, visible, parameters) for key, shift in returned.items()}

    def _validated(self, key: str, shift: object, stars: _VisibleColumns, parameters: Stars) -> Array:
        """Return the effect's shift of column `key` as one finite number per star, or raise an InputError."""
        count = _count(dict(stars))
        try:
            numbers = np.asarray(shift, float)
        except (TypeError, ValueError):
            raise InputError(f"{self.label} gave {key} something other than numbers.") from None
        if numbers.shape not in ((), (count,)):
            raise InputError(
                f"{self.label} gave {key} the shape {numbers.shape}. Return one number, or one for each of the "
                f"{count} stars."
            )
        numbers = np.broadcast_to(numbers, count)
        for row in np.flatnonzero(~np.isfinite(numbers))[:1]:
            inputs = {name: column for name, column in stars.items() if name in stars.read} | parameters
            where = ", ".join(
                f"{name} = {column[row]:.3g}" for name, column in inputs.items() if column.dtype.kind != "U"
            )
            raise InputError(f"{self.label} gave {key} = {numbers[row]} at {where}. Make it finite for every star.")
        return numbers


def effect_shifts(model: Model, population: str, stars: Stars, values: Values, rng: np.random.Generator) -> Stars:
    """Return the summed shifts from a population's effects. Each effect sees the stars before any shift."""
    total: Stars = {}
    for name in model.function_owners[population].effects if _count(stars) else ():
        for key, shift in Effect(model, population, name)(stars, values, rng).items():
            total[key] = total.get(key, 0.0) + shift
    return total


def with_shifts(stars: Stars, shifts: Stars) -> Stars:
    """Return the stars with `shifts` added. A shift of the measured magnitude also moves the true magnitude."""
    changed = {key: stars[key] + shift for key, shift in shifts.items()}
    if "mW" in shifts and "true_mW" in stars:
        changed["true_mW"] = stars["true_mW"] + shifts["mW"]
    return stars | changed
