"""Limits torch to one thread in training. More do not speed up small networks, and they busy-wait on shared cores."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from simulator.support.threads import SharedSetting


@contextmanager
def _restoring_threads() -> Iterator[None]:
    count = torch.get_num_threads()
    try:
        yield
    finally:
        torch.set_num_threads(count)


# Torch keeps a count for each thread, and a default for new threads, and sets both at once. Each caller restores its
# own count, and the last to leave restores the default.
_restoring_default = SharedSetting(_restoring_threads)


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Run torch on one thread, then restore its number of threads for the caller and for threads started later."""
    with _restoring_default(), _restoring_threads():
        torch.set_num_threads(1)
        yield
