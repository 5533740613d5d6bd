"""A result's summary, with and without what its robustness check found."""

from cepheid_sbi.report.inherited import without_inherited
from validation.findings import Finding
from validation.of_fits.consistency.verdict import systematics_of
from validation.outcome import Json

_PREFIX = "Robustness: "


def is_check_of(check: Json, result: Json) -> bool:
    fitted = result["parameters"]
    same_estimates = all(fitted.get(name, {}).get("mean") == row["mean"] for name, row in check["parameters"].items())
    return check.get("check") == "robustness" and check["inputs"] == result["inputs"] and same_estimates


def without_robustness(summary: Json) -> Json:
    """Return the summary as the fit left it, with only the systematic errors of the conflicts in its sample."""
    if "systematics" not in summary:
        return summary
    own = {key: [text for text in summary[key] if not text.startswith(_PREFIX)] for key in ("problems", "warnings")}
    summary = {key: value for key, value in summary.items() if key != "systematics"} | own
    of_conflicts = systematics_of(summary.get("consistency", {}))
    return summary | {"passed": not own["problems"]} | ({"systematics": of_conflicts} if of_conflicts else {})


def with_robustness(summary: Json, check: Json) -> Json:
    summary = without_robustness(summary)
    check = without_inherited(check)
    verdict: Json = {}
    for key in ("problems", "warnings"):
        said = summary.get(key, [])
        verdict[key] = said + [_PREFIX + text for text in check[key] if text not in said]
    older = [Finding("model_check", "not run").as_json()]
    replaced = {"robustness", *(row["name"] for row in check["checks"])}
    verdict["checks"] = [row for row in summary.get("checks", older) if row["name"] not in replaced] + check["checks"]
    errors = {key: check[key] for key in ("consistency", "systematics") if key in check}
    return summary | verdict | errors | {"passed": not verdict["problems"]}
