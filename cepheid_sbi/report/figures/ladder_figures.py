"""Figures of a whole ladder."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from cepheid_sbi.report.figures import style
from cepheid_sbi.report.figures.star_figures import measured_moduli
from cepheid_sbi.report.labels import plot_label, plot_text
from simulator.catalogue import Catalogue, stars_of
from simulator.components.photometry import in_context
from simulator.components.population import field_of, relation_in_the_ladder, relation_of
from simulator.ladder.rungs import GROUND, supernovae_of, table_of
from simulator.model.description import Model
from simulator.model.ladder import GROUND_OFFSET
from simulator.physics import Values
from simulator.supernovae import modulus_at_unit_H0
from validation.outcome import Json
from validation.published.hubble import H0_ELSEWHERE

_MOST_BARS = 500
_REACH = 0.65  # of the differences' axis, in mag


class Points(NamedTuple):
    """Moduli by the rung below and by this one, in mag."""

    label: str
    below: np.ndarray
    above: np.ndarray
    error: np.ndarray  # of their difference


def _anchor(catalogue: Catalogue, model: Model, values: Values, name: str) -> Points:
    stars = stars_of(catalogue, name)
    if name in model.anchors:
        absolute = relation_of(model, name).at_face_value(values, in_context(model, name, stars))
    else:
        absolute = relation_in_the_ladder(model).at(values, stars, stars)
        absolute += values.get(GROUND_OFFSET, 0.0) * (stars.get(GROUND, 0.0) == 1)
    weights = stars["mW_err"] ** -2
    anchor = model.geometric[name]
    error = np.hypot(anchor.modulus_err or 0, weights.sum() ** -0.5)
    return Points(name, *np.array([[anchor.modulus], [np.average(stars["mW"] - absolute, weights=weights)], [error]]))


def _first_rung(catalogue: Catalogue, model: Model, values: Values) -> list[Points]:
    parts = []
    for name in model.campaigns:
        field = field_of(model, name)
        stars = in_context(model, name, stars_of(catalogue, name))
        modulus, error = measured_moduli(field, values, stars)
        parts.append(np.array([modulus, stars["mW"] - field.relation.at_face_value(values, stars), error]))
    of_stars = [Points("Milky Way", *np.hstack(parts))] if parts else []
    return of_stars + [_anchor(catalogue, model, values, name) for name in model.geometric]


def _of_hosts(ladder: Json, kind: str, key: str) -> np.ndarray:
    return np.array([host[kind][key] for host in ladder["hosts"].values()])


def _third_rung(catalogue: Catalogue, model: Model, values: Values) -> Points:
    flow = supernovae_of(catalogue).select(supernovae_of(catalogue).in_flow)
    table = table_of(model)
    by_redshift = modulus_at_unit_H0(flow["z"], table.q0, table.j0) - 5 * np.log10(values["H0"])
    return Points("Hubble flow", by_redshift, flow["mB"] - values["M_B"], flow["mB_err"])


def rungs(catalogue: Catalogue, model: Model, values: Values, ladder: Json) -> Figure:
    """Each rung's two measures of distance against each other, and their differences."""
    moduli = (_of_hosts(ladder, kind, "mean") for kind in ("cepheids", "supernovae"))
    hosts = Points("Hosts", next(moduli), next(moduli), _of_hosts(ladder, "residual", "sd"))
    every = {
        ("geometry", "Cepheids"): _first_rung(catalogue, model, values),
        ("Cepheids", "supernovae"): [hosts],
        ("redshift", "supernovae"): [_third_rung(catalogue, model, values)],
    }
    figure, (tops, bottoms) = style.panels(2, 3, style.PAGE, 3.5, sharex="col", height_ratios=[2, 1])
    number = 0
    for top, bottom, ((below, above), groups) in zip(tops, bottoms, every.items(), strict=True):
        for points in groups:
            count = len(points.below)
            look = style.points(number, count)
            top.plot(points.below, points.above, label=plot_text(points.label), **look)
            errors = points.error if count <= _MOST_BARS else None
            bottom.errorbar(points.below, points.above - points.below, errors, elinewidth=0.4, **look)
            number += 1
        top.plot(ends := top.get_xlim(), ends, color="black", linewidth=0.7, zorder=0)
        top.set(xlim=ends, ylabel=rf"$\mu$ by {above} [mag]")
        bottom.axhline(0, color="black", linewidth=0.7, zorder=0)
        bottom.set(xlabel=rf"$\mu$ by {below} [mag]")
        if groups:
            x, y = np.hstack([[own.below, own.above - own.below] for own in groups])
            style.hold_inside(bottom, x, y, ends, (-_REACH, _REACH))
            top.legend(loc="upper left", handletextpad=0.2)
    bottoms[0].set_ylabel("Difference [mag]")
    handles, labels = style.legend_of(*bottoms)
    if labels:
        figure.legend(handles, labels, loc="outside lower right")
    return figure


def hubble_constant(draws: np.ndarray) -> Figure:
    figure, ((panel,),) = style.panels(1, 1, style.COLUMN, 2.6)
    panel.hist(draws, 40, density=True, histtype="stepfilled", color=style.colour(0), alpha=0.6, label="This fit")
    for number, (label, (mean, sd)) in enumerate(H0_ELSEWHERE.items(), 1):
        H0 = mean + sd * np.linspace(-4, 4, 200)
        density = np.exp(-(((H0 - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
        panel.plot(H0, density, label=label, **style.line(number))
    panel.set(xlabel=plot_label("H0", "km/s/Mpc"), ylabel="Posterior density", ylim=(0, None))
    panel.legend()
    return figure


def host_residuals(ladder: Json) -> Figure:
    """From the nearest host to the farthest."""
    order = np.argsort(_of_hosts(ladder, "cepheids", "mean"))
    residual, error = (_of_hosts(ladder, "residual", key)[order] for key in ("mean", "sd"))
    figure, ((panel,),) = style.panels(1, 1, style.PAGE, 2.6)
    panel.errorbar(range(len(order)), residual, error, elinewidth=0.7, **style.points(0, len(order)))
    panel.axhline(0, color="black", linewidth=0.7, zorder=0)
    names = [plot_text(name) for name in np.array(list(ladder["hosts"]))[order]]
    panel.set_xticks(range(len(order)), names, rotation=90, fontsize=min(7, 350 / len(order)))
    panel.set(xlim=(-1, len(order)), ylabel=r"$\mu$ by supernovae $-$ by Cepheids [mag]")
    return figure
