"""The command `data join`, in which each reading option applies to the file before it."""

from collections.abc import Iterator, Sequence

import click

import cepheid_sbi as api
from cepheid_sbi.cli import options
from cepheid_sbi.cli.inputs import refuse_to_replace_an_input


@click.command()
@options.reading
def _parse_reading_options(reading: options.Given) -> options.Given:
    return reading


def _options_by_file(words: Sequence[str]) -> Iterator[tuple[str | None, list[str]]]:
    """Yield each file with the options that follow it. Options before the first file apply to every file.

    If there is no file, the options name a ladder's tables, and are yielded with None.
    """
    flags = {
        name
        for parameter in _parse_reading_options.params
        if getattr(parameter, "is_flag", False)
        for name in parameter.opts
    }
    groups: list[list[str]] = [[""]]
    needs_value = False
    for word in words:
        if needs_value or word.startswith("--"):
            groups[-1].append(word)
            needs_value = not needs_value and word not in flags and "=" not in word
        else:
            groups.append([word])
    if len(groups) == 1:
        yield None, groups[0][1:]
    for file, *file_options in groups[1:]:
        yield file, [*groups[0][1:], *file_options]


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("words", nargs=-1, required=True, type=click.UNPROCESSED, metavar="DATA [OPTIONS] DATA [OPTIONS] ...")
@click.option(
    "--on",
    metavar="name|position[:ARCSEC]|COLUMN",
    help="Match rows on the stars' names, on their positions (within 1″), or on a column such as source_id.",
)
@options.output(None, "nowhere")
def join(words: tuple[str, ...], on: str | None, out: str | None, overwrite: bool) -> None:
    """Stack tables, or match them star by star.

    Each option of `data show` applies to the file before it, as in
    `data join near.csv --column mW=mh lmc.fits --population LMC --out all.ecsv`.
    A ladder needs no stars, as in `data join --moduli trgb.csv --supernovae sn.csv --out ladder.ecsv`.
    """
    from cepheid_sbi.report import tables
    from cepheid_sbi.storage.folders import check_writable

    sources = [
        (file, _parse_reading_options.main(file_options, f"data join {file or ''}", standalone_mode=False))
        for file, file_options in _options_by_file(words)
    ]
    if out:
        for file, reading in sources:
            refuse_to_replace_an_input(out, {"data": file, **reading})
        check_writable(out, overwrite, folder=False)
    catalogue = api.join_catalogues(sources, on=on)
    lines = [f"Joined {options.counted(catalogue)}.", "", *tables.contents_of(catalogue)]
    click.echo("\n".join([*lines, *catalogue.notes]))
    if out:
        api.write_catalogue(catalogue, out, overwrite=overwrite)
        click.echo(f"Wrote {out}")
