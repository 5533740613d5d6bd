"""Figures for a fit of the whole distance ladder."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cepheid_sbi.report.figures import style
from cepheid_sbi.report.figures.star_figures import measured_moduli
from cepheid_sbi.report.labels import plot_label, plot_text
from simulator.catalogue import Catalogue, stars_of
from simulator.components.distances import prepare_stars
from simulator.components.population import field_of, photometry_of
from simulator.model.description import Model
from simulator.physics import Values
from simulator.systems.fitted import FittedLadder
from simulator.systems.indicators import STARS, ladder_section
from validation.outcome import Json
from validation.published.hubble import PUBLISHED_H0

_MAX_ERROR_BARS = 500
_DIFFERENCE_LIMIT = 0.65  # half the range of the lower panels, in mag


class _ModulusPairs(NamedTuple):
    """Two estimates of the same distance moduli in mag, plotted as x (`below`) and y (`above`) for one rung."""

    label: str
    below: np.ndarray
    above: np.ndarray
    error: np.ndarray  # the error of above − below


def _anchor_moduli(
    catalogue: Catalogue, model: Model, values: Values, ladder: FittedLadder, name: str
) -> _ModulusPairs:
    """Return an anchor's geometric modulus and the inverse-variance weighted modulus of its stars."""
    if name in model.anchors:
        stars = prepare_stars(model, name, stars_of(catalogue, name))
        moduli, variance = photometry_of(model, name).modulus_at_face_value(values, stars)
    else:
        rows = (ladder.systems.system == name) & (ladder.systems.indicator == STARS)
        moduli = (ladder.magnitudes - ladder.systems.columns @ ladder.coefficients)[rows] + values[f"{name}.mu"]
        variance = ladder.systems.variance[rows]
    anchor = model.geometric[name]
    error = np.hypot(anchor.modulus_err or 0, np.sum(1 / variance) ** -0.5)
    return _ModulusPairs(name, *np.array([[anchor.modulus], [np.average(moduli, weights=1 / variance)], [error]]))


def _first_rung(catalogue: Catalogue, model: Model, values: Values, ladder: FittedLadder) -> list[_ModulusPairs]:
    parts = []
    for name in model.campaigns:
        field = field_of(model, name)
        stars = prepare_stars(model, name, stars_of(catalogue, name))
        modulus, error = measured_moduli(field, values, stars)
        parts.append(np.array([modulus, field.photometry.modulus_at_face_value(values, stars).mean, error]))
    milky_way = [_ModulusPairs("Milky Way", *np.hstack(parts))] if parts else []
    with_stars = [
        name for name in model.geometric if name in model.anchors or name in ladder.systems.indicators[STARS].system
    ]
    return milky_way + [_anchor_moduli(catalogue, model, values, ladder, name) for name in with_stars]


def _host_column(ladder: Json, kind: str, key: str) -> np.ndarray:
    # Results from before the key "calibrators" had no calibrator but the Cepheids.
    return np.array([(host.get(kind) or host[STARS])[key] for host in ladder["hosts"].values()])


def _third_rung(model: Model, values: Values, ladder: FittedLadder) -> list[_ModulusPairs]:
    """Return the moduli of each indicator's rows in the Hubble flow, from their redshifts and their magnitudes."""
    systems = ladder.systems
    by_redshift = systems.constant - 5 * np.log10(values["H0"])
    by_magnitude = by_redshift + ladder.measured - systems.columns @ ladder.coefficients
    tables = ladder_section(model).indicators
    return [
        _ModulusPairs(
            table.label if len(tables) > 1 else "Hubble flow",
            by_redshift[rows],
            by_magnitude[rows],
            systems.variance[rows] ** 0.5,
        )
        for key, table in tables.items()
        if (rows := systems.in_flow & (systems.indicator == key)).any()
    ]


def rungs(catalogue: Catalogue, model: Model, values: Values, ladder: Json) -> Figure:
    """Plot each rung's two estimates of the distance moduli against each other, with their differences below."""
    moduli = (_host_column(ladder, kind, "mean") for kind in ("calibrators", "supernovae"))
    hosts = _ModulusPairs("Hosts", next(moduli), next(moduli), _host_column(ladder, "residual", "sd"))
    fitted = FittedLadder(model, catalogue, values)
    alone = len(ladder_section(model).indicators) == 1
    groups_by_rung = {}
    if model.has_stars:
        groups_by_rung["geometry", "Cepheids"] = _first_rung(catalogue, model, values, fitted)
    if ladder["hosts"]:
        groups_by_rung["Cepheids" if alone else "calibrators", "supernovae"] = [hosts]
    groups_by_rung["redshift", "supernovae" if alone else "magnitude"] = _third_rung(model, values, fitted)
    figure, (tops, bottoms) = style.panels(2, len(groups_by_rung), style.PAGE, 3.5, sharex="col", height_ratios=[2, 1])
    number = 0
    for top, bottom, ((below, above), groups) in zip(tops, bottoms, groups_by_rung.items(), strict=True):
        for points in groups:
            count = len(points.below)
            marker_style = style.points(number, count)
            top.plot(points.below, points.above, label=plot_text(points.label), **marker_style)
            errors = points.error if count <= _MAX_ERROR_BARS else None
            bottom.errorbar(points.below, points.above - points.below, errors, elinewidth=0.4, **marker_style)
            number += 1
        top.plot(ends := top.get_xlim(), ends, color="black", linewidth=0.7, zorder=0)
        top.set(xlim=ends, ylabel=rf"$\mu$ by {above} [mag]")
        bottom.axhline(0, color="black", linewidth=0.7, zorder=0)
        bottom.set(xlabel=rf"$\mu$ by {below} [mag]")
        if groups:
            x, y = np.hstack([[group.below, group.above - group.below] for group in groups])
            style.hold_inside(bottom, x, y, ends, (-_DIFFERENCE_LIMIT, _DIFFERENCE_LIMIT))
            top.legend(loc="upper left", handletextpad=0.2)
    bottoms[0].set_ylabel("Difference [mag]")
    handles, labels = style.legend_of(*bottoms)
    if labels:
        figure.legend(handles, labels, loc="outside lower right")
    return figure


