"""The errors that mocks start from, where a user's effect changes them."""

from dataclasses import replace

import numpy as np

from simulator.design import Design, Sample, model_sample
from simulator.generation.trials import columns_of_effects
from simulator.model.description import Model


def _changed_errors(model: Model, name: str, sample: Sample) -> list[str]:
    if name not in model.campaigns or sample.template is not None:
        return []
    changed = columns_of_effects(model, name, sample).difference(model.added_columns(name))
    return sorted(key for key in changed if key.endswith("_err"))


def with_unaffected_errors(model: Model, design: Design) -> Design:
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
