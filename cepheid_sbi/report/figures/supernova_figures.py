"""Figures of raw supernovae, as a fit of the ladder standardises them."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cepheid_sbi.report.figures import style
from simulator.catalogue import Catalogue
from simulator.measurements import MASS, SUPERNOVAE, Measurements
from simulator.model.description import Model
from simulator.physics import Values
from simulator.systems.equations import supernovae_of
from simulator.systems.fitted import FittedLadder
from simulator.systems.reduction import reduction_of

_AXES = {"x1": "Stretch", "c": "Colour [mag]", MASS: r"$\log_{10}$ of the host's mass [$M_\odot$]"}
_RESIDUAL_LIMIT = 0.7  # mag


class Standardised(NamedTuple):
    """Each supernova's magnitudes at the posterior mean, in mag."""

    table: Measurements
    modulus: np.ndarray  # from its standardised magnitude
    residual: np.ndarray  # that minus the modulus of its redshift or its host
    bias: np.ndarray  # the part of the residual that the flow's limit causes

    @classmethod
    def of(cls, catalogue: Catalogue, model: Model, values: Values) -> "Standardised":
        ladder = FittedLadder(model, catalogue, values)
        systems, part = ladder.systems, ladder.systems.slices[SUPERNOVAE]
        reduction = reduction_of(systems, False)
        moduli = reduction.moduli(ladder.magnitudes, ladder.coefficients)
        residual = (ladder.measured - systems.columns @ ladder.coefficients - systems.membership @ moduli)[part]
        by_redshift = systems.constant[part] - 5 * np.log10(values["H0"])
        return cls(
            supernovae_of(ladder.catalogue),
            by_redshift + residual,
            residual,
            (ladder.measured - ladder.magnitudes)[part],
        )

    def groups(self) -> list[tuple[str, np.ndarray]]:
        in_flow = self.table.in_flow
        return [
            (label, member) for label, member in (("Hubble flow", in_flow), ("Calibrators", ~in_flow)) if member.any()
        ]


def _plot_residuals(panel: Axes, x: np.ndarray, residual: np.ndarray) -> None:
    panel.axhline(0, color="black", linewidth=0.7, zorder=0)
    style.running_median(panel, x, residual, float(np.std(residual)))
    style.hold_inside(panel, x, residual, panel.get_xlim(), (-_RESIDUAL_LIMIT, _RESIDUAL_LIMIT))


def hubble_diagram(supernovae: Standardised) -> Figure:
    """Plot the Hubble flow's moduli against redshift, and their residuals with and without the selection bias."""
    flow = supernovae.table.in_flow
    z, modulus, residual, bias = (column[flow] for column in (supernovae.table["z"], *supernovae[1:]))
    figure, ((top,), (bottom,)) = style.panels(2, 1, style.PAGE * 0.7, 4.0, sharex="col", height_ratios=[3, 2])
    order = np.argsort(z)
    top.plot(z, modulus, label="Standardised", **style.points(0, len(z)))
    top.plot(z[order], (modulus - residual)[order], color="black", linewidth=0.7, label="Fitted Hubble law")
    top.set(xscale="log", ylabel=r"$\mu$ [mag]")
    top.legend(loc="upper left")
    bottom.plot(z, residual - bias, **style.points(0, len(z)))
    _plot_residuals(bottom, z, residual - bias)
    if len(z) >= 16:
        bins = np.array_split(order, min(len(z) // 8, 12))
        means = ([column[rows].mean() for rows in bins] for column in (z, bias))
        bottom.plot(*means, label="Selection bias, which is removed", **style.line(1))
    bottom.set(xlabel="Redshift", ylabel="Residual [mag]")
    bottom.xaxis.set_major_formatter("{x:g}")
    bottom.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "235" else "")
    figure.legend(*style.legend_of(bottom), loc="outside lower center", ncols=3)
    return figure


def residuals(supernovae: Standardised) -> Figure:
    """Plot the residuals against stretch, colour and host mass."""
    keys = [key for key in _AXES if not np.isnan(supernovae.table[key]).all()]
    figure, (row,) = style.panels(1, len(keys), style.PAGE, 2.6, sharey=True)
    corrected = supernovae.residual - supernovae.bias
    for panel, key in zip(row, keys, strict=True):
        for number, (label, member) in enumerate(supernovae.groups()):
            panel.plot(
                supernovae.table[key][member], corrected[member], label=label, **style.points(number, member.sum())
            )
        _plot_residuals(panel, supernovae.table[key], corrected)
        panel.set_xlabel(_AXES[key])
    row[0].set_ylabel("Residual [mag]")
    figure.legend(*style.legend_of(*row), loc="outside lower center", ncols=4)
    return figure


def populations(supernovae: Standardised) -> Figure:
    """Plot the distributions of stretch, colour and host mass, for the calibrators beside the flow."""
    keys = [key for key in _AXES if not np.isnan(supernovae.table[key]).all()]
    figure, (row,) = style.panels(1, len(keys), style.PAGE, 2.2)
    for panel, key in zip(row, keys, strict=True):
        column = supernovae.table[key]
        edges = np.histogram_bin_edges(column[~np.isnan(column)], 14)
        for number, (label, member) in enumerate(supernovae.groups()):
            counts = np.histogram(column[member], edges)[0]
            panel.stairs(counts / member.sum(), edges, label=label, **style.line(number))
        panel.set_xlabel(_AXES[key])
    row[0].set_ylabel("Fraction")
    figure.legend(*style.legend_of(*row), loc="outside lower center", ncols=2)
    return figure
