"""Tables of results, as text, LaTeX and CSV."""

import csv
import io
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cepheid_sbi.records import ENGINE_NAMES
from cepheid_sbi.report.labels import AT_SOLAR_IRON, CEPHEID_NOTATION, Notation, with_minus_signs
from simulator.catalogue import UNITS, Catalogue, tables_of
from simulator.magnitude import Magnitude
from simulator.measurements import TEXT
from simulator.model.bands import RELATION
from simulator.model.candles import CEPHEID
from simulator.model.schema import SHARED
from simulator.model.terms.reddening import CURVATURE, LEAK
from simulator.support.formulas import factor
from simulator.support.galaxy_names import OVERTONE_SUFFIX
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


# The key in a summary's "relation", the row's name and unit, and the rows after which it is inserted.
_DERIVED = (
    ("M_W_at_FeH_0", AT_SOLAR_IRON, "mag", SHARED),
    ("preferred_coefficient", "Preferred Wesenheit coefficient", "", (*SHARED, LEAK, CURVATURE)),
)
_POPULATION_SUFFIXES = (
    ".mu",
    ".photometric_offset",
    ".parallax_offset",
    ".sigma_int",
    ".depth",
    ".f_OH",
    ".mu_EBV",
    ".R_V",
)
_OF_BANDS = re.compile(
    r"(M|b|Z|R|R_factor|curvature_factor|floor)\[[\w-]+\]|strip_(grey|1O|scatter)|R_V_shape"
)  # left out of the main table
_SUMMARY_KEYS = {AT_SOLAR_IRON: "M_W_at_FeH_0"}


def _decimals_of(error: float) -> int:
    """Return the number of decimals that shows `error` to two significant figures."""
    return min(max(1 - math.floor(math.log10(error)), 0), 12) if error > 0 else 3


class Error(float):
    """An uncertainty that has a cell to itself, and is shown to two significant figures."""


class Sigmas(float):
    """A shift in units of a standard deviation, which is shown to two decimals."""


class Estimate(NamedTuple):
    mean: float
    sd: float
    printed: str = ""  # the text as its source printed it, which overrides the rounding here

    def __str__(self) -> str:
        """Return "mean ± sd", rounded to two significant figures of the sd."""
        decimals = _decimals_of(self.sd)
        return self.printed or f"{self.mean:.{decimals}f} ± {self.sd:.{decimals}f}"


Cell = str | float | Estimate | None


class Equation(NamedTuple):
    """The fitted relation as text. M is the sum of the `summands`, and `meanings` define the symbols."""

    summands: list[str]
    meanings: list[str]
    headline: str = ""
    advice: str = ""  # for the author, and not to be typeset in a paper

    def __str__(self) -> str:
        return "M = " + " + ".join(self.summands) if self.summands else ""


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


def _estimate(entry: Json, prefix: str = "") -> Estimate | None:
    mean = entry.get(f"{prefix}mean")
    sd = entry.get(f"{prefix}sd")
    return None if mean is None or sd is None else Estimate(mean, sd, entry.get(f"{prefix}text", ""))


def posteriors(summaries: Mapping[str, Json], equation: Equation | None = None) -> Table:
    """Return a table of the relation's parameters, moduli, offsets and scatters, with a column for each result."""
    first = next(iter(summaries.values()))["parameters"]
    user_parameters = next(iter(summaries.values())).get("users_parameters", ())
    ladder = next(iter(summaries.values())).get("ladder", {})
    host_moduli = {f"{name}.mu" for name in ladder.get("galaxies" if ladder.get("indicators") else "hosts", ())}
    names = [
        name for name in first if "." not in name or name.endswith(_POPULATION_SUFFIXES) or name in user_parameters
    ]
    if "bands" in next(iter(summaries.values())).get("relation", {}):
        names = [name for name in names if not _OF_BANDS.fullmatch(name)]
    names = [name for name in names if name not in host_moduli] or list(first)
    columns: dict[str, list[Cell]]
    columns = {label: [_estimate(s["parameters"].get(name, {})) for name in names] for label, s in summaries.items()}
    extra: dict[str, list[Cell]] = {ENGINE_NAMES["npe"]: [_estimate(first[name], "raw_") for name in names]}
    extra["Truth"] = [first[name].get("truth") for name in names]
    columns |= {label: cells for label, cells in extra.items() if any(cell is not None for cell in cells)}
    rows = [[name, first[name]["unit"], *cells] for name, *cells in zip(names, *columns.values(), strict=True)]
    for key, name, unit, after in _DERIVED:
        derived = {label: _estimate(s.get("relation", {}).get(key, {})) for label, s in summaries.items()}
        if any(derived.values()):
            position = max((number for number, row in enumerate(rows, 1) if row[0] in after), default=0)
            rows.insert(position, [name, unit, *map(derived.get, columns)])
    header = ["Parameter", "Unit", *columns]
    summary = next(iter(summaries.values()))
    if totals := summary.get("systematics", {}).get("total"):
        header.append("Systematic error")
        errors = {name: Error(total) for name, total in totals.items()}
        rows = [[*row, errors.get(_SUMMARY_KEYS.get(str(row[0]), row[0]))] for row in rows]
    return Table(header, rows, _zero_point_caption(summary) if "M_W" in first else "", equation)


