"""The commands that make posteriors and networks."""

from pathlib import Path
from typing import Any

import click

import cepheid_sbi as api
from cepheid_sbi.cli import options
from cepheid_sbi.cli.background_writer import background_writer
from cepheid_sbi.cli.output import deliver


@click.command()
@click.argument("data", required=False)
@options.together(
    options.model(),
    options.budget,
    options.rounds(None),
    options.check,
    options.seed,
    options.output("results/run"),
    options.workers,
    options.device,
)
@options.reading
def run(
    data: str | None, model: str, as_published: bool, out: str, overwrite: bool, reading: options.Given, **rest: Any
) -> int:
    """Simulate, train, infer, run NUTS, compare and report. Without DATA, on a mock."""
    chosen = api.load_model(model, as_published=as_published)

    def work(kept: Path) -> "api.Check":
        return api.run(options.read_if_given(data, chosen, reading), chosen, checkpoint=kept, **rest)

    return deliver(work, out, overwrite)


@click.command()
@click.argument("data")
@options.model()
@click.option("--chains", default=4, help="Number of chains.")
@click.option("--draws", type=int, help="Draws a chain. [default: until converged]")
@options.together(options.check, options.log_likelihood, options.seed, options.output("results/fit"), options.device)
@options.reading
def fit(
    data: str, model: str, as_published: bool, out: str, overwrite: bool, reading: options.Given, **rest: Any
) -> int:
    """Sample the exact posterior with NUTS, and check the model."""
    with background_writer() as save:  # first, since it has more to load than a fit has
        chosen = api.load_model(model, as_published=as_published)

        def work(_: Path) -> "api.Result":
            from likelihood.density.tractability import require_likelihood

            require_likelihood(chosen)
            return api.fit(options.read(data, chosen, reading), chosen, **rest)

        return deliver(work, out, overwrite, save)


@click.command()
@click.argument("data", required=False)
@options.together(options.model(), options.budget, options.rounds(1), options.stars)
@click.option(
    "--error-scale",
    default="1",
    type=options.span(float),
    metavar="LOW:HIGH",
    help="Train over this range of factors on the errors.",
)
@options.together(options.seed, options.output("results/network"), options.workers, options.device)
@options.reading
def train(
    data: str | None, model: str, as_published: bool, out: str, overwrite: bool, reading: options.Given, **rest: Any
) -> int:
    """Train a network for the design of DATA, or of the model."""
    chosen = api.load_model(model, as_published=as_published)
    return deliver(
        lambda kept: api.train(options.read_if_given(data, chosen, reading), chosen, checkpoint=kept, **rest),
        out,
        overwrite,
    )


@click.command()
@click.argument("data")
@click.option("--network", required=True, metavar="DIR", help="From `train`; it brings its model.")
@options.model(None)
@click.option("--reweight/--no-reweight", default=True, help="Correct the draws by the exact density, if there is one.")
@click.option("--draws", default=20_000, help="Draws from the network.")
@click.option("--effective", type=int, metavar="N", help="Go on drawing until there are N effective samples.")
@options.together(options.check, options.log_likelihood, options.seed, options.output("results/infer"), options.device)
@options.reading
def infer(
    data: str,
    network: str,
    model: str | None,
    as_published: bool,
    out: str,
    overwrite: bool,
    reading: options.Given,
    **rest: Any,
) -> int:
    """Draw the neural posterior, with the misfit alarm."""

    def work(_: Path) -> "api.Result":
        loaded = api.load_network(network, device=rest["device"])
        if (model or as_published) and api.load_model(model or loaded.model, as_published=as_published) != loaded.model:
            raise api.InputError(
                f"{network} was trained for another model. Leave out --model and --as-published, or train again."
            )
        return api.infer(options.read(data, loaded.model, reading), loaded, **rest)

    return deliver(work, out, overwrite)


COMMANDS = [run, fit, train, infer]
