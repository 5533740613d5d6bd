"""A second process that saves a result. Without that process, a whole `fit sh0es` takes 18% longer.

The plotting and file libraries take seconds to load. The background writer loads them on another core while the fit
is still importing and compiling, then waits for the result on its standard input.
"""

import io
import pickle
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing import get_context
from typing import TYPE_CHECKING

from cepheid_sbi.cli.garbage import rare_garbage_collection

if TYPE_CHECKING:
    from cepheid_sbi.cli.output import Save
    from cepheid_sbi.report.page import Task
    from cepheid_sbi.results import Output

_NEEDED_TO_SAVE = (
    *("astropy.io.misc.yaml", "cepheid_sbi.results", "cepheid_sbi.report.sections.result_sections"),
    *("contourpy", "getdist", "h5netcdf", "h5py"),
)
_SAVED = b"saved\n"


@contextmanager
def background_writer() -> Iterator["Save"]:
    """Start the writer process, and yield `save(result, out, overwrite)`."""
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:

        def save(result: "Output", out: str, overwrite: bool) -> None:
            assert process.stdin and process.stdout
            with suppress(BrokenPipeError), process.stdin:
                pickle.dump((result, out, overwrite), process.stdin)
            if not any(line.endswith(_SAVED) for line in process.stdout):
                result.save(out, overwrite=overwrite)  # repeat the failure here, so that it is reported

        try:
            yield save
        finally:
            process.kill()


def _on_all_cores(tasks: Sequence["Task"]) -> None:
    """Draw a report's figures in parallel processes, one task each. Matplotlib gains nothing from threads.

    Forking is safe here, because the writer runs no threads and never loads JAX.
    """
    from cepheid_sbi.report.page import in_turn
    from simulator.support.tasks import working_threads

    count = working_threads() if sys.platform == "linux" else 1
    forks = [get_context("fork").Process(target=in_turn, args=(tasks[first::count],)) for first in range(1, count)]
    for fork in forks:
        fork.start()
    try:
        in_turn(tasks[::count])
    finally:
        for fork in forks:
            fork.join()
    if any(fork.exitcode for fork in forks):
        raise ChildProcessError("A figure could not be drawn.")


def _serve() -> None:
    """Load the libraries that saving needs, then save the one result that arrives on standard input."""
    for module in _NEEDED_TO_SAVE:
        import_module(module)
    from cepheid_sbi.report import page
    from cepheid_sbi.report.figures import style

    with style.journal_style():  # loads the fonts, the two backends and the parser of mathematics
        figure, _ = style.panels(1, 1, 1, 1)
        figure.suptitle(r"$\delta_\varpi$ $M^W_{H,1}$ $\log P$")
        for kind in ("png", "pdf"):
            figure.savefig(io.BytesIO(), format=kind)
    page.load_templates()
    result, out, overwrite = pickle.load(sys.stdin.buffer)
    result._save(out, overwrite, _on_all_cores)
    sys.stdout.buffer.write(_SAVED)
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    with rare_garbage_collection():
        _serve()
