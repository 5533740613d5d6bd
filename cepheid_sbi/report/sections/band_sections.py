"""Report sections for a fit of several bands."""

from collections.abc import Iterator

from astropy.table import Table, vstack

from cepheid_sbi.records import Fitted
from cepheid_sbi.report import tables
from cepheid_sbi.report.figures import extinction_figures
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.sections.distance_sections import outlier_table
from simulator.components.bands import COLOUR_OUTLIER, reddening_columns, some_draws, stars_with_colours
from simulator.model.passbands import USUAL_R_V


def _colour_outliers(result: Fitted) -> Section:
    draws = some_draws(result.model, result.draws)
    parts = []
    for name, photometry, stars in stars_with_colours(result.model, result.catalogue):
        member = result.catalogue["population"] == name
        labels = {key: result.catalogue[key][member] for key in ("name", "population")}
        parts.append(Table(labels | reddening_columns(photometry, stars, draws)))
    table = vstack(parts)
    text = (
        f"{(table[COLOUR_OUTLIER] > 0.5).sum()} stars are more likely than not to be outliers in colour: no reddening "
        "or temperature explains their bands together. No star was removed, and each has its errors widened instead."
    )
    return Section("Outliers in colour", text, outlier_table(table, table.colnames, COLOUR_OUTLIER), folded=True)


def sections_for(result: Fitted) -> Iterator[Section]:
    """Yield the table of the bands, the extinction law and the outliers in colour, or nothing for one magnitude."""
    for table in tables.bands(result.summary):
        yield Section("The relation in each band", f"{table.caption} This table is bands.tex.", table, file="bands")
        yield Section(
            "The extinction law",
            f"The curves are published laws at R_V = {USUAL_R_V}. The points are integrated over their passbands, so a "
            "wide band may lie off a curve in the upper panel. The lower panel allows for that.",
            figures={"extinction": lambda: extinction_figures.extinction_law(result.model, result.draws)},
        )
        yield _colour_outliers(result)
