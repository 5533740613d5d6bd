"""Atomic writing of output folders. Overwriting a folder never deletes the files that a user added to it."""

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
            f"{path} already exists. Add {option('overwrite', True)} to replace it, or choose {_another_output()}."
        )


def _another_output() -> str:
    return either("another --out", "another path")


def _new_hidden_path(folder: Path, suffix: str) -> Path:
    return folder.parent / f".{folder.name}.{uuid.uuid4().hex[:8]}.{suffix}"


def _leftover_hidden_paths(folder: Path, suffix: str) -> list[Path]:
    return sorted(folder.parent.glob(f".{glob.escape(folder.name)}.{'[0-9a-f]' * 8}.{suffix}"))


def free_name(path: Path) -> Path:
    """Return the first numbered variant of `path` (`fit-2`, `fit-3` and so on) that does not exist."""
    names = (path.with_name(f"{path.stem}-{number}{path.suffix}") for number in itertools.count(2))
    return next(name for name in names if not os.path.lexists(name))


@contextmanager
def checkpoints(out: str | Path) -> Iterator[Path]:
    """Yield the folder OUT.partial for a command's finished chunks, and remove the chunks if the block succeeds."""
    path = Path(out).resolve()
    folder = path.parent / f"{path.name}.partial"
    if folder.exists() and not folder.is_dir():
        raise InputError(
            f"{folder} is a file, and unfinished work is kept under that name. Choose {_another_output()}."
        )
    belongs_to_user = folder.exists() and not any(ownership.checkpoint_files(folder))
    yield folder
    ownership.remove(list(ownership.checkpoint_files(folder)), folder if belongs_to_user else folder.parent)


def _move_into(source: Path, target: Path) -> None:
    """Merge the folder `source` into `target`, numbering any entry whose name is taken."""
    for entry in list(source.iterdir()):
        destination = target / entry.name
        if destination.is_dir() and entry.is_dir() and not entry.is_symlink():
            _move_into(entry, destination)
        else:
            entry.rename(free_name(destination) if os.path.lexists(destination) else destination)
    source.rmdir()


def _clear_replaced(old: Path, folder: Path) -> None:
    """Delete cepheid-sbi's files from a replaced output, and move the user's files into the new `folder`."""
    ownership.remove(list(ownership.our_files(old)), old)
    _move_into(old, folder)


def recover(folder: Path) -> None:
    """Finish or undo an overwrite that was interrupted."""
    folder = folder.resolve()
    for old in _leftover_hidden_paths(folder, "replaced"):
        with suppress(OSError):  # another process may be recovering the same folder
            if folder.exists():
                _clear_replaced(old, folder)
            else:
                old.rename(folder)
    # Release 0.1.0 renamed the earlier result to OUT.replaced, a name that a user's own copy might have. Only a
    # hidden draft proves that cepheid-sbi renamed it, so without a draft the folder is copied and not moved.
    visible = folder.parent / f"{folder.name}.replaced"
    if not folder.exists() and ownership.is_ours(visible):
        if _leftover_hidden_paths(folder, "tmp"):
            visible.rename(folder)
        else:
            shutil.copytree(visible, draft := _new_hidden_path(folder, "tmp"), symlinks=True)
            draft.rename(folder)


def check_writable(out: str | Path, overwrite: bool, *, folder: bool = True) -> None:
    """Raise InputError if the output could not be written, so that a command fails before its work starts."""
    path = Path(out)
    if folder:
        recover(path)
    if path.exists() and path.is_dir() != folder:
        raise InputError(f"{path} is a {'file' if folder else 'folder'}. Choose {_another_output()}.")
    is_filled = path.is_dir() and any(path.iterdir())
    if is_filled and not ownership.is_ours(path):
        raise InputError(f"{path} holds files that are not a cepheid-sbi result. Choose {_another_output()}.")
    if not overwrite and (path.is_file() or is_filled):
        raise OutputTaken(path)
    try:
        tempfile.TemporaryFile(dir=next(p for p in path.resolve().parents if p.exists())).close()
        if path.is_dir():
            tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Choose {_another_output()}.") from None


def write_file(out: str | Path, content: bytes, overwrite: bool) -> None:
    check_writable(out, overwrite, folder=False)
    try:
        write_atomically(Path(out), content, replace=overwrite)
    except FileExistsError:
        raise OutputTaken(out) from None


@contextmanager
def staged(out: str | Path, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden draft folder, which is renamed to `out` only if the block succeeds."""
    check_writable(out, overwrite)
    folder = Path(out).resolve()
    (draft := _new_hidden_path(folder, "tmp")).mkdir(parents=True)
    try:
        yield draft
        for file in (path for path in draft.rglob("*") if path.is_file()):
            with file.open("rb+") as opened:
                os.fsync(opened.fileno())
        if overwrite and folder.exists():
            folder.rename(_new_hidden_path(folder, "replaced"))
        with suppress(OSError):
            folder.rmdir()  # succeeds only if the folder is empty
        try:
            draft.rename(folder)  # fails if another job has finished first
        except OSError:
            if not folder.exists():
                raise
            raise OutputTaken(out) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        recover(folder)
