"""Calling the user's selection rules and effects, and validating what they return."""

from collections.abc import Callable, Mapping

import numpy as np

from simulator.catalogue import Stars
from simulator.components.population import colours_of
from simulator.measurements import LIGHT_CURVE, SUPERNOVAE
from simulator.model.description import Model
from simulator.model.schema import Rule
from simulator.model.usage import fiducial_values
from simulator.physics import Array, Number, Values
from simulator.support.errors import InputError

Effects = Callable[[Stars, Values], Stars]  # returns the columns that the user's effects change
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
    except Exception as error:
        raise InputError(f"The rule '{rule}' raised {type(error).__name__}: {error}") from error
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


def changeable_columns(model: Model, population: str) -> list[str]:
    """Return the columns that an effect may change: those that a population's mocks draw, and those that it adds."""
    if population == SUPERNOVAE:
        return list(LIGHT_CURVE)
    magnitudes = ["mW", *(model.bands.filters if model.bands else ())]
    if population not in model.populations:
        return magnitudes
    anchor = model.anchors.get(population)
    keeps_stars = anchor.is_conditional if anchor else model.likelihood == "conditional"
    kinds = ("noisy",) if anchor and keeps_stars else ("noisy", "exact")
    measured = [noisy for noisy in model.noisy_columns(population) if noisy.measured in kinds]
    columns = [*magnitudes, *([] if anchor else ["parallax"]), *(noisy.column for noisy in measured)]
    if not (keeps_stars or (anchor and anchor.cuts)):  # an anchor's periods are drawn after their cuts
        columns.append("logP")
    if not (anchor or keeps_stars):
        columns += [f"{key}_err" for key in magnitudes[bool(model.bands) :]]  # with bands, mW is derived from them
        columns += ["parallax_err", *(noisy.errors for noisy in measured if noisy.measured == "noisy")]
    return [*columns, *model.added_columns(population)]


class Effect:
    """A user's effect on one population. `read` collects the columns that the effect has read."""

    def __init__(self, model: Model, population: str, name: str) -> None:
        self.label = f"The effect '{name}' on {population}"
        self.function = user_function(model, population, name)
        self.parameters = {f"{population}.{key}": key for key in model.function_owners[population].effects[name]}
        self.can_change = changeable_columns(model, population)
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
        if not isinstance(returned, Mapping) or not returned:
            raise InputError(
                f"{self.label} must return a dict of any of {', '.join(self.can_change)}. It gave {returned!r:.40}."
            )
        for key in (key for key in returned if key not in self.can_change):
            why = (
                "Mocks keep that column as it is given. For noise beyond the stated errors, add it to the measurement."
                if key in visible
                else f"To make a new column, pass adds=['{key}'] to with_effect."
            )
            raise InputError(f"{self.label} gave '{key}', but may change only {', '.join(self.can_change)}. {why}")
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


def _error_factor(model: Model, population: str, column: str, values: Values) -> Number:
    """Return the model's factor on the stated errors of a measured column."""
    factors = {noisy.column: noisy.error_factor for noisy in model.noisy_columns(population)}
    factor = (factors | {"parallax": "f_parallax"}).get(column)
    return values[factor] if factor else 1.0


def changed_columns(model: Model, population: str, stars: Stars, values: Values, rng: np.random.Generator) -> Stars:
    """Return the new values of the columns that a population's effects change or add.

    A larger error also adds the noise that it describes. A shift of mW moves every band, and the true magnitude.
    """
    shifts = effect_shifts(model, population, stars, values, rng)
    added = model.added_columns(population)
    for key in (key for key in added if key not in shifts and _count(stars)):
        raise InputError(f"No effect on {population} returned the column '{key}'. Return it, or leave it out of adds.")
    grey = shifts.pop("mW", None)
    changed = {key: np.zeros(_count(stars)) for key in added}
    changed |= {key: shift if key in added else stars[key] + shift for key, shift in shifts.items()}
    for error in (key for key in shifts if key.endswith("_err") and key not in added):
        if np.any(shifts[error] < 0):
            raise InputError(
                f"An effect on {population} lowered {error}. Give the model the least error, and let effects raise it."
            )
        column = error.removesuffix("_err")
        sd = _error_factor(model, population, column, values) * np.sqrt(changed[error] ** 2 - stars[error] ** 2)
        changed[column] = changed.get(column, stars[column]) + sd * rng.standard_normal(len(sd))
    bands = list(model.bands.filters) if model.bands else []
    if (colours := colours_of(model, population)) and changed.keys() & set(bands):
        changed |= colours.pilot_columns(fiducial_values(model), stars | changed)
    if grey is not None:
        changed |= {key: changed.get(key, stars[key]) + grey for key in ("mW", "true_mW", *bands) if key in stars}
    return changed
