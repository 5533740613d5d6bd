"""The likelihood of an anchor's stars: L = p(log P, [O/H]) p(magnitude | log P, [O/H], the anchor's modulus).

A conditional anchor leaves out the periods' density.
"""

from likelihood.density.cuts import log_pass_gaussian, log_pass_observed
from likelihood.density.groups import gaussian, mixture
from likelihood.density.stars import log_covariates, log_period
from likelihood.numerics.normal import log_normal
from simulator.catalogue import Stars
from simulator.components.population import group_of
from simulator.model.description import Model
from simulator.physics import Array, Values


def log_population(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """Return the log density of each selected star's period, metallicity and covariates."""
    covariates = log_covariates(model, name, values, stars)
    if model.anchors[name].is_conditional:
        return covariates
    cuts = model.cuts_of(name, "logP")
    detection = log_pass_gaussian(cuts, values, values[f"{name}.mu_logP"], values[f"{name}.sigma_logP"] ** 2)
    passed = log_pass_observed(mixture.soft_or_inferred(model, cuts), stars, values)
    return log_period(name, values, stars) + covariates + passed - detection


def log_magnitudes(model: Model, name: str, values: Values, stars: Stars) -> Array:
    """Return the magnitudes' log density: one term per star or, for correlated errors, per covariance eigenvector."""
    group = group_of(model, name)
    if group.is_gaussian:
        return log_normal(*gaussian.residuals(model, name, values, stars))
    return mixture.log_density(model, group, values, stars)


def log_stars(model: Model, name: str, values: Values, stars: Stars) -> Array:
    group = group_of(model, name)
    stars = stars | group.photometry.colour_columns(values, stars)
    total = log_magnitudes(model, name, values, stars) + log_population(model, name, values, stars)
    return total + mixture.log_selection_of_colours(group, values, stars)
