"""The parallax residuals against Galactic longitude, in bins of brightness."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cepheid_sbi.report.figures import style
from simulator.catalogue import Catalogue, stars_of
from simulator.components.distances import distance_given_photometry, local_density, prepare_stars
from simulator.components.population import field_of
from simulator.gaia import usable_gaia_columns
from simulator.model.description import Model
from simulator.physics import MAS_PER_MICROARCSEC, Array, Values
from simulator.support.errors import InputError

_PANELS = 3
_MIN_STARS_PER_PANEL = 30  # a small sample gets fewer panels
_STARS_PER_BIN = 12
_LONGITUDE_BINS = (4, 12)  # the minimum and maximum number
_MIN_STARS_FOR_MEAN = 3
_HUBER = 1.5  # σ, beyond which a star's weight falls as 1 / |residual|
_HUBER_ITERATIONS = 20


class ParallaxResiduals(NamedTuple):
    """Each star's longitude in degrees, its brightness in mag, and its residual and that residual's error in µas."""

    longitude: Array
    brightness: Array
    residual: Array
    error: Array


def parallax_residuals_of(catalogue: Catalogue, model: Model, values: Values, brightness: str) -> ParallaxResiduals:
    """Return ϖ + δ − ⟨1/d⟩ for the single stars that have a position and a value in the column `brightness`.

    The offset δ includes all its fitted terms, but not the spatially correlated errors. ⟨1/d⟩ is the expected parallax
    of a star that is not an outlier, given its photometry.
    """
    parts = []
    for name in model.single_stars:
        population = field_of(model, name)
        stars = stars_of(catalogue, name)
        stars = prepare_stars(model, name, stars | local_density(model, name, stars))
        ordinary = distance_given_photometry(population, values, stars)[0]
        photometric = np.exp(ordinary.variance / 2 - ordinary.mean)
        residual = stars["parallax"] - population.distance.offset.expected(values, stars, photometric)
        error = np.hypot(population.distance.parallax_error(values, stars), photometric * np.sqrt(ordinary.variance))
        parts.append([stars["l"], stars[brightness], residual / MAS_PER_MICROARCSEC, error / MAS_PER_MICROARCSEC])
    columns = np.hstack(parts) if parts else np.zeros((4, 0))
    return ParallaxResiduals(*columns[:, np.isfinite(columns).all(axis=0)])


def robust_mean(residual: Array, error: Array) -> tuple[float, float]:
    """Return Huber's weighted mean and its standard error, assuming that the stars' errors are independent."""
    mean = np.median(residual)
    for _ in range(_HUBER_ITERATIONS):
        weight = error**-2 / np.maximum(np.abs(residual - mean) / (_HUBER * error), 1)
        mean = np.average(residual, weights=weight)
    return float(mean), float(np.sum(weight) ** -0.5)


def _draw_means(panel: Axes, stars: ParallaxResiduals) -> float:
    """Draw the robust means in equal bins of longitude, and return the largest |mean| + error."""
    count = int(np.clip(len(stars.residual) // _STARS_PER_BIN, *_LONGITUDE_BINS))
    bins = (stars.longitude % 360 * count / 360).astype(int)
    filled = [rows for number in range(count) if (rows := bins == number).sum() >= _MIN_STARS_FOR_MEAN]
    if not filled:
        return 0.0
    centres = [np.mean(stars.longitude[rows] % 360) for rows in filled]
    means, errors = np.transpose([robust_mean(stars.residual[rows], stars.error[rows]) for rows in filled])
    panel.errorbar(
        centres, means, errors, fmt="o", color="black", markersize=3, linewidth=1, zorder=5, label="Robust mean"
    )
    return float(np.max(np.abs(means) + errors))


def residuals_by_longitude(catalogue: Catalogue, model: Model, values: Values) -> Figure:
    """Plot measured minus photometric parallax against longitude, with a panel for each third of the stars in G.

    Without G, the stars are binned by mW. The catalogue must already be matched to the model.
    """
    column = usable_gaia_columns(catalogue, model.single_stars).magnitude if model.single_stars else ""
    stars = parallax_residuals_of(catalogue, model, values, column or "mW")
    if not (total := len(stars.residual)):
        raise InputError("The residuals against longitude need single Milky Way stars that have positions.")
    count = int(np.clip(total // _MIN_STARS_PER_PANEL, 1, _PANELS))
    figure, grid = style.panels(count, 1, style.COLUMN, 0.9 + 1.4 * count, sharex=True, sharey=True)
    panels = grid[:, 0]
    groups = [
        ParallaxResiduals(*(quantity[rows] for quantity in stars))
        for rows in np.array_split(np.argsort(stars.brightness), count)
    ]
    limit = max(2.5 * np.median(stars.error), *(1.1 * _draw_means(*pair) for pair in zip(panels, groups, strict=True)))
    for panel, group in zip(panels, groups, strict=True):
        opacity = float(np.clip(8 / len(group.residual) ** 0.5, 0.1, 0.7))
        marker_style = style.points(0, total) | {"alpha": opacity, "markeredgewidth": 0}
        panel.plot(group.longitude % 360, group.residual, label="Stars", **marker_style)
        panel.axhline(0, color=style.GREY, linewidth=0.6)
        span = f"{'$G$' if column else 'Magnitude'} = {group.brightness.min():.1f} to {group.brightness.max():.1f}"
        beyond = int(np.sum(np.abs(group.residual) > limit))
        hidden = f", {beyond:,} beyond the axis" if beyond else ""
        panel.set(title=f"{span} ({len(group.residual):,} stars{hidden})", ylim=(-limit, limit))
    panels[-1].set(xlim=(0, 360), xticks=range(0, 361, 90), xlabel="$l$ [deg]")
    figure.supylabel("Measured − photometric parallax [µas]" if count > 1 else "Parallax residual [µas]", size="medium")
    figure.legend(*style.legend_of(*panels), loc="outside upper center", ncols=2, markerscale=1.3)
    return figure
