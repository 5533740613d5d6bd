"""The fit again, on parts of the sample and under other choices, with each shift beside what chance allows."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from simulator.catalogue import Catalogue, stars_of
from simulator.design import make_design
from simulator.model.description import Model
from simulator.pieces.reddening import with_reddening
from simulator.support.tasks import Chunk, ChunkRunner, stream
from validation.engines import ExactEngine
from validation.findings import finding
from validation.of_fits.residuals import at_the_mean, residuals
from validation.of_fits.variants import REDDENING, Variant, choices, parts
from validation.outcome import Json, Outcome

FALSE_FAILURE_RATE = 0.01
MATERIAL = 1.5  # in the reference's σ; a smaller shift fails nothing, however unlikely by chance
AT_SOLAR_IRON = "M_W_at_FeH_0"
RULE = "Each choice counts for the largest shift among its fits, and the choices are added in quadrature."
_DRAWS = 1500
_LEAST_CHANCE = 0.25  # in the reference's σ; it covers the Monte Carlo error of the means and widths
_HALVES_APART = 2.0  # in σ of their difference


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


def _fit_all(variants: list[Variant], catalogue: Catalogue, seed: int, run: ChunkRunner, device: str) -> list[Chunk]:
    design = make_design(variants[0].model, catalogue)

    def fit(number: int) -> Chunk:
        variant = variants[number]
        engine = ExactEngine(variant.model, design, device)
        stars = with_reddening(catalogue, variant.model)
        data = engine.likelihood.prepare(stars, variant.counted)
        draws, failed = engine.fit_one(stars, data, _DRAWS, stream(seed, "robustness", number))
        return {
            "names": np.array(engine.names),
            "mean": draws.mean(axis=0),
            "sd": draws.std(axis=0),
            "failed": np.array(failed),
        }

    return list(run("Fitting the variants", fit, len(variants)))


def _shift(reference: Json, mean: float, sd: float) -> Json:
    """If one fit has all the other's information, their difference has the difference of their variances."""
    chance = max(abs(sd**2 - reference["sd"] ** 2) ** 0.5 / reference["sd"], _LEAST_CHANCE)
    shift = (mean - reference["mean"]) / reference["sd"]
    return {"mean": mean, "sd": sd, "shift": shift, "chance": chance, "significance": shift / chance}


def _shifts(variant: Variant, fit: Chunk, reference: Mapping[str, Json]) -> dict[str, Json]:
    """Under another form of the reddening, its own coefficients mean something else, and are not compared."""
    term = variant.model.reddening
    redefined = term.coefficients() if term and variant.topic == REDDENING else {}
    estimates = zip(fit["names"].tolist(), fit["mean"].tolist(), fit["sd"].tolist(), strict=True)
    return {
        name: _shift(reference[name], mean, sd)
        for name, mean, sd in estimates
        if name in reference and name not in redefined
    }


def _halves_that_differ(variants: list[Variant], fits: Mapping[str, Json]) -> Iterator[str]:
    """Each half can be near enough to the whole, and the two still far from each other."""
    for variant in (variant for variant in variants if variant.other_half):
        first, second = (fits[label]["parameters"].get("M_W") for label in (variant.other_half, variant.label))
        if first and second:
            gap = second["mean"] - first["mean"]
            error = np.hypot(first["sd"], second["sd"])
            if abs(gap) > _HALVES_APART * error:
                yield (
                    f"{variant.other_half} and {variant.label.lower()}: their M_W differ by {gap:+.2f} ± {error:.2f} "
                    "mag. Look for a term that the model lacks."
                )


def _budget(variants: list[Variant], fits: Mapping[str, Json], reference: Mapping[str, Json]) -> Json:
    """In each parameter's own units."""
    largest: dict[str, dict[str, float]] = defaultdict(dict)
    for variant in (variant for variant in variants if variant.topic):
        moves = {name: row["mean"] - reference[name]["mean"] for name, row in fits[variant.label]["parameters"].items()}
        if "M_W" in moves and (scale := variant.model.candle.metallicity).is_near_solar:
            moves[AT_SOLAR_IRON] = moves["M_W"] + scale.OH_minus_FeH * moves.get("Z_W", 0.0)
        for name, move in moves.items():
            largest[variant.topic][name] = max(move, largest[variant.topic].get(name, 0.0), key=abs)
    names = dict.fromkeys(name for moves in largest.values() for name in moves)
    total = {name: float(np.linalg.norm([moves.get(name, 0.0) for moves in largest.values()])) for name in names}
    return {"shifts": dict(largest), "total": total, "rule": RULE}


