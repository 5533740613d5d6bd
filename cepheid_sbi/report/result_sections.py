"""What a result puts on its page."""

from collections.abc import Iterator

import numpy as np

from cepheid_sbi.records import Fitted
from cepheid_sbi.report import check_sections, tables
from cepheid_sbi.report.figures import residual_figures, star_figures
from cepheid_sbi.report.page import Section
from validation.published.paper import CITATION

_MOST_STARS_LISTED = 500


def _sources(result: Fitted) -> list[str]:
    model = result.model
    engine = result.summary["engine"]
    sources = [CITATION, *result.catalogue.sources]
    sources += (
        ["Phan, Pradhan & Jankowiak 2019 (NumPyro)", "Hoffman & Gelman 2014 (NUTS)"]
        if engine == "nuts"
        else ["Tejero-Cantero et al. 2020 (sbi)"]
    )
    sources += ["Drimmel et al. 2025 (spiral arms)", "Lewis 2019 (GetDist)"]
    if model.sky_errors:
        papers = {"lindegren": "Lindegren et al. 2021, A&A 649, A2", "vasiliev-baumgardt": "Vasiliev & Baumgardt 2021"}
        sources.append(f"{papers[model.sky_errors.covariance]} (the parallaxes' covariance on the sky)")
    if model.overtones and model.overtones.relation == "converted" and any(map(model.is_overtone, model.populations)):
        sources.append("Feast & Catchpole 1997 (overtone periods)")
    if model.dust and model.dust.map != "smooth-disc":
        sources += ["Green et al. 2019 (Bayestar19)", "Marshall et al. 2006", "Green 2018 (dustmaps)"]
    return sources + (["Skowron et al. 2019 (extinctions behind the smooth dust disc)"] if model.dust else [])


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


def _outliers(result: Fitted) -> Iterator[Section]:
    if result.distances is not None and "outlier_probability" in result.distances.colnames:
        keys = ["name", "population", "outlier_probability"]
        chance = result.distances["outlier_probability"]
        likely = result.distances[np.argsort(-chance)[: min(np.sum(chance > 0.5), _MOST_STARS_LISTED)]]
        text = (
            f"{np.sum(chance > 0.5)} stars are more likely than not to be outliers. None was removed: each counts for "
            "less, in proportion. Every star's probability is in distances.ecsv."
        )
        rows = [list(row) for row in zip(*(likely[key].tolist() for key in keys), strict=True)]
        yield Section("Likely outliers", text, tables.Table(keys, rows) if rows else None, folded=len(rows) > 15)


def of_result(result: Fitted, corner: bool = True) -> Iterator[Section]:
    model = result.model
    catalogue = result.catalogue
    summary = result.summary
    values = model.values({name: float(np.mean(draws)) for name, draws in result.draws.items()})
    if corner:
        yield check_sections.overlay({"Posterior": result})
    figures = {"relation": lambda: star_figures.relation(catalogue, model, values)}
    if np.isfinite(catalogue["l"]).any():
        figures["map"] = lambda: star_figures.galactic_map(catalogue, model, values, result.distances)
    yield Section(
        "The relation and its stars",
        "Milky Way stars appear in the relation if their parallax is good to 20%.",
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
    yield from _outliers(result)
    facts = [
        f"{key}: {tables.cell_text(value)}"
        for key, value in summary["diagnostics"].items()
        if not isinstance(value, list | dict)
    ]
    keys = tuple(
        key
        for key in ("mean", "sd", "q16", "median", "q84", "ess", "r_hat", "truth")
        if any(key in p for p in summary["parameters"].values())
    )
    yield Section("Diagnostics", "; ".join(facts) + ".", tables.statistics(summary, keys))
    yield from _distances(result)
    yield check_sections.model_listing(model)
    yield Section("Sources to cite", items=_sources(result))
