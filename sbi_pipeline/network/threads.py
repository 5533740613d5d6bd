"""Training on one thread. The networks are too small to gain from more, which spin when other jobs hold the cores."""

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


_restoring_default = SharedSetting(_restoring_threads)


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Run torch on one thread, and then restore the caller's count, and the default that new threads take."""
    with _restoring_default(), _restoring_threads():
        torch.set_num_threads(1)
        yield
