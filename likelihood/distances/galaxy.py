"""One galaxy's distance from a calibration.

The galaxy is a system like any anchor, and is fitted with the relation fixed at its posterior mean. Its modulus is
linear in the relation's coefficients, so each draw of the calibration then shifts it by a known amount.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from likelihood.density.exact import Likelihood
from likelihood.distances.calibration import DRAWS, RelationPosterior, volume_prior_shift
from likelihood.posterior import ExactPosterior
from likelihood.sampling.nuts import Plan
from simulator.catalogue import Catalogue, Stars, stars_of
from simulator.components.bands import reddening_columns, some_draws
from simulator.components.distances import prepare_stars
from simulator.components.mixture import Responsibilities
from simulator.components.population import Group, group_of
from simulator.components.scatter import Component
from simulator.design import make_design
from simulator.model.description import Model
from simulator.model.terms.reddening import LEAK
from simulator.physics import Array, Values, weighted_sum

_MAX_STARS_FOR_NUTS = 1000  # with more stars, the posterior is Gaussian
_PLANS = (Plan(2, 1500, (50, 150, 50), (0.9,)), Plan(4, 3000, acceptance=(0.97,)))
_MAX_R_HAT = 1.02


class GalaxyWideErrors(NamedTuple):
    """The errors that all of a galaxy's stars share. `rng` gives its fundamental modes and overtones the same draws."""

    OH: float  # dex
    EBV: float  # mag
    rng: np.random.Generator


@dataclass(frozen=True)
class Galaxy:
    """A fitted galaxy. `draws` holds its parameters, keyed without the population's prefix.

    `calibration_shift` and `metallicity_shift` are draws of the shift in its modulus [mag] from the calibration's
    uncertainty, and from the errors of its galaxy-wide metallicity and any assumed reddening.
    """

    name: str
    group: Group
    names: Array
    stars: Stars
    values: Values
    draws: dict[str, Array]
    units: dict[str, str]
    calibration_shift: Array
    metallicity_shift: Array
    reddenings: Stars  # with several bands, each star's E(B−V) and its chance of being an outlier in colour

    @property
    def observed(self) -> Array:
        return self.group.photometry.observed(self.stars)

    @property
    def ordinary(self) -> Component:
        """The distribution of the magnitudes of the stars that are not outliers."""
        return self.group.distribution(self.values, self.stars).ordinary

    @cached_property
    def responsibilities(self) -> Responsibilities:
        return self.group.responsibilities(self.values, self.stars)

    def moduli(self, in_volume: bool) -> Array:
        """Return draws of the distance modulus [mag] with all its errors, under a flat or a uniform-in-volume prior."""
        moduli = self.draws["mu"] + self.calibration_shift + self.metallicity_shift
        return moduli + in_volume * volume_prior_shift(moduli.var())


class GalaxyPosterior(NamedTuple):
    draws: dict[str, Array]
    converged: bool  # whether the chains of the modulus agree
    sensitivities: dict[str, dict[str, float]]  # of each parameter, to each of the calibration's colour parameters


def sample_galaxy(
    calibration: RelationPosterior, model: Model, stars: Catalogue, rng: np.random.Generator, device: str
) -> GalaxyPosterior:
    """Sample the parameters of a galaxy's model, in which the calibration's parameters are fixed."""
    ((name, sample),) = make_design(model, stars).items()
    is_dense = bool(np.any(sample.correlation))
    likelihood = Likelihood(model, {name: sample if is_dense else replace(sample, stars=(0, len(stars)))}, device)
    posterior = ExactPosterior(likelihood)
    data = likelihood.prepare(stars)
    sensitivities = posterior.sensitivities(stars, data, calibration.colour_draws) if model.bands else {}
    if len(stars) > _MAX_STARS_FOR_NUTS:
        return GalaxyPosterior(posterior.approximate(stars, data, DRAWS, rng), True, sensitivities)
    for plan in _PLANS:
        chains = posterior.sample(stars, data, plan, rng)
        if converged := chains.r_hat[chains.names.index(f"{name}.mu")] < _MAX_R_HAT:
            break
    rows = np.resize(rng.permutation(chains.rows.steps.size), DRAWS)
    draws = {key: values[rows] for key, values in posterior.by_name(chains).items()}
    return GalaxyPosterior(draws, bool(converged), sensitivities)


def with_calibration_errors(
    calibration: RelationPosterior,
    name: str,
    model: Model,
    catalogue: Catalogue,
    posterior: GalaxyPosterior,
    metallicity_labels: Mapping[str, Array],
    shared: GalaxyWideErrors,
) -> Galaxy:
    """Return the galaxy of a `posterior`, with the calibration's errors and its `shared` ones propagated.

    `metallicity_labels` marks the stars whose metallicities each of the calibration's offsets has corrected.
    """
    (population,) = model.anchors
    draws = dict(posterior.draws)
    values = model.values({key: float(np.median(parameter)) for key, parameter in draws.items()})
    group = group_of(model, population)
    stars = prepare_stars(model, population, stars_of(catalogue, population))
    weights = group.responsibilities(values, stars).information
    weights = weights / weights.sum()
    true = group.relation.true_means(values, stars)

    def mean_magnitude(coefficients: Values, OH_shift: float = 0.0) -> Array:
        """Return the stars' weighted mean absolute magnitude, with [O/H] raised by `OH_shift` dex."""
        columns = group.relation.columns(stars, true | {"OH": true["OH"] + OH_shift})
        means = {key: float(np.sum(weights * column)) for key, column in columns.items() if "." not in key}
        return weighted_sum(means, coefficients)

    calibration_shift = mean_magnitude(calibration.means) - mean_magnitude(calibration.draws) + np.zeros(DRAWS)
    per_dex = mean_magnitude(calibration.draws, 1.0) - mean_magnitude(calibration.draws)
    if model.bands:
        errors = {key: values - calibration.means[key] for key, values in calibration.colour_draws.items()}
        by_colour = posterior.sensitivities[f"{population}.mu"]
        calibration_shift += weighted_sum(by_colour, errors)
        reddening = f"{population}.mu_EBV"
        draws[reddening] = draws[reddening] + weighted_sum(posterior.sensitivities[reddening], errors)
        for band in model.bands.filters.keys() - {model.bands.reference_band}:  # metals also redden the stars
            M, Z = (model.bands.colour_name(key, band) for key in "MZ")
            per_dex = per_dex - by_colour.get(M, 0.0) * calibration.draws[Z]
    for key, has_label in metallicity_labels.items():
        calibration_shift += per_dex * (weights @ has_label) * (calibration.draws[key] - calibration.means[key])
    OH_noise, EBV_noise = shared.rng.standard_normal((2, DRAWS))
    return Galaxy(
        name,
        group,
        catalogue["name"],
        stars,
        values,
        {key.removeprefix(f"{population}."): parameter for key, parameter in draws.items()},
        {key.removeprefix(f"{population}."): model.units[key] for key in draws},
        calibration_shift,
        -per_dex * shared.OH * OH_noise - calibration.draws.get(LEAK, 0.0) * shared.EBV * EBV_noise,
        reddening_columns(group.photometry, stars, some_draws(model, calibration.colour_draws | draws))
        if model.bands
        else {},
    )
