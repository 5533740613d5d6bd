"""Tests whether the methods behind a ladder's published moduli agree, and compares them galaxy by galaxy."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr

from likelihood.least_squares import least_squares
from simulator.measurements import MODULI
from simulator.model.description import Model
from simulator.model.indicators import is_named
from simulator.systems.fitted import FittedLadder
from simulator.systems.indicators import STARS, ladder_section
from simulator.systems.reduction import reduction_of
from validation.findings import Finding, finding
from validation.outcome import Json, Outcome

# Limits on the smallest p-value times the number of methods that are tested.
GROSS = 0.0001
MILD = 0.01
BY_STARS = "Cepheids, star by star"
_MAX_OFFSET_SD = 0.3  # mag; a less precise offset could not reveal a fault
_MAX_UNFITTED = 0.5  # in errors of the row; rounding and metallicity corrections give less
_MAX_DELTA_CHI2 = 2.0  # another method explains a conflict as well as the likeliest does if its χ² is within this


def _rows_by_method(ladder: FittedLadder) -> dict[str, np.ndarray]:
    """Return the mask of each method's rows. The stars of galaxies that are no anchors count as one method."""
    systems = ladder.systems
    labels = np.full(len(systems.system), "", object)
    labels[systems.slices[MODULI]] = ladder.catalogue.indicators[MODULI]["method"].tolist()
    labels[(systems.indicator == STARS) & np.isin(systems.system, systems.free)] = BY_STARS
    return {label: labels == label for label in dict.fromkeys(labels) if label}


def families_of(methods: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the rows of each word that several methods share, as "trgb" for trgb_hst and trgb_jwst."""
    words = dict.fromkeys(word for label in methods for word in label.casefold().split("_"))
    members = {word: [rows for label, rows in methods.items() if is_named(word, label)] for word in words}
    return {f"all {word} methods": np.any(masks, axis=0) for word, masks in members.items() if len(masks) > 1}


def _offsets(model: Model, ladder: FittedLadder, methods: Mapping[str, np.ndarray]) -> dict[str, Json]:
    """Return each method's offset from all the rest, if that alone were added to the model.

    This is a score test in the upper rungs: offset = score / information, with coefficients and moduli marginalised.
    """
    systems = ladder.systems
    reduction = reduction_of(systems, False)
    fit = least_squares(model, ladder.magnitudes @ reduction.projection, reduction.root)
    columns = 1.0 * np.array(list(methods.values()))
    weighted = systems.solve(columns.T)
    score = reduction.residuals(ladder.magnitudes, fit.coefficients) @ weighted
    given_coefficients = np.sum(reduction.residuals(columns, 0 * fit.coefficients) * weighted.T, axis=1)
    overlap = columns @ reduction.projection @ reduction.root @ fit.jacobian
    information = given_coefficients - np.sum(overlap @ fit.covariance * overlap, axis=1)
    return {
        label: {"mean": numerator / precision, "sd": precision**-0.5, "significance": numerator * precision**-0.5}
        for label, numerator, precision in zip(methods, score.tolist(), information.tolist(), strict=True)
        if precision > _MAX_OFFSET_SD**-2
    }


def _by_galaxy(model: Model, ladder: FittedLadder, methods: Mapping[str, np.ndarray]) -> dict[str, Json]:
    """Return each method's modulus in the galaxies that have several, before any offset is removed."""
    systems = ladder.systems
    offsets = ladder_section(model).indicators[MODULI].coefficients()
    coefficients = np.where(np.isin(systems.names, list(offsets)), 0.0, ladder.coefficients)
    galaxies: dict[str, Json] = {name: {} for name in systems.free}
    for label, rows in methods.items():
        average = systems.average(rows, systems.free)
        moduli, errors = average.modulus(ladder.magnitudes, coefficients), np.sqrt(np.diag(average.covariance))
        for index in np.flatnonzero(average.weights.any(axis=0)):
            galaxies[systems.free[index]][label] = {"mean": moduli[index], "sd": errors[index]}
    return {name: by_method for name, by_method in galaxies.items() if len(by_method) > 1}


def _conflict_message(discrepant: list[str], offsets: Mapping[str, Json]) -> str:
    worst = offsets[discrepant[0]]
    others = f" An offset of {' or of '.join(discrepant[1:])} would explain that as well." if discrepant[1:] else ""
    return (
        f"The moduli by {discrepant[0]} differ from those by the other methods by {worst['mean']:+.3f} ± "
        f"{worst['sd']:.3f} mag ({worst['significance']:+.1f}σ).{others}"
    )


def _inconsistent_rows(ladder: FittedLadder) -> list[str]:
    """Warn of published moduli that differ in a combination to which the shared errors give no variance."""
    systems = ladder.systems
    rows, errors = systems.slices[MODULI], systems.indicators[MODULI].errors
    residuals = reduction_of(systems, False).residuals(ladder.magnitudes, ladder.coefficients)[rows, None]
    unfitted = (residuals - errors.times(errors.solve(residuals)))[:, 0]
    scores = np.abs(unfitted) / np.sqrt(errors.variance)
    if scores.max() < _MAX_UNFITTED:
        return []
    return [
        f"The moduli of {ladder.catalogue.indicators[MODULI]['name'][scores.argmax()]} count as one measurement on "
        f"several anchors' scales, but depart from that by {np.abs(unfitted[scores.argmax()]):.2f} mag. Check those "
        "rows, or give each its own source."
    ]


def check_methods(model: Model, ladder: FittedLadder) -> Outcome:
    """Test each method, and each family of methods, for an offset from the rest. Those that have one are not tested."""
    methods = _rows_by_method(ladder)
    table = ladder_section(model).moduli
    assert table
    freed = [name for name in table.offsets if model.is_free(f"offset_{name}")]
    tested = {label: rows for label, rows in methods.items() if not any(is_named(name, label) for name in freed)}
    tested |= families_of(tested)
    offsets = _offsets(model, ladder, tested) if tested and len(methods) > 1 else {}
    diagnostics: Json = {"offsets": offsets, "discrepant": [], "galaxies": _by_galaxy(model, ladder, methods)}
    outcome = Outcome({}, {"methods": diagnostics}, warnings=_inconsistent_rows(ladder))
    if not offsets:
        outcome.findings.append(Finding("methods", "not run", "nothing to compare"))
        return outcome
    chi_squared = {label: row["significance"] ** 2 for label, row in offsets.items()}
    worst, *others = sorted(chi_squared, key=chi_squared.__getitem__, reverse=True)
    p_value = min(2 * len(offsets) * ndtr(-(chi_squared[worst] ** 0.5)), 1.0)
    fails = p_value < GROSS and model.misfit == "fail"
    if p_value < MILD:
        diagnostics["discrepant"] = [
            worst,
            *(one for one in others if chi_squared[one] > chi_squared[worst] - _MAX_DELTA_CHI2),
        ]
        (outcome.problems if fails else outcome.warnings).append(_conflict_message(diagnostics["discrepant"], offsets))
    value = f"p = {max(p_value, 1e-99):.2g}"
    outcome.findings.append(
        finding("methods", not fails, value, f"≥ {GROSS if fails else MILD}", doubtful=p_value < MILD)
    )
    return outcome
