"""Diagnostic plots of the parallax residuals against the quantities that they should not depend on."""

from collections.abc import Mapping

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from cepheid_sbi.report.figures import style
from cepheid_sbi.report.labels import plot_text
from simulator.catalogue import Catalogue, definition_of, stars_of
from simulator.components.distances import photometric_distance, prepare_stars
from simulator.components.population import field_of
from simulator.model.description import Model
from simulator.physics import Values
from validation.of_fits.column_trends import reddening_axis
from validation.of_fits.residuals import residuals

_MAX_RESIDUAL = 6.0  # σ; larger residuals do not widen the axis
_MAX_SKY_POINTS = 2000  # with more stars, the sky map shows binned means
_LABELS = {"photometric": "Photometric parallax [mas]", "mW": "Wesenheit magnitude [mag]"}


def _columns(catalogue: Catalogue, model: Model, values: Values, distances: Table | None) -> dict[str, np.ndarray]:
    parts = []
    reddening = reddening_axis(model, catalogue)
    for number, name in enumerate(model.campaigns):
        stars = stars_of(catalogue, name)
        outlying = np.zeros(catalogue.counts[name], bool)
        if distances is not None and "outlier_probability" in distances.colnames:
            outlying = np.array(distances["outlier_probability"][distances["population"] == name] > 0.5)
        residual = residuals(model, name, values, stars)
        estimate = photometric_distance(field_of(model, name), values, prepare_stars(model, name, stars))[0]
        columns = {
            "residual": residual,
            "photometric": np.exp(-estimate.mean),
            "campaign": np.full(len(residual), number),
        }
        columns["outlier"] = outlying if model.outliers and distances is not None else np.abs(residual) > 3
        parts.append(columns | {key: stars[key] for key in ("mW", "OH", "logP", "l", "b")})
        if reddening is not None:
            parts[-1]["reddening"] = reddening[catalogue["population"] == name]
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def _circle_points(panel: Axes, x: np.ndarray, y: np.ndarray, label: str | None = None) -> None:
    size, width = (6, 0.6) if len(x) < 100 else (3, 0.25)
    marker_style = {"markersize": size, "markeredgewidth": width, "rasterized": len(x) > 500}
    panel.plot(x, y, "o", color="black", markerfacecolor="none", label=label, zorder=4, **marker_style)  # type: ignore[arg-type]


def _draw_sky_map(figure: Figure, panel: Axes, stars: Mapping[str, np.ndarray]) -> None:
    l = (stars["l"] + 180) % 360 - 180
    b = stars["b"]
    residual = np.clip(stars["residual"], -3, 3)
    shown: Collection
    if len(l) <= _MAX_SKY_POINTS:
        size = 14 if len(l) < 200 else 5
        label = "Residual [σ]"
        shown = panel.scatter(l, b, size, residual, cmap="RdBu_r", vmin=-3, vmax=3, linewidths=0.2, edgecolors="grey")
        _circle_points(panel, l[stars["outlier"]], b[stars["outlier"]])
    else:
        counts, *edges = np.histogram2d(l, b, (36, 16), [(-180, 180), np.nanquantile(b, [0.002, 0.998])])
        summed = np.histogram2d(l, b, edges, weights=residual)[0] / np.sqrt(np.where(counts, counts, np.nan))
        shown = panel.pcolormesh(*edges, summed.T, cmap="RdBu_r", vmin=-3, vmax=3)
        label = "Mean of a cell / its error"
    style.hold_inside(panel, l, b, (185, -185), style.span_of(b))
    panel.set(xticks=range(180, -181, -90), xlabel="$l$ [deg]", ylabel="$b$ [deg]")
    figure.colorbar(shown, cax=panel.inset_axes((1.02, 0, 0.03, 1)), label=label, ticks=[-3, 0, 3])


def _set_log_axis(panel: Axes, column: np.ndarray) -> tuple[float, float]:
    """Make the x axis logarithmic and return its limits. A wider range gets fewer ticks, so labels never overlap."""
    low, high = np.clip(style.span_of(np.log10(np.clip(column, 1e-8, 1e8))), -9, 9)
    subs = (1, 2, 3, 5, 7) if high - low < 1 else (1, 2, 5) if high - low < 2.2 else (1,)
    panel.set_xscale("log")
    panel.xaxis.set(major_formatter="{x:g}", minor_formatter="", major_locator=LogLocator(subs=subs))
    return 10**low, 10**high


def parallax_residuals(catalogue: Catalogue, model: Model, values: Values, distances: Table | None) -> Figure:
    """Plot measured minus photometric parallax, in units of the total error of a star that is not an outlier."""
    stars = _columns(catalogue, model, values, distances)
    labels = _LABELS | ({"mW": "Magnitude [mag]"} if definition_of(catalogue).is_single_band else {})
    labels |= {"mW": "Dereddened magnitude [mag]"} if model.bands else {}
    labels["OH"] = f"{model.candle.metallicity.label} [dex]"
    labels["logP"] = r"$\log P$ [days]"
    labels |= {"reddening": "Reddening [mag]"} if "reddening" in stars else {}
    labels = {key: label for key, label in labels.items() if np.isfinite(stars[key]).any()}
    has_positions = bool(np.isfinite(stars["l"] + stars["b"]).all())
    rows = (len(labels) + has_positions + 1) // 2
    height = 0.5 + 2.1 * rows
    figure = style.InlineFigure((style.PAGE, height))
    margins = {"left": 0.08, "right": 0.91, "bottom": 0.42 / height, "top": 1 - 0.38 / height}
    grid = figure.add_gridspec(rows, 2, wspace=0.24, hspace=0.3, **margins)
    panels = [figure.add_subplot(grid[number]) for number in range(len(labels))]
    shown = stars["residual"]
    limit = 1.08 * max(3.0, np.abs(shown[np.abs(shown) < _MAX_RESIDUAL]).max(initial=0))
    outlier = stars["outlier"]
    outlier_label = "Likely outliers" if model.outliers and distances is not None else "Beyond 3σ"
    for panel, (key, label) in zip(panels, labels.items(), strict=True):
        for number, name in enumerate(model.campaigns):
            in_campaign = stars["campaign"] == number
            marker_style = style.points(number, len(shown))
            opacity = float(np.clip(20 / len(shown) ** 0.5, 0.15, 1))
            panel.plot(
                stars[key][in_campaign], shown[in_campaign], label=plot_text(name), alpha=opacity, **marker_style
            )
        _circle_points(panel, stars[key][outlier], shown[outlier], f"{outlier_label} ({outlier.sum()})")
        style.running_median(panel, stars[key], stars["residual"])
        panel.axhline(0, color=style.GREY, linewidth=0.6)
        xlim = _set_log_axis(panel, stars[key]) if key == "photometric" else style.span_of(stars[key])
        style.hold_inside(panel, stars[key], shown, xlim, (-limit, limit))
        panel.set(xlabel=label, ylabel="Parallax residual [σ]")
    if has_positions:
        _draw_sky_map(figure, figure.add_subplot(grid[len(labels)]), stars)
    figure.legend(*style.legend_of(*panels), loc="upper center", ncols=6, markerscale=1.3)
    return figure
