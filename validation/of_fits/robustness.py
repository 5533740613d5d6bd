"""The fit again under other choices, each shift beside what chance allows, and the budget of systematic errors.

A shift never fails a result here. It goes into the budget, unless its model is known to be a worse one.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from likelihood.laplace import Laplace
from simulator.catalogue import Catalogue, stars_of
from simulator.components.reddening import with_reddening
from simulator.model.description import Model
from simulator.support.tasks import Chunk, ChunkRunner
from validation.findings import finding
from validation.of_fits.consistency.conflicts import CONDITIONAL, MATERIAL, as_conditional, shift_from
from validation.of_fits.consistency.verdict import CONFLICTS, judge_consistency, systematics_of
from validation.of_fits.residuals import at_the_mean, residuals
from validation.of_fits.variants import REDDENING, Variant, choices, parts
from validation.outcome import AT_SOLAR_IRON, Json, Outcome

FALSE_ALARM_RATE = 0.01
RULE = "Each choice counts for the largest shift among its fits, and the choices are added in quadrature."
PARTS = "Parts that disagree"  # the budget's line for the fits without some stars that move too far
METHOD = "Each shift is between Gaussian approximations at the two posteriors' modes, and is added to the result."


@dataclass(frozen=True)
class Robustness(Outcome):
    variants: dict[str, Json] = field(default_factory=dict)
    limit: float = 0.0  # in units of what chance allows
    systematics: Json = field(default_factory=dict)


def far_from_the_relation(model: Model, catalogue: Catalogue, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Campaign stars beyond 3σ, which stand for the outliers of a model that has no term for them."""
    far = np.zeros(len(catalogue), bool)
    values = at_the_mean(model.without_truths(), draws)
    for name in model.campaigns:
        far[catalogue["population"] == name] = np.abs(residuals(model, name, values, stars_of(catalogue, name))) > 3
    return far


def move_to_the_result(fit: Chunk, as_fitted: Chunk, fitted: Mapping[str, Json]) -> None:
    """Correct an approximate `fit` by the difference between the result and its own approximation, `as_fitted`."""
    for name, mean, sd in zip(*(as_fitted[key].tolist() for key in ("names", "mean", "sd")), strict=True):
        own = fit["names"] == name
        fit["mean"][own] += fitted[name]["mean"] - mean
        fit["sd"][own] *= fitted[name]["sd"] / sd


def _shifts(variant: Variant, fit: Chunk, reference: Mapping[str, Json]) -> dict[str, Json]:
    """Return each coefficient's shift, but for the reddening's own if the variant gives those another meaning."""
    term = variant.model.reddening
    redefined = term.coefficients() if term and variant.topic == REDDENING else {}
    estimates = zip(fit["names"].tolist(), fit["mean"].tolist(), fit["sd"].tolist(), strict=True)
    return {
        name: shift_from(reference[name], mean, sd)
        for name, mean, sd in estimates
        if name in reference and name not in redefined
    }


def _budget(shifts: Mapping[str, Mapping[str, float]], rule: str) -> Json:
    """Return a summary's `systematics` from each line's shifts, which are in the parameters' own units."""
    names = dict.fromkeys(name for moves in shifts.values() for name in moves)
    total = {name: float(np.linalg.norm([moves.get(name, 0.0) for moves in shifts.values()])) for name in names}
    return {"shifts": dict(shifts), "total": total, "rule": rule}


def _largest_shifts(
    variants: list[Variant], fits: Mapping[str, Json], reference: Mapping[str, Json], counted: Mapping[str, Json]
) -> Json:
    """Return each coefficient's largest shift in each line of the budget, but for those that the fit has `counted`."""
    largest: dict[str, dict[str, float]] = defaultdict(dict)
    for variant in variants:
        fit = fits.get(variant.label)
        if not fit or variant.kind == "extreme":
            continue
        if not (topic := variant.topic or (PARTS if variant.kind == "part" and fit["moved"] else "")):
            continue
        moves = {name: row["mean"] - reference[name]["mean"] for name, row in fit["parameters"].items()}
        if "M_W" in moves and variant.model.candle.metallicity.is_near_solar:
            moves[AT_SOLAR_IRON] = variant.model.candle.at_solar_iron(moves)
        for name, move in moves.items():
            if not variant.missing_term or variant.missing_term != counted.get(name, {}).get("source"):
                largest[topic][name] = max(move, largest[topic].get(name, 0.0), key=abs)
    return dict(largest)


def _moved(shifts: Mapping[str, Json], limit: float) -> list[str]:
    return [name for name, own in shifts.items() if abs(own["shift"]) > MATERIAL and abs(own["significance"]) > limit]


