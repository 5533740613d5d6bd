"""The prior of a star's distance and true metallicity, fitted to a large sample (`distance_density = "fitted"`).

The counts along each sightline are d³ ϱ(R, |z|) S(d, |b|) per unit ln d. The Galaxy's density ϱ belongs in the
distance prior. The completeness S does not, since it acts on the observed magnitudes and cancels. The two can be told
apart because ϱ is symmetric about the Galaxy's axis, and because S is constant for the nearest stars.
"""

from collections.abc import Sequence

import numpy as np

from simulator.components import density
from simulator.model.sections import Galaxy
from simulator.physics import Number

MIN_STARS_TO_FIT = 5000  # from which this prior is proposed; with fewer, a uniform one biases old stars by under 0.5σ
MIN_STARS = 300  # in a campaign; fewer would give a prior that is mostly noise
COMPLETE_FRACTION = 0.15  # of the stars at each latitude, the nearest, for which S is constant
_COMPLETENESS_KNOTS = (0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 0.96, 0.99, 1.0)  # quantiles of ln d, beyond that fraction
_KNOTS = (0.0, 0.02, 0.1, 0.3, 0.6, 1.0)  # quantiles of R, of |z|, and for the metallicity of ln d
_SKY_BINS = 10  # in |b|, and again in |l|
_DISTANCE_BINS = 40
_STEP_SD = 4.0  # the prior's standard deviation on the change of ln ϱ from one knot to the next
_UNCONSTRAINED = 10.0  # the factor by which the priors on S and on each sky cell's normalisation are wider
_STARS_PER_CLASS = 5000  # of metallicity
_MAX_CLASSES = 4
_PRIOR_STARS = 10.0  # pseudo-counts that shrink the metallicities' trends with distance towards none
_MIN_SPREAD = 0.3  # of the true metallicities at one distance, as a fraction of the whole sample's


def _ramps(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return a basis of piecewise linear functions, (..., knots − 1). Each rises from 0 to 1 between two knots."""
    return np.clip((x[..., None] - knots[:-1]) / (np.diff(knots) + 1e-9), 0, 1)


def _equal_bins(x: np.ndarray, count: int) -> np.ndarray:
    """Return the index of each value's bin, among `count` bins that hold equal numbers."""
    return np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)


