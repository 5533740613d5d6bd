"""Report sections for the validation checks."""

from collections.abc import Mapping, Sequence
from functools import partial

from cepheid_sbi.records import Fitted
from cepheid_sbi.report import tables
from cepheid_sbi.report.figures import check_figures, ladder_figures, posterior_figures
from cepheid_sbi.report.page import Section
from simulator.model.description import Model
from simulator.model.file import to_toml
from validation.of_fits.predictive import Prediction
from validation.on_mocks.odds import LIMIT
from validation.outcome import Json, MockOutcome


def _leading_parameters(names: Sequence[str], model: Model) -> list[str]:
    """Return the first few of the parameters in `names` that decide a verdict."""
    judged = model.verdict_parameters(names)
    return judged[: 6 if judged[0] in model.coefficients else 4]


def overlay(
    results: Mapping[str, Fitted], name: str = "corner", names: Sequence[str] = (), title: str = "Posterior"
) -> Section:
    """Return a section with a corner plot of the results' posteriors, overlaid."""
    first = next(iter(results.values()))
    posteriors = {label: (result.draws, result.model) for label, result in results.items()}
    shown = list(names or _leading_parameters(list(first.draws), first.model))
    truth = first.catalogue.truth
    text = "Contours enclose 68% and 95% of the posterior." + (" Dotted lines mark the true values." if truth else "")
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
    for name, is_supernova in (("predictive", False), ("predictive-hosts", True)):
        if observed := {key: column for key, column in outcome.observed.items() if (key[1] == "mB") == is_supernova}:
            figures[name] = partial(check_figures.predictive, observed, {"Predicted": outcome.predicted})
    return Section("Observed and predicted", verdict, figures=figures)


def coverage(outcome: MockOutcome, model: Model) -> list[Section]:
    ranks = outcome.by_mock
    controls = outcome.diagnostics["controls"]
    shared = {name: ranks[name] for name in _leading_parameters(list(ranks), model)}
    rows = [[name, control["p_value"], "yes" if control["failed"] else "no"] for name, control in controls.items()]
    return [
        Section(
            "Coverage",
            "At each credibility level, a calibrated posterior's coverage lies in the grey band 99% of the time.",
            figures={"coverage": lambda: check_figures.coverage(shared)},
        ),
        Section(
            "Ranks",
            "Each curve is the empirical distribution of the true value's rank, minus the uniform distribution. For a "
            "calibrated posterior, the whole curve stays inside the grey band 99% of the time.",
            figures={"ranks": lambda: check_figures.rank_ecdfs(ranks)},
        ),
        Section(
            "Controls",
            "Each control is a deliberately miscalibrated copy of the posteriors, which the test should reject.",
            tables.Table(["Posterior", "Corrected p", "Rejected"], rows),
        ),
        model_listing(model),
    ]


def bias(outcome: MockOutcome, model: Model) -> list[Section]:
    text = (
        "A pull is (posterior mean − true value) / posterior standard deviation. The relation's coefficients decide "
        "the verdict. The other parameters can have skewed posteriors, whose pulls are not normally distributed."
    )
    return [
        Section("Pulls", text, figures={"pulls": lambda: check_figures.pulls(outcome.by_mock)}),
        model_listing(model),
    ]


def robustness(summary: Json) -> Section:
    text = (
        "Each point is the shift of an alternative fit from the main result. Each error bar is the 68% range of the "
        f"shift expected by chance. A shift is highlighted if it exceeds both {summary['material']}σ (grey band) and "
        f"{summary['limit']:.1f} times its error bar."
    )
    return Section(
        "Shifts",
        text,
        figures={"robustness": lambda: check_figures.robustness(summary["variants"], summary["material"])},
    )


def hubble_constant_by_variant(summary: Json) -> list[Section]:
    """Return the section that draws H0 in each variant of a ladder, or nothing for another result."""
    variants = {label: one for label, one in summary["variants"].items() if "H0" in one["parameters"]}
    if not variants:
        return []
    figure = partial(ladder_figures.hubble_constant_by_variant, summary["parameters"]["H0"], variants)
    text = "Each point is the mean and standard deviation of H0 in one fit. The grey band is the result's."
    return [Section("H0 in each fit", text, figures={"H0-variants": figure})]


def side_by_side(summary: Json) -> Section:
    names = {name: tables.shown_as(name) for name in tables.compared_names(summary)[:6]}
    figures = {"results": lambda: check_figures.side_by_side(summary["results"], names)}
    return Section(
        "Side by side",
        "Points and error bars show each result's posterior mean and standard deviation.",
        figures=figures,
    )


def odds(summary: Json) -> Section:
    diagnostics = summary["diagnostics"]
    return Section(
        "Calibration",
        "Mocks of both models that the classifier never saw are binned by their estimated ln B. If the estimates are "
        f"calibrated, the points lie on the line. Their sign names the right model for {diagnostics['accuracy']:.0%}.",
        figures={"odds": lambda: check_figures.odds(diagnostics["calibration"], LIMIT)},
    )
