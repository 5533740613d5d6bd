"""Adding a robustness check's verdict and systematic errors to a result's summary, and removing them again."""

from cepheid_sbi.report.inherited import without_inherited
from cepheid_sbi.report.verdict import stored_checks
from validation.of_fits.consistency.verdict import systematics_of
from validation.outcome import Json

_ADDED = "robustness_messages"  # the key, among the diagnostics, of the problems and warnings that the check added
_EARLIER_PREFIX = "Robustness: "  # identifies those messages in older results, which lack the key _ADDED


def is_check_of(check: Json, result: Json) -> bool:
    """Return whether `check` is the summary of a robustness check of the result with the summary `result`."""
    fitted = result["parameters"]
    same_estimates = all(fitted.get(name, {}).get("mean") == row["mean"] for name, row in check["parameters"].items())
    return check.get("check") == "robustness" and check["inputs"] == result["inputs"] and same_estimates


def without_robustness(summary: Json) -> Json:
    """Return the summary as the fit left it, with only the systematic errors from conflicts in the sample."""
    if "systematics" not in summary:
        return summary
    diagnostics = dict(summary["diagnostics"])
    messages = (*summary["problems"], *summary["warnings"])
    added = diagnostics.pop(_ADDED, [text for text in messages if text.startswith(_EARLIER_PREFIX)])
    remaining = {key: [text for text in summary[key] if text not in added] for key in ("problems", "warnings")}
    summary = (
        {key: value for key, value in summary.items() if key != "systematics"}
        | remaining
        | {"diagnostics": diagnostics}
    )
    conflict_errors = systematics_of(summary.get("consistency", {}))
    return (
        summary | {"passed": not remaining["problems"]} | ({"systematics": conflict_errors} if conflict_errors else {})
    )


def with_robustness(summary: Json, check: Json) -> Json:
    """Return the summary with a robustness check's messages, checks and systematic errors, replacing earlier ones."""
    summary = without_robustness(summary)
    check = without_inherited(check)
    verdict: Json = {}
    added = []
    for key in ("problems", "warnings"):
        existing = summary.get(key, [])
        new = [f"Robustness: {text}" for text in check[key] if text not in existing]
        verdict[key] = existing + new
        added += new
    verdict["diagnostics"] = summary["diagnostics"] | {_ADDED: added}
    replaced = {"robustness", *(row["name"] for row in check["checks"])}
    verdict["checks"] = [row for row in stored_checks(summary) if row["name"] not in replaced] + check["checks"]
    errors = {key: check[key] for key in ("consistency", "systematics") if key in check}
    return summary | verdict | errors | {"passed": not verdict["problems"]}
