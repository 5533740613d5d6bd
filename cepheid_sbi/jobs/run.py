"""The main job: simulate, train, infer, and hold the network against NUTS or, failing that, against coverage."""

from collections.abc import Iterator
from pathlib import Path

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs import fit, infer
from cepheid_sbi.jobs.checks.compare import compare
from cepheid_sbi.jobs.checks.on_mocks import Survey, coverage_of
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
from simulator.model.usage import is_simple
from simulator.support.errors import InputError
from validation.findings import Finding
from validation.of_fits.consistency.verdict import judge_consistency
from validation.outcome import Outcome

_MESSAGES = ("problems", "warnings", "notes")
_OF_THE_SAMPLE = ("model_check", "reddening", "consistency", "geometry")  # the checks that only the quoted result shows
_COVERAGE_MOCKS = 1000
# The widths of a plain fit have a Monte Carlo error of 2%, which would blur the comparison.
_REFERENCE_DRAWS = 20_000
_MOST_STARS_FOR_THOSE = 1000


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
        Whatever `load_model` takes.
    simulations : int, optional
        To train on. The default is 300,000: 180,000 with anchors, 150,000 with effects, and 80,000 if conditional.
    epochs : int, default 5
        Passes over the simulations.
    rounds : {1, 2}, optional
        With 2, a first and rough network finds the catalogue's part of the prior, and the real one is trained on
        that part alone. It is more accurate for the same time, and refuses catalogues that lie outside it.
        The default is 2 if the catalogue is real, the model is a forward one, and NUTS can check the result.
    check : bool, default True
        Also test whether the model describes the catalogue, and whether its halves agree. A conflict between them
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
        Or a GPU, such as "cuda:0".
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    Check
        One verdict over its parts, which are `["nuts"]`, `["npe"]`, `["npe-reweighted"]`, `["network"]`, and
        `["compare"]` or `["coverage"]`.

    Raises
    ------
    InputError
        If the catalogue does not suit the model, or the likelihood is one of the two simpler ones.

    Examples
    --------
    >>> done = cs.run(None, model, simulations=2000, epochs=2, progress=False)
    >>> done["nuts"].summary["engine"], done["network"].model == model
    ('nuts', True)
    """
    model = load_model(model)
    job = Job(seed, jobs, scheduler, checkpoint, device, progress)
    if is_simple(model):
        raise InputError(
            f"`run` checks a network against a full model. Use `fit` for the {model.likelihood} likelihood."
        )
    find_device(device)
    catalogue = for_model(simulate(model, seed=seed) if data is None else data, model)
    exact = None if intractable_terms(model) else ExactAnalysis(model, catalogue, device)
    design = make_design(model, catalogue)
    if rounds is None:
        rounds = 2 if exact and not catalogue.truth and model.likelihood == "forward" else 1
    network = train_for(model, design, catalogue, Budget(simulations, epochs, rounds), job)
    drawn = infer.NetworkDraws(catalogue, network, infer.DRAWS, job)
    raw = drawn.raw(check, [])
    if exact is None:
        coverage = coverage_of(
            Survey(model.narrowed_to(network._region), design, network), "npe", model, _COVERAGE_MOCKS, job
        )
        note = f"The network was checked by coverage, since {intractable_terms(model)[0]} leaves no exact likelihood."
        return _gathered({"npe": raw}, network, coverage, [note])
    plan = Plan(fewest=_REFERENCE_DRAWS) if len(catalogue) <= _MOST_STARS_FOR_THOSE else Plan()
    results = {"nuts": fit.sample(exact, plan._replace(searches=fit.MODE_SEARCHES), job, check), "npe": raw}
    if not drawn.why_not_reweighted:
        results["npe-reweighted"] = infer.NetworkDraws(catalogue, network, 2 * infer.DRAWS, job).reweighted(
            exact, check
        )
    return _gathered(results, network, compare(results["nuts"], raw, seed=seed), [])


def _within(label: str, galaxy: str) -> str:
    return f"{label}, {galaxy}" if galaxy else label


def _gathered(results: dict[str, Result], network: Network, check: Check, notes: list[str]) -> Check:
    """One verdict and one page over all the parts. The first result is the one to quote, and to check the model by."""
    named = {ENGINE_NAMES[key]: result for key, result in results.items()}
    best = next(iter(results.values()))
    outcome = Outcome(best.summary["parameters"], notes=notes)
    of_the_model = {result.summary["model_check"]["message"] for result in results.values()}
    if "npe-reweighted" in results:  # the sample's conflicts are the same whichever engine fitted it
        reweighted = results["npe-reweighted"]
        of_conflicts = judge_consistency(reweighted.summary.get("consistency", {}), reweighted.model)
        of_the_model |= {*of_conflicts.problems, *of_conflicts.warnings, *of_conflicts.notes}
        of_the_model |= {text for key in ("problems", "warnings") for text in best.summary[key]}
    parts = {label: result.summary for label, result in named.items()}
    for label, part in (parts | {check._title: inherited.without_inherited(check.summary)}).items():
        skipped = set() if part is best.summary else of_the_model
        problems, warnings, notes = ([text for text in part[key] if text not in skipped] for key in _MESSAGES)
        problems = [f"{label}: {problem}" for problem in problems]
        found = [
            Finding(*(row[key] for key in Finding._fields))._replace(part=_within(label, row["part"]))
            for row in part["checks"]
            if part is best.summary or (row["name"] not in _OF_THE_SAMPLE and row["status"] != "not run")
        ]
        outcome = outcome.joined(Outcome({}, part["diagnostics"], problems, notes, warnings, findings=found))
    if check.summary.get("inconclusive"):
        outcome.warnings.append(f"{check._title}: {verdict.in_brief(check.summary)}")
    context = provenance(best.model, best.catalogue) | {key: best.summary[key] for key in ("model_check", "relation")}
    context |= {key: best.summary[key] for key in ("ladder", "consistency", "systematics") if key in best.summary}
    summary = summary_of(outcome, check="run", seed=best.summary["seed"], **context)

    def sections() -> Iterator[Section]:
        yield check_sections.overlay(named)
        yield Section(
            "The raw network's check", f"{check._title}; see {check.summary['check']}/report.html.", check._table
        )
        yield from result_sections.of_result(best, run=summary)

    table = tables.posteriors(parts, equation_of(best.summary, best.model))
    return Check(
        summary,
        tables.title_of(summary),
        table,
        sections,
        {**results, "network": network, check.summary["check"]: check},
    )
