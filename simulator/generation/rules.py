"""Trying a user's selection rule on a few simulated stars, to learn which columns and parameters it depends on."""

from collections.abc import Iterator, Mapping

import numpy as np

from simulator.catalogue import Stars
from simulator.design import model_sample, with_unit_error_scale
from simulator.generation.effects import HIDDEN, user_function
from simulator.generation.rejection import RejectionSource
from simulator.model.description import Model
from simulator.model.usage import without_effects
from simulator.physics import Array

_TRIAL_CANDIDATES = 1000
_TRIAL_STARS = 256
_TRIAL_VALUES = 257  # of each free parameter
_MAX_JUMP = 0.5  # in probability, between two neighbouring trial values


class _AnyColumn(Mapping[str, Array]):
    """Trial stars that have every column that is asked for, and record which were `read`."""

    def __init__(self, stars: Stars) -> None:
        self._stars = stars
        self.read: dict[str, None] = {}

    def __getitem__(self, key: str) -> Array:
        self.read[key] = None
        return self._stars[key].copy() if key in self._stars else np.ones(len(self._stars["mW"]))

    def __iter__(self) -> Iterator[str]:
        return iter(self._stars)

    def __len__(self) -> int:
        return len(self._stars)


class RuleTrial:
    """A campaign's rule, tried at the fiducial parameters. `reads` lists its columns, and `error` is any it raised."""

    def __init__(self, model: Model, name: str, rule: str) -> None:
        self._function = user_function(model, name, rule)
        self._model = model = without_effects(model)
        self._keys = {key: f"{name}.{key}" for key in model.campaigns[name].rules[rule]}
        sample = model_sample(model, name)
        source = RejectionSource(model, name, sample, with_unit_error_scale(model.values({}), sample), None)
        parent = source.parent(np.zeros(_TRIAL_CANDIDATES, int), np.random.default_rng(0))
        nearest = np.argsort(parent["distance"])[np.geomspace(1, len(parent["row"]), _TRIAL_STARS).astype(int) - 1]
        self._stars = _AnyColumn({key: column[nearest] for key, column in parent.items() if key not in HIDDEN})
        self.error = ""
        try:
            self._probabilities({})
        except Exception as error:
            self.error = f"{type(error).__name__}: {error}"
        self.reads = list(self._stars.read)

    def _probabilities(self, given: Mapping[str, float]) -> Array:
        values = self._model.values(given)
        with np.errstate(all="ignore"):
            return np.asarray(self._function(self._stars, **{k: values[name] for k, name in self._keys.items()}), float)

    def jumps_with(self, parameter: str) -> bool:
        """Return whether any star's probability is a step function of a free parameter."""
        trials = self._model.parameters[parameter].from_normal(np.linspace(-2.5, 2.5, _TRIAL_VALUES))
        probabilities = [self._probabilities({parameter: value}) for value in trials]
        return bool(np.abs(np.diff(probabilities, axis=0)).max() > _MAX_JUMP)
