"""Figures for a fit of the whole distance ladder."""

from typing import NamedTuple

import numpy as np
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
    return milky_way + [_anchor_moduli(catalogue, model, values, ladder, name) for name in model.geometric]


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
    groups_by_rung = {
        ("geometry", "Cepheids"): _first_rung(catalogue, model, values, fitted),
        ("Cepheids" if alone else "calibrators", "supernovae"): [hosts],
        ("redshift", "supernovae" if alone else "magnitude"): _third_rung(model, values, fitted),
    }
    figure, (tops, bottoms) = style.panels(2, 3, style.PAGE, 3.5, sharex="col", height_ratios=[2, 1])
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


def host_residuals(ladder: Json) -> Figure:
    """Plot each host's supernova modulus minus its Cepheid modulus, from the nearest host to the farthest."""
    order = np.argsort(_host_column(ladder, "calibrators", "mean"))
    residual, error = (_host_column(ladder, "residual", key)[order] for key in ("mean", "sd"))
    figure, ((panel,),) = style.panels(1, 1, style.PAGE, 2.6)
    panel.errorbar(range(len(order)), residual, error, elinewidth=0.7, **style.points(0, len(order)))
    panel.axhline(0, color="black", linewidth=0.7, zorder=0)
    names = [plot_text(name) for name in np.array(list(ladder["hosts"]))[order]]
    panel.set_xticks(range(len(order)), names, rotation=90, fontsize=min(7, 350 / len(order)))
    others = "the others" if ladder.get("indicators") else "Cepheids"
    panel.set(xlim=(-1, len(order)), ylabel=f"$\\mu$ by supernovae\n$-$ by {others} [mag]")
    return figure
