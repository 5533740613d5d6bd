"""What the network is shown of a catalogue. No summary depends on the order of the stars."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np

from sbi_pipeline.compression import moments
from sbi_pipeline.compression.groups.ladder import LadderFit
from sbi_pipeline.compression.regression import Regression
from sbi_pipeline.compression.robust import RobustEquations
from sbi_pipeline.compression.thresholds import Threshold
from sbi_pipeline.compression.whitening import Whitening
from sbi_pipeline.formats import FORMATS, Format
from simulator.catalogue import Batch, Stars
from simulator.design import Design
from simulator.galaxy import disc
from simulator.model.description import Model, Tables
from simulator.model.ladder import HOSTS
from simulator.physics import LN_DISTANCE_PER_MAG, MAS_PER_MICROARCSEC, Number, distance_modulus

_TRIAL_SCORES = (-2.0, -0.7, 0.0, 0.7, 2.0)  # where in its prior an inferred threshold is tried
_TRIAL_PUSHES = (0.01, 0.05, 0.4, 0.8, 1.6)  # and the pushes, as `thresholds` defines them, at which it is located

# What a summary or a parameter is about. "columns" are metallicity and covariates; "level" is the zero-point.
Topic = Literal["selection", "scatter", "columns", "level"]


class Feature(NamedTuple):
    population: str  # empty for the fit as a whole
    name: str
    # The alarm watches the "observed" ones, "weights" bear on the relation's errors, and "walls" on inferred cuts.
    role: Literal["observed", "weights", "walls", "frame"]
    sets_detection: bool = False  # it bears on the share of stars that pass even the plainest cuts
    parameter: str = ""  # the parameter that it estimates, or whose correlation with another it is
    topic: Topic = "selection"
    is_extreme: bool = False  # real catalogues differ from mocks in such a summary, so the estimator does not read it


class Summary(NamedTuple):
    """A summary's values, with what its Feature will say of it."""

    name: str
    values: np.ndarray
    topic: Topic = "selection"
    sets_detection: bool = False


def as_summarised(model: Model) -> Model:
    """The model as the summaries see it.

    No `truth` may reach them. Exact metallicities count as very precise ones, so that their mean and spread are shown.
    """
    changes: dict[str, dict[str, Tables]] = {"campaigns": {}, "anchors": {}}
    for name, population in model.populations.items():
        if population.metallicity == "exact" and any(model.is_free(f"{name}.{key}") for key in ("mu_OH", "sigma_OH")):
            changes["anchors" if name in model.anchors else "campaigns"][name] = {
                "metallicity": "noisy",
                "OH_err": 1e-3,
            }
    return model.replace(changes).without_truths()


class Summaries:
    """`table` is (catalogues, columns): centres, log scales, responses, then the `features`."""

    def __init__(
        self,
        model: Model,
        design: Design,
        batch: Batch,
        whitening: type[Whitening] = Whitening,
        robust: bool = False,
        format: Format = FORMATS[2],
    ) -> None:
        fit = Regression(model, design, batch, robust)
        batch = {name: batch[name] for name in model.populations}
        self.residuals = {name: rows.residual / np.sqrt(rows.ordinary_variance) for name, rows in fit.rows.items()}
        self.whitening = whitening(model, batch, fit, format)
        columns = {
            Feature("", f"fitted {name}", "observed", True, name): fit.estimate[:, i]
            for i, name in enumerate(fit.linear)
        }
        for name, stars in batch.items():
            described: dict[Literal["observed", "weights", "walls"], Iterator[Summary]] = {
                "observed": _observed(model, name, stars, fit),
                "weights": _weights(model, name, stars, fit),
                "walls": _walls(model, name, stars, fit, self.whitening.walls[name]),
            }
            for role, own in described.items():
                columns |= {Feature(name, s.name, role, s.sets_detection, topic=s.topic): s.values for s in own}
        columns |= of_the_ladder(fit.anchors)
        by_campaign = {name: _responses(model, name, batch[name], fit) for name in model.campaigns}
        responses = [response for own in by_campaign.values() for response in own]
        self.features = list(columns)
        self.scatters = list(fit.noise)
        self.responses = {name: len(own) for name, own in by_campaign.items()}
        parts = [self.whitening.centre, np.log(self.whitening.scale), *responses, *columns.values()]
        self.table = np.column_stack(parts).astype(np.float32)


def of_the_ladder(equations: Mapping[str, object]) -> dict[Feature, np.ndarray]:
    if not isinstance(ladder := equations.get(HOSTS), LadderFit):
        return {}
    return {Feature(HOSTS, name, role): values for role, name, values in ladder.summaries()}


