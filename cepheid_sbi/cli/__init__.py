"""The command line. Each command imports what it needs when it runs, so that --help is instant."""

import os
import sys
import warnings

import click

from cepheid_sbi.cli import catalogues, checks, distances, posteriors
from cepheid_sbi.cli.garbage import rare_garbage_collection
from cepheid_sbi.version import __version__
from simulator.support.errors import InputError
from simulator.support.spelling import command_line


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110},
    epilog="DATA is 'sh0es' (the real sample), 'sh0es-ladder' (the whole ladder), 'h0dn' (the H0 Distance "
    "Network) or a catalogue file. Exit status: "
    "0 done, 1 a check failed or the result is untrustworthy (files are still written), 2 bad input.",
)
@click.version_option(__version__, prog_name="cepheid-sbi")
def cli() -> None:
    """Calibrate Cepheids or RR Lyrae with selection modelled, and measure distances and H0."""


for _command in (*posteriors.COMMANDS, *distances.COMMANDS, *checks.COMMANDS, *catalogues.COMMANDS):
    cli.add_command(_command)


def main() -> None:
    warnings.filterwarnings("ignore", module="dustmaps.config")  # a missing configuration file is harmless
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        with command_line(), rare_garbage_collection():
            status = cli(standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = 2
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        status = 2
    except (OSError, MemoryError) as error:
        click.echo(f"Error: {str(error) or 'out of memory'}. Earlier results are untouched.", err=True)
        status = 2
    except (click.Abort, KeyboardInterrupt):
        click.echo(
            "Interrupted. Earlier results are untouched; the same command resumes from what was finished.", err=True
        )
        os._exit(130)  # without waiting for the threads that are still computing
    sys.exit(status or 0)
