"""The summary statistics of a catalogue under the forward model. No summary depends on the order of the stars."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np

from sbi_pipeline.compression.campaign_equations import RobustEquations
from sbi_pipeline.compression.ladder import LadderSummaries
from sbi_pipeline.compression.regression import Regression
from sbi_pipeline.compression.thresholds import Threshold
from sbi_pipeline.compression.whitening import Whitening
from sbi_pipeline.formats import FORMATS, Format
from simulator.catalogue import Batch, Stars
from simulator.design import Design
from simulator.galaxy import disc
from simulator.model.description import Model, Tables
from simulator.model.ladder import HOSTS
from simulator.physics import LN_DISTANCE_PER_MAG, MAS_PER_MICROARCSEC, Number, distance_modulus
from simulator.pilot import moments
from simulator.pilot.equations import fitted_noise
from simulator.pilot.ladder import ReducedLadders

_TRIAL_SCORES = (-2.0, -0.7, 0.0, 0.7, 2.0)  # normal scores of its prior, at which an inferred threshold is tried
_TRIAL_HAZARDS = (0.01, 0.05, 0.4, 0.8, 1.6)  # mean hazards (see `thresholds`) at which a threshold is located

# What a summary or a parameter is about. "columns" are metallicity and covariates; "level" is the zero-point.
Topic = Literal["selection", "scatter", "columns", "level"]


class Feature(NamedTuple):
    """The description of one summary: its population, its name, and which parts of the estimator may read it."""

    population: str  # empty for the fit as a whole
    name: str
    # The misspecification test monitors "observed" summaries. "weights" inform the relation's errors, and "thresholds"
    # the inferred cuts. "whitening" marks the table's leading columns: the centres, log scales and responses.
    role: Literal["observed", "weights", "thresholds", "whitening"]
    sets_detection: bool = False  # it informs the detection probability even under the simplest cuts
    parameter: str = ""  # the parameter that it estimates, or whose correlation with another it is
    topic: Topic = "selection"
    is_extreme: bool = False  # real catalogues differ from mocks in such a summary, so the estimator does not read it


class Summary(NamedTuple):
    """A summary's value for each catalogue, with the fields that its Feature copies."""

    name: str
    values: np.ndarray
    topic: Topic = "selection"
    sets_detection: bool = False


def model_for_summaries(model: Model) -> Model:
    """Return the model from which the summaries are computed.

    It has no `truth`, which must not reach the summaries. Exact metallicities are treated as very precise noisy ones,
    so that their mean and spread are summarised.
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
    """The summaries and the whitening of a batch of catalogues.

    `table` is (catalogues, columns): the whitening's centres and log scales, the responses, and then the `features`.
    """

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
        self.linearisation = fit.linearisation
        batch = {name: batch[name] for name in model.populations}
        self.residuals = {name: rows.residual / np.sqrt(rows.ordinary_variance) for name, rows in fit.rows.items()}
        self.whitening = whitening(model, batch, fit, format)
        columns = {
            Feature("", f"fitted {name}", "observed", True, name): fit.estimate[:, i]
            for i, name in enumerate(fit.linear)
        }
        for name, stars in batch.items():
            by_role: dict[Literal["observed", "weights", "thresholds"], Iterator[Summary]] = {
                "observed": _observed_summaries(model, name, stars, fit),
                "weights": _weight_summaries(model, name, stars, fit),
                "thresholds": _threshold_summaries(model, name, stars, fit, self.whitening.thresholds[name]),
            }
            for role, group in by_role.items():
                columns |= {Feature(name, s.name, role, s.sets_detection, topic=s.topic): s.values for s in group}
        columns |= ladder_features(fit.anchors)
        by_campaign = {name: _responses(model, name, batch[name], fit) for name in model.campaigns}
        responses = [response for shifts in by_campaign.values() for response in shifts]
        self.features = list(columns)
        self.scatters = list(fit.noise)
        self.ladder_noise = list(fitted_noise(fit.anchors)[HOSTS].priors) if model.ladder else []
        self.responses = {name: len(shifts) for name, shifts in by_campaign.items()}
        parts = [self.whitening.centre, np.log(self.whitening.scale), *responses, *columns.values()]
        self.table = np.column_stack(parts).astype(np.float32)


def ladder_features(equations: Mapping[str, object]) -> dict[Feature, np.ndarray]:
    """Return the summaries of the ladder's upper rungs, or nothing if `equations` has no ladder."""
    if not isinstance(ladder := equations.get(HOSTS), ReducedLadders):
        return {}
    return {Feature(HOSTS, name, role): values for role, name, values in LadderSummaries(ladder)}


