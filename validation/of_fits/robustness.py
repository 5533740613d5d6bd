"""The fit again, on parts of the sample and under other choices, with each shift beside what chance allows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from simulator.catalogue import Catalogue, stars_of
from simulator.design import make_design
from simulator.model.description import Model, Tables
from simulator.model.priors import Prior
from simulator.pieces.photometry import fiducial_ln_distance
from simulator.support.tasks import Chunk, ChunkRunner, stream
from validation.engines import ExactEngine
from validation.findings import finding
from validation.of_fits.residuals import at_the_mean, residuals
from validation.outcome import Json, Outcome

FALSE_FAILURE_RATE = 0.01
MATERIAL = 1.5  # in the reference's σ; a smaller shift fails nothing, however unlikely by chance
_DRAWS = 1500
_FEWEST_STARS = 6
_LEAST_CHANCE = 0.25  # in the reference's σ; it covers the Monte Carlo error of the means and widths
_DENSITIES = {"sample": "the sample's density", "galaxy": "the Galaxy's density", "flat": "a density flat in ln d"}


class Variant(NamedTuple):
    """A "part" leaves out stars and a "choice" changes the model. An "extreme" choice is shown, and not judged."""

    label: str
    kind: Literal["part", "choice", "extreme"]
    model: Model
    counted: np.ndarray | None = None


@dataclass(frozen=True)
class Robustness(Outcome):
    variants: dict[str, Json] = field(default_factory=dict)
    limit: float = 0.0  # in units of what chance allows


def _parts(model: Model, catalogue: Catalogue, outlying: np.ndarray) -> Iterator[Variant]:
    """Split on photometry alone, so that the conditional likelihood holds for each part. Anchors stay in all."""
    ln_distance = np.full(len(catalogue), np.nan)
    for name in model.campaigns:
        ln_distance[catalogue["population"] == name] = fiducial_ln_distance(model, name, stars_of(catalogue, name))
    logP = np.where(np.isnan(ln_distance), np.nan, catalogue["logP"])
    for column, labels in ((ln_distance, ("Near half", "Far half")), (logP, ("Short periods", "Long periods"))):
        halves = column <= np.nanmedian(column), column > np.nanmedian(column)
        if min(half.sum() for half in halves) >= _FEWEST_STARS:
            yield from (Variant(label, "part", model, half) for label, half in zip(labels, halves, strict=True))
    if outlying.any():
        yield Variant("Without outliers", "part", model, ~np.isnan(ln_distance) & ~outlying)


def _choices(model: Model, placed: bool) -> Iterator[Variant]:
    def choice(label: str, changes: Tables) -> Variant:
        return Variant(label, "choice", model.replace(changes))

    for density in (density for density in _DENSITIES if density != model.distance_density):
        variant = choice(f"With {_DENSITIES[density]}", {"distance_density": density})
        yield variant._replace(kind="extreme") if density == "flat" else variant
    present = model.settings[model.source_of("parallax_offset")]
    for width in (20.0, 100.0):
        if not (isinstance(present, Prior) and present.normal == (0, width)):
            yield choice(f"Offset prior 0 ± {width:.0f} µas", {"relation": {"parallax_offset": {"normal": [0, width]}}})
    if not model.is_free("f_parallax"):
        yield choice("With a free factor on parallax errors", {"relation": {"f_parallax": {"uniform": [0.5, 3]}}})
    if not model.outliers:
        outliers = {"share": {"uniform": [0, 0.3]}, "scatter": {"uniform": [0.2, 1.5]}}
        yield choice("With an outlier term", {"outliers": outliers})
    if model.sky_errors:
        other = "vasiliev-baumgardt" if model.sky_errors.covariance == "lindegren" else "lindegren"
        yield choice(f"Sky errors of {other.title().replace('-', ' & ')}", {"sky_errors": {"covariance": other}})
        yield choice("Without sky errors", {"sky_errors": False})
    elif placed:
        yield choice("With sky errors", {"sky_errors": {}})


def far_from_the_relation(model: Model, catalogue: Catalogue, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Campaign stars beyond 3σ, which stand for the outliers of a model that has no term for them."""
    far = np.zeros(len(catalogue), bool)
    values = at_the_mean(model.without_truths(), draws)
    for name in model.campaigns:
        far[catalogue["population"] == name] = np.abs(residuals(model, name, values, stars_of(catalogue, name))) > 3
    return far


