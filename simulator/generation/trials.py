"""Trying a user's rules and effects on a few simulated stars, to learn which columns they read and change."""

import copy
from collections import UserDict
from collections.abc import Mapping
from typing import Self

import numpy as np

from simulator.catalogue import Stars
from simulator.design import Sample, model_sample, with_unit_error_scale
from simulator.generation.effects import HIDDEN, effect_shifts, user_function
from simulator.generation.rejection import RejectionSource
from simulator.generation.selection import observable_variables
from simulator.model.description import Model
from simulator.model.usage import without_effects
from simulator.physics import Array

_TRIAL_STARS = 256
_TRIAL_VALUES = 129  # of each free parameter
_REFINEMENT = 32
_SMALLEST_JUMP = 0.01  # in probability


class _AnyColumn(UserDict[str, Array]):
    """Trial stars that have every column that is asked for, and record which were `read`, even in a copy."""

    def __init__(self, stars: Stars) -> None:
        super().__init__(stars)
        self.read: dict[str, None] = {}

    def __getitem__(self, key: str) -> Array:
        self.read[key] = None
        return self.data[key].copy() if key in self.data else np.ones(len(self.data["mW"]))

    def copy(self) -> Self:
        return copy.copy(self)


class RuleTrial:
    """A campaign's rule, tried at the fiducial parameters. `reads` lists its columns, and `error` is any it raised."""

    def __init__(self, model: Model, name: str, rule: str) -> None:
        self._function = user_function(model, name, rule)
        self._model = model = without_effects(model)
        self._keys = {key: f"{name}.{key}" for key in model.campaigns[name].rules[rule]}
        sample = model_sample(model, name)
        source = RejectionSource(model, name, sample, with_unit_error_scale(model.values({}), sample), None)
        parent = source.trial_stars()
        parent |= observable_variables(model, parent)
        # Nearby stars are rare, and are those that most rules keep.
        rows = np.argsort(parent["distance"])[np.geomspace(1, len(parent["row"]), _TRIAL_STARS).astype(int) - 1]
        self._stars = _AnyColumn({key: column[rows] for key, column in parent.items() if key not in HIDDEN})
        self.error = ""
        try:
            self._probabilities({})
        except Exception as error:
            self.error = f"{type(error).__name__}: {error}"
        self.reads = list(self._stars.read)

    def _probabilities(self, given: Mapping[str, float], rows: slice = slice(None)) -> Array:
        values = self._model.values(given)
        stars = self._stars.copy()
        stars.data = {key: column[rows] for key, column in stars.data.items()}
        with np.errstate(all="ignore"):
            return np.asarray(self._function(stars, **{k: values[name] for k, name in self._keys.items()}), float)

    def is_function_of_each_star(self) -> bool:
        """Return whether the rule gives half of the stars the same probabilities with and without the other half."""
        half = slice(_TRIAL_STARS // 2)
        together = np.broadcast_to(self._probabilities({}), _TRIAL_STARS)[half]
        return np.allclose(self._probabilities({}, half), together, equal_nan=True)

    def jumps_with(self, parameter: str) -> bool:
        """Return whether any star's probability has a step in a free parameter, which a finer grid does not resolve."""
        trials = self._model.parameters[parameter].from_normal(np.linspace(-2.5, 2.5, _TRIAL_VALUES))
        changes = self._changes(parameter, trials)
        start = changes.argmax()
        finer = self._changes(parameter, np.linspace(trials[start], trials[start + 1], _REFINEMENT + 1))
        return bool(finer.max() > max(changes.max() / 2, _SMALLEST_JUMP))

    def _changes(self, parameter: str, trials: np.ndarray) -> np.ndarray:
        """Return the largest change of any star's probability between each two neighbouring values."""
        probabilities = np.array([np.atleast_1d(self._probabilities({parameter: value})) for value in trials])
        return np.abs(np.diff(probabilities, axis=0)).max(axis=1)


def columns_of_effects(model: Model, name: str, sample: Sample) -> set[str]:
    """Return the columns that a campaign's effects change or add."""
    if not model.campaigns[name].effects:
        return set()
    values = with_unit_error_scale(model.values({}), sample)
    stars = RejectionSource(model, name, sample, values, None).trial_stars()
    stars.setdefault("OH_err", np.full(len(stars["row"]), model.campaigns[name].OH_err))
    return set(effect_shifts(model, name, stars, values, np.random.default_rng(0)))
