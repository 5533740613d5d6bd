"""The main job: simulate, train, infer, and hold the network against NUTS or, failing that, against coverage."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cepheid_sbi.jobs.checks import compare
from cepheid_sbi.jobs.fit import fit
from cepheid_sbi.jobs.infer import infer
from cepheid_sbi.jobs.mock_checks import validate_coverage
from cepheid_sbi.jobs.simulate import simulate
from cepheid_sbi.networks import Network, train
from cepheid_sbi.reading import for_model
from cepheid_sbi.report import check_sections, result_sections, tables
from cepheid_sbi.report.page import Section
from cepheid_sbi.results import ENGINE_NAMES, Check, Result, provenance, summary_of
from likelihood.density.support import obstacles
from likelihood.numerics.compilation import find_device
from simulator.model.file import load_model
from simulator.support.errors import InputError
from validation.outcome import Outcome

_COVERAGE_MOCKS = 1000


def run(
    data: Any = None,
    model: Any = "baseline",
    *,
    simulations: int | None = None,
    epochs: int = 5,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Check:
    """Without `data` it makes a mock. The parts are `["nuts"]`, `["npe"]`, `["npe-reweighted"]` and `["network"]`."""
    model = load_model(model)
    if model.likelihood != "forward":
        raise InputError(
            f"`run` checks a network against the forward model. Use `fit` for the {model.likelihood} likelihood."
        )
    find_device(device)
    catalogue = for_model(simulate(model, seed=seed) if data is None else data, model)
    workers: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler, "checkpoint": checkpoint, "progress": progress}
    network = train(catalogue, model, simulations=simulations, epochs=epochs, seed=seed, device=device, **workers)
    raw = infer(catalogue, network, reweight=False, seed=seed, device=device)
    if cuts := obstacles(model):
        check = validate_coverage(network=network, mocks=_COVERAGE_MOCKS, seed=seed, device=device, **workers)
        note = f"The cut {cuts[0]} leaves no exact likelihood, so the network was checked by coverage."
        return _gathered({"npe": raw}, network, check, [note])
    results = {"nuts": fit(catalogue, model, seed=seed, device=device, progress=progress), "npe": raw}
    if raw.passed:
        results["npe-reweighted"] = infer(catalogue, network, draws=40_000, seed=seed, device=device)
    return _gathered(results, network, compare(results["nuts"], raw, seed=seed), [])


def _gathered(results: dict[str, Result], network: Network, check: Check, notes: list[str]) -> Check:
    """One verdict and one page over all the parts. The first result is the one to quote."""
    named, best = {ENGINE_NAMES[key]: result for key, result in results.items()}, next(iter(results.values()))
    judged = {label: result.summary for label, result in named.items()} | {check._title: check.summary}
    outcome = Outcome(
        best.summary["parameters"],
        {key: value for part in judged.values() for key, value in part["diagnostics"].items()},
        [f"{label}: {problem}" for label, part in judged.items() for problem in part["problems"]],
        [*(note for part in judged.values() for note in part["notes"]), *notes],
    )
    summary = summary_of(outcome, check="run", seed=best.summary["seed"], **provenance(best.model, best.catalogue))

    def sections() -> Iterator[Section]:
        yield check_sections.overlay(named)
        yield Section(
            "The raw network's check", f"{check._title}; see {check.summary['check']}/report.html.", check._table
        )
        yield from result_sections.of_result(best, corner=False)

    table = tables.posteriors({label: result.summary for label, result in named.items()})
    return Check(
        summary, "Cepheid calibration", table, sections, {**results, "network": network, check.summary["check"]: check}
    )
