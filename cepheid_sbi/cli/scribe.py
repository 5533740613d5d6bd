"""Saving a result or a run from a second process.

The plotting and file libraries take seconds to load. The scribe loads them on another core while the fit
is still importing and compiling, then waits for the result on its standard input.
"""

import gc
import io
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cepheid_sbi.results import Output

_NEEDED_TO_SAVE = (
    *("astropy.io.misc.yaml", "cepheid_sbi.results", "cepheid_sbi.report.result_sections"),
    *("contourpy", "getdist", "h5netcdf", "h5py"),
)


@dataclass(frozen=True)
class _Written:
    """Stands in for an output, by the files that it wrote."""

    files: dict[str, bytes]

    def save(self, out: str | Path, *, overwrite: bool = False) -> None:
        Path(out).mkdir()
        for name, content in self.files.items():
            Path(out, name).write_bytes(content)


def _without_torch(made: "Output") -> "Output":
    """A run's network has no figures, and the scribe would take longer to load torch than to draw the rest."""
    from cepheid_sbi.results import Check

    if not isinstance(made, Check):
        return made
    with tempfile.TemporaryDirectory() as scratch:
        made["network"].save(folder := Path(scratch, "network"))
        written = _Written({file.name: file.read_bytes() for file in folder.iterdir()})
    return replace(made, _parts={**made._parts, "network": written})


@contextmanager
def scribe() -> Iterator[Callable[..., None]]:
    """Gives `save(result, out, overwrite)`."""
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:

        def save(result: "Output", out: str, overwrite: bool) -> None:
            import cloudpickle  # a run's page is made by closures

            with suppress(BrokenPipeError):
                process.communicate(cloudpickle.dumps((_without_torch(result), out, overwrite)))
            if process.wait():  # whatever went wrong happens again here, where it can be reported
                result.save(out, overwrite=overwrite)

        try:
            yield save
        finally:
            process.kill()


def _serve() -> None:
    from cepheid_sbi.cli.tuning import tune_fonts, tune_process

    tune_process()
    tune_fonts()
    for module in _NEEDED_TO_SAVE:
        __import__(module)
    from cepheid_sbi.report import page, side_by_side
    from cepheid_sbi.report.figures import style

    with style.journal_style():  # loads the fonts, the two backends and the parser of mathematics
        figure, _ = style.panels(1, 1, 1, 1)
        figure.suptitle(r"$\delta_\varpi$ $M^W_{H,1}$ $\log P$")
        for kind in ("png", "pdf"):
            figure.savefig(io.BytesIO(), format=kind)
    page.load_templates()
    side_by_side.allow()
    gc.freeze()  # so that the forks need not copy what is loaded
    result, out, overwrite = pickle.load(sys.stdin.buffer)
    result.save(out, overwrite=overwrite)
    os._exit(0)  # all is written, and tearing the libraries down takes a while


if __name__ == "__main__":
    _serve()
