"""The verdict on a sample's conflicts, which a fit and its robustness check share."""

from collections.abc import Iterator, Mapping

import numpy as np

from simulator.model.description import Model
from validation.findings import Finding, finding
from validation.outcome import Json, Outcome

GROSS = 5.0  # a larger ratio of total to statistical error fails the result
SIGNIFICANT = 0.05  # a conflict gives a warning if its p-value times the number of tests is smaller
CONFLICTS = "Conflicts in the sample"  # a line in the budget of systematic errors
_MAX_GRADIENT_WEIGHT = 0.8  # above this fraction of the weight, a note says that Z_W rests on the gradient
_MIN_REMOVED = 0.25  # the fraction of the conflict's χ² that a term must remove to be suggested
_MAX_SUGGESTED = 3
_WHICH_SOURCE = "The data cannot show which source is right, so apply the offset to the source that you trust less."


def fits_of(consistency: Json) -> dict[str, Json]:
    """Return every fit that a systematic error can come from, by its label."""
    return consistency["halves"] | consistency["terms"] | consistency["likelihoods"]


def suggested_terms(consistency: Json) -> dict[str, Json]:
    """Return the few missing terms that would remove most of the conflict, best first."""
    useful = [item for item in consistency["terms"].items() if item[1].get("removes", 0.0) >= _MIN_REMOVED]
    return dict(useful[:_MAX_SUGGESTED])


def suggested_lines(consistency: Json) -> list[str]:
    """Return the suggested terms as lines of a model file, each under a comment."""
    lines = []
    for label, term in suggested_terms(consistency).items():
        lines.append(f"# {' '.join(label.split())}, for {term['removes']:.0%} of the conflict")
        lines += [f"# {_WHICH_SOURCE}"] * term["sets_a_scale"] + term["lines"]
    return lines


def systematics_of(consistency: Json) -> Json:
    """Return a summary's `systematics` if the conflicts leave any systematic error, and otherwise nothing."""
    total = {name: row["systematic"] for name, row in consistency.get("errors", {}).items()}
    return {"shifts": {CONFLICTS: total}, "total": total, "rule": consistency["rule"]} if any(total.values()) else {}


def covered_labels(consistency: Json) -> list[str]:
    """Return any column of labels whose offset is the sample's main conflict, and so is in its systematic error."""
    return list(consistency.get("terms", {}).get(consistency.get("conflict"), {}).get("labels", ()))


def is_gross(consistency: Json) -> bool:
    """Return whether the conflicts are too large for a systematic error to cover."""
    return bool(consistency) and consistency["inflation"]["factor"] > GROSS


def with_systematic_errors(
    draws: Mapping[str, np.ndarray], consistency: Json, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return the draws with each coefficient's systematic error added as independent normal noise."""
    noise = {name: row["systematic"] for name, row in consistency.get("errors", {}).items() if row["systematic"]}
    return {name: rng.normal(values, noise[name]) if name in noise else values for name, values in draws.items()}


def _describe_conflict(consistency: Json) -> str:
    """Say what the most significant conflict is, and which coefficient's error grows most."""
    label = consistency["conflict"]
    description = f"The data prefer a model with {label[0].lower()}{label[1:]}"
    if label in consistency["halves"]:
        description = f"The two halves of the sample, split by {consistency['halves'][label]['split']}, disagree"
    elif label in consistency["likelihoods"]:
        description = "The conditional likelihood disagrees with the forward likelihood"
    p_value = max(fits_of(consistency)[label]["p_value"], 1e-99)
    inflation = consistency["inflation"]
    return (
        f"{description} (p = {p_value:.1g}). The total errors are up to {inflation['factor']:.1f} times the "
        f"statistical errors, with the largest ratio for {inflation['coefficient']}."
    )


def _remedy(consistency: Json) -> str:
    if consistency["conflict"] in consistency["likelihoods"]:
        return 'Check the selection cuts, or use likelihood = "conditional".'
    for label, term in suggested_terms(consistency).items():
        if term["sets_a_scale"]:
            return f"An offset between the sources would remove {term['removes']:.0%} of the conflict. {_WHICH_SOURCE}"
        if label == consistency["conflict"]:
            return "Add that term to the model to remove the conflict."
        return f"{label} would remove {term['removes']:.0%} of the conflict."
    return "No term that was tried removes the conflict. Check the stars' pulsation modes, photometry and parallaxes."


def _metallicity_notes(parts: Json) -> Iterator[str]:
    if parts and parts["gradient_weight"] > _MAX_GRADIENT_WEIGHT:
        yield (
            f"Z_W rests on the radial gradient alone, which has {parts['gradient_weight']:.0%} of the weight. Anything "
            "else that changes from the inner to the outer Galaxy is confounded with Z_W."
        )


def judge_consistency(consistency: Json, model: Model) -> Outcome:
    """Fail a gross conflict, warn of a significant one, and note one that may be due to chance."""
    if not consistency:
        warning = "The halves of the sample were not compared, since the search for the posterior's mode failed."
        return Outcome(
            {}, warnings=[warning], findings=[Finding("consistency", "not run", "no mode was found", reason="no_mode")]
        )
    outcome = Outcome({}, notes=list(_metallicity_notes(consistency["Z_W_parts"])))
    if not (consistency["halves"] or consistency["conflict"]):
        outcome.findings.append(Finding("consistency", "not run", "too few stars"))
        return outcome
    tests = len(consistency["halves"]) / 2 + len(consistency["terms"]) + len(consistency["likelihoods"])
    conflict = fits_of(consistency).get(consistency["conflict"])
    if is_gross(consistency):
        (outcome.problems if model.misfit == "fail" else outcome.warnings).append(
            f"{_describe_conflict(consistency)} The conflict is too large for a systematic error to cover. "
            f"{_remedy(consistency)}"
        )
    elif conflict and conflict["p_value"] * tests < SIGNIFICANT:
        outcome.warnings.append(f"{_describe_conflict(consistency)} Quote the total errors. {_remedy(consistency)}")
    elif conflict:
        outcome.notes.append(
            f"{_describe_conflict(consistency)} Given the number of tests, this conflict may be due to chance, but it "
            "still counts towards the systematic error."
        )
    value = f"total error {consistency['inflation']['factor']:.1f} × statistical"
    limit = f"≤ {GROSS:g} ×"
    if conflict and outcome.warnings and not is_gross(consistency):
        value = f"p = {max(conflict['p_value'] * tests, 1e-99):.2g}"
        limit = f"≥ {SIGNIFICANT}"
    outcome.findings.append(finding("consistency", not outcome.problems, value, limit, doubtful=outcome.warnings))
    return outcome
