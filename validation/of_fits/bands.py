"""Checks of a fit of several bands: its outliers in colour, its mean colours, and bands that are not independent."""

from collections.abc import Iterator

import numpy as np

from simulator.catalogue import Catalogue, Stars
from simulator.components.bands import stars_with_colours
from simulator.components.photometry import Photometry
from simulator.model.bands import COMPUTED_ERROR, EBV
from simulator.model.description import Model
from simulator.model.usage import fiducial_values
from simulator.physics import Array, Values
from simulator.support.spelling import option
from validation.findings import Finding, finding
from validation.outcome import Outcome

_MAX_OUTLIER_SHARE = 0.3
_MAX_OFFSET = 0.03  # mag; a population's median residual in one measurement counts if it is larger, and significant
_MIN_SIGNIFICANCE = 4.0
_MIN_STARS_FOR_OFFSETS = 10
_MIN_STARS_TO_REGRESS = 100
_KEPT_FRACTION = 0.4  # the fraction of the stars, nearest to a regression, that least trimmed squares keeps
_MIN_SCATTER_RATIO = 0.5  # of the trimmed rms to that of mocks; its log has an sd of 0.17 for 100 stars
_MOCKS = 5
_MAX_STARS_TO_REGRESS = 2000
_MAX_FACTOR_SCORE = 3.0  # standard deviations of its prior


def _trimmed_rms(band: Array, others: Array) -> float:
    """Return the scatter of the stars that best follow a band's regression on the `others`, by least trimmed squares.

    The regression is linear in the colours, and cubic in their first principal component.
    """
    colours = (others[1:] - others[0]).T
    colours = colours - colours.mean(axis=0)
    redness = colours @ np.linalg.svd(colours, full_matrices=False)[2][0]
    design = np.column_stack([np.ones(len(band)), colours, redness**2, redness**3])
    target = band - others[0]
    kept = np.arange(len(band))
    for share in np.geomspace(0.95, _KEPT_FRACTION**2, 24).clip(_KEPT_FRACTION):
        residual = np.abs(target - design @ np.linalg.lstsq(design[kept], target[kept])[0])
        kept = np.argsort(residual)[: int(share * len(band))]
    return float(np.sqrt(np.mean(residual[kept] ** 2)))


def scatter_ratios(
    model: Model, photometry: Photometry, values: Values, stars: Stars, rng: np.random.Generator
) -> dict[str, float]:
    """Return how closely each band follows the others, as the ratio of its trimmed rms to that of mocks.

    The mocks have only the stated errors, which independent measurements cannot beat. A band that was computed from
    others, for even half of the stars, has a ratio far below 1. So may its sources.
    """
    assert model.bands
    assert photometry.colours
    is_measured = {band: stars[f"{band}_err"] < COMPUTED_ERROR for band in model.bands.filters}
    bands = sorted(is_measured, key=lambda band: -is_measured[band].sum())
    while bands and np.all([is_measured[band] for band in bands], axis=0).sum() < _MIN_STARS_TO_REGRESS:
        bands.pop()
    if len(bands) < 3:
        return {}
    rows = np.flatnonzero(np.all([is_measured[band] for band in bands], axis=0))[:_MAX_STARS_TO_REGRESS]

    def widths(columns: Stars) -> list[float]:
        magnitudes = np.array([columns[band][rows] for band in bands])
        return [_trimmed_rms(band, np.delete(magnitudes, row, axis=0)) for row, band in enumerate(magnitudes)]

    metallicity = photometry.metallicity(values, stars)
    values = {**values, **{f"floor[{band}]": np.zeros(()) for band in bands}, "colour_outlier_share": np.zeros(())}
    mocks = (photometry.colours.draw(values, fiducial_values(model), stars, metallicity, rng) for _ in range(_MOCKS))
    ratios = np.divide(widths(stars), np.mean([widths(mock) for mock in mocks], axis=0))
    return dict(sorted(zip(bands, ratios.tolist(), strict=True), key=lambda item: item[1]))


def _check_independence(ratios: dict[str, float], label: str) -> Outcome:
    if not ratios:
        return Outcome({}, findings=[Finding("computed", "not run", "too few stars or bands")])
    suspects = [band for band, ratio in ratios.items() if ratio < _MIN_SCATTER_RATIO]
    value = f"{min(ratios.values()):.2f} × the stated errors"
    outcome = Outcome({}, findings=[finding("computed", True, value, f"≥ {_MIN_SCATTER_RATIO} ×", doubtful=suspects)])
    if suspects:
        outcome.warnings.append(
            f"In {label}, the magnitudes in {', '.join(suspects)} follow the other bands more closely than independent "
            "measurements could. Some were probably computed from other bands, and then count twice. Declare those, "
            f"as in {option('computed', suspects[0])} or {option('computed', f'{suspects[0]}:source=Gaia')}."
        )
    return outcome


