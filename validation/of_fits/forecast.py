"""Forecasts a result's errors for other parallax errors and for more stars, and ranks those stars.

The posterior's precision is that of the Milky Way parallaxes plus that of everything else: priors, anchors and any
ladder. A forecast replaces the first with its new Fisher information, and keeps the second.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from simulator.catalogue import Catalogue, Stars, stars_of
from simulator.components import sky_errors
from simulator.forecast import ErrorScales
from simulator.model.description import Model
from simulator.physics import Array
from simulator.pilot.information import sensitivity
from validation.of_fits.candidates import completed

_MAX_CHOSEN = 1000  # candidates are chosen one by one; any others keep the order that they then have
_AS_FITTED = ErrorScales(1.0, 1.0)


class Ranking(NamedTuple):
    """The candidates from the most useful to the least. `errors[k]` is each parameter's sd with the first k of them."""

    order: np.ndarray
    errors: np.ndarray  # (1 + candidates, parameters)


def _with_rows(covariance: Array, rows: Array) -> Array:
    """Return the covariance after measurements whose information is rowsᵀ rows."""
    projected = rows @ covariance
    return covariance - projected.T @ np.linalg.solve(np.eye(len(rows)) + projected @ rows.T, projected)


class ErrorForecast:
    """The covariance of the parameters of `draws` under new error `scales`, and what each candidate would add.

    `candidates` has the given columns of each campaign's candidates. All are numbered together, in that order.
    """

    def __init__(
        self,
        model: Model,
        catalogue: Catalogue,
        draws: Mapping[str, np.ndarray],
        scales: ErrorScales,
        candidates: Mapping[str, Stars],
    ) -> None:
        self.model = model = model.without_truths()
        self.means = {name: float(values.mean()) for name, values in draws.items()}
        self.sds = {name: float(values.std()) for name, values in draws.items()}
        self.values = model.values(self.means)
        self.fitted = {name: stars_of(catalogue, name) for name in model.campaigns}
        self.candidates = {
            name: completed(model, name, self.fitted[name], given, self.values) for name, given in candidates.items()
        }
        self._sky = self._sky_modes()
        correlation = np.atleast_2d(np.corrcoef(list(draws.values())))
        self._shrinkage, rest = self._split_precision(correlation, self._information(_AS_FITTED, np.eye(len(draws))))
        precision = self._information(scales, self._shrinkage)
        precision[: len(rest), : len(rest)] += rest
        self.covariance = np.linalg.inv(precision)  # in posterior sds, with the sky's amplitudes last
        self._candidate_rows = np.concatenate([np.zeros((0, 2, len(precision))), *self._rows_of_candidates(scales)])

    def _sky_modes(self) -> dict[tuple[str, bool], tuple[Array, Array]]:
        """Return the modes, as (stars, modes), and the remaining variance, by campaign and by being candidates."""
        groups = {(name, False): stars for name, stars in self.fitted.items()}
        groups |= {(name, True): low for name, (low, _) in self.candidates.items()}
        sky = self.model.sky_errors if self.model.single_stars else None
        counts = {key: len(stars["logP"]) for key, stars in groups.items()}
        modes = {key: (np.zeros((count, sky.modes if sky else 0)), np.zeros(count)) for key, count in counts.items()}
        if sky:
            single = [key for key in groups if key[0] in self.model.single_stars]
            together = {column: np.concatenate([groups[key][column] for key in single]) for column in sky.columns}
            shapes, variance = sky_errors.strongest_modes(sky, together)
            ends = np.cumsum([counts[key] for key in single])[:-1]
            modes |= zip(single, zip(np.split(shapes.T, ends), np.split(variance, ends), strict=True), strict=True)
        return modes

    def _rows(self, name: str, stars: Stars, is_candidate: bool, scales: ErrorScales, shrinkage: Array) -> Array:
        """Return the rows, as (stars, parameters + modes), whose outer products are the stars' information."""
        modes, sky_variance = self._sky[name, is_candidate]
        factor = scales.parallax_scale * (1.0 if self.model.has_clusters(name) else self.values["f_parallax"])
        variance = (factor * stars["parallax_err"]) ** 2 + scales.sky_scale**2 * sky_variance
        response = sensitivity(self.model, name, stars, self.means, self.sds)
        gradient = np.hstack([response.gradient @ shrinkage, scales.sky_scale * modes])
        return response.root_information(variance)[:, None] * gradient

    def _information(self, scales: ErrorScales, shrinkage: Array) -> Array:
        """Return the fitted stars' information, with the standard normal prior of the sky's amplitudes."""
        rows = np.vstack([self._rows(name, stars, False, scales, shrinkage) for name, stars in self.fitted.items()])
        size = len(self.sds)
        return rows.T @ rows + block_diag(np.zeros((size, size)), np.eye(rows.shape[1] - size))

    def _split_precision(self, correlation: Array, information: Array) -> tuple[Array, Array]:
        """Return a map that shrinks the gradients, and the precision that the parallaxes do not account for.

        The Fisher information takes the noise parameters as known, so it can exceed the posterior's whole precision in
        some directions. The map scales it down to that precision there, so that an unchanged survey gives the result.
        """
        size = len(correlation)
        of_parameters, mixed, of_sky = information[:size, :size], information[:size, size:], information[size:, size:]
        marginal = of_parameters - mixed @ np.linalg.solve(of_sky, mixed.T)
        root = np.linalg.cholesky(correlation + 1e-10 * np.eye(size))
        shares, axes = np.linalg.eigh(root.T @ marginal @ root)
        self.largest_share = float(shares.max())
        # Along these axes the posterior's precision is 1, of which the parallaxes give the `shares`.
        from_axes, to_axes = root @ axes, axes.T @ np.linalg.inv(root)
        shrinkage = (from_axes / np.maximum(shares, 1) ** 0.5) @ to_axes
        return shrinkage, (to_axes.T * np.maximum(1 - shares, 0)) @ to_axes

    def _rows_of_candidates(self, scales: ErrorScales) -> Iterator[Array]:
        """Yield each campaign's candidates as (candidates, 2, columns): two rows that average over the metallicity."""
        for name, pair in self.candidates.items():
            yield (
                np.stack([self._rows(name, stars, True, scales, self._shrinkage) for stars in pair], axis=1) / 2**0.5
            )

    def _errors(self, covariance: Array) -> np.ndarray:
        return np.sqrt(np.diag(covariance)[: len(self.sds)]) * list(self.sds.values())

    def in_order(self, order: np.ndarray) -> Ranking:
        """Return the errors as the candidates are added in this order."""
        covariance, errors = self.covariance, [self._errors(self.covariance)]
        for rows in self._candidate_rows[order]:
            errors.append(self._errors(covariance := _with_rows(covariance, rows)))
        return Ranking(order, np.array(errors))

    def ranked(self, parameter: str) -> Ranking:
        """Order the candidates greedily: each is the one that most reduces the variance, given those before it."""
        index = list(self.sds).index(parameter)
        rows = self._candidate_rows
        projected = rows @ self.covariance
        remaining = np.ones(len(rows), bool)
        order: list[int] = []
        gain = np.zeros(0)
        for _ in range(min(len(rows), _MAX_CHOSEN)):
            inverse = np.linalg.inv(np.eye(2) + projected @ rows.mT)
            gain = np.vecdot(projected[..., index], np.matvec(inverse, projected[..., index]))
            order.append(best := int(np.argmax(np.where(remaining, gain, -1))))
            remaining[best] = False
            projected = projected - rows @ projected[best].T @ inverse[best] @ projected[best]
        others = [row for row in np.argsort(-gain).tolist() if remaining[row]]
        return self.in_order(np.array(order + others, int))
