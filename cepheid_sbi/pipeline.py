"""The main job: simulate, train, infer, and hold the network against NUTS or, failing that, against coverage."""

from pathlib import Path
from typing import Any

from cepheid_sbi.checks import compare
from cepheid_sbi.fitting import fit
from cepheid_sbi.inference import infer
from cepheid_sbi.mock import simulate
from cepheid_sbi.mock_checks import validate_coverage
from cepheid_sbi.networks import train
from cepheid_sbi.reading import for_model
from cepheid_sbi.report import check_sections, result_sections, tables
from cepheid_sbi.report.page import Section
from cepheid_sbi.results import ENGINE_NAMES, Check, Result, provenance, summary_of
from likelihood.exact import find_device
from likelihood.support import obstacles
from simulator.errors import InputError
from simulator.model_file import load_model
from validation.outcome import Outcome

_COVERAGE_MOCKS = 1000


def run(
    data: Any = None, model: Any = "baseline", *, simulations: int | None = None, epochs: int = 10, seed: int = 0,
    jobs: int = 1, scheduler: str | None = None, checkpoint: str | Path | None = None, device: str = "cpu",
    progress: bool = True,
) -> Check:  # fmt: skip
    """Without `data` it makes a mock. The parts are `["nuts"]`, `["npe"]`, `["npe-reweighted"]` and `["network"]`."""
    model = load_model(model)
    if model.likelihood != "forward":
        raise InputError(
            f"`run` checks a network against the forward model. Use `fit` for the {model.likelihood} likelihood."
        )
    find_device(device)
    catalogue = for_model(simulate(model, seed=seed) if data is None else data, model)
    common: dict[str, Any] = {"seed": seed, "device": device}
    scale: dict[str, Any] = common | {
        "jobs": jobs,
        "scheduler": scheduler,
        "checkpoint": checkpoint,
        "progress": progress,
    }
    network = train(catalogue, model, simulations=simulations, epochs=epochs, **scale)
    results = {"npe": infer(catalogue, network, reweight=False, **common)}
    if cuts := obstacles(model):
        name, check = "coverage", validate_coverage(network=network, mocks=_COVERAGE_MOCKS, **scale)
    else:
        results = {"nuts": fit(catalogue, model, progress=progress, **common), **results}
        results |= (
            {"npe-reweighted": infer(catalogue, network, draws=40_000, **common)} if results["npe"].passed else {}
        )
        name, check = "compare", compare(results["nuts"], results["npe"], seed=seed)
    named = {ENGINE_NAMES[key]: result for key, result in results.items()}
    best = next(iter(results.values()))
    judged: dict[str, Result | Check] = {**named, check._title: check}
    problems = [f"{label}: {problem}" for label, part in judged.items() for problem in part.summary["problems"]]
    notes = [note for part in judged.values() for note in part.summary["notes"]]
    notes += [f"The cut {cuts[0]} leaves no exact likelihood, so the network was checked by coverage."] if cuts else []
    diagnostics = {key: value for part in judged.values() for key, value in part.summary["diagnostics"].items()}
    outcome = Outcome(best.summary["parameters"], diagnostics, problems, notes)
    summary = summary_of(outcome, check="run", seed=seed, **provenance(model, catalogue))

    def sections() -> list[Section]:
        cross_check = Section(check._title + " of the raw network with NUTS" * (not cuts), table=check._table)
        return [
            check_sections.overlay(named),
            cross_check,
            *(check._sections() if cuts else ()),
            *result_sections.of_result(best, corner=False),
        ]

    table = tables.posteriors({label: result.summary for label, result in named.items()})
    return Check(summary, "Cepheid calibration", table, sections, {**results, "network": network, name: check})
