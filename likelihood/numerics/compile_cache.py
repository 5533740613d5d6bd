"""Where compiled code is kept.

In memory and on disk alike it is found by the traced program, so it is always the code of the function at hand. The
disk is left to JAX's own cache.
"""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
from jax.experimental.compilation_cache import compilation_cache
from jax.stages import Compiled, Lowered

from simulator.support.storage import cache_folder
from simulator.support.threads import SharedSetting

MOST_IN_MEMORY = 48  # programs, of about a megabyte each
MOST_ON_DISK = 200_000_000  # bytes
SWITCH = "CEPHEID_SBI_COMPILED_CACHE"  # "off" keeps the code in memory alone

_Returned = TypeVar("_Returned")


class Key(NamedTuple):
    """The cache key of a compiled function."""

    program: str  # the checksum of the traced function
    one_kernel: bool
    device: jax.Device
    arguments: object  # their nesting, shapes and types


class Slot:
    """Its lock is held while its code is made, so that only one thread makes it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.lowered: Lowered | None = None  # traced, and waiting to be compiled
        self.code: Compiled | None = None


_slots: OrderedDict[Key, Slot] = OrderedDict()
_finding = threading.Lock()
_recovering = threading.Lock()


def slot_for(key: Key) -> Slot:
    with _finding:
        slot = _slots[key] = _slots.pop(key, Slot())
        while len(_slots) > MOST_IN_MEMORY:
            _slots.popitem(last=False)
    return slot


def forget() -> None:
    """Empty the memory, as if this were a new process."""
    with _finding:
        _slots.clear()


def _empty(folder: Path) -> None:
    for file in folder.glob("*-cache"):
        with suppress(OSError):
            file.unlink()


def _private_folder() -> Path | None:
    """None unless the folder is its owner's alone, since loading code runs what it holds."""
    folder = cache_folder() / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid"):
            status = folder.stat()
            if status.st_uid != os.getuid():
                return None
            if status.st_mode & 0o077:
                folder.chmod(0o700)
                _empty(folder)  # of whatever others may have put there
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


@contextmanager
def _jax_settings(**settings: object) -> Iterator[None]:
    before = {name: getattr(jax.config, name) for name in settings}

    def change_to(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    change_to(settings)
    try:
        yield
    finally:
        change_to(before)


def _users_folder() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]


@contextmanager
def _use_the_disk() -> Iterator[None]:
    """A folder that the caller gave to JAX is theirs, and is used as they set it up."""
    settings: dict[str, object] = {}
    if os.environ.get(SWITCH, "").lower() in ("off", "0", "false", "no"):
        settings = {"jax_enable_compilation_cache": False}
    elif not _users_folder() and (folder := _private_folder()):
        settings = {
            "jax_compilation_cache_dir": str(folder),
            "jax_compilation_cache_max_size": MOST_ON_DISK,
            "jax_persistent_cache_min_compile_time_secs": 0.0,
            "jax_raise_persistent_cache_errors": True,  # or a damaged file would be warned of for ever
        }
    with _jax_settings(**settings):
        yield


_on_disk = SharedSetting(_use_the_disk)


def with_the_disk(compile_and_run: Callable[[], _Returned]) -> _Returned:
    """Any failure to load, to store or to run is a miss. One that is not the cache's fault happens again."""
    with _on_disk():
        try:
            return compile_and_run()
        except Exception:
            _empty(cache_folder() / "compiled")
            with _recovering, _jax_settings(jax_enable_compilation_cache=False):
                return compile_and_run()
