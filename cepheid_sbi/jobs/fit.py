"""The exact posterior of one catalogue."""

from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import numpy as np

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.distances import distance_table, residual_summary
from cepheid_sbi.jobs.common.exact import Exact
from cepheid_sbi.jobs.common.summary import marginals, relation_summary
from cepheid_sbi.jobs.common.verdict import consistency, judged_summary, model_check, reliability
from cepheid_sbi.reading import DataLike, for_model
from cepheid_sbi.results import Result
from likelihood.density.groups.ladder import draw_moduli
from likelihood.density.obstacles import require_likelihood
from likelihood.posterior import ExactPosterior
from likelihood.sampling.nuts import MAX_DIVERGENT, MAX_R_HAT, MIN_ESS, Chains, MissedMode, Plan
from simulator.model.file import ModelLike, load_model
from simulator.support.errors import MAX_DRAWS, check_count
from simulator.support.threads import one_blas_thread
from validation.findings import finding
from validation.of_fits.geometry import check_geometry
from validation.of_fits.ladder.account import ladder_summary
from validation.of_fits.reliability import needs_reliability_checks
from validation.outcome import Json, Outcome

MODE_SEARCHES = 8
_FEW_EFFECTIVE = 400  # for a parameter that does not decide the verdict


def fit(
    data: DataLike,
    model: ModelLike = "baseline",
    *,
    chains: int = 4,
    draws: int | None = None,
    check: bool = True,
    log_likelihood: bool | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: bool = True,
) -> Result:
    """Sample a model's exact posterior with NUTS, and check the model against the catalogue.

    Parameters
    ----------
    data : Catalogue, str, path, Table or DataFrame
        The stars, or "sh0es" for the real sample.
    model : Model, str, path or dict, default "baseline"
        Whatever `load_model` takes.
    chains : int, default 4
        They run on threads.
    draws : int, optional
        For each chain. By default it samples until every coefficient has 5,000 effective samples.
    check : bool, default True
        Also test whether the model describes the catalogue, and whether its halves agree. A conflict between them
        becomes a systematic error. A gross misfit or conflict fails the result.
    log_likelihood : bool, optional
        Keep the log density of each star's parallax, or in an anchor its magnitude, at each draw, for ArviZ's `loo`.
        By default it is kept if it takes under 20 MB.
    seed : int, default 0
        The same seed gives the same answer.
    device : str, default "cpu"
        Or a GPU, such as "cuda:0".
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    Result
        Look at `passed` before you quote it.

    Raises
    ------
    InputError
        If the catalogue cannot be read or does not suit the model, or the model has no exact likelihood.

    Examples
    --------
    >>> mock = cs.simulate(model, truth={"M_W": -6.0})
    >>> zero_point = cs.fit(mock, model, progress=False).summary["parameters"]["M_W"]
    >>> abs(zero_point["mean"] + 6.0) < 3 * zero_point["sd"]
    True
    """
    model = load_model(model)
    job = Job(seed, device=device, progress=progress)
    require_likelihood(model)
    check_count("The number of chains", chains, 1, 256)
    check_count("The number of draws", 1000 if draws is None else draws, 10, MAX_DRAWS)
    return sample(
        Exact(model, for_model(data, model), device),
        Plan(chains, draws, searches=MODE_SEARCHES),
        job,
        check,
        log_likelihood,
    )


def _other_mode(mode: MissedMode, run: Chains, parameters: dict[str, Json]) -> str:
    values = dict(zip(run.names, mode.vector.tolist(), strict=False))
    name = max(values, key=lambda name: abs(values[name] - parameters[name]["mean"]) / parameters[name]["sd"])
    return (
        f"The posterior has another mode, which the chains did not visit: there {name} is {values[name]:.3g}, not "
        f"{parameters[name]['mean']:.3g}. It may hold about {mode.share:.1%} of the probability. Look for two kinds of "
        "star in the sample, or narrow the priors."
    )


