"""Options that several commands share."""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar

import click

from cepheid_sbi.cli.inputs import refuse_to_replace_an_input

if TYPE_CHECKING:
    from cepheid_sbi import Catalogue, Model

Command = Callable[..., object]
Decorator = Callable[[Command], Command]
Given = dict[str, Any]  # options by name, as click has converted them
_Number = TypeVar("_Number", int, float)


class Pairs(click.ParamType):
    """Parses `A=1,B=2` into a list of pairs. With `whole`, a value may hold commas, and each option gives one pair."""

    name = "NAME=VALUE"

    def __init__(self, convert: Callable[[str], object], example: str, whole: bool = False) -> None:
        self.parse_value = convert
        self.example = example
        self.whole = whole

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> list[tuple[str, object]]:
        try:
            pairs = [item.split("=", 1) for item in ([value] if self.whole else value.split(",")) if item != "fiducial"]
            return [(name.strip(), self.parse_value(text.strip())) for name, text in pairs]
        except ValueError:
            self.fail(f"'{value}' is not of the form {self.example}", param, ctx)


def pairs_option(*names: str, kind: Pairs, help: str, once_each: bool = False) -> Decorator:
    """Return a repeatable option whose pairs are merged into a dict, or are None if the option is absent."""

    def merge(ctx: click.Context, param: click.Parameter, given: list[list[tuple[str, object]]]) -> Given | None:
        keys = [name for pairs in given for name, _ in pairs]
        for name in (name for name in keys if once_each and keys.count(name) > 1):
            raise click.BadParameter(f"{name} is given twice. Put its rows in one file.")
        return {name: value for pairs in given for name, value in pairs} if given else None

    return click.option(*names, type=kind, multiple=True, callback=merge, help=help)


