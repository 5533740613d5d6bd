"""What `distances` puts on its page."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from astropy.table import Table

from cepheid_sbi.data.galaxies import known
from cepheid_sbi.records import Fitted
from cepheid_sbi.report import tables, verdict
from cepheid_sbi.report.equation import equation_of
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.sections import methods
from simulator.catalogue import Catalogue
from validation.outcome import Json

_MOST_FIGURES = 50
_MOST_LISTED = 200
_PRIORS = {"flat": "flat in the modulus", "volume": "uniform in volume"}


def overview(summary: Json, stars: Table) -> tables.Table:
    """A row for each galaxy or, if there is none, for each population of the Milky Way."""
    counts = summary["stars"]
    if not summary["galaxies"]:
        rows: list[list[tables.Cell]] = []
        for name, count in counts.items():
            own = stars[stars["population"] == name]
            middle = [float(np.median(own[key])) for key in ("distance", "modulus_err", "calibration_err")]
            rows.append([name, count, *middle])
        header = ["Population", "Stars", "Distance [kpc]", "Error of a modulus [mag]", "From the calibration"]
        return tables.Table(header, rows, "Medians over the stars. Each star's own distance is in distances.ecsv.")
    parameters = summary["parameters"]
    rows = []
    for name, described in summary["galaxies"].items():
        modulus, distance = (parameters[f"{name}.{key}"] for key in ("mu", "distance"))
        unit, kpc = ("Mpc", 1000) if distance["mean"] > 1000 else ("kpc", 1)
        rows.append(
            [
                name,
                counts[name],
                len(described["outliers"]),
                tables.Estimate(modulus["mean"], modulus["sd"]),
                *(round(modulus[f"sd_{key}"], 4) for key in ("stars", "metallicity", "calibration")),
                f"{tables.Estimate(distance['mean'] / kpc, distance['sd'] / kpc)} {unit}",
            ]
        )
    header = ["Galaxy", "Stars", "Outliers", "Modulus", "σ stars", "σ [Fe/H]", "σ calibration", "Distance"]
    shape = _PRIORS[summary["prior"]]
    caption = f"Moduli in mag, under a prior that is {shape}. The calibration's error is shared between galaxies."
    return tables.Table(header, rows, caption)


def _of_galaxy(summary: Json, name: str) -> str:
    described = summary["galaxies"][name]
    in_brief = verdict.in_brief(summary | {"passed": not described["problems"], "warnings": described["warnings"]})
    modulus, scatter = (summary["parameters"][f"{name}.{key}"] for key in ("mu", "sigma_int"))
    sentences = [in_brief, *described["problems"], *described["warnings"]]
    sentences.append(f"Its modulus is {tables.Estimate(modulus['mean'], modulus['sd'])} mag.")
    if published := known(name):
        geometric = tables.Estimate(published.modulus, published.modulus_err)
        sentences.append(f"Geometry gives {geometric} ({published.source}).")
    sentences.append(f"Its scatter beyond the stated errors is {tables.Estimate(scatter['mean'], scatter['sd'])} mag.")
    if slope := described.get("slope"):
        sentences.append(f"Its own slope is {tables.Estimate(slope['mean'], slope['sd'])}.")
    return " ".join(sentences)


def outlier_table(stars: Table, keys: list[str]) -> tables.Table | None:
    """The likeliest first."""
    chance = np.nan_to_num(stars["outlier_probability"])
    likely = stars[np.argsort(-chance)[: min(np.sum(chance > 0.5), _MOST_LISTED)]]
    rows = [list(row) for row in zip(*(likely[key].tolist() for key in keys), strict=True)]
    return tables.Table(keys, rows) if rows else None


def _how_it_was_applied(summary: Json, catalogue: Catalogue, faint_limits: Mapping[str, float]) -> Iterator[str]:
    counts = methods.listed([f"{count:,} stars in {name}" for name, count in summary["stars"].items()])
    yield f"We applied that relation to {counts}, with a prior that is {_PRIORS[summary['prior']]}."
    yield from methods.of_conditions(catalogue)
    if summary["galaxies"]:
        yield "For each galaxy we inferred a modulus and a scatter, and clipped no star."
    if with_outliers := [name for name in summary["galaxies"] if f"{name}.outlier_share" in summary["parameters"]]:
        yield f"We inferred a share of outliers in {methods.listed(with_outliers)}."
    if limits := [f"{limit:g} mag in {name}" for name, limit in faint_limits.items()]:
        yield f"We allowed for a faint limit at {methods.listed(limits)}."
    if summary["stars"].keys() - summary["galaxies"].keys():
        yield "Each Milky Way star's distance is from its photometry alone."
    yield "The errors include the relation's statistical ones, through the draws of its posterior."


def of_distances(
    summary: Json, stars: Table, catalogue: Catalogue, calibration: Fitted, faint_limits: Mapping[str, float]
) -> Iterator[Section]:
    equation = equation_of(calibration.summary, calibration.model)
    notes = verdict.routine_notes(calibration.summary)  # its warnings are in the verdict
    yield Section("The calibration", " ".join([f"{equation}.", *equation.meanings]), items=notes)
    yield from _of_the_stars(summary, stars, catalogue)
    applied = _how_it_was_applied(summary, catalogue, faint_limits)
    yield from methods.for_a_paper(calibration, summary, applied, catalogue.sources)


def _of_the_stars(summary: Json, stars: Table, catalogue: Catalogue) -> Iterator[Section]:
    from cepheid_sbi.report.figures import distance_figures

    row_of = {name: row for row, name in enumerate(catalogue["name"].tolist())}
    measured = catalogue.select([row_of[name] for name in stars["name"].tolist()])
    for number, name in enumerate(summary["galaxies"], 1):
        member = np.asarray(stars["population"] == name)
        draw = partial(distance_figures.galaxy, stars[member], measured.select(member))
        outliers = outlier_table(stars[member], ["name", "logP", "residual", "outlier_probability"])
        figures = {f"galaxy-{number}": draw} if number <= _MOST_FIGURES else {}
        text = _of_galaxy(summary, name) + (" The table lists its likely outliers." if outliers else "")
        yield Section(name, text, outliers, figures, folded=outliers is not None)
    in_field = ~np.isin(stars["population"], list(summary["galaxies"]))
    if in_field.any():
        text = "Each star has its own distance, from its photometry alone. All are in distances.ecsv."
        draw = partial(distance_figures.field, stars[in_field], measured.select(in_field))
        yield Section("The Milky Way's stars", text, figures={"field": draw})
    if len(names := summary["covariance"]["names"]) > 1:
        covariance = np.array(summary["covariance"]["matrix"])
        correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
        rows: list[list[tables.Cell]] = [[name, *row] for name, row in zip(names, correlation.tolist(), strict=True)]
        text = "Of the moduli, through the calibration. Their covariance is in summary.json."
        yield Section("Correlations", text, tables.Table(["", *names], rows), folded=len(names) > 8)
