"""The ladder's entries in a summary, such as the hosts' residuals and H0's error budget, and a check of its priors."""

from collections.abc import Iterator, Mapping

import numpy as np

from simulator.catalogue import Catalogue, tables_of
from simulator.measurements import GROUPS, MODULI, SUPERNOVAE, VELOCITY_ERR
from simulator.model.description import Model
from simulator.model.ladder import SELECTIONS
from simulator.model.supernovae import LightCurveModel
from simulator.systems.equations import Average
from simulator.systems.fitted import FittedLadder
from simulator.systems.indicators import STARS, ladder_section
from simulator.systems.reduction import reduction_of
from validation.findings import Finding, finding
from validation.of_fits.ladder.methods import check_methods
from validation.of_fits.residuals import at_posterior_mean
from validation.outcome import Json, Outcome

RUNGS = ("Geometry to Cepheids", "Cepheids to supernovae", "Supernovae to the Hubble flow")
RUNGS_WITH_MODULI = (
    "Geometry",
    "Hosts' distances to the secondary indicators",
    "Secondary indicators to the Hubble flow",
)
MALMQUIST = "Magnitude limits of the Hubble flow (Malmquist bias)"
STANDARDISATION = "The supernovae's standardisation and populations"
_MAX_ACCURATE_REDSHIFT = 0.3  # the redshift at which the expansion of the distance is wrong by 0.001 mag
_MIN_DISTANCE_TO_BOUND = 4.0  # standard deviations

Draws = Mapping[str, np.ndarray]


def error_budget(model: Model, draws: Draws) -> dict[str, float]:
    """Return each rung's contribution to the error of H0, in km/s/Mpc. The contributions add in quadrature.

    Linear regression splits H0's variance into what the relation and any anchors of published moduli explain, what the
    coefficients of the other indicators, such as M_B, then add, and the rest.
    The limits and the standardisation of raw supernovae come between the first two.
    """
    ladder = ladder_section(model)
    has_moduli = bool(ladder.moduli or not model.has_stars)
    indicators = model.free_among(ladder.indicator_coefficients)
    relation = [name for name in model.coefficients if name in draws and name not in ("H0", "q0", *indicators)]
    relation += model.moduli if has_moduli else []
    H0 = draws["H0"]
    rungs = RUNGS_WITH_MODULI if has_moduli else RUNGS
    lines = {rungs[0]: [name for name in relation if name not in model.light_curve_parameters]}
    if ladder.light_curves:
        limits = model.free_among(name for limit in ladder.light_curves.limits.values() for name in limit)
        terms = [name for name in indicators if name != "M_B" and name in ladder.indicators[SUPERNOVAE].coefficients()]
        of_standardisation = [*terms, *(name for name in model.light_curve_parameters if name not in limits)]
        lines |= {line: names for line, names in ((MALMQUIST, limits), (STANDARDISATION, of_standardisation)) if names}
    lines[rungs[1]] = indicators
    unexplained, regressors = [H0.var()], {"": np.ones(len(H0))}
    for names in lines.values():
        regressors |= {name: draws[name] for name in names}
        columns = np.column_stack(list(regressors.values()))
        fitted = len(regressors) - 1 if ladder.light_curves else 0  # so many regressors explain some variance by chance
        unexplained.append(np.var(H0 - columns @ np.linalg.lstsq(columns, H0)[0], ddof=min(fitted, len(H0) - 1)))
    return dict(zip([*lines, rungs[2]], np.sqrt(np.maximum(-np.diff([*unexplained, 0]), 0)).tolist(), strict=True))


def _host_moduli(ladder: FittedLadder) -> dict[str, Json]:
    """Return each host's modulus from each indicator alone, at fixed coefficients.

    "calibrators" averages all its rows but the supernovae, and "residual" is the supernovae's modulus minus that.
    """
    systems = ladder.systems
    averages: dict[str, Average] = {
        key: systems.average(systems.indicator == key, systems.hosts) for key in systems.indicators
    }
    averages["calibrators"] = systems.hosts_by_calibrators
    hosts: dict[str, Json] = {name: {} for name in systems.hosts}
    for kind, average in averages.items():
        moduli = average.modulus(ladder.magnitudes, ladder.coefficients)
        errors = np.sqrt(np.diag(average.covariance))
        counts = np.count_nonzero(average.weights, axis=0)
        for host, modulus, error, count in zip(hosts.values(), moduli, errors, counts, strict=True):
            host |= {kind: {"mean": modulus, "sd": error, "count": count}} if count else {}
    for host in hosts.values():
        above, below = host[SUPERNOVAE], host["calibrators"]
        host["residual"] = {"mean": above["mean"] - below["mean"], "sd": np.hypot(above["sd"], below["sd"])}
    return hosts