def hubble_constant(draws: np.ndarray) -> Figure:
    """Plot the posterior of H0 with published values for comparison."""
    figure, ((panel,),) = style.panels(1, 1, style.COLUMN, 2.6)
    panel.hist(draws, 40, density=True, histtype="stepfilled", color=style.colour(0), alpha=0.6, label="This fit")
    for number, (label, (mean, sd)) in enumerate(PUBLISHED_H0.items(), 1):
        H0 = mean + sd * np.linspace(-4, 4, 200)
        density = np.exp(-(((H0 - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
        panel.plot(H0, density, label=label, **style.line(number))
    panel.set(xlabel=plot_label("H0", "km/s/Mpc"), ylabel="Posterior density", ylim=(0, None))
    panel.legend()
    return figure


def _panel_of_galaxies(names: list[str], height: float = 2.6) -> tuple[Figure, Axes]:
    """Return a figure whose one panel has the galaxies along its x axis, and a line at zero."""
    figure, ((panel,),) = style.panels(1, 1, style.PAGE, height)
    panel.axhline(0, color="black", linewidth=0.7, zorder=0)
    panel.set_xticks(range(len(names)), list(map(plot_text, names)), rotation=90, fontsize=min(7, 350 / len(names)))
    panel.set_xlim(-1, len(names))
    return figure, panel


def host_residuals(ladder: Json) -> Figure:
    """Plot each host's supernova modulus minus its Cepheid modulus, from the nearest host to the farthest."""
    order = np.argsort(_host_column(ladder, "calibrators", "mean"))
    residual, error = (_host_column(ladder, "residual", key)[order] for key in ("mean", "sd"))
    figure, panel = _panel_of_galaxies(np.array(list(ladder["hosts"]))[order].tolist())
    panel.errorbar(range(len(order)), residual, error, elinewidth=0.7, **style.points(0, len(order)))
    others = "the others" if ladder.get("indicators") else "Cepheids"
    panel.set(ylabel=f"$\\mu$ by supernovae\n$-$ by {others} [mag]")
    return figure


def methods_by_galaxy(galaxies: Json, methods: list[str]) -> Figure:
    """Plot each method's modulus minus the galaxy's weighted mean, from the nearest galaxy to the farthest."""
    blank = {"mean": np.nan, "sd": np.nan}
    moduli, errors = (
        np.array([[by_method.get(method, blank)[key] for by_method in galaxies.values()] for method in methods])
        for key in ("mean", "sd")
    )
    mean = np.nansum(moduli / errors**2, axis=0) / np.nansum(errors**-2, axis=0)
    order = np.argsort(mean)
    figure, panel = _panel_of_galaxies(np.array(list(galaxies))[order].tolist(), 3.0)
    for number, method in enumerate(methods):
        x = np.arange(len(order)) + 0.6 * ((number + 0.5) / len(methods) - 0.5)
        y = (moduli[number] - mean)[order]
        marker_style = style.points(number, len(order))
        panel.errorbar(x, y, errors[number, order], elinewidth=0.6, label=plot_text(method), **marker_style)
    panel.set_ylabel("$\\mu$ $-$ the galaxy's mean [mag]")
    figure.legend(loc="outside upper center", ncols=min(len(methods), 5))
    return figure


def correlations(covariance: np.ndarray) -> Figure:
    """Plot the correlation matrix of the galaxies' moduli."""
    figure, ((panel,),) = style.panels(1, 1, style.COLUMN, 2.8)
    sd = np.sqrt(np.diag(covariance))
    image = panel.imshow(covariance / np.outer(sd, sd), vmin=0, vmax=1, extent=(0.5, len(sd) + 0.5, len(sd) + 0.5, 0.5))
    figure.colorbar(image, label="Correlation of the moduli")
    panel.set(xlabel="Row of the table", ylabel="Row of the table")
    return figure


def hubble_constant_by_variant(fitted: Json, variants: Json) -> Figure:
    """Plot H0 in each variant of a robustness check. A grey band is the result's own 68% interval."""
    figure, ((panel,),) = style.panels(1, 1, style.PAGE * 0.7, 0.16 * len(variants) + 0.7)
    panel.axvspan(
        fitted["mean"] - fitted["sd"], fitted["mean"] + fitted["sd"], color=style.GREY, alpha=0.25, linewidth=0
    )
    panel.axvline(fitted["mean"], color="black", linewidth=0.6)
    means, sds = np.array([[one["parameters"]["H0"][key] for key in ("mean", "sd")] for one in variants.values()]).T
    panel.errorbar(means, range(len(variants)), xerr=sds, elinewidth=0.8, **style.points(0, 1))
    panel.set_yticks(range(len(variants)), [plot_text(label) for label in variants])
    panel.set(xlabel=plot_label("H0", "km/s/Mpc"), ylim=(len(variants) - 0.5, -0.5))
    return figure
