"""A warning for a table whose unused column splits one population into groups at different distances."""

from collections.abc import Iterator

import numpy as np

from cepheid_sbi.reading.identity import extragalactic_populations
from cepheid_sbi.reading.quantities.galaxies import approximate_moduli
from cepheid_sbi.reading.quantities.modes import is_fundamental
from cepheid_sbi.reading.tables.cells import is_null, is_number
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue, with_warnings
from simulator.support.spelling import option

_FEWEST_STARS = 5  # in a group
_MOST_GROUPS = 100
_MOST_SCATTER = 0.7  # mag, within a galaxy; the Milky Way's stars scatter more
_LEAST_GAP = 0.3  # mag; photometric systems and metallicities differ by less
_SLOPE_ALLOWANCE = 1.0  # mag/dex; the table's band may have another slope than the candle's typical one
_SIGNIFICANCE = 6.0  # standard errors, which allows for trying many columns and groups
_MEDIAN_ERROR_FACTOR = 1.2533  # standard error of the median over that of the mean, for a normal distribution
_SD_PER_MAD = 1.4826


def _label_columns(raw: RawTable) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the unused columns that hold a few labels, which are text or whole numbers."""
    for column in (column for column, name in enumerate(raw.names) if name and column not in raw.used):
        if len(set(map(str, raw.cells[column][: 10 * _MOST_GROUPS]))) <= _MOST_GROUPS:
            labels = raw.text(column)
            if not any("." in label and is_number(label) for label in np.unique(labels).tolist()):
                yield column, labels


def _widest_gap(labels: np.ndarray, moduli: np.ndarray, logP: np.ndarray) -> tuple[str, str, float] | None:
    """Return the two labels with the largest significant gap in median distance modulus, and that gap, or None."""
    names, counts = np.unique(labels, return_counts=True)
    is_group = (counts >= _FEWEST_STARS) & ~np.array([is_null(name) for name in names.tolist()], bool)
    names, counts = names[is_group], counts[is_group]
    if not 2 <= len(names) <= _MOST_GROUPS:
        return None
    groups = [labels == name for name in names]
    centre = np.array([np.median(moduli[rows]) for rows in groups])
    period = np.array([np.median(logP[rows]) for rows in groups])
    deviations = [np.abs(moduli[rows] - middle) for rows, middle in zip(groups, centre, strict=True)]
    # A small group's scatter may be low by chance, so the pooled scatter is a lower bound.
    mad = np.maximum([np.median(deviation) for deviation in deviations], np.median(np.concatenate(deviations)))
    variance = (_MEDIAN_ERROR_FACTOR * _SD_PER_MAD * mad) ** 2 / counts
    gap = centre[:, None] - centre
    threshold = np.maximum(_LEAST_GAP, _SIGNIFICANCE * np.sqrt(variance[:, None] + variance))
    gap = np.where(gap > threshold + _SLOPE_ALLOWANCE * np.abs(period[:, None] - period), gap, 0.0)
    gap[np.maximum.outer(mad, mad) * _SD_PER_MAD > _MOST_SCATTER] = 0.0
    far, near = np.unravel_index(gap.argmax(), gap.shape)
    return (names[far], names[near], gap[far, near]) if gap.any() else None


def with_hidden_galaxy_warnings(catalogue: Catalogue, raw: RawTable) -> Catalogue:
    """Warn of each population beyond the Milky Way that an unused column splits. `raw` has the catalogue's rows."""
    moduli = approximate_moduli(catalogue)
    is_usable = np.isfinite(moduli) & (is_fundamental(catalogue) if "mode" in catalogue.columns else True)
    unsplit = extragalactic_populations(catalogue)
    for column, labels in _label_columns(raw) if unsplit else ():
        for name in list(unsplit):
            rows = is_usable & (catalogue["population"] == name)
            if split := _widest_gap(labels[rows], moduli[rows], catalogue["logP"][rows]):
                unsplit.remove(name)
                catalogue = with_warnings(
                    catalogue,
                    f"The stars of {name} are taken to share one distance, but those whose {raw.label(column)} is "
                    f"{split[0]} are {split[2]:.1f} mag fainter at a given period than those of {split[1]}. If these "
                    f"are different galaxies, give {option('column', f'population={raw.label(column)}')}",
                )
    return catalogue
