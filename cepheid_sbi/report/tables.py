"""Tables of results, as text, LaTeX and CSV."""

import csv
import io
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cepheid_sbi.records import ENGINE_NAMES
from cepheid_sbi.report.labels import AT_SOLAR_IRON, OF_CEPHEIDS, Notation, with_minus_signs
from simulator.catalogue import UNITS, Catalogue
from simulator.magnitude import Magnitude
from simulator.model.candles import CEPHEID
from simulator.model.description import SHARED
from simulator.model.terms.reddening import CURVATURE, LEAK
from validation.outcome import Json

_HEADLINE = {
    "mocks": "mocks",
    "p_value": "corrected p",
    "divergences": "divergences",
    "efficiency": "importance efficiency",
    "pareto_k": "Pareto k",
    "log_evidence": "log evidence",
    "misfit_p": "misfit p",
    "c2st": "C2ST",
    "outside_training_prior": "share outside the training prior",
}


# The key in a summary's "relation", the row's name and unit, and the rows that it follows.
_DERIVED = (
    ("M_W_at_FeH_0", AT_SOLAR_IRON, "mag", SHARED),
    ("preferred_coefficient", "Preferred Wesenheit coefficient", "", (*SHARED, LEAK, CURVATURE)),
)
_OF_POPULATIONS = (".mu", ".photometric_offset", ".parallax_offset", ".sigma_int", ".depth")
_IN_A_BUDGET = {AT_SOLAR_IRON: "M_W_at_FeH_0"}


def _decimals_of(error: float) -> int:
    return min(max(1 - math.floor(math.log10(error)), 0), 12) if error > 0 else 3


class Error(float):
    """One that stands in a cell by itself, and is shown to two figures."""


class Sigmas(float):
    """A shift in units of an error, which is shown to two decimals."""


class Estimate(NamedTuple):
    mean: float
    sd: float
    printed: str = ""  # how its source rounded it

    def __str__(self) -> str:
        """To two figures of the error."""
        decimals = _decimals_of(self.sd)
        return self.printed or f"{self.mean:.{decimals}f} ± {self.sd:.{decimals}f}"


Cell = str | float | Estimate | None


class Equation(NamedTuple):
    """M is the sum of the `summands`."""

    summands: list[str]
    meanings: list[str]
    headline: str = ""
    advice: str = ""  # to the author, and no part of a paper

    def __str__(self) -> str:
        return "M = " + " + ".join(self.summands)


class Table(NamedTuple):
    header: list[str]
    rows: list[list[Cell]]
    caption: str = ""
    equation: Equation | None = None


def cell_text(cell: Cell) -> str:
    if isinstance(cell, Error):
        return f"{cell:.{_decimals_of(cell)}f}"
    if isinstance(cell, Sigmas):
        return f"{cell:z.2f}"
    if isinstance(cell, float):
        return (
            f"{cell:,.0f}" if abs(cell) >= 1000 else f"{cell:.3f}" if abs(cell) >= 5e-4 or not cell else f"{cell:.0e}"
        )
    return "" if cell is None else str(cell)


def _estimate(described: Json, prefix: str = "") -> Estimate | None:
    mean = described.get(f"{prefix}mean")
    sd = described.get(f"{prefix}sd")
    return None if mean is None or sd is None else Estimate(mean, sd, described.get(f"{prefix}text", ""))


def posteriors(summaries: Mapping[str, Json], equation: Equation | None = None) -> Table:
    """A column for each result. It lists the relation's parameters, the moduli, the offsets and the scatters."""
    first = next(iter(summaries.values()))["parameters"]
    users = next(iter(summaries.values())).get("users_parameters", ())
    of_hosts = {f"{name}.mu" for name in next(iter(summaries.values())).get("ladder", {}).get("hosts", ())}
    names = [name for name in first if "." not in name or name.endswith(_OF_POPULATIONS) or name in users]
    names = [name for name in names if name not in of_hosts] or list(first)
    columns: dict[str, list[Cell]]
    columns = {label: [_estimate(s["parameters"].get(name, {})) for name in names] for label, s in summaries.items()}
    extra: dict[str, list[Cell]] = {ENGINE_NAMES["npe"]: [_estimate(first[name], "raw_") for name in names]}
    extra["Truth"] = [first[name].get("truth") for name in names]
    columns |= {label: cells for label, cells in extra.items() if any(cell is not None for cell in cells)}
    rows = [[name, first[name]["unit"], *cells] for name, *cells in zip(names, *columns.values(), strict=True)]
    for key, name, unit, after in _DERIVED:
        derived = {label: _estimate(s.get("relation", {}).get(key, {})) for label, s in summaries.items()}
        if any(derived.values()):
            place = max((number for number, row in enumerate(rows, 1) if row[0] in after), default=0)
            rows.insert(place, [name, unit, *map(derived.get, columns)])
    header = ["Parameter", "Unit", *columns]
    summary = next(iter(summaries.values()))
    if totals := summary.get("systematics", {}).get("total"):
        header.append("Systematic error")
        errors = {name: Error(total) for name, total in totals.items()}
        rows = [[*row, errors.get(_IN_A_BUDGET.get(str(row[0]), row[0]))] for row in rows]
    return Table(header, rows, _meaning(summary) if "M_W" in first else "", equation)


