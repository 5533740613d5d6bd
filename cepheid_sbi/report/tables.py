"""Tables of results, as text, LaTeX and CSV."""

import csv
import io
import math
import re
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

from cepheid_sbi.report.labels import latex_name, latex_text

_HEADLINE = {
    "mocks": "mocks",
    "p_value": "corrected p",
    "divergences": "divergences",
    "efficiency": "importance efficiency",
    "pareto_k": "Pareto k",
    "log_evidence": "log evidence",
    "misfit_p": "misfit p",
    "c2st": "C2ST",
    "outside_training_prior": "share outside the training prior",
}
_MOST_LINES = 12


class Estimate(NamedTuple):
    mean: float
    sd: float
    printed: str = ""  # how its source rounded it

    def __str__(self) -> str:
        """To two figures of the error."""
        decimals = min(max(1 - math.floor(math.log10(self.sd)), 0), 12) if self.sd > 0 else 3
        return self.printed or f"{self.mean:.{decimals}f} ± {self.sd:.{decimals}f}"


class Table(NamedTuple):
    header: list[str]
    rows: list[list[Any]]  # of text, numbers, estimates and None


def cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return (
            f"{cell:,.0f}" if abs(cell) >= 1000 else f"{cell:.3f}" if abs(cell) >= 5e-4 or not cell else f"{cell:.0e}"
        )
    return "" if cell is None else str(cell)


def _estimate(described: Mapping[str, Any], prefix: str = "") -> Estimate | None:
    mean, sd = described.get(f"{prefix}mean"), described.get(f"{prefix}sd")
    return None if mean is None or sd is None else Estimate(mean, sd, described.get(f"{prefix}text", ""))


def posteriors(summaries: Mapping[str, Mapping[str, Any]]) -> Table:
    """A column for each result. It lists the relation's parameters and the scatters."""
    first = next(iter(summaries.values()))["parameters"]
    names = [name for name in first if "." not in name or name.endswith(".sigma_int")] or list(first)
    columns = {label: [_estimate(s["parameters"].get(name, {})) for name in names] for label, s in summaries.items()}
    extra: dict[str, list[Any]] = {"NPE (raw)": [_estimate(first[name], "raw_") for name in names]}
    extra["Truth"] = [first[name].get("truth") for name in names]
    columns |= {label: cells for label, cells in extra.items() if any(cell is not None for cell in cells)}
    rows = [[name, first[name]["unit"], *cells] for name, *cells in zip(names, *columns.values(), strict=True)]
    return Table(["Parameter", "Unit", *columns], rows)


def statistics(summary: Mapping[str, Any], keys: tuple[str, ...] | None = None) -> Table:
    rows = dict(summary["parameters"])
    rows |= {
        name: summary["diagnostics"][name] for name in ("log_likelihood", "tarp") if name in summary["diagnostics"]
    }
    keys = keys or tuple(dict.fromkeys(key for row in rows.values() for key in row))
    return Table(["Quantity", *keys], [[name, *(row.get(key) for key in keys)] for name, row in rows.items()])


def reproduction(compared: Mapping[str, Mapping[str, Mapping[str, Any]]]) -> Table:
    rows = [
        [
            preset,
            name,
            _estimate(row, "published_"),
            _estimate(row),
            round(row["shift"], 2),
            _estimate(row, "one_pivot_"),
        ]
        for preset, parameters in compared.items()
        for name, row in parameters.items()
    ]
    return Table(["Model", "Parameter", "Published", "Ours, as published", "Difference in σ", "Ours, one pivot"], rows)


def headline(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    found = summary["diagnostics"]
    return [(words, cell_text(found[key])) for key, words in _HEADLINE.items() if key in found]


def aligned(table: Table) -> list[str]:
    cells = [table.header, *([cell_text(cell) for cell in row] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    words = [all(isinstance(row[i], str) for row in table.rows) for i in range(len(widths))]
    lines = [
        "  ".join(c.ljust(w) if left else c.rjust(w) for c, w, left in zip(row, widths, words, strict=True))
        for row in cells
    ]
    return [lines[0], "-" * len(lines[0]), *lines[1:]]


def _listed(label: str, lines: list[str]) -> list[str]:
    more = [f"... and {len(lines) - _MOST_LINES} more, in summary.json."] if len(lines) > _MOST_LINES else []
    return [
        textwrap.fill(f"{label}: {line}", 110, subsequent_indent="  ", break_on_hyphens=False)
        for line in lines[:_MOST_LINES] + more
    ]


def as_text(table: Table, summary: Mapping[str, Any]) -> str:
    diagnostics = ", ".join(f"{key} {value}" for key, value in headline(summary))
    verdict = ["Passed."] if summary["passed"] else _listed("FAILED", summary["problems"])
    return "\n".join(
        [*aligned(table), "", *([diagnostics] if diagnostics else []), *_listed("Note", summary["notes"]), *verdict]
    )


def as_latex(table: Table) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, str) or value is None:
            return latex_name(value or "")
        return "$" + cell_text(value).replace("±", r"\pm").replace(",", r"\,") + "$"

    head = " & ".join(map(latex_text, table.header))
    # The braces keep a name that starts with [ or * from becoming an argument of the line break before it.
    body = "".join("{}" + " & ".join(map(cell, row)) + " \\\\\n" for row in table.rows)
    columns = "l" + "c" * (len(table.header) - 1)
    return f"\\begin{{tabular}}{{{columns}}}\n\\hline\n{head} \\\\\n\\hline\n{body}\\hline\n\\end{{tabular}}\n"


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return re.sub(r"^(?=[-=+@\t\r])", "'", cell) if isinstance(cell, str) else cell


def as_csv(table: Table) -> str:
    """An estimate takes two columns."""
    columns = []
    for name, *cells in zip(table.header, *table.rows, strict=True):
        if any(isinstance(cell, Estimate) for cell in cells):
            columns += [
                [f"{name} {part}", *(cell and getattr(cell, part) for cell in cells)] for part in ("mean", "sd")
            ]
        else:
            columns.append([name, *cells])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_inert, row) for row in zip(*columns, strict=True))
    return text.getvalue()
