"""Report sections for a fit of the whole distance ladder."""

from collections.abc import Iterator

from cepheid_sbi.records import Fitted
from cepheid_sbi.report import host_moduli, tables
from cepheid_sbi.report.figures import ladder_figures
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.sections import supernova_sections
from simulator.physics import Values
from validation.outcome import Json


def _estimate(statistics: Json | None) -> tables.Estimate | None:
    return None if statistics is None else tables.Estimate(statistics["mean"], statistics["sd"])


def _budget_table(summary: Json) -> tables.Table:
    H0 = summary["parameters"]["H0"]
    errors = summary["ladder"]["budget"] | {"All, in quadrature": H0["sd"]}
    if systematic := summary.get("systematics", {}).get("total", {}).get("H0"):
        errors["Systematic, not included"] = systematic
    rows: list[list[tables.Cell]] = [
        [rung, tables.Error(error), f"{error / H0['mean']:.2%}"] for rung, error in errors.items()
    ]
    return tables.Table(["Rung", "Error of H0 [km/s/Mpc]", "Relative"], rows)


def _host_table(summary: Json) -> tables.Table:
    hosts = summary["ladder"]["hosts"]
    kinds = ["cepheids", *summary["ladder"].get("indicators", ()), "supernovae"]
    kinds = [kind for kind in kinds if any(kind in host for host in hosts.values())]
    counted = {
        kind: label for kind, label in (("cepheids", "Cepheids"), ("supernovae", "Light curves")) if kind in kinds
    }
    rows: list[list[tables.Cell]] = []
    for name, host in hosts.items():
        counts = [host.get(kind, {}).get("count", 0) for kind in counted]
        estimates = [*map(host.get, kinds), host["residual"], summary["parameters"].get(f"{name}.mu")]
        rows.append([name, *counts, *map(_estimate, estimates)])
    by_kind = [f"By {kind.replace('_', ' ').replace('cepheids', 'Cepheids')}" for kind in kinds]
    return tables.Table(["Host", *counted.values(), *by_kind, "Residual", "Fitted"], rows)


def _method_sections(summary: Json) -> Iterator[Section]:
    """Yield the comparison of the methods behind the published moduli, as a whole and galaxy by galaxy."""
    compared = summary["diagnostics"].get("methods", {})
    if offsets := compared.get("offsets"):
        yield Section(
            "Agreement of the methods",
            "Each offset is how much larger one method's moduli are than those of all the others, in mag. Its error "
            "includes those of the calibrations and the anchors. It is from least squares on the upper rungs, without "
            "any Milky Way stars. A method whose offset is fitted is not listed.",
            tables.Table(
                ["Method", "Offset", "In σ"],
                [[label, _estimate(row), tables.Sigmas(row["significance"])] for label, row in offsets.items()],
            ),
        )
    if galaxies := compared.get("galaxies"):
        methods = list(dict.fromkeys(method for by_method in galaxies.values() for method in by_method))
        rows: list[list[tables.Cell]] = [
            [name, *(_estimate(by_method.get(method)) for method in methods)] for name, by_method in galaxies.items()
        ]
        yield Section(
            "The methods, galaxy by galaxy",
            "These are the moduli of the galaxies that have several methods, in mag, before any offset is removed. The "
            "errors include that of each method's calibration, which its galaxies share, but not the anchor's.",
            tables.Table(["Galaxy", *methods], rows),
            {"methods": lambda: ladder_figures.methods_by_galaxy(galaxies, methods)},
            folded=True,
        )


def sections_for(result: Fitted, values: Values) -> Iterator[Section]:
    """Yield the sections on H0, the three rungs and the hosts, or nothing if the result has no ladder."""
    summary = result.summary
    if (ladder := summary.get("ladder")) is None:
        return
    if "budget" in ladder:
        yield Section(
            "The Hubble constant",
            "Each row gives the error in H0 that one rung adds, in quadrature, to the rungs below it. The command "
            "validate robustness estimates the systematic error from the selection of the hosts.",
            _budget_table(summary),
            {"H0": lambda: ladder_figures.hubble_constant(result.draws["H0"])},
        )
    yield Section(
        "The three rungs" if result.model.has_stars else "The rungs",
        f"Distance moduli are evaluated at the posterior mean, where χ² is {ladder['chi_squared']:,.1f} for "
        f"{ladder['degrees_of_freedom']:,} degrees of freedom{' beyond the Milky Way' * result.model.has_stars}.",
        figures={"ladder": lambda: ladder_figures.rungs(result.catalogue, result.model, values, ladder)},
    )
    if ladder["hosts"]:
        yield Section(
            "The hosts",
            "Each residual is a host's distance modulus from its supernovae minus that from its other indicators, in "
            "mag. If the hosts were selected on either modulus, the mean residual is not expected to be zero. Only the "
            "fitted modulus includes the calibration's error and the selection effect.",
            _host_table(summary),
            {"hosts": lambda: ladder_figures.host_residuals(ladder)},
            folded=True,
        )
    yield from supernova_sections.sections_for(result, values)
    yield from _method_sections(summary)
    if moduli := host_moduli.HostModuli.of(result):
        yield Section(
            "The galaxies' moduli",
            f"{host_moduli.MEANING} The files {host_moduli.STEM}* have this table and the covariance.",
            moduli.table(),
            {"moduli": lambda: ladder_figures.correlations(moduli.covariance)},
            file=host_moduli.STEM,
            folded=True,
        )