def bands(summary: Json) -> list[Table]:
    """Return the table of every band's relation and extinction, if the summary is of a fit of several bands."""
    if not (wavelengths := summary.get("relation", {}).get("bands")):
        return []
    keys = {"M": "M", "b": "b", "Z": "Z", "R": "A / E(B−V)", "floor": "Error floor"}
    rows: list[list[Cell]] = [
        [band, at, *(_estimate(summary["parameters"].get(f"{key}[{band}]", {})) for key in keys)]
        for band, at in sorted(wavelengths.items(), key=lambda item: item[1])
    ]
    notation = notation_of(summary)
    scale = f"({notation.metallicity})" if " " in notation.metallicity else notation.metallicity
    relation = f"M + b {factor('log P', notation.pivot)} + Z {scale}"
    caption = f"An unreddened star's absolute magnitude is {relation}, and M is at {pivots_of(summary)}."
    if any(name.endswith(OVERTONE_SUFFIX) for name in summary["stars"]):
        caption += " These are the relations of the fundamental mode."
    caption += " A / E(B−V) is for a small reddening. A blank is a value that the model fixes."
    totals = summary.get("systematics", {}).get("total", {})
    if errors := [f"±{cell_text(Error(totals[name]))} in {key}" for key, name in RELATION.items() if totals.get(name)]:
        caption += f" All bands share a systematic error of {', '.join(errors)}."
    return [Table(["Band", "λ [µm]", *keys.values()], rows, caption)]


def notation_of(summary: Json) -> Notation:
    """Return the notation that a summary records, with the Cepheids' as the default."""
    relation = summary.get("relation", {})
    return Notation(
        *(
            relation.get(key, default)
            for key, default in zip(("band", "pivot_logP", "metallicity"), CEPHEID_NOTATION, strict=True)
        )
    )


def title_of(summary: Json) -> str:
    candle = summary.get("relation", {}).get("candle", CEPHEID.name)
    return "Distance ladder" if "ladder" in summary else f"{candle} calibration"


def magnitude_of(summary: Json) -> str:
    """Describe the result's magnitude in words, as far as the catalogue defined it."""
    if definition := summary.get("relation", {}).get("magnitude"):
        is_single = Magnitude.parse(definition).is_single_band
        return f"magnitudes in the {definition} band" if is_single else f"Wesenheit magnitudes {definition}"
    band = notation_of(summary).band
    return f"Wesenheit magnitudes{f' in {band}' if band else ''}, of unstated definition"


def _pivot_period(summary: Json) -> str:
    pivot = notation_of(summary).pivot
    return "P = 10 d" if pivot == 1 else with_minus_signs(f"log P = {pivot:g}")


def pivots_of(summary: Json) -> str:
    """Describe the period and the metallicity at which the zero-point is defined."""
    OH_minus_FeH = summary.get("relation", {}).get("OH_minus_FeH", CEPHEID.metallicity.OH_minus_FeH)
    period = _pivot_period(summary)
    if notation_of(summary).metallicity == "[O/H]":
        return f"{period} and [O/H] = [Fe/H] + {OH_minus_FeH:g} = 0"
    return with_minus_signs(f"{period} and [Fe/H] = {-OH_minus_FeH:zg}")


def _zero_point_caption(summary: Json) -> str:
    unreddened = ", for an unreddened star" if summary.get("relation", {}).get("unreddened") else ""
    return f"For {magnitude_of(summary)}; zero-point at {pivots_of(summary)}{unreddened}."


def columns_of(catalogue: Catalogue) -> Table:
    """Return a table of the count, minimum, median and maximum of each numeric column of a catalogue."""
    rows: list[list[Cell]] = []
    for key, column in catalogue.columns.items():
        if column.dtype.kind == "f":
            values = column[~np.isnan(column)]
            span = np.quantile(values, [0, 0.5, 1]).tolist() if len(values) else [None] * 3
            rows.append([key, UNITS.get(key, ""), len(values), *span])
    return Table(["Column", "Unit", "Values", "Minimum", "Median", "Maximum"], rows)


def contents_of(catalogue: Catalogue) -> list[str]:
    """Return lines of text that summarise the columns of a catalogue's stars, and of each of its tables."""
    lines = [*aligned(columns_of(catalogue)), ""] if len(catalogue) else []
    for key, table in tables_of(catalogue).items():
        lines += [f"{key.capitalize()}:", *aligned(columns_of(Catalogue(table.columns)))]
        for label in (label for label in TEXT if label in table.columns and label not in ("name", "host")):
            lines.append(f"{label.capitalize()}s: {', '.join(filter(None, dict.fromkeys(table[label]))) or 'none'}.")
        lines.append("")
    return lines


