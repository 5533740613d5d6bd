"""Checks of a galaxy's outlier fraction, its intrinsic scatter and its number of period–luminosity sequences."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import bdtrc

from simulator.catalogue import Catalogue, Stars, definition_of, stars_of
from simulator.components import mixture
from simulator.components.photometry import in_context
from simulator.components.population import group_of
from simulator.model.description import Model
from simulator.model.ladder import HOSTS
from simulator.model.populations import Anchor
from simulator.physics import Values
from simulator.support.spelling import option
from validation.findings import Finding, finding
from validation.of_fits.galaxies.mixtures import Mixture, SequenceSearch, is_one_tight_sequence
from validation.of_fits.ladder.residuals import LadderResiduals
from validation.of_fits.residuals import at_the_mean
from validation.of_fits.sequences import Offsets, offsets_of
from validation.outcome import Outcome

FEWEST_STARS = 10
# Each pair holds the value above which a check warns, and that above which it fails.
_OUTLIER_SHARES = (0.15, 0.25)
_SCATTERS = (0.25, 0.45)  # mag, beyond the stated errors
_LOG_LIKELIHOOD_RATIOS = (6.0, 8.0)  # in ln L, of further sequences over one
_SINGLE_BAND_FACTOR = 1.6  # on those scatters, since one band also shows the instability strip's width and the dust
_USUAL_OUTLIER_SHARE = 0.1  # a count that this share gives once in a hundred times may be chance
# A second sequence counts only if these shares of the stars are exceeded.
_LEAST_OF_THE_OTHER_MODE = 0.1  # on the sequence of the mode that the population should not have
_LEAST_OF_ITS_OWN_MODE = 0.03  # on its own mode's sequence; even so few show that the majority is mislabelled
_LEAST_AT_ANY_SEPARATION = 0.2  # on sequences at any other separation


def _remedy() -> str:
    return (
        f"If some stars are of another mode, give the modes with {option('column', 'mode=NAME')}. If they are in "
        f"several galaxies, give those with {option('column', 'population=NAME')}"
    )


def _threshold_outcome(check: str, value: float, limits: tuple[float, float], form: str, fault: str) -> Outcome:
    """Return a check's outcome, with the `fault` as a warning or a problem if `value` is above one of the limits."""
    warns, fails = (value > limit for limit in limits)
    shown = form.format(value)
    limit = form.format(limits[1] if fails else limits[0])
    outcome = Outcome({}, findings=[finding(check, not fails, shown, f"≤ {limit}", doubtful=warns)])
    if warns:
        (outcome.problems if fails else outcome.warnings).append(f"{fault} {_remedy()}")
    return outcome


def _check_outliers(model: Model, name: str, label: str, values: Values, stars: Stars) -> Outcome:
    group = group_of(model, name)
    if group.scatter.outliers is None:
        return Outcome({})
    parts = group.magnitudes(values, in_context(model, name, stars))
    is_outlier = mixture.responsibilities(parts, stars["mW"], group.limit, values).outlier_probability > 0.5
    count, total = int(is_outlier.sum()), len(is_outlier)
    by_chance = np.argmax(bdtrc(np.arange(total + 1), total, _USUAL_OUTLIER_SHARE) < 0.01) / total
    limits = max(_OUTLIER_SHARES[0], by_chance), max(_OUTLIER_SHARES[1], by_chance)
    fault = f"{count} of the {total} stars of {label} are outliers, so its modulus may be that of the wrong stars."
    return _threshold_outcome("outliers", count / total, limits, "{:.0%}", fault)


def _check_scatter(model: Model, name: str, label: str, draws: Values, is_single_band: bool) -> Outcome:
    """Check the 16th posterior percentile of the intrinsic scatter and line-of-sight depth, added in quadrature."""
    values = model.values(draws)
    scatter = np.hypot(values[f"{name}.sigma_int"], values.get(f"{name}.depth", 0.0))
    lower = float(np.quantile(scatter, 0.16))
    factor = _SINGLE_BAND_FACTOR if is_single_band else 1.0
    fault = (
        f"The stars of {label} scatter by at least {lower:.2f} mag beyond their errors, too much for one "
        "relation at one distance. Check those errors."
    )
    limits = factor * _SCATTERS[0], factor * _SCATTERS[1]
    return _threshold_outcome("scatter", lower, limits, "{:.2f} mag", fault)


