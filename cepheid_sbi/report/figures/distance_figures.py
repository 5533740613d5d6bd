"""Figures of the stars whose distances were estimated from a calibration."""

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from cepheid_sbi.report.figures import style
from simulator.catalogue import Catalogue
from simulator.galaxy import disc
from simulator.model.sections import Galaxy

_MAX_ERROR_BARS = 300


def galaxy(stars: Table, measured: Catalogue) -> Figure:
    """Plot a galaxy's magnitudes against log P with the calibrated relation, and the residuals."""
    figure, ((relation, residuals),) = style.panels(1, 2, style.PAGE, 2.8)
    logP = measured["logP"]
    residual = np.asarray(stars["residual"])
    is_outlier = np.asarray(stars["outlier_probability"] > 0.5)
    for number, (label, selected) in enumerate((("Ordinary", ~is_outlier), ("Likely outliers", is_outlier))):
        marker_style = style.points(number, len(logP)) | {"elinewidth": 0.4}
        errors = measured["mW_err"][selected] if len(logP) <= _MAX_ERROR_BARS else None
        relation.errorbar(
            logP[selected], measured["mW"][selected], errors, label=f"{label} ({selected.sum():,})", **marker_style
        )
        residuals.errorbar(logP[selected], residual[selected], errors, **marker_style)
    order = np.argsort(logP)
    predicted = (measured["mW"] - residual)[order]
    bins = np.array_split(np.arange(len(logP)), min(len(logP), 12))
    line = (
        [np.mean(column[rows]) for rows in (bins[0][:1], *bins, bins[-1][-1:])] for column in (logP[order], predicted)
    )
    relation.plot(*line, color="black", linewidth=0.8, zorder=4, label="The calibration")
    residuals.axhline(0, color="black", linewidth=0.8, zorder=4)
    style.running_median(residuals, logP, residual, 1.48 * np.median(np.abs(residual)))
    xlim = style.span_of(logP)
    limit = max(*np.abs(style.span_of(residual, 0.1)), 0.2)
    style.hold_inside(relation, logP, measured["mW"], xlim, style.span_of(measured["mW"], 0.1)[::-1])
    style.hold_inside(residuals, logP, residual, xlim, (limit, -limit))
    relation.set(xlabel=r"$\log P$ [days]", ylabel="Magnitude [mag]")
    residuals.set(xlabel=r"$\log P$ [days]", ylabel="Residual [mag]")
    figure.legend(*style.legend_of(relation, residuals), loc="outside upper center", ncols=5)
    return figure


def field(stars: Table, measured: Catalogue) -> Figure:
    """Plot a histogram of Milky Way stars' distances and, if the stars have positions, a face-on map of the disc."""
    has_positions = np.isfinite(measured["l"] + measured["b"]).any()
    figure, (axes,) = style.panels(1, 1 + has_positions, style.PAGE if has_positions else style.COLUMN, 3.2)
    distance = np.asarray(stars["distance"])
    limit = 1.1 * np.quantile(distance, 0.995)
    axes[0].hist(distance, 40, (0, limit), color=style.colour(0))
    axes[0].set(xlabel="Distance [kpc]", ylabel="Stars")
    if has_positions:
        sun = Galaxy().sun_radius
        x, y = disc.galactocentric(Galaxy(), distance, np.radians(measured["l"]), np.radians(measured["b"]))
        axes[1].plot(x, y, **style.points(0, len(x)))
        axes[1].plot(-sun, 0, "*", color="black", markersize=7)
        axes[1].set(xlim=(-sun - limit, -sun + limit), ylim=(-limit, limit), aspect=1)
        axes[1].set(xlabel="Galactocentric $x$ [kpc]", ylabel="$y$ [kpc]")
    return figure
