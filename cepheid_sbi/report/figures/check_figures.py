"""Figures for the validation checks."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import kolmogi, ndtri

from cepheid_sbi.report.figures import style
from cepheid_sbi.report.figures.star_figures import UNITS
from cepheid_sbi.report.labels import plot_label, plot_text
from validation.outcome import Json

_BAND = 0.99


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    columns = min(count, 4)
    rows = -(-count // columns)
    figure, axes = style.panels(
        rows, columns, max(style.COLUMN, style.PAGE * columns / 4), 1.35 * rows + 0.5, sharey=True
    )
    for panel in axes.ravel()[count:]:
        panel.remove()
    return figure, list(axes.ravel()[:count])


def rank_ecdfs(ranks: Mapping[str, np.ndarray]) -> Figure:
    """Plot each rank ECDF minus the uniform CDF, with a simultaneous 99% Kolmogorov–Smirnov band."""
    figure, axes = _grid(len(ranks))
    levels = np.linspace(0, 1, 201)
    for panel, (name, values) in zip(axes, ranks.items(), strict=True):
        half_width = kolmogi(1 - _BAND) / len(values) ** 0.5
        panel.fill_between([0, 1], -half_width, half_width, color=style.GREY, alpha=0.3, linewidth=0)
        panel.plot(levels, np.searchsorted(np.sort(values), levels) / len(values) - levels, color=style.colour(0))
        panel.set(title=plot_label(name), xlim=(0, 1), xticks=[0, 0.5, 1])
    figure.supxlabel("Fractional rank of the truth", fontsize=8)
    figure.supylabel("ECDF − uniform", fontsize=8)
    return figure


def coverage(ranks: Mapping[str, np.ndarray]) -> Figure:
    """Plot the coverage of central intervals minus their credibility, with a pointwise 99% binomial band."""
    figure, ((panel,),) = style.panels(1, 1, style.COLUMN, 3.0)
    levels = np.linspace(0.01, 0.99, 50)
    count = len(next(iter(ranks.values())))
    half_width = ndtri((1 + _BAND) / 2) * np.sqrt(levels * (1 - levels) / count)
    panel.fill_between(levels, -half_width, half_width, color=style.GREY, alpha=0.3, linewidth=0)
    for index, (name, values) in enumerate(ranks.items()):
        covered = np.mean(np.abs(values - 0.5) < levels[:, None] / 2, axis=1)
        panel.plot(levels, covered - levels, label=plot_label(name), **style.line(index))
    panel.set(xlabel="Credibility", ylabel="Coverage − credibility", xlim=(0, 1))
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def pulls(by_name: Mapping[str, np.ndarray]) -> Figure:
    """Plot a histogram of each parameter's pulls, (posterior mean − truth) / posterior sd, against N(0, 1)."""
    figure, axes = _grid(len(by_name))
    for panel, (name, values) in zip(axes, by_name.items(), strict=True):
        limit = float(np.clip(np.nanquantile(np.abs(values), 0.99), 4, 50))
        edges = np.linspace(-limit, limit, 33).tolist()
        panel.hist(
            np.clip(values[np.isfinite(values)], -limit, limit), edges, density=True, color=style.colour(0), alpha=0.6
        )
        panel.plot(
            fine := np.linspace(-limit, limit, 200), np.exp(-(fine**2) / 2) / (2 * np.pi) ** 0.5, "k--", linewidth=0.9
        )
        panel.set_title(f"{plot_label(name)}: {np.nanmean(values):+.2f}, sd {np.nanstd(values):.2f}")
    figure.supxlabel("(Posterior mean − truth) / posterior sd; dashed: N(0, 1)", fontsize=8)
    return figure


