"""What a ladder's result says beside its parameters: each host's residual, and where H0's error comes from."""

from collections.abc import Mapping

import numpy as np

from simulator.catalogue import Catalogue
from simulator.ladder.reduction import reduction_of
from simulator.ladder.rungs import Rungs, coefficients_at, rungs_of, table_of, upper_rungs
from simulator.model.description import Model
from simulator.model.ladder import SELECTIONS
from validation.findings import finding
from validation.of_fits.residuals import at_the_mean
from validation.outcome import Json, Outcome

RUNGS = ("Geometry to Cepheids", "Cepheids to supernovae", "Supernovae to the Hubble flow")
_NEAREST_BOUND = 4.0  # standard deviations

Draws = Mapping[str, np.ndarray]


def error_budget(model: Model, draws: Draws) -> dict[str, float]:
    """H0's variance, split into what the relation explains, what M_B then adds, and the rest. As errors."""
    relation = [name for name in model.coefficients if name in draws and name not in ("H0", "M_B")]
    H0 = draws["H0"]
    unexplained = [H0.var()]
    for names in (relation, [*relation, *model.free_among(["M_B"])]):
        columns = np.column_stack([np.ones(len(H0)), *(draws[name] for name in names)])
        unexplained.append(np.var(H0 - columns @ np.linalg.lstsq(columns, H0)[0]))
    return dict(zip(RUNGS, np.sqrt(np.abs(np.diff([*unexplained, 0]))).tolist(), strict=True))


def _hosts(rungs: Rungs, magnitudes: np.ndarray, coefficients: np.ndarray) -> dict[str, Json]:
    """Each one's modulus by its Cepheids alone and by its supernovae alone, with the coefficients held fixed."""
    averages = {"cepheids": rungs.by_cepheids.of_the_first(len(rungs.hosts)), "supernovae": rungs.by_supernovae}
    hosts: dict[str, Json] = {name: {} for name in rungs.hosts}
    for kind, average in averages.items():
        moduli = average.modulus(magnitudes, coefficients)
        errors = np.sqrt(np.diag(average.covariance))
        counts = np.count_nonzero(average.weights, axis=0)
        for host, modulus, error, count in zip(hosts.values(), moduli, errors, counts, strict=True):
            host[kind] = {"mean": modulus, "sd": error, "count": count}
    for host in hosts.values():
        gap = host["supernovae"]["mean"] - host["cepheids"]["mean"]
        host["residual"] = {"mean": gap, "sd": np.hypot(host["supernovae"]["sd"], host["cepheids"]["sd"])}
    return hosts


def ladder_summary(model: Model, catalogue: Catalogue, draws: Draws) -> Json:
    """At the posterior's mean. χ² is of the magnitudes alone, without the priors."""
    if not model.ladder or not all(np.isfinite(values).all() for values in draws.values()):
        return {}
    ladder = upper_rungs(model, catalogue)
    rungs = rungs_of(model, ladder)
    reduction = reduction_of(rungs)
    magnitudes = rungs.magnitudes_of(ladder)
    coefficients = coefficients_at(model, at_the_mean(model, draws))
    described = {
        "selection": model.ladder.hosts.selection,
        "cepheids": rungs.stars,
        "light_curves": {"hosts": int(np.sum(rungs.is_supernova & ~rungs.in_flow)), "flow": int(rungs.in_flow.sum())},
        "chi_squared": reduction.chi_squared(reduction.residuals(magnitudes, coefficients)),
        "degrees_of_freedom": len(magnitudes) - reduction.fitted,
        "galaxies": rungs.galaxies,
        "hosts": _hosts(rungs, magnitudes, coefficients),
    }
    return {"ladder": described | ({"budget": error_budget(model, draws)} if "H0" in draws else {})}


def check_ladder(model: Model, parameters: Mapping[str, Json]) -> Outcome:
    """Says what was assumed, and whether the ends of a flat prior reach into the answer."""
    selection = table_of(model).hosts.selection
    outcome = Outcome({}, notes=[f"The hosts are taken {SELECTIONS[selection]}. The Hubble flow is taken as it is."])
    if selection == "volume" and not table_of(model).hosts.rules:
        outcome.warnings.append("A volume with no limit describes no real sample of hosts, and biases H0 low.")
    near = [
        name
        for name in model.free_among(["H0", "M_B"])
        if np.abs(np.subtract(model.range_of(name), parameters[name]["mean"])).min()
        < _NEAREST_BOUND * parameters[name]["sd"]
    ]
    if near:
        outcome.problems.append(
            f"{near[0]} reaches the end of its prior, so it is not a measurement. Check the magnitudes and the "
            "anchors, or widen the prior."
        )
    outcome.findings.append(finding("bounds", not near, "", ""))
    return outcome
