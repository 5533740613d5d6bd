"""Output folders that are whole or absent, and whose files are checked when read back."""

import hashlib
import json
import math
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from cepheid_sbi.data.downloads import sha256
from cepheid_sbi.version import __version__
from simulator.support.errors import InputError, check_format

FORMAT = 1
SUMMARY, NETWORK = "summary.json", "network.json"


def _sibling(folder: Path, suffix: str) -> Path:
    folder = folder.resolve()
    return folder.parent / f"{folder.name}.{suffix}"


def partial_folder(out: str | Path) -> Path:
    """Where a command keeps the finished chunks of an unfinished job."""
    return _sibling(Path(out), "partial")


def _recover(folder: Path) -> None:
    """Put back a result that was set aside by an overwrite that never finished."""
    if not folder.exists() and _sibling(folder, "replaced").is_dir():
        _sibling(folder, "replaced").rename(folder)


def _is_ours(folder: Path) -> bool:
    """Even if damaged."""
    return any(
        (folder / manifest).is_file() and (folder / companion).is_file()
        for manifest, companion in ((SUMMARY, "report.html"), (NETWORK, "weights.safetensors"))
    )


def check_writable(out: str | Path, overwrite: bool, *, folder: bool = True) -> None:
    """Find out before the work starts whether its output could be kept."""
    path = Path(out)
    _recover(path)
    if path.exists() and path.is_dir() != folder:
        raise InputError(f"{path} is a {'file' if folder else 'folder'}. Choose another --out.")
    if path.is_dir() and any(path.iterdir()) and not _is_ours(path):
        raise InputError(f"{path} holds files that are not a cepheid-sbi result. Choose another --out.")
    if not overwrite and (path.is_file() or _is_ours(path)):
        raise InputError(f"{path} already exists. Add --overwrite to replace it, or choose another --out.")
    try:
        tempfile.TemporaryFile(dir=next(p for p in path.resolve().parents if p.exists())).close()
        if path.is_dir():
            tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another --out.") from None


@contextmanager
def staged(out: str | Path, overwrite: bool) -> Iterator[Path]:
    """A hidden folder to fill, which takes the place of `out` only once the block has succeeded."""
    check_writable(out, overwrite)
    folder = Path(out).resolve()
    draft, old = folder.parent / f".{folder.name}.{uuid.uuid4().hex[:8]}.tmp", _sibling(folder, "replaced")
    draft.mkdir(parents=True)
    try:
        yield draft
        for file in (path for path in draft.rglob("*") if path.is_file()):
            with file.open("rb+") as opened:
                os.fsync(opened.fileno())
        if folder.exists():
            shutil.rmtree(old, ignore_errors=True)
            folder.rename(old)
        draft.rename(folder)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        _recover(folder)


def versions() -> dict[str, str]:
    found = {"cepheid-sbi": __version__}
    for package in ("numpy", "scipy", "astropy", "jax", "numpyro", "torch", "sbi"):
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def plain(node: Any) -> Any:
    """As strict JSON: Python's own types, and null for a number that is not finite."""
    if isinstance(node, Mapping):
        return {str(key): plain(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [plain(value) for value in node]
    node = node.item() if hasattr(node, "item") else node
    return None if isinstance(node, float) and not math.isfinite(node) else node


def _checksum(manifest: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def write_manifest(path: Path, content: Mapping[str, Any], files: list[str]) -> None:
    """Written last, with a checksum of itself and of each file that is read back."""
    manifest = plain({"format": FORMAT, **content, "files": {name: sha256(path.parent / name) for name in files}})
    path.write_text(
        json.dumps(manifest | {"checksum": _checksum(manifest)}, indent=1, ensure_ascii=False) + "\n", "utf-8"
    )


def read_manifest(path: Path, what: str) -> dict[str, Any]:
    _recover(path.parent)
    if not path.is_file():
        raise InputError(f"{path.parent} is not a finished {what}: it has no {path.name}.")
    mend = f"Restore it from a copy, or make the {what} again."
    try:
        manifest = dict(json.loads(path.read_text("utf-8")))
    except (ValueError, TypeError):
        raise InputError(f"{path} is truncated or damaged. {mend}") from None
    check_format(str(path), manifest.get("format"), FORMAT)
    if manifest.pop("checksum", None) != _checksum(manifest):
        raise InputError(f"{path} was altered after it was written. {mend}")
    for name, checksum in manifest.pop("files").items():
        if not (path.parent / name).is_file() or sha256(path.parent / name) != checksum:
            raise InputError(f"{path.parent / name} is missing, truncated or altered. {mend}")
    return manifest
