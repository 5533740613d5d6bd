"""How a model's fixed values and a catalogue's stars reach compiled code as arrays, so that the code is reused."""

import numpy as np

from likelihood.numerics.blocks import BLOCK, MOST_UNBLOCKED
from simulator.model.description import Model
from simulator.model.sections import Setting

_SIMPLIFYING = (0.0, 1.0)  # fixed values that stay in the code: a sharp cut, a term that is off, no factor
_STEP = 24  # three vector instructions


def _settings(model: Model) -> dict[str, Setting]:
    """Without the periods' distribution of a conditional anchor, which only mocks use."""
    conditional = [name for name, anchor in model.anchors.items() if anchor.is_conditional]
    unread = {f"{name}.{key}" for name in conditional for key in ("mu_logP", "sigma_logP")}
    return {name: setting for name, setting in model.settings.items() if name not in unread}


def fixed_values(model: Model) -> dict[str, float]:
    """Those that are passed to the code."""
    return {name: at for name, at in _settings(model).items() if isinstance(at, float) and at not in _SIMPLIFYING}


def slots_for(count: int, varies: bool = False) -> int:
    """The length to which a population is padded, so that catalogues of nearly one size share their code."""
    if varies:
        return 40 * 2 ** max(int(np.ceil(np.log2(count / 40))), 0)
    step = max(BLOCK if count > MOST_UNBLOCKED else _STEP, 2 ** count.bit_length() // 32)
    return count + -count % step