def _cylindrical(
    galaxy: Galaxy, ln_distance: np.ndarray, l: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Galactocentric radius minus the Sun's, and the height above or below the plane, in kpc."""
    sight = density.sightlines(l, b)
    distance = np.exp(ln_distance)
    return density.beyond_sun(galaxy, distance, sight), np.abs(distance * sight["sin_b"])


def _prior_of_one_class(
    galaxy: Galaxy, ln_distance: np.ndarray, l: np.ndarray, b: np.ndarray, complete: float
) -> density.LocalDensity:
    """Fit the Galaxy's density and the completeness to binned star counts, and return each star's distance prior."""
    from sklearn.linear_model import PoissonRegressor  # takes a second to import

    l = np.abs((l + 180) % 360 - 180)
    b = np.abs(b)
    knots = [np.quantile(coordinate, _KNOTS) for coordinate in _cylindrical(galaxy, ln_distance, l, b)]

    def density_basis(ln_distance: np.ndarray, l: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
        """Return basis functions of Galactocentric radius and of height, whose products span the log density."""
        ramps = map(_ramps, _cylindrical(galaxy, ln_distance, l, b), knots)
        return [np.insert(basis, 0, 1.0, axis=-1) for basis in ramps]

    nearest, farthest = np.quantile(ln_distance, [0.0005, 0.9995])
    edges = np.linspace(nearest - 1e-3, farthest + 1e-3, _DISTANCE_BINS + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    band = _equal_bins(b, _SKY_BINS)
    cell = band * _SKY_BINS + _equal_bins(l, _SKY_BINS)
    cells = np.unique(cell)
    counts = []
    design = []
    for number in cells:
        member = cell == number
        counts.append(np.histogram(ln_distance[member], edges)[0])
        radial, vertical = density_basis(centres, l[member].mean(), b[member].mean())
        in_band = np.arange(_SKY_BINS) == number // _SKY_BINS
        completeness = _ramps(centres, np.quantile(ln_distance[in_band[band]], [complete, *_COMPLETENESS_KNOTS]))
        nuisance = np.hstack([np.kron(in_band, completeness), np.tile(cells == number, (_DISTANCE_BINS, 1))])
        of_density = (radial[:, :, None] * vertical[:, None]).reshape(_DISTANCE_BINS, -1)
        design.append(_STEP_SD * np.hstack([of_density, _UNCONSTRAINED * nuisance]))
    volume = np.tile(np.exp(3 * (centres - np.median(ln_distance))), len(cells))
    regression = PoissonRegressor(alpha=1 / volume.sum(), solver="newton-cholesky", tol=1e-8)
    regression.fit(np.vstack(design), np.concatenate(counts) / volume, sample_weight=volume)
    coefficients = _STEP_SD * regression.coef_[: len(_KNOTS) ** 2].reshape(len(_KNOTS), -1)

    def log_density(ln_distance: np.ndarray) -> np.ndarray:
        radial, vertical = density_basis(ln_distance, l, b)
        return np.sum(radial @ coefficients * vertical, axis=-1)

    return density.prior_from_profile(log_density, ln_distance)


def distance_prior(
    galaxy: Galaxy, ln_distance: np.ndarray, l: np.ndarray, b: np.ndarray, metallicity: np.ndarray, complete: float
) -> density.LocalDensity:
    """Return each star's local distance prior, for l and b in degrees, if the nearest fraction `complete` is complete.

    Metal-rich stars lie nearer to the Galactic plane, so each class of `metallicity` has its own density. A star
    whose metallicity is NaN takes the density of the whole sample.
    """
    is_known = ~np.isnan(metallicity)
    class_count = min(is_known.sum() // _STARS_PER_CLASS, _MAX_CLASSES)
    prior = np.zeros((2, len(ln_distance)))
    if class_count < 2 or not is_known.all():
        prior[:] = _prior_of_one_class(galaxy, ln_distance, l, b, complete)
    if class_count >= 2:
        classes = _equal_bins(metallicity[is_known], class_count)
        sizes = np.bincount(classes)
        classes[sizes[classes] < MIN_STARS] = sizes.argmax()  # tied values can leave a class nearly empty
        for rows in (np.flatnonzero(is_known)[classes == number] for number in np.unique(classes)):
            prior[:, rows] = _prior_of_one_class(galaxy, ln_distance[rows], l[rows], b[rows], complete)
    return density.LocalDensity(*prior)


def metallicity_prior(
    ln_distance: np.ndarray, measured: np.ndarray, errors: Number, regressors: Sequence[Number]
) -> tuple[np.ndarray, np.ndarray]:
    """Fit how the mean and the spread of the true metallicities change with distance.

    Return each star's offset from the sample's mean metallicity in dex, and its factor on the sample's spread. The
    offsets average to zero and the squared factors to one. Trends with the other `regressors` are fitted and left out.
    """
    is_known = ~np.isnan(measured)
    basis = _ramps(ln_distance, np.quantile(ln_distance, _KNOTS))
    basis -= basis.mean(axis=0)

    def trend_and_residuals(values: np.ndarray, others: Sequence[Number]) -> tuple[np.ndarray, np.ndarray]:
        design = np.column_stack([basis, *np.broadcast_arrays(ln_distance, 1.0, *others)[1:]])[is_known]
        penalty = np.sqrt(_PRIOR_STARS) * np.eye(basis.shape[1], design.shape[1])
        coefficients = np.linalg.lstsq(np.vstack([design, penalty]), np.pad(values, (0, len(penalty))))[0]
        return basis @ coefficients[: len(penalty)], values - design @ coefficients

    if not is_known.any():
        return np.zeros(len(measured)), np.ones(len(measured))
    offset, residuals = trend_and_residuals(measured[is_known], regressors)
    excess = residuals**2 - np.broadcast_to(errors, is_known.shape)[is_known] ** 2
    variance_ratio = 1 + trend_and_residuals(excess, ())[0] / max(excess.mean(), np.mean(residuals**2) / 10, 1e-9)
    return offset, np.sqrt(np.maximum(variance_ratio, _MIN_SPREAD**2))
