"""The posterior of a relation, as it is applied to new stars."""

from dataclasses import dataclass

import numpy as np

from simulator.catalogue import Catalogue, stars_of
from simulator.components.population import relation_of
from simulator.model.description import Model
from simulator.physics import LN_VOLUME_PER_MAG, Array, Values
from simulator.systems.equations import upper_rungs

DRAWS = 8000
_RANGE_QUANTILES = (0.005, 0.995)  # of the calibration's stars


def volume_prior_shift(variance: Array) -> Array:
    """Return the shift of a Gaussian distance modulus under a uniform-in-volume prior: 0.6 ln 10 σ², in mag."""
    return LN_VOLUME_PER_MAG * variance


@dataclass
class RelationPosterior:
    """A fitted model with its catalogue. `means` and `draws` hold every free and fixed value, with DRAWS draws."""

    model: Model
    catalogue: Catalogue
    means: Values
    draws: Values

    @property
    def colour_draws(self) -> dict[str, Array]:
        """Draws of the fitted intrinsic colours and extinction law, which new stars share with the calibration's."""
        return {name: self.draws[name] for name in self.model.colour_parameters if "." not in name}

    def range_of(self, column: str, slope: str) -> tuple[float, float]:
        """Return the central 99% range of "OH" or "logP" among the calibration's stars.

        For "logP", the range is relative to the pivot, and covers only the stars whose relation has the slope `slope`.
        """
        parts: list[Array] = []
        for name, population in self.model.populations.items():
            stars = stars_of(self.catalogue, name)
            line = relation_of(self.model, name).line
            if column == "OH" and population.metallicity == "absent":
                parts.append(np.full(len(stars["logP"]), self.means[f"{name}.mu_OH"]))
            elif column == "OH":
                parts.append(stars["OH"])
            elif line.slope == slope:
                parts.append(line.from_pivot(stars["logP"]))
        for name in upper_rungs(self.model, self.catalogue).counts:
            stars = stars_of(self.catalogue, name)
            line = relation_of(self.model, name).line
            if column == "OH" or line.slope == slope:
                parts.append(stars["OH"] if column == "OH" else line.from_pivot(stars["logP"]))
        low, high = np.nanquantile(np.concatenate(parts), _RANGE_QUANTILES) if parts else (np.nan, np.nan)
        return float(low), float(high)
