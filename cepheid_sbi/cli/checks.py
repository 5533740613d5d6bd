"""The commands that validate and compare results."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import cepheid_sbi as api
from cepheid_sbi.cli import options
from cepheid_sbi.cli.output import deliver

_network_option = click.option(
    "--network", metavar="DIR", help="A network from `train`, whose model and design are used."
)
_mock_options = options.together(
    options.model(None),
    _network_option,
    click.option("--mocks", default=200, help="Number of mocks."),
    click.option("--fit-model", metavar="NAME|FILE", help="Fit with this model, not the one that makes the mocks."),
    options.like,
    options.stars,
    options.seed,
    options.workers,
    options.device,
    options.reading,
)


def _validate_on_mocks(
    name: str,
    model: str | None,
    as_published: bool,
    like: str | None,
    out: str,
    overwrite: bool,
    reading: options.Given,
    **rest: Any,
) -> int:
    """Run the public validation function `name` on mocks, and return the exit status."""

    def work(checkpoint: Path) -> "api.Check":
        network = rest["network"] and api.load_network(rest["network"], device=rest["device"])
        loaded_model = api.load_model(model or (network.model if network else "baseline"), as_published=as_published)
        check: Callable[..., api.Check] = getattr(api, name)
        return check(
            loaded_model,
            like=options.read_if_given(like, loaded_model, reading),
            checkpoint=checkpoint,
            **rest | {"network": network},
        )

    return deliver(work, out, overwrite)


@click.group()
def validate() -> None:
    """Check coverage, mock bias, posterior predictions or robustness."""


@validate.command()
@click.option("--engine", type=click.Choice(["nuts", "npe"]), help="[default: npe with --network, else nuts]")
@options.output("results/coverage")
@_mock_options
def coverage(**given: Any) -> int:
    """Test calibration on mocks drawn from the prior: SBC, TARP and interval coverage."""
    return _validate_on_mocks("validate_coverage", **given)


@validate.command()
@click.option(
    "--method",
    type=click.Choice(["forward", "conditional", "chi2", "linearised", "npe"]),
    help="[default: npe with --network, else the model's]",
)
@options.together(options.truth, options.forecast, options.output("results/bias"))
@_mock_options
def bias(**given: Any) -> int:
    """Measure the bias and pulls of the estimates, on mocks with one set of true values."""
    return _validate_on_mocks("validate_bias", **given)


def _deliver_check(
    work: Callable[[Path], "api.Check"], result: str, name: str, out: str | None, overwrite: bool
) -> int:
    """Run and save a check of a result, and return the exit status.

    Without `out`, the check goes in the result's folder and on its report page, and replaces any earlier run.
    """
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
    """Run a posterior predictive check of a result."""
    return _deliver_check(lambda _: api.validate_predictive(result, seed=seed), result, "predictive", out, overwrite)


@validate.command()
@click.argument("result", metavar="DIR")
@options.together(options.seed, options.output(None, "DIR/robustness"), options.workers, options.device)
def robustness(result: str, out: str | None, overwrite: bool, **rest: Any) -> int:
    """Refit a result on subsamples and under other model choices, and estimate a systematic error."""
    return _deliver_check(
        lambda checkpoint: api.validate_robustness(result, checkpoint=checkpoint, **rest),
        result,
        "robustness",
        out,
        overwrite,
    )


@click.command()
@click.argument("results", nargs=-1, metavar="[DIR DIR ...]")
@_network_option
@options.pairs_option(
    "--pair",
    "pairs",
    kind=options.Pairs(str, "M_W=M_K"),
    help="Compare a parameter of the first result with another of the second.",
)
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
    results: tuple[str, ...],
    network: str | None,
    pairs: options.Given | None,
    seed: int,
    out: str | None,
    overwrite: bool,
    **rest: Any,
) -> int:
    """Compare results across models, bands or engines, or compare a network with NUTS on mocks."""
    if results if network else len(results) < 2:
        raise click.UsageError("Give two or more result folders, or --network DIR.")
    if network and pairs:
        raise click.UsageError("--pair is for two result folders.")
    if network:
        return deliver(
            lambda checkpoint: api.compare_on_mocks(network, seed=seed, checkpoint=checkpoint, **rest),
            out or "results/compare",
            overwrite,
        )
    return _deliver_check(
        lambda _: api.compare(*results, pairs=pairs, seed=seed), results[-1], "compare", out, overwrite
    )


@click.command()
@click.argument("result", metavar="[DIR]", required=False)
@click.option("--drop-hst", is_flag=True, help="Also drop the ladder's HST parallax constraint.")
@options.output(None, "DIR/h0")
def h0(result: str | None, drop_hst: bool, out: str | None, overwrite: bool) -> int:
    """Compute H0 from the SH0ES ladder with a result's zero-point or, without DIR, the ladder's Gaia constraint."""
    return _deliver_check(lambda _: api.h0(result, drop_hst=drop_hst), result or "results", "h0", out, overwrite)


@click.command()
@click.option("--row", "rows", multiple=True, metavar="PRESET", help="Fit only this row; may be repeated.")
@click.option(
    "--as-published", is_flag=True, expose_value=False, help="Accepted for symmetry: both forms are always fitted."
)
@options.together(options.seed, options.output("results/reproduce"), options.device)
def reproduce(rows: tuple[str, ...], out: str, overwrite: bool, **rest: Any) -> int:
    """Reproduce the paper's tables and figures, and compare them with the published values."""
    return deliver(lambda checkpoint: api.reproduce(rows, checkpoint=checkpoint, **rest), out, overwrite)


@click.command()
@click.argument("result", metavar="RESULT")
@click.option("--candidates", metavar="TABLE", help="Stars to rank: a position, a period, and a distance or mW.")
@click.option("--parameter", help="Rank the candidates by this parameter's error. [default: H0, or else M_W]")
@click.option(
    "--gaia", type=click.Choice(["DR4", "DR5"], case_sensitive=False), help="Scale the parallax errors to this release."
)
@options.forecast
@click.option("--population", metavar="NAME", help="The campaign that the candidates join. [default: the largest]")
@options.together(options.columns, options.units, options.output(None, "RESULT/forecast"))
def forecast(result: str, out: str | None, overwrite: bool, **rest: Any) -> int:
    """Forecast a result's errors for a later Gaia release or more stars, and rank candidate stars."""
    return _deliver_check(lambda _: api.forecast(result, **rest), result, "forecast", out, overwrite)


@click.command("bayes-factor")
@click.argument("data")
@click.argument("first", metavar="MODEL")
@click.argument("second", metavar="MODEL")
@click.option("--simulations", type=int, help="Mocks of both models together. [default: as for `train`]")
@options.together(options.seed, options.output("results/bayes-factor"), options.workers, options.reading)
def bayes_factor(
    data: str, first: str, second: str, out: str, overwrite: bool, reading: options.Given, **rest: Any
) -> int:
    """Estimate the Bayes factor between two models from simulations. A positive ln B favours the first."""

    def work(checkpoint: Path) -> "api.Check":
        stars = options.read(data, api.load_model(first), reading)
        return api.bayes_factor(stars, first, second, checkpoint=checkpoint, **rest)

    return deliver(work, out, overwrite)


COMMANDS = [validate, compare, bayes_factor, forecast, h0, reproduce]
