"""Checks of a galaxy's outlier fraction, its intrinsic scatter and its number of period–luminosity sequences."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import bdtrc

from simulator.catalogue import Catalogue, definition_of, stars_of
from simulator.components.distances import prepare_stars
from simulator.components.population import group_of
from simulator.model.description import Model
from simulator.model.ladder import CEPHEID_SCATTER, HOSTS
from simulator.model.populations import Anchor
from simulator.physics import Array
from simulator.support.spelling import option
from simulator.systems.indicators import STARS
from validation.findings import Finding, finding
from validation.of_fits.galaxies.mixtures import Mixture, SequenceSearch, is_one_tight_sequence
from validation.of_fits.ladder.residuals import LadderResiduals
from validation.of_fits.residuals import at_posterior_mean
from validation.of_fits.sequences import Offsets, offsets_of
from validation.outcome import Outcome

FEWEST_STARS = 10
_LADDER = "the ladder's galaxies"
# Each pair holds the value above which a check warns, and that above which it fails.
_OUTLIER_FRACTIONS = (0.15, 0.25)
_SCATTERS = (0.25, 0.45)  # mag, beyond the stated errors
_LOG_LIKELIHOOD_RATIOS = (6.0, 8.0)  # in ln L, of further sequences over one
_SINGLE_BAND_FACTOR = 1.6  # on those scatters, since one band also shows the instability strip's width and the dust
_USUAL_OUTLIER_FRACTION = 0.1  # an outlier count passes if this fraction exceeds it with a probability of 1% or more
# A second sequence counts only if these fractions of the stars are exceeded.
_MIN_OTHER_MODE = 0.1  # on the sequence of the mode that the population should not have
_MIN_LABELLED_MODE = 0.03  # on the labelled mode's sequence; even so few show that the majority is mislabelled
_MIN_AT_ANY_SEPARATION = 0.2  # on sequences at any other separation


def _remedy() -> str:
    return (
        f"If some stars pulsate in another mode, give the modes with {option('column', 'mode=NAME')}. If the stars "
        f"are in several galaxies, give each star's galaxy with {option('column', 'population=NAME')}"
    )


def _threshold_outcome(check: str, value: float, limits: tuple[float, float], template: str, message: str) -> Outcome:
    """Return a check's outcome, with the `message` as a warning or a problem if `value` is above one of the limits."""
    warns, fails = (value > limit for limit in limits)
    shown = template.format(value)
    limit = template.format(limits[1] if fails else limits[0])
    outcome = Outcome({}, findings=[finding(check, not fails, shown, f"≤ {limit}", doubtful=warns)])
    if warns:
        (outcome.problems if fails else outcome.warnings).append(f"{message} {_remedy()}")
    return outcome


def _check_outliers(outlier_probability: Array, label: str) -> Outcome:
    is_outlier = outlier_probability > 0.5
    count, total = int(is_outlier.sum()), len(is_outlier)
    chance_limit = np.argmax(bdtrc(np.arange(total + 1), total, _USUAL_OUTLIER_FRACTION) < 0.01) / total
    limits = max(_OUTLIER_FRACTIONS[0], chance_limit), max(_OUTLIER_FRACTIONS[1], chance_limit)
    message = f"{count} of the {total} stars of {label} are outliers, so its modulus may rest on the wrong stars."
    return _threshold_outcome("outliers", count / total, limits, "{:.0%}", message)


def _check_scatter(scatter: Array, label: str, is_single_band: bool) -> Outcome:
    """Check the 16th percentile of the posterior draws of an intrinsic scatter."""
    lower = float(np.quantile(scatter, 0.16))
    factor = _SINGLE_BAND_FACTOR if is_single_band else 1.0
    message = (
        f"The stars of {label} scatter by at least {lower:.2f} mag beyond their errors, too much for one "
        "relation at one distance. Check the magnitude errors."
    )
    limits = factor * _SCATTERS[0], factor * _SCATTERS[1]
    return _threshold_outcome("scatter", lower, limits, "{:.2f} mag", message)


def _further_sequences(model: Model, name: str, offsets: Offsets) -> Mixture | None:
    """Return the likeliest mixture whose further sequences hold enough stars to matter, if there is one."""
    if is_one_tight_sequence(offsets):
        return None
    search = SequenceSearch(offsets)
    at_any_separation = search.fit_any_separation()
    candidates = [at_any_separation] if at_any_separation.resolved_fraction > _MIN_AT_ANY_SEPARATION else []
    if model.candle.first_overtone and offsets.period.std() > 0:
        two_modes = search.fit_two_modes()
        other, labelled = two_modes.shares[::-1] if model.is_overtone(name) else two_modes.shares
        candidates += [two_modes] if other > _MIN_OTHER_MODE and labelled > _MIN_LABELLED_MODE else []
    return max(candidates, key=lambda fitted: fitted.log_likelihood_ratio, default=None)


