"""Reading the Bayestar19 and Marshall dust maps. No other module imports dustmaps."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from simulator.model.sections import Dust
from simulator.support.errors import InputError

H_PER_BAYESTAR = 0.469
H_PER_KS = 1.55


def locate(dust: Dust) -> tuple[Path, Path]:
    """Return the paths of the Bayestar19 and Marshall files, or raise an InputError that says how to get them."""
    if find_spec("dustmaps") is None:
        raise InputError(
            "The real dust maps need the package dustmaps, which is not installed; on Windows it cannot be, as its "
            'healpy has no build there. Use Linux, macOS or WSL, or the approximate map = "smooth-disc" under [dust].'
        )
    from dustmaps.std_paths import data_dir

    bayestar = Path(dust.bayestar_file or Path(data_dir(), "bayestar", "bayestar2019.h5")).expanduser()
    marshall = Path(dust.marshall_file or Path(data_dir(), "marshall", "marshall.h5")).expanduser()
    if missing := [str(path) for path in (bayestar, marshall) if not path.is_file()]:
        raise InputError(
            f"Missing dust maps: {', '.join(missing)}. Fetch them once with\n"
            '  python -c "from dustmaps import bayestar, marshall; bayestar.fetch(); marshall.fetch()"\n'
            "If that fails for Bayestar, download bayestar2019.h5 from https://doi.org/10.7910/DVN/2EJ9TX "
            f"and save it as {bayestar}.\n"
            'Or set bayestar_file and marshall_file under [dust], or use the approximate map = "smooth-disc".'
        )
    return bayestar, marshall


def query(files: tuple[Path, Path], l: np.ndarray, b: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return A_H along each sightline at each distance [kpc]: Bayestar19's best fit, else Marshall, else NaN."""
    from astropy import units
    from astropy.coordinates import SkyCoord
    from dustmaps.bayestar import BayestarQuery
    from dustmaps.marshall import MarshallQuery

    try:
        bayestar = BayestarQuery(map_fname=str(files[0]), max_samples=0)  # only the best fit is used
        marshall = MarshallQuery(map_fname=str(files[1]))
    except (OSError, KeyError) as error:
        raise InputError(f"{files[0]} or {files[1]} is not a complete dust map ({error}). Fetch it again.") from None
    table = np.empty((*l.shape, len(distances)), np.float32)
    for node, distance in enumerate(distances):
        points = SkyCoord(l * units.deg, b * units.deg, np.full(l.shape, distance) * units.kpc, frame="galactic")
        from_bayestar = H_PER_BAYESTAR * bayestar(points, mode="best")
        table[..., node] = np.where(np.isfinite(from_bayestar), from_bayestar, H_PER_KS * marshall(points))
    return table
