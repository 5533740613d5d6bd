"""The checks that fit many mock catalogues: coverage, bias, and the comparison of a network with NUTS."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.checks.survey import Survey, survey_of
from cepheid_sbi.jobs.common.summary import summary_of
from cepheid_sbi.reading import DataLike
from cepheid_sbi.report import tables
from cepheid_sbi.report.sections import check_sections
from cepheid_sbi.results import Check
from simulator.design import StarCounts
from simulator.forecast import ErrorScales
from simulator.generation.mocks import expand_truth
from simulator.generation.unaffected_errors import notes_on_errors, with_unaffected_errors
from simulator.model.description import Model
from simulator.model.file import ModelLike, load_model
from simulator.model.usage import needed_functions, without_effects
from simulator.support.errors import InputError, suggest
from validation.engines import Engine, ExactEngine
from validation.on_mocks.bias import check_bias, with_likelihood
from validation.on_mocks.mock_sets import MockSet
from validation.outcome import Json, Outcome

if TYPE_CHECKING:  # networks load torch, which a check of NUTS does without
    from cepheid_sbi.jobs.checks.survey import MockSource
    from cepheid_sbi.jobs.interfaces.posteriors import UsersPosterior
    from cepheid_sbi.networks import NetworkLike


USERS = "user"  # the name of the engine or method that is a user's own posterior


def _summary(outcome: Outcome, mocks: MockSet, **context: object) -> Json:
    model = mocks.model
    outcome.notes.extend([f"The mocks' dust is '{model.dust.map}'."] if model.dust else [])
    outcome.notes.extend(notes_on_errors(model, mocks.design))
    stars = {name: s.stars[0] if len(set(s.stars)) == 1 else s.stars for name, s in mocks.design.items()}
    if mocks.truth is not None:
        context["truth"] = {name: prior.fiducial for name, prior in model.parameters.items()} | dict(mocks.truth)
    return summary_of(outcome, **context, seed=mocks.seed, stars=stars)


def validate_coverage(
    model: "MockSource | None" = None,
    *,
    engine: str | None = None,
    network: "NetworkLike | None" = None,
    posterior: "UsersPosterior | None" = None,
    mocks: int = 200,
    fit_model: ModelLike | None = None,
    like: DataLike | None = None,
    stars: StarCounts | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Check:
    """Test on mocks drawn from the prior whether an engine's credible intervals have their nominal coverage.

    Parameters
    ----------
    model : Model, str, path, dict, Network or SbiProblem, optional
        The model that generates the mocks. The default is the network's, or else "baseline".
    engine : {"nuts", "npe"}, optional
        The default is "npe" with a network, and else "nuts".
    network : Network, str or path, optional
        A network from `train`, which supplies the model and the survey design.
    posterior : sbi posterior or callable, optional
        Your own posterior, to test in place of ours. One of sbi's is given the summaries of the SbiProblem `model`. A
        function `posterior(catalogue, count)` returns `count` draws, as a dict by parameter or in the problem's order.
    mocks : int, default 200
        The number of mock catalogues to fit.
    fit_model : Model, str, path or dict, optional
        Fit with this model, and not with the one that makes the mocks.
    like : Catalogue, str, path, Table or DataFrame, optional
        A catalogue whose star counts and errors the mocks copy. Under the conditional likelihood they keep its stars.
    stars : dict, optional
        Star counts by population.
    seed : int, default 0
        The same seed gives the same answer.
    jobs : int, default 1
        Worker processes of a local Dask cluster. 1 uses threads and no cluster.
    scheduler : str, optional
        The address of your own Dask cluster.
    checkpoint : str or path, optional
        A folder in which finished work is kept, so that an interrupted call resumes.
    device : str, default "cpu"
        The device to compute on: "cpu", or a GPU such as "cuda:0".
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    Check
        If the mocks were too few to detect deliberately miscalibrated posteriors, `summary["inconclusive"]` is true.

    Raises
    ------
    InputError
        If the engine cannot fit the model, or the cuts leave the mocks without stars.

    Examples
    --------
    >>> cs.validate_coverage(model, mocks=5, progress=False).summary["inconclusive"]
    True
    """
    job = Job(seed, jobs, scheduler, checkpoint, device, progress)
    if engine and engine not in ("nuts", "npe"):
        raise InputError(f"There is no engine '{engine}'. {suggest(engine, ['nuts', 'npe'])}")
    if posterior is not None and (engine or fit_model):
        raise InputError("Your own posterior takes the place of an engine. Leave out engine= and fit_model=.")
    survey = survey_of(model, network, like, stars, job, posterior)
    engine = engine or (USERS if survey.users_engine else "nuts" if survey.network is None else "npe")
    return coverage_of(survey, engine, load_model(fit_model or survey.model), mocks, job)


def coverage_of(survey: Survey, engine: str, fitted: Model, mocks: int, job: Job) -> Check:
    """Run the coverage test of an engine that fits the model `fitted` to mocks of the survey."""
    from validation.on_mocks.coverage import check_coverage  # loads torch

    model = survey.model
    design = survey.design
    fitted = fitted.for_training()
    mock_set = MockSet(model.for_training(), design, mocks, job.seed)
    fitter = survey.users_engine or (
        survey.neural_engine if engine == "npe" else ExactEngine(fitted, design, job.device, thin=3)
    )
    outcome = check_coverage(mock_set, fitter, survey.runner(job, "coverage", mock_set, engine, fitted), job.device)
    outcome.notes.extend(
        f"The mocks' prior narrows {n} to {list(p.training)}." for n, p in model.parameters.items() if p.training
    )
    summary = _summary(outcome, mock_set, check="coverage", engine=engine)
    title = f"Coverage of {'your posterior' if engine == USERS else engine.upper()}"
    return Check(summary, title, tables.statistics(summary), lambda: check_sections.coverage(outcome, model))


def validate_bias(
    model: "MockSource | None" = None,
    *,
    method: str | None = None,
    network: "NetworkLike | None" = None,
    posterior: "UsersPosterior | None" = None,
    mocks: int = 200,
    truth: Mapping[str, float] | None = None,
    fit_model: ModelLike | None = None,
    like: DataLike | None = None,
    stars: StarCounts | None = None,
    parallax_scale: float = 1.0,
    sky_scale: float = 1.0,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Check:
    """Measure a method's pulls, (posterior mean − truth) / posterior sd, on mocks made at one truth.

    Parameters
    ----------
    model : Model, str, path, dict, Network or SbiProblem, optional
        The model that generates the mocks. The default is the network's, or else "baseline".
    method : {"forward", "conditional", "chi2", "linearised", "npe"}, optional
        The default is "npe" with a network, and else the model's likelihood.
    network : Network, str or path, optional
        A network from `train`, which supplies the model and the survey design.
    posterior : sbi posterior or callable, optional
        Your own posterior, to test in place of ours. One of sbi's is given the summaries of the SbiProblem `model`. A
        function `posterior(catalogue, count)` returns `count` draws, as a dict by parameter or in the problem's order.
    mocks : int, default 200
        The number of mock catalogues to fit.
    truth : dict, optional
        True values by name, as `simulate` takes them.
    fit_model : Model, str, path or dict, optional
        Fit with this model, and not with the one that makes the mocks. If the mocks have user-defined effects, the
        default is their model without the effects, which shows the bias of ignoring them.
    like : Catalogue, str, path, Table or DataFrame, optional
        A catalogue whose star counts and errors the mocks copy. Under the conditional likelihood they keep its stars.
    stars : dict, optional
        Star counts by population.
    parallax_scale, sky_scale : float, default 1
        Factors on the parallax errors and on their pattern on the sky, for a forecast.
    seed : int, default 0
        The same seed gives the same answer.
    jobs : int, default 1
        Worker processes of a local Dask cluster. 1 uses threads and no cluster.
    scheduler : str, optional
        The address of your own Dask cluster.
    checkpoint : str or path, optional
        A folder in which finished work is kept, so that an interrupted call resumes.
    device : str, default "cpu"
        The device to compute on: "cpu", or a GPU such as "cuda:0".
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    Check
        The check fails if a coefficient of the relation is biased. If the mocks were too few to see a bias of 0.5σ,
        `summary["inconclusive"]` is true. Each parameter also has its `bias` and its typical `sd`, in its own units.

    Raises
    ------
    InputError
        If the method cannot fit the model, or the cuts leave the mocks without stars.

    Examples
    --------
    >>> cs.validate_bias("mock-c22", method="chi2", truth={"sigma_int": 0.15}, progress=False).passed
    False
    """
    job = Job(seed, jobs, scheduler, checkpoint, device, progress)
    if posterior is not None and (method or fit_model):
        raise InputError("Your own posterior takes the place of a method. Leave out method= and fit_model=.")
    survey = survey_of(model, network, like, stars, job, posterior)
    scales = ErrorScales(parallax_scale, sky_scale)
    if scales.notes and (survey.network or survey.users_engine):
        raise InputError("A network or a posterior of your own is for its own errors. Leave it out of a forecast.")
    fitted = scales.model_for_fit(load_model(fit_model or without_effects(survey.model)))
    error_notes = notes_on_errors(survey.model, survey.design)
    survey = survey._replace(
        model=scales.model(survey.model), design=scales.design(with_unaffected_errors(survey.model, survey.design))
    )
    mock_set = MockSet(survey.model, survey.design, mocks, seed, expand_truth(survey.model, truth or {}))
    method = method or (USERS if survey.users_engine else fitted.likelihood if survey.network is None else "npe")
    fitter: Engine
    if survey.users_engine:
        fitter, sampler, fitted = survey.users_engine, USERS, survey.model
    elif method == "npe":
        fitter = survey.neural_engine
        sampler = "network"
        fitted = survey.network.model if survey.network else fitted
    else:
        fitted = with_likelihood(fitted, method, survey.model.values(mock_set.truth or {}))
        fitter = exact = ExactEngine(fitted, survey.design, device, shortcut=True)
        sampler = "importance" if exact.by_importance else "nuts"
    outcome = check_bias(mock_set, fitter, fitted, survey.runner(job, "bias", mock_set, method, fitted))
    outcome.notes.extend([*scales.notes, *error_notes])
    if ignored := [name for name in needed_functions(survey.model) if name not in needed_functions(fitted)]:
        outcome.notes.append(f"The mocks have {', '.join(ignored)}, which the fit ignores.")
    summary = _summary(outcome, mock_set, check="bias", method=method, sampler=sampler)
    title = f"Mock bias of the {method} method"
    return Check(summary, title, tables.statistics(summary), lambda: check_sections.bias(outcome, survey.model))


def compare_on_mocks(
    network: "NetworkLike",
    *,
    mocks: int = 50,
    truth: Mapping[str, float] | None = None,
    stars: StarCounts | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Check:
    """Compare a network's raw (unweighted) posteriors with those of NUTS on many mocks.

    Parameters
    ----------
    network : Network, str or path
        A network from `train`, which supplies the model and the survey design.
    mocks : int, default 50
        The number of mock catalogues to fit.
    truth : dict, optional
        Make the mocks at this truth, and not from the training prior. `{}` takes every prior's own `truth`.
    stars : dict, optional
        Star counts by population, within the network's ranges.
    seed : int, default 0
        The same seed gives the same answer.
    jobs : int, default 1
        Worker processes of a local Dask cluster. 1 uses threads and no cluster.
    scheduler : str, optional
        The address of your own Dask cluster.
    checkpoint : str or path, optional
        A folder in which finished work is kept, so that an interrupted call resumes.
    device : str, default "cpu"
        The device to compute on: "cpu", or a GPU such as "cuda:0".
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    Check
        The statistics of `compare`, as medians over the mocks. If fewer than 50 mocks leave it unclear whether a
        median is within its limit, `summary["inconclusive"]` is true.

    Raises
    ------
    InputError
        If the model has no exact likelihood.

    Examples
    --------
    >>> cs.compare_on_mocks(network, mocks=2, progress=False).summary["diagnostics"]["mocks"]
    2
    """
    from validation.on_mocks import comparison  # loads torch

    job = Job(seed, jobs, scheduler, checkpoint, device, progress)
    survey = survey_of(None, network, None, stars, job)
    true_values = None if truth is None else expand_truth(survey.model, truth)
    mock_set = MockSet(survey.model.for_training(), survey.design, mocks, seed, true_values)
    runner = survey.runner(job, "compare", mock_set)
    summary = _summary(
        comparison.compare_on_mocks(mock_set, survey.neural_engine.posterior, runner, device), mock_set, check="compare"
    )
    return Check(summary, "The network against NUTS, as medians over mocks", tables.statistics(summary))
