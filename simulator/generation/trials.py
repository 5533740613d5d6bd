"""Trying a user's rules and effects on a few simulated stars, to learn which columns they read and change."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from simulator.catalogue import Stars
from simulator.design import Design, Sample, model_sample, with_unit_error_scale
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


def columns_of_effects(model: Model, name: str, sample: Sample) -> set[str]:
    """Return the columns that a campaign's effects change or add."""
    if not model.campaigns[name].effects:
        return set()
    values = with_unit_error_scale(model.values({}), sample)
    return RejectionSource(model, name, sample, values, None).columns_of_effects()


def _changed_errors(model: Model, name: str, sample: Sample) -> list[str]:
    if name not in model.campaigns or sample.template is not None:
        return []
    changed = columns_of_effects(model, name, sample).difference(model.added_columns(name))
    return sorted(key for key in changed if key.endswith("_err"))


def before_effects(model: Model, design: Design) -> Design:
    """Return the design with the model's own values for each error that an effect changes.

    A real catalogue's errors already include the effect, which mocks that copied them would apply twice.
    """
    design = dict(design)
    for name, sample in design.items():
        if not (keys := _changed_errors(model, name, sample)):
            continue
        stated = model_sample(model, name)
        errors, columns = dict(sample.errors), dict(sample.columns)
        for key in (key for key in keys if sample.has_observed_errors or key not in errors | columns):
            if key in columns:
                columns[key] = np.resize(stated.columns[key], len(columns[key]))
            else:
                errors[key] = stated.errors.get(key, np.array([model.campaigns[name].OH_err]))
        design[name] = replace(sample, errors=errors, columns=columns, has_observed_errors=False)
    return design


def notes_on_errors(model: Model, design: Design) -> list[str]:
    """Return a note for each campaign whose mocks cannot copy all of a catalogue's errors."""
    return [
        f"An effect changes {', '.join(keys)} in {name}, so mocks start from the model's errors, not the catalogue's."
        for name, sample in design.items()
        if sample.has_observed_errors and (keys := _changed_errors(model, name, sample))
    ]
