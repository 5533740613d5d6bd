"""Mock stars in several bands."""

from collections.abc import Callable

import numpy as np

from simulator.catalogue import Stars
from simulator.components.indicator import Indicator
from simulator.components.photometry import Photometry
from simulator.components.scatter import Scatter, draw_component
from simulator.generation.draws import PerStar
from simulator.physics import Array, Number, Values

_MAX_ROUNDS = 200  # of redrawing the stars that fail the limit
_DRAWS_PER_ROUND = 10_000  # shared among those stars, since the last few rarely pass


def draw_bands(
    photometry: Photometry,
    scatter: Scatter,
    values: Values,
    fiducial: Values,
    stars: Stars,
    modulus: Number,
    rng: np.random.Generator,
    added_variance: float = 0.0,
) -> Stars:
    """Draw every band and the measured E(B−V) of stars at a distance `modulus`, with mW and its pilot columns."""
    assert photometry.colours
    metallicity = photometry.metallicity(values, stars)
    drawn = photometry.colours.draw(values, fiducial, stars, metallicity, rng)
    relation = photometry.by_relation(values, stars)
    parts = scatter.components(values, stars)
    chosen = draw_component(parts, drawn["mW"].shape, rng)
    # The colours have drawn the metallicity's part of the relation's variance, and leave that of any covariates.
    variance = np.maximum(relation.variance - metallicity.per_dex**2 * metallicity.variance, 0) + added_variance
    variance = variance + np.choose(chosen, [part.variance for part in parts])
    grey = np.choose(chosen, [part.mean for part in parts]) + np.sqrt(variance) * rng.standard_normal(chosen.shape)
    return photometry.colours.shifted(drawn, modulus + relation.mean + grey)


def draw_selected_bands(
    indicator: Indicator,
    values: Values,
    fiducial: Values,
    stars: Stars,
    shape: tuple[int, int],
    shifts: Callable[[Stars, Values], Array] | None,
    rng: np.random.Generator,
) -> Stars:
    """Draw the bands of an indicator's stars as (catalogues, stars), with any grey `shifts` from the user's effects.

    A star that fails the magnitude limit is redrawn, and "valid" is false if it never passes.
    """
    photometry = indicator.photometry
    assert photometry.colours
    flat = {key: np.broadcast_to(column, shape).ravel() for key, column in stars.items()}
    flat["row"] = np.repeat(np.arange(shape[0]), shape[1])
    kept: Stars = {}
    valid = np.zeros(len(flat["row"]), bool)
    pending = np.arange(len(valid))
    for attempt in range(_MAX_ROUNDS):
        trial = {key: column[pending] for key, column in flat.items()}
        star_values = PerStar(values, trial["row"])
        modulus = indicator.true_modulus(star_values, trial)
        drawn = draw_bands(
            photometry, indicator.scatter, star_values, fiducial, trial, modulus, rng, indicator.fixed_variance
        )
        if shifts:
            drawn = photometry.colours.shifted(drawn, shifts(trial | drawn, star_values))
        passed = np.ones(len(pending), bool)
        if cut := indicator.limit:
            jitter = star_values[cut.width] * rng.standard_normal(len(pending))
            passed = indicator.threshold(star_values, trial) - drawn[cut.quantity] > jitter
        accepted, first = np.unique(pending[passed], return_index=True)
        for key, column in drawn.items():
            kept.setdefault(key, column.copy())[accepted] = column[passed][first]
        valid[accepted] = True
        if not len(pending := np.flatnonzero(~valid)):
            break
        pending = np.repeat(pending, np.clip(_DRAWS_PER_ROUND // len(pending), 1, 2.0**attempt).astype(int))
    return {key: column.reshape(shape) for key, column in (kept | {"valid": valid}).items()}
