"""The cache of compiled code, in memory and on disk.

Both caches are keyed by the traced program, so neither can return stale code. The disk cache is JAX's own.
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
from jax.stages import Compiled, Lowered, Traced

from simulator.support.storage import cache_folder
from simulator.support.threads import SharedSetting

MAX_IN_MEMORY = 48  # programs, of about a megabyte each
MAX_ON_DISK = 200_000_000  # bytes
SWITCH = "CEPHEID_SBI_COMPILED_CACHE"  # "off" keeps the code in memory alone

_Returned = TypeVar("_Returned")


class Key(NamedTuple):
    """The cache key of a compiled function."""

    program: str  # the checksum of the traced function
    one_kernel: bool
    device: jax.Device
    arguments: object  # their nesting, shapes and types


class Slot:
    """One entry of the memory cache. The lock is held during compilation, so that only one thread compiles."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.traced: Traced | None = None  # waiting to be lowered
        self.lowered: Lowered | None = None  # waiting to be compiled
        self.code: Compiled | None = None


_slots: OrderedDict[Key, Slot] = OrderedDict()
_slots_lock = threading.Lock()
_recovery_lock = threading.Lock()


def slot_for(key: Key) -> Slot:
    """Return the cache entry for `key`, creating it if needed and evicting the least recently used entries."""
    with _slots_lock:
        slot = _slots[key] = _slots.pop(key, Slot())
        while len(_slots) > MAX_IN_MEMORY:
            _slots.popitem(last=False)
    return slot


def forget() -> None:
    """Clear the memory cache, as if this were a new process."""
    with _slots_lock:
        _slots.clear()


def _delete_cached_code(folder: Path) -> None:
    for file in folder.glob("*-cache"):
        with suppress(OSError):
            file.unlink()


def _private_folder() -> Path | None:
    """Return the disk cache's folder, or None unless only this user can write to it, since cached code is executed."""
    folder = cache_folder() / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid"):
            status = folder.stat()
            if status.st_uid != os.getuid():
                return None
            if status.st_mode & 0o077:
                folder.chmod(0o700)
                _delete_cached_code(folder)  # other users may have written files there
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


def _user_cache_folder() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]


@contextmanager
def _disk_cache_settings() -> Iterator[None]:
    """Configure JAX's disk cache. A cache folder that the caller gave to JAX is used with the caller's settings."""
    settings: dict[str, object] = {}
    if os.environ.get(SWITCH, "").lower() in ("off", "0", "false", "no"):
        settings = {"jax_enable_compilation_cache": False}
    elif not _user_cache_folder() and (folder := _private_folder()):
        settings = {
            "jax_compilation_cache_dir": str(folder),
            "jax_compilation_cache_max_size": MAX_ON_DISK,
            "jax_persistent_cache_min_compile_time_secs": 0.0,
            "jax_raise_persistent_cache_errors": True,  # or a damaged file would cause a warning in every run
        }
    with _jax_settings(**settings):
        yield


_disk_cache_enabled = SharedSetting(_disk_cache_settings)


def with_disk_cache(compile_and_run: Callable[[], _Returned]) -> _Returned:
    """Call `compile_and_run` with the disk cache. On any failure, clear the cache and retry without it.

    An error that the cache did not cause is raised by the retry.
    """
    with _disk_cache_enabled():
        try:
            return compile_and_run()
        except Exception:
            _delete_cached_code(cache_folder() / "compiled")
            with _recovery_lock, _jax_settings(jax_enable_compilation_cache=False):
                return compile_and_run()
