"""Output folders that are whole or absent, and that never take a user's own files with them."""

import glob
import itertools
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cepheid_sbi.storage import ownership
from simulator.support.errors import InputError
from simulator.support.spelling import either, option
from simulator.support.storage import write_atomically


class OutputTaken(InputError):
    """The output exists, and may not be replaced."""

    def __init__(self, path: Path | str) -> None:
        super().__init__(
            f"{path} already exists. Add {option('overwrite', True)} to replace it, or choose {_elsewhere()}."
        )


def _elsewhere() -> str:
    return either("another --out", "another path")


def _hidden(folder: Path, suffix: str) -> Path:
    return folder.parent / f".{folder.name}.{uuid.uuid4().hex[:8]}.{suffix}"


def _left_hidden(folder: Path, suffix: str) -> list[Path]:
    return sorted(folder.parent.glob(f".{glob.escape(folder.name)}.{'[0-9a-f]' * 8}.{suffix}"))


def free_name(path: Path) -> Path:
    """`fit-2`, `fit-3` and so on, whichever is the first that does not exist."""
    names = (path.with_name(f"{path.stem}-{number}{path.suffix}") for number in itertools.count(2))
    return next(name for name in names if not os.path.lexists(name))


@contextmanager
def checkpoints(out: str | Path) -> Iterator[Path]:
    """OUT.partial, where a command keeps finished chunks. They are removed once the block has succeeded."""
    path = Path(out).resolve()
    folder = path.parent / f"{path.name}.partial"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and unfinished work is kept under that name. Choose {_elsewhere()}.")
    is_users = folder.exists() and not any(ownership.checkpoint_files(folder))
    yield folder
    ownership.remove(list(ownership.checkpoint_files(folder)), folder if is_users else folder.parent)


def _move_into(source: Path, target: Path) -> None:
    for entry in list(source.iterdir()):
        place = target / entry.name
        if place.is_dir() and entry.is_dir() and not entry.is_symlink():
            _move_into(entry, place)
        else:
            entry.rename(free_name(place) if os.path.lexists(place) else place)
    source.rmdir()


def _retire(old: Path, folder: Path) -> None:
    """Remove our files from an output that was replaced, and move the user's into the new one."""
    ownership.remove(list(ownership.our_files(old)), old)
    _move_into(old, folder)


def recover(folder: Path) -> None:
    """Finish or undo an overwrite that was interrupted."""
    folder = folder.resolve()
    for old in _left_hidden(folder, "replaced"):
        with suppress(OSError):  # another process may be at it too
            if folder.exists():
                _retire(old, folder)
            else:
                old.rename(folder)
    # Release 0.1.0 set the earlier result aside under a name that a user's own copy might have. Only its
    # hidden draft proves that we did, so without one the folder stays where it is.
    visible = folder.parent / f"{folder.name}.replaced"
    if not folder.exists() and ownership.is_ours(visible):
        if _left_hidden(folder, "tmp"):
            visible.rename(folder)
        else:
            shutil.copytree(visible, draft := _hidden(folder, "tmp"), symlinks=True)
            draft.rename(folder)


def check_writable(out: str | Path, overwrite: bool, *, folder: bool = True) -> None:
    """Find out before the work starts whether its output could be kept."""
    path = Path(out)
    if folder:
        recover(path)
    if path.exists() and path.is_dir() != folder:
        raise InputError(f"{path} is a {'file' if folder else 'folder'}. Choose {_elsewhere()}.")
    is_filled = path.is_dir() and any(path.iterdir())
    if is_filled and not ownership.is_ours(path):
        raise InputError(f"{path} holds files that are not a cepheid-sbi result. Choose {_elsewhere()}.")
    if not overwrite and (path.is_file() or is_filled):
        raise OutputTaken(path)
    try:
        tempfile.TemporaryFile(dir=next(p for p in path.resolve().parents if p.exists())).close()
        if path.is_dir():
            tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Choose {_elsewhere()}.") from None


def write_file(out: str | Path, content: bytes, overwrite: bool) -> None:
    check_writable(out, overwrite, folder=False)
    try:
        write_atomically(Path(out), content, replace=overwrite)
    except FileExistsError:
        raise OutputTaken(out) from None


@contextmanager
def staged(out: str | Path, overwrite: bool) -> Iterator[Path]:
    """A hidden folder to fill, which takes the place of `out` only once the block has succeeded."""
    check_writable(out, overwrite)
    folder = Path(out).resolve()
    (draft := _hidden(folder, "tmp")).mkdir(parents=True)
    try:
        yield draft
        for file in (path for path in draft.rglob("*") if path.is_file()):
            with file.open("rb+") as opened:
                os.fsync(opened.fileno())
        if overwrite and folder.exists():
            folder.rename(_hidden(folder, "replaced"))
        with suppress(OSError):
            folder.rmdir()  # only if it is empty
        try:
            draft.rename(folder)  # which fails if another job has finished first
        except OSError:
            if not folder.exists():
                raise
            raise OutputTaken(out) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        recover(folder)
