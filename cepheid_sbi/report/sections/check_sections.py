"""What the checks put on a page."""

from collections.abc import Mapping, Sequence
from functools import partial

from cepheid_sbi.records import Fitted
from cepheid_sbi.report import tables
from cepheid_sbi.report.figures import check_figures, posterior_figures
from cepheid_sbi.report.page import Section
from simulator.model.description import Model
from simulator.model.file import to_toml
from validation.of_fits.predictive import Prediction
from validation.outcome import Json, MockOutcome


def leading(names: Sequence[str], model: Model) -> list[str]:
    """The first few of those that decide a verdict."""
    judged = model.judged_among(names)
    return judged[: 6 if judged[0] in model.coefficients else 4]


def overlay(
    results: Mapping[str, Fitted], name: str = "corner", names: Sequence[str] = (), title: str = "Posterior"
) -> Section:
    first = next(iter(results.values()))
    posteriors = {label: (result.draws, result.model) for label, result in results.items()}
    shown = list(names or leading(list(first.draws), first.model))
    truth = first.catalogue.truth
    text = "68% and 95% contours." + (" Dotted lines mark the truth." if truth else "")
    return Section(
        title,
        text,
        figures={name: lambda: posterior_figures.corner(posteriors, shown, truth, tables.notation_of(first.summary))},
    )


def model_listing(model: Model) -> Section:
    return Section("Model", model.description, listing=to_toml(model))


def predictive(outcome: Prediction) -> Section:
    verdict = " ".join(outcome.problems) or "Catalogues simulated from the posterior match the data."
    figures = {}
    for name, of_supernovae in (("predictive", False), ("predictive-hosts", True)):
        if observed := {key: own for key, own in outcome.observed.items() if (key[1] == "mB") == of_supernovae}:
            figures[name] = partial(check_figures.predictive, observed, {"Predicted": outcome.predicted})
    return Section("Observed and predicted", verdict, figures=figures)


def coverage(outcome: MockOutcome, model: Model) -> list[Section]:
    ranks = outcome.by_mock
    controls = outcome.diagnostics["controls"]
    shared = {name: ranks[name] for name in leading(list(ranks), model)}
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


def bias(outcome: MockOutcome, model: Model) -> list[Section]:
    text = (
        "The relation's coefficients decide the verdict. Skewed posteriors give the others pulls that are not normal."
    )
    return [
        Section("Pulls", text, figures={"pulls": lambda: check_figures.pulls(outcome.by_mock)}),
        model_listing(model),
    ]


def robustness(summary: Json) -> Section:
    text = (
        "Each point is a fit's shift from the result, and each bar is the shift that chance alone gives 68% of the "
        f"time. A shift is marked if it is more than {summary['material']}σ (grey), and more than "
        f"{summary['limit']:.1f} bars."
    )
    return Section(
        "Shifts",
        text,
        figures={"robustness": lambda: check_figures.robustness(summary["variants"], summary["material"])},
    )


def side_by_side(summary: Json) -> Section:
    names = {name: tables.shown_as(name) for name in tables.compared_names(summary)[:6]}
    figures = {"results": lambda: check_figures.side_by_side(summary["results"], names)}
    return Section("Side by side", "Means and standard deviations.", figures=figures)
