"""Report sections for the output of `distances`."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from astropy.table import Table

from cepheid_sbi.data.galaxies import lookup_galaxy
from cepheid_sbi.records import Fitted
from cepheid_sbi.report import tables, verdict
from cepheid_sbi.report.equation import equation_of
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.sections import methods
from simulator.catalogue import Catalogue
from validation.outcome import Json

_MAX_FIGURES = 50
_MAX_LISTED = 200
_PRIORS = {"flat": "flat in the modulus", "volume": "uniform in volume"}


def overview(summary: Json, stars: Table) -> tables.Table:
    """Return the main table, with a row for each galaxy or, if there is none, for each Milky Way population."""
    counts = summary["stars"]
    if not summary["galaxies"]:
        rows: list[list[tables.Cell]] = []
        for name, count in counts.items():
            members = stars[stars["population"] == name]
            medians = [float(np.median(members[key])) for key in ("distance", "modulus_err", "calibration_err")]
            rows.append([name, count, *medians])
        header = ["Population", "Stars", "Distance [kpc]", "Error of a modulus [mag]", "From the calibration"]
        return tables.Table(
            header, rows, "Values are medians over the stars. Each star's distance is in distances.ecsv."
        )
    parameters = summary["parameters"]
    rows = []
    for name, galaxy in summary["galaxies"].items():
        modulus, distance = (parameters[f"{name}.{key}"] for key in ("mu", "distance"))
        unit, kpc = ("Mpc", 1000) if distance["mean"] > 1000 else ("kpc", 1)
        rows.append(
            [
                name,
                counts[name],
                len(galaxy["outliers"]),
                tables.Estimate(modulus["mean"], modulus["sd"]),
                *(round(modulus[f"sd_{key}"], 4) for key in ("stars", "metallicity", "calibration")),
                f"{tables.Estimate(distance['mean'] / kpc, distance['sd'] / kpc)} {unit}",
            ]
        )
    header = ["Galaxy", "Stars", "Outliers", "Modulus", "σ stars", "σ [Fe/H]", "σ calibration", "Distance"]
    if all(f"{name}.mu_EBV" in parameters for name in summary["galaxies"]):
        header += ["E(B−V)", "R_V"]
        for row, name in zip(rows, summary["galaxies"], strict=True):
            row += [
                tables.Estimate(*(parameters[f"{name}.{key}"][moment] for moment in ("mean", "sd")))
                for key in ("mu_EBV", "R_V")
            ]
    prior = _PRIORS[summary["prior"]]
    caption = f"Moduli are in mag, under a prior that is {prior}. The calibration's error is shared between galaxies."
    return tables.Table(header, rows, caption)


def _describe_galaxy(summary: Json, name: str) -> str:
    galaxy = summary["galaxies"][name]
    in_brief = verdict.in_brief(summary | {"passed": not galaxy["problems"], "warnings": galaxy["warnings"]})
    modulus, scatter = (summary["parameters"][f"{name}.{key}"] for key in ("mu", "sigma_int"))
    sentences = [in_brief, *galaxy["problems"], *galaxy["warnings"]]
    sentences.append(f"The galaxy's modulus is {tables.Estimate(modulus['mean'], modulus['sd'])} mag.")
    if published := lookup_galaxy(name):
        geometric = tables.Estimate(published.modulus, published.modulus_err)
        sentences.append(f"The geometric distance modulus is {geometric} mag ({published.source}).")
    sentences.append(f"The scatter beyond the stated errors is {tables.Estimate(scatter['mean'], scatter['sd'])} mag.")
    if slope := galaxy.get("slope"):
        sentences.append(f"The galaxy's stars alone give a slope of {tables.Estimate(slope['mean'], slope['sd'])}.")
    return " ".join(sentences)


def outlier_table(stars: Table, keys: list[str], column: str = "outlier_probability") -> tables.Table | None:
    """Return the stars whose outlier probability exceeds 0.5, most probable first, or None if there are none."""
    probability = np.nan_to_num(stars[column])
    likely = stars[np.argsort(-probability)[: min(np.sum(probability > 0.5), _MAX_LISTED)]]
    rows = [list(row) for row in zip(*(likely[key].tolist() for key in keys), strict=True)]
    return tables.Table(keys, rows) if rows else None


def _methods_sentences(summary: Json, catalogue: Catalogue, faint_limits: Mapping[str, float]) -> Iterator[str]:
    """Yield the sentences of the methods paragraph on how the calibration was applied."""
    counts = methods.listed([f"{count:,} stars in {name}" for name, count in summary["stars"].items()])
    yield f"We applied the fitted relation to {counts}, with a prior that is {_PRIORS[summary['prior']]}."
    yield from methods.describe_row_selection(catalogue)
    if summary["galaxies"]:
        yield "For each galaxy we inferred a distance modulus and an intrinsic scatter, and clipped no star."
    if measured := [band for band in catalogue.bands if not np.isnan(catalogue[band]).all()]:
        yield f"We used the bands {methods.listed(measured)}, and marginalised over each star's reddening."
        if summary["galaxies"]:
            yield "We also inferred each galaxy's mean reddening, its spread, its R_V and its error floors."
    if with_outliers := [name for name in summary["galaxies"] if f"{name}.outlier_share" in summary["parameters"]]:
        yield f"We inferred an outlier fraction in {methods.listed(with_outliers)}."
    if limits := [f"{limit:g} mag in {name}" for name, limit in faint_limits.items()]:
        yield f"We allowed for a faint limit at {methods.listed(limits)}."
    if summary["stars"].keys() - summary["galaxies"].keys():
        yield "We estimated each Milky Way star's distance from its photometry alone."
    yield "The distance errors include the relation's statistical errors, propagated through its posterior draws."


def sections_for(
    summary: Json, stars: Table, catalogue: Catalogue, calibration: Fitted, faint_limits: Mapping[str, float]
) -> Iterator[Section]:
    """Yield the sections on the calibration, each galaxy, the Milky Way's stars and the methods."""
    equation = equation_of(calibration.summary, calibration.model)
    notes = verdict.routine_notes(calibration.summary)  # the calibration's warnings are in the verdict
    yield Section("The calibration", " ".join([f"{equation}.", *equation.meanings]), items=notes)
    yield from _star_sections(summary, stars, catalogue)
    applied = _methods_sentences(summary, catalogue, faint_limits)
    yield from methods.for_a_paper(calibration, summary, applied, catalogue.sources)


