"""Loads and validates the covariance matrices of anchors and supernovae."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from cepheid_sbi.reading.identity import respelling_note
from cepheid_sbi.reading.options import Matrix
from simulator.catalogue import Catalogue, split_covariance, with_notes
from simulator.support.errors import MAX_ANCHOR_STARS, InputError, check_count, suggest
from simulator.support.galaxy_names import respellings
from simulator.support.spelling import option


def _square(numbers: np.ndarray) -> np.ndarray:
    """Reshape a covariance in Pantheon+'s layout, N followed by N² numbers, to N × N. Other arrays are unchanged."""
    count = round(max(len(numbers) - 1, 0) ** 0.5)
    is_flat = count > 0 and numbers.shape == (count**2 + 1, 1) and numbers[0, 0] == count
    return numbers[1:].reshape(count, count) if is_flat else numbers


def _load(source: Matrix) -> np.ndarray:
    if not isinstance(source, str | Path):
        try:
            return np.array(source, float)
        except (ValueError, TypeError) as error:
            raise InputError(f"A covariance must be a matrix of numbers, or a file that holds one: {error}") from None
    try:
        if ".fits" in Path(source).suffixes:
            from astropy.io import fits

            return np.array(fits.getdata(source), float)
        if Path(source).suffix == ".npy":
            return np.load(source).astype(float)
        return _square(np.loadtxt(Path(source).read_text("utf-8-sig").replace(",", " ").splitlines(), ndmin=2))
    except (OSError, ValueError, IndexError, EOFError) as error:
        raise InputError(f"The covariance {source} is not a matrix in .npy, FITS or plain text: {error}") from None


def _refuse_non_finite(matrix: float | np.ndarray, described: str) -> None:
    matrix = np.atleast_2d(matrix)
    if not (is_finite := np.isfinite(matrix)).all():
        place = np.unravel_index(is_finite.argmin(), matrix.shape)
        raise InputError(
            f"The covariance of {described} has {matrix[place]} in row {place[-2] + 1}, column {place[-1] + 1}. Every "
            f"element must be finite. To leave an object out, give it a finite variance and use {option('exclude')}"
        )


def load_matrix(source: Matrix, name: str) -> np.ndarray:
    """Return the covariance of `name` from an array or a file, refusing any element that is not finite."""
    matrix = _load(source)
    _refuse_non_finite(matrix, f"{name} in {source}" if isinstance(source, str | Path) else name)
    return matrix


def population_called(name: str, populations: Collection[str]) -> str:
    """Return the population that a covariance's `name` stands for, in any spelling."""
    population = respellings([name], populations).get(name, name)
    if population not in populations:
        raise InputError(f"No population '{name}' for the covariance. {suggest(name, populations)}")
    return population


def errors_and_correlation(source: Matrix, count: int, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Load and validate a `count` × `count` covariance, and return its standard deviations and correlation matrix."""
    matrix = load_matrix(source, name)
    rounding = 1e-5 * np.abs(matrix).max(initial=0)  # a text file's two triangles may be rounded differently
    if matrix.shape != (count, count) or not np.allclose(matrix, matrix.T, rtol=1e-5, atol=rounding):
        raise InputError(f"The covariance of {name} must be symmetric and {count} × {count}; it is {matrix.shape}.")
    if np.any(np.diag(matrix) <= 0):
        raise InputError(f"The covariance of {name} is not positive definite: its diagonal is not positive.")
    return split_covariance(matrix)


def attach(catalogue: Catalogue, covariances: Mapping[str, Matrix]) -> Catalogue:
    """Add each population's correlation matrix, and set `mW_err` from its covariance, which is in table row order."""
    errors = np.full(len(catalogue), np.nan)
    correlations = dict(catalogue.correlations)
    for name, stored in correlations.items():
        if np.ndim(stored) and np.shape(stored)[0] != catalogue.counts.get(name):
            raise InputError(
                f"The stored covariance of {name} no longer fits its rows. Restore them, and use {option('exclude')}."
            )
    given_as: dict[str, str] = {}
    for given, source in covariances.items():
        name = population_called(given, catalogue.counts)
        if given_as.setdefault(name, given) != given:
            raise InputError(f"{given_as[name]} and {given} are one galaxy. Give one covariance, over all its stars.")
        if name != given:
            catalogue = with_notes(catalogue, respelling_note({given: name}))
        population_errors, correlations[name] = errors_and_correlation(source, catalogue.counts[name], name)
        errors[catalogue["population"] == name] = population_errors
    return replace(catalogue, columns={**catalogue.columns, "mW_err": errors}, correlations=correlations)


def refuse_indefinite(catalogue: Catalogue) -> None:
    """Refuse non-finite correlations, and an anchor that is too large or whose matrix is not positive definite."""
    if catalogue.supernovae and catalogue.supernovae.correlation is not None:
        _refuse_non_finite(catalogue.supernovae.correlation, "the supernovae")
    for name, correlation in catalogue.correlations.items():
        _refuse_non_finite(correlation, name)
        count = catalogue.counts[name]
        check_count(f"The number of stars in the anchor {name}", count, 1, MAX_ANCHOR_STARS)
        if isinstance(correlation, np.ndarray):
            min_eigenvalue = np.linalg.eigvalsh(correlation)[0]
        else:
            min_eigenvalue = min(1 - correlation, 1 + (count - 1) * correlation)
        if not min_eigenvalue > 1e-12:
            raise InputError(
                f"The covariance of {name} is not positive definite (eigenvalue {min_eigenvalue:.2g} as a correlation)."
            )
