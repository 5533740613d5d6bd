"""A user's own Python functions, which a model knows by name."""

import inspect
from collections.abc import Callable, Collection

from simulator.support.errors import InputError


def name_of(function: Callable[..., object]) -> str:
    """A partial function goes by the name of the whole one, and any other object by its class's."""
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def check_effect(function: Callable[..., object], parameters: Collection[str]) -> None:
    if not callable(function):
        raise InputError(f"An effect is a function, and this is a {type(function).__name__}.")
    try:
        inspect.signature(function).bind("stars", "rng", **dict.fromkeys(parameters))
    except TypeError as error:
        call = f"{name_of(function)}({', '.join(['stars', 'rng', *parameters])})"
        raise InputError(f"The effect cannot be called as {call}: {error}. Give each parameter a prior.") from None
