"""Published properties of the three galaxies that have a geometric distance."""

from typing import NamedTuple

from simulator.support.galaxy_names import OVERTONE_SUFFIX, galaxy_key


class PublishedGalaxy(NamedTuple):
    """A galaxy's published distance modulus (mag), metallicity (dex), reddening (mag) and tilt."""

    modulus: float
    modulus_err: float
    source: str
    FeH: tuple[float, float]  # the mean of the galaxy's Cepheids, and the error of that mean
    FeH_source: str
    shared_err: float | None = None  # the error from the eclipsing binaries' surface-brightness calibration
    EBV: float | None = None
    tilt: dict[str, object] | None = None


PLANE_SOURCE = "Jacyszyn-Dobrzeniecka et al. 2016"  # the source of the LMC's tilt
LMC = PublishedGalaxy(
    18.477,
    0.0263,
    "Pietrzyński et al. 2019",
    (-0.409, 0.05),
    "Romaniello et al. 2022",
    shared_err=0.026,
    EBV=0.10,
    tilt={"inclination": 24.2, "nodes": 151.4, "centre": [80.05, -69.30]},
)
SMC = PublishedGalaxy(
    18.977, 0.032, "Graczyk et al. 2020", (-0.75, 0.05), "Breuval et al. 2022", shared_err=0.028, EBV=0.05
)
N4258 = PublishedGalaxy(29.398, 0.032, "Reid et al. 2019", (-0.16, 0.05), "Riess et al. 2022")

_BY_KEY = {galaxy_key("LMC"): LMC, galaxy_key("SMC"): SMC, galaxy_key("NGC 4258"): N4258}


def lookup_galaxy(population: str) -> PublishedGalaxy | None:
    """Return the published properties of a population's galaxy, in any spelling of its name, or None."""
    return _BY_KEY.get(galaxy_key(population.removesuffix(OVERTONE_SUFFIX)))