def ladder_summary(model: Model, catalogue: Catalogue, draws: Draws) -> Json:
    """Return a summary's `ladder` entry at the posterior mean. Its χ² is of the magnitudes, without the priors."""
    if not model.ladder or not all(np.isfinite(values).all() for values in draws.values()):
        return {}
    ladder = FittedLadder(model, catalogue, at_posterior_mean(model, draws))
    systems = ladder.systems
    reduction = reduction_of(systems, False)
    rows = {
        key: {"hosts": int(np.sum(~systems.in_flow[part])), "flow": int(np.sum(systems.in_flow[part]))}
        for key, part in systems.slices.items()
    }
    summary = {
        "selection": systems.selection,
        "cepheids": rows.pop(STARS)["hosts"],
        "light_curves": rows.pop(SUPERNOVAE, {"hosts": 0, "flow": 0}),
        "indicators": rows,
        "chi_squared": reduction.chi_squared(reduction.residuals(ladder.magnitudes, ladder.coefficients)),
        "degrees_of_freedom": systems.rank - reduction.parameter_count,
        "galaxies": systems.free,
        "hosts": _host_moduli(ladder),
    }
    return {"ladder": summary | ({"budget": error_budget(model, draws)} if "H0" in draws else {})}


def _flow_notes(model: Model, catalogue: Catalogue) -> Iterator[str]:
    """Yield notes on the velocities in the Hubble flow, and on the expansion of the distance in redshift."""
    ladder = ladder_section(model)
    farthest = 0.0
    for key, table in tables_of(catalogue).items():
        flow = ladder.flow_of(ladder.indicators[key])
        farthest = max(farthest, table["z"][table.in_flow].max(initial=0.0))
        has_own_noise = key == SUPERNOVAE and ladder.light_curves and ladder.light_curves.velocity_noise is not None
        if flow.velocity_noise is not None and has_own_noise:
            yield "ladder.velocity_noise is not used for the supernovae, which have their own."
        elif table.in_flow.any() and flow.velocity_noise is not None:
            how = "replace the table's own" if VELOCITY_ERR in table.columns else "are added to the table's errors"
            yield f"For the {key} in the Hubble flow, errors of {flow.velocity_noise:g} km/s in velocity {how}."
    if farthest > _MAX_ACCURATE_REDSHIFT:
        yield (
            f"The Hubble flow reaches z = {farthest:.2f}. In flat ΛCDM, the distance's expansion to third order is too "
            "small by 0.001 mag at z = 0.3, and by 0.006 mag at z = 0.5."
        )


def _light_curve_caveats(table: LightCurveModel) -> Outcome:
    """Return the approximations that a model of raw supernovae makes."""
    outcome = Outcome({})
    if table.population:
        outcome.notes.append(
            "The supernovae's probability of selection is evaluated in narrow bins of redshift, and the hosts' masses "
            "are taken as exact."
        )
    else:
        outcome.warnings.append(
            "The measured stretches and colours stand for the true ones, so their errors make alpha and beta too "
            "shallow. Add [ladder.supernovae.population] to allow for that."
        )
    if not (table.limits or table.rules):
        outcome.warnings.append(
            "The raw supernovae have no limit, so H0 is too high if the Hubble flow lost its faintest. Give `limit` a "
            "prior under [ladder.supernovae], unless the flow is complete."
        )
    if table.functions:
        outcome.notes.append("The supernovae's residuals are not tested, since they have a rule or an effect.")
    return outcome


def check_ladder(model: Model, catalogue: Catalogue, parameters: Mapping[str, Json]) -> Outcome:
    """Note the ladder's assumptions, compare its methods, and fail the fit if a coefficient is near a prior's bound."""
    ladder = ladder_section(model)
    hosts = ladder.hosts
    selection = hosts.selection if catalogue.supernovae else None
    outcome = Outcome({}, notes=list(_flow_notes(model, catalogue)))
    if selection:
        is_limited = ladder.light_curves and (ladder.light_curves.limits or ladder.light_curves.rules)
        of_flow = "has a selection of its own" if is_limited else "gets no further selection correction"
        outcome.notes.append(f"The hosts are modelled {SELECTIONS[selection]}. The Hubble flow {of_flow}.")
    if ladder.light_curves:
        outcome = outcome.joined(_light_curve_caveats(ladder.light_curves))
    if ladder.indicators.keys() & ladder.secondary:
        outcome.notes.append(
            "The secondary indicators other than supernovae are taken as corrected for their selection."
        )
    if GROUPS in ladder.indicators:
        outcome.notes.append("A galaxy in a group has its distance prior from the group, and no selection term.")
    means = {name: row["mean"] for name, row in parameters.items() if name in model.settings}
    if MODULI in ladder.indicators and hosts.effects:
        outcome.findings.append(Finding("methods", "not run", "the hosts have an effect"))
    elif MODULI in ladder.indicators and np.isfinite(list(means.values())).all():
        outcome = outcome.joined(check_methods(model, FittedLadder(model, catalogue, model.values(means))))
    if selection == "cepheids":
        outcome.notes.append(
            "The limit on the hosts is taken to act on the weighted mean modulus of all their indicators but the "
            "supernovae, with fixed Gaussian errors. It ignores any outliers, magnitude limit or inferred scatter."
        )
    if selection == "volume" and not hosts.rules:
        outcome.warnings.append(
            "A uniform-in-volume prior with no selection describes no real sample of hosts, and biases H0 low."
        )
    near_bound = [
        name
        for name in model.free_among(
            name for name in ("H0", "M_B", *(f"M_{key}" for key in ladder.secondary), "q0") if name in model.settings
        )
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
