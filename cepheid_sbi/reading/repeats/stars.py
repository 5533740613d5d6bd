"""Finds the stars that duplicate an earlier table's: by name, by position and period, or by identical measurements."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cepheid_sbi.data.sh0es import star_key
from cepheid_sbi.reading.identity import extragalactic_populations, some_of
from cepheid_sbi.reading.repeats.coincidences import (
    copied_rows,
    has_counterpart,
    identical_rows,
    is_an_excess,
    pairs_within,
    shared_values,
)
from simulator.catalogue import Catalogue, with_notes, with_warnings
from simulator.support.errors import InputError
from simulator.support.galaxy_names import galaxy_key
from simulator.support.spelling import option


class _CrossMatch(NamedTuple):
    radius: float  # arcsec
    period: float  # dex
    fewest: int = 1  # the fewest matched pairs that count as duplicates


_SAME_PERIOD = 0.01  # dex
_IN_ANY_GALAXY = (_CrossMatch(0.1, _SAME_PERIOD), _CrossMatch(1.0, 0.002), _CrossMatch(2.0, _SAME_PERIOD, fewest=3))
_IN_THE_MILKY_WAY = _CrossMatch(30.0, _SAME_PERIOD)  # its stars are sparse, and positions often rounded to 0.01°
_CONTROL_PERIOD = 0.1  # dex
_CONTROL_RADII = 10.0
_WINDOW = (0.01, 0.05)  # in log P, and in mag or mas


def _names_within_galaxies(stars: Catalogue) -> list[tuple[str, str]]:
    """Return each star's population and name, without the galaxy's name that the reader may have put in front."""
    keys = []
    for population, name in zip(stars["population"].tolist(), stars["name"].tolist(), strict=True):
        prefix, _, rest = name.rpartition(" ")
        keys.append((population, star_key(rest if prefix and galaxy_key(prefix) == galaxy_key(population) else name)))
    return keys


def _namesakes(part: Catalogue, earlier: Catalogue) -> np.ndarray:
    """Return, for each star of `part`, the row of `earlier` with the same name, or −1."""
    rows = {star_key(name): row for row, name in enumerate(earlier["name"].tolist())}
    return np.array([rows.get(star_key(name), -1) for name in part["name"].tolist()], int)


def _by_name(part: Catalogue, earlier: Catalogue) -> np.ndarray:
    """Mark the stars whose name and period match a star of `earlier`, unless most name matches differ in period."""
    rows = {key: row for row, key in enumerate(_names_within_galaxies(earlier))}
    in_its_galaxy = np.array([rows.get(key, -1) for key in _names_within_galaxies(part)], int)
    anywhere = _namesakes(part, earlier)
    both_have_parallaxes = ~np.isnan(part["parallax"] + earlier["parallax"][anywhere])
    counterpart = np.where((in_its_galaxy < 0) & both_have_parallaxes, anywhere, in_its_galaxy)
    is_namesake = (counterpart >= 0) & ~np.char.startswith(part["name"], "star-")
    is_repeat = is_namesake & (np.abs(part["logP"] - earlier["logP"][counterpart]) < _SAME_PERIOD)
    for name in part.counts:
        member = part["population"] == name
        if 2 * is_repeat[member].sum() < is_namesake[member].sum():
            is_repeat[member] = False
    return is_repeat


def _match_coordinates(stars: Catalogue) -> np.ndarray:
    """Return (stars, 4): each star's Cartesian unit vector, scaled so that separations are in arcsec, and log P."""
    l, b = np.radians(stars["l"]), np.radians(stars["b"])
    direction = np.degrees(3600) * np.column_stack([np.cos(b) * np.cos(l), np.cos(b) * np.sin(l), np.sin(b)])
    return np.column_stack([direction, stars["logP"]])


def _cross_matched(new: np.ndarray, old: np.ndarray, match: _CrossMatch) -> np.ndarray:
    """Mark the rows of `new` that match a row of `old` in position and period, unless crowding explains the matches."""
    has_match = has_counterpart(new, old, np.array([*[match.radius] * 3, match.period]))
    if (observed := int(has_match.sum())) < match.fewest:
        return np.zeros(len(new), bool)
    # The narrow control region handles stars that all carry their galaxy's position; the wide one, a sparse field.
    narrow, wide = (
        pairs_within(new, old, np.array([*[radii * match.radius] * 3, _CONTROL_PERIOD])) - observed
        for radii in (1.0, _CONTROL_RADII)
    )
    expected = max(narrow, wide / _CONTROL_RADII**2) * match.period / _CONTROL_PERIOD
    return has_match & is_an_excess(observed, expected)


def _by_position(part: Catalogue, earlier: Catalogue) -> np.ndarray:
    new, old = _match_coordinates(part), _match_coordinates(earlier)
    old = old[np.isfinite(old).all(axis=1)]
    has_position = np.isfinite(new).all(axis=1)
    in_milky_way = ~np.isin(part["population"], extragalactic_populations(part))
    is_repeat = np.zeros(len(part), bool)
    for match, applies in [
        *((match, has_position) for match in _IN_ANY_GALAXY),
        (_IN_THE_MILKY_WAY, has_position & in_milky_way),
    ]:
        if len(old) and applies.any():
            is_repeat[applies] |= _cross_matched(new[applies], old, match)
    return is_repeat


