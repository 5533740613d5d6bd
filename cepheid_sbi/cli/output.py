"""How every command shows and saves its output."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from simulator.support.errors import InputError

if TYPE_CHECKING:
    from cepheid_sbi.results import Output

Save = Callable[["Output", str, bool], None]


def _save(output: "Output", out: str, overwrite: bool) -> None:
    output.save(out, overwrite=overwrite)


def deliver(
    work: Callable[[Path], "Output"], out: str, overwrite: bool, save: Save = _save, *, folder: bool = True
) -> int:
    """Check that `out` is writable, call `work` with a checkpoint folder, then print and save the output.

    Return the exit status: 1 if the output failed its checks, else 0.
    """
    from cepheid_sbi.storage.folders import check_writable, checkpoints

    check_writable(out, overwrite, folder=folder)
    with checkpoints(out) as checkpoint:
        output = work(checkpoint)
        click.echo(repr(output))
        try:
            save(output, out, overwrite)
        except InputError:  # `out` was free when the work began
            other_path = _save_beside(output, Path(out).resolve())
            raise InputError(
                f"{out} was created while this command ran, and is untouched. This output is in {other_path}."
            ) from None
    report = Path(out, "report.html")
    click.echo(f"Wrote {report if report.exists() else out}")
    return 0 if getattr(output, "passed", True) else 1


def _save_beside(output: "Output", out: Path) -> Path:
    """Save the output under an unused name next to `out`, and return that path."""
    from cepheid_sbi.storage.folders import OutputTaken, free_name

    while True:
        try:
            output.save(other_path := free_name(out))
            return other_path
        except OutputTaken:  # another job took that name too
            continue
