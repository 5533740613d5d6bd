"""The commands for catalogues and model files."""

from typing import Any

import click

import cepheid_sbi as api
from cepheid_sbi.cli import options
from cepheid_sbi.cli.joining import join
from cepheid_sbi.cli.output import deliver

_DEFAULT_MOCK_FILE = "mock.ecsv"


@click.command()
@options.together(
    options.model(), options.stars, options.truth, options.like, options.seed, options.output(_DEFAULT_MOCK_FILE)
)
@click.option(
    "--count", type=int, help="Write this many mocks to one .npz file, from the prior unless --truth is given."
)
@options.together(options.forecast, options.workers, options.reading)
def simulate(
    model: str,
    as_published: bool,
    like: str | None,
    count: int | None,
    jobs: int,
    scheduler: str | None,
    out: str,
    overwrite: bool,
    reading: options.Given,
    **rest: Any,
) -> int:
    """Simulate one mock catalogue, with the true values in its header, or a batch of mocks."""
    from cepheid_sbi.storage.folders import check_writable

    if count is not None:
        loaded_model = api.load_model(model, as_published=as_published)
        truth = rest.pop("truth")
        if (rest.pop("parallax_scale"), rest.pop("sky_scale")) != (1, 1):
            raise click.UsageError(
                "--count does not go with --parallax-scale or --sky-scale. "
                "For many forecasts use `validate bias`, or simulate one scaled mock and give it as --like."
            )
        template = options.read_if_given(like, loaded_model, reading)
        out = "mocks.npz" if out == _DEFAULT_MOCK_FILE else out
        if not out.endswith(".npz"):
            raise click.UsageError("A batch is written as .npz. Give --out a name with that ending.")
        return deliver(
            lambda checkpoint: api.simulate_many(
                loaded_model, count, truth, template, jobs=jobs, scheduler=scheduler, checkpoint=checkpoint, **rest
            ),
            out,
            overwrite,
            folder=False,
        )
    check_writable(out, overwrite, folder=False)
    loaded_model = api.load_model(model, as_published=as_published)
    catalogue = api.simulate(loaded_model, like=options.read_if_given(like, loaded_model, reading), **rest)
    api.write_catalogue(catalogue, out, overwrite=overwrite)
    click.echo("\n".join([*catalogue.notes, f"Wrote {out}: {options.counted(catalogue)}."]))
    return 0


@click.command()
@click.argument("name", required=False)
@click.option("--from", "data", metavar="DATA", help="Propose a model for this catalogue.")
@click.option(
    "--likelihood",
    type=click.Choice(["conditional", "forward"]),
    help="The proposed model's likelihood; forward also estimates the cuts. [default: conditional]",
)
@click.option("--as-published", is_flag=True, help="Print the model with the paper's approximations.")
@options.output(None, "standard output")
@options.reading
def model(
    name: str | None,
    data: str | None,
    likelihood: str | None,
    as_published: bool,
    out: str | None,
    overwrite: bool,
    reading: options.Given,
) -> None:
    """List the presets, print one as TOML to edit, or propose a model for a catalogue."""
    from cepheid_sbi.storage.folders import write_file
    from simulator.model.file import preset_names, to_toml

    if name and data:
        raise click.UsageError("Give a preset's NAME or --from DATA, not both.")
    if likelihood and not data:
        raise click.UsageError("--likelihood goes with --from DATA.")
    if data:
        text = api.propose_model(api.read_catalogue(data, **reading), likelihood=likelihood or "conditional")
    elif name:
        text = to_toml(api.load_model(name, as_published=as_published))
    else:
        text = "".join(f"{preset:28}{api.load_model(preset).description}\n" for preset in preset_names())
    if out:
        write_file(out, text.encode(), overwrite)
    click.echo(f"Wrote {out}." + (" Check the lines marked REVIEW." if data else "") if out else text.rstrip())


@click.group()
def data() -> None:
    """Fetch the real sample, show how a catalogue is read, or join several."""


@data.command()
@click.option("--covariance/--no-covariance", default=True, help="Also download the full SH0ES covariance (49 MB).")
def fetch(covariance: bool) -> None:
    """Download the real sample's files, once."""
    import os

    from cepheid_sbi.data import downloads

    covariance_note = " The full covariance is not there, so the approximate one will be used."
    try:
        # Nothing is downloaded into a user's data folder, whose covariance may differ from the published one.
        api.fetch_data(covariance=covariance and not os.environ.get("CEPHEID_SBI_DATA"))
    except downloads.CovarianceUnavailable as error:
        covariance_note = f"\nWarning: {error}"
    message = f"The real sample's files are in {downloads.data_folder()}, with the right checksums."
    click.echo(message if downloads.full_covariance_file() else message + covariance_note)


@data.command()
@click.argument("source", metavar="DATA")
@click.option(
    "--covariate", "covariates", multiple=True, metavar="NAME", help="Keep this further column, and its error."
)
@options.output(None, "nowhere")
@options.reading
def show(source: str, covariates: tuple[str, ...], out: str | None, overwrite: bool, reading: options.Given) -> None:
    """Show how a catalogue is read: its columns, and what was left out and why."""
    from cepheid_sbi.reading import rows
    from cepheid_sbi.reading.loading import load
    from cepheid_sbi.reading.options import Options
    from cepheid_sbi.report import tables

    catalogue, origins, unused = load(source, None, Options(covariates=covariates, **reading))
    rows.refuse_wrong_units(catalogue, source)
    lines = [f"Read {options.counted(catalogue)}.", "", *tables.contents_of(catalogue)]
    lines += [f"{key} is from {origin}." for key, origin in origins.items() if key != origin]
    lines += [f"Columns that were not used: {', '.join(unused)}."] if unused else []
    click.echo("\n".join([*lines, *catalogue.notes]))
    if out:
        api.write_catalogue(catalogue, out, overwrite=overwrite)
        click.echo(f"Wrote {out}")


data.add_command(join)
COMMANDS = [simulate, model, data]
