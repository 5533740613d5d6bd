"""Does each geometric distance agree with the modulus that everything else predicts for its galaxy?"""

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
_UNCHECKED = 0.3  # mag; a prediction this loose could expose nothing

Draws = Mapping[str, np.ndarray]


def _compared(model: Model, anchor: str, draws: Draws) -> Json:
    """An error that it shares moves its measurement with the other anchors', as the draws have those."""
    measured = measured_moduli(model)
    means, errors = np.array([model.parameters[name].normal for name in measured.values()]).T
    precision = np.linalg.inv(correlation_of(model) * np.outer(errors, errors))
    place = list(measured).index(anchor)
    offsets = np.column_stack([draws[name] for name in measured.values()]) - means
    gap = offsets @ precision[place] / precision[place, place]
    significance = gap.mean() / np.sqrt(gap.var() + 1 / precision[place, place])
    predicted = draws[measured[anchor]]
    return {
        "stated": {"mean": model.geometric[anchor].modulus, "sd": model.geometric[anchor].modulus_err},
        "predicted": {"mean": float(predicted.mean()), "sd": float(predicted.std())},
        "significance": float(significance),
    }


def _in_words(anchor: str, row: Json, shares_its_error: bool) -> str:
    stated = row["stated"]
    predicted = row["predicted"]
    reason = ", allowing for the error that the distances share" if shares_its_error else ""
    return (
        f"The stated modulus of {anchor} is {stated['mean']:.3f} ± {stated['sd']:.3f}, and the other populations "
        f"predict {predicted['mean']:.3f} ± {predicted['sd']:.3f} ({row['significance']:+.1f}σ{reason})."
    )


def check_geometry(model: Model, without: Callable[[str], tuple[Draws, float]]) -> Outcome:
    """`without(anchor)` gives the posterior's draws and log evidence, had that anchor's distance not been measured."""
    if not (anchors := list(measured_moduli(model))):
        return Outcome({})
    rows = {}
    evidence = {}
    for anchor in anchors:
        draws, evidence[anchor] = without(anchor)
        rows[anchor] = _compared(model, anchor, draws)
    outcome = Outcome({}, {"geometric_distances": rows})
    checked = [anchor for anchor, row in rows.items() if row["predicted"]["sd"] < _UNCHECKED]
    if unchecked := [anchor for anchor in anchors if anchor not in checked]:
        outcome.notes.append(f"Nothing else in the fit can check the distance of {', '.join(unchecked)}.")
    if not checked:
        outcome.findings.append(Finding("geometry", "not run"))
        return outcome
    p_values = {anchor: 2 * len(checked) * ndtr(-abs(rows[anchor]["significance"])) for anchor in checked}
    # Of several in gross conflict, the culprit is the one without which the rest agree best.
    worst, *others = sorted(checked, key=lambda anchor: (max(p_values[anchor], GROSS), -evidence[anchor]))
    fails = p_values[worst] < GROSS and model.misfit == "fail"
    if p_values[worst] < MILD:
        is_shared = bool(np.count_nonzero(correlation_of(model)[anchors.index(worst)]) > 1)
        message = _in_words(worst, rows[worst], is_shared)
        message += " Check that modulus, and its stars' magnitude and metallicity."
        if also := [anchor for anchor in others if p_values[anchor] < MILD]:
            message += f" One wrong distance puts others in conflict too, as it may have {', '.join(also)}."
        (outcome.problems if fails else outcome.warnings).append(message)
    value = f"{abs(rows[worst]['significance']):.1f}σ, p = {np.clip(p_values[worst], 1e-99, 1):.1g}"
    outcome.findings.append(finding("geometry", not fails, value, f"≥ {GROSS}", doubtful=p_values[worst] < MILD))
    return outcome
