"""Figures for a fit of the whole distance ladder."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from cepheid_sbi.report.figures import style
from cepheid_sbi.report.figures.star_figures import measured_moduli
from cepheid_sbi.report.labels import plot_label, plot_text
from simulator.catalogue import Catalogue, stars_of
from simulator.components.photometry import prepare_stars
from simulator.components.population import field_of, relation_in_the_ladder, relation_of
from simulator.ladder.rungs import GROUND, ladder_section, supernovae_of
from simulator.model.description import Model
from simulator.model.ladder import GROUND_OFFSET
from simulator.physics import Values
from simulator.supernovae import modulus_at_unit_H0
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


def _anchor_moduli(catalogue: Catalogue, model: Model, values: Values, name: str) -> _ModulusPairs:
    """Return an anchor's geometric modulus and the inverse-variance weighted modulus of its stars."""
    stars = stars_of(catalogue, name)
    if name in model.anchors:
        absolute = relation_of(model, name).at_face_value(values, prepare_stars(model, name, stars))
    else:
        absolute = relation_in_the_ladder(model).at(values, stars, stars)
        absolute += values.get(GROUND_OFFSET, 0.0) * (stars.get(GROUND, 0.0) == 1)
    weights = stars["mW_err"] ** -2
    anchor = model.geometric[name]
    error = np.hypot(anchor.modulus_err or 0, weights.sum() ** -0.5)
    return _ModulusPairs(
        name, *np.array([[anchor.modulus], [np.average(stars["mW"] - absolute, weights=weights)], [error]])
    )


def _first_rung(catalogue: Catalogue, model: Model, values: Values) -> list[_ModulusPairs]:
    parts = []
    for name in model.campaigns:
        field = field_of(model, name)
        stars = prepare_stars(model, name, stars_of(catalogue, name))
        modulus, error = measured_moduli(field, values, stars)
        parts.append(np.array([modulus, stars["mW"] - field.relation.at_face_value(values, stars), error]))
    milky_way = [_ModulusPairs("Milky Way", *np.hstack(parts))] if parts else []
    return milky_way + [_anchor_moduli(catalogue, model, values, name) for name in model.geometric]


def _host_column(ladder: Json, kind: str, key: str) -> np.ndarray:
    return np.array([host[kind][key] for host in ladder["hosts"].values()])


def _third_rung(catalogue: Catalogue, model: Model, values: Values) -> _ModulusPairs:
    flow = supernovae_of(catalogue).select(supernovae_of(catalogue).in_flow)
    table = ladder_section(model)
    by_redshift = modulus_at_unit_H0(flow["z"], table.q0, table.j0) - 5 * np.log10(values["H0"])
    return _ModulusPairs("Hubble flow", by_redshift, flow["mB"] - values["M_B"], flow["mB_err"])


def rungs(catalogue: Catalogue, model: Model, values: Values, ladder: Json) -> Figure:
    """Plot each rung's two estimates of the distance moduli against each other, with their differences below."""
    moduli = (_host_column(ladder, kind, "mean") for kind in ("cepheids", "supernovae"))
    hosts = _ModulusPairs("Hosts", next(moduli), next(moduli), _host_column(ladder, "residual", "sd"))
    groups_by_rung = {
        ("geometry", "Cepheids"): _first_rung(catalogue, model, values),
        ("Cepheids", "supernovae"): [hosts],
        ("redshift", "supernovae"): [_third_rung(catalogue, model, values)],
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
    order = np.argsort(_host_column(ladder, "cepheids", "mean"))
    residual, error = (_host_column(ladder, "residual", key)[order] for key in ("mean", "sd"))
    figure, ((panel,),) = style.panels(1, 1, style.PAGE, 2.6)
    panel.errorbar(range(len(order)), residual, error, elinewidth=0.7, **style.points(0, len(order)))
    panel.axhline(0, color="black", linewidth=0.7, zorder=0)
    names = [plot_text(name) for name in np.array(list(ladder["hosts"]))[order]]
    panel.set_xticks(range(len(order)), names, rotation=90, fontsize=min(7, 350 / len(order)))
    panel.set(xlim=(-1, len(order)), ylabel=r"$\mu$ by supernovae $-$ by Cepheids [mag]")
    return figure
