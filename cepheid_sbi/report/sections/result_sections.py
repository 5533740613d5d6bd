"""Report sections for a fitted posterior."""

from collections.abc import Iterator

import numpy as np
from astropy.table import Table, vstack
from scipy.special import bdtrc

from cepheid_sbi.records import Fitted
from cepheid_sbi.report import tables
from cepheid_sbi.report.figures import longitude_figures, residual_figures, star_figures
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.sections import (
    band_sections,
    check_sections,
    citations,
    consistency_sections,
    ladder_sections,
    methods,
)
from cepheid_sbi.report.sections.distance_sections import outlier_table
from simulator.catalogue import stars_of
from simulator.components.distances import prepare_stars
from simulator.components.population import group_of
from simulator.physics import Values
from simulator.systems.fitted import FittedLadder
from simulator.systems.indicators import STARS
from validation.of_fits.residuals import residuals
from validation.outcome import Json

_MAX_STARS_LISTED = 500
_MIN_FOR_LONGITUDE = 100
_ASYMMETRY_P_VALUE = 0.1  # the two-sided binomial p-value below which the outliers are reported as one-sided
_CAUSES_IF_FAINTER = (
    "stars of a fainter type, such as type II Cepheids, residual extinction, or parallaxes that are too large"
)
_CAUSES_IF_BRIGHTER = (
    "unlabelled overtones, companions or blends, parallaxes that are too small, or simply a magnitude limit that "
    "favours bright outliers"
)


def _distances(result: Fitted) -> Iterator[Section]:
    if result.distances is not None:
        keys = ["name", "population", "distance", "distance_q16", "distance_q84"]
        text = "The table gives posterior medians and 68% intervals in kpc. Every star's distance is in distances.ecsv."
        keys += ["EBV", "EBV_err"] if result.model.bands else []
        if np.isfinite(result.distances["sh0es_residual"]).any():
            keys.append("sh0es_residual")
            text += " The last column is the distance modulus minus the modulus from the SH0ES relation, in mag."
        rows = [
            [cell if cell == cell else None for cell in row]
            for row in zip(*(result.distances[k][:_MAX_STARS_LISTED].tolist() for k in keys), strict=True)
        ]
        yield Section("Distances", text, tables.Table(keys, rows), folded=True)


def _outlier_probabilities(result: Fitted, values: Values) -> Table:
    """Return each star's outlier probability, where modelled. In a galaxy it is evaluated at the posterior mean."""
    keys = ["name", "population", "outlier_probability"]
    parts = [Table(names=keys, dtype=[str, str, float])]
    if result.distances is not None and keys[-1] in result.distances.colnames:
        parts.append(result.distances[keys])
    for name in (name for name, anchor in result.model.anchors.items() if anchor.outliers):
        group = group_of(result.model, name)
        stars = prepare_stars(result.model, name, stars_of(result.catalogue, name))
        probability = group.responsibilities(values, stars).outlier_probability
        member = result.catalogue["population"] == name
        parts.append(Table([*(result.catalogue[key][member] for key in keys[:2]), probability], names=keys))
    if result.model.ladder and result.model.ladder.hosts.outliers:
        ladder = FittedLadder(result.model, result.catalogue, values)
        probability = ladder.responsibilities[STARS].outlier_probability
        parts.append(Table([*(ladder.catalogue[key] for key in keys[:2]), probability], names=keys))
    return vstack(parts)


def _describe_outlier_asymmetry(result: Fitted, values: Values, probabilities: Table) -> Iterator[str]:
    """Yield a remark if the Milky Way's likely outliers lie mostly on one side of the relation.

    Anchors are not tested, since their outliers have a mean shift and so need not be symmetric.
    """
    likely = probabilities["name"][probabilities["outlier_probability"] > 0.5]
    is_fainter: list[bool] = []
    for name in result.model.campaigns:
        names = result.catalogue["name"][result.catalogue["population"] == name]
        signs = residuals(result.model, name, values, stars_of(result.catalogue, name)) > 0
        is_fainter += signs[np.isin(names, likely)].tolist()
    fainter = sum(is_fainter)
    majority = max(fainter, len(is_fainter) - fainter)
    if is_fainter and 2 * bdtrc(majority - 1, len(is_fainter), 0.5) < _ASYMMETRY_P_VALUE:
        side, causes = ("fainter", _CAUSES_IF_FAINTER) if fainter == majority else ("brighter", _CAUSES_IF_BRIGHTER)
        yield (
            f"The outliers lie mostly on one side: {majority} of the Milky Way's {len(is_fainter)} are {side} than the "
            f"relation. Possible causes are {causes}. The model's outlier distribution is symmetric, so milder "
            "outliers of the same kind may bias the zero-point."
        )


