"""One self-contained page, with its table and figures also saved as files."""

import base64
import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from cepheid_sbi.report import latex, tables, verdict
from simulator.support.storage import write_atomically
from validation.outcome import Json

if TYPE_CHECKING:
    import jinja2
    from matplotlib.figure import Figure

_DOTS_AN_INCH = 200


@dataclass(frozen=True)
class Section:
    """`figures` are drawn only when the page is written, and saved under their keys."""

    title: str
    text: str = ""
    table: tables.Table | None = None
    figures: Mapping[str, Callable[[], "Figure"]] = field(default_factory=dict)
    items: Iterable[str] = ()
    listing: str = ""
    commands: str = ""
    folded: bool = False  # the table opens on a click


class _Picture(NamedTuple):
    name: str
    data: str  # a PNG in base64
    width: int


def draw(section: Section, name: str) -> "Figure":
    from cepheid_sbi.report.figures.style import journal_style

    with journal_style():
        return section.figures[name]()


def _saved(section: Section, stem: Path) -> _Picture:
    from cepheid_sbi.report.figures.style import journal_style

    stem.parent.mkdir(exist_ok=True)
    with journal_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure = draw(section, stem.name)
        figure.savefig(stem.with_suffix(".png"), dpi=_DOTS_AN_INCH, pil_kwargs={"compress_level": 3})
        figure.set_layout_engine("none")  # it is laid out now
        figure.savefig(stem.with_suffix(".pdf"), dpi=_DOTS_AN_INCH)
    png = stem.with_suffix(".png").read_bytes()
    dots = int.from_bytes(png[16:20])  # its width, from the header
    return _Picture(stem.name, base64.b64encode(png).decode(), round(130 * dots / _DOTS_AN_INCH))


@cache
def _templates() -> "jinja2.Environment":
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cell"] = tables.cell_text
    environment.globals |= {"tables": tables, "verdict": verdict, "for_readers": latex.for_readers}
    return environment


def load_templates() -> None:
    """Compile them now, for a process that has time to spare."""
    for name in _templates().list_templates(["html"]):
        _templates().get_template(name)


def fragment(summary: Json, table: tables.Table) -> str:
    """The top of the page alone, for a notebook."""
    return _templates().get_template("verdict.html").render(summary=summary, table=table)


def write(folder: Path, title: str, summary: Json, table: tables.Table, sections: Iterable[Section]) -> None:
    (folder / "table.tex").write_text(latex.as_latex(table, summary), "utf-8")
    (folder / "table.csv").write_text(tables.as_csv(table, verdict.caveat(summary)), "utf-8")
    drawn = [
        (section, [_saved(section, folder / "figures" / name) for name in section.figures]) for section in sections
    ]
    html = _templates().get_template("page.html").render(title=title, summary=summary, table=table, sections=drawn)
    (folder / "report.html").write_text(html, "utf-8")


def rewrite(folder: Path, title: str, summary: Json, table: tables.Table, sections: Iterable[Section]) -> None:
    """Replace a page and its tables, each whole or not at all. The checks that were added to it stay."""
    target = folder / "report.html"
    checks = re.findall(
        r"<aside id=.*?</aside>", target.read_text("utf-8") if target.is_file() else "", flags=re.DOTALL
    )
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch), title, summary, table, sections)
        for name in ("table.tex", "table.csv"):
            write_atomically(folder / name, Path(scratch, name).read_bytes())
        html = Path(scratch, target.name).read_text("utf-8")
    write_atomically(target, html.replace("<footer>", "".join(checks) + "<footer>").encode())


def append_check(check: Path) -> None:
    """Show a check on the page of the result whose folder it lies in, in place of an earlier run of it."""
    target = check.parent / "report.html"
    content = (check / "report.html").read_text("utf-8").partition("<main>")[2].partition("</main>")[0]
    html = re.sub(f'<aside id="{check.name}">.*?</aside>', "", target.read_text("utf-8"), flags=re.DOTALL)
    write_atomically(target, html.replace("<footer>", f'<aside id="{check.name}">{content}</aside><footer>').encode())
