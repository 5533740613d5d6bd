"""The verdict on a sample's conflicts, which a fit and its robustness check share."""

from collections.abc import Iterator, Mapping

import numpy as np

from simulator.model.description import Model
from validation.findings import Finding, finding
from validation.outcome import AT_SOLAR_IRON, Json, Outcome

GROSS = 5.0  # a total error of more statistical errors than this fails the result
SIGNIFICANT = 0.05  # a limit on a conflict's p-value times the number of tests, under which it is a warning
CONFLICTS = "Conflicts in the sample"  # their line in the budget of systematic errors
_GRADIENT_ALONE = 0.8  # the gradient's share of the weight, above which Z_W is said to rest on it
_WORTH_ADDING = 0.25  # the share of the conflict that a term must remove to be suggested
_MOST_SUGGESTED = 3


def fits_of(consistency: Json) -> dict[str, Json]:
    """Return every fit that a systematic error can come from, by its label."""
    return consistency["halves"] | consistency["terms"] | consistency["likelihoods"]


def suggested_terms(consistency: Json) -> dict[str, Json]:
    """Return the few missing terms that would remove most of the conflict, best first."""
    useful = [item for item in consistency["terms"].items() if item[1].get("removes", 0.0) >= _WORTH_ADDING]
    return dict(useful[:_MOST_SUGGESTED])


def systematics_of(consistency: Json) -> Json:
    """Return a summary's `systematics` if the conflicts leave any systematic error, and otherwise nothing."""
    total = {name: own["systematic"] for name, own in consistency.get("errors", {}).items()}
    return {"shifts": {CONFLICTS: total}, "total": total, "rule": consistency["rule"]} if any(total.values()) else {}


def _growth(errors: Json) -> float:
    return errors["total"] / errors["statistical"]


def widened_draws(draws: Mapping[str, np.ndarray], consistency: Json) -> dict[str, np.ndarray]:
    """Return the draws with each coefficient's spread stretched from its statistical error to its total one."""
    growths = {name: _growth(own) for name, own in consistency.get("errors", {}).items() if own["systematic"]}
    return {
        name: values.mean() + growths[name] * (values - values.mean()) if name in growths else values
        for name, values in draws.items()
    }


def _in_words(consistency: Json, name: str) -> str:
    """Say which fit moves a coefficient, and how far."""
    errors = consistency["errors"][name]
    label = errors["source"]
    row = fits_of(consistency)[label]["parameters"][name]
    where = f"with {label[0].lower()}{label[1:]}"
    if label in consistency["halves"]:
        where = f"between the halves in {consistency['halves'][label]['split']}"
    elif label in consistency["likelihoods"]:
        where = "with the conditional likelihood"
    return (
        f"{name} changes {where}, by {abs(row['significance']):.1f} times what chance gives. Its total error is "
        f"{_growth(errors):.1f} times its statistical one."
    )


def _remedy(consistency: Json) -> str:
    for label, term in suggested_terms(consistency).items():
        return f"{label} would remove {term['removes']:.0%} of the conflict."
    return "No term that was tried removes the conflict. Check the stars' modes, photometry and parallaxes."


def _of_the_metallicity(parts: Json) -> Iterator[str]:
    if parts and parts["gradient_weight"] > _GRADIENT_ALONE:
        yield (
            f"Z_W rests on the radial gradient alone, which has {parts['gradient_weight']:.0%} of the weight. Anything "
            "else that changes from the inner to the outer Galaxy goes into it too."
        )


def judge_consistency(consistency: Json, model: Model) -> Outcome:
    """Fail a gross conflict, warn of a significant one, and note one that chance could well have made."""
    if not consistency:
        warning = "The halves of the sample were not compared, since the search for the posterior's mode failed."
        return Outcome({}, warnings=[warning], findings=[Finding("consistency", "not run")])
    outcome = Outcome({}, notes=list(_of_the_metallicity(consistency["Z_W_parts"])))
    errors = {name: own for name, own in consistency["errors"].items() if name != AT_SOLAR_IRON}
    worst = max(errors, key=lambda name: _growth(errors[name]))
    growth = _growth(errors[worst])
    tests = len(consistency["halves"]) / 2 + len(consistency["terms"])
    conflict = fits_of(consistency).get(consistency["conflict"], {})
    is_significant = growth > GROSS or conflict.get("p_value", 1.0) * tests < SIGNIFICANT
    fails = growth > GROSS and model.misfit == "fail"
    if fails:
        outcome.problems.append(
            f"The sample conflicts with itself too much for a systematic error to cover: "
            f"{_in_words(consistency, worst)} {_remedy(consistency)}"
        )
    elif is_significant:
        outcome.warnings.append(
            f"The sample conflicts with itself, and the systematic errors allow for that: "
            f"{_in_words(consistency, worst)} {_remedy(consistency)}"
        )
    elif errors[worst]["source"]:
        outcome.notes.append(
            f"{_in_words(consistency, worst)} Among so many tests that may be chance, but it is counted all the same."
        )
    value = f"total error {growth:.1f} × statistical"
    outcome.findings.append(finding("consistency", not fails, value, f"≤ {GROSS:g} ×", doubtful=is_significant))
    return outcome
