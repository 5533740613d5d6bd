"""The metallicity coefficient as measured by the disc's radial gradient, and by differences between neighbours.

Anything else that changes across the Galaxy is confounded with the first, but not with the second.
"""

from likelihood.laplace import Laplace, Shifted
from simulator.catalogue import Catalogue, stars_of
from simulator.components import metallicity
from simulator.components.photometry import in_context
from simulator.physics import Number, weighted_sum
from validation.of_fits.consistency.alternatives import JointFit
from validation.of_fits.consistency.missing_terms import campaigns_with_a_gradient
from validation.outcome import Json

_DIFFERENCE = 3.0  # mag/dex; the standard deviation of the prior on the difference between the two parts


def metallicity_parts(fit: Laplace, catalogue: Catalogue) -> Json:
    """Return both parts of Z_W and the gradient's share of the weight, or nothing if there is no gradient.

    The gradient gets a coefficient of its own, so that Z_W is left to the differences from star to star, and to any
    galaxies in the fit. That part is corrected for dilution by the measurement errors, as far as the fit knows them.
    """
    model = fit.model
    graded = campaigns_with_a_gradient(model)
    if not (graded and model.is_free("Z_W")):
        return {}
    radial: dict[tuple[str, Shifted], Number] = {}
    for name in graded:
        stars = in_context(model, name, stars_of(catalogue, name))
        in_radius = metallicity.trend_columns(model.metallicity_of(name)._replace(period_slope=None), stars)
        radial[name, "magnitude"] = _DIFFERENCE * weighted_sum(in_radius, fit.values)
    added, mean, covariance = fit.refitted([radial])
    joint = JointFit.of(added)
    place = fit.names.index(model.source_of("Z_W"))
    local_variance = covariance[place, place]
    radial_variance = (
        local_variance + _DIFFERENCE * (_DIFFERENCE + 2 * added.response[place, 0]) * joint.added_covariance[0, 0]
    )
    return {
        "gradient": {"mean": mean[place] + _DIFFERENCE * joint.added[0], "sd": radial_variance**0.5, "unit": "mag/dex"},
        "star_to_star": {"mean": mean[place], "sd": local_variance**0.5, "unit": "mag/dex"},
        "gradient_weight": local_variance / (local_variance + radial_variance),
    }