def _one_file(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> str | None:
    if len(given) > 1:
        raise click.BadParameter("it is given twice. Put the rows in one file.")
    return next(iter(given), None)


def _last_file(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> str | None:
    if len(given) > 1:
        remedy = "To use several, save each with `data join --out`, and join those."
        click.echo(f"Warning: {param.opts[0]} takes one file, so only {given[-1]} is read. {remedy}", err=True)
    return given[-1] if given else None


def span(convert: Callable[[str], _Number]) -> Callable[[str], tuple[_Number, _Number]]:
    """Return a parser of `LOW:HIGH` into (low, high). A single number gives both ends."""

    def parse(text: str) -> tuple[_Number, _Number]:
        low, colon, high = text.partition(":")
        return convert(low), convert(high if colon else low)

    return parse


def together(*decorators: Decorator) -> Decorator:
    """Combine decorators into one, as if they were stacked in this order."""

    def apply(command: Command) -> Command:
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
    """Return the options --out and --overwrite, with the check that --out replaces no input."""

    def guarded(command: Command) -> Command:
        @wraps(command)
        def checked(**given: Any) -> object:
            if given["out"]:
                refuse_to_replace_an_input(given["out"], click.get_current_context().params)
            return command(**given)

        return checked

    return together(
        guarded,
        click.option("--out", default=default, metavar="PATH", show_default=shown, help="Where to write."),
        click.option(
            "--overwrite", is_flag=True, help="Replace a finished output. Files that you added to it are kept."
        ),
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
like = click.option(
    "--like", metavar="DATA", help="Take star counts and errors from this catalogue; if conditional, its stars too."
)
forecast = together(
    click.option("--parallax-scale", default=1.0, metavar="FACTOR", help="Scale the parallax errors, for a forecast."),
    click.option("--sky-scale", default=1.0, metavar="FACTOR", help="Scale the parallax errors' pattern on the sky."),
)
check = click.option(
    "--check/--no-check",
    default=True,
    help="Test whether the model describes the catalogue, and whether its halves agree.",
)
log_likelihood = click.option(
    "--log-likelihood/--no-log-likelihood",
    default=None,
    help="Keep each star's log-likelihood, for ArviZ's loo. [default: if it takes under 20 MB]",
)
workers = together(
    click.option("--jobs", default=1, help="Worker processes of a local Dask cluster; 1 needs no cluster."),
    click.option("--scheduler", metavar="ADDRESS", help="Join this Dask cluster."),
)


def rounds(default: int | None) -> Decorator:
    return click.option(
        "--rounds",
        type=click.IntRange(1, 2),
        default=default,
        help="Training rounds; 2 trains only on the part of the prior that this catalogue supports."
        + (" [default: 2 for a real catalogue with the forward likelihood]" * (not default)),
    )


budget = together(
    click.option("--simulations", type=int, help="Training simulations. [default: 300,000, or fewer if costly]"),
    click.option("--epochs", default=5, help="Passes over the training simulations."),
)

_READING = {
    "columns": pairs_option(
        "--column",
        "columns",
        kind=Pairs(str, "mW=mh", True),
        help="Map a standard column to yours, as mW=mh, or to a constant, as mW_err=0.02.",
    ),
    "units": pairs_option("--unit", "units", kind=Pairs(str, "parallax=uas"), help="A column's unit, as parallax=uas."),
    "wesenheit": click.option(
        "--wesenheit", metavar="RECIPE", help="Build mW from bands, as H,0.386,V,I, or with a colour, as G,1.9,BP-RP."
    ),
    "band": click.option("--band", metavar="COLUMN", help="Take one band as mW; it needs a reddening column."),
    "bands": click.option(
        "--bands",
        multiple=True,
        metavar="A,B,...",
        help="Fit several bands together, as V,I,K. K=Ksmag names a column, and X@1.25um or X@FILE a passband.",
    ),
    "computed": click.option(
        "--computed",
        multiple=True,
        metavar="BAND[:CONDITION]",
        help="A band that was computed from others, in every row or in some, as I or 'I:r_Imag!=Lit'.",
    ),
    "magnitude": click.option(
        "--magnitude", metavar="RECIPE", help="Say what the table's own mW is, as H,0.386,V,I, or only its band."
    ),
    "where": click.option(
        "--where", multiple=True, metavar="CONDITION", help="Keep rows such as Mode=DCEP_F or 'RUWE<1.4'."
    ),
    "exclude": click.option(
        "--exclude", multiple=True, metavar="NAMES", help="Stars or supernovae to leave out, separated by commas."
    ),
    "include": click.option(
        "--include", multiple=True, metavar="STARS", help="Put S Vul, SV Vul or AG Cru back into sh0es."
    ),
    "keep": click.option("--keep", multiple=True, metavar="A,B,...", help="Further columns to keep, as they are."),
    "population": click.option("--population", metavar="NAME", help="The population of every row."),
    "candle": click.option(
        "--candle",
        metavar="NAME|FILE",
        help="cepheid, rr-lyrae or a TOML file. [default: inferred from the stars' types or periods]",
    ),
    "anchors": click.option(
        "--anchors",
        type=click.Choice(["sh0es", "sh0es-ladder"]),
        help="Join the real LMC and NGC 4258 stars, or all of the ladder beyond the Milky Way.",
    ),
    "supernovae": click.option(
        "--supernovae",
        multiple=True,
        callback=_last_file,
        metavar="FILE",
        help="A ladder's supernova table: name, host, mB, mB_err and z, or raw fits.",
    ),
    "supernova_columns": pairs_option(
        "--supernova-column",
        "supernova_columns",
        kind=Pairs(str, "mB=Bpeak", True),
        help="Map a supernova column to yours, as mB=Bpeak, or to a constant, as mB_err=0.15.",
    ),
    "supernova_where": click.option(
        "--supernova-where",
        multiple=True,
        metavar="CONDITION",
        help="Keep the light curves that meet it, as 'zHD<0.2'.",
    ),
    "indicators": pairs_option(
        "--indicator",
        "indicators",
        kind=Pairs(str, "NAME=table.csv", True),
        help="The table of a secondary distance indicator, as sbf=sbf.csv or masers=masers.csv.",
        once_each=True,
    ),
    "moduli": click.option(
        "--moduli",
        multiple=True,
        metavar="FILE",
        help="Published distances: host, method, anchor, modulus, modulus_err and perhaps source.",
    ),
    "moduli_columns": pairs_option(
        "--moduli-column",
        "moduli_columns",
        kind=Pairs(str, "modulus=mu_TRGB", True),
        help="Map a column of published distances to yours, as modulus=mu_TRGB, or to a constant, as method=trgb.",
    ),
    "groups": click.option(
        "--groups",
        multiple=True,
        callback=_one_file,
        metavar="FILE",
        help="Galaxies in groups: host, group and depth [mag].",
    ),
    "covariances": pairs_option(
        "--covariance",
        "covariances",
        kind=Pairs(str, "LMC=cov.npy", True),
        help="An anchor's covariance, as LMC=cov.npy.",
    ),
    "encoding": click.option("--encoding", metavar="NAME", help="A text file's encoding, if it is not Unicode."),
    "null": click.option(
        "--null", multiple=True, metavar="VALUE", help="The marker of a missing value, as -1 or FeH=0."
    ),
    "table": click.option("--table", metavar="N|NAME", help="Which table of a file to read; 1,2 joins two."),
    "readme": click.option("--readme", metavar="PATH", help="The ReadMe of a CDS table, if it is not beside it."),
    "names": click.option("--names", multiple=True, metavar="A,B,...", help="The columns of a table without a header."),
    "gaia_zero_point": click.option(
        "--gaia-zero-point", is_flag=True, help="Apply Lindegren's correction to raw parallaxes from the Gaia archive."
    ),
}


columns, units = _READING["columns"], _READING["units"]


def reading(command: Command) -> Command:
    """Add the options for reading a catalogue, which the command receives as the one dict `reading`."""

    @wraps(command)
    def gathered(**given: Any) -> object:
        chosen = {key: value for key in _READING if (value := given.pop(key))}
        for key in chosen.keys() & {"exclude", "include", "names", "keep", "bands"}:
            chosen[key] = [name.strip() for names in chosen[key] for name in names.split(",")]
        return command(reading=chosen, **given)

    return together(*_READING.values())(gathered)


def read(data: str, model: "Model", reading: Given) -> "Catalogue":
    from cepheid_sbi.reading.loading import load
    from cepheid_sbi.reading.options import Options

    return load(data, model, Options(**reading)).catalogue


def read_if_given(data: str | None, model: "Model", reading: Given) -> "Catalogue | None":
    if data is None and reading:
        raise click.UsageError("Options for reading a catalogue were given, but no catalogue.")
    return None if data is None else read(data, model, reading)


def counted(catalogue: "Catalogue") -> str:
    """Return a phrase that counts the catalogue's stars by population, and the rows of a ladder's tables."""
    parts = (
        [", ".join(f"{count} {name}" for name, count in catalogue.counts.items()) + " stars"] if len(catalogue) else []
    )
    parts += [f"{len(table)} rows of {key}" for key, table in catalogue.indicators.items()]
    parts += [f"{len(catalogue.supernovae)} light curves of supernovae"] if catalogue.supernovae else []
    return ", and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