def notation_of(summary: Json) -> Notation:
    """A result that does not say is of Cepheids."""
    relation = summary.get("relation", {})
    return Notation(
        *(relation.get(key, own) for key, own in zip(("band", "pivot_logP", "metallicity"), OF_CEPHEIDS, strict=True))
    )


def title_of(summary: Json) -> str:
    candle = summary.get("relation", {}).get("candle", CEPHEID.name)
    return "Distance ladder" if "ladder" in summary else f"{candle} calibration"


def magnitude_of(summary: Json) -> str:
    """In words, as far as the catalogue said."""
    if definition := summary.get("relation", {}).get("magnitude"):
        is_single = Magnitude.parse(definition).is_single_band
        return f"magnitudes in the {definition} band" if is_single else f"Wesenheit magnitudes {definition}"
    band = notation_of(summary).band
    return f"Wesenheit magnitudes{f' in {band}' if band else ''}, of unstated definition"


def _pivot_period(summary: Json) -> str:
    pivot = notation_of(summary).pivot
    return "P = 10 d" if pivot == 1 else with_minus_signs(f"log P = {pivot:g}")


def pivots_of(summary: Json) -> str:
    above_iron = summary.get("relation", {}).get("OH_minus_FeH", CEPHEID.metallicity.OH_minus_FeH)
    period = _pivot_period(summary)
    if notation_of(summary).metallicity == "[O/H]":
        return f"{period} and [O/H] = [Fe/H] + {above_iron:g} = 0"
    return with_minus_signs(f"{period} and [Fe/H] = {-above_iron:zg}")


def _meaning(summary: Json) -> str:
    unreddened = ", for an unreddened star" if summary.get("relation", {}).get("unreddened") else ""
    return f"For {magnitude_of(summary)}; zero-point at {pivots_of(summary)}{unreddened}."


def columns_of(catalogue: Catalogue) -> Table:
    rows: list[list[Cell]] = []
    for key, column in catalogue.columns.items():
        if column.dtype.kind == "f":
            values = column[~np.isnan(column)]
            span = np.quantile(values, [0, 0.5, 1]).tolist() if len(values) else [None] * 3
            rows.append([key, UNITS.get(key, ""), len(values), *span])
    return Table(["Column", "Unit", "Values", "Least", "Median", "Most"], rows)


def statistics(summary: Json, keys: tuple[str, ...] | None = None) -> Table:
    rows = dict(summary["parameters"])
    rows |= {
        name: summary["diagnostics"][name] for name in ("log_likelihood", "tarp") if name in summary["diagnostics"]
    }
    keys = keys or tuple(dict.fromkeys(key for row in rows.values() for key in row))
    return Table(["Quantity", *keys], [[name, *(row.get(key) for key in keys)] for name, row in rows.items()])


def reproduction(compared: Mapping[str, Mapping[str, Json]]) -> Table:
    rows: list[list[Cell]] = [
        [
            preset,
            name,
            _estimate(row, "published_"),
            _estimate(row),
            Sigmas(row["shift"]),
            _estimate(row, "one_pivot_"),
        ]
        for preset, parameters in compared.items()
        for name, row in parameters.items()
    ]
    return Table(["Model", "Parameter", "Published", "Ours, as published", "Difference in σ", "Ours, one pivot"], rows)


