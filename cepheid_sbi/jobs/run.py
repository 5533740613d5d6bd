"""The whole pipeline: simulate, train, infer, and validate the network against NUTS or by a coverage test."""

from collections.abc import Iterator
from pathlib import Path

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs import fit, infer
from cepheid_sbi.jobs.checks.compare import compare
from cepheid_sbi.jobs.checks.on_mocks import coverage_of
from cepheid_sbi.jobs.checks.survey import Survey
from cepheid_sbi.jobs.common.exact import ExactAnalysis
from cepheid_sbi.jobs.common.summary import provenance, summary_of
from cepheid_sbi.jobs.simulate import simulate
from cepheid_sbi.jobs.train import Budget, train_for
from cepheid_sbi.networks import Network
from cepheid_sbi.reading import DataLike, for_model
from cepheid_sbi.records import ENGINE_NAMES
from cepheid_sbi.report import inherited, tables, verdict
from cepheid_sbi.report.equation import equation_of
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.sections import check_sections, result_sections
from cepheid_sbi.results import Check, Result
from likelihood.density.tractability import intractable_terms
from likelihood.numerics.compilation import find_device
from likelihood.sampling.nuts import Plan
from simulator.design import make_design
from simulator.model.file import ModelLike, load_model
from simulator.model.usage import is_parallax_space
from simulator.support.errors import InputError
from validation.findings import Finding
from validation.of_fits.consistency.verdict import judge_consistency
from validation.outcome import Outcome

_MESSAGES = ("problems", "warnings", "notes")
_SAMPLE_CHECKS = ("model_check", "reddening", "consistency", "geometry")  # shown only for the quoted result
_COVERAGE_MOCKS = 1000
# A default fit's posterior widths have a Monte Carlo error of 2%, which would blur the comparison with the network.
_REFERENCE_DRAWS = 20_000
_MAX_STARS_FOR_REFERENCE_DRAWS = 1000