def _further_sequences(model: Model, name: str, offsets: Offsets) -> Mixture | None:
    """Return the likeliest mixture whose further sequences hold enough stars to matter, if there is one."""
    if is_one_tight_sequence(offsets):
        return None
    search = SequenceSearch(offsets)
    at_any_separation = search.of_any_separation()
    found = [at_any_separation] if at_any_separation.share_apart > _LEAST_AT_ANY_SEPARATION else []
    if model.candle.first_overtone and offsets.period.std() > 0:
        of_modes = search.of_two_modes()
        other, own = of_modes.shares[::-1] if model.is_overtone(name) else of_modes.shares
        found += [of_modes] if other > _LEAST_OF_THE_OTHER_MODE and own > _LEAST_OF_ITS_OWN_MODE else []
    return max(found, key=lambda fitted: fitted.log_likelihood_ratio, default=None)


def _sequences_outcome(found: Mixture | None, label: str) -> Outcome:
    log_ratio, fault = 0.0, ""
    if found:
        log_ratio = max(found.log_likelihood_ratio, 0.0)
        shares = ", ".join(f"{share:.0%}" for share in found.shares)
        fault = (
            f"The stars of {label} lie on {len(found.levels)} parallel sequences that span {np.ptp(found.levels):.2f} "
            f"mag. From the brightest to the faintest, these hold {shares} of the stars."
        )
    return _threshold_outcome("sequences", log_ratio, _LOG_LIKELIHOOD_RATIOS, "{:.1f} in ln L", fault)


def _checks_of(anchor: Anchor) -> list[str]:
    return [*(["outliers"] if anchor.outliers else []), "scatter", "sequences"]


def checks_not_run(model: Model) -> list[Finding]:
    """Return a row for each check that the model's galaxies can have, marked as not run."""
    rows = [(check, name) for name, anchor in model.anchors.items() for check in _checks_of(anchor)]
    rows += [("sequences", HOSTS)] if model.ladder else []
    return [Finding(check, "not run", part=part) for check, part in rows]


def check_galaxy(
    model: Model, name: str, draws: Mapping[str, np.ndarray], catalogue: Catalogue, label: str = ""
) -> Outcome:
    """Check the stars of the model's anchor `name`, which messages call `label` if that is given."""
    label = label or name
    stars = stars_of(catalogue, name)
    if len(stars["mW"]) < FEWEST_STARS:
        return Outcome({}, findings=[Finding(check, "not run") for check in _checks_of(model.anchors[name])])
    values = at_the_mean(model, draws)
    outcome = _check_outliers(model, name, label, values, stars)
    outcome = outcome.joined(_check_scatter(model, name, label, draws, definition_of(catalogue).is_single_band))
    found = _further_sequences(model, name, offsets_of(model, name, values, stars))
    return outcome.joined(_sequences_outcome(found, label))


def check_ladder_galaxies(model: Model, residuals: LadderResiduals, slope: float) -> Outcome:
    """Look for further sequences in each of a ladder's galaxies. All are reported, under the worst one's finding."""
    stars = residuals.ladder
    errors = np.sqrt(residuals.rungs.variance)
    found = {}
    for name in (name for name, count in stars.counts.items() if count >= FEWEST_STARS):
        rows = np.flatnonzero(stars["population"] == name)
        offsets = Offsets.of_stars(residuals.residuals[rows], errors[rows], stars["logP"][rows], model.candle, slope)
        if mixture_of_sequences := _further_sequences(model, name, offsets):
            found[name] = mixture_of_sequences
    outcome = Outcome({})
    for name in sorted(found, key=lambda name: -found[name].log_likelihood_ratio):
        outcome = outcome.joined(_sequences_outcome(found[name], name))
    return replace(outcome, findings=(outcome.findings or _sequences_outcome(None, "").findings)[:1]).of_part(HOSTS)