def _fit_all(variants: list[Variant], catalogue: Catalogue, seed: int, run: ChunkRunner, device: str) -> list[Chunk]:
    design = make_design(variants[0].model, catalogue)
    engines = [ExactEngine(variant.model, design, device) for variant in variants]

    def fit(number: int) -> Chunk:
        variant = variants[number]
        engine = engines[number]
        data = engine.likelihood.prepare(catalogue, variant.counted)
        draws, failed = engine.fit_one(catalogue, data, _DRAWS, stream(seed, "robustness", number))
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


def check_robustness(
    model: Model,
    catalogue: Catalogue,
    fitted: Mapping[str, Json],
    outlying: np.ndarray,
    seed: int,
    run: ChunkRunner,
    device: str,
) -> Robustness:
    """`fitted` is the result's summary of each parameter. Every variant uses the conditional likelihood."""
    conditional = model.replace({"likelihood": "conditional"})
    placed = (
        model.galaxy.use_positions
        and not np.isnan(catalogue["l"][np.isin(catalogue["population"], list(model.campaigns))]).any()
    )
    if not placed and not model.galaxy.arms:
        conditional = conditional.replace({"galaxy": {"use_positions": False}})
    variants = [*_parts(conditional, catalogue, outlying), *_choices(conditional, placed)]
    if switched := model.likelihood != "conditional":
        variants.insert(0, Variant("Conditional likelihood", "choice", conditional))
    names = model.judged_among(list(fitted))
    reference = {name: {key: fitted[name][key] for key in ("mean", "sd", "unit")} for name in names}
    limit = float(-ndtri(FALSE_FAILURE_RATE / (2 * len(variants) * len(names))))
    outcome = Robustness(dict(reference), limit=limit)
    in_campaigns = sum(catalogue.counts[n] for n in model.campaigns)
    for number, (variant, fit) in enumerate(
        zip(variants, _fit_all(variants, catalogue, seed, run, device), strict=True)
    ):
        found = zip(fit["names"].tolist(), fit["mean"].tolist(), fit["sd"].tolist(), strict=True)
        shifts = {name: _shift(reference[name], mean, sd) for name, mean, sd in found if name in reference}
        stars = in_campaigns if variant.counted is None else int(variant.counted.sum())
        moved = {n: s for n, s in shifts.items() if abs(s["shift"]) > MATERIAL and abs(s["significance"]) > limit}
        outcome.variants[variant.label] = {
            "kind": variant.kind,
            "stars": stars,
            "moved": list(moved),
            "parameters": shifts,
        }
        if fit["failed"]:
            outcome.problems.append(f"{variant.label}: the fit did not converge, so its shifts cannot be judged.")
        for name, s in moved.items():
            (outcome.warnings if variant.kind == "extreme" else outcome.problems).append(
                f"{variant.label}: {name} moves by {s['shift']:+.1f}σ, where chance allows ±{s['chance']:.1f}σ."
            )
        if switched and number == 0:
            reference = shifts
            outcome.notes.append("The other rows use the conditional likelihood too, and are measured from its row.")
    count = f"{sum(bool(row['moved']) for row in outcome.variants.values())} of {len(variants)} fits move too far"
    outcome.findings.append(finding("robustness", not outcome.problems, count, "none", doubtful=outcome.warnings))
    if not outlying.any():
        outcome.notes.append("No star is a likely outlier, so there is no fit without them.")
    return outcome
