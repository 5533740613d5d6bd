"""One self-contained page, with its table and figures also saved as files."""

import base64
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from cepheid_sbi.report import tables
from simulator.support.storage import write_atomically
from validation.outcome import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    """`figures` are drawn only when the page is written, and saved under their keys."""

    title: str
    text: str = ""
    table: tables.Table | None = None
    figures: Mapping[str, Callable[[], "Figure"]] = field(default_factory=dict)
    items: Iterable[str] = ()
    listing: str = ""
    folded: bool = False  # the table opens on a click


class _Picture(NamedTuple):
    name: str
    data: str  # a PNG in base64
    width: int


def _save_figure(draw: Callable[[], "Figure"], stem: Path) -> _Picture:
    from cepheid_sbi.report.style import journal_style

    stem.parent.mkdir(exist_ok=True)
    with journal_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure = draw()
        figure.savefig(stem.with_suffix(".png"), dpi=200)
        figure.set_layout_engine("none")  # it is laid out now
        figure.savefig(stem.with_suffix(".pdf"))
    data = base64.b64encode(stem.with_suffix(".png").read_bytes()).decode()
    return _Picture(stem.name, data, round(130 * figure.get_figwidth()))


def write(folder: Path, title: str, summary: Json, table: tables.Table, sections: Iterable[Section]) -> None:
    import jinja2

    (folder / "table.tex").write_text(tables.as_latex(table), "utf-8")
    (folder / "table.csv").write_text(tables.as_csv(table), "utf-8")
    drawn = [(s, [_save_figure(draw, folder / "figures" / name) for name, draw in s.figures.items()]) for s in sections]
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cell"] = tables.cell_text
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    html = template.render(title=title, summary=summary, table=table, tables=tables, sections=drawn)
    (folder / "report.html").write_text(html, "utf-8")


def append_check(check: Path) -> None:
    """Show a check on the page of the result whose folder it lies in, in place of an earlier run of it."""
    target = check.parent / "report.html"
    content = (check / "report.html").read_text("utf-8").partition("<main>")[2].partition("</main>")[0]
    html = re.sub(f'<aside id="{check.name}">.*?</aside>', "", target.read_text("utf-8"), flags=re.DOTALL)
    write_atomically(target, html.replace("<footer>", f'<aside id="{check.name}">{content}</aside><footer>').encode())
