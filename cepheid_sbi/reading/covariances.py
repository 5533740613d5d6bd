"""An anchor's covariance from a user's file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from cepheid_sbi.reading.options import Matrix
from simulator.catalogue import Catalogue, split_covariance
from simulator.support.errors import MAX_ANCHOR_STARS, InputError, check_count, suggest
from simulator.support.spelling import option


def _load(source: Matrix) -> np.ndarray:
    if not isinstance(source, str | Path):
        return np.array(source, float)
    try:
        if ".fits" in Path(source).suffixes:
            from astropy.io import fits

            return np.array(fits.getdata(source), float)
        if Path(source).suffix == ".npy":
            return np.load(source).astype(float)
        return np.loadtxt(Path(source).read_text("utf-8-sig").replace(",", " ").splitlines(), ndmin=2)
    except (OSError, ValueError, IndexError, EOFError) as error:
        raise InputError(f"The covariance {source} is not a matrix in .npy, FITS or plain text: {error}") from None


def errors_and_correlation(source: Matrix, count: int, name: str) -> tuple[np.ndarray, np.ndarray]:
    matrix = _load(source)
    if matrix.shape != (count, count) or not np.allclose(matrix, matrix.T, rtol=1e-5, atol=1e-12):
        raise InputError(f"The covariance of {name} must be symmetric and {count} × {count}; it is {matrix.shape}.")
    if np.any(np.diag(matrix) <= 0):
        raise InputError(f"The covariance of {name} is not positive definite: its diagonal is not positive.")
    return split_covariance(matrix)


def attach(catalogue: Catalogue, covariances: Mapping[str, Matrix]) -> Catalogue:
    """Each matrix is over a population's rows as the table has them; its diagonal gives `mW_err`."""
    errors = np.full(len(catalogue), np.nan)
    correlations = dict(catalogue.correlations)
    for name, stored in correlations.items():
        if np.ndim(stored) and np.shape(stored)[0] != catalogue.counts.get(name):
            raise InputError(
                f"The stored covariance of {name} no longer fits its rows. Restore them, and use {option('exclude')}."
            )
    for name, source in covariances.items():
        if name not in catalogue.counts:
            raise InputError(f"No population '{name}' for the covariance. {suggest(name, catalogue.counts)}")
        own, correlations[name] = errors_and_correlation(source, catalogue.counts[name], name)
        errors[catalogue["population"] == name] = own
    return replace(catalogue, columns={**catalogue.columns, "mW_err": errors}, correlations=correlations)


def refuse_indefinite(catalogue: Catalogue) -> None:
    for name, correlation in catalogue.correlations.items():
        count = catalogue.counts[name]
        check_count(f"The number of stars in the anchor {name}", count, 1, MAX_ANCHOR_STARS)
        if isinstance(correlation, np.ndarray):
            least = np.linalg.eigvalsh(correlation)[0]
        else:
            least = min(1 - correlation, 1 + (count - 1) * correlation)
        if not least > 1e-12:
            raise InputError(
                f"The covariance of {name} is not positive definite (eigenvalue {least:.2g} as a correlation)."
            )
