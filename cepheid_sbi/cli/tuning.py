"""Process-wide settings that speed the commands up. The Python API leaves its caller's process alone."""

import ctypes
import gc
import os
import platform
import warnings

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_libraries() -> None:
    """Before they are imported. Neither setting changes a number."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # its idle threads would spin on the other cores
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # compiled code need not say where it came from


def tune_process() -> None:
    gc.set_threshold(200_000, 20)  # importing and tracing make millions of objects, and almost no garbage
    if platform.libc_ver()[0] == "glibc":
        # Reuse freed arrays instead of handing their pages back and faulting them in again.
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**27)
    warnings.filterwarnings("ignore", module="dustmaps.config")  # that it has no configuration file, which is fine


def tune_fonts() -> None:
    """A PDF places each glyph itself. Trimming a font's tables of kerning and ligatures for it takes half its time."""
    from fontTools.subset import Options

    getattr(Options, "_drop_tables_default", []).extend(["GDEF", "GPOS", "GSUB", "MATH", "kern"])
