"""What a result puts on its page."""

from collections.abc import Iterator

import numpy as np
from astropy.table import Table, vstack
from scipy.special import bdtrc

from cepheid_sbi.records import Fitted
from cepheid_sbi.report import tables
from cepheid_sbi.report.figures import longitude_figures, residual_figures, star_figures
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.sections import check_sections, citations, consistency_sections, ladder_sections, methods
from cepheid_sbi.report.sections.distance_sections import outlier_table
from simulator.catalogue import stars_of
from simulator.components import mixture
from simulator.components.photometry import in_context
from simulator.components.population import group_of
from simulator.physics import Values
from validation.of_fits.residuals import residuals
from validation.outcome import Json

_MOST_STARS_LISTED = 500
_FOR_LONGITUDES = 100  # stars
_ONE_SIDED = 0.1  # the chance of so uneven a split
_IF_FAINTER = (
    "stars of a fainter type, such as type II Cepheids, reddening that is left, or parallaxes that are too large"
)
_IF_BRIGHTER = (
    "overtones that are not labelled, companions or blends, parallaxes that are too small, or only that a "
    "limit in magnitude favours bright outliers"
)


def _distances(result: Fitted) -> Iterator[Section]:
    if result.distances is not None:
        keys = ["name", "population", "distance", "distance_q16", "distance_q84"]
        text = "Medians and 68% intervals in kpc. All are in distances.ecsv."
        if np.isfinite(result.distances["sh0es_residual"]).any():
            keys.append("sh0es_residual")
            text += " The last column is the modulus minus the SH0ES relation's, in mag."
        rows = [
            [cell if cell == cell else None for cell in row]
            for row in zip(*(result.distances[k][:_MOST_STARS_LISTED].tolist() for k in keys), strict=True)
        ]
        yield Section("Distances", text, tables.Table(keys, rows), folded=True)


def _outlier_chances(result: Fitted, values: Values) -> Table:
    """Of the stars whose populations have outliers. Those of a galaxy are at the posterior's mean."""
    keys = ["name", "population", "outlier_probability"]
    parts = [Table(names=keys, dtype=[str, str, float])]
    if result.distances is not None and keys[-1] in result.distances.colnames:
        parts.append(result.distances[keys])
    for name in (name for name, anchor in result.model.anchors.items() if anchor.outliers):
        group = group_of(result.model, name)
        stars = in_context(result.model, name, stars_of(result.catalogue, name))
        chance = mixture.responsibilities(
            group.magnitudes(values, stars), stars["mW"], None, values
        ).outlier_probability
        member = result.catalogue["population"] == name
        parts.append(Table([*(result.catalogue[key][member] for key in keys[:2]), chance], names=keys))
    return vstack(parts)


def _sides(result: Fitted, values: Values, chances: Table) -> Iterator[str]:
    """A galaxy's outliers have a shift of their own, so only the Milky Way's are expected on both sides alike."""
    likely = chances["name"][chances["outlier_probability"] > 0.5]
    is_fainter: list[bool] = []
    for name in result.model.campaigns:
        names = result.catalogue["name"][result.catalogue["population"] == name]
        signs = residuals(result.model, name, values, stars_of(result.catalogue, name)) > 0
        is_fainter += signs[np.isin(names, likely)].tolist()
    fainter = sum(is_fainter)
    most = max(fainter, len(is_fainter) - fainter)
    if is_fainter and 2 * bdtrc(most - 1, len(is_fainter), 0.5) < _ONE_SIDED:
        side, causes = ("fainter", _IF_FAINTER) if fainter == most else ("brighter", _IF_BRIGHTER)
        yield (
            f"They lie mostly on one side: {most} of the Milky Way's {len(is_fainter)} are {side} than the relation. "
            f"That may mean {causes}. The model's outliers are symmetric, so milder cases may pull the zero-point."
        )


def _outliers(result: Fitted, values: Values) -> Iterator[Section]:
    if len(chances := _outlier_chances(result, values)):
        count = np.sum(chances["outlier_probability"] > 0.5)
        text = (
            f"{count} stars are more likely than not to be outliers. None was removed: each counts for less, in "
            "proportion. Every Milky Way star's probability is in distances.ecsv."
        )
        text = " ".join([text, *_sides(result, values, chances)])
        yield Section("Likely outliers", text, outlier_table(chances, chances.colnames), folded=bool(count > 15))


def _populations_compared(summary: Json) -> Iterator[Section]:
    if geometric := summary["diagnostics"].get("geometric_distances"):
        rows: list[list[tables.Cell]] = [
            [
                name,
                *(tables.Estimate(**row[key]) for key in ("stated", "predicted")),
                tables.Sigmas(row["significance"]),
            ]
            for name, row in geometric.items()
        ]
        text = "Each stated modulus, beside the one that the fit gives without it, in mag."
        yield Section("Geometric distances", text, tables.Table(["Galaxy", "Stated", "Predicted", "Apart in σ"], rows))
    if slopes := summary.get("model_check", {}).get("slopes"):
        rows = [
            [name, tables.Estimate(row["mean"], row["sd"]), row["of_the_others"], row["p_value"]]
            for name, row in slopes.items()
        ]
        header = ["Population", "Its own", "The others'", "p"]
        yield Section("Slopes", "Each population's own slope, in mag/dex.", tables.Table(header, rows))


def of_result(result: Fitted, run: Json | None = None) -> Iterator[Section]:
    """Yield a result's sections. `run` is the summary of the run whose page they are for, which has its own corner."""
    model = result.model
    catalogue = result.catalogue
    summary = result.summary
    values = model.values({name: float(np.mean(draws)) for name, draws in result.draws.items()})
    yield from ladder_sections.of_ladder(result, values)
    if run is None:
        yield check_sections.overlay({"Posterior": result})
    figures = {"relation": lambda: star_figures.relation(catalogue, model, values, result.draws)}
    if np.isfinite(catalogue["l"]).any():
        figures["map"] = lambda: star_figures.galactic_map(catalogue, model, values, result.distances)
    if model.populations:
        yield Section(
            "The relation and its stars",
            "Milky Way stars appear in the relation if their parallax is good to 20%. The error bars leave out the "
            "intrinsic scatter. The grey band holds 95% of the posterior of the relation.",
            figures=figures,
        )
    if model.campaigns:
        yield Section(
            "Parallax residuals",
            "Each star's parallax less the one that its magnitude predicts, in units of its total error. The running "
            "median should be level. It lies a little off zero where stars were selected on parallax or brightness.",
            figures={
                "residuals": lambda: residual_figures.parallax_residuals(catalogue, model, values, result.distances)
            },
        )
    if np.isfinite(catalogue["l"][np.isin(catalogue["population"], model.single_stars)]).sum() >= _FOR_LONGITUDES:
        yield Section(
            "Residuals against longitude",
            "The fitted terms of the parallax offset are taken out, and the pattern of errors on the sky is left in. "
            "A wave that differs between bright and faint stars is Gaia's, and is confounded with Z_W.",
            figures={"longitude": lambda: longitude_figures.residuals_by_longitude(catalogue, model, values)},
        )
    yield from consistency_sections.of_consistency(summary)
    yield from _populations_compared(summary)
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
