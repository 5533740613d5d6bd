"""What every command does with its output."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from simulator.support.errors import InputError

if TYPE_CHECKING:
    from cepheid_sbi.results import Output

Save = Callable[["Output", str, bool], None]


def _save(made: "Output", out: str, overwrite: bool) -> None:
    made.save(out, overwrite=overwrite)


def deliver(
    work: Callable[[Path], "Output"], out: str, overwrite: bool, save: Save = _save, *, folder: bool = True
) -> int:
    """Check the output first, do the work with a folder to resume from, then show and save it."""
    from cepheid_sbi.storage.folders import check_writable, checkpoints

    check_writable(out, overwrite, folder=folder)
    with checkpoints(out) as kept:
        made = work(kept)
        click.echo(repr(made))
        try:
            save(made, out, overwrite)
        except InputError:  # the place was free when the work began
            beside = _save_beside(made, Path(out).resolve())
            raise InputError(f"{out} was taken while this ran, and is untouched. This output is in {beside}.") from None
    report = Path(out, "report.html")
    click.echo(f"Wrote {report if report.exists() else out}")
    return 0 if getattr(made, "passed", True) else 1


def _save_beside(made: "Output", out: Path) -> Path:
    from cepheid_sbi.storage.folders import OutputTaken, free_name

    while True:
        try:
            made.save(beside := free_name(out))
            return beside
        except OutputTaken:  # by a third job
            continue