def _variants(model: Model, catalogue: Catalogue, outlying: np.ndarray) -> list[Variant]:
    """A forward model does not describe half of its sample, so all use the conditional likelihood."""
    conditional = model.replace({"likelihood": "conditional"})
    in_field = np.isin(catalogue["population"], list(model.campaigns))
    placed = model.galaxy.use_positions and not np.isnan(catalogue["l"][in_field]).any()
    if not placed and not model.galaxy.arms:
        conditional = conditional.replace({"galaxy": {"use_positions": False}})
    first = [] if model.likelihood == "conditional" else [Variant("Conditional likelihood", "choice", conditional)]
    return [*first, *parts(conditional, catalogue, outlying), *choices(conditional, catalogue, placed)]


def judge_variants(
    model: Model,
    variants: list[Variant],
    fits: list[Chunk],
    stars: list[int],
    fitted: Mapping[str, Json],
    from_the_first: bool = False,
) -> Robustness:
    """The shifts are from the result, or else, for all but the first variant, from that one."""
    names = model.judged_among(list(fitted))
    reference = {name: {key: fitted[name][key] for key in ("mean", "sd", "unit")} for name in names}
    limit = float(-ndtri(FALSE_FAILURE_RATE / (2 * len(variants) * len(names))))
    outcome = Robustness(dict(reference), limit=limit)
    for variant, fit, count in zip(variants, fits, stars, strict=True):
        shifts = _shifts(variant, fit, reference)
        moved = [
            name for name, own in shifts.items() if abs(own["shift"]) > MATERIAL and abs(own["significance"]) > limit
        ]
        outcome.variants[variant.label] = {"kind": variant.kind, "stars": count, "moved": moved, "parameters": shifts}
        if fit.get("failed"):
            outcome.problems.append(f"{variant.label}: the fit did not converge, so its shifts cannot be judged.")
        for name in moved:
            (outcome.problems if variant.kind in ("part", "choice") else outcome.warnings).append(
                f"{variant.label}: {name} moves by {shifts[name]['shift']:+.1f}σ, where chance allows "
                f"±{shifts[name]['chance']:.1f}σ."
            )
        if variant is variants[0] and from_the_first:
            reference = shifts
    outcome.warnings.extend(_halves_that_differ(variants, outcome.variants))
    outcome.systematics.update(_budget(variants, outcome.variants, reference))
    moving = f"{sum(bool(row['moved']) for row in outcome.variants.values())} of {len(variants)} fits move too far"
    outcome.findings.append(finding("robustness", not outcome.problems, moving, "none", doubtful=outcome.warnings))
    return outcome


def check_robustness(
    model: Model,
    catalogue: Catalogue,
    fitted: Mapping[str, Json],
    outlying: np.ndarray,
    seed: int,
    run: ChunkRunner,
    device: str,
) -> Robustness:
    """`fitted` is the result's summary of each parameter."""
    variants = _variants(model, catalogue, outlying)
    in_campaigns = sum(catalogue.counts[name] for name in model.campaigns)
    stars = [in_campaigns if variant.counted is None else int(variant.counted.sum()) for variant in variants]
    fits = _fit_all(variants, catalogue, seed, run, device)
    is_converted = model.likelihood != "conditional"
    outcome = judge_variants(model, variants, fits, stars, fitted, from_the_first=is_converted)
    if is_converted:
        outcome.notes.append("The other rows use the conditional likelihood too, and are measured from its row.")
    if not outlying.any():
        outcome.notes.append("No star is a likely outlier, so there is no fit without them.")
    if catalogue._gaia_release:
        outcome.notes.append("Every variant's errors on the sky are Gaia DR3's, and the stars look like DR4's.")
    if "RUWE" not in catalogue.columns:
        outcome.notes.append("The catalogue has no RUWE, so there is no fit with a cut on it.")
    return outcome
