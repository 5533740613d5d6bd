"""The user's cache folder, and writes that are whole or absent."""

import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs


def cache_folder() -> Path:
    return Path(os.environ.get("CEPHEID_SBI_CACHE") or platformdirs.user_cache_dir("cepheid-sbi"))


def write_atomically(path: Path, content: bytes | Mapping[str, Any]) -> None:
    """Write bytes, or arrays as .npz, under a temporary name and then rename."""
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
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_cached_arrays(path: Path) -> dict[str, np.ndarray] | None:
    """The arrays of an .npz file, or None if it is missing or damaged and must be made again."""

    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
