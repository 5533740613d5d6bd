"""Whether a sample can give a trustworthy answer under the conditional likelihood, however well the model fits."""

from collections.abc import Mapping

import numpy as np

from likelihood.density.exact import Data, Likelihood
from simulator.catalogue import Catalogue
from simulator.model.description import Model
from validation.findings import finding
from validation.outcome import Outcome

# shifts in σ under the other density: a warning, and a failure
NOTICEABLE = 1.0
DECISIVE = 2.0
_MOST_DRAWS = 2000
_MOSTLY_PRIOR = 0.25  # mag; a zero-point this uncertain calibrates nothing


def other_density(model: Model) -> Model:
    return model.replace({"distance_density": "galaxy" if model.distance_density == "sample" else "sample"})


def check_reliability(
    likelihood: Likelihood, data: Data, catalogue: Catalogue, draws: Mapping[str, np.ndarray]
) -> Outcome:
    """To first order, another density moves a parameter by its covariance with the change in the log-likelihood."""
    model = likelihood.model
    other = other_density(likelihood.model)
    draws = {name: values[:: -(-len(values) // _MOST_DRAWS)] for name, values in draws.items()}
    other_data = Likelihood(other, likelihood.design, likelihood.device.platform).prepare(catalogue)
    change = likelihood.evaluate(draws, other_data) - likelihood.evaluate(draws, data)
    shifts = {
        name: float(np.cov(draws[name], change)[0, 1] / draws[name].std())
        for name in model.judged_among(list(likelihood.priors))
    }
    outcome = Outcome({}, {"density_shifts": shifts})
    worst = max(shifts, key=lambda name: abs(shifts[name]))
    moves = (
        f'With distance_density = "{other.distance_density}" in place of "{model.distance_density}", {worst} moves '
        f"most: by {shifts[worst] * draws[worst].std():+.2g} {model.units[worst]} ({shifts[worst]:+.1f}σ)."
    )
    if abs(shifts[worst]) > NOTICEABLE:
        (outcome.problems if abs(shifts[worst]) > DECISIVE else outcome.warnings).append(
            f"The answer depends on the density of distances. {moves} That happens when the scatter is large, or the "
            "sample is deep or very large. Add this shift to the error, or use a band with less scatter."
        )
    else:
        outcome.notes.append(moves)
    shift = abs(shifts[worst])
    width = draws["M_W"].std() if "M_W" in draws else 0.0
    outcome.findings.append(
        finding("density", shift <= DECISIVE, f"{shift:.1f}σ", f"≤ {DECISIVE:g}σ", doubtful=shift > NOTICEABLE)
    )
    if width:
        outcome.findings.append(finding("precision", width <= _MOSTLY_PRIOR, f"±{width:.3f} mag", f"≤ {_MOSTLY_PRIOR}"))
    if width > _MOSTLY_PRIOR:
        outcome.problems.append(
            f"The sample is too faint or too small to calibrate the relation: M_W is known only to {width:.2f} mag. "
            "Add nearby stars, whose parallaxes tell the zero-point from the parallax offset."
        )
    return outcome
