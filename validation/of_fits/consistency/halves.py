"""The ways to split a sample in two, and the columns that give one half its own coefficients."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from likelihood.laplace import AddedColumn, Shifted
from simulator.catalogue import Catalogue, stars_of
from simulator.components import density
from simulator.components.distances import fiducial_ln_distance, prepare_stars
from simulator.components.population import relation_of
from simulator.components.reddening import from_pivot_of
from simulator.gaia import gaia_columns
from simulator.model.description import Model
from simulator.model.terms.reddening import LEAK, MEAN
from simulator.physics import Array, Number, Values
from validation.of_fits.column_trends import reddening_axis

MIN_STARS = 6  # in a half
# The standard deviation of the prior on each difference between halves, which is too wide to matter.
_DIFFERENCE_PRIOR_SD = {"M_W": 1.0, "b_W": 2.0, "Z_W": 2.0, LEAK: 1.0, "parallax_offset": 200.0}


class Half(NamedTuple):
    label: str
    member: np.ndarray  # a mask on the catalogue


class Split(NamedTuple):
    quantity: str
    halves: tuple[Half, Half]


def _quantities(model: Model, catalogue: Catalogue) -> Iterator[tuple[str, Array, str, str]]:
    """Yield each quantity to split on, its values, and the labels of its lower and upper halves."""
    ln_distance = np.full(len(catalogue), np.nan)
    for name in model.campaigns:
        ln_distance[catalogue["population"] == name] = fiducial_ln_distance(model, name, stars_of(catalogue, name))
    yield "distance", ln_distance, "Near half", "Far half"
    yield "period", from_pivot_of(catalogue, model), "Short periods", "Long periods"
    if (reddening := reddening_axis(model, catalogue)) is not None:
        yield "reddening", reddening, "Less reddened half", "More reddened half"
    yield "brightness", catalogue[gaia_columns(catalogue).magnitude or "mW"], "Bright half", "Faint half"
    radius = density.approximate_beyond_sun(model.galaxy, ln_distance, catalogue["l"], catalogue["b"], 0.0)
    yield "Galactocentric radius", radius, "Inner Galaxy", "Outer Galaxy"
    # These are nearly the two celestial hemispheres, whose photometry and spectra come from different telescopes.
    yield "longitude", np.sin(np.radians(catalogue["l"])), "Half towards l = 270°", "Half towards l = 90°"


def splits(model: Model, catalogue: Catalogue) -> Iterator[Split]:
    """Split the Milky Way's stars at a median of anything but the parallax, so that the conditional likelihood holds.

    A star without a value of the quantity is in neither half, and keeps the reference half's coefficients.
    """
    in_field = np.isin(catalogue["population"], list(model.campaigns))
    for quantity, column, lower, upper in _quantities(model, catalogue):
        if (known := in_field & ~np.isnan(column)).sum() < 2 * MIN_STARS:
            continue
        is_upper = column > np.median(column[known])
        halves = Half(lower, known & ~is_upper), Half(upper, known & is_upper)
        if min(half.member.sum() for half in halves) >= MIN_STARS:
            yield Split(quantity, halves)


class SplitCoefficients:
    """The coefficients in which two halves may differ, at the parameters' `values`."""

    def __init__(self, model: Model, catalogue: Catalogue, values: Values) -> None:
        self._members = {name: catalogue["population"] == name for name in model.campaigns}
        self._columns: dict[str, dict[str, Number]] = {
            key: {} for key in _DIFFERENCE_PRIOR_SD if key in model.settings and model.is_free(key)
        }
        if model.bands:  # the colours do not fix the grey part of the extinction
            self._columns[LEAK] = {}
        for name in model.campaigns:
            stars = prepare_stars(model, name, stars_of(catalogue, name))
            relation = relation_of(model, name)
            columns: dict[str, Number] = relation.as_fundamental.columns(stars["logP"])
            columns["Z_W"] = relation.true_means(values, stars)["OH"]
            if LEAK in relation.coefficients or model.bands:
                columns[LEAK] = stars[MEAN]
            if name in model.single_stars:
                columns["parallax_offset"] = 1.0
            for key in self._columns.keys() & columns.keys():
                self._columns[key][name] = _DIFFERENCE_PRIOR_SD[key] * columns[key]

    def of(self, half: Half) -> list[AddedColumn]:
        """Return a column for each coefficient, which changes it for the stars of `half` alone."""
        columns: list[AddedColumn] = []
        for key, by_campaign in self._columns.items():
            target: Shifted = "parallax_offset" if key == "parallax_offset" else "magnitude"
            columns.append(
                {(name, target): column * half.member[self._members[name]] for name, column in by_campaign.items()}
            )
        return columns