def _shape(stars: Stars, label: str, column: np.ndarray, sets_detection: bool = False) -> Iterator[Summary]:
    centre, sd = moments.mean_and_sd(stars, column)
    standard = (column - centre[:, None]) / sd[:, None]
    yield Summary(f"mean {label}", centre, sets_detection=sets_detection)
    yield Summary(f"spread of {label}", np.log(sd), sets_detection=sets_detection)
    yield Summary(f"skew of {label}", moments.mean(stars, standard * standard * standard))
    yield from map(Summary, (f"smallest {label}", f"largest {label}"), moments.extremes(stars, column))


def _observed(model: Model, name: str, stars: Stars, fit: Regression) -> Iterator[Summary]:
    """Plain descriptions of a population, which the alarm can name to a user."""
    rows = fit.rows[name]
    values = model.values({})
    yield from _shape(stars, "log P", stars["logP"], sets_detection=True)
    yield Summary(
        "χ² per star about the relation", np.log(moments.mean(stars, rows.residual**2 * rows.weight) + 1e-6), "scatter"
    )
    for term in (term for term in model.noisy_columns(name) if term.measured == "noisy"):
        centre, sd = moments.mean_and_sd(stars, stars[term.column])
        yield Summary(f"mean {term.column}", centre, "columns")
        yield Summary(f"spread of {term.column}", np.log(sd), "columns")
    for gate in model.cuts_of(name):
        if gate.quantity in stars and model.source_of(gate.at) not in model.parameters:
            beyond = gate.sign * (values[gate.at] - stars[gate.quantity]) / (values[gate.width] + 1e-3)
            ramp = np.maximum(beyond, 0) + np.log1p(np.exp(-np.minimum(np.abs(beyond), 40)))  # a quicker logaddexp
            centre, sd = moments.mean_and_sd(stars, ramp)
            yield Summary(f"stars beyond {gate.at}", np.log(centre + 1e-3))
            yield Summary(f"softness of {gate.at}", np.log(sd + 1e-3))
    if name in model.anchors:
        return
    parallax = fit.campaigns[name].parallax
    yield from _shape(stars, "magnitude", stars["mW"])
    yield from _shape(stars, "parallax", np.arcsinh(stars["parallax"] / 0.1))
    for key in ("mW_err", "parallax_err"):
        yield Summary(f"typical {key}", moments.mean(stars, np.log(stars[key])), sets_detection=True)
    (period, period_sd), (near, near_sd) = (moments.mean_and_sd(stars, x) for x in (stars["logP"], np.log(parallax)))
    together = moments.mean(stars, stars["logP"] * np.log(parallax)) - period * near
    yield Summary("correlation of period and distance", -together / (period_sd * near_sd))
    campaign = model.campaigns[name]
    least_parallax = np.maximum(moments.extremes(stars, stars["parallax"])[0], 1e-3)
    # A sample reaches out to whichever limit stops it first, so some limit must be near its last star.
    room = [np.log(least_parallax * campaign.distance[1])]
    if "parallax_min" in campaign.cuts:
        room.append(np.log(least_parallax / np.clip(model.range_of(f"{name}.parallax_min")[1], 1e-3, 1e3)))
    if "mW_max" in campaign.cuts:
        room.append(
            (
                LN_DISTANCE_PER_MAG * (model.range_of(f"{name}.mW_max")[0] - moments.extremes(stars, stars["mW"])[1])
            ).clip(-9)
        )
    yield Summary("gap between the farthest star and the cuts", np.min(room, axis=0))
    placed = model.galaxy.geometry == "disc" and model.galaxy.use_positions
    if placed and (model.dust or campaign.footprint or campaign.rules):
        l = np.radians(stars["l"])
        b = np.radians(stars["b"])
        sky = {"cos l": np.cos(l), "sin l": np.sin(l), "sin b": np.sin(b), "height": np.abs(np.sin(b)) / parallax}
        yield from (Summary(f"mean {key}", moments.mean(stars, value)) for key, value in sky.items())


