"""The verdict on a result in words, and the table of checks that the verdict rests on."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from cepheid_sbi.report import tables
from simulator.catalogue import as_note
from validation.findings import CHECKS, Finding
from validation.of_fits.consistency.verdict import is_gross, suggested_lines
from validation.outcome import Json

INHERITED = "inherited"  # the key, among a summary's diagnostics, of the verdicts inherited from underlying fits
HOW_TO_ADD = (
    'To add a term, put its lines in a new model file after the line extends = "YOUR-MODEL.toml", and fit again.'
)
_MAX_LINES = 12
_MAX_CHECKS_NAMED = 4  # failed checks in a caveat
_METHOD_CHECKS = ("bias", "coverage", "predictive")  # checks whose numbers stay quotable even if the check fails
_NOT_FOR_QUOTING = "These numbers are not for quoting."
_EARLIER_REASONS = {"no colour": "no_colour", "no mode was found": "no_mode"}  # by value, for rows stored without one


class Reservation(NamedTuple):
    """A reason not to quote a posterior that passed its checks, with advice for the author."""

    reason: str
    advice: str


_UNCHECKED = Reservation(
    "The model was not checked against the stars.",
    "These numbers are right only if the model is right. Check the model before you quote them.",
)
_MISFIT = Reservation(
    "The model does not describe the stars.",
    "The model does not describe these stars, so quote these numbers only to show the model's bias.",
)
_UNCOMPARED = Reservation(
    "The halves of the sample could not be compared.",
    "These numbers lack their systematic errors. Narrow the priors or simplify the model before you quote them.",
)
_CONFLICT = Reservation(
    "The sample has a gross internal inconsistency.",
    "The sample has a gross internal inconsistency under this model, so quote these numbers only to show the "
    "model's bias.",
)
_BY_CHECK = {  # the checks for which even a warning makes a result not for quoting
    "overtones": Reservation(
        "The stars' pulsation modes are not known.",
        "Do not quote these numbers until you know the stars' modes: in a small sample, no check can tell.",
    ),
    "covariance": Reservation(
        "The covariance beyond the Milky Way is approximate.",
        "These numbers serve to compare models, but are not for quoting: the covariance is approximate.",
    ),
}
RAW = Reservation(
    "The raw network must first pass a coverage test or agree with NUTS.",
    "These numbers come from the raw network, without reweighting. Quote them once the network has passed a coverage "
    "test, or agrees with NUTS.",
)


def in_brief(summary: Json) -> str:
    """Return the short form of the verdict: whether the summary passed, and with what qualification."""
    if not summary["passed"]:
        return "Failed."
    if summary.get("inconclusive"):
        mocks = summary["diagnostics"]["mocks"]
        needed = summary["mocks_needed"]
        return f"The check is inconclusive: {mocks:,} mocks are too few to tell. Use at least {needed:,}."
    if failed := _inherited(summary, "failed"):
        return f"Rests on {'a fit' if len(failed) == 1 else f'{len(failed)} fits'} that failed."
    if _inherited(summary, "not_for_quoting"):
        return "Passed, but rests on a fit that is not for quoting."
    if _UNCHECKED in reservations(summary):
        return "Passed, but the model was not checked."
    return "Passed, with warnings." if summary.get("warnings") else "Passed."


def _is_a_posterior(summary: Json) -> bool:
    return "model_check" in summary or ("engine" in summary and "check" not in summary)


def _inherited(summary: Json, key: str) -> list[str]:
    return list(summary["diagnostics"].get(INHERITED, {}).get(key, ()))


def reservations(summary: Json) -> list[Reservation]:
    """Return the reasons, other than a failed check, not to quote a posterior. The most serious comes first."""
    if not _is_a_posterior(summary):
        return []
    status = summary.get("model_check", {}).get("status", "not checked")
    names = {row["name"] for row in checks(summary) if row["status"] in ("warning", "failed")}
    applies = {_UNCHECKED: status == "not checked", _MISFIT: status == "gross misfit"}
    applies |= {reservation: name in names for name, reservation in _BY_CHECK.items()}
    applies[_UNCOMPARED] = any(row["reason"] == "no_mode" for row in checks(summary))
    applies[_CONFLICT] = is_gross(summary.get("consistency", {}))
    applies[RAW] = summary.get("engine") == "npe"
    return [reservation for reservation, is_true in applies.items() if is_true]


def caveat(summary: Json) -> str:
    """Return the sentences that every file with this summary's numbers must carry, or "" if those can be quoted.

    The wording has no commas, so that a program which splits a CSV file on them still reads it.
    """
    reasons = [*(reservation.reason for reservation in reservations(summary)), *_inherited(summary, "not_for_quoting")]
    if summary["passed"]:
        if summary.get("inconclusive"):
            return "This check is inconclusive: it had too few mocks."
        return " ".join([_NOT_FOR_QUOTING, *reasons]) if reasons else ""
    opening = "This check failed."
    if summary.get("check") not in _METHOD_CHECKS:
        opening = "These numbers failed their checks and are not for quoting."
    failed = [row["asks"] for row in checks(summary) if row["status"] == "failed" and row["name"] != "source"]
    more = [f"(And {len(failed) - _MAX_CHECKS_NAMED} more.)"] if len(failed) > _MAX_CHECKS_NAMED else []
    return " ".join(
        [opening, *reasons, *([f"Failed: {'; '.join(failed[:_MAX_CHECKS_NAMED])}.", *more] if failed else [])]
    )


def meaning(summary: Json) -> str:
    """Return the sentences that say whether the summary's numbers can be quoted, and why."""
    is_unchecked = any(row["reason"] == "no_colour" for row in checks(summary))
    return _quoting_advice(summary) + (" Reddening could not be checked." if is_unchecked and summary["passed"] else "")


