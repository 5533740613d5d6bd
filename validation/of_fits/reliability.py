"""Checks for biases and weak constraints under the conditional likelihood, which goodness of fit cannot reveal."""

from collections.abc import Iterator, Mapping

import numpy as np

from likelihood.density.exact import Data, Likelihood
from likelihood.density.structure import padded
from likelihood.density.subsample import Subsample
from likelihood.subsampling import with_subsamples
from simulator.catalogue import Catalogue, stars_of
from simulator.components.distances import fiducial_ln_distance, has_fitted_prior, local_density
from simulator.components.fitted_prior import MIN_STARS, MIN_STARS_TO_FIT
from simulator.components.reddening import from_pivot_of
from simulator.model.description import Model
from simulator.model.usage import fiducial_values
from validation.findings import finding
from validation.outcome import Json, Outcome

# The shifts, in σ, above which a bias gives a warning and another distance prior gives a failure.
WARNING_SHIFT = 1.0
FAILURE_SHIFT = 2.0
_OTHER_COMPLETE_FRACTION = 0.03  # the fraction of the stars that the alternative to a fitted prior takes as complete
_MAX_FIDUCIAL_ERROR = 0.1  # mag; in a fitted prior, that moves the zero-point by about 0.001
_MAX_DRAWS = 2000
_MIN_STARS = 30
_MAX_DISTANCE_CORRELATION = 0.5  # a column's correlation with ln d; that of G is about 0.9
_MAX_ZERO_POINT_SD = 0.25  # mag; a zero-point this uncertain calibrates nothing


def _with_other_distance_prior(model: Model, data: Data, catalogue: Catalogue) -> tuple[Data, str]:
    """Return a likelihood's prepared data under another distance prior, and a phrase that says which."""
    if model.distance_density == "fitted":
        other = model
        phrase = f"If the fitted prior takes only the nearest {_OTHER_COMPLETE_FRACTION:.0%} of the stars as complete"
    else:
        other = model.replace({"distance_density": "galaxy" if model.distance_density == "sample" else "sample"})
        phrase = f'With distance_density = "{other.distance_density}" in place of "{model.distance_density}"'
    changed = dict(data)
    for name in model.campaigns:
        columns = local_density(other, name, stars_of(catalogue, name), _OTHER_COMPLETE_FRACTION)
        changed[name] = data[name] | padded(columns, len(data[name]["valid"]))
    return changed, phrase


def slope_bias(model: Model, catalogue: Catalogue, Z_W: float) -> float:
    """Return the slope's bias in mag/dex, from the campaigns that take true metallicities as independent of period.

    In old stars the two are correlated. The period then predicts part of each metallicity's measurement error, which
    biases the slope by −Z_W ⟨σ_OH²⟩ (C⁻¹)₀₁, where C is the sample covariance of log P and [O/H].
    """
    noisy = [name for name, campaign in model.campaigns.items() if campaign.metallicity == "noisy"]
    noisy = [name for name in noisy if model.campaigns[name].OH_period_slope is None]
    rows = np.isin(catalogue["population"], noisy) & ~np.isnan(catalogue["OH"])
    if model.candle.thin_disc or rows.sum() < _MIN_STARS:
        return 0.0
    errors = catalogue["OH_err"][rows] if "OH_err" in catalogue.columns else model.campaigns[noisy[0]].OH_err
    covariance = np.cov(from_pivot_of(catalogue, model)[rows], catalogue["OH"][rows])
    return float(-Z_W * np.mean(np.square(errors)) * np.linalg.pinv(covariance)[0, 1])


def needs_reliability_checks(model: Model) -> bool:
    return model.likelihood == "conditional" and bool(model.campaigns)


def _slope_bias_warnings(model: Model, catalogue: Catalogue, draws: Mapping[str, np.ndarray]) -> list[str]:
    bias = slope_bias(model, catalogue, float(np.mean(model.values(draws)["Z_W"])))
    slopes = draws.get(model.source_of("b_W"))
    if slopes is None or abs(bias) <= WARNING_SHIFT * slopes.std():
        return []
    return [
        f"Metallicity correlates with period in these stars, which the model ignores. That biases b_W by about "
        f"{bias:+.3f} mag/dex ({bias / slopes.std():+.1f}σ). Give each campaign an OH_period_slope with a prior."
    ]


def _distance_proxy_warnings(model: Model, catalogue: Catalogue) -> Iterator[str]:
    """Yield a warning for each fitted term in a column, such as G, that dust ties to a star's true distance."""
    if model.models_dust:
        return
    for key, term in model.terms.items():
        names = [name for name in model.campaigns if key in (other.key for other in model.terms_of(name))]
        if not (names and term.copied and model.is_free(key)):
            continue
        stars = {name: stars_of(catalogue, name) for name in names}
        column = np.concatenate([sample[term.column] for sample in stars.values()])
        ln_distance = np.concatenate([fiducial_ln_distance(model, name, sample) for name, sample in stars.items()])
        if len(column) < _MIN_STARS or np.ptp(column) == 0:
            continue
        if abs(correlation := np.corrcoef(column, ln_distance)[0, 1]) > _MAX_DISTANCE_CORRELATION:
            yield (
                f"The column {term.column} of [terms.{key}] correlates with distance (r = {correlation:+.2f}). The "
                "likelihood ignores the information on distance that this column carries, for example through dust, "
                "so the term can bias M_W and the parallax offset. Add [reddening], or quote the shift from a fit "
                "without the term as a systematic error."
            )


