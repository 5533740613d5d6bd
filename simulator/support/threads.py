"""Process-wide settings that several threads may need at once."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

from threadpoolctl import threadpool_limits


class SharedSetting:
    """A reference-counted context manager: the first entry applies the setting, and the last exit restores it."""

    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self._setting = setting
        self._lock = threading.Lock()
        self._undo = ExitStack()
        self._users = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._setting())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


# For small matrices, or work that is already multithreaded, BLAS's threads only busy-wait and slow it down.
one_blas_thread = SharedSetting(lambda: threadpool_limits(1, "blas"))
