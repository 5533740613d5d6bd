"""A table for a paper. It needs no package."""

from cepheid_sbi.records import ENGINE_NAMES
from cepheid_sbi.report.labels import OF_CEPHEIDS, Notation, latex_name, latex_text
from cepheid_sbi.report.tables import Cell, Table, cell_text, notation_of
from validation.outcome import Json

_HEADINGS = {
    ENGINE_NAMES["nuts"]: "Posterior",
    ENGINE_NAMES["npe"]: "Neural posterior",
    ENGINE_NAMES["npe-reweighted"]: "Reweighted posterior",
}


def for_readers(table: Table) -> Table:
    """With headings that say what a column is, and not how it was sampled."""
    return table._replace(header=[_HEADINGS.get(name, name) for name in table.header])


def _notes(table: Table, summary: Json) -> list[str]:
    if (equation := table.equation) is None:
        return [table.caption] if table.caption else []
    counts = summary["stars"]
    by_population = ", ".join(f"{count:,} in {name}" for name, count in counts.items())
    stars = f"{sum(counts.values()):,} stars" + (f" ({by_population})" if 1 < len(counts) <= 6 else "")
    meanings = [meaning.partition(" Quote")[0] for meaning in equation.meanings]
    return [f"{equation}.", *meanings, f"Means and standard deviations, from {stars}."]


def as_latex(table: Table, summary: Json | None = None) -> str:
    notation: Notation = notation_of(summary) if summary else OF_CEPHEIDS

    def cell(value: Cell) -> str:
        if isinstance(value, str) or value is None:
            return latex_name(value or "", notation)
        return "$" + cell_text(value).replace("±", r"\pm").replace(",", r"\,") + "$"

    head = " & ".join(map(cell, for_readers(table).header))
    # The braces keep a name that starts with [ or * from becoming an argument of the line break before it.
    body = "".join("{}" + " & ".join(map(cell, row)) + " \\\\\n" for row in table.rows)
    columns = "l" + "c" * (len(table.header) - 1)
    text = f"\\begin{{tabular}}{{{columns}}}\n\\hline\n{head} \\\\\n\\hline\n{body}\\hline\n"
    if notes := _notes(table, summary or {}):
        paragraph = latex_text(" ".join(notes))
        text += f"\\multicolumn{{{len(columns)}}}{{p{{0.9\\linewidth}}}}{{\\footnotesize {paragraph}}}\n"
    advice = [meaning for meaning in table.equation.meanings if " Quote" in meaning] if table.equation else []
    return "".join(f"% {latex_text(line)}\n" for line in advice) + text + "\\end{tabular}\n"
