"""Leave-one-out test of each galaxy's geometric distance against the modulus that the other data predict."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import ndtr

from simulator.model.description import Model
from simulator.model.moduli import correlation_of, measured_moduli
from validation.findings import Finding, finding
from validation.outcome import Json, Outcome

# Limits on the smallest p-value times the number of distances. A prediction's tails are heavier than a Gaussian's,
# since it rests on Z_W times a metallicity, so only 4σ is called gross.
GROSS = 0.0001
MILD = 0.02
_MAX_PREDICTION_SD = 0.3  # mag; a less precise prediction could not reveal a wrong distance

Draws = Mapping[str, np.ndarray]


def _compare_modulus(model: Model, anchor: str, draws: Draws) -> Json:
    """Return an anchor's stated and predicted moduli, and the z-score of their difference.

    If the geometric errors are correlated, the anchor's error is conditioned on the other anchors' errors in each draw.
    """
    measured = measured_moduli(model)
    means, errors = np.array([model.parameters[name].normal for name in measured.values()]).T
    precision = np.linalg.inv(correlation_of(model) * np.outer(errors, errors))
    index = list(measured).index(anchor)
    offsets = np.column_stack([draws[name] for name in measured.values()]) - means
    difference = offsets @ precision[index] / precision[index, index]
    significance = difference.mean() / np.sqrt(difference.var() + 1 / precision[index, index])
    predicted = draws[measured[anchor]]
    return {
        "stated": {"mean": model.geometric[anchor].modulus, "sd": model.geometric[anchor].modulus_err},
        "predicted": {"mean": float(predicted.mean()), "sd": float(predicted.std())},
        "significance": float(significance),
    }


def _conflict_message(anchor: str, row: Json, shares_its_error: bool) -> str:
    stated = row["stated"]
    predicted = row["predicted"]
    reason = ", allowing for the error that the distances share" if shares_its_error else ""
    return (
        f"The stated modulus of {anchor} is {stated['mean']:.3f} ± {stated['sd']:.3f}, and the other populations "
        f"predict {predicted['mean']:.3f} ± {predicted['sd']:.3f} ({row['significance']:+.1f}σ{reason})."
    )


def check_geometry(model: Model, without: Callable[[str], tuple[Draws, float]]) -> Outcome:
    """Test each geometric distance against the prediction of a fit that leaves that distance out.

    `without(anchor)` returns the posterior draws and the log evidence of that fit.
    """
    if not (anchors := list(measured_moduli(model))):
        return Outcome({})
    rows = {}
    evidence = {}
    for anchor in anchors:
        draws, evidence[anchor] = without(anchor)
        rows[anchor] = _compare_modulus(model, anchor, draws)
    outcome = Outcome({}, {"geometric_distances": rows})
    checked = [anchor for anchor, row in rows.items() if row["predicted"]["sd"] < _MAX_PREDICTION_SD]
    if unchecked := [anchor for anchor in anchors if anchor not in checked]:
        outcome.notes.append(f"Nothing else in the fit can check the distance of {', '.join(unchecked)}.")
    if not checked:
        outcome.findings.append(Finding("geometry", "not run"))
        return outcome
    p_values = {anchor: 2 * len(checked) * ndtr(-abs(rows[anchor]["significance"])) for anchor in checked}
    # If several distances are in gross conflict, blame the one without which the rest agree best.
    worst, *others = sorted(checked, key=lambda anchor: (max(p_values[anchor], GROSS), -evidence[anchor]))
    fails = p_values[worst] < GROSS and model.misfit == "fail"
    if p_values[worst] < MILD:
        is_shared = bool(np.count_nonzero(correlation_of(model)[anchors.index(worst)]) > 1)
        message = _conflict_message(worst, rows[worst], is_shared)
        data = "magnitudes and metallicities of the stars in" if model.has_stars else "published moduli that rest on"
        message += f" Check the stated modulus, and the {data} {worst}."
        if also_discrepant := [anchor for anchor in others if p_values[anchor] < MILD]:
            message += f" That one distance may also explain the conflict found for {', '.join(also_discrepant)}."
        (outcome.problems if fails else outcome.warnings).append(message)
    value = f"{abs(rows[worst]['significance']):.1f}σ, p = {np.clip(p_values[worst], 1e-99, 1):.2g}"
    limit = f"p ≥ {GROSS if fails else MILD}"
    outcome.findings.append(finding("geometry", not fails, value, limit, doubtful=p_values[worst] < MILD))
    return outcome
