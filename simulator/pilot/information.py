"""The Fisher information that Milky Way parallaxes carry about the parameters, given each star's photometry.

A parallax is ϖ ~ Σ_k w_k N(ϖ_phot(θ) − δ(θ) + s, v_k), with v_k = (f σ_ϖ)² + ϖ_phot² Var_k(ln d). Its information is
I g gᵀ, where g is the gradient of its mean in θ and in the sky's amplitudes, and I is that of the mixture's location.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from simulator.catalogue import Stars
from simulator.components import clusters
from simulator.components.distances import photometric_distance, prepare_stars
from simulator.components.population import field_of
from simulator.model.description import Model
from simulator.physics import Array, Number, Values

_STEP = 1e-3  # of a finite difference, in units of the parameter's posterior sd
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(31)


def _location_information(weights: list[Number], variances: list[Array]) -> Array:
    """Return ∫ (p′)² / p for each star, where p is a mixture of normals that share their mean."""
    shares = np.array(np.broadcast_arrays(*weights, variances[0])[:-1])
    variance = np.array(variances)
    x = _NODES[:, None, None] * variance**0.5  # (nodes, components, stars)
    densities = shares * np.exp(-(x[:, :, None] ** 2) / (2 * variance)) / variance**0.5 + 1e-300
    score = x * np.sum(densities / variance, axis=2) / densities.sum(axis=2)
    return np.einsum("n,cs,ncs->s", _WEIGHTS / _WEIGHTS.sum(), shares, score**2)


class Sensitivity(NamedTuple):
    """How a campaign's expected parallaxes depend on the parameters, and how they scatter without their errors."""

    gradient: Array  # (stars, parameters), in mas per posterior sd
    weights: list[Number]
    photometric_variances: list[Array]  # mas², for each component of the scatter
    counted: Number  # 1, or for a cluster's star its share of the one parallax

    def root_information(self, error_variance: Array) -> Array:
        """Return √I for each star, in 1/mas, when its parallax error has this variance."""
        variances = [error_variance + variance for variance in self.photometric_variances]
        return (self.counted * _location_information(self.weights, variances)) ** 0.5


def photometric_ln_distance(model: Model, name: str, stars: Stars, values: Values) -> Array:
    """Return each star's ln(d / kpc) from its photometry alone."""
    return photometric_distance(field_of(model, name), values, prepare_stars(model, name, stars))[0].mean


def sensitivity(
    model: Model, name: str, stars: Stars, means: Mapping[str, float], sds: Mapping[str, float]
) -> Sensitivity:
    """Return the sensitivity of a campaign's stars to the parameters in `sds`, at the posterior `means`."""
    field = field_of(model, name)
    stars = prepare_stars(model, name, stars)

    def expected(given: Mapping[str, float]) -> Array:
        values = model.values(given)
        ln_distance = photometric_distance(field, values, stars)[0].mean
        return field.distance.offset.expected(values, stars, np.exp(-ln_distance))

    centre = expected(means)
    gradient = [(expected({**means, key: means[key] + _STEP * sd}) - centre) / _STEP for key, sd in sds.items()]
    parts = photometric_distance(field, model.values(means), stars)
    return Sensitivity(
        np.column_stack(gradient),
        [part.weight for part in parts],
        [np.exp(-2 * part.mean) * part.variance for part in parts],
        clusters.parallax_weight(stars) if field.distance.in_clusters else 1.0,
    )
