"""Process-wide settings that speed the commands up. The Python API leaves its caller's process alone."""

import ctypes
import gc
import os
import platform
import warnings

from simulator.support.storage import cache_folder

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    gc.set_threshold(200_000, 20)  # importing and tracing make millions of objects, and almost no garbage
    if platform.libc_ver()[0] == "glibc":
        # Reuse freed arrays instead of handing their pages back and faulting them in again.
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**27)
    warnings.filterwarnings("ignore", module="dustmaps.config")  # that it has no configuration file, which is fine
    _cache_compilations()


def _cache_compilations() -> None:
    """Let JAX keep what it compiles, unless the user has a cache of their own or ours cannot be written."""
    try:
        (folder := cache_folder() / "jax").mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