def check_sample(model: Model, catalogue: Catalogue, draws: Mapping[str, np.ndarray]) -> Outcome:
    """Check the zero-point's precision and the known biases, which need a posterior's draws and no likelihood."""
    biases = [*_slope_bias_warnings(model, catalogue, draws), *_distance_proxy_warnings(model, catalogue)]
    outcome = Outcome({}, warnings=biases)
    if not model.is_free("M_W"):
        return outcome
    width = draws[model.source_of("M_W")].std()
    is_measured = width <= _MAX_ZERO_POINT_SD
    outcome.findings.append(finding("precision", is_measured, f"±{width:.3f} mag", f"≤ {_MAX_ZERO_POINT_SD}"))
    if not is_measured:
        outcome.problems.append(
            f"The sample is too faint or too small to calibrate the relation: M_W is known only to {width:.2f} mag. "
            "Add nearby stars, whose parallaxes separate the zero-point from the parallax offset."
        )
    return outcome


def check_fitted_prior(model: Model, catalogue: Catalogue, parameters: Mapping[str, Json]) -> Outcome:
    """Say where a fitted distance prior was asked for and not used, or was fitted at the wrong distances."""
    outcome = Outcome({})
    if model.distance_density != "fitted":
        return outcome
    if not needs_reliability_checks(model):
        outcome.warnings.append('distance_density = "fitted" is used only by the Milky Way\'s conditional likelihood.')
        return outcome
    without = [name for name in model.campaigns if not has_fitted_prior(model, name, catalogue.counts[name])]
    is_used = len(without) < len(model.campaigns)
    if without:
        (outcome.notes if is_used else outcome.warnings).append(
            f'The distance prior of {", ".join(without)} is "galaxy", since a fitted one needs {MIN_STARS} single '
            "stars in a campaign."
        )
    fiducial = fiducial_values(model)["M_W"]
    zero_point = parameters.get(model.source_of("M_W"), {"mean": fiducial, "sd": 0.0})
    if is_used and abs(zero_point["mean"] - fiducial) > _MAX_FIDUCIAL_ERROR + 2 * zero_point["sd"]:
        outcome.warnings.append(
            f"The distance prior was fitted with the stars placed by M_W = {fiducial:.2f}, far from the result. Set "
            f"M_W = {zero_point['mean']:.2f} under [fiducial_relation], and fit again."
        )
    return outcome


def check_distance_prior(
    likelihood: Likelihood,
    data: Data,
    catalogue: Catalogue,
    draws: Mapping[str, np.ndarray],
    subsamples: dict[str, Subsample],
) -> Outcome:
    """Check how far another distance prior would move the coefficients.

    To first order, a parameter moves by its covariance with the change in the log-likelihood. That change is summed
    over the weighted `subsamples` of any campaigns that were subsampled.
    """
    model = likelihood.model
    draws = {name: values[:: -(-len(values) // _MAX_DRAWS)] for name, values in draws.items()}
    other_data, phrase = _with_other_distance_prior(model, data, catalogue)
    before, after = (likelihood.evaluate(draws, with_subsamples(each, subsamples)) for each in (data, other_data))
    change = after - before
    shifts = {
        name: float(np.cov(draws[name], change)[0, 1] / draws[name].std())
        for name in model.verdict_parameters(list(likelihood.priors))
    }
    outcome = Outcome({}, {"density_shifts": shifts})
    worst = max(shifts, key=lambda name: abs(shifts[name]))
    description = (
        f"{phrase}, the largest shift is in {worst}: "
        f"{shifts[worst] * draws[worst].std():+.2g} {model.units[worst]} ({shifts[worst]:+.1f}σ)."
    )
    remedy = "Quote this shift as a systematic error"
    single_stars = sum(catalogue.counts[name] for name in model.single_stars)
    if model.distance_density != "fitted" and model.galaxy.use_positions and single_stars >= MIN_STARS_TO_FIT:
        remedy = 'Set distance_density = "fitted", or quote this shift as a systematic error'
    if abs(shifts[worst]) > WARNING_SHIFT:
        (outcome.problems if abs(shifts[worst]) > FAILURE_SHIFT else outcome.warnings).append(
            f"The answer depends on the distance prior. {description} {remedy}."
        )
    else:
        outcome.notes.append(description)
    shift = abs(shifts[worst])
    passed = shift <= FAILURE_SHIFT
    limit = f"≤ {WARNING_SHIFT if passed else FAILURE_SHIFT:g}σ"
    outcome.findings.append(finding("density", passed, f"{shift:.1f}σ", limit, doubtful=shift > WARNING_SHIFT))
    return outcome
