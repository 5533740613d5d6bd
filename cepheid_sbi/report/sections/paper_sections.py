"""Report sections that reproduce the paper's figures, for whichever of the paper's models were fitted."""

from collections.abc import Callable, Iterator, Mapping

from cepheid_sbi.records import Fitted
from cepheid_sbi.report import tables
from cepheid_sbi.report.figures import check_figures, posterior_figures, star_figures
from cepheid_sbi.report.labels import plot_label
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.sections import check_sections
from simulator.model.schema import SHARED
from validation.of_fits.predictive import Prediction
from validation.published.paper import CITATION, DISTANCE_RESIDUALS

PredictiveCheck = Callable[[Fitted], Prediction]

_CORNERS = {
    "corner": ("Main results", ["baseline", "mw", "volume-no-selection-wide", "mw-chi2"]),
    "corner-campaigns": ("Each campaign with the anchors", ["c22", "c27", "c22-chi2", "c27-chi2"]),
    "corner-scatter": ("Separate and shared scatters", ["baseline", "one-scatter"]),
}


def sections_for(results: Mapping[str, Fitted], check_predictions: PredictiveCheck) -> Iterator[Section]:
    """Yield the sections of the paper's figures from `results`, which are keyed by preset."""

    def among(*presets: str) -> dict[str, Fitted]:
        return {preset: results[preset] for preset in presets if preset in results}

    for name, (title, presets) in _CORNERS.items():
        if among(*presets):
            yield check_sections.overlay(among(*presets), name, title=title)
    fits = among("baseline", "mw", "mw-shared-scatter", "one-scatter")
    if curves := {
        f"{preset}: {key}": d for preset, r in fits.items() for key, d in r.draws.items() if "sigma_int" in key
    }:
        yield Section(
            "Intrinsic scatter",
            figures={"scatter": lambda: posterior_figures.marginals(curves, plot_label("sigma_int", "mag"))},
        )
    if main := among("baseline", "mw"):
        yield from _main_model_sections(main, among("volume-no-selection"), check_predictions)
    yield Section("Sources to cite", items=[CITATION, *next(iter(results.values())).catalogue.sources])


def _main_model_sections(
    main: dict[str, Fitted], misspecified: dict[str, Fitted], check_predictions: PredictiveCheck
) -> Iterator[Section]:
    preset, result = next(iter(main.items()))
    model = result.model
    catalogue = result.catalogue
    figures = {
        "map": lambda: star_figures.galactic_map(catalogue, model, model.values({}), result.distances),
        "distributions": lambda: star_figures.distributions(catalogue, list(model.campaigns)),
    }
    yield Section("The sample", figures=figures)
    thresholds = [name for name in result.draws if name.endswith(("_min", "_max"))]
    yield check_sections.overlay({preset: result}, "thresholds", [*SHARED, *thresholds], "Selection thresholds")
    checks = {p: check_predictions(r) for p, r in ({preset: result} | misspecified).items()}
    observed = checks[preset].observed
    predicted = {p: check.predicted for p, check in checks.items()}
    rows = [
        [p, name, row["ks_p"], row["p_value"]] for p, check in checks.items() for name, row in check.parameters.items()
    ]
    table = tables.Table(["Model", "Quantity", "KS p", "Posterior predictive p"], rows)
    yield Section(
        "Posterior predictive checks",
        table=table,
        figures={"predictive": lambda: check_figures.predictive(observed, predicted)},
    )
    rows = [
        [name, *DISTANCE_RESIDUALS[name], ours["mean"], ours["sd"]]
        for name, ours in result.summary["distance_residuals"].items()
    ]
    table = tables.Table(["Campaign", "Published mean", "Published scatter", "Our mean", "Our scatter"], rows)
    distances = {p: r.distances for p, r in main.items()}
    yield Section(
        "Distances against the SH0ES relation",
        table=table,
        figures={"distance-residuals": lambda: star_figures.distance_residuals(distances)},
    )
