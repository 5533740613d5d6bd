"""The terms that are declared in a population's table: a photometric offset, and a galaxy's tilt."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import ndtri

from simulator.model.populations import Anchor, PopulationTable, Tilt
from simulator.model.sections import Quantity, Setting
from simulator.model.terms.term import StarColumns, Term
from simulator.physics import Array, Number

_EXAMPLE_TILT = 0.03  # mag; the scatter that the LMC's tilt causes
_MAX_SEPARATION = 30.0  # degrees from the centre


class PhotometricOffset(Term):
    offset: Setting

    def coefficients(self) -> dict[str, Quantity]:
        return {self.key: Quantity(self.offset, "mag")}

    def columns(self, stars: StarColumns) -> dict[str, Number]:
        return {self.key: 1.0}


class TiltedPlane(Term):
    plane: Tilt

    @property
    def _column(self) -> str:
        return f"{self.key}_modulus"

    def coefficients(self) -> dict[str, Quantity]:
        return {self.key: Quantity(self.plane.scale)}

    def columns(self, stars: StarColumns) -> dict[str, Number]:
        return {self.key: stars[self._column]}

    @property
    def table_columns(self) -> tuple[str, ...]:
        return ()

    def derived(self, catalogue: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return each star's distance modulus relative to the centre, or 0 for a star without a position."""
        member = np.isin(catalogue["population"], self.populations or ())
        if np.isnan(catalogue["l"][member]).all():  # as in a mock, which has the column already
            return {}
        column = np.zeros(len(member))
        column[member] = np.nan_to_num(modulus_from_tilt(self.plane, catalogue["l"][member], catalogue["b"][member]))
        return {self._column: column}

    def example_columns(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        return {self._column: _EXAMPLE_TILT * ndtri(quantiles)}


def modulus_from_tilt(plane: Tilt, l: Array, b: Array) -> Array:
    """Return the plane's distance modulus along each sightline, minus that of the centre, in mag.

    Δμ = −5 log10(cos ρ − tan i sin ρ sin(Φ − Θ)), for a star at separation ρ and position angle Φ from the centre,
    with inclination i and line of nodes Θ (van der Marel & Cioni 2001). `l` and `b` are in degrees.
    """
    from astropy.coordinates import SkyCoord

    centre = SkyCoord(*plane.centre, unit="deg")
    stars = SkyCoord(l, b, unit="deg", frame="galactic").icrs
    radius = np.minimum(centre.separation(stars).rad, np.radians(min(_MAX_SEPARATION, 80 - plane.inclination)))
    from_nodes = centre.position_angle(stars).rad - np.radians(plane.nodes)
    centre_over_star = np.cos(radius) - np.tan(np.radians(plane.inclination)) * np.sin(radius) * np.sin(from_nodes)
    return -5 * np.log10(centre_over_star)


def population_terms(populations: Mapping[str, PopulationTable]) -> Iterator[Term]:
    """Yield the populations' offset and tilt terms. An anchor placed at another's distance shares its tilt too."""
    for name, population in populations.items():
        if population.photometric_offset is not None:
            offset = PhotometricOffset(offset=population.photometric_offset, populations=(name,))
            yield offset.with_key(f"{name}.photometric_offset")
        if isinstance(population, Anchor) and population.tilt:
            same_distance = [
                other
                for other, table in populations.items()
                if isinstance(table, Anchor) and table.modulus == f"{name}.mu"
            ]
            yield TiltedPlane(plane=population.tilt, populations=(name, *same_distance)).with_key(f"{name}.tilt")
