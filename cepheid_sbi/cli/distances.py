"""The commands that apply a calibration: to new stars, or to a Wesenheit index."""

from collections.abc import Callable
from typing import Any

import click

import cepheid_sbi as api
from cepheid_sbi.cli import options
from cepheid_sbi.cli.output import deliver


class _GalaxyPairs(options.Pairs):
    """NAME=VALUE pairs, in which a value without a name applies to every galaxy."""

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> list[tuple[str, object]]:
        return super().convert(",".join(item if "=" in item else f"={item}" for item in value.split(",")), param, ctx)


def _parse_value_and_error(text: str) -> float | tuple[float, float]:
    value, colon, error = text.partition(":")
    return (float(value), float(error)) if colon else float(value)


def _galaxy_option(flag: str, convert: Callable[[str], object], form: str, help: str) -> options.Decorator:
    kind = _GalaxyPairs(convert, form)
    kind.name = form
    return options.pairs_option(flag, kind=kind, help=help)


@click.command()
@click.argument("result", metavar="RESULT")
@click.argument("data", metavar="TABLE")
@_galaxy_option(
    "--faint-limit",
    float,
    "[NAME=]MAG",
    "A magnitude limit: sharp if no star is fainter, otherwise with an inferred width.",
)
@click.option("--limit-band", metavar="BAND", help="The band of the faint limit, for a calibration in several bands.")
@_galaxy_option(
    "--metallicity",
    _parse_value_and_error,
    "[NAME=]FEH[:ERROR]",
    "One [Fe/H] for a whole galaxy, as -0.3 or M33=-0.3:0.1.",
)
@_galaxy_option("--reddening", float, "[NAME=]EBV", "A galaxy's E(B−V).")
@click.option(
    "--prior",
    type=click.Choice(["flat", "volume"]),
    default="flat",
    help="The distance prior: uniform in modulus, or in volume.",
)
@options.together(options.seed, options.output("results/distances"), options.device, options.reading)
def distances(result: str, data: str, out: str, overwrite: bool, reading: options.Given, **rest: Any) -> int:
    """Apply a result to new stars: a distance for each galaxy, and for each star of the Milky Way."""
    return deliver(lambda _: api.distances(result, data, **rest, **reading), out, overwrite)


@click.command()
@click.argument("result", metavar="RESULT")
@click.argument("index", metavar="BAND[,COEFFICIENT],BLUE,RED")
@options.output("results/wesenheit")
def wesenheit(result: str, index: str, out: str, overwrite: bool) -> int:
    """Derive a Wesenheit relation, such as H,V,I or H,0.386,V,I, from a fit of several bands."""
    return deliver(lambda _: api.wesenheit(result, index), out, overwrite)


COMMANDS = [distances, wesenheit]