def _check_mean_colours(photometry: Photometry, values: Values, stars: Stars, label: str) -> Outcome:
    """Warn if one measurement of a population is offset from what its other measurements and the fit predict."""
    colours = photometry.colours
    assert colours
    residuals = colours.fit_residuals(colours.factors(values), stars, photometry.metallicity(values, stars))
    offsets = {}
    for name, residual in zip(colours.bands.columns, residuals, strict=True):
        if len(known := residual[~np.isnan(residual)]) >= _MIN_STARS_FOR_OFFSETS:
            low, median, high = np.quantile(known, [0.16, 0.5, 0.84])
            error = 1.25 * (high - low) / 2 / np.sqrt(len(known))
            offsets[name] = float(median) if abs(median) > _MIN_SIGNIFICANCE * error else 0.0
    if len(offsets) < 2:
        return Outcome({}, findings=[Finding("colours", "not run", "too few stars or bands")])
    large = [f"{offset:+.2f} mag in {name}" for name, offset in offsets.items() if abs(offset) > _MAX_OFFSET]
    value = f"{max(map(abs, offsets.values())):.3f} mag"
    outcome = Outcome({}, findings=[finding("colours", True, value, f"≤ {_MAX_OFFSET}", doubtful=large)])
    if large:
        outcome.warnings.append(
            f"No reddening explains the colours of {label}, whose median residual is {', '.join(large)}. An offset in "
            "a band may bias its distances by as much. Check that its photometry and E(B−V) are on the scale of the "
            "other stars'."
        )
    return outcome


def check_colours(
    model: Model, photometry: Photometry, values: Values, stars: Stars, label: str, rng: np.random.Generator
) -> Outcome:
    """Check the mean colours of one population, and that its bands are independent measurements."""
    outcome = _check_mean_colours(photometry, values, stars, label)
    return outcome.joined(_check_independence(scatter_ratios(model, photometry, values, stars, rng), label))


def check_outlier_share(share: float, label: str) -> Outcome:
    is_large = share > _MAX_OUTLIER_SHARE
    row = finding("colour_outliers", True, f"{share:.0%}", f"≤ {_MAX_OUTLIER_SHARE:.0%}", doubtful=is_large)
    warning = (
        f"{share:.0%} of {label} are outliers in colour, so the model describes their photometry poorly. Check that "
        "each band holds mean magnitudes on one system, and leave out the band with the largest floor."
    )
    return Outcome({}, warnings=[warning] if is_large else [], findings=[row])


def extinction_warnings(model: Model, catalogue: Catalogue, values: Values) -> Iterator[str]:
    """Warn if the fitted law is unlike any usual one, or if nothing measures the zero of E(B−V)."""
    assert model.bands
    keys = [f"R_factor[{band}]" for band in model.bands.filters]
    keys += ["R_V", *(f"{name}.R_V" for name in model.populations_and_hosts)]
    priors = {key: model.parameters[key] for key in keys if key in model.parameters}
    if unusual := [key for key, prior in priors.items() if abs(prior.to_normal(values[key])) > _MAX_FACTOR_SCORE]:
        fitted = ", ".join(f"{key} = {values[key]:.2f}" for key in unusual)
        yield (
            f"The extinction law is far from its prior, with {fitted}. "
            "The zero-points may then be biased. Check the passbands, and that the column of E(B−V) is not A_V."
        )
    if np.isnan(catalogue[EBV]).all() and model.is_free("M_W"):
        yield (
            "No star has an E(B−V), and colours cannot fix its zero. So the zero-points and the mean reddening rest "
            "on the priors of the dust and of the intrinsic colours, which are for Vega magnitudes. A Wesenheit "
            f"relation is hardly affected. Give a column of E(B−V) for some stars, with {option('column', 'EBV=NAME')}."
        )


def check_bands(model: Model, catalogue: Catalogue, values: Values, rng: np.random.Generator) -> Outcome:
    """Check several bands at the posterior mean `values`. A ladder's galaxies are listed only if they warn."""
    outcome = check_outlier_share(float(values["colour_outlier_share"]), "the stars")
    for name, photometry, stars in stars_with_colours(model, catalogue):
        checked = check_colours(model, photometry, values, stars, name, rng)
        if name in model.populations or checked.warnings:
            outcome = outcome.joined(checked.of_part(name) if len(catalogue.counts) > 1 else checked)
    return outcome