def _distribution_summaries(
    stars: Stars, label: str, column: np.ndarray, sets_detection: bool = False
) -> Iterator[Summary]:
    """Yield a column's mean, log standard deviation, skewness, minimum and maximum."""
    centre, sd = moments.mean_and_sd(stars, column)
    standard = (column - centre[:, None]) / sd[:, None]
    yield Summary(f"mean {label}", centre, sets_detection=sets_detection)
    yield Summary(f"spread of {label}", np.log(sd), sets_detection=sets_detection)
    yield Summary(f"skew of {label}", moments.mean(stars, standard * standard * standard))
    yield from map(Summary, (f"smallest {label}", f"largest {label}"), moments.extremes(stars, column))


def _observed_summaries(model: Model, name: str, stars: Stars, fit: Regression) -> Iterator[Summary]:
    """Yield the descriptive statistics of a population, which the misspecification test can name to a user."""
    rows = fit.rows[name]
    values = model.values({})
    yield from _distribution_summaries(stars, "log P", stars["logP"], sets_detection=True)
    yield Summary(
        "χ² per star about the relation", np.log(moments.mean(stars, rows.residual**2 * rows.weight) + 1e-6), "scatter"
    )
    for term in (term for term in model.noisy_columns(name) if term.measured == "noisy"):
        centre, sd = moments.mean_and_sd(stars, stars[term.column])
        yield Summary(f"mean {term.column}", centre, "columns")
        yield Summary(f"spread of {term.column}", np.log(sd), "columns")
    for cut in model.cuts_of(name):
        if cut.quantity in stars and model.source_of(cut.at) not in model.parameters:
            beyond = cut.sign * (values[cut.at] - stars[cut.quantity]) / (values[cut.width] + 1e-3)
            ramp = np.maximum(beyond, 0) + np.log1p(np.exp(-np.minimum(np.abs(beyond), 40)))  # a quicker logaddexp
            centre, sd = moments.mean_and_sd(stars, ramp)
            yield Summary(f"stars beyond {cut.at}", np.log(centre + 1e-3))
            yield Summary(f"softness of {cut.at}", np.log(sd + 1e-3))
    if name in model.anchors:
        return
    parallax = fit.campaigns[name].parallax
    magnitude = fit.campaigns[name].observed
    yield from _distribution_summaries(stars, "magnitude", magnitude)
    yield from _distribution_summaries(stars, "parallax", np.arcsinh(stars["parallax"] / 0.1))
    for key in ("mW_err", "parallax_err"):
        yield Summary(f"typical {key}", moments.mean(stars, np.log(stars[key])), sets_detection=True)
    (period, period_sd), (ln_parallax, ln_parallax_sd) = (
        moments.mean_and_sd(stars, x) for x in (stars["logP"], np.log(parallax))
    )
    covariance = moments.mean(stars, stars["logP"] * np.log(parallax)) - period * ln_parallax
    yield Summary("correlation of period and distance", -covariance / (period_sd * ln_parallax_sd))
    campaign = model.campaigns[name]
    least_parallax = np.maximum(moments.extremes(stars, stars["parallax"])[0], 1e-3)
    # A sample extends to its tightest limit, so some limit must be near its farthest star.
    gaps = [np.log(least_parallax * campaign.distance[1])]
    if "parallax_min" in campaign.cuts:
        gaps.append(np.log(least_parallax / np.clip(model.range_of(f"{name}.parallax_min")[1], 1e-3, 1e3)))
    if "mW_max" in campaign.cuts:
        gaps.append(
            (LN_DISTANCE_PER_MAG * (model.range_of(f"{name}.mW_max")[0] - moments.extremes(stars, magnitude)[1])).clip(
                -9
            )
        )
    yield Summary("gap between the farthest star and the cuts", np.min(gaps, axis=0))
    uses_positions = model.galaxy.geometry == "disc" and model.galaxy.use_positions
    if uses_positions and (model.dust or campaign.footprint or campaign.rules):
        l = np.radians(stars["l"])
        b = np.radians(stars["b"])
        sky = {"cos l": np.cos(l), "sin l": np.sin(l), "sin b": np.sin(b), "height": np.abs(np.sin(b)) / parallax}
        yield from (Summary(f"mean {key}", moments.mean(stars, value)) for key, value in sky.items())


