"""Python's garbage collector in a command's own process. The Python API leaves its caller's collector alone."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_ALLOCATIONS_BETWEEN_COLLECTIONS = 200_000


@contextmanager
def rare_garbage_collection() -> Iterator[None]:
    """Collect garbage rarely, and not at the exit. Importing and tracing make millions of objects, which all stay."""
    atexit.register(gc.freeze)
    thresholds = gc.get_threshold()
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
