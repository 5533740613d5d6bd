"""Compiled code, kept in memory and on disk under a key that says what it computes.

JAX's own cache is keyed by the traced program, and tracing ours takes longer than sampling it.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib
import numpy as np
import scipy
from jax.experimental import serialize_executable
from jax.stages import Compiled

import likelihood
import simulator
from simulator.support.storage import cache_folder, write_atomically

MOST_IN_MEMORY, MOST_ON_DISK = 48, 200  # of about a megabyte each


class Key(NamedTuple):
    """Two functions with one key must compute the same."""

    program: str
    device: jax.Device
    arguments: object  # their nesting, shapes and types


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.code: Compiled | None = None


_slots: OrderedDict[Key, _Slot] = OrderedDict()
_finding = threading.Lock()
_writer = ThreadPoolExecutor(1)  # the caller need not wait for the disk; Python does, before it exits


def _processor() -> str:
    """Machines that share a home folder may differ in the instructions that they have."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()


@cache
def _surroundings() -> str:
    """All else that the code depends on: our source, the libraries and the machine."""
    from importlib.metadata import version

    source = hashlib.sha256()
    for package in (likelihood, simulator):
        for file in sorted(Path(package.__path__[0]).rglob("*.py")):
            source.update(file.read_bytes())
    versions = [module.__version__ for module in (jax, jaxlib, np, scipy)], version("numpyro")
    return repr((source.hexdigest(), versions, platform.platform(terse=True), _processor(), os.getenv("XLA_FLAGS")))


def _file(key: Key) -> Path:
    name = hashlib.sha256(repr((_surroundings(), key)).encode()).hexdigest()
    return cache_folder() / "compiled" / f"{name}.xla"


def _seal(file: Path, content: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + content).digest()


def _read(key: Key) -> Compiled | None:
    """None if the file is missing, damaged, or another user's, since loading it runs what it holds."""
    try:
        stored = (file := _file(key)).read_bytes()
        is_ours = not hasattr(os, "getuid") or file.stat().st_uid == os.getuid()
        if not is_ours or stored[:32] != _seal(file, stored[32:]):
            return None
        os.utime(file)
        code, takes, gives = pickle.loads(stored[32:])
        return serialize_executable.deserialize_and_load(code, takes, gives, execution_devices=[key.device])
    except (OSError, jax.errors.JaxRuntimeError):
        return None


def _write(file: Path, code: Compiled) -> None:
    with contextlib.suppress(OSError):  # a folder that cannot be written only costs time
        content = pickle.dumps(serialize_executable.serialize(code))
        write_atomically(file, _seal(file, content) + content)
        for unused in sorted(file.parent.glob("*.xla"), key=os.path.getmtime)[:-MOST_ON_DISK]:
            unused.unlink()


def is_at_hand(key: Key) -> bool:
    """Whether `find` is likely to need no compiling."""
    slot = _slots.get(key)
    return bool(slot and slot.code) or os.path.exists(_file(key))


def find(key: Key, build: Callable[[], Compiled]) -> Compiled:
    """The code from memory, from disk, or else from `build`, which only one thread calls."""
    with _finding:
        slot = _slots[key] = _slots.pop(key, _Slot())
        while len(_slots) > MOST_IN_MEMORY:
            _slots.popitem(last=False)
    with slot.lock:
        on_disk = key.device.platform == "cpu"
        if slot.code is None and on_disk:
            slot.code = _read(key)
        if slot.code is None:
            slot.code = build()
            if on_disk:
                _writer.submit(_write, _file(key), slot.code)
        return slot.code


def forget() -> None:
    """Empty the memory, as if this were a new process."""
    _writer.submit(int).result()  # after whatever is still being written
    with _finding:
        _slots.clear()
