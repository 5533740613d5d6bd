"""The check that stops a command from overwriting its own inputs."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from simulator.support.errors import InputError

_MODEL_PARAMETERS = ("model", "fit_model", "name")
_PATH_PARAMETERS = (
    "data",
    "source",
    "like",
    "readme",
    "network",
    "result",
    "results",
    "covariances",
    "supernovae",
    "indicators",
    "moduli",
    "groups",
    "candle",
)


def _input_paths(parameters: Mapping[str, object]) -> Iterator[Path]:
    from simulator.model.file import model_file_chain

    for key in _PATH_PARAMETERS:
        given = parameters.get(key)
        names = given.values() if isinstance(given, dict) else given if isinstance(given, tuple) else [given]
        yield from (Path(str(name)) for name in names if name and name not in ("sh0es", "sh0es-ladder", "h0dn"))
    for key in _MODEL_PARAMETERS:
        if given := parameters.get(key):
            with suppress(InputError):  # the command itself reports a bad model
                yield from model_file_chain(str(given))


def refuse_to_replace_an_input(out: str, parameters: Mapping[str, object]) -> None:
    """Raise InputError if writing `out` would replace a file or folder that the command's `parameters` name.

    Replacing an output folder removes only the files that cepheid-sbi wrote there, so only those files count.
    """
    if not os.path.exists(out):
        return
    from cepheid_sbi.storage.ownership import our_files

    replaced = [Path(out)]
    if Path(out).is_dir():
        files = [file for file in our_files(Path(out)) if file.exists()]
        replaced += [*files, *{file.parent for file in files}]
    for input_path in filter(os.path.exists, _input_paths(parameters)):
        if any(input_path.samefile(path) for path in replaced):
            raise InputError(
                f"Writing {out} would replace {input_path}, which this command reads. Choose another --out."
            )
