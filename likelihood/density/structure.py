"""What compiled code may depend on: a model's structure, and none of the numbers that a user tries out.

Priors, fixed values, thresholds and stars all reach it as arrays, so changing them compiles nothing.
"""

import numpy as np

from likelihood.numerics.blocks import BLOCK, MOST_UNBLOCKED
from simulator.model.description import Model
from simulator.model.priors import FileTable, Prior
from simulator.model.sections import Setting

_SIMPLIFYING = (0.0, 1.0)  # fixed values that stay in the code: a sharp cut, a term that is off, no factor
_NOT_IN_THE_CODE = {"description", "misfit", "functions", "shared", "fiducial_relation", "modulus_err", "shared_err"}
_NOT_IN_THE_CODE |= {"EBV", "inclination", "nodes", "centre"}  # which arrive in columns
_NOT_IN_THE_CODE |= {"stars", "mW_err", "parallax_err"}  # which only mocks use
_NOT_IN_THE_CODE |= {"distance_density"}  # which arrives as two columns of the stars
_NOT_IN_THE_CODE |= {"ladder"}  # which arrives as one Gaussian
_STEP = 24  # three vector instructions


def _settings(model: Model) -> dict[str, Setting]:
    """Without the periods' distribution of a conditional anchor, which only mocks use."""
    conditional = [name for name, anchor in model.anchors.items() if anchor.is_conditional]
    unread = {f"{name}.{key}" for name in conditional for key in ("mu_logP", "sigma_logP")}
    return {name: setting for name, setting in model.settings.items() if name not in unread}


def fixed_values(model: Model) -> dict[str, float]:
    """Those that are passed to the code."""
    return {name: at for name, at in _settings(model).items() if isinstance(at, float) and at not in _SIMPLIFYING}


def _options(node: object, unread: set[str]) -> object:
    """The model's tables without the keys that can hold a prior."""
    if isinstance(node, FileTable):
        fields = type(node).model_fields
        keys = [key for key in fields if key not in unread and "Prior" not in str(fields[key].annotation)]
        return [(key, _options(getattr(node, key), unread)) for key in keys]
    return [(key, _options(value, unread)) for key, value in node.items()] if isinstance(node, dict) else node


def structure_of(model: Model) -> str:
    passed = fixed_values(model)
    kinds = {
        name: "free" if isinstance(setting, Prior) else "fixed" if name in passed else setting
        for name, setting in _settings(model).items()
    }
    limits = {"distance"} if model.likelihood == "conditional" else set()  # it integrates around each star
    return repr((_options(model, _NOT_IN_THE_CODE | limits), kinds))


def slots_for(count: int, varies: bool = False) -> int:
    """The length to which a population is padded, so that catalogues of nearly one size share their code."""
    if varies:
        return 40 * 2 ** max(int(np.ceil(np.log2(count / 40))), 0)
    step = max(BLOCK if count > MOST_UNBLOCKED else _STEP, 2 ** count.bit_length() // 32)
    return count + -count % step
