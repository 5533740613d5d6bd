"""Identifies the files that cepheid-sbi provably wrote. No other file is ever removed."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cepheid_sbi.storage import getdist_files
from cepheid_sbi.storage.manifests import LOSS_FIGURE, NETWORK, SUMMARY, WEIGHTS

_PAGE_FILES = ("report.html", "table.tex", "table.csv")
_WITH_FIGURE = {  # the tables that a page has if it has that figure
    "extinction": ("bands.tex", "bands.csv"),
    "forecast": ("candidates.ecsv",),
    "moduli": ("host-moduli.tex", "host-moduli.csv", "host-moduli.ecsv", "host-moduli-covariance.tex"),
}
_RESULT_FILES = ("posterior.nc", "model.toml", "catalogue.ecsv", "distances.ecsv")
# Subfolders that are derived from a result or are parts of a run, and so are removed with it.
_SUBFOLDERS = (
    "nuts",
    "npe",
    "npe-reweighted",
    "network",
    "compare",
    "coverage",
    "predictive",
    "robustness",
    "h0",
    "forecast",
)
_JOB = re.compile(r"[0-9a-f]{16}")
_CHUNK = re.compile(r"\.?(chunk|training)-\d+\.npz(\.[0-9a-f]{32}\.tmp)?")


def _content(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() else b""


def _manifest(path: Path) -> dict[str, object]:
    """Return the manifest at `path`, or an empty dict unless cepheid-sbi wrote it."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        if "cepheid-sbi" in (manifest := json.loads(_content(path)))["versions"] and "checksum" in manifest:
            return manifest
    return {}


def _report_html(folder: Path) -> str:
    """Return the text of the folder's report.html, or "" unless cepheid-sbi wrote it."""
    page = _content(folder / "report.html").decode("utf-8", "replace")
    return page if re.search(r"<footer><p>[^<]*cepheid-sbi \d", page) else ""


def _is_network(folder: Path) -> bool:
    return bool(_manifest(folder / NETWORK)) or (b'"estimator/median"' in _content(folder / WEIGHTS))


def is_ours(folder: Path) -> bool:
    """Return whether the folder is an output of cepheid-sbi, even if one of its files is damaged."""
    return bool(_manifest(folder / SUMMARY) or _report_html(folder)) or _is_network(folder)


def our_files(folder: Path) -> Iterator[Path]:
    """Yield the paths that cepheid-sbi writes in an output folder. Some of them may not exist."""
    manifest = _manifest(folder / SUMMARY)
    page = _report_html(folder)
    if manifest or page:
        listed = manifest.get("files", _RESULT_FILES if (folder / "posterior.nc").exists() else ())
        read_back = [name for name in _RESULT_FILES if isinstance(listed, dict | tuple) and name in listed]
        yield from (folder / name for name in (SUMMARY, *_PAGE_FILES, *read_back))
        without_asides = re.sub(r"<aside .*</aside>", "", page, flags=re.DOTALL)
        for name in re.findall(r'<img alt="[^"]*: ([\w-]+)"', without_asides):
            yield from (folder / "figures" / f"{name}.{kind}" for kind in ("png", "pdf"))
            yield from (folder / file for file in _WITH_FIGURE.get(name, ()))
        if read_back:
            yield from (path for path in folder.glob("chains/*") if getdist_files.NAMES.fullmatch(path.name))
        for part in (folder / name for name in _SUBFOLDERS if not (folder / name).is_symlink()):
            if "check" in manifest or "check" in _manifest(part / SUMMARY):
                yield from our_files(part)
    elif _is_network(folder):
        yield from (folder / NETWORK, folder / WEIGHTS)
        if LOSS_FIGURE in str(_manifest(folder / NETWORK).get("figures")):
            yield folder / LOSS_FIGURE


def checkpoint_files(folder: Path) -> Iterator[Path]:
    """Yield the files of unfinished jobs: the chunks, or a finished fit, under each job's key."""
    for job in (path for path in folder.glob("*") if _JOB.fullmatch(path.name) and not path.is_symlink()):
        yield from (path for path in job.glob("*") if _CHUNK.fullmatch(path.name))
        yield from our_files(job)


def remove(files: list[Path], within: Path) -> None:
    """Delete `files`, and the folders inside `within` that are then empty."""
    for file in files:
        with suppress(OSError):
            file.unlink()
    for parent in sorted(
        {parent for file in files for parent in file.parents if within in parent.parents}, reverse=True
    ):
        with suppress(OSError):
            parent.rmdir()
