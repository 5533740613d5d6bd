"""Fixed values and padded array lengths, which let one compiled function serve many models and catalogues."""

import numpy as np

from likelihood.density.campaign import TABLE_PREFIX
from likelihood.numerics.blocks import BLOCK, MAX_UNBLOCKED
from simulator.catalogue import Stars
from simulator.model.description import Model
from simulator.model.sections import Setting

_COMPILED_IN = (0.0, 1.0)  # fixed values that are compiled in: a sharp cut, a term that is off, a factor of one
_STEP = 24  # three vector instructions


def _likelihood_settings(model: Model) -> dict[str, Setting]:
    """Return the model's settings, without conditional anchors' period distributions, which only mocks use."""
    conditional = [name for name, anchor in model.anchors.items() if anchor.is_conditional]
    unread = {f"{name}.{key}" for name in conditional for key in ("mu_logP", "sigma_logP")}
    return {name: setting for name, setting in model.settings.items() if name not in unread}


def fixed_values(model: Model) -> dict[str, float]:
    """Return the fixed values that are passed to compiled code as arguments."""
    return {
        name: value
        for name, value in _likelihood_settings(model).items()
        if isinstance(value, float) and value not in _COMPILED_IN
    }


def padded_length(count: int, varies: bool = False) -> int:
    """Return the length to which `count` stars are padded, so that catalogues of similar size share compiled code."""
    if varies:
        return 40 * 2 ** max(int(np.ceil(np.log2(count / 40))), 0)
    step = max(BLOCK if count > MAX_UNBLOCKED else _STEP, 2 ** count.bit_length() // 32)
    return count + -count % step


def padded(columns: Stars, size: int) -> Stars:
    """Return the columns with their rows repeated up to `size`, and a mask "valid" that is 0 for the repeats."""
    count = len(next(iter(columns.values())))
    slots = np.arange(size)
    repeated = {key: column[slots % count] for key, column in columns.items()}
    return repeated | {"valid": repeated.get("valid", 1.0) * (slots < count)}


def star_axes(stars: Stars) -> dict[str, int]:
    """Return the axis that runs over the stars, for each of a population's prepared arrays that has one."""
    return {key: int(key == "sky_modes") for key in stars if not key.startswith(TABLE_PREFIX) and stars[key].ndim}
