"""Figures of posteriors. GetDist estimates the densities and their contour levels."""

import contextlib
import io
import logging
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cepheid_sbi.report.figures import style
from cepheid_sbi.report.labels import CEPHEID_NOTATION, Notation, plot_label, plot_text
from simulator.model.description import Model

if TYPE_CHECKING:
    from getdist import MCSamples

Draws = Mapping[str, np.ndarray]


def _densities(draws: Draws, names: Sequence[str], model: Model) -> "MCSamples":
    from getdist import MCSamples

    ranges = {f"p{i}": [b if np.isfinite(b) else None for b in model.range_of(name)] for i, name in enumerate(names)}
    settings = {"smooth_scale_1D": 0.3, "smooth_scale_2D": 0.4, "fine_bins_2D": 96, "fine_bins": 256}
    with contextlib.redirect_stdout(io.StringIO()):  # GetDist prints that it removed no burn-in
        return MCSamples(
            samples=np.column_stack([draws[name] for name in names]),
            names=list(ranges),
            ranges=ranges,
            settings=settings,
        )


def _drawable(draws: Draws, names: Sequence[str]) -> list[str]:
    """Return the `names` whose draws are finite and have enough distinct values for a density estimate."""
    return [
        name for name in names if name in draws and len(np.unique(draws[name])) > 20 and np.isfinite(draws[name]).all()
    ]


def _draw_posterior(axes: np.ndarray, index: int, label: str, draws: Draws, names: Sequence[str], model: Model) -> None:
    drawable = _drawable(draws, names)
    line_style = style.line(index)
    axes[0, 0].plot([], [], label=plot_text(label), **line_style)
    if not drawable:
        return
    densities = _densities(draws, drawable, model)
    for i, y in enumerate(drawable):
        curve = densities.get1DDensity(f"p{i}")
        axes[names.index(y), names.index(y)].plot(curve.x, curve.P, **line_style)
        for j, x in enumerate(drawable[:i]):
            grid = densities.get2DDensity(f"p{j}", f"p{i}")
            panel = axes[names.index(y), names.index(x)]
            levels = np.unique([*grid.getContourLevels([0.95, 0.68]), 2 * grid.P.max()])
            if index == 0:
                panel.contourf(
                    grid.x, grid.y, grid.P, levels, colors=[line_style["color"] + alpha for alpha in ("30", "70")]
                )
            panel.contour(
                grid.x,
                grid.y,
                grid.P,
                levels[:-1],
                colors=line_style["color"],
                linestyles=line_style["linestyle"],
                linewidths=0.9,
            )


def corner(
    posteriors: Mapping[str, tuple[Draws, Model]],
    names: Sequence[str],
    truth: Mapping[str, float],
    notation: Notation = CEPHEID_NOTATION,
) -> Figure:
    """Draw a corner plot of the posteriors' 68% and 95% contours. Dotted lines mark a mock's true values."""
    count = len(names)
    cells = [(i, j) for i in range(count) for j in range(i + 1)]
    size = max(style.COLUMN, min(1.15 * count, style.PAGE))
    figure = style.InlineFigure((size, size))
    margins = {"left": 0.62 / size, "bottom": 0.62 / size, "right": 0.98, "top": 0.98, "wspace": 0.06, "hspace": 0.06}
    grid = figure.add_gridspec(count, count, **margins)
    axes = np.empty((count, count), object)
    for i, j in cells:
        axes[i, j] = figure.add_subplot(grid[i, j])
    callers_level = logging.root.manager.disable
    logging.disable(max(callers_level, logging.WARNING))  # GetDist logs each choice of bins
    try:
        for index, (label, (draws, model)) in enumerate(posteriors.items()):
            _draw_posterior(axes, index, label, draws, names, model)
    finally:
        logging.disable(callers_level)
    units = {name: unit for _, model in posteriors.values() for name, unit in model.units.items()}
    limits = {}
    font = 8 if count < 6 else 6.5
    for name in names:
        ends = [np.nanquantile(draws[name], [0.0005, 0.9995]) for draws, _ in posteriors.values() if name in draws]
        limits[name] = np.min(ends) - 1e-9, np.max(ends) + 1e-9
    for i, j in cells:
        panel = axes[i, j]
        x = names[j]
        y = names[i]
        panel.set(xlim=limits[x], ylim=limits[y] if i > j else (0, 1.1))
        panel.xaxis.set_major_locator(MaxNLocator(3, prune="both"))
        panel.yaxis.set_major_locator(MaxNLocator(3, prune="both"))
        if i == j:
            panel.set_yticks([])
        elif j == 0:
            panel.set_ylabel(plot_label(y, units[y], notation), fontsize=font)
        panel.set_xlabel(plot_label(x, units[x], notation) if i == count - 1 else "", fontsize=font)
        panel.tick_params(labelbottom=i == count - 1, labelleft=j == 0, length=2)
        panel.tick_params("x", rotation=45)
        for mark, name in [(panel.axvline, x), (panel.axhline, y)][: 1 + (i > j)]:
            if name in truth:
                mark(truth[name], color="black", linestyle=":", linewidth=0.8)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="upper right", fontsize=8)
    return figure


def marginals(curves: Mapping[str, np.ndarray], label: str) -> Figure:
    figure, ((panel,),) = style.panels(1, 1, style.COLUMN, 3.0)
    for index, (name, draws) in enumerate(curves.items()):
        density, edges = np.histogram(draws, 30, density=True)
        panel.plot((edges[1:] + edges[:-1]) / 2, density, label=plot_text(name), **style.line(index))
    panel.set(xlabel=label, ylabel="Posterior density", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=2, fontsize=6, columnspacing=1)
    return figure
