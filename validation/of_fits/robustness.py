"""Refits under other modelling choices, the significance of their shifts, and the budget of systematic errors.

A shift never fails a result here. It enters the budget, unless its model is known to be worse than the fitted one.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from likelihood.laplace import Laplace, ShiftedPotential
from simulator.catalogue import Catalogue, stars_of
from simulator.components.reddening import with_reddening
from simulator.model.description import Model
from simulator.support.tasks import Chunk, ChunkRunner
from validation.findings import finding
from validation.of_fits.consistency.conflicts import CONDITIONAL, MATERIAL_SHIFT, as_conditional, shift_from
from validation.of_fits.consistency.verdict import CONFLICTS, judge_consistency, systematics_of
from validation.of_fits.residuals import at_posterior_mean, residuals
from validation.of_fits.variants import REDDENING, Variant, choices, parts
from validation.outcome import AT_SOLAR_IRON, Json, Outcome

FALSE_ALARM_RATE = 0.01
RULE = "Each modelling choice contributes the largest shift among its fits, and the choices are added in quadrature."
PARTS = "Parts that disagree"  # the budget's line for subsample fits that shift significantly
METHOD = (
    "Each variant's shift is the difference between Laplace approximations to its posterior and to the fitted one. "
    "The variant's value is the result plus that shift."
)


@dataclass(frozen=True)
class Robustness(Outcome):
    """The outcome of a robustness check, with each variant's shifts and the budget of systematic errors."""

    variants: dict[str, Json] = field(default_factory=dict)
    limit: float = 0.0  # the z-score above which a shift is significant
    systematics: Json = field(default_factory=dict)


