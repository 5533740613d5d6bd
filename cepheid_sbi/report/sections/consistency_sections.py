"""Report sections on the internal consistency of a sample."""

from collections.abc import Iterator

from cepheid_sbi.report import tables
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.verdict import HOW_TO_ADD
from validation.of_fits.consistency.verdict import suggested_lines
from validation.outcome import Json

_MAX_COEFFICIENTS = 4  # in the table of halves


def _error_table(consistency: Json) -> tables.Table:
    rows: list[list[tables.Cell]] = [
        [
            tables.shown_as(name),
            *(tables.Error(errors[key]) for key in ("statistical", "systematic", "total")),
            errors["source"],
        ]
        for name, errors in consistency["errors"].items()
    ]
    return tables.Table(["Coefficient", "Statistical", "Systematic", "Total", "Source of the systematic"], rows)


def _halves_table(consistency: Json) -> tables.Table:
    names = list(consistency["errors"])[:_MAX_COEFFICIENTS]
    rows: list[list[tables.Cell]] = []
    for label, half in consistency["halves"].items():
        estimates = [
            tables.Estimate(half["parameters"][name]["mean"], half["parameters"][name]["sd"]) for name in names
        ]
        rows.append([label, half["stars"], *estimates, half["p_value"]])
    return tables.Table(["Half", "Stars", *names, "p"], rows)


def _missing_terms_table(consistency: Json) -> tables.Table:
    rows: list[list[tables.Cell]] = [
        [label, term["p_value"], f"{term['removes']:.0%}" if "removes" in term else ""]
        for label, term in consistency["terms"].items()
    ]
    return tables.Table(["Term", "p", "Share of the conflict that it removes"], rows)


def sections_for(summary: Json) -> Iterator[Section]:
    """Yield the sections on the total errors, the halves of the sample and the terms that the model lacks."""
    if not (consistency := summary.get("consistency")):
        return
    yield Section("Conflicts in the sample", consistency["rule"], _error_table(consistency))
    if consistency["halves"]:
        text = (
            "Each row gives the coefficients of one half of the sample, in a fit where the other half has separate "
            "coefficients. The two halves share the scatter, the outlier model, the additional terms and the spatially "
            "correlated parallax errors. p is the p-value for equal coefficients in the two halves."
        )
        yield Section("Halves of the sample", text, _halves_table(consistency), folded=not consistency["conflict"])
    if consistency["terms"]:
        text = "Each term was added to the model in turn. p is the p-value for the term's coefficients being zero."
        lines = suggested_lines(consistency)
        yield Section(
            "Terms that the model lacks",
            f"{text} {HOW_TO_ADD}" if lines else text,
            _missing_terms_table(consistency),
            commands="\n".join(lines),
            folded=not lines,
        )
