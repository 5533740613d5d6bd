"""The self-contained HTML report, whose table and figures are also saved as separate files."""

import base64
import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from cepheid_sbi.report import latex, tables, verdict
from simulator.support.storage import write_atomically
from validation.outcome import Json

if TYPE_CHECKING:
    import jinja2
    from matplotlib.figure import Figure

_DPI = 200

Task = Callable[[], None]  # leaves its work in files
TaskRunner = Callable[[Sequence[Task]], None]


@dataclass(frozen=True)
class Section:
    """One section of a report. `figures` are drawn only when the page is written, and are saved under their keys."""

    title: str
    text: str = ""
    table: tables.Table | None = None
    figures: Mapping[str, Callable[[], "Figure"]] = field(default_factory=dict)
    items: Iterable[str] = ()
    listing: str = ""
    commands: str = ""
    file: str = ""  # the name under which the table is also saved as LaTeX and CSV
    folded: bool = False  # the table is collapsed until clicked


class _Picture(NamedTuple):
    name: str
    data: str  # a PNG in base64
    width: int


def draw(section: Section, name: str) -> "Figure":
    from cepheid_sbi.report.figures.style import journal_style

    with journal_style():
        return section.figures[name]()


def _save_figure(section: Section, stem: Path) -> None:
    """Save a section's figure as PNG and PDF at `stem`."""
    from cepheid_sbi.report.figures.style import journal_style

    stem.parent.mkdir(exist_ok=True)
    with journal_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure = draw(section, stem.name)
        figure.savefig(stem.with_suffix(".png"), dpi=_DPI, pil_kwargs={"compress_level": 3})
        figure.set_layout_engine("none")  # the first save has already computed the layout
        figure.savefig(stem.with_suffix(".pdf"), dpi=_DPI)


def _picture(stem: Path) -> _Picture:
    """Return the saved PNG at `stem`, for embedding in the page."""
    png = stem.with_suffix(".png").read_bytes()
    pixel_width = int.from_bytes(png[16:20])  # from the PNG header
    return _Picture(stem.name, base64.b64encode(png).decode(), round(130 * pixel_width / _DPI))


def in_turn(tasks: Sequence[Task]) -> None:
    for task in tasks:
        task()


@cache
def _templates() -> "jinja2.Environment":
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cell"] = tables.cell_text
    environment.globals |= {"tables": tables, "verdict": verdict, "for_readers": latex.for_readers}
    return environment


def load_templates() -> None:
    """Compile the HTML templates in advance, for a process that would otherwise be idle."""
    for name in _templates().list_templates(["html"]):
        _templates().get_template(name)


def fragment(summary: Json, table: tables.Table) -> str:
    """Return the HTML of the verdict and the main table alone, for display in a notebook."""
    return _templates().get_template("verdict.html").render(summary=summary, table=table)


def write(
    folder: Path,
    title: str,
    summary: Json,
    table: tables.Table,
    sections: Iterable[Section],
    run: TaskRunner = in_turn,
) -> None:
    """Write report.html, table.tex, table.csv and the figures into `folder`. `run` is given a task for each figure."""
    stems = [(section, [folder / "figures" / name for name in section.figures]) for section in sections]
    run([partial(_save_figure, section, stem) for section, paths in stems for stem in paths])
    drawn = [(section, [_picture(stem) for stem in paths]) for section, paths in stems]
    saved = {"table": table} | {section.file: section.table for section, _ in drawn if section.file and section.table}
    for name, content in saved.items():
        (folder / f"{name}.tex").write_text(latex.as_latex(content, summary), "utf-8")
        (folder / f"{name}.csv").write_text(tables.as_csv(content, verdict.caveat(summary)), "utf-8")
    html = _templates().get_template("page.html").render(title=title, summary=summary, table=table, sections=drawn)
    (folder / "report.html").write_text(html, "utf-8")


def rewrite(folder: Path, title: str, summary: Json, table: tables.Table, sections: Iterable[Section]) -> None:
    """Replace a report's page and tables, each atomically, and keep any checks that were appended to the page."""
    target = folder / "report.html"
    checks = re.findall(
        r"<aside id=.*?</aside>", target.read_text("utf-8") if target.is_file() else "", flags=re.DOTALL
    )
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch), title, summary, table, sections)
        for path in (*Path(scratch).glob("*.tex"), *Path(scratch).glob("*.csv")):
            write_atomically(folder / path.name, path.read_bytes())
        html = Path(scratch, target.name).read_text("utf-8")
    write_atomically(target, html.replace("<footer>", "".join(checks) + "<footer>").encode())


def append_check(check: Path) -> None:
    """Append the check in the folder `check` to the report in its parent folder, replacing any earlier run."""
    target = check.parent / "report.html"
    content = (check / "report.html").read_text("utf-8").partition("<main>")[2].partition("</main>")[0]
    html = re.sub(f'<aside id="{check.name}">.*?</aside>', "", target.read_text("utf-8"), flags=re.DOTALL)
    write_atomically(target, html.replace("<footer>", f'<aside id="{check.name}">{content}</aside><footer>').encode())
