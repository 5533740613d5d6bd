"""Figures of a catalogue's stars: the period–luminosity relation, the Galactic map and the distributions."""

from collections.abc import Mapping

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cepheid_sbi.report.figures import style
from cepheid_sbi.report.labels import plot_label, plot_text
from simulator import physics
from simulator.catalogue import Catalogue, Stars, definition_of, stars_of
from simulator.components.distances import prepare_stars
from simulator.components.line import Line
from simulator.components.population import Field, Group, photometry_of, population_of
from simulator.components.relation import Relation
from simulator.galaxy import disc
from simulator.model.description import Model
from simulator.physics import Number, Values

UNITS = {"mW": "mag", "mB": "mag", "parallax": "mas", "logP": "", "OH": "dex"}
_BAND_DRAWS = 1000
_MAX_ERROR_BARS = 2000


def measured_moduli(population: Field | Group, values: Values, stars: Stars) -> tuple[Number, np.ndarray]:
    """Return the distance moduli from parallaxes or an anchor, and the errors of the implied absolute magnitudes.

    Both are in mag, and are NaN where the parallax error is 20% or more.
    """
    if isinstance(population, Group):
        return population.distance.modulus(values), population.photometry.error(stars)
    parallax = population.distance.offset.corrected(values, stars)
    parallax = np.where(parallax > 5 * stars["parallax_err"], parallax, np.nan)
    error = population.distance.parallax_error(values, stars)
    error = np.hypot(population.photometry.error(stars), error / parallax / physics.LN_DISTANCE_PER_MAG)
    return physics.distance_modulus(-np.log(parallax)), error


def _line_and_band(
    top: Axes, bottom: Axes, relation: Relation, logP: np.ndarray, values: Values, draws: Values
) -> None:
    """Draw the relation against log P with its 95% credible band, and the band again in the residual panel."""
    span = np.linspace(logP.min(), logP.max(), 60)
    line = relation.period_terms_at(values, span)
    drawn = np.broadcast_to(relation.period_terms_at(draws, span), (_BAND_DRAWS, len(span)))
    low, high = np.quantile(drawn, [0.025, 0.975], axis=0)
    top.plot(span, line, color="black", linewidth=0.7, zorder=4)
    for panel, level in ((top, 0.0), (bottom, line)):
        panel.fill_between(span, low - level, high - level, color="black", alpha=0.25, linewidth=0, zorder=3.5)


def relation(catalogue: Catalogue, model: Model, values: Values, draws: Mapping[str, np.ndarray]) -> Figure:
    """Plot absolute magnitudes from parallaxes and geometric distances, corrected for every term but the period's."""
    figure, ((top,), (bottom,)) = style.panels(2, 1, style.COLUMN, 4.3, sharex=True, height_ratios=[2, 1])
    rows = np.linspace(0, len(next(iter(draws.values()))) - 1, _BAND_DRAWS).astype(int)
    thinned_draws = model.values({name: column[rows, None] for name, column in draws.items()})
    shown = []
    periods: dict[Line, tuple[Relation, np.ndarray]] = {}
    for index, name in enumerate(model.populations):
        population = population_of(model, name)
        stars = prepare_stars(model, name, stars_of(catalogue, name))
        logP = stars["logP"]
        modulus, error = measured_moduli(population, values, stars)
        residual = population.photometry.modulus_at_face_value(values, stars).mean - modulus
        absolute = residual + population.relation.period_terms_at(values, logP)
        count = len(error)
        marker_style = style.points(index, count) | {"zorder": 2 + 1 / count, "alpha": 1 if count < 200 else 0.5}
        marker_style["elinewidth"] = 0.4 if count < 200 else 0.3
        hidden = int(np.isnan(absolute).sum())
        label = plot_text(name) + (f" ({hidden} not shown)" if hidden else "")
        bars = error if count <= _MAX_ERROR_BARS else None
        top.errorbar(logP, absolute, bars, label=label, **marker_style)
        bottom.errorbar(logP, residual, bars, **marker_style)
        shown.append([logP, absolute, residual])
        earlier = periods.get(population.relation.line, (None, logP))[1]
        periods[population.relation.line] = population.relation, np.append(earlier, logP)
    logP, absolute, residual = np.hstack(shown)
    xlim = style.span_of(logP)
    for line_relation, line_periods in periods.values():
        _line_and_band(top, bottom, line_relation, np.clip(line_periods, *xlim), values, thinned_draws)
    bottom.axhline(0, color="black", linewidth=0.7, zorder=4)
    limit = 1.15 * float(np.abs(style.span_of(residual)).max())
    style.hold_inside(top, logP, absolute, xlim, style.span_of(absolute, 0.08)[::-1])
    style.hold_inside(bottom, logP, residual, xlim, (limit, -limit))
    kind = "band $M$" if definition_of(catalogue).is_single_band else "Wesenheit $M^W$"
    kind = "band $M$, dereddened," if model.bands else kind
    top.set(ylabel=f"{plot_text(catalogue.band)} {kind} at {model.candle.metallicity.label} = 0 [mag]".strip())
    bottom.set(xlabel=r"$\log P$ [days]", ylabel="Residual [mag]")
    top.legend(*style.legend_of(top, bottom), loc="upper left")
    return figure