def robustness(summary: Json) -> Table:
    """Each variant's estimates, and its largest shift beside what chance allows, both in the result's σ."""
    names = list(summary["parameters"])[:4]
    rows: list[list[Cell]] = [
        ["As fitted", None, None, None, None, *(_estimate(summary["parameters"][n]) for n in names)]
    ]
    for label, variant in summary["variants"].items():
        found = {name: row for name, row in variant["parameters"].items() if row["shift"] is not None}
        worst = max(found, key=lambda name: abs(found[name]["significance"]), default=None)
        deciding = [worst, *(Sigmas(found[worst][key]) for key in ("shift", "chance"))] if worst else [None] * 3
        rows.append([label, *deciding, variant["stars"], *(_estimate(found.get(name, {})) for name in names)])
    worse = [label for label, variant in summary["variants"].items() if variant["kind"] == "extreme"]
    caption = f"These models are known to be worse, and are not counted: {'; '.join(worse)}." if worse else ""
    return Table(["Fit", "Moves most", "By σ", "Chance", "Stars", *names], rows, caption)


def budget(summary: Json) -> Table:
    """The shift that each choice counts for, and the total."""
    systematics = summary["systematics"]
    names = list(systematics["total"])
    rows: list[list[Cell]] = [
        [choice, *(shifts.get(name) for name in names)] for choice, shifts in systematics["shifts"].items()
    ]
    rows.append(["Total", *map(Error, systematics["total"].values())])
    return Table(["Choice", *map(shown_as, names)], rows, systematics["rule"])


def compared_names(summary: Json) -> list[str]:
    """Every coefficient of the results in a comparison, with the zero-point as it is quoted."""
    names = dict.fromkeys(name for row in summary["results"].values() for name in row["parameters"])
    if all(_IN_A_BUDGET[AT_SOLAR_IRON] in row["parameters"] for row in summary["results"].values()):
        names = {_IN_A_BUDGET[AT_SOLAR_IRON]: None} | {name: None for name in names if name != "M_W"}
    return list(names)


def shown_as(name: str) -> str:
    return AT_SOLAR_IRON if name == _IN_A_BUDGET[AT_SOLAR_IRON] else name


def side_by_side(summary: Json) -> Table:
    """A row for each result."""
    results = summary["results"]
    names = compared_names(summary)
    header = ["Result", "Magnitude", "Stars", *map(shown_as, names)]
    rows: list[list[Cell]] = [
        [label, row["magnitude"], row["stars"], *(_estimate(row["parameters"].get(name, {})) for name in names)]
        for label, row in results.items()
    ]
    if any("score" in row for row in results.values()):
        header.append("Score")
        rows = [[*cells, _estimate(row.get("score", {}))] for cells, row in zip(rows, results.values(), strict=True)]
    if not all(row["passed"] for row in results.values()):
        header.append("Own checks")
        for cells, row in zip(rows, results.values(), strict=True):
            cells.append("passed" if row["passed"] else "failed")
    units = {name: own["unit"] for row in results.values() for name, own in row["parameters"].items()}
    names_by_unit: dict[str, list[str]] = {}
    for name in (name for name in names if units[name]):
        names_by_unit.setdefault(units[name], []).append(shown_as(name))
    in_units = "; ".join(f"{', '.join(own)} in {unit}" for unit, own in names_by_unit.items())
    return Table(
        header,
        rows,
        f"Zero-points are at {_pivot_period(summary)}, and errors are statistical. Units: {in_units or 'none'}.",
    )


def headline(summary: Json) -> list[tuple[str, str]]:
    found = summary["diagnostics"]
    return [(words, cell_text(found[key])) for key, words in _HEADLINE.items() if key in found]


def aligned(table: Table) -> list[str]:
    cells = [table.header, *([cell_text(cell) for cell in row] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    words = [all(isinstance(row[i], str) for row in table.rows) for i in range(len(widths))]
    lines = [
        "  ".join(c.ljust(w) if left else c.rjust(w) for c, w, left in zip(row, widths, words, strict=True))
        for row in cells
    ]
    return [lines[0], "-" * len(lines[0]), *lines[1:]]


def _inert(cell: Cell) -> Cell:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return re.sub(r"^(?=[-=+@\t\r])", "'", cell) if isinstance(cell, str) else cell


def as_csv(table: Table, caveat: str = "") -> str:
    """Return the table as CSV, with two columns for an estimate, and any `caveat` in a last column of every row."""
    columns = []
    for name, *cells in zip(table.header, *table.rows, strict=True):
        if any(isinstance(cell, Estimate) for cell in cells):
            columns += [
                [f"{name} {part}", *(cell and getattr(cell, part) for cell in cells)] for part in ("mean", "sd")
            ]
        else:
            columns.append([name, *cells])
    if caveat:
        columns.append(["Verdict", *[caveat] * len(table.rows)])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_inert, row) for row in zip(*columns, strict=True))
    return text.getvalue()