def judge_variants(
    model: Model,
    variants: list[Variant],
    fits: list[Chunk],
    stars: list[int],
    fitted: Mapping[str, Json],
    from_the_first: bool = False,
    counted: Mapping[str, Json] | None = None,
) -> Robustness:
    """The shifts are from the result, or else, for all but the first variant, from that one.

    `counted` has the errors that the fit's test of its own sample gave each coefficient.
    """
    names = model.judged_among(list(fitted))
    reference = {name: {key: fitted[name][key] for key in ("mean", "sd", "unit")} for name in names}
    limit = float(-ndtri(FALSE_ALARM_RATE / (2 * len(variants) * len(names))))
    outcome = Robustness(dict(reference), limit=limit)
    for variant, fit, count in zip(variants, fits, stars, strict=True):
        if fit.get("failed"):
            outcome.warnings.append(f"{variant.label}: the fit did not converge, so it is left out of the budget.")
            continue
        shifts = _shifts(variant, fit, reference)
        moved = _moved(shifts, limit)
        outcome.variants[variant.label] = {"kind": variant.kind, "stars": count, "moved": moved, "parameters": shifts}
        outcome.warnings.extend(
            f"{variant.label}: {name} moves by {shifts[name]['shift']:+.1f}σ, where chance allows "
            f"±{shifts[name]['chance']:.1f}σ. The systematic error includes that shift."
            for name in moved
            if variant.kind != "extreme" and not (from_the_first and variant is variants[0])
        )
        if variant is variants[0] and from_the_first:
            reference = shifts
    outcome.systematics.update(_budget(_largest_shifts(variants, outcome.variants, reference, counted or {}), RULE))
    far = sum(bool(row["moved"]) for row in outcome.variants.values() if row["kind"] != "extreme")
    moving = f"{far} of {len(variants)} fits move beyond chance"
    outcome.findings.append(finding("robustness", True, moving, "", doubtful=outcome.warnings))
    return outcome


def with_conflicts(outcome: Robustness, consistency: Json, model: Model) -> Robustness:
    """Add the halves of the sample to the table, their systematic error to the budget, and their verdict."""
    halves = {}
    for label, half in consistency.get("halves", {}).items():
        shifts = {name: row for name, row in half["parameters"].items() if name in outcome.parameters}
        halves[label] = {"kind": "part", "stars": half["stars"], "moved": _moved(shifts, outcome.limit)}
        halves[label]["parameters"] = shifts
    systematics = outcome.systematics
    if of_conflicts := systematics_of(consistency):
        rule = f"{RULE} The line '{CONFLICTS}' is the fit's own. {of_conflicts['rule']}"
        systematics = _budget(of_conflicts["shifts"] | systematics["shifts"], rule)
    judged = judge_consistency(consistency, model).joined(outcome)
    return Robustness(**vars(judged), variants=halves | outcome.variants, limit=outcome.limit, systematics=systematics)


def check_robustness(
    model: Model,
    catalogue: Catalogue,
    fitted: Mapping[str, Json],
    outlying: np.ndarray,
    consistency: Json,
    run: ChunkRunner,
    device: str,
) -> Robustness:
    """`fitted` is the result's summary of each parameter, and `consistency` its test of its own sample."""
    counted = consistency.get("errors")
    conditional = as_conditional(model, catalogue)
    variants = [Variant(CONDITIONAL, "choice", conditional), *parts(conditional, catalogue, outlying)]
    variants += choices(conditional, catalogue)
    means = {name: own["mean"] for name, own in fitted.items()}

    def fit(number: int) -> Chunk:
        variant = variants[number]
        found = Laplace(variant.model, with_reddening(catalogue, variant.model), device, means, variant.counted)
        sd = np.sqrt(np.diag(found.covariance))
        return {
            "names": np.array(found.names),
            "mean": found.mean.copy(),
            "sd": sd,
            "failed": np.array(not found.converged),
        }

    fits = list(run("Fitting the variants", fit, len(variants)))
    in_campaigns = sum(catalogue.counts[name] for name in model.campaigns)
    stars = [in_campaigns if variant.counted is None else int(variant.counted.sum()) for variant in variants]
    if model.likelihood == "conditional":
        for own in fits[1:]:
            move_to_the_result(own, fits[0], fitted)
        outcome = judge_variants(model, variants[1:], fits[1:], stars[1:], fitted, counted=counted)
        outcome.notes.append(METHOD)
    else:
        outcome = judge_variants(model, variants, fits, stars, fitted, from_the_first=True, counted=counted)
        outcome.notes.append(
            "The other rows use the conditional likelihood too, and are measured from its row. Each is the Gaussian "
            "approximation at its posterior's mode."
        )
    if not outlying.any():
        outcome.notes.append("No star is a likely outlier, so there is no fit without them.")
    if catalogue._gaia_release:
        outcome.notes.append("Every variant's errors on the sky are Gaia DR3's, and the stars look like DR4's.")
    if "RUWE" not in catalogue.columns:
        outcome.notes.append("The catalogue has no RUWE, so there is no fit with a cut on it.")
    return outcome
