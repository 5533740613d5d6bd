"""The commands that check and compare."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import cepheid_sbi as api
from cepheid_sbi.cli import options
from cepheid_sbi.cli.output import deliver

_network = click.option("--network", metavar="DIR", help="From `train`; it brings its model and design.")
_on_mocks = options.together(
    options.model(None),
    _network,
    click.option("--mocks", default=200, help="Number of mocks."),
    click.option("--fit-model", metavar="NAME|FILE", help="Fit with this model, not the one that makes the mocks."),
    options.like,
    options.stars,
    options.seed,
    options.workers,
    options.device,
    options.reading,
)


def _check_mocks(
    name: str,
    model: str | None,
    as_published: bool,
    like: str | None,
    out: str,
    overwrite: bool,
    reading: options.Given,
    **rest: Any,
) -> int:
    def work(kept: Path) -> "api.Check":
        network = rest["network"] and api.load_network(rest["network"], device=rest["device"])
        chosen = api.load_model(model or (network.model if network else "baseline"), as_published=as_published)
        check: Callable[..., api.Check] = getattr(api, name)
        return check(
            chosen, like=options.read_if_given(like, chosen, reading), checkpoint=kept, **rest | {"network": network}
        )

    return deliver(work, out, overwrite)


@click.group()
def validate() -> None:
    """Check coverage, mock bias, posterior predictions or robustness."""


@validate.command()
@click.option("--engine", type=click.Choice(["nuts", "npe"]), help="[default: npe with --network, else nuts]")
@options.output("results/coverage")
@_on_mocks
def coverage(**given: Any) -> int:
    """SBC, TARP and interval coverage on mocks drawn from the prior."""
    return _check_mocks("validate_coverage", **given)


@validate.command()
@click.option(
    "--method",
    type=click.Choice(["forward", "conditional", "chi2", "linearised", "npe"]),
    help="[default: npe with --network, else the model's]",
)
@options.together(options.truth, options.forecast, options.output("results/bias"))
@_on_mocks
def bias(**given: Any) -> int:
    """Pulls on mocks at one truth."""
    return _check_mocks("validate_bias", **given)


def _check_result(work: Callable[[Path], "api.Check"], result: str, name: str, out: str | None, overwrite: bool) -> int:
    """A check of a result goes inside its result by default, and onto its page. Running it again replaces it."""
    if out:
        return deliver(work, out, overwrite)
    from cepheid_sbi.report.page import append_check
    from cepheid_sbi.storage.ownership import is_ours

    status = deliver(work, str(Path(result, name)), overwrite=True)
    if Path(result, "report.html").is_file() and is_ours(Path(result)):
        append_check(Path(result, name))
    return status


@validate.command()
@click.argument("result", metavar="DIR")
@options.together(options.seed, options.output(None, "DIR/predictive"))
def predictive(result: str, seed: int, out: str | None, overwrite: bool) -> int:
    """Posterior predictive check of a result."""
    return _check_result(lambda _: api.validate_predictive(result, seed=seed), result, "predictive", out, overwrite)


@validate.command()
@click.argument("result", metavar="DIR")
@options.together(options.seed, options.output(None, "DIR/robustness"), options.workers, options.device)
def robustness(result: str, out: str | None, overwrite: bool, **rest: Any) -> int:
    """Fit a result again in parts and under other choices, and add up a systematic error."""
    return _check_result(
        lambda kept: api.validate_robustness(result, checkpoint=kept, **rest), result, "robustness", out, overwrite
    )


@click.command()
@click.argument("results", nargs=-1, metavar="[DIR DIR ...]")
@_network
@click.option("--mocks", default=50, help="With --network: the number of mocks.")
@options.together(
    options.truth,
    options.stars,
    options.seed,
    options.output(None, "last DIR/compare, or results/compare"),
    options.workers,
    options.device,
)
def compare(
    results: tuple[str, ...], network: str | None, seed: int, out: str | None, overwrite: bool, **rest: Any
) -> int:
    """Compare results: is a term needed, and do bands or engines agree? Or a network with NUTS over mocks."""
    if results if network else len(results) < 2:
        raise click.UsageError("Give two or more result folders, or --network DIR.")
    if network:
        return deliver(
            lambda kept: api.compare_on_mocks(network, seed=seed, checkpoint=kept, **rest),
            out or "results/compare",
            overwrite,
        )
    return _check_result(lambda _: api.compare(*results, seed=seed), results[-1], "compare", out, overwrite)


@click.command()
@click.argument("result", metavar="[DIR]", required=False)
@click.option("--drop-hst", is_flag=True, help="Also drop the ladder's HST parallax constraint.")
@options.output(None, "DIR/h0")
def h0(result: str | None, drop_hst: bool, out: str | None, overwrite: bool) -> int:
    """H0 with a result's zero-point in the SH0ES ladder. Without DIR, with the ladder's own Gaia constraint."""
    return _check_result(lambda _: api.h0(result, drop_hst=drop_hst), result or "results", "h0", out, overwrite)


@click.command()
@click.option("--row", "rows", multiple=True, metavar="PRESET", help="Only this row; may be repeated.")
@click.option(
    "--as-published", is_flag=True, expose_value=False, help="Accepted for symmetry: both forms are always fitted."
)
@options.together(options.seed, options.output("results/reproduce"), options.device)
def reproduce(rows: tuple[str, ...], out: str, overwrite: bool, **rest: Any) -> int:
    """The paper's tables and figures, beside ours."""
    return deliver(lambda kept: api.reproduce(rows, checkpoint=kept, **rest), out, overwrite)


COMMANDS = [validate, compare, h0, reproduce]