def _outliers(result: Fitted, values: Values) -> Iterator[Section]:
    if len(probabilities := _outlier_probabilities(result, values)):
        count = np.sum(probabilities["outlier_probability"] > 0.5)
        text = (
            f"{count} stars are more likely than not to be outliers. No star was removed: each is down-weighted "
            "according to its outlier probability."
        )
        text += " Every Milky Way star's probability is in distances.ecsv." if result.model.campaigns else ""
        text = " ".join([text, *_describe_outlier_asymmetry(result, values, probabilities)])
        yield Section(
            "Likely outliers", text, outlier_table(probabilities, probabilities.colnames), folded=bool(count > 15)
        )


def _population_comparisons(summary: Json) -> Iterator[Section]:
    """Yield the sections that compare each geometric distance, and each population's slope, with the rest."""
    if geometric := summary["diagnostics"].get("geometric_distances"):
        rows: list[list[tables.Cell]] = [
            [
                name,
                *(tables.Estimate(**row[key]) for key in ("stated", "predicted")),
                tables.Sigmas(row["significance"]),
            ]
            for name, row in geometric.items()
        ]
        text = "Each stated distance modulus is compared with the modulus that the fit predicts without it, in mag."
        yield Section(
            "Geometric distances", text, tables.Table(["Galaxy", "Stated", "Predicted", "Difference in σ"], rows)
        )
    if slopes := summary.get("model_check", {}).get("slopes"):
        rows = [
            [name, tables.Estimate(row["mean"], row["sd"]), row["of_the_others"], row["p_value"]]
            for name, row in slopes.items()
        ]
        header = ["Population", "Slope", "Other populations' slope", "p"]
        yield Section(
            "Slopes",
            "Each population's slope is compared with the slope of the other populations, in mag/dex.",
            tables.Table(header, rows),
        )


def sections_for(result: Fitted, run: Json | None = None) -> Iterator[Section]:
    """Yield a result's sections. On a run's page, `run` is the run's summary and the corner plot is left out."""
    model = result.model
    catalogue = result.catalogue
    summary = result.summary
    values = model.values({name: float(np.mean(draws)) for name, draws in result.draws.items()})
    yield from ladder_sections.sections_for(result, values)
    yield from band_sections.sections_for(result)
    if run is None:
        yield check_sections.overlay({"Posterior": result})
    figures = {"relation": lambda: star_figures.relation(catalogue, model, values, result.draws)}
    if np.isfinite(catalogue["l"]).any():
        figures["map"] = lambda: star_figures.galactic_map(catalogue, model, values, result.distances)
    if model.populations:
        yield Section(
            "The relation and its stars",
            "Milky Way stars appear in the relation if their parallax error is below 20%. The error bars exclude the "
            "intrinsic scatter. The grey band is the 95% credible interval of the relation.",
            figures=figures,
        )
    if model.campaigns:
        yield Section(
            "Parallax residuals",
            "Each residual is a star's measured parallax minus its photometric parallax, in units of the total error. "
            "The running median should be flat. Selection on parallax or brightness shifts it slightly from zero.",
            figures={
                "residuals": lambda: residual_figures.parallax_residuals(catalogue, model, values, result.distances)
            },
        )
    if np.isfinite(catalogue["l"][np.isin(catalogue["population"], model.single_stars)]).sum() >= _MIN_FOR_LONGITUDE:
        yield Section(
            "Residuals against longitude",
            "The residuals are corrected for the fitted parallax offset, but not for the spatially correlated parallax "
            "errors. A variation with longitude that differs between bright and faint stars is a Gaia systematic, and "
            "is confounded with Z_W.",
            figures={"longitude": lambda: longitude_figures.residuals_by_longitude(catalogue, model, values)},
        )
    yield from consistency_sections.sections_for(summary)
    yield from _population_comparisons(summary)
    yield from _outliers(result, values)
    facts = [
        f"{key}: {tables.cell_text(value)}"
        for key, value in summary["diagnostics"].items()
        if not isinstance(value, list | dict)
    ]
    keys = tuple(
        key
        for key in ("mean", "sd", "q16", "median", "q84", "ess", "r_hat", "contraction", "truth")
        if any(key in p for p in summary["parameters"].values())
    )
    yield Section("Diagnostics", "; ".join(facts) + ".", tables.statistics(summary, keys))
    yield from _distances(result)
    yield check_sections.model_listing(model)
    yield methods.how_to_repeat(result, in_a_run=run is not None)
    yield from methods.for_a_paper(result, run or summary, sources=[citations.SBI] if run else [])
