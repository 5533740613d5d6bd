"""The part of a verdict that a result inherits from the fits that it was computed from."""

import math
from collections.abc import Mapping

from cepheid_sbi.report import verdict
from validation.findings import finding
from validation.of_fits.consistency.verdict import CONFLICTS
from validation.outcome import Json, Outcome


def from_fits(summaries: Mapping[str, Json], *, must_pass: bool, tests_network: bool = False) -> Outcome:
    """Return the failures, warnings and reasons not to quote that a result inherits from the fits in `summaries`.

    Each key names its fit at the start of a sentence. A failed fit is a problem if `must_pass`, and otherwise a
    warning. With `tests_network`, the caller is itself validating a raw network, so `verdict.RAW` is not inherited.
    """
    failed = [label for label, summary in summaries.items() if not summary["passed"]]
    failures = [f"{label} did not pass its own checks." for label in failed]
    labels_by_reason: dict[str, list[str]] = {}
    labels_by_warning: dict[str, list[str]] = {}
    findings = []
    for label, summary in summaries.items():
        reservations = [item for item in verdict.reservations(summary) if not (tests_network and item is verdict.RAW)]
        for reservation in reservations:
            labels_by_reason.setdefault(reservation.reason, []).append(label)
        for warning in summary.get("warnings", ()):
            labels_by_warning.setdefault(warning, []).append(label)
        state = "failed" if label in failed else "not for quoting" if reservations else ""
        doubtful = state or summary.get("warnings")
        row = finding("source", not (must_pass and label in failed), state, "", doubtful=doubtful)
        findings.append(row._replace(part=label if len(summaries) > 1 else ""))
    reasons = [f"{' and '.join(labels)}: {reason}" for reason, labels in labels_by_reason.items()]
    warnings = [f"{' and '.join(labels)}: {warning}" for warning, labels in labels_by_warning.items()]
    problems, warnings = (failures, warnings) if must_pass else ([], failures + warnings)
    record = {"failed": failed, "not_for_quoting": failures + reasons, "messages": problems + warnings}
    return Outcome({}, {verdict.INHERITED: record}, problems, warnings=warnings, findings=findings)


def from_calibration(summary: Json) -> Outcome:
    """Return the verdict that a distance or an H0 inherits from the calibration with this summary."""
    outcome = from_fits({"The calibration": summary}, must_pass=True)
    shifts = summary.get("systematics", {}).get("shifts", {})
    if excluded := math.hypot(*(shift.get("M_W", 0.0) for line, shift in shifts.items() if line != CONFLICTS)):
        outcome.notes.append(
            f"The errors exclude the zero-point's systematic error from other choices of model, {excluded:.3f} mag."
        )
    return outcome


def without_inherited(summary: Json) -> Json:
    """Return a check's summary without the failures and warnings that it copied from the fits it examined."""
    diagnostics = dict(summary["diagnostics"])
    messages = diagnostics.pop(verdict.INHERITED, {}).get("messages", ())
    remaining = {key: [text for text in summary[key] if text not in messages] for key in ("problems", "warnings")}
    rows = [row for row in summary["checks"] if row["name"] != "source"]
    return summary | remaining | {"passed": not remaining["problems"], "checks": rows, "diagnostics": diagnostics}
