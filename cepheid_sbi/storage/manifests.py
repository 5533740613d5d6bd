"""summary.json and network.json: written last, with a format version and checksums."""

import hashlib
import json
import math
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from cepheid_sbi.version import __version__
from simulator.support.errors import InputError, check_format
from simulator.support.storage import sha256, write_atomically
from validation.outcome import Json

FORMAT = 1  # of results and checks
SUMMARY = "summary.json"
NETWORK = "network.json"
WEIGHTS = "weights.safetensors"


def versions() -> dict[str, str]:
    found = {"cepheid-sbi": __version__}
    for package in ("numpy", "scipy", "astropy", "jax", "numpyro", "torch", "sbi"):
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def plain(node: object) -> Any:
    """As strict JSON: Python's own types, and null for a number that is not finite."""
    if isinstance(node, Mapping):
        return {str(key): plain(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [plain(value) for value in node]
    if isinstance(node, str):
        return str(node)
    node = node.item() if hasattr(node, "item") else node
    return None if isinstance(node, float) and not math.isfinite(node) else node


def _checksum(manifest: Json) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def write(path: Path, content: Json, files: list[str]) -> None:
    """Written last, with a checksum of itself and of each file that is read back."""
    manifest = plain({"format": FORMAT, **content, "files": {name: sha256(path.parent / name) for name in files}})
    text = json.dumps(manifest | {"checksum": _checksum(manifest)}, indent=1, ensure_ascii=False) + "\n"
    write_atomically(path, text.encode())


def read(path: Path, what: str, newest: int = FORMAT) -> Json:
    if not path.is_file():
        raise InputError(f"{path.parent} is not a finished {what}: it has no {path.name}.")
    mend = f"Restore it from a copy, or make the {what} again."
    try:
        manifest = dict(json.loads(path.read_text("utf-8")))
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"{path} is truncated or damaged. {mend}") from None
    check_format(str(path), manifest.get("format"), newest)
    if manifest.pop("checksum", None) != _checksum(manifest):
        raise InputError(f"{path} was altered after it was written. {mend}")
    for name, checksum in manifest.pop("files").items():
        if not (path.parent / name).is_file() or sha256(path.parent / name) != checksum:
            raise InputError(f"{path.parent / name} is missing, truncated or altered. {mend}")
    return manifest
