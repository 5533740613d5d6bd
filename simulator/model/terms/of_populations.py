"""The terms that a population's own table can ask for: a photometric offset, and a galaxy's tilt."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import ndtri

from simulator.model.populations import Anchor, PopulationTable, Tilt
from simulator.model.sections import Quantity, Setting
from simulator.model.terms.term import StarColumns, Term
from simulator.physics import Array, Number

_EXAMPLE_TILT = 0.03  # mag; the spread that it gives the LMC's stars
_FARTHEST = 30.0  # degrees from the centre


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
        """A star without a position is put at the centre."""
        member = np.isin(catalogue["population"], self.populations or ())
        if np.isnan(catalogue["l"][member]).all():  # as in a mock, which has the column already
            return {}
        column = np.zeros(len(member))
        column[member] = np.nan_to_num(behind_the_centre(self.plane, catalogue["l"][member], catalogue["b"][member]))
        return {self._column: column}

    def example_columns(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        return {self._column: _EXAMPLE_TILT * ndtri(quantiles)}


def behind_the_centre(plane: Tilt, l: Array, b: Array) -> Array:
    """The modulus of the plane along each sightline, less the centre's (van der Marel & Cioni 2001). In mag."""
    from astropy.coordinates import SkyCoord

    centre = SkyCoord(*plane.centre, unit="deg")
    stars = SkyCoord(l, b, unit="deg", frame="galactic").icrs
    radius = np.minimum(centre.separation(stars).rad, np.radians(min(_FARTHEST, 80 - plane.inclination)))
    from_nodes = centre.position_angle(stars).rad - np.radians(plane.nodes)
    nearer = np.cos(radius) - np.tan(np.radians(plane.inclination)) * np.sin(radius) * np.sin(from_nodes)
    return -5 * np.log10(nearer)


def terms_in(populations: Mapping[str, PopulationTable]) -> Iterator[Term]:
    """An anchor that lies at another's distance lies in its plane too."""
    for name, population in populations.items():
        if population.photometric_offset is not None:
            offset = PhotometricOffset(offset=population.photometric_offset, populations=(name,))
            yield offset.under(f"{name}.photometric_offset")
        if isinstance(population, Anchor) and population.tilt:
            beside = [
                other for other, own in populations.items() if isinstance(own, Anchor) and own.modulus == f"{name}.mu"
            ]
            yield TiltedPlane(plane=population.tilt, populations=(name, *beside)).under(f"{name}.tilt")
