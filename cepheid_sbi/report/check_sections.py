"""What the checks put on a page."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from cepheid_sbi.report import check_figures, posterior_figures, tables
from cepheid_sbi.report.page import Section
from simulator.model.description import SHARED, Model
from simulator.model.file import to_toml
from validation.outcome import Outcome

if TYPE_CHECKING:
    from cepheid_sbi.results import Result


def leading(names: Sequence[str]) -> list[str]:
    """The shared parameters, or the first few if those are all fixed."""
    return [name for name in names if name in SHARED] or list(names[:4])


def overlay(
    results: Mapping[str, "Result"], name: str = "corner", names: Sequence[str] = (), title: str = "Posterior"
) -> Section:
    first = next(iter(results.values()))
    posteriors = {label: (result.draws, result.model) for label, result in results.items()}
    shown, truth = list(names or leading(list(first.draws))), first.catalogue.truth
    text = "68% and 95% contours." + (" Dotted lines mark the truth." if truth else "")
    return Section(title, text, figures={name: lambda: posterior_figures.corner(posteriors, shown, truth)})


def model_listing(model: Model) -> Section:
    return Section("Model", model.description, listing=to_toml(model))


def predictive(outcome: Outcome) -> Section:
    verdict = " ".join(outcome.problems) or "Catalogues simulated from the posterior match the data."
    arrays = outcome.arrays
    figures = {"predictive": lambda: check_figures.predictive(arrays["observed"], {"Predicted": arrays["predicted"]})}
    return Section("Observed and predicted", verdict, figures=figures if arrays else {})


def coverage(outcome: Outcome, model: Model) -> list[Section]:
    ranks, controls = outcome.arrays["ranks"], outcome.diagnostics["controls"]
    shared = {name: ranks[name] for name in leading(list(ranks))}
    rows = [[name, control["p_value"], "yes" if control["failed"] else "no"] for name, control in controls.items()]
    return [
        Section(
            "Coverage",
            "The grey band holds 99% of calibrated results at each level.",
            figures={"coverage": lambda: check_figures.coverage(shared)},
        ),
        Section(
            "Ranks",
            "A calibrated curve stays inside its band 99% of the time.",
            figures={"ranks": lambda: check_figures.rank_ecdfs(ranks)},
        ),
        Section(
            "Controls",
            "The same posteriors, spoilt on purpose.",
            tables.Table(["Posterior", "Corrected p", "Rejected"], rows),
        ),
        model_listing(model),
    ]


def bias(outcome: Outcome, model: Model) -> list[Section]:
    text = "Only the shared parameters decide the verdict; skewed posteriors give the others pulls that are not normal."
    return [
        Section("Pulls", text, figures={"pulls": lambda: check_figures.pulls(outcome.arrays["pulls"])}),
        model_listing(model),
    ]
