"""The exception for invalid input, and the size limits on input."""

import difflib
from collections.abc import Iterable

MAX_STARS = 1_000_000
MAX_ANCHOR_STARS = 10_000  # for an anchor with a covariance matrix
MAX_SUPERNOVAE = 200_000  # raw ones; others may need a covariance matrix
MAX_CLUSTER_STARS = 1000
MAX_SIMULATIONS = 20_000_000
MAX_MOCKS = 1_000_000
MAX_DRAWS = 1_000_000


class InputError(ValueError):
    """Invalid input, which the caller can correct. The message says what is wrong and how to fix it.

    Examples
    --------
    >>> try:
    ...     cs.load_model("basline")
    ... except cs.InputError as error:
    ...     print(error)
    'basline' is neither a preset nor a file. Did you mean 'baseline'?
    """


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the closest known word, or lists the known words if none is close."""
    names = list(dict.fromkeys(known))
    by_lower_case = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."


def check_count(what: str, count: int, low: int, high: int) -> None:
    if not low <= count <= high:
        raise InputError(f"{what} is {count:,}; it must be between {low:,} and {high:,}.")


def check_format(what: str, version: object, supported: int) -> None:
    """Raise InputError if a stored format version is invalid, or newer than this release supports."""
    if not isinstance(version, int) or isinstance(version, bool) or version < 1:
        raise InputError(f"{what} has the format version {version!r}; this release writes {supported}.")
    if version > supported:
        raise InputError(
            f"{what} has format {version}, newer than this release reads ({supported}). Upgrade cepheid-sbi."
        )