def _star_sections(summary: Json, stars: Table, catalogue: Catalogue) -> Iterator[Section]:
    from cepheid_sbi.report.figures import distance_figures

    row_of = {name: row for row, name in enumerate(catalogue["name"].tolist())}
    measured = catalogue.select([row_of[name] for name in stars["name"].tolist()])
    for number, name in enumerate(summary["galaxies"], 1):
        member = np.asarray(stars["population"] == name)
        draw = partial(distance_figures.galaxy, stars[member], measured.select(member))
        outliers = outlier_table(stars[member], ["name", "logP", "residual", "outlier_probability"])
        figures = {f"galaxy-{number}": draw} if number <= _MAX_FIGURES else {}
        text = _describe_galaxy(summary, name) + (" The table lists the likely outliers." if outliers else "")
        yield Section(name, text, outliers, figures, folded=outliers is not None)
    in_field = ~np.isin(stars["population"], list(summary["galaxies"]))
    if in_field.any():
        text = "Each star's distance is estimated from its photometry alone. All the distances are in distances.ecsv."
        draw = partial(distance_figures.field, stars[in_field], measured.select(in_field))
        yield Section("The Milky Way's stars", text, figures={"field": draw})
    if len(names := summary["covariance"]["names"]) > 1:
        covariance = np.array(summary["covariance"]["matrix"])
        correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
        rows: list[list[tables.Cell]] = [[name, *row] for name, row in zip(names, correlation.tolist(), strict=True)]
        text = "The moduli are correlated through their shared calibration. Their covariance is in summary.json."
        yield Section("Correlations", text, tables.Table(["", *names], rows), folded=len(names) > 8)