def _weight_summaries(model: Model, name: str, stars: Stars, fit: Regression) -> Iterator[Summary]:
    """Yield the summaries that inform the weight of a population's stars in the fit of the relation."""
    rows = fit.rows[name]
    priors = model.parameters
    if isinstance(equations := fit.campaigns.get(name), RobustEquations):
        yield Summary("share of outliers", np.log(equations.share[:, 0]), "scatter")
        yield Summary("scatter of outliers", np.log(equations.extra_variance[:, 0]), "scatter")
    yield Summary("stars", np.log(moments.count(stars)), sets_detection=True)
    weighted_slope = rows.slopes[rows.zero_point] * rows.weight
    estimates = model.values(dict(zip(fit.linear, fit.estimate.T, strict=True)))
    score = np.sum(weighted_slope * rows.residual, axis=1)
    yield Summary(
        "score of the zero-point",
        score / np.sqrt(np.sum(weighted_slope * rows.slopes[rows.zero_point], axis=1)),
        "level",
    )
    for term in (term for term in model.noisy_columns(name) if term.measured == "noisy"):
        _, sd, true_sd = moments.deconvolved(stars, term)
        shrinkage = np.maximum(1 - (true_sd / sd) ** 2, 0)  # the population mean's weight in each true value
        yield Summary(f"shrinkage of {term.column}", shrinkage, "columns")
        yield Summary(
            f"score of {term.mu}",
            score * estimates[term.coefficient] * shrinkage * sd / np.sqrt(moments.count(stars)),
            "columns",
        )
    for key, variance_slope in rows.noise.items():
        if (source := model.source_of(key)) in priors:
            current = priors[source].from_normal(fit.noise[source][0])[:, None]
            for factor in (0.3, 1.0, 3.0):
                variance = np.maximum(rows.variance + (factor - 1) * variance_slope * current**2, rows.variance / 10)
                score, information = rows.score(variance_slope, stars["valid"] / variance)
                yield Summary(f"score of {key} × {factor}", score / np.sqrt(information), "scatter")


def _threshold_summaries(
    model: Model, name: str, stars: Stars, fit: Regression, thresholds: list[Threshold]
) -> Iterator[Summary]:
    """Yield the stars' mean hazard at each inferred cut, and their closeness to the spiral arms, at trial values."""
    for threshold in thresholds:
        trials = model.parameters[threshold.parameter].from_normal(np.array(_TRIAL_SCORES))
        low = trials[0]
        high = trials[-1]
        for score, at in zip(_TRIAL_SCORES, trials, strict=True):
            yield Summary(
                f"hazard of {threshold.cut.at} at score {score}",
                np.log(threshold.mean_hazard(at) + 0.1 / moments.count(stars)),
            )
        for hazard in _TRIAL_HAZARDS:
            yield Summary(
                f"threshold {threshold.cut.at} at hazard {hazard}",
                np.arcsinh((2 * threshold.at_hazard(hazard) - low - high) / (high - low)),
            )
        if threshold.cut.quantity == "mW":
            # The fraction that the cut removes depends on the distance at which a typical star reaches it.
            absolute, spread = moments.mean_and_sd(stars, fit.campaigns[name].absolute)
            farthest = absolute + distance_modulus(np.log(model.campaigns[name].distance[1]))
            yield Summary(
                f"spread of luminosity for {threshold.cut.at}", np.log(np.hypot(spread, 0.2)), sets_detection=True
            )
            for label, at in {
                "its estimate": np.clip(threshold.at_hazard(), low, high),
                "lowest": low,
                "highest": high,
            }.items():
                yield Summary(
                    f"reach of {threshold.cut.at} at {label}", np.arcsinh((at - farthest) / 3), sets_detection=True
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
    """Return the shift of the linear parameters, in target units, that each kind of prior or selection effect causes.

    Each is (catalogues, linear parameters). The network learns the strength of each kind in a catalogue, which is far
    easier than learning the shifts.
    """
    rows = fit.rows[name]
    campaign = fit.campaigns[name]
    parallax = campaign.parallax
    share = campaign.measured_share

    def from_bias(bias: Number) -> np.ndarray:
        return rows.jacobian.gradient(rows.weight * bias)

    def from_offset(score: Number) -> np.ndarray:
        return fit.gradient_along("parallax_offset", np.sum(stars["valid"] * score, axis=1) * MAS_PER_MICROARCSEC)

    volume = -from_bias(rows.bias) - from_offset(
        share * (campaign.volume_slope - campaign.magnitude_share / 2) / parallax
    )
    magnitude_cut = from_bias(rows.variance / parallax) + from_offset(share / parallax)
    # The last two are the effects of a cut on parallax.
    gradients = [volume, magnitude_cut, from_offset(1 / parallax), from_offset(1.0)]
    for key, column in campaign.columns.items():  # a cut on magnitude also tilts each slope
        if key != rows.zero_point:
            spread = np.minimum(moments.mean_and_sd(stars, column)[1], 0.3) ** 2
            gradients.append(fit.gradient_along(key, moments.count(stars) * spread * LN_DISTANCE_PER_MAG))
    factor = np.linalg.cholesky(fit.covariance)
    return [np.vecmat(gradient, factor) for gradient in gradients]
