"""The manifests summary.json and network.json, which are written last and hold a format version and checksums."""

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
LOSS_FIGURE = "loss.png"


def versions() -> dict[str, str]:
    installed = {"cepheid-sbi": __version__}
    for package in ("numpy", "scipy", "astropy", "jax", "numpyro", "torch", "sbi"):
        with suppress(metadata.PackageNotFoundError):
            installed[package] = metadata.version(package)
    return installed


def to_json_types(node: object) -> Any:
    """Convert nested data to strict JSON types: Python's built-in types, with None for a non-finite number."""
    if isinstance(node, Mapping):
        return {str(key): to_json_types(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [to_json_types(value) for value in node]
    if isinstance(node, str):
        return str(node)
    node = node.item() if hasattr(node, "item") else node
    return None if isinstance(node, float) and not math.isfinite(node) else node


def _checksum(manifest: Json) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def write(path: Path, content: Json, files: list[str]) -> None:
    """Write a manifest with a checksum of itself and of each of `files`, which must already be written."""
    manifest = to_json_types(
        {"format": FORMAT, **content, "files": {name: sha256(path.parent / name) for name in files}}
    )
    text = json.dumps(manifest | {"checksum": _checksum(manifest)}, indent=1, ensure_ascii=False) + "\n"
    write_atomically(path, text.encode())


def read(path: Path, kind: str, newest: int = FORMAT) -> Json:
    """Return a manifest after verifying its format and checksums. `kind` names the output in error messages."""
    if not path.is_file():
        raise InputError(f"{path.parent} is not a finished {kind}: it has no {path.name}.")
    remedy = f"Restore it from a copy, or make the {kind} again."
    try:
        manifest = dict(json.loads(path.read_text("utf-8")))
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"{path} is truncated or damaged. {remedy}") from None
    check_format(str(path), manifest.get("format"), newest)
    if manifest.pop("checksum", None) != _checksum(manifest):
        raise InputError(f"{path} was altered after it was written. {remedy}")
    for name, checksum in manifest.pop("files").items():
        if not (path.parent / name).is_file() or sha256(path.parent / name) != checksum:
            raise InputError(f"{path.parent / name} is missing, truncated or altered. {remedy}")
    return manifest