def run(
    data: DataLike | None = None,
    model: ModelLike = "baseline",
    *,
    simulations: int | None = None,
    epochs: int = 5,
    rounds: int | None = None,
    check: bool = True,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Check:
    """Train a network, infer with it, sample the exact posterior, and compare the two.

    A model with no exact likelihood has its network checked by coverage instead.

    Parameters
    ----------
    data : Catalogue, str, path, Table or DataFrame, optional
        The stars, or "sh0es" for the real sample. Without it, a mock is made.
    model : Model, str, path or dict, default "baseline"
        A model in any form that `load_model` accepts.
    simulations : int, optional
        The number of training simulations. The default is 300,000, or 180,000 with anchors, 150,000 with effects,
        and 80,000 under the conditional likelihood.
    epochs : int, default 5
        Passes over the simulations.
    rounds : {1, 2}, optional
        With 2, a pilot network locates the catalogue's posterior, and the final network is trained on the prior
        truncated to that region. That network is more accurate for the same time, and refuses catalogues outside it.
        The default is 2 if the catalogue is real, the model is a forward one, and NUTS can check the result.
    check : bool, default True
        Also test the goodness of fit, and whether the halves of the catalogue agree. A conflict between halves
        becomes a systematic error. A gross misfit or conflict fails the result.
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
        The combined verdict. Its parts are `["nuts"]`, `["npe"]`, `["npe-reweighted"]`, `["network"]`, and
        `["compare"]` or `["coverage"]`.

    Raises
    ------
    InputError
        If the catalogue does not suit the model, or the likelihood is "chi2" or "linearised".

    Examples
    --------
    >>> done = cs.run(None, model, simulations=2000, epochs=2, progress=False)
    >>> done["nuts"].summary["engine"], done["network"].model == model
    ('nuts', True)
    """
    model = load_model(model)
    job = Job(seed, jobs, scheduler, checkpoint, device, progress)
    if is_parallax_space(model):
        raise InputError(
            f"`run` checks a network against a full model. Use `fit` for the {model.likelihood} likelihood."
        )
    find_device(device)
    catalogue = for_model(simulate(model, seed=seed) if data is None else data, model)
    exact = None if intractable_terms(model) else ExactAnalysis(model, catalogue, job)
    design = make_design(model, catalogue)
    if rounds is None:
        rounds = 2 if exact and not catalogue.truth and model.likelihood == "forward" else 1
    network = train_for(model, design, catalogue, Budget(simulations, epochs, rounds), job)
    network_draws = infer.NetworkDraws(catalogue, network, infer.DRAWS, job)
    raw = network_draws.raw(check, [])
    if exact is None:
        coverage = coverage_of(
            Survey(model.narrowed_to(network._region), design, network), "npe", model, _COVERAGE_MOCKS, job
        )
        note = f"The network was checked by coverage, since {intractable_terms(model)[0]} leaves no exact likelihood."
        return _combine_results({"npe": raw}, network, coverage, [note])
    plan = Plan(min_draws=_REFERENCE_DRAWS) if len(catalogue) <= _MAX_STARS_FOR_REFERENCE_DRAWS else Plan()
    results = {"nuts": fit.sample(exact, plan._replace(searches=fit.MODE_SEARCHES), job, check), "npe": raw}
    if not network_draws.why_not_reweighted:
        results["npe-reweighted"] = infer.NetworkDraws(catalogue, network, 2 * infer.DRAWS, job).reweighted(
            exact, check
        )
    return _combine_results(results, network, compare(results["nuts"], raw, seed=seed), [])


def _part_label(label: str, galaxy: str) -> str:
    return f"{label}, {galaxy}" if galaxy else label


def _combine_results(results: dict[str, Result], network: Network, check: Check, notes: list[str]) -> Check:
    """Combine the results and the network's check into one verdict and one report.

    The first result is the one to quote, and only its goodness-of-fit checks are shown.
    """
    named = {ENGINE_NAMES[key]: result for key, result in results.items()}
    main = next(iter(results.values()))
    outcome = Outcome(main.summary["parameters"], notes=notes)
    shared_messages = {result.summary["model_check"]["message"] for result in results.values()}
    if "npe-reweighted" in results:  # the sample's conflicts are the same whichever engine fitted it
        reweighted = results["npe-reweighted"]
        consistency = judge_consistency(reweighted.summary.get("consistency", {}), reweighted.model)
        shared_messages |= {*consistency.problems, *consistency.warnings, *consistency.notes}
        shared_messages |= {text for key in ("problems", "warnings") for text in main.summary[key]}
    parts = {label: result.summary for label, result in named.items()}
    for label, part in (parts | {check._title: inherited.without_inherited(check.summary)}).items():
        skipped = set() if part is main.summary else shared_messages
        problems, warnings, notes = ([text for text in part[key] if text not in skipped] for key in _MESSAGES)
        problems = [f"{label}: {problem}" for problem in problems]
        findings = [
            Finding(*(row[key] for key in Finding._fields))._replace(part=_part_label(label, row["part"]))
            for row in part["checks"]
            if part is main.summary or (row["name"] not in _SAMPLE_CHECKS and row["status"] != "not run")
        ]
        outcome = outcome.joined(Outcome({}, part["diagnostics"], problems, notes, warnings, findings=findings))
    if check.summary.get("inconclusive"):
        outcome.warnings.append(f"{check._title}: {verdict.in_brief(check.summary)}")
    context = provenance(main.model, main.catalogue) | {key: main.summary[key] for key in ("model_check", "relation")}
    context |= {key: main.summary[key] for key in ("ladder", "consistency", "systematics") if key in main.summary}
    summary = summary_of(outcome, check="run", seed=main.summary["seed"], **context)

    def sections() -> Iterator[Section]:
        yield check_sections.overlay(named)
        yield Section(
            "The raw network's check", f"{check._title}; see {check.summary['check']}/report.html.", check._table
        )
        yield from result_sections.sections_for(main, run=summary)

    table = tables.posteriors(parts, equation_of(main.summary, main.model))
    return Check(
        summary,
        tables.title_of(summary),
        table,
        sections,
        {**results, "network": network, check.summary["check"]: check},
    )