def galactic_map(catalogue: Catalogue, model: Model, values: Values, distances: Table | None) -> Figure:
    """Plot the stars face-on and edge-on, at their fitted distances or, without those, their photometric ones."""
    figure, ((face,), (edge,)) = style.panels(2, 1, style.COLUMN, 4.3, sharex=True, height_ratios=[3, 1])
    sun = model.galaxy.sun_radius
    positions = []
    for index, name in enumerate(model.campaigns):
        stars = stars_of(catalogue, name)
        modulus = photometry_of(model, name).modulus_at_face_value(values, prepare_stars(model, name, stars)).mean
        distance = np.exp(physics.ln_distance_of(modulus))
        distance = distance if distances is None else distances["distance"][distances["population"] == name].value
        x, y = disc.galactocentric(model.galaxy, distance, np.radians(stars["l"]), np.radians(stars["b"]))
        face.plot(x, y, label=plot_text(name), **style.points(index, len(x)))
        z = distance * np.sin(np.radians(stars["b"]))
        edge.plot(x, z, **style.points(index, len(x)))
        positions.append([x, y, z, distance])
    x, y, z, distance = np.hstack(positions)
    limit = max(style.span_of(distance)[1], 1.0)
    for number, arm in enumerate(disc.ARMS if model.candle.thin_disc else ()):
        trace = disc.arm_trace(arm, np.linspace(*disc.ARM_AZIMUTHS, 200))
        face.plot(*trace, color=style.GREY, linewidth=2, alpha=0.5, zorder=0, label=None if number else "Spiral arms")
    face.plot(-sun, 0, "*", color="black", markersize=7, label="Sun")
    xlim = (-sun - limit, -sun + limit)
    style.hold_inside(face, x, y, xlim, (-limit, limit))
    style.hold_inside(edge, x, z, xlim, style.span_of(z))
    face.set(ylabel="$y$ [kpc]")
    edge.set(xlabel="Galactocentric $x$ [kpc]", ylabel="$z$ [kpc]")
    figure.legend(*style.legend_of(face, edge), loc="outside upper center", ncols=3, columnspacing=1, handletextpad=0.3)
    return figure


def distributions(catalogue: Catalogue, campaigns: list[str]) -> Figure:
    """Plot each campaign's histograms of log P, [O/H], parallax and magnitude."""
    figure, axes = style.panels(1, 4, style.PAGE, 2.0)
    for panel, key in zip(axes[0], ("logP", "OH", "parallax", "mW"), strict=True):
        edges = np.histogram_bin_edges(catalogue[key][np.isin(catalogue["population"], campaigns)], 14)
        for index, name in enumerate(campaigns):
            panel.hist(
                stars_of(catalogue, name)[key], edges, histtype="step", label=plot_text(name), **style.line(index)
            )
        panel.set_xlabel(plot_label("[O/H]" if key == "OH" else key, UNITS[key]))
    axes[0, 0].set_ylabel("Stars")
    axes[0, 0].legend()
    return figure


def distance_residuals(tables: Mapping[str, Table]) -> Figure:
    """Plot each star's modulus minus the SH0ES relation's, with the first table's histogram for each campaign."""
    figure, ((by_star, histogram),) = style.panels(1, 2, style.PAGE, 3.0, width_ratios=[6, 1], sharey=True)
    first = next(iter(tables.values()))
    order = np.argsort(first["name"])
    for index, (label, table) in enumerate(tables.items()):
        x = np.arange(len(table)) + 0.3 * index
        marker_style = style.points(index, len(table))
        by_star.errorbar(
            x,
            table["sh0es_residual"][order],
            table["modulus_err"][order],
            elinewidth=0.5,
            label=plot_text(label),
            **marker_style,
        )
    for index, name in enumerate(dict.fromkeys(first["population"]), 2):
        residuals = first["sh0es_residual"][first["population"] == name]
        histogram.hist(
            residuals,
            np.linspace(-0.15, 0.15, 16),
            histtype="step",
            orientation="horizontal",
            label=plot_text(name),
            **style.line(index),
        )
    by_star.axhline(0, color="black", linewidth=0.6)
    by_star.set_xticks(
        np.arange(len(first)), [plot_text(name) for name in first["name"][order]], rotation=90, fontsize=5
    )
    by_star.set(ylabel=r"$\mu - \mu_\mathrm{SH0ES}$ [mag]", xlim=(-1, len(first)))
    histogram.set_xlabel("Stars")
    figure.legend(loc="outside upper center", ncols=4)
    return figure