def predictive(
    observed: Mapping[tuple[str, str], np.ndarray], models: Mapping[str, Mapping[tuple[str, str], np.ndarray]]
) -> Figure:
    """Plot observed and predicted histograms for each model, and parallax against magnitude for the first model."""
    groups, keys = (list(dict.fromkeys(part)) for part in zip(*observed, strict=True))
    columns, width = (len(keys) + 1, style.PAGE) if "mW" in keys else (len(keys), style.COLUMN)
    figure, axes = style.panels(len(groups), columns, width, 1.45 * len(groups) + 0.5)
    for row, group in zip(axes, groups, strict=True):
        for panel, key in zip(row, keys, strict=False):
            values = observed[group, key]
            ends = [
                values.min(),
                values.max(),
                *(q for m in models.values() for q in np.quantile(m[group, key], [0.005, 0.995])),
            ]
            edges = np.linspace(min(ends), max(ends), int(np.clip(2 * len(values) ** 0.5, 10, 40)))
            panel.hist(
                values, edges, density=True, histtype="stepfilled", color=style.GREY, alpha=0.6, label="Observed"
            )
            for index, (label, predicted) in enumerate(models.items()):
                panel.hist(
                    predicted[group, key],
                    edges,
                    density=True,
                    histtype="step",
                    label=plot_text(label),
                    **style.line(index),
                )
            panel.set(xlabel=(plot_label(key, UNITS[key]) if group == groups[-1] else ""), yticks=[])
        row[0].set_ylabel(plot_text(group))
        if "mW" not in keys:
            continue
        first = next(iter(models.values()))
        step = 1 + len(first[group, "mW"]) // 2000
        row[3].plot(
            first[group, "mW"][::step],
            first[group, "parallax"][::step],
            ".",
            color=style.colour(0),
            markersize=1,
            alpha=0.3,
            rasterized=True,
        )
        row[3].plot(observed[group, "mW"][:2000], observed[group, "parallax"][:2000], "k.", markersize=2)
        row[3].set(
            xlabel=(plot_label("mW", "mag") if group == groups[-1] else ""), ylabel=plot_label("parallax", "mas")
        )
        row[3].set_ylim(row[1].get_xlim())
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def robustness(variants: Mapping[str, Json], material: float) -> Figure:
    """Plot each variant's shifts, with a panel for each coefficient. A grey band spans ±`material` σ."""
    names = list(next(iter(variants.values()))["parameters"])[:5]
    figure, (axes,) = style.panels(1, len(names), style.PAGE, 0.22 * len(variants) + 0.9, sharey=True)
    for panel, name in zip(axes, names, strict=True):
        panel.axvspan(-material, material, color=style.GREY, alpha=0.25, linewidth=0)
        panel.axvline(0, color="black", linewidth=0.6)
        for row, variant in enumerate(variants.values()):
            if (estimate := variant["parameters"].get(name)) and estimate["shift"] is not None:
                marker_style = style.points(int(name in variant["moved"]), 1)
                panel.errorbar(estimate["shift"], row, xerr=estimate["chance"], elinewidth=0.8, **marker_style)
        limit = max(2.5, *np.abs(panel.get_xlim()))
        panel.set(title=plot_label(name), xlim=(-limit, limit))
    axes[0].set_yticks(range(len(variants)), [plot_text(label) for label in variants])
    axes[0].set_ylim(len(variants) - 0.5, -0.5)
    figure.supxlabel("Shift, in standard deviations of the result", fontsize=8)
    return figure


def side_by_side(results: Mapping[str, Json], names: Mapping[str, str]) -> Figure:
    """Plot each result's estimates, with a panel for each coefficient. `names` maps coefficients to labels."""
    figure, (axes,) = style.panels(1, len(names), style.PAGE, 0.3 * len(results) + 0.8, sharey=True)
    for panel, (name, shown) in zip(axes, names.items(), strict=True):
        unit = ""
        for row, result in enumerate(results.values()):
            if estimate := result["parameters"].get(name):
                panel.errorbar(estimate["mean"], row, xerr=estimate["sd"], elinewidth=0.9, **style.points(row, 1))
                unit = estimate["unit"]
        panel.set(title=plot_label(shown), xlabel=unit)
        panel.locator_params("x", nbins=3)
    axes[0].set_yticks(range(len(results)), [plot_text(label) for label in results])
    axes[0].set_ylim(len(results) - 0.5, -0.5)
    return figure


def forecast(name: str, unit: str, present: float, best: np.ndarray, at_random: np.ndarray) -> Figure:
    """Plot a parameter's error against the number of stars added, best first and in a random order."""
    figure, ((panel,),) = style.panels(1, 1, style.COLUMN, 2.6)
    for index, (label, errors) in enumerate({"Best first": best, "In a random order": at_random}.items()):
        panel.plot(errors, label=label, **style.line(index))
    panel.axhline(present, color="black", linestyle=":", linewidth=0.8, label="The result")
    panel.set(xlabel="Candidates added", ylabel=f"Error of {plot_label(name, unit)}", xlim=(0, len(best) - 1))
    panel.legend()
    return figure


def losses(curves: Mapping[str, list[float]]) -> Figure:
    """Plot a network's loss on its training simulations and on those held out, against the epoch."""
    figure, ((panel,),) = style.panels(1, 1, style.COLUMN, 2.6)
    for index, key in enumerate(("training", "validation")):
        panel.plot(curves["epoch"], curves[key], label=key.capitalize(), **style.line(index))
    panel.set(xlabel="Epoch", ylabel="Loss, −ln q(targets | summaries)", xlim=(0, curves["epoch"][-1]))
    panel.legend()
    return figure


def odds(bins: list[Json], limit: float) -> Figure:
    """Plot the Bayes factor's calibration: the log ratio of the two models' mock counts, against estimated ln B."""
    figure, ((panel,),) = style.panels(1, 1, style.COLUMN, 3.0)
    panel.plot([-limit, limit], [-limit, limit], color=style.GREY, linewidth=0.8)
    estimated, observed, error = ([row[key] for row in bins] for key in ("estimated", "observed", "error"))
    panel.errorbar(estimated, observed, error, elinewidth=0.9, **style.points(0, 1))
    panel.set(xlabel="Estimated ln B", ylabel="ln (mocks of the first model / of the second)")
    return figure
