"""The user's cache folder, and writes that are whole or absent."""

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


def _rename_unless_taken(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)  # unlike a rename, it fails if another process got there first
    except FileExistsError:
        raise
    except OSError:  # a file system without links
        path.touch(exist_ok=False)
        draft.replace(path)


def write_atomically(path: Path, content: bytes | Mapping[str, np.ndarray], *, replace: bool = True) -> None:
    """Write bytes, or arrays as .npz, under a temporary name and then rename. It may raise FileExistsError."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            if isinstance(content, bytes):
                file.write(content)
            else:
                np.savez(file, allow_pickle=False, **content)
            file.flush()
            os.fsync(file.fileno())
        if replace:
            draft.replace(path)
        else:
            _rename_unless_taken(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read_cached_arrays(path: Path) -> dict[str, np.ndarray] | None:
    """The arrays of an .npz file, or None if it is missing or damaged and must be made again."""
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