def same_in_the_milky_way(part: Catalogue, earlier: Catalogue) -> np.ndarray:
    """Mark the Milky Way stars of `part` that have the position and period of a star of `earlier`."""
    old = _match_coordinates(earlier)
    old = old[np.isfinite(old).all(axis=1)]
    return _cross_matched(_match_coordinates(part), old, _IN_THE_MILKY_WAY) if len(old) else np.zeros(len(part), bool)


def _identical(part: Catalogue, earlier: Catalogue, key: str) -> np.ndarray:
    """Mark the stars whose log P and column `key` equal those of a star of `earlier`."""
    new, old = (np.column_stack([stars["logP"], stars[key]]) for stars in (part, earlier))
    return identical_rows(new, old, _WINDOW, has_log_period=True)


def _galaxy_of(stars: Catalogue) -> np.ndarray:
    """Return each star's galaxy, which is an empty string for the Milky Way."""
    return np.where(np.isin(stars["population"], extragalactic_populations(stars)), stars["population"], "")


def _by_measurements(part: Catalogue, earlier: Catalogue) -> np.ndarray:
    """Mark the stars whose period, and magnitude or parallax, match those of a star of `earlier` in the same galaxy."""
    galaxy, earlier_galaxy = _galaxy_of(part), _galaxy_of(earlier)
    is_repeat = np.zeros(len(part), bool)
    for name in np.intersect1d(galaxy, earlier_galaxy):
        new, old = part.select(galaxy == name), earlier.select(earlier_galaxy == name)
        is_repeat[galaxy == name] = _identical(new, old, "mW") | _identical(new, old, "parallax")
    return is_repeat


def _cross_galaxy_warnings(part: Catalogue, earlier: Catalogue, label: str) -> list[str]:
    """Warn if a galaxy's periods and magnitudes duplicate those of another population in `earlier`."""
    warnings = []
    for name in extragalactic_populations(part):
        stars = part.select(part["population"] == name)
        is_copy = _identical(stars, earlier.select(earlier["population"] != name), "mW")
        if is_copy.sum() > 1 and is_copy.mean() > 0.25:
            warnings.append(
                f"{is_copy.sum()} stars of {name} in {label} have the periods and magnitudes of earlier stars of "
                f"another population. If they are the same stars, give both one name with {option('population')}"
            )
    return warnings


def _shared_period_warnings(part: Catalogue, earlier: Catalogue, label: str) -> list[str]:
    """Warn if a galaxy's periods equal those of its stars in `earlier` more often than chance gives."""
    galaxy, earlier_galaxy = _galaxy_of(part), _galaxy_of(earlier)
    warnings = []
    for name in np.intersect1d(galaxy, earlier_galaxy).tolist():
        new, old = part.select(galaxy == name), earlier.select(earlier_galaxy == name)
        if (is_shared := shared_values(new["logP"], old["logP"], _WINDOW[0], has_log_period=True)).any():
            warnings.append(
                f"{is_shared.sum()} stars of {name or 'the Milky Way'} in {label} have the periods of stars in an "
                f"earlier table, more than chance explains: {some_of(new['name'][is_shared])}. If they are the same "
                f"stars, each counts twice. Give each star one name in both tables, or use {option('exclude')}"
            )
    return warnings


def copies_without_positions(stars: Catalogue) -> np.ndarray:
    """Mark the stars without a position or parallax that copy an earlier period and magnitude of their population."""
    lacks_astrometry = np.isnan(stars["parallax"]) & np.isnan(stars["l"])
    is_copy = np.zeros(len(stars), bool)
    for name in np.unique(stars["population"][lacks_astrometry]):
        rows = lacks_astrometry & (stars["population"] == name)
        is_copy[rows] = copied_rows(np.column_stack([stars["logP"], stars["mW"]])[rows], _WINDOW, has_log_period=True)
    return is_copy


def without_repeated_stars(part: Catalogue, earlier: Catalogue, label: str) -> Catalogue:
    """Remove from `part` the stars that `earlier` has, and rename other stars whose names clash."""
    if not len(part):
        return part
    is_repeat = _by_measurements(part, earlier)
    are_mocks = bool(part.truth or earlier.truth)  # independent mocks share names, and may share positions and periods
    if not are_mocks:
        is_repeat |= _by_name(part, earlier) | _by_position(part, earlier)
    if is_repeat.all():
        raise InputError(
            f"Every star of {label} is already in an earlier table. To put the tables' columns side by side, "
            f"give {option('on', 'name')}"
        )
    if is_repeat.any():
        warning = (
            f"Left out {is_repeat.sum()} of the stars of {label}, which an earlier table has with the same period, "
            f"and the same name, position or measurement: {some_of(part['name'][is_repeat])}."
        )
        part = with_warnings(part.select(~is_repeat), warning)
    if not are_mocks:
        part = with_warnings(part, *_shared_period_warnings(part, earlier, label))
    if (name_clashes := _namesakes(part, earlier) >= 0).any():
        names = np.where(name_clashes, np.char.add(part["name"], f" ({label})"), part["name"])
        part = replace(part, columns={**part.columns, "name": names})
        part = with_notes(
            part,
            f"{name_clashes.sum()} stars of {label} share their names with different stars of an earlier table, so "
            f"'({label})' was added to their names.",
        )
    return with_warnings(part, *_cross_galaxy_warnings(part, earlier, label))
