"""The user's cache folder, and atomic file writes."""

import hashlib
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import platformdirs


def cache_folder() -> Path:
    return Path(os.environ.get("CEPHEID_SBI_CACHE") or platformdirs.user_cache_dir("cepheid-sbi"))


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _rename_unless_taken(temporary: Path, path: Path) -> None:
    try:
        os.link(temporary, path)  # unlike a rename, it fails if another process got there first
    except FileExistsError:
        raise
    except OSError:  # a file system without links
        path.touch(exist_ok=False)
        temporary.replace(path)


def write_atomically(path: Path, content: bytes | Mapping[str, np.ndarray], *, replace: bool = True) -> None:
    """Write bytes, or arrays as .npz, to a temporary file and rename it to `path`.

    With `replace=False`, raise FileExistsError if `path` exists.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            if isinstance(content, bytes):
                file.write(content)
            else:
                np.savez(file, allow_pickle=False, **content)
            file.flush()
            os.fsync(file.fileno())
        if replace:
            temporary.replace(path)
        else:
            _rename_unless_taken(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def read_cached_arrays(path: Path) -> dict[str, np.ndarray] | None:
    """Return the arrays of an .npz file, or None if the file is missing or damaged and must be recomputed."""
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
