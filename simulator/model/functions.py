"""User-supplied Python functions (selection rules and effects), which a model refers to by name."""

import inspect
from collections.abc import Callable, Collection

from simulator.support.errors import InputError


def name_of(function: Callable[..., object]) -> str:
    """Return a callable's name: the wrapped function's for a partial, and the class's for an unnamed object."""
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def check_effect(function: Callable[..., object], parameters: Collection[str]) -> None:
    """Raise InputError unless `function` can be called as function(stars, rng, **parameters)."""
    if not callable(function):
        raise InputError(f"An effect is a function, and this is a {type(function).__name__}.")
    try:
        inspect.signature(function).bind("stars", "rng", **dict.fromkeys(parameters))
    except TypeError as error:
        call = f"{name_of(function)}({', '.join(['stars', 'rng', *parameters])})"
        raise InputError(f"The effect cannot be called as {call}: {error}. Give each parameter a prior.") from None