def _sequences_outcome(fitted: Mixture | None, label: str, trials: int = 1) -> Outcome:
    """Return the outcome of a search for sequences, with a Bonferroni correction for `trials` such searches."""
    log_ratio, message = 0.0, ""
    if fitted:
        log_ratio = max(fitted.log_likelihood_ratio, 0.0)
        shares = ", ".join(f"{share:.0%}" for share in fitted.shares)
        message = (
            f"The stars of {label} lie on {len(fitted.levels)} parallel sequences that span "
            f"{np.ptp(fitted.levels):.2f} mag. From the brightest to the faintest, they hold {shares} of the stars."
        )
    warns, fails = (limit + float(np.log(trials)) for limit in _LOG_LIKELIHOOD_RATIOS)
    return _threshold_outcome("sequences", log_ratio, (warns, fails), "Δln L = {:.1f}", message)


def _check_names(anchor: Anchor) -> list[str]:
    return [*(["outliers"] if anchor.outliers else []), "scatter", "sequences"]


def checks_not_run(model: Model) -> list[Finding]:
    """Return a row for each check that the model's galaxies can have, marked as not run."""
    rows = [(check, name) for name, anchor in model.anchors.items() for check in _check_names(anchor)]
    if (ladder := model.ladder) and model.has_stars:
        has = {"outliers": ladder.hosts.outliers, "scatter": CEPHEID_SCATTER in model.settings, "sequences": True}
        rows += [(check, HOSTS) for check in has if has[check]]
    return [Finding(check, "not run", part=part) for check, part in rows]


def check_galaxy(
    model: Model, name: str, draws: Mapping[str, np.ndarray], catalogue: Catalogue, label: str = ""
) -> Outcome:
    """Check the stars of the model's anchor `name`, which messages call `label` if that is given."""
    label = label or name
    stars = stars_of(catalogue, name)
    if len(stars["logP"]) < FEWEST_STARS:
        return Outcome({}, findings=[Finding(check, "not run") for check in _check_names(model.anchors[name])])
    values = at_posterior_mean(model, draws)
    outcome = Outcome({})
    if model.anchors[name].outliers:
        by_star = group_of(model, name).responsibilities(values, prepare_stars(model, name, stars))
        outcome = _check_outliers(by_star.outlier_probability, label)
    drawn = model.values(draws)
    scatter = np.hypot(drawn[f"{name}.sigma_int"], drawn.get(f"{name}.depth", 0.0))
    outcome = outcome.joined(_check_scatter(scatter, label, definition_of(catalogue).is_single_band))
    sequences = _further_sequences(model, name, offsets_of(model, name, values, stars))
    return outcome.joined(_sequences_outcome(sequences, label))


def _check_ladder_sequences(model: Model, residuals: LadderResiduals, slope: float) -> Outcome:
    """Look for further sequences in a ladder's galaxies. Each case gets a message, and the worst gives the finding."""
    stars = residuals.fitted.catalogue
    errors = np.sqrt(residuals.systems.variance)
    measured = residuals.residuals + residuals.fitted.measured - residuals.fitted.magnitudes
    mixtures = {}
    for name in (name for name, count in stars.counts.items() if count >= FEWEST_STARS):
        rows = np.flatnonzero(stars["population"] == name)
        offsets = Offsets.of_stars(measured[rows], errors[rows], stars["logP"][rows], model.candle, slope)
        if mixture_of_sequences := _further_sequences(model, name, offsets):
            mixtures[name] = mixture_of_sequences
    # Blends sometimes line up as a sequence, and a ladder has many galaxies in which they can.
    trials = len(stars.counts) if model.ladder and model.ladder.hosts.outliers else 1
    outcome = Outcome({})
    for name in sorted(mixtures, key=lambda name: -mixtures[name].log_likelihood_ratio):
        outcome = outcome.joined(_sequences_outcome(mixtures[name], name, trials))
    return replace(outcome, findings=(outcome.findings or _sequences_outcome(None, "", trials).findings)[:1])


def check_ladder_galaxies(model: Model, residuals: LadderResiduals, draws: Mapping[str, np.ndarray]) -> Outcome:
    """Check the outlier fraction, any inferred scatter, and the sequences of the ladder's stars."""
    outcome = Outcome({})
    if not len(residuals.fitted.catalogue):
        return outcome
    if model.ladder and model.ladder.hosts.outliers:
        outcome = _check_outliers(residuals.fitted.responsibilities[STARS].outlier_probability, _LADDER)
    if CEPHEID_SCATTER in model.settings:
        is_single_band = definition_of(residuals.fitted.catalogue).is_single_band
        outcome = outcome.joined(_check_scatter(model.values(draws)[CEPHEID_SCATTER], _LADDER, is_single_band))
    slope = float(at_posterior_mean(model, draws)["b_W"])
    return outcome.joined(_check_ladder_sequences(model, residuals, slope)).of_part(HOSTS)
