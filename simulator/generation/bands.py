"""Mock stars in several bands."""

import numpy as np

from simulator.catalogue import Stars
from simulator.components.indicator import Indicator
from simulator.components.photometry import Photometry
from simulator.components.scatter import Scatter, draw_component
from simulator.generation.draws import PerStar
from simulator.generation.effects import Effects
from simulator.generation.filling import redraw_until_passed
from simulator.physics import Number, Values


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
    effects: Effects | None,
    rng: np.random.Generator,
) -> Stars:
    """Draw the bands of an indicator's stars as (catalogues, stars), with any of the user's `effects`.

    A star that fails the magnitude limit is redrawn, and "valid" is false if it never passes.
    """

    def draw(trial: Stars, _: bool) -> tuple[Stars, np.ndarray]:
        star_values = PerStar(values, trial["row"])
        modulus = indicator.true_modulus(star_values, trial)
        drawn = draw_bands(
            indicator.photometry,
            indicator.scatter,
            star_values,
            fiducial,
            trial,
            modulus,
            rng,
            indicator.fixed_variance,
        )
        drawn |= effects(trial | drawn, star_values) if effects else {}
        if (cut := indicator.limit) is None:
            return drawn, np.ones(len(trial["row"]), bool)
        jitter = star_values[cut.width] * rng.standard_normal(len(trial["row"]))
        return drawn, indicator.threshold(star_values, trial) - drawn[cut.quantity] > jitter

    return redraw_until_passed(draw, stars, shape)
