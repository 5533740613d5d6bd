"""The verdict in words, and the table of checks that it rests on."""

import textwrap
from collections.abc import Sequence

from cepheid_sbi.report import tables
from simulator.catalogue import as_note
from validation.findings import NO_COLOUR, Finding
from validation.outcome import Json

_MOST_LINES = 12


def in_brief(summary: Json) -> str:
    if not summary["passed"]:
        return "Failed."
    if summary.get("inconclusive"):
        mocks = summary["diagnostics"]["mocks"]
        needed = summary["mocks_needed"]
        return f"The check is inconclusive: {mocks:,} mocks are too few to tell. Use at least {needed:,}."
    if _is_a_posterior(summary) and _model_status(summary) == "not checked":
        return "Passed, but the model was not checked."
    return "Passed, with warnings." if summary.get("warnings") else "Passed."


def _is_a_posterior(summary: Json) -> bool:
    return "model_check" in summary or ("engine" in summary and "check" not in summary)


def _model_status(summary: Json) -> str:
    return str(summary.get("model_check", {}).get("status", "not checked"))


def meaning(summary: Json) -> str:
    """Whether the numbers can be quoted, and why."""
    is_unchecked = any(row["name"] == "reddening" and row["value"] == NO_COLOUR for row in checks(summary))
    return _of_the_numbers(summary) + (" Reddening could not be checked." if is_unchecked and summary["passed"] else "")


def _of_the_numbers(summary: Json) -> str:
    if not _is_a_posterior(summary):
        return (
            " ".join(summary.get("conclusions", ()))
            if summary["passed"]
            else "Do not rely on what was checked, for the reasons below."
        )
    if not summary["passed"]:
        return "Do not quote these numbers, for the reasons below."
    if _model_status(summary) == "not checked":
        return "These numbers are right only if the model is. Check it before you quote them."
    if _model_status(summary) == "gross misfit":
        return "The model does not describe these stars, so quote these numbers only to show its bias."
    names = {row["name"] for row in checks(summary)}
    if "overtones" in names:
        return "Do not quote these numbers until you know the stars' modes: in a small sample, no check can tell."
    if "covariance" in names:
        return "These numbers serve to compare models, but are not for quoting: the covariance is approximate."
    if summary.get("engine") == "npe":
        return (
            "These are the network's own numbers. Quote them once it has passed a coverage test, or agrees with NUTS."
        )
    if "systematics" in summary:
        return "These numbers can be quoted, with their systematic errors and any warnings below."
    if summary.get("warnings"):
        return "These numbers can be quoted, together with the warnings below."
    return "These numbers can be quoted: the posterior was sampled well, and the model describes the stars."


def checks(summary: Json) -> list[Json]:
    """A result from before summaries listed their checks had no check of its model."""
    older = [Finding("model_check", "not run").as_json()] if _is_a_posterior(summary) else []
    return [
        row | {"asks": f"{row['part']}: {row['asks']}" if row["part"] else row["asks"]}
        for row in summary.get("checks", older)
    ]


def routine_notes(summary: Json) -> list[str]:
    shown = set(map(as_note, summary.get("warnings", ())))
    return [note for note in summary["notes"] if note not in shown]


def _wrapped(line: str) -> str:
    return textwrap.fill(line, 110, subsequent_indent="  ", break_on_hyphens=False)


def _listed(label: str, lines: list[str]) -> list[str]:
    more = [f"... and {len(lines) - _MOST_LINES} more, in summary.json."] if len(lines) > _MOST_LINES else []
    return [_wrapped(f"{label}: {line}") for line in lines[:_MOST_LINES] + more]


def as_text(table: tables.Table, summary: Json, further: Sequence[tables.Table] = ()) -> str:
    rows = checks(summary)
    cells: list[list[tables.Cell]] = [[row[key] for key in ("status", "asks", "value", "limit")] for row in rows]
    advice = dict.fromkeys(row["advice"] for row in rows if row["status"] == "failed")
    equation = table.equation
    paragraphs = [
        [
            _wrapped(f"{in_brief(summary)} {meaning(summary)}"),
            *_listed("FAILED", summary["problems"]),
            *_listed("Warning", summary.get("warnings", [])),
        ],
        [*tables.aligned(tables.Table(["Result", "Check", "Value", "Limit"], cells)), *_listed("To do", list(advice))]
        if rows
        else [],
        [equation.headline, _wrapped(str(equation)), _wrapped(equation.advice)] if equation else [],
        *([*tables.aligned(own), _wrapped(own.caption)] for own in (table, *further)),
        [
            ", ".join(f"{key} {value}" for key, value in tables.headline(summary)),
            *_listed("Note", routine_notes(summary)),
        ],
    ]
    texts = ("\n".join(line.rstrip() for line in lines if line) for lines in paragraphs)
    return "\n\n".join(filter(None, texts))
