"""The commands that sample posteriors and train networks."""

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
    """Simulate, train, infer, run NUTS, compare and report. Without DATA, use a mock."""
    loaded_model = api.load_model(model, as_published=as_published)

    def work(checkpoint: Path) -> "api.Check":
        return api.run(options.read_if_given(data, loaded_model, reading), loaded_model, checkpoint=checkpoint, **rest)

    return deliver(work, out, overwrite)


@click.command()
@click.argument("data")
@options.model()
@click.option("--chains", default=4, help="Number of chains.")
@click.option("--draws", type=int, help="Draws per chain. [default: until converged]")
@click.option(
    "--subsample/--no-subsample",
    default=True,
    help="Sample a very large catalogue through a subsample, which is checked against all the stars.",
)
@options.together(options.check, options.log_likelihood, options.seed, options.output("results/fit"), options.device)
@options.reading
def fit(
    data: str, model: str, as_published: bool, out: str, overwrite: bool, reading: options.Given, **rest: Any
) -> int:
    """Sample the exact posterior with NUTS, and check the model."""
    with background_writer() as save:  # started first, since the writer has more to import than a fit
        loaded_model = api.load_model(model, as_published=as_published)

        def work(_: Path) -> "api.Result":
            from likelihood.density.tractability import require_likelihood

            require_likelihood(loaded_model)
            return api.fit(options.read(data, loaded_model, reading), loaded_model, **rest)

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
@click.option(
    "--estimator", type=click.Choice(["mdn", "maf", "nsf"]), help="One of sbi's estimators, in place of ours."
)
@options.together(options.seed, options.output("results/network"), options.workers, options.device)
@options.reading
def train(
    data: str | None, model: str, as_published: bool, out: str, overwrite: bool, reading: options.Given, **rest: Any
) -> int:
    """Train a network for the design of DATA, or of the model."""
    loaded_model = api.load_model(model, as_published=as_published)
    return deliver(
        lambda checkpoint: api.train(
            options.read_if_given(data, loaded_model, reading), loaded_model, checkpoint=checkpoint, **rest
        ),
        out,
        overwrite,
    )


@click.command()
@click.argument("data")
@click.option("--network", required=True, metavar="DIR", help="A network from `train`, whose model is used.")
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
    """Draw from a network's posterior, and run the misspecification test."""

    def work(_: Path) -> "api.Result":
        loaded = api.load_network(network, device=rest["device"])
        if (model or as_published) and api.load_model(model or loaded.model, as_published=as_published) != loaded.model:
            raise api.InputError(
                f"{network} was trained for another model. Leave out --model and --as-published, or train again."
            )
        return api.infer(options.read(data, loaded.model, reading), loaded, **rest)

    return deliver(work, out, overwrite)


COMMANDS = [run, fit, train, infer]
