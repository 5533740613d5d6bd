"""The figures' shared style: journal widths, and the colour-blind-safe Okabe–Ito palette."""

import io
from contextlib import AbstractContextManager
from typing import Any, Literal, TypedDict

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# The widths of a journal's column and page, in inches.
COLUMN = 3.4
PAGE = 7.0
_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"]
_LINES: list[Literal["-", "--", "-.", ":"]] = ["-", "--", "-.", ":"]
GREY = "#999999"


class Line(TypedDict):
    color: str
    linestyle: Literal["-", "--", "-.", ":"]


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def line(index: int) -> Line:
    return {"color": colour(index), "linestyle": _LINES[index % len(_LINES)]}


def points(index: int, count: int) -> dict[str, Any]:
    """Return the marker style of series `index`, with smaller markers if the number of points `count` is large."""
    size = 3 if count < 200 else 1.5
    return {
        "color": colour(index),
        "marker": "o^sDvP"[index % 6],
        "markersize": size,
        "linestyle": "",
        "rasterized": count > 2000,
    }


def journal_style() -> AbstractContextManager[None]:
    sizes: Any = dict.fromkeys(("xtick.labelsize", "ytick.labelsize", "legend.fontsize"), 7) | {
        "font.size": 8,
        "axes.titlesize": 8,
    }
    return matplotlib.rc_context(
        sizes | {"text.usetex": False, "legend.frameon": False, "lines.linewidth": 1.2, "pdf.fonttype": 42}
    )


class InlineFigure(Figure):
    """A figure that a notebook can display without pyplot."""

    def _repr_png_(self) -> bytes:
        with journal_style():
            self.savefig(picture := io.BytesIO(), format="png", dpi=130)
        return picture.getvalue()


def panels(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = InlineFigure((width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def running_median(panel: Axes, x: np.ndarray, y: np.ndarray, scatter: float = 1.0) -> None:
    """Draw the median of `y` in equal-count bins of `x`, with the standard error 1.25 `scatter` / √n."""
    order = np.argsort(x)[: np.isfinite(x).sum()]
    if len(order) >= 16:
        bins = np.array_split(order, int(np.clip(len(order) ** 0.5 / 2, 2, 12)))
        centres, medians = ([np.median(column[rows]) for rows in bins] for column in (x, y))
        errors = [1.25 * scatter / len(rows) ** 0.5 for rows in bins]
        panel.errorbar(centres, medians, errors, color="black", linewidth=1, zorder=5, label="Running median")


def span_of(column: np.ndarray, margin: float = 0.05) -> tuple[float, float]:
    """Return axis limits that include every value of `column` except a few extreme outliers."""
    finite = column[np.isfinite(column)]
    if not len(finite):
        return 0.0, 1.0
    low, high = np.quantile(finite, [0.05, 0.95])
    kept = finite[np.abs(finite - (low + high) / 2) <= 1.25 * (high - low)] if high > low else finite
    padding = margin * np.ptp(kept) or 0.5
    return float(kept.min() - padding), float(kept.max() + padding)


def hold_inside(
    panel: Axes, x: np.ndarray, y: np.ndarray, xlim: tuple[float, float], ylim: tuple[float, float]
) -> None:
    """Set a panel's limits, and mark on its frame the points that lie outside them."""
    panel.set(xlim=xlim, ylim=ylim)
    x_clipped = np.clip(x, min(xlim), max(xlim))
    y_clipped = np.clip(y, min(ylim), max(ylim))
    if (beyond := np.isfinite(x + y) & ((x != x_clipped) | (y != y_clipped))).any():
        marker: dict[str, Any] = {"color": "black", "markersize": 4, "clip_on": False, "zorder": 6}
        panel.plot(x_clipped[beyond], y_clipped[beyond], "x", label="Beyond the axis", **marker)[0].set_in_layout(False)


def legend_of(*panels: Axes) -> tuple[list[Any], list[str]]:
    """Return the legend handles and labels of the panels, without repeated labels."""
    by_label = {
        label: handle for panel in panels for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    return list(by_label.values()), list(by_label)
