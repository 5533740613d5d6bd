"""The error covariance of each distance indicator's rows. The errors of different indicators are independent."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg

from simulator.catalogue import COVARIANCE_ROW, Catalogue, fingerprint
from simulator.measurements import CALIBRATION_ERR, VELOCITY_ERR, Measurements
from simulator.support.errors import MAX_ANCHOR_STARS, InputError, check_count

_SMALLEST_VARIANCE = 1e-10  # mag²; a smaller eigenvalue of a singular covariance is rounding error


class Errors:
    """A covariance C = root rootᵀ. For independent errors, `root` is the vector of standard deviations."""

    def __init__(self, covariance: np.ndarray, label: str) -> None:
        try:
            self.root = np.sqrt(covariance) if covariance.ndim == 1 else linalg.cholesky(covariance, lower=True)
        except linalg.LinAlgError:
            raise InputError(f"The covariance of the ladder's {label} is not positive definite.") from None
        self.variance = covariance if covariance.ndim == 1 else np.diag(covariance).copy()

    def times(self, columns: np.ndarray) -> np.ndarray:
        """Return C @ columns, where `columns` has one row per measurement."""
        return self.variance[:, None] * columns if self.root.ndim == 1 else self.root @ (self.root.T @ columns)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Return C⁻¹ @ columns, where `columns` has one row per measurement."""
        if self.root.ndim == 1:
            return columns / self.variance[:, None]
        return linalg.cho_solve((self.root, True), columns, check_finite=False)

    @property
    def rank(self) -> int:
        """The number of independent measurements."""
        return self.root.shape[-1]

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.root if self.root.ndim == 1 else np.diag(self.root)).sum())

    @cached_property
    def _float32_root(self) -> np.ndarray:
        return self.root.astype(np.float32)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw errors as (count, rows). Single precision is accurate to one part in a million, and twice as fast."""
        scores = rng.standard_normal((count, self.rank), np.float32)
        return scores * self.root if self.root.ndim == 1 else (scores @ self._float32_root.T).astype(float)


class SingularErrors(Errors):
    """A covariance that may be singular, so that `root` is (rows, rank) and `solve` applies the pseudo-inverse.

    The combinations of rows that have no variance are then not fitted.
    """

    def __init__(self, covariance: np.ndarray) -> None:
        variances, axes = np.linalg.eigh(covariance)
        is_kept = variances > _SMALLEST_VARIANCE
        self._variances, self._axes = variances[is_kept], axes[:, is_kept]
        self.root = self._axes * self._variances**0.5
        self.variance = np.diag(covariance).copy()

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return self._axes / self._variances @ (self._axes.T @ columns)

    @property
    def log_determinant(self) -> float:
        return float(np.log(self._variances).sum())


@dataclass(frozen=True)
class _ErrorsKey:
    """A cache key that is equal for two catalogues with the same errors."""

    key: str
    catalogue: Catalogue = field(compare=False)


def has_correlated_errors(catalogue: Catalogue) -> bool:
    """Return whether a covariance correlates the errors of any of the catalogue's stars."""
    is_published = ~np.isnan(catalogue.columns.get(COVARIANCE_ROW, np.nan))
    return bool(catalogue.correlations or (catalogue._shared_errors and is_published.any()))


def cepheid_errors(catalogue: Catalogue, scatter: float) -> Errors:
    """Return the Cepheids' error covariance, with `scatter`² added to the diagonal.

    The Cholesky factor takes longer than a fit's other steps, so it is cached for mocks and variants of one ladder.
    """
    columns = {key: catalogue[key] for key in ("population", "mW_err", COVARIANCE_ROW) if key in catalogue.columns}
    errors = Catalogue(columns, catalogue.correlations, _shared_errors=catalogue._shared_errors)
    return _cached_cepheid_errors(_ErrorsKey(fingerprint(errors), errors), scatter)


@lru_cache(maxsize=2)
def _cached_cepheid_errors(stars: _ErrorsKey, scatter: float) -> Errors:
    catalogue = stars.catalogue
    errors = catalogue["mW_err"]
    if not has_correlated_errors(catalogue):
        return Errors(errors**2 + scatter**2, "Cepheids")
    check_count("The number of the ladder's Cepheids, if any errors are shared,", len(errors), 1, MAX_ANCHOR_STARS)
    covariance = np.zeros((len(errors), len(errors)))
    published = np.flatnonzero(~np.isnan(catalogue.columns.get(COVARIANCE_ROW, np.nan * errors)))
    if catalogue._shared_errors and len(published):
        rows = catalogue[COVARIANCE_ROW][published].astype(int)
        covariance[np.ix_(published, published)] = catalogue._shared_errors.load()[np.ix_(rows, rows)]
    for name, correlation in catalogue.correlations.items():
        member = catalogue["population"] == name
        covariance[np.ix_(member, member)] = correlation
    covariance *= errors
    covariance *= errors[:, None]
    np.fill_diagonal(covariance, errors**2 + scatter**2)
    return Errors(covariance, "Cepheids")


def has_repeated_objects(table: Measurements) -> bool:
    """Return whether any object has several rows, as a supernova with several light curves has."""
    return len(np.unique(table["name"])) < len(table)


def _share(table: Measurements, *labels: str) -> np.ndarray:
    """Return the matrix that is True for each pair of rows that agree in all of `labels`."""
    return np.all([table[label][:, None] == table[label] for label in labels], axis=0)


def table_errors(
    table: Measurements, errors: np.ndarray, scatter: float, label: str, velocity: np.ndarray | None = None
) -> Errors:
    """Return the covariance of a table's `errors`. The rows of one object share its intrinsic `scatter`.

    They also share any errors from its `velocity`, which replace those that the table has in its column VELOCITY_ERR.
    """
    modelled, tabulated = np.zeros((2, len(table)))  # the errors from the velocities
    if velocity is not None:
        modelled, tabulated = velocity, table.in_flow * np.nan_to_num(table.columns.get(VELOCITY_ERR, 0.0))
    if table.correlation is None and not ((scatter or modelled.any()) and has_repeated_objects(table)):
        return Errors(errors**2 + scatter**2 + (modelled**2 - tabulated**2), label)
    of_objects = (scatter**2 + np.outer(modelled, modelled)) * _share(table, "name")
    return Errors(table.full_correlation * np.outer(errors, errors) + of_objects - np.diag(tabulated**2), label)


def moduli_errors(table: Measurements, scatter: float) -> Errors:
    """Return the covariance of published moduli, without the anchors' geometric errors.

    Rows of one host, method and source are one measurement, and share the smallest of their errors. Rows of one
    method, anchor and source share the error of that calibration.
    """
    variance = table["magnitude_err"] ** 2
    is_one_measurement = _share(table, "host", "method", "source")
    smallest = np.where(is_one_measurement, variance, np.inf).min(axis=1)
    of_hosts = is_one_measurement * (smallest + scatter**2) + np.diag(variance - smallest)
    return SingularErrors(of_hosts + _share(table, "method", "anchor", "source") * table[CALIBRATION_ERR] ** 2)
