"""Whether a sample can give a trustworthy answer under the conditional likelihood, however well the model fits."""

from collections.abc import Mapping

import numpy as np

from likelihood.density.exact import Data, Likelihood
from simulator.catalogue import Catalogue
from simulator.model.description import Model
from validation.outcome import Outcome

NOTICEABLE, DECISIVE = 0.5, 1.5  # shifts in σ under the other density: a warning, and a failure
_MOST_DRAWS = 2000
_MOSTLY_PRIOR = 0.25  # mag; a zero-point this uncertain calibrates nothing


def other_density(model: Model) -> Model:
    return model.replace({"distance_density": "galaxy" if model.distance_density == "sample" else "sample"})


def check_reliability(
    likelihood: Likelihood, data: Data, catalogue: Catalogue, draws: Mapping[str, np.ndarray]
) -> Outcome:
    """To first order, another density moves a parameter by its covariance with the change in the log-likelihood."""
    model, other = likelihood.model, other_density(likelihood.model)
    draws = {name: values[:: -(-len(values) // _MOST_DRAWS)] for name, values in draws.items()}
    other_data = Likelihood(other, likelihood.design, likelihood.device.platform).prepare(catalogue)
    change = likelihood.evaluate(draws, other_data) - likelihood.evaluate(draws, data)
    shifts = {
        name: float(np.cov(draws[name], change)[0, 1] / draws[name].std())
        for name in model.judged_among(list(likelihood.priors))
    }
    outcome, worst = Outcome({}, {"density_shifts": shifts}), max(shifts, key=lambda name: abs(shifts[name]))
    if abs(shift := shifts[worst]) > NOTICEABLE:
        (outcome.problems if abs(shift) > DECISIVE else outcome.warnings).append(
            f'The answer depends on the density of distances: with distance_density = "{other.distance_density}" in '
            f'place of "{model.distance_density}", {worst} moves by {shift * draws[worst].std():+.3g} '
            f"{model.units[worst]} ({shift:+.1f}σ). That happens when the scatter is large or the sample is deep. "
            "Add this shift to the error, or use a band with less scatter."
        )
    if "M_W" in draws and (width := draws["M_W"].std()) > _MOSTLY_PRIOR:
        outcome.problems.append(
            f"The sample is too faint or too small to calibrate the relation: M_W is known only to {width:.2f} mag. "
            "Add nearby stars, whose parallaxes tell the zero-point from the parallax offset."
        )
    return outcome
