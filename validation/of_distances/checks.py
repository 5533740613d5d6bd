"""Checks whether a calibration is valid for a new population: its range, completeness and slope."""

import numpy as np

from likelihood.distances.calibration import RelationPosterior
from likelihood.distances.galaxy import Galaxy
from simulator.catalogue import Stars
from simulator.components.line import Line
from simulator.physics import Array
from simulator.support.galaxy_names import respellings
from simulator.support.spelling import option
from validation.findings import Finding, finding
from validation.of_distances import statistics
from validation.of_fits.galaxies.checks import FEWEST_STARS
from validation.outcome import Outcome

_PERIOD_TOLERANCE = 0.05  # dex
_METALLICITY_TOLERANCE = 0.1  # dex


def check_range(calibration: RelationPosterior, name: str, line: Line, stars: Stars, OH: Array) -> Outcome:
    """Warn if the stars' periods or metallicities lie outside the calibration's range."""
    outcome = Outcome({})
    periods = calibration.range_of("logP", line.slope)
    outside = [statistics.fraction_outside(line.from_pivot(stars["logP"]), periods, _PERIOD_TOLERANCE)]
    if outside[0] > 0:
        shortest, longest = (10 ** line.period_at(end) for end in periods)
        (outcome.warnings if outside[0] > statistics.MAX_FRACTION_OUTSIDE else outcome.notes).append(
            f"{outside[0]:.1%} of the {name} stars have periods outside the calibration's, {shortest:.3g} to "
            f"{longest:.3g} days, where the relation is extrapolated."
        )
    metallicities = calibration.range_of("OH", line.slope)
    outside.append(statistics.fraction_outside(OH, metallicities, _METALLICITY_TOLERANCE))
    if outside[1] > statistics.MAX_FRACTION_OUTSIDE:
        above_iron = calibration.model.candle.metallicity.OH_minus_FeH
        poorest, richest = np.array(metallicities) - above_iron
        outcome.warnings.append(
            f"The metallicity of {name}, [Fe/H] = {np.median(OH) - above_iron:.2f}, is outside the calibration's, "
            f"{poorest:.2f} to {richest:.2f}, where the relation is extrapolated."
        )
    limit = f"≤ {statistics.MAX_FRACTION_OUTSIDE:.0%}"
    outcome.findings.append(finding("range", True, f"{max(outside):.0%} outside", limit, doubtful=outcome.warnings))
    return outcome


def _check_completeness(galaxy: Galaxy) -> Outcome:
    """Test for an undeclared magnitude limit by a likelihood ratio."""
    if galaxy.group.limit:
        return Outcome({}, findings=[Finding("completeness", "passed", "a limit is modelled")])
    hidden = statistics.fit_magnitude_limit(galaxy.ordinary, galaxy.observed, galaxy.responsibilities)
    is_incomplete = hidden.log_ratio > statistics.MAX_LIMIT_LOG_RATIO
    value = f"Δln L = {hidden.log_ratio:.1f}"
    outcome = Outcome(
        {},
        findings=[
            finding("completeness", True, value, f"≤ {statistics.MAX_LIMIT_LOG_RATIO:g}", doubtful=is_incomplete)
        ],
    )
    if is_incomplete:
        limit_option = option("faint-limit", f"{galaxy.name}={np.ceil(100 * hidden.at) / 100:.2f}")
        if galaxy.group.photometry.colours:  # the test is on dereddened magnitudes, and so cannot locate the limit
            limit_option = f"{option('faint-limit', f'{galaxy.name}=MAG')} with {option('limit-band', 'BAND')}"
        outcome.warnings.append(
            f"{galaxy.name} is incomplete at short periods: its faint stars are missing, which makes its modulus too "
            f"small. Declare its limit, as in {limit_option}, or leave out the short periods."
        )
    return outcome


def _check_slope(calibration: RelationPosterior, galaxy: Galaxy) -> Outcome:
    """Test whether the galaxy's period–luminosity slope differs from the calibration's."""
    line = galaxy.group.relation.line
    mean = float(calibration.means[line.slope])
    sd = float(np.std(calibration.draws[line.slope]))
    if (gap := statistics.slope_difference(line.from_pivot(galaxy.stars["logP"]), galaxy.responsibilities, sd)) is None:
        return Outcome({}, findings=[Finding("slope", "not run")])
    differs = gap.p_value < statistics.SLOPE_P_VALUE
    value = f"p = {max(gap.p_value, 1e-99):.1g}"
    slope_finding = finding("slope", True, value, f"≥ {statistics.SLOPE_P_VALUE}", doubtful=differs)
    outcome = Outcome(
        {}, {"slope": {"mean": mean + gap.mean, "sd": gap.sd, "p_value": gap.p_value}}, findings=[slope_finding]
    )
    if differs:
        outcome.warnings.append(
            f"The slope of {galaxy.name} is {mean + gap.mean:.2f} ± {gap.sd:.2f}, and the calibration's is {mean:.2f} "
            f"± {sd:.2f}. So its modulus depends on which periods are used, by {abs(gap.mean):.2f} mag a dex."
        )
    return outcome


def check_calibration_for(calibration: RelationPosterior, galaxy: Galaxy) -> Outcome:
    """Run all the checks of a calibration on one galaxy."""
    relation = galaxy.group.relation
    OH = relation.true_means(galaxy.values, galaxy.stars)["OH"]
    outcome = check_range(calibration, galaxy.name, relation.line, galaxy.stars, OH)
    anchors = [*calibration.model.anchors, *calibration.model.geometric]
    if respellings([galaxy.name], anchors).get(galaxy.name, galaxy.name) in anchors:
        outcome.warnings.append(
            f"{galaxy.name} is an anchor of the calibration, so its distance here is no independent test of it."
        )
    if len(galaxy.names) < FEWEST_STARS:
        outcome.warnings.append(f"{galaxy.name} has too few stars to check its outliers, slope or completeness.")
        return outcome.joined(Outcome({}, findings=[Finding(key, "not run") for key in ("completeness", "slope")]))
    return outcome.joined(_check_completeness(galaxy)).joined(_check_slope(calibration, galaxy))
