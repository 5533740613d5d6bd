"""The metallicity coefficient as measured by the disc's radial gradient, and by differences between neighbours.

Anything else that changes across the Galaxy is confounded with the first, but not with the second.
"""

import numpy as np

from likelihood.laplace import AddedColumn, Laplace
from simulator.catalogue import Catalogue, stars_of
from simulator.model.terms.term import Target
from simulator.physics import Number, weighted_sum
from simulator.pieces import metallicity
from simulator.pieces.photometry import in_context
from validation.of_fits.consistency.alternatives import JointFit
from validation.of_fits.consistency.missing_terms import campaigns_with_a_gradient
from validation.outcome import Json

_DIFFERENCE = 3.0  # mag/dex; the prior's standard deviation for each part about Z_W


def metallicity_parts(fit: Laplace, catalogue: Catalogue) -> Json:
    """Return both parts of Z_W and the gradient's share of the weight, or nothing if there is no gradient.

    The star-to-star part is corrected for dilution by the measurement errors, as far as the fit knows them.
    """
    model = fit.model
    graded = campaigns_with_a_gradient(model)
    if not (graded and model.is_free("Z_W")):
        return {}
    radial: dict[tuple[str, Target], Number] = {}
    local: dict[tuple[str, Target], Number] = {}
    for name in graded:
        noisy = model.metallicity_of(name)
        stars = in_context(model, name, stars_of(catalogue, name))
        in_radius = metallicity.trend_columns(noisy._replace(period_slope=None), stars)
        radial[name, "magnitude"] = _DIFFERENCE * weighted_sum(in_radius, fit.values)
        true, _ = metallicity.true_value(noisy, fit.values, stars)
        local[name, "magnitude"] = _DIFFERENCE * (true - metallicity.parent_mean(noisy, fit.values, stars))
    columns: list[AddedColumn] = [radial, local]
    added = fit.with_added(columns)
    joint = JointFit.of(added)
    place = fit.names.index(model.source_of("Z_W"))
    response = added.response[place] + _DIFFERENCE * np.eye(2)  # of Z_W plus each part's own difference
    means = fit.mean[place] + response @ joint.added
    variances = fit.covariance[place, place] + np.diag(response @ joint.added_covariance @ response.T)
    parts: Json = {
        key: {"mean": mean, "sd": variance**0.5, "unit": "mag/dex"}
        for key, mean, variance in zip(("gradient", "star_to_star"), means, variances, strict=True)
    }
    return parts | {"gradient_weight": variances[1] / variances.sum()}
