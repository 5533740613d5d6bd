"""The metallicity coefficient as measured by the disc's radial gradient, and by differences between neighbours.

Anything else that changes across the Galaxy is confounded with the gradient, but not with those differences.
"""

from likelihood.laplace import Laplace, Shifted
from simulator.catalogue import Catalogue, stars_of
from simulator.components import metallicity
from simulator.components.distances import prepare_stars
from simulator.physics import Number, weighted_sum
from validation.of_fits.consistency.alternatives import JointFit
from validation.of_fits.consistency.missing_terms import campaigns_with_a_gradient
from validation.outcome import Json

_PRIOR_SD = 3.0  # mag/dex; the standard deviation of the prior on the difference between the two parts


def metallicity_parts(fit: Laplace, catalogue: Catalogue) -> Json:
    """Return both estimates of Z_W and the gradient's fraction of the weight, or nothing if there is no gradient.

    The gradient gets a separate coefficient, so that Z_W is measured by the differences from star to star, and by any
    galaxies in the fit. That estimate is corrected for regression dilution, using the fit's measurement errors.
    """
    model = fit.model
    with_gradient = campaigns_with_a_gradient(model)
    if not (with_gradient and model.is_free("Z_W")):
        return {}
    radial: dict[tuple[str, Shifted], Number] = {}
    for name in with_gradient:
        stars = prepare_stars(model, name, stars_of(catalogue, name))
        radial_columns = metallicity.trend_columns(model.metallicity_of(name)._replace(period_slope=None), stars)
        radial[name, "magnitude"] = _PRIOR_SD * weighted_sum(radial_columns, fit.values)
    added, mean, covariance = fit.refitted([radial])
    joint = JointFit.of(added)
    index = fit.names.index(model.source_of("Z_W"))
    local_variance = covariance[index, index]
    radial_variance = (
        local_variance + _PRIOR_SD * (_PRIOR_SD + 2 * added.response[index, 0]) * joint.added_covariance[0, 0]
    )
    return {
        "gradient": {"mean": mean[index] + _PRIOR_SD * joint.added[0], "sd": radial_variance**0.5, "unit": "mag/dex"},
        "star_to_star": {"mean": mean[index], "sd": local_variance**0.5, "unit": "mag/dex"},
        "gradient_weight": local_variance / (local_variance + radial_variance),
    }
