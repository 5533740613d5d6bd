"""Supernova magnitude errors, read from an error column or built from the Pantheon+ error terms."""

import numpy as np

from cepheid_sbi.data import pantheon
from cepheid_sbi.reading.ladder.supernova_columns import FLAG, SupernovaColumns
from cepheid_sbi.reading.tables.names import simplify
from simulator.catalogue import split_covariance
from simulator.support.errors import InputError
from simulator.support.spelling import option

COVARIANCE = "supernovae"  # the key of the supernovae's matrix among the covariances


def from_pantheon_terms(
    reader: SupernovaColumns, names: np.ndarray, in_flow: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the light curves' errors and correlation matrix, from Pantheon+'s statistical error terms."""
    raw = reader.raw
    terms = {term: raw.numbers(raw.find(term)) for term in pantheon.ERROR_TERMS}
    for term, values in terms.items():
        is_valid = np.isfinite(values) & (values > 0 if term == pantheon.MEASUREMENT_ERROR else values >= 0)
        is_needed = in_flow | (term != pantheon.VELOCITY_ERROR)
        for row in np.flatnonzero(is_needed & ~is_valid)[:1]:
            raise InputError(
                f"{raw.where(row)}: {term} = {values[row]:g} cannot be part of an error. Correct it, or leave the "
                f"supernova out with {option('exclude', names[row])}"
            )
    reader.origins["mB_err"] = " with ".join([pantheon.MEASUREMENT_ERROR, " and ".join(pantheon.ERROR_TERMS[1:])])
    raw.notes.append(
        f"A light curve's variance is {pantheon.MEASUREMENT_ERROR}² + {pantheon.INTRINSIC_VARIANCE}, plus "
        f"{pantheon.VELOCITY_ERROR}² in the Hubble flow. Light curves of one supernova share the smaller "
        f"{pantheon.INTRINSIC_VARIANCE}. Neither {pantheon.PLOTTING_ERROR}, which is not the covariance's diagonal, "
        "nor mBERR, the raw magnitude's error, is used."
    )
    raw.warnings.append(pantheon.WITHOUT_SYSTEMATICS)
    return split_covariance(pantheon.statistical_covariance(names, terms, in_flow))


def from_a_column(reader: SupernovaColumns) -> np.ndarray:
    """Return independent magnitude errors, from a column, a constant or the "value ± error" cells of the magnitudes."""
    raw = reader.raw
    errors = reader.numbers("mB_err")
    give_covariance = option("covariance", f"{COVARIANCE}=FILE")
    if np.isnan(errors).all():
        raise reader.missing(
            "mB_err",
            f": it must be the error of {reader.origins['mB']}, and not of another magnitude. Or give a constant, "
            f"as in {option(FLAG, 'mB_err=0.15')}, or their covariance with {give_covariance}",
        )
    origin = reader.origins["mB_err"]
    if simplify(origin) == simplify(pantheon.PLOTTING_ERROR):
        raw.warnings.append(
            f"In Pantheon+, {origin} is not the diagonal of the covariance: it is too large in the Hubble flow, and "
            f"adds peculiar velocities to the calibrators. H0's error is then too large. Give {give_covariance}"
        )
    if origin.lower() == "mberr" and reader.is_named_standardised:
        raw.warnings.append(
            f"{origin} is the error of the raw magnitude, and not of {reader.origins['mB']}, so H0's error is too "
            f"small. Name the standardised magnitude's with {option(FLAG, 'mB_err=NAME')}"
        )
    return errors


def warn_of_independent_light_curves(reader: SupernovaColumns, names: np.ndarray) -> None:
    """Warn if standardised light curves of one supernova have no covariance."""
    if repeats := len(names) - len(set(names.tolist())):
        reader.raw.warnings.append(
            f"{repeats} rows are further light curves of supernovae that the table already lists. Light curves of one "
            "supernova are correlated only through the model's supernova_scatter. If their errors include the "
            "intrinsic scatter, give their covariance, or H0's error is too small."
        )
