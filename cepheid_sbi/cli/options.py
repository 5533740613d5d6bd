"""Options that several commands share, and what every command does with its output."""

import shutil
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Pairs(click.ParamType):
    """`A=1,B=2` as a list of pairs. With `whole`, the value may hold commas and the option is repeated instead."""

    name = "NAME=VALUE"

    def __init__(self, convert: Callable[[str], Any], example: str, whole: bool = False) -> None:
        self.value_of, self.example, self.whole = convert, example, whole

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            pairs = [item.split("=", 1) for item in ([value] if self.whole else value.split(",")) if item != "fiducial"]
            return [(name.strip(), self.value_of(text.strip())) for name, text in pairs]
        except ValueError:
            self.fail(f"'{value}' is not of the form {self.example}", param, ctx)


def pairs_option(*names: str, kind: Pairs, help: str) -> Decorator:
    """Gives a dict, or None if the option is absent."""

    def merge(ctx: click.Context, param: click.Parameter, given: Any) -> dict[str, Any] | None:
        return {name: value for pairs in given for name, value in pairs} if given else None

    return click.option(*names, type=kind, multiple=True, callback=merge, help=help)


def span(convert: Callable[[str], Any]) -> Callable[[str], tuple[Any, Any]]:
    def parse(text: str) -> tuple[Any, Any]:
        low, colon, high = text.partition(":")
        return convert(low), convert(high if colon else low)

    return parse


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def model(default: str | None = "baseline") -> Decorator:
    return together(
        click.option(
            "--model",
            default=default,
            metavar="NAME|FILE",
            help="A preset or a TOML file." + (" [default: the network's, or baseline]" if not default else ""),
        ),
        click.option("--as-published", is_flag=True, help="Use the paper's median errors and anchor pivot offset."),
    )


def output(default: str | None, shown: str | bool = True) -> Decorator:
    return together(
        click.option("--out", default=default, metavar="PATH", show_default=shown, help="Where to write."),
        click.option("--overwrite", is_flag=True, help="Replace a finished output."),
    )


seed = click.option("--seed", default=0, type=click.IntRange(0, 2**63 - 1), metavar="N", help="Random seed.")
device = click.option("--device", default="cpu", help="cpu, or a GPU such as cuda:0 (untested).")
stars = pairs_option(
    "--stars",
    kind=Pairs(span(int), "C22=42,C27=10:500"),
    help="Star counts, as C22=42,C27=22, or ranges as C22=10:500.",
)
truth = pairs_option(
    "--truth",
    kind=Pairs(float, "M_W=-5.9,sigma_int=0.15"),
    help="True values, as M_W=-5.9,sigma_int=0.15, or 'fiducial'.",
)
like = click.option("--like", metavar="DATA", help="Take star counts and errors from this catalogue.")
workers = together(
    click.option("--jobs", default=1, help="Worker processes of a local Dask cluster; 1 needs no cluster."),
    click.option("--scheduler", metavar="ADDRESS", help="Join this Dask cluster."),
)
budget = together(
    click.option("--simulations", type=int, help="Training simulations. [default: 300,000; 180,000 with anchors]"),
    click.option("--epochs", default=5, help="Passes over them."),
)

_READING = {
    "columns": pairs_option(
        "--column",
        "columns",
        kind=Pairs(str, "mW=mh", True),
        help="Ours=yours, as mW=mh, or a constant, as mW_err=0.02.",
    ),
    "units": pairs_option("--unit", "units", kind=Pairs(str, "parallax=uas"), help="A column's unit, as parallax=uas."),
    "wesenheit": click.option(
        "--wesenheit", metavar="BAND,R,BLUE[,RED]", help="Build mW from bands, or from a band and a colour."
    ),
    "where": click.option(
        "--where", multiple=True, metavar="CONDITION", help="Keep rows such as Mode=DCEP_F or 'RUWE<1.4'."
    ),
    "exclude": click.option(
        "--exclude", multiple=True, metavar="STARS", help="Stars to leave out, separated by commas."
    ),
    "include": click.option(
        "--include", multiple=True, metavar="STARS", help="Put S Vul, SV Vul or AG Cru back into sh0es."
    ),
    "population": click.option("--population", metavar="NAME", help="The population of every row."),
    "anchors": click.option("--anchors", type=click.Choice(["sh0es"]), help="Join the real LMC and NGC 4258 stars."),
    "covariances": pairs_option(
        "--covariance",
        "covariances",
        kind=Pairs(str, "LMC=cov.npy", True),
        help="An anchor's covariance, as LMC=cov.npy.",
    ),
    "encoding": click.option("--encoding", metavar="NAME", help="Of a text file, if it is not Unicode."),
}


def reading(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the reader's options, which the command gets as the one argument `reading`."""

    @wraps(command)
    def gathered(**given: Any) -> Any:
        chosen = {key: value for key in _READING if (value := given.pop(key))}
        for key in chosen.keys() & {"exclude", "include"}:
            chosen[key] = [name.strip() for names in chosen[key] for name in names.split(",")]
        return command(reading=chosen, **given)

    return together(*_READING.values())(gathered)


def read(data: str | None, model: Any, reading: dict[str, Any]) -> Any:
    if data is None:
        if reading:
            raise click.UsageError("Options for reading a catalogue were given, but no catalogue.")
        return None
    from cepheid_sbi.reading.loading import Options, load

    return load(data, model, Options(**reading))[0]


def deliver(work: Callable[[Path], Any], out: str, overwrite: bool, save: Callable[..., None] | None = None) -> int:
    """Check the output first, do the work with a folder to resume from, then show and save it."""
    from cepheid_sbi.cli.tuning import tune_process
    from cepheid_sbi.storage.folders import check_writable, partial_folder

    check_writable(out, overwrite)
    tune_process()
    made = work(partial_folder(out))
    click.echo(repr(made))
    (save or type(made).save)(made, out, overwrite=overwrite)
    shutil.rmtree(partial_folder(out), ignore_errors=True)
    report = Path(out, "report.html")
    click.echo(f"Wrote {report if report.exists() else out}")
    return 0 if getattr(made, "passed", True) else 1
