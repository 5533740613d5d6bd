"""The ladder's entries in a summary, such as the hosts' residuals and H0's error budget, and a check of its priors."""

from collections.abc import Mapping

import numpy as np

from simulator.catalogue import Catalogue
from simulator.ladder.reduction import reduction_of
from simulator.ladder.rungs import Rungs, coefficients_at, ladder_section, rungs_of, upper_rungs
from simulator.model.description import Model
from simulator.model.ladder import SELECTIONS
from validation.findings import finding
from validation.of_fits.residuals import at_posterior_mean
from validation.outcome import Json, Outcome

RUNGS = ("Geometry to Cepheids", "Cepheids to supernovae", "Supernovae to the Hubble flow")
_MIN_DISTANCE_TO_BOUND = 4.0  # standard deviations

Draws = Mapping[str, np.ndarray]


def error_budget(model: Model, draws: Draws) -> dict[str, float]:
    """Return each rung's contribution to the error of H0, in km/s/Mpc. The contributions add in quadrature.

    Linear regression splits H0's variance into what the relation explains, what M_B then adds, and the rest.
    """
    relation = [name for name in model.coefficients if name in draws and name not in ("H0", "M_B")]
    H0 = draws["H0"]
    unexplained = [H0.var()]
    for names in (relation, [*relation, *model.free_among(["M_B"])]):
        columns = np.column_stack([np.ones(len(H0)), *(draws[name] for name in names)])
        unexplained.append(np.var(H0 - columns @ np.linalg.lstsq(columns, H0)[0]))
    return dict(zip(RUNGS, np.sqrt(np.abs(np.diff([*unexplained, 0]))).tolist(), strict=True))


def _host_moduli(rungs: Rungs, magnitudes: np.ndarray, coefficients: np.ndarray) -> dict[str, Json]:
    """Return each host's modulus from its Cepheids alone and from its supernovae alone, at fixed coefficients."""
    averages = {"cepheids": rungs.by_cepheids.first_galaxies(len(rungs.hosts)), "supernovae": rungs.by_supernovae}
    hosts: dict[str, Json] = {name: {} for name in rungs.hosts}
    for kind, average in averages.items():
        moduli = average.modulus(magnitudes, coefficients)
        errors = np.sqrt(np.diag(average.covariance))
        counts = np.count_nonzero(average.weights, axis=0)
        for host, modulus, error, count in zip(hosts.values(), moduli, errors, counts, strict=True):
            host[kind] = {"mean": modulus, "sd": error, "count": count}
    for host in hosts.values():
        difference = host["supernovae"]["mean"] - host["cepheids"]["mean"]
        host["residual"] = {"mean": difference, "sd": np.hypot(host["supernovae"]["sd"], host["cepheids"]["sd"])}
    return hosts


def ladder_summary(model: Model, catalogue: Catalogue, draws: Draws) -> Json:
    """Return a summary's `ladder` entry at the posterior mean. Its χ² is of the magnitudes, without the priors."""
    if not model.ladder or not all(np.isfinite(values).all() for values in draws.values()):
        return {}
    ladder = upper_rungs(model, catalogue)
    rungs = rungs_of(model, ladder)
    reduction = reduction_of(rungs)
    magnitudes = rungs.magnitudes_of(ladder)
    coefficients = coefficients_at(model, at_posterior_mean(model, draws))
    summary = {
        "selection": model.ladder.hosts.selection,
        "cepheids": rungs.stars,
        "light_curves": {"hosts": int(np.sum(rungs.is_supernova & ~rungs.in_flow)), "flow": int(rungs.in_flow.sum())},
        "chi_squared": reduction.chi_squared(reduction.residuals(magnitudes, coefficients)),
        "degrees_of_freedom": len(magnitudes) - reduction.fitted,
        "galaxies": rungs.galaxies,
        "hosts": _host_moduli(rungs, magnitudes, coefficients),
    }
    return {"ladder": summary | ({"budget": error_budget(model, draws)} if "H0" in draws else {})}


def check_ladder(model: Model, parameters: Mapping[str, Json]) -> Outcome:
    """Note the assumed selection of hosts, and fail the fit if H0 or M_B lies near a bound of its prior."""
    selection = ladder_section(model).hosts.selection
    outcome = Outcome(
        {},
        notes=[
            f"The hosts are modelled {SELECTIONS[selection]}. The Hubble flow gets no further selection correction."
        ],
    )
    if selection == "volume" and not ladder_section(model).hosts.rules:
        outcome.warnings.append(
            "A uniform-in-volume prior with no selection describes no real sample of hosts, and biases H0 low."
        )
    near_bound = [
        name
        for name in model.free_among(["H0", "M_B"])
        if np.abs(np.subtract(model.range_of(name), parameters[name]["mean"])).min()
        < _MIN_DISTANCE_TO_BOUND * parameters[name]["sd"]
    ]
    if near_bound:
        outcome.problems.append(
            f"{near_bound[0]} reaches the end of its prior, so it is not a measurement. Check the magnitudes and the "
            "anchors, or widen the prior."
        )
    outcome.findings.append(finding("bounds", not near_bound, "", ""))
    return outcome
