"""A result's summary, with and without what its robustness check found."""

from cepheid_sbi.report.inherited import without_inherited
from validation.findings import Finding
from validation.outcome import Json

_PREFIX = "Robustness: "


def is_check_of(check: Json, result: Json) -> bool:
    fitted = result["parameters"]
    same_estimates = all(fitted.get(name, {}).get("mean") == row["mean"] for name, row in check["parameters"].items())
    return check.get("check") == "robustness" and check["inputs"] == result["inputs"] and same_estimates


def without_robustness(summary: Json) -> Json:
    """As the fit left it."""
    if "systematics" not in summary:
        return summary
    own = {key: [text for text in summary[key] if not text.startswith(_PREFIX)] for key in ("problems", "warnings")}
    return (
        {key: value for key, value in summary.items() if key != "systematics"} | own | {"passed": not own["problems"]}
    )


def with_robustness(summary: Json, check: Json) -> Json:
    summary = without_robustness(summary)
    check = without_inherited(check)
    problems = summary["problems"] + [_PREFIX + text for text in check["problems"]]
    warnings = summary.get("warnings", []) + [_PREFIX + text for text in check["warnings"]]
    older = [Finding("model_check", "not run").as_json()]
    rows = [row for row in summary.get("checks", older) if row["name"] != "robustness"] + check["checks"]
    verdict = {"passed": not problems, "problems": problems, "warnings": warnings, "checks": rows}
    return summary | verdict | {"systematics": check["systematics"]}