def _weights(model: Model, name: str, stars: Stars, fit: Regression) -> Iterator[Summary]:
    """What a population says of how much its stars should count in the fit."""
    rows = fit.rows[name]
    priors = model.parameters
    if isinstance(own := fit.campaigns.get(name), RobustEquations):
        yield Summary("share of outliers", np.log(own.share[:, 0]), "scatter")
        yield Summary("scatter of outliers", np.log(own.further[:, 0]), "scatter")
    yield Summary("stars", np.log(moments.count(stars)), sets_detection=True)
    pull = rows.slopes[rows.zero_point] * rows.weight
    estimates = model.values(dict(zip(fit.linear, fit.estimate.T, strict=True)))
    score = np.sum(pull * rows.residual, axis=1)
    yield Summary(
        "score of the zero-point", score / np.sqrt(np.sum(pull * rows.slopes[rows.zero_point], axis=1)), "level"
    )
    for term in (term for term in model.noisy_columns(name) if term.measured == "noisy"):
        _, sd, true_sd = moments.deconvolved(stars, term)
        borrowed = np.maximum(1 - (true_sd / sd) ** 2, 0)  # the population mean's share in each star's true value
        yield Summary(f"borrowed {term.column}", borrowed, "columns")
        yield Summary(
            f"score of {term.mu}",
            score * estimates[term.coefficient] * borrowed * sd / np.sqrt(moments.count(stars)),
            "columns",
        )
    for key, by in rows.noise.items():
        if (source := model.source_of(key)) in priors:
            now = priors[source].from_normal(fit.noise[source][0])[:, None]
            for factor in (0.3, 1.0, 3.0):
                variance = np.maximum(rows.variance + (factor - 1) * by * now**2, rows.variance / 10)
                score, information = rows.score(by, stars["valid"] / variance)
                yield Summary(f"score of {key} × {factor}", score / np.sqrt(information), "scatter")


def _walls(model: Model, name: str, stars: Stars, fit: Regression, walls: list[Threshold]) -> Iterator[Summary]:
    """How hard the stars push against each inferred cut, and how near the arms they lie, at a few trial values."""
    for wall in walls:
        trials = model.parameters[wall.parameter].from_normal(np.array(_TRIAL_SCORES))
        low = trials[0]
        high = trials[-1]
        for score, at in zip(_TRIAL_SCORES, trials, strict=True):
            yield Summary(f"push on {wall.gate.at} at {score}", np.log(wall.push(at) + 0.1 / moments.count(stars)))
        for push in _TRIAL_PUSHES:
            yield Summary(
                f"place of {wall.gate.at} at {push}", np.arcsinh((2 * wall.place(push) - low - high) / (high - low))
            )
        if wall.gate.quantity == "mW":
            # How much the cut removes turns on the distance at which a typical star meets it.
            absolute, spread = moments.mean_and_sd(stars, fit.campaigns[name].absolute)
            farthest = absolute + distance_modulus(np.log(model.campaigns[name].distance[1]))
            yield Summary(
                f"spread of luminosity for {wall.gate.at}", np.log(np.hypot(spread, 0.2)), sets_detection=True
            )
            for label, at in {"its wall": np.clip(wall.place(), low, high), "least": low, "most": high}.items():
                yield Summary(
                    f"reach of {wall.gate.at} at {label}", np.arcsinh((at - farthest) / 3), sets_detection=True
                )
    if model.galaxy.arms and name in model.campaigns:
        distance = 1 / fit.campaigns[name].parallax
        angles = np.radians([stars["l"], stars["b"]])
        gaps = disc.squared_arm_distances(*disc.galactocentric(model.galaxy, distance, *angles))
        for width in (0.05, 0.1, 0.2, 0.4, 0.8):
            profile = disc.arm_profile(gaps, width)
            yield Summary(f"arms at {width}", moments.mean(stars, profile))
            yield Summary(f"log arms at {width}", moments.mean(stars, np.log(0.1 + profile)))


def _responses(model: Model, name: str, stars: Stars, fit: Regression) -> list[np.ndarray]:
    """How far, in target units, each kind of prior or selection effect would move the linear parameters.

    The network learns how much of each kind a catalogue has, which is far easier than learning the shifts.
    """
    rows = fit.rows[name]
    campaign = fit.campaigns[name]
    parallax = campaign.parallax
    share = campaign.measured_share

    def of_bias(bias: Number) -> np.ndarray:
        return rows.jacobian.force(rows.weight * bias)

    def of_offset(pull: Number) -> np.ndarray:
        return fit.force_on("parallax_offset", np.sum(stars["valid"] * pull, axis=1) * MAS_PER_MICROARCSEC)

    volume = -of_bias(rows.bias) - of_offset(share * (campaign.volume_slope - campaign.magnitude_share / 2) / parallax)
    magnitude_cut = of_bias(rows.variance / parallax) + of_offset(share / parallax)
    forces = [volume, magnitude_cut, of_offset(1 / parallax), of_offset(1.0)]  # the last two for a cut on parallax
    for key, column in campaign.columns.items():  # a cut on magnitude also tilts each slope
        if key != rows.zero_point:
            spread = np.minimum(moments.mean_and_sd(stars, column)[1], 0.3) ** 2
            forces.append(fit.force_on(key, moments.count(stars) * spread * LN_DISTANCE_PER_MAG))
    factor = np.linalg.cholesky(fit.covariance)
    return [np.vecmat(force, factor) for force in forces]