def statistics(summary: Json, keys: tuple[str, ...] | None = None) -> Table:
    """Return a table of the summary statistics `keys` (by default, all) for each parameter or test quantity."""
    rows = dict(summary["parameters"])
    rows |= {
        name: summary["diagnostics"][name] for name in ("log_likelihood", "tarp") if name in summary["diagnostics"]
    }
    keys = keys or tuple(dict.fromkeys(key for row in rows.values() for key in row))
    return Table(["Quantity", *keys], [[name, *(row.get(key) for key in keys)] for name, row in rows.items()])


def reproduction(compared: Mapping[str, Mapping[str, Json]]) -> Table:
    """Return a table that compares the paper's published estimates with the reproduced ones."""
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
    """Return a table of each variant's estimates and its most significant shift.

    The shift, and the shift expected by chance, are in units of the result's posterior standard deviation.
    """
    names = list(summary["parameters"])[:4]
    rows: list[list[Cell]] = [
        ["As fitted", None, None, None, None, *(_estimate(summary["parameters"][n]) for n in names)]
    ]
    for label, variant in summary["variants"].items():
        shifts = {name: row for name, row in variant["parameters"].items() if row["shift"] is not None}
        worst = max(shifts, key=lambda name: abs(shifts[name]["significance"]), default=None)
        worst_cells = [worst, *(Sigmas(shifts[worst][key]) for key in ("shift", "chance"))] if worst else [None] * 3
        rows.append([label, *worst_cells, variant["stars"], *(_estimate(shifts.get(name, {})) for name in names)])
    uncounted = [label for label, variant in summary["variants"].items() if variant["kind"] == "extreme"]
    caption = f"These models are known to be worse, and are not counted: {'; '.join(uncounted)}." if uncounted else ""
    header = ["Fit", "Moves most", "By σ", "Chance", "Stars", *names]
    if not any(variant["stars"] for variant in summary["variants"].values()):
        for row in (header, *rows):
            del row[4]
    return Table(header, rows, caption)


def budget(summary: Json) -> Table:
    """Return the systematic error budget: the shift that each analysis choice contributes, and the total."""
    systematics = summary["systematics"]
    names = list(systematics["total"])
    rows: list[list[Cell]] = [
        [choice, *(shifts.get(name) for name in names)] for choice, shifts in systematics["shifts"].items()
    ]
    rows.append(["Total", *map(Error, systematics["total"].values())])
    return Table(["Choice", *map(shown_as, names)], rows, systematics["rule"])


def compared_names(summary: Json) -> list[str]:
    """Return the coefficients of the compared results, using the zero-point at [Fe/H] = 0 if all results have it."""
    names = dict.fromkeys(name for row in summary["results"].values() for name in row["parameters"])
    if all(_SUMMARY_KEYS[AT_SOLAR_IRON] in row["parameters"] for row in summary["results"].values()):
        names = {_SUMMARY_KEYS[AT_SOLAR_IRON]: None} | {name: None for name in names if name != "M_W"}
    return list(names)


def shown_as(name: str) -> str:
    """Return the name under which a summary's parameter is displayed."""
    return AT_SOLAR_IRON if name == _SUMMARY_KEYS[AT_SOLAR_IRON] else name


def side_by_side(summary: Json) -> Table:
    """Return a table that compares several results, with a row for each."""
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
    units = {name: estimate["unit"] for row in results.values() for name, estimate in row["parameters"].items()}
    names_by_unit: dict[str, list[str]] = {}
    for name in (name for name in names if units[name]):
        names_by_unit.setdefault(units[name], []).append(shown_as(name))
    in_units = "; ".join(f"{', '.join(shown_names)} in {unit}" for unit, shown_names in names_by_unit.items())
    return Table(
        header,
        rows,
        f"Zero-points are at {_pivot_period(summary)}, and errors are statistical. Units: {in_units or 'none'}.",
    )


def headline(summary: Json) -> list[tuple[str, str]]:
    """Return (label, value) for each of the main diagnostics that the summary has."""
    diagnostics = summary["diagnostics"]
    return [(label, cell_text(diagnostics[key])) for key, label in _HEADLINE.items() if key in diagnostics]


def aligned(table: Table) -> list[str]:
    """Return a table as lines of fixed-width text."""
    cells = [table.header, *([cell_text(cell) for cell in row] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    is_text = [all(isinstance(row[i], str) for row in table.rows) for i in range(len(widths))]
    lines = [
        "  ".join(c.ljust(w) if left else c.rjust(w) for c, w, left in zip(row, widths, is_text, strict=True))
        for row in cells
    ]
    return [lines[0], "-" * len(lines[0]), *lines[1:]]


def _escape_formula(cell: Cell) -> Cell:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula."""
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
    csv.writer(text, lineterminator="\n").writerows(map(_escape_formula, row) for row in zip(*columns, strict=True))
    return text.getvalue()