def far_from_the_relation(model: Model, catalogue: Catalogue, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return a mask of the Milky Way stars beyond 3σ, which serve as the outliers if the model has no outlier term."""
    far = np.zeros(len(catalogue), bool)
    values = at_posterior_mean(model.without_truths(), draws)
    for name in model.campaigns:
        far[catalogue["population"] == name] = np.abs(residuals(model, name, values, stars_of(catalogue, name))) > 3
    return far


def correct_approximation(fit: Chunk, as_fitted: Chunk, fitted: Mapping[str, Json]) -> None:
    """Correct an approximate `fit` by the difference between the result and its own approximation, `as_fitted`."""
    for name, mean, sd in zip(*(as_fitted[key].tolist() for key in ("names", "mean", "sd")), strict=True):
        is_name = fit["names"] == name
        fit["mean"][is_name] += fitted[name]["mean"] - mean
        fit["sd"][is_name] *= fitted[name]["sd"] / sd


def _shifts(variant: Variant, fit: Chunk, reference: Mapping[str, Json]) -> dict[str, Json]:
    """Return each coefficient's shift, except for reddening coefficients that the variant redefines."""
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
    names = dict.fromkeys(name for line in shifts.values() for name in line)
    total = {name: float(np.linalg.norm([line.get(name, 0.0) for line in shifts.values()])) for name in names}
    return {"shifts": dict(shifts), "total": total, "rule": rule}


def _largest_shifts(
    variants: list[Variant], fits: Mapping[str, Json], reference: Mapping[str, Json], counted: Mapping[str, Json]
) -> Json:
    """Return each coefficient's largest shift in each line of the budget, except for shifts already `counted`."""
    largest: dict[str, dict[str, float]] = defaultdict(dict)
    for variant in variants:
        fit = fits.get(variant.label)
        if not fit or variant.kind == "extreme":
            continue
        if not (topic := variant.topic or (PARTS if variant.kind == "part" and fit["moved"] else "")):
            continue
        shifts = {name: row["mean"] - reference[name]["mean"] for name, row in fit["parameters"].items()}
        if "M_W" in shifts and variant.model.candle.metallicity.is_near_solar:
            shifts[AT_SOLAR_IRON] = variant.model.candle.at_solar_iron(shifts)
        for name, shift in shifts.items():
            if not variant.missing_term or variant.missing_term != counted.get(name, {}).get("source"):
                largest[topic][name] = max(shift, largest[topic].get(name, 0.0), key=abs)
    return dict(largest)


def _significant_shifts(shifts: Mapping[str, Json], limit: float) -> list[str]:
    """Return the coefficients whose shifts are both large and significant."""
    return [
        name for name, row in shifts.items() if abs(row["shift"]) > MATERIAL_SHIFT and abs(row["significance"]) > limit
    ]


def judge_variants(
    model: Model,
    variants: list[Variant],
    fits: list[Chunk],
    stars: list[int],
    fitted: Mapping[str, Json],
    relative_to_first: bool = False,
    counted: Mapping[str, Json] | None = None,
) -> Robustness:
    """Tabulate the variants' shifts, warn of the significant ones, and build the budget of systematic errors.

    Shifts are measured from the result. With `relative_to_first`, the later variants are measured from the first one.
    `counted` holds the errors that the fit's consistency test has already given each coefficient.
    """
    names = model.verdict_parameters(list(fitted))
    reference = {name: {key: fitted[name][key] for key in ("mean", "sd", "unit")} for name in names}
    limit = float(-ndtri(FALSE_ALARM_RATE / (2 * len(variants) * len(names))))
    outcome = Robustness(dict(reference), limit=limit)
    for variant, fit, count in zip(variants, fits, stars, strict=True):
        if fit.get("failed"):
            outcome.warnings.append(f"{variant.label}: the fit did not converge, so the systematic error omits it.")
            continue
        shifts = _shifts(variant, fit, reference)
        moved = _significant_shifts(shifts, limit)
        outcome.variants[variant.label] = {"kind": variant.kind, "stars": count, "moved": moved, "parameters": shifts}
        outcome.warnings.extend(
            f"{variant.label}: {name} moves by {shifts[name]['shift']:+.1f}σ, where the shift expected by chance is "
            f"±{shifts[name]['chance']:.1f}σ. The systematic error includes that shift."
            for name in moved
            if variant.kind != "extreme" and not (relative_to_first and variant is variants[0])
        )
        if variant is variants[0] and relative_to_first:
            reference = shifts
    outcome.systematics.update(_budget(_largest_shifts(variants, outcome.variants, reference, counted or {}), RULE))
    significant = sum(bool(row["moved"]) for row in outcome.variants.values() if row["kind"] != "extreme")
    value = f"{significant} of {len(variants)} fits shift significantly"
    outcome.findings.append(finding("robustness", True, value, "", doubtful=outcome.warnings))
    return outcome


def with_conflicts(outcome: Robustness, consistency: Json, model: Model) -> Robustness:
    """Add the halves of the sample to the table, their systematic error to the budget, and their verdict."""
    halves = {}
    for label, half in consistency.get("halves", {}).items():
        shifts = {name: row for name, row in half["parameters"].items() if name in outcome.parameters}
        halves[label] = {"kind": "part", "stars": half["stars"], "moved": _significant_shifts(shifts, outcome.limit)}
        halves[label]["parameters"] = shifts
    systematics = outcome.systematics
    if conflict_budget := systematics_of(consistency):
        rule = f"{RULE} The line '{CONFLICTS}' comes from the fit's consistency test. {conflict_budget['rule']}"
        systematics = _budget(conflict_budget["shifts"] | systematics["shifts"], rule)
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
    """Refit a Milky Way sample under each variant, and return the shifts and the budget of systematic errors.

    `fitted` is the result's summary of each parameter, and `consistency` is the result's consistency test.
    """
    counted = consistency.get("errors")
    conditional = as_conditional(model, catalogue)
    variants = [Variant(CONDITIONAL, "choice", conditional), *parts(conditional, catalogue, outlying)]
    variants += choices(conditional, catalogue)
    means = {name: row["mean"] for name, row in fitted.items()}

    def fit(number: int) -> Chunk:
        variant = variants[number]
        laplace = Laplace(
            ShiftedPotential(variant.model, with_reddening(catalogue, variant.model), device, variant.counted), means
        )
        sd = np.sqrt(np.diag(laplace.covariance))
        return {
            "names": np.array(laplace.names),
            "mean": laplace.mean.copy(),
            "sd": sd,
            "failed": np.array(not laplace.converged),
        }

    fits = list(run("Fitting the variants", fit, len(variants)))
    in_campaigns = sum(catalogue.counts[name] for name in model.campaigns)
    stars = [in_campaigns if variant.counted is None else int(variant.counted.sum()) for variant in variants]
    if model.likelihood == "conditional":
        for variant_fit in fits[1:]:
            correct_approximation(variant_fit, fits[0], fitted)
        outcome = judge_variants(model, variants[1:], fits[1:], stars[1:], fitted, counted=counted)
        outcome.notes.append(METHOD)
    else:
        outcome = judge_variants(model, variants, fits, stars, fitted, relative_to_first=True, counted=counted)
        outcome.notes.append(
            "Every variant uses the conditional likelihood, so the other rows' shifts are measured from the row "
            f"'{CONDITIONAL}'. Each fit is a Laplace approximation at the posterior's mode."
        )
    if not outlying.any():
        outcome.notes.append("No star is a likely outlier, so no variant leaves out outliers.")
    if catalogue._gaia_release:
        outcome.notes.append(
            "Every variant uses Gaia DR3's spatial covariance of parallax errors, but the parallaxes look like DR4's."
        )
    if "RUWE" not in catalogue.columns:
        outcome.notes.append("The catalogue has no RUWE, so no variant cuts on RUWE.")
    return outcome
