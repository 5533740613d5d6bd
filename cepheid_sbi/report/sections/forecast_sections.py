"""The tables and report sections of a forecast."""

import numpy as np
from astropy.table import Table

from cepheid_sbi.report import tables
from cepheid_sbi.report.figures import check_figures
from cepheid_sbi.report.page import Section
from validation.outcome import Json

_SHOWN = 100  # candidates, on the page


def errors(summary: Json) -> tables.Table:
    """Return a table of each parameter's present error and its forecasts."""
    titles = {"sd": "Error now", "forecast_sd": "Forecast"}
    titles |= {"sd_with_candidates": f"With candidates ({summary['candidates']:,})"} if summary["candidates"] else {}
    rows: list[list[tables.Cell]] = [
        [name, row["unit"], *(tables.Error(row[key]) for key in titles)] for name, row in summary["parameters"].items()
    ]
    return tables.Table(["Parameter", "Unit", *titles.values()], rows)


def best_candidates(summary: Json, ranked: Table, count: int) -> tables.Table:
    """Return a table of the first `count` of the `ranked` candidates."""
    rows: list[list[tables.Cell]] = [
        [
            str(star["name"]),
            str(star["rank"]),
            f"{10 ** star['logP']:.3g}",
            f"{star['distance']:.3g}",
            f"{star['error']:.3g}",
        ]
        for star in ranked[:count]
    ]
    caption = "Each error is the forecast with that candidate and those above it."
    return tables.Table(
        ["Candidate", "Rank", "P [d]", "Distance [kpc]", f"Error of {summary['parameter']}"], rows, caption
    )


def candidates(summary: Json, ranked: Table, best: np.ndarray, at_random: np.ndarray) -> list[Section]:
    name = summary["parameter"]
    row = summary["parameters"][name]
    figures = {"forecast": lambda: check_figures.forecast(name, row["unit"], row["sd"], best, at_random)}
    return [
        Section(
            "The error against the number of candidates", "The dotted line is the result's error.", figures=figures
        ),
        Section("The best candidates", "candidates.ecsv lists them all.", best_candidates(summary, ranked, _SHOWN)),
    ]