def _convergence(exact: Exact, run: Chains) -> Outcome:
    named = {name: run.draws[..., i].ravel() for i, name in enumerate(run.names)}
    parameters = marginals(named, exact.model, exact.catalogue)
    (chains, draws) = run.rows.steps.shape
    for name, r_hat, ess in zip(run.names, run.r_hat, run.ess, strict=True):
        parameters[name] |= {"ess": ess, "r_hat": r_hat}
    diagnostics = {"divergences": run.rows.diverging.sum(), "chains": chains, "draws": draws}
    diagnostics |= {"leapfrog_steps": run.rows.steps.mean(), "target_acceptance": run.acceptance}
    rough = [name for name in run.names if name not in run.judged and not parameters[name]["ess"] >= _FEW_EFFECTIVE]
    warnings = [f"These have fewer than {_FEW_EFFECTIVE} effective samples: {', '.join(rough)}."] if rough else []
    r_hat = run.r_hat.max()
    ess = np.min([parameters[name]["ess"] for name in run.judged])
    found = [
        finding("r_hat", r_hat < MAX_R_HAT, f"R-hat {r_hat:.3f}", f"< {MAX_R_HAT}"),
        finding("ess", ess >= MIN_ESS, f"{ess:,.0f}", f"≥ {MIN_ESS:,}", doubtful=rough),
        finding(
            "divergences", not run.too_divergent, f"{run.rows.diverging.mean():.2%} lost", f"< {MAX_DIVERGENT:.1%}"
        ),
        finding("modes", True, f"{len(run.missed)} missed", "none", doubtful=run.missed),
    ]
    warnings += [_other_mode(mode, run, parameters) for mode in run.missed]
    return Outcome(parameters, diagnostics, run.problems(), warnings=warnings, findings=found)


@one_blas_thread()
def sample(exact: Exact, plan: Plan, job: Job, check: bool = True, log_likelihood: bool | None = None) -> Result:
    model = exact.model
    catalogue = exact.catalogue
    likelihood = exact.likelihood
    rng = job.stream("fit")
    pointwise = exact.keeps_pointwise(plan.chains * plan.draws if plan.draws else plan.fewest, log_likelihood)

    def compile_the_rest() -> None:
        point = {name: np.array([prior.median]) for name, prior in likelihood.priors.items()}
        if likelihood.with_distances:
            likelihood.draw_distances(point, exact.data, job.stream("unused"))
        if pointwise:
            exact.pointwise(point, 1)
        if needs_reliability_checks(model):
            likelihood.evaluate(point, exact.data)

    posterior = ExactPosterior(likelihood)
    run = posterior.sample(catalogue, exact.data, plan, rng, job.show, compile_the_rest)
    every = posterior.by_name(run)
    outcome = _convergence(exact, run)
    rows = run.rows
    draws = {name: every[name] for name in run.names}
    relation = relation_summary(draws, model, catalogue)
    with ThreadPoolExecutor(1) as spare:
        checking = spare.submit(copy_context().run, model_check, model, catalogue, draws, job, check, likelihood.design)
        distances = distance_table(exact, every, rng)
        by_star = exact.pointwise(every, plan.chains) if pointwise else None
        outcome = outcome.joined(reliability(model, catalogue, every, exact))
        outcome = outcome.joined(
            check_geometry(model, lambda anchor: posterior.without_geometry_of(anchor, catalogue, exact.data, rng))
        )
        of_conflicts, conflicts = consistency(model, catalogue, outcome.parameters, relation, job, check)
    outcome = outcome.joined(of_conflicts)
    context = {"seed": job.seed, "relation": relation, **conflicts, **residual_summary(distances)}
    moduli = draw_moduli(model, catalogue, draws, rng)
    outcome = outcome.joined(Outcome(marginals(moduli, model, catalogue)))
    context |= ladder_summary(model, catalogue, draws)
    summary = judged_summary(outcome, checking.result(), model, catalogue, engine="nuts", **context)
    log_prior = likelihood.log_prior(every) - np.sum(rows.vectors[..., len(run.names) :] ** 2, axis=-1).ravel() / 2
    statistics = {"diverging": rows.diverging, "n_steps": rows.steps, "energy": rows.energy}
    statistics["lp"] = rows.log_likelihood + log_prior.reshape(plan.chains, -1)
    by_chain = {name: run.draws[..., i] for i, name in enumerate(run.names)}
    by_chain |= {name: values.reshape(plan.chains, -1) for name, values in moduli.items()}
    return Result(summary, by_chain, model, catalogue, distances, statistics, by_star)
