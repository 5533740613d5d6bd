"""The one exception for bad input, and the limits beyond which input is refused."""

import difflib
from collections.abc import Iterable

MAX_STARS = 1_000_000
MAX_ANCHOR_STARS = 10_000  # with a covariance
MAX_CLUSTER_STARS = 1000
MAX_SIMULATIONS = 20_000_000
MAX_MOCKS = 1_000_000
MAX_DRAWS = 1_000_000


class InputError(ValueError):
    """Bad input, which the caller can mend. The message says what is wrong and how to fix it.

    Examples
    --------
    >>> try:
    ...     cs.load_model("basline")
    ... except cs.InputError as error:
    ...     print(error)
    'basline' is neither a preset nor a file. Did you mean 'baseline'?
    """


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    names = list(by_lower_case.values())
    return f"Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."


def check_count(what: str, count: int, low: int, high: int) -> None:
    if not low <= count <= high:
        raise InputError(f"{what} is {count:,}; it must be between {low:,} and {high:,}.")


def check_format(what: str, found: object, supported: int) -> None:
    """Refuse a stored format that this release cannot know."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{what} has the format version {found!r}; this release writes {supported}.")
    if found > supported:
        raise InputError(
            f"{what} has format {found}, newer than this release reads ({supported}). Upgrade cepheid-sbi."
        )
