"""Runs the groups of a benchmark that are named on the command line."""

import sys
from collections.abc import Callable


def run_groups(*groups: Callable[[], None]) -> None:
    """Call each function that the command line names, or else all of them."""
    by_name = {group.__name__: group for group in groups}
    if unknown := set(sys.argv[1:]) - by_name.keys():
        sys.exit(f"No group {', '.join(unknown)}. Choose from {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
