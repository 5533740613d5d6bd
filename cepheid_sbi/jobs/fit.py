"""Samples the exact posterior of one catalogue with NUTS."""

import numpy as np

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.exact import ExactAnalysis
from cepheid_sbi.jobs.common.verdict import Sampled, conclude
from cepheid_sbi.reading import DataLike, for_model
from cepheid_sbi.results import Result
from likelihood.density.tractability import require_likelihood
from likelihood.sampling.nuts import Chains, Plan
from likelihood.subsampling import SubsampledPosterior, SubsampleError, subsample_sizes
from simulator.model.file import ModelLike, load_model
from simulator.support.errors import MAX_DRAWS, check_count
from simulator.support.threads import one_blas_thread
from validation.estimates import relation_summary
from validation.of_fits.convergence import check_convergence
from validation.of_fits.reliability import needs_reliability_checks
from validation.of_fits.subsample import describe_subsample
from validation.outcome import Outcome

MODE_SEARCHES = 8


def fit(
    data: DataLike,
    model: ModelLike = "baseline",
    *,
    chains: int = 4,
    draws: int | None = None,
    check: bool = True,
    log_likelihood: bool | None = None,
    subsample: bool = True,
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
        A model in any form that `load_model` accepts.
    chains : int, default 4
        The number of chains, which run on threads.
    draws : int, optional
        The number of draws in each chain. By default sampling continues until every coefficient has 5,000 effective
        samples.
    check : bool, default True
        Also test the goodness of fit, and whether the halves of the catalogue agree. A conflict between halves
        becomes a systematic error. A gross misfit or conflict fails the result.
    log_likelihood : bool, optional
        Keep the pointwise log-likelihood for ArviZ's `loo`: the log density of each star's parallax, or of an anchor
        star's magnitude, at each draw. By default it is kept if it takes under 20 MB.
    subsample : bool, default True
        With more than about 17,000 Milky Way stars, sample a weighted subsample, and check the draws against all the
        stars. If that check fails, or with False, NUTS samples all the stars, which takes much longer.
    seed : int, default 0
        The same seed gives the same answer.
    device : str, default "cpu"
        The device to compute on: "cpu", or a GPU such as "cuda:0".
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    Result
        The posterior and its checks. Look at `passed` before you quote the result.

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
        ExactAnalysis(model, for_model(data, model), job),
        Plan(chains, draws, searches=MODE_SEARCHES),
        job,
        check,
        log_likelihood,
        subsample,
    )


def _through_subsample(
    exact: ExactAnalysis, plan: Plan, rng: np.random.Generator, job: Job, is_allowed: bool
) -> tuple[Chains | None, Outcome]:
    """Run NUTS on a subsample of a large catalogue. Return the chains, or None if no subsample is used, and notes."""
    if not (sizes := subsample_sizes(exact.likelihood, exact.catalogue)):
        return None, Outcome({})
    if not is_allowed:
        return None, Outcome({}, {"subsample_declined": True})
    try:
        checked = SubsampledPosterior(exact.posterior, exact.catalogue, exact.data, sizes).sample(plan, rng, job.show)
    except SubsampleError as reason:
        return None, Outcome({}, notes=[f"NUTS sampled all the stars, since {reason}."])
    exact.subsamples = checked.subsamples
    return checked.chains, describe_subsample(checked)


@one_blas_thread()
def sample(
    exact: ExactAnalysis,
    plan: Plan,
    job: Job,
    check: bool = True,
    log_likelihood: bool | None = None,
    subsample: bool = True,
) -> Result:
    """Run NUTS on a prepared likelihood according to `plan`, and return the checked result."""
    model = exact.model
    catalogue = exact.catalogue
    likelihood = exact.likelihood
    rng = job.stream("fit")
    pointwise = exact.keeps_pointwise(plan.chains * plan.first_draws, log_likelihood)

    def precompile_checks() -> None:
        point = {name: np.array([prior.median]) for name, prior in likelihood.priors.items()}
        if likelihood.with_distances:
            likelihood.draw_distances(point, exact.data, job.stream("unused"))
        if pointwise:
            exact.pointwise(point, 1)
        if needs_reliability_checks(model):
            likelihood.evaluate(point, exact.data)
        if check and exact.consistency.applies:
            exact.consistency.potential.compile()

    run, of_subsample = _through_subsample(exact, plan, rng, job, subsample)
    run = run or exact.posterior.sample(catalogue, exact.data, plan, rng, job.show, precompile_checks)
    outcome = check_convergence(run, model, catalogue).joined(of_subsample)
    all_draws = exact.posterior.by_name(run)
    rows = run.rows
    log_prior = likelihood.log_prior(all_draws) - np.sum(rows.vectors[..., len(run.names) :] ** 2, axis=-1).ravel() / 2
    statistics = {"diverging": rows.diverging, "n_steps": rows.steps, "energy": rows.energy}
    statistics["lp"] = rows.log_likelihood + log_prior.reshape(plan.chains, -1)
    relation = relation_summary({name: all_draws[name] for name in run.names}, model, catalogue)
    context = {"engine": "nuts", "seed": job.seed, "relation": relation}
    sampled = Sampled(all_draws, outcome, context, statistics, exact)
    return conclude(sampled, model, catalogue, likelihood.design, job, rng, check=check, pointwise=pointwise)
