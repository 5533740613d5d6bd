"""Convergence checks of a NUTS run."""

import numpy as np

from likelihood.sampling.nuts import MAX_DIVERGENT, MAX_R_HAT, Chains, MissedMode
from simulator.catalogue import Catalogue
from simulator.model.description import Model
from validation.estimates import marginals
from validation.findings import Finding, finding
from validation.outcome import Json, Outcome

_LOW_ESS = 400  # for a parameter that does not decide the verdict


def _missed_mode_warning(mode: MissedMode, run: Chains, parameters: dict[str, Json]) -> str:
    values = dict(zip(run.names, mode.vector.tolist(), strict=False))
    name = max(values, key=lambda name: abs(values[name] - parameters[name]["mean"]) / parameters[name]["sd"])
    return (
        f"The posterior has another mode, which the chains did not visit: there {name} is {values[name]:.3g}, not "
        f"{parameters[name]['mean']:.3g}. It may hold about {mode.share:.1%} of the probability. Check whether the "
        "sample mixes two kinds of star, or narrow the priors."
    )


def check_convergence(run: Chains, model: Model, catalogue: Catalogue) -> Outcome:
    """Summarise each parameter, and check R-hat, the effective sample size, divergences and missed modes."""
    named = {name: run.draws[..., i].ravel() for i, name in enumerate(run.names)}
    parameters = marginals(named, model, catalogue)
    (chains, draws) = run.rows.steps.shape
    for name, r_hat, ess in zip(run.names, run.r_hat, run.ess, strict=True):
        parameters[name] |= {"ess": ess, "r_hat": r_hat}
    diagnostics = {"divergences": run.rows.diverging.sum(), "chains": chains, "draws": draws}
    diagnostics |= {"leapfrog_steps": run.rows.steps.mean(), "target_acceptance": run.acceptance}
    low_ess = [name for name in run.names if name not in run.judged and not parameters[name]["ess"] >= _LOW_ESS]
    warnings = (
        [f"These parameters have fewer than {_LOW_ESS} effective samples: {', '.join(low_ess)}."] if low_ess else []
    )
    r_hat = run.r_hat.max()
    ess = np.min([parameters[name]["ess"] for name in run.judged])
    of_ess = finding("ess", ess >= run.min_ess, f"{ess:,.0f}", f"≥ {run.min_ess:,}")
    if low_ess and of_ess.status == "passed":
        lowest = min(low_ess, key=lambda name: parameters[name]["ess"])
        of_ess = Finding("ess", "warning", f"{parameters[lowest]['ess']:,.0f} for {lowest}", f"≥ {_LOW_ESS}")
    findings = [
        finding("r_hat", r_hat < MAX_R_HAT, f"R-hat {r_hat:.3f}", f"< {MAX_R_HAT}"),
        of_ess,
        finding(
            "divergences", not run.too_divergent, f"{run.rows.diverging.mean():.2%} of draws", f"< {MAX_DIVERGENT:.1%}"
        ),
        finding("modes", True, f"{len(run.missed)} missed", "none", doubtful=run.missed),
    ]
    warnings += [_missed_mode_warning(mode, run, parameters) for mode in run.missed]
    return Outcome(parameters, diagnostics, run.problems(), warnings=warnings, findings=findings)
