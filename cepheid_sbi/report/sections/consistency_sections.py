"""The sections of a result's page on whether its sample agrees with itself."""

from collections.abc import Iterator

from cepheid_sbi.report import tables
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.verdict import HOW_TO_ADD
from validation.of_fits.consistency.verdict import suggested_lines
from validation.outcome import Json

_MOST_COEFFICIENTS = 4  # in the table of halves


def _errors(consistency: Json) -> tables.Table:
    rows: list[list[tables.Cell]] = [
        [
            tables.shown_as(name),
            *(tables.Error(own[key]) for key in ("statistical", "systematic", "total")),
            own["source"],
        ]
        for name, own in consistency["errors"].items()
    ]
    return tables.Table(["Coefficient", "Statistical", "Systematic", "Total", "Set by"], rows)


def _halves(consistency: Json) -> tables.Table:
    names = list(consistency["errors"])[:_MOST_COEFFICIENTS]
    rows: list[list[tables.Cell]] = []
    for label, half in consistency["halves"].items():
        estimates = [
            tables.Estimate(half["parameters"][name]["mean"], half["parameters"][name]["sd"]) for name in names
        ]
        rows.append([label, half["stars"], *estimates, half["p_value"]])
    return tables.Table(["Half", "Stars", *names, "p"], rows)


def _missing_terms(consistency: Json) -> tables.Table:
    rows: list[list[tables.Cell]] = [
        [label, term["p_value"], f"{term['removes']:.0%}" if "removes" in term else ""]
        for label, term in consistency["terms"].items()
    ]
    return tables.Table(["Term", "p", "Share of the conflict that it removes"], rows)


def of_consistency(summary: Json) -> Iterator[Section]:
    if not (consistency := summary.get("consistency")):
        return
    yield Section("Conflicts in the sample", consistency["rule"], _errors(consistency))
    if consistency["halves"]:
        text = (
            "In each row the other half has coefficients of its own. The two halves share the scatter, the outliers, "
            "the further terms and the errors on the sky. p is the p-value for equal coefficients."
        )
        yield Section("Halves of the sample", text, _halves(consistency), folded=not consistency["conflict"])
    if consistency["terms"]:
        text = "Each was added to the model in turn. p is the p-value for coefficients of zero."
        lines = suggested_lines(consistency)
        yield Section(
            "Terms that the model lacks",
            f"{text} {HOW_TO_ADD}" if lines else text,
            _missing_terms(consistency),
            commands="\n".join(lines),
            folded=not lines,
        )
