"""The results table in LaTeX, for a paper. The table needs no LaTeX package."""

from cepheid_sbi.records import ENGINE_NAMES
from cepheid_sbi.report import verdict
from cepheid_sbi.report.labels import CEPHEID_NOTATION, Notation, latex_name, latex_text
from cepheid_sbi.report.tables import Cell, Table, cell_text, notation_of
from validation.outcome import Json

_HEADINGS = {
    ENGINE_NAMES["nuts"]: "Posterior",
    ENGINE_NAMES["npe"]: "Neural posterior",
    ENGINE_NAMES["npe-reweighted"]: "Reweighted posterior",
}


def for_readers(table: Table) -> Table:
    """Return the table with descriptive headings, such as "Posterior", in place of the inference engines' names."""
    return table._replace(header=[_HEADINGS.get(name, name) for name in table.header])


def _notes(table: Table, summary: Json) -> list[str]:
    if (equation := table.equation) is None:
        return [table.caption] if table.caption else []
    if not (counts := summary["stars"]):
        return ["Means and standard deviations."]
    by_population = ", ".join(f"{count:,} in {name}" for name, count in counts.items())
    stars = f"{sum(counts.values()):,} stars" + (f" ({by_population})" if 1 < len(counts) <= 6 else "")
    return [f"{equation}.", *equation.meanings, f"Means and standard deviations, from {stars}."]


def as_latex(table: Table, summary: Json | None = None) -> str:
    notation: Notation = notation_of(summary) if summary else CEPHEID_NOTATION

    def cell(value: Cell) -> str:
        if isinstance(value, str) or value is None:
            return latex_name(value or "", notation)
        return "$" + cell_text(value).replace("±", r"\pm").replace(",", r"\,") + "$"

    head = " & ".join(map(cell, for_readers(table).header))
    # The braces keep a name that starts with [ or * from becoming an argument of the line break before it.
    body = "".join("{}" + " & ".join(map(cell, row)) + " \\\\\n" for row in table.rows)
    columns = "l" + "c" * (len(table.header) - 1)
    full_width = f"\\multicolumn{{{len(columns)}}}{{p{{0.9\\linewidth}}}}"
    text = f"\\begin{{tabular}}{{{columns}}}\n"
    if summary and (caveat := verdict.caveat(summary)):
        text += f"{full_width}{{\\textbf{{{latex_text(caveat)}}}}} \\\\\n"
    text += f"\\hline\n{head} \\\\\n\\hline\n{body}\\hline\n"
    if notes := _notes(table, summary or {}):
        text += f"{full_width}{{\\footnotesize {latex_text(' '.join(notes))}}}\n"
    comments = [table.equation.advice] if table.equation and table.equation.advice else []
    comments += [f"Warning: {latex_text(warning)}" for warning in (summary or {}).get("warnings", ())]
    return "".join(f"% {comment}\n" for comment in comments) + text + "\\end{tabular}\n"
