"""No command writes over what it reads."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from simulator.support.errors import InputError

_MODELS = ("model", "fit_model", "name")
_FILES_AND_FOLDERS = (
    "data",
    "source",
    "like",
    "readme",
    "network",
    "result",
    "results",
    "covariances",
    "supernovae",
    "candle",
)


def _inputs(parameters: Mapping[str, object]) -> Iterator[Path]:
    from simulator.model.file import files_behind

    for key in _FILES_AND_FOLDERS:
        given = parameters.get(key)
        several = given.values() if isinstance(given, dict) else given if isinstance(given, tuple) else [given]
        yield from (Path(str(name)) for name in several if name and name not in ("sh0es", "sh0es-ladder"))
    for key in _MODELS:
        if given := parameters.get(key):
            with suppress(InputError):  # which the command itself reports
                yield from files_behind(str(given))


def refuse_to_replace_an_input(out: str, parameters: Mapping[str, object]) -> None:
    """Replacing an output folder removes our own files in it, and keeps the user's."""
    if not os.path.exists(out):
        return
    from cepheid_sbi.storage.ownership import our_files

    replaced = [Path(out)]
    if Path(out).is_dir():
        files = [file for file in our_files(Path(out)) if file.exists()]
        replaced += [*files, *{file.parent for file in files}]
    for read in filter(os.path.exists, _inputs(parameters)):
        if any(read.samefile(path) for path in replaced):
            raise InputError(f"Writing {out} would replace {read}, which this command reads. Choose another --out.")