def _quoting_advice(summary: Json) -> str:
    if not _is_a_posterior(summary):
        if not summary["passed"]:
            return "Do not rely on what was checked, for the reasons below."
        inherited = caveat(summary) if _inherited(summary, "not_for_quoting") else ""
        return " ".join(filter(None, [inherited, *summary.get("conclusions", ())]))
    if not summary["passed"]:
        return "Do not quote these numbers, for the reasons below."
    if applicable := reservations(summary):
        return applicable[0].advice
    if "systematics" in summary:
        return "These numbers can be quoted, with their systematic errors and any warnings below."
    if summary.get("warnings"):
        return "These numbers can be quoted, together with the warnings below."
    return "These numbers can be quoted: the posterior was sampled well, and the model describes the data."


def stored_checks(summary: Json) -> list[Json]:
    """Return the summary's checks. A posterior from before they were listed gets a model check that was not run."""
    return summary.get("checks", [Finding("model_check", "not run").as_json()] if _is_a_posterior(summary) else [])


def checks(summary: Json) -> list[Json]:
    """Return the summary's checks, with their current titles under the key "asks"."""
    rows = []
    for row in stored_checks(summary):
        title = CHECKS[row["name"]].title if row["name"] in CHECKS else row["asks"]
        title = f"{row['part']}: {title}" if row["part"] else title
        rows.append({"reason": _EARLIER_REASONS.get(row["value"], "")} | row | {"asks": title})
    return rows


def has_budget(summary: Json) -> bool:
    """Return whether a result's systematic errors include those of its robustness check."""
    return any(row["name"] == "robustness" and row["status"] != "not run" for row in checks(summary))


def _suggested_terms(summary: Json) -> list[str]:
    """Return model-file lines for the terms that would remove a conflict, if the consistency check reports one."""
    is_reported = any(
        row["name"] == "consistency" and row["status"] in ("warning", "failed") for row in checks(summary)
    )
    if not (is_reported and "consistency" in summary and (lines := suggested_lines(summary["consistency"]))):
        return []
    return [_wrapped(f"These terms would help. {HOW_TO_ADD}"), *(f"  {line}" for line in lines)]


def routine_notes(summary: Json) -> list[str]:
    """Return the summary's notes, without those that are already shown as warnings."""
    shown = set(map(as_note, summary.get("warnings", ())))
    return [note for note in summary["notes"] if note not in shown]


def _wrapped(line: str) -> str:
    return textwrap.fill(line, 110, subsequent_indent="  ", break_on_hyphens=False)


def _listed(label: str, lines: list[str]) -> list[str]:
    more = [f"... and {len(lines) - _MAX_LINES} more, in summary.json."] if len(lines) > _MAX_LINES else []
    return [_wrapped(f"{label}: {line}") for line in lines[:_MAX_LINES] + more]


def as_text(table: tables.Table, summary: Json, further: Sequence[tables.Table] = ()) -> str:
    """Return the verdict, the checks, `table` and any `further` tables as text for a terminal."""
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
        _suggested_terms(summary),
        [equation.headline, _wrapped(str(equation)), _wrapped(equation.advice)] if equation else [],
        *([*tables.aligned(shown), _wrapped(shown.caption)] for shown in (table, *further)),
        [
            ", ".join(f"{key} {value}" for key, value in tables.headline(summary)),
            *_listed("Note", routine_notes(summary)),
        ],
    ]
    texts = ("\n".join(line.rstrip() for line in lines if line) for lines in paragraphs)
    return "\n\n".join(filter(None, texts))
