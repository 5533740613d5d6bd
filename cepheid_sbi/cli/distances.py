"""The command that applies a calibration."""

from collections.abc import Callable
from typing import Any

import click

import cepheid_sbi as api
from cepheid_sbi.cli import options
from cepheid_sbi.cli.output import deliver


class _ForGalaxies(options.Pairs):
    """A value without a name is for every galaxy."""

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> list[tuple[str, object]]:
        return super().convert(",".join(item if "=" in item else f"={item}" for item in value.split(",")), param, ctx)


def _with_error(text: str) -> float | tuple[float, float]:
    value, colon, error = text.partition(":")
    return (float(value), float(error)) if colon else float(value)


def _of_galaxies(flag: str, convert: Callable[[str], object], form: str, help: str) -> options.Decorator:
    kind = _ForGalaxies(convert, form)
    kind.name = form
    return options.pairs_option(flag, kind=kind, help=help)


@click.command()
@click.argument("result", metavar="RESULT")
@click.argument("data", metavar="TABLE")
@_of_galaxies("--faint-limit", float, "[NAME=]MAG", "Sharp if no star is beyond it; otherwise its width is inferred.")
@_of_galaxies("--metallicity", _with_error, "[NAME=]FEH[:ERROR]", "A galaxy's one [Fe/H], as -0.3 or M33=-0.3:0.1.")
@_of_galaxies("--reddening", float, "[NAME=]EBV", "A galaxy's E(B−V).")
@click.option("--prior", type=click.Choice(["flat", "volume"]), default="flat", help="Flat in modulus, or in volume.")
@options.together(options.seed, options.output("results/distances"), options.device, options.reading)
def distances(result: str, data: str, out: str, overwrite: bool, reading: options.Given, **rest: Any) -> int:
    """Apply a result to new stars: a distance for each galaxy, and for each star of the Milky Way."""
    return deliver(lambda _: api.distances(result, data, **rest, **reading), out, overwrite)


COMMANDS = [distances]
