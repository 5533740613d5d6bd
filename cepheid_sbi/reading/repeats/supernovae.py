"""Finds the supernovae that duplicate an earlier table's: by name, or by identical measurements."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.identity import some_of
from cepheid_sbi.reading.repeats.coincidences import copied_rows, identical_rows, shared_values
from cepheid_sbi.reading.repeats.supernova_names import is_designation, supernova_key, without_century
from simulator.catalogue import Catalogue, with_notes, with_warnings, without_warning
from simulator.measurements import Measurements
from simulator.support.coded_text import Code
from simulator.support.galaxy_names import galaxy_key
from simulator.support.spelling import option

SAME_REDSHIFT = 0.005  # allows for another frame, or another correction for peculiar velocity
_SAME_MAGNITUDE = 0.6  # allows for another survey's light curve, or another standardisation
_WINDOW = (0.002, 0.1)  # in z, and in mag
_ROUNDING = 6e-4  # mag


def _keys(supernovae: Measurements) -> list[str]:
    return [supernova_key(name) for name in supernovae["name"].tolist()]


def _are_designated(supernovae: Measurements) -> np.ndarray:
    return np.array([is_designation(key) for key in _keys(supernovae)], bool)


def _rows_of(keys: Iterable[str], among: Iterable[str]) -> np.ndarray:
    """Return the index of each key in `among`, or −1."""
    rows = {key: row for row, key in enumerate(among)}
    return np.array([rows.get(key, -1) for key in keys], int)


def _by_name(new: Measurements, old: Measurements) -> np.ndarray:
    """Mark the light curves whose supernova name is in `old`. Names other than IAU designations need matching data.

    A name with a two-digit year also needs matching data, since `10aq` may be SN 2010aq or a survey's PTF10aq.
    """
    is_designated = _are_designated(new)
    is_certain = is_designated & np.isin(_keys(new), _keys(old))
    counterpart = _rows_of(map(without_century, _keys(new)), map(without_century, _keys(old)))
    is_namesake = (counterpart >= 0) & ~is_certain & ~(is_designated & _are_designated(old)[counterpart])
    hosts, old_hosts = (
        np.array(list(map(galaxy_key, names.tolist()))) for names in (new["host"], old["host"][counterpart])
    )
    has_another_host = (hosts != "") & (old_hosts != "") & (hosts != old_hosts)
    data_agree = is_namesake & ~has_another_host & ~(np.abs(new["z"] - old["z"][counterpart]) > SAME_REDSHIFT)
    data_agree &= np.abs(new["mB"] - old["mB"][counterpart]) < _SAME_MAGNITUDE
    names_identify = 2 * data_agree.sum() >= is_namesake.sum()
    return is_certain | (data_agree & names_identify)


def _by_measurements(new: Measurements, old: Measurements) -> np.ndarray:
    """Mark the light curves whose magnitude, and redshift or host, match those of a light curve in `old`."""
    new_rows, old_rows = (np.column_stack([table["z"], table["mB"]]) for table in (new, old))
    is_repeat = identical_rows(new_rows, old_rows, _WINDOW, has_log_period=False)
    old_hosts = np.array(list(map(galaxy_key, old["host"].tolist())))
    for row in np.flatnonzero(~new.in_flow):
        in_its_host = old["mB"][old_hosts == galaxy_key(new["host"][row])]
        is_repeat[row] |= np.any(np.abs(in_its_host - new["mB"][row]) < _ROUNDING)
    return is_repeat


def _by_redshift(new: Measurements, old: Measurements) -> np.ndarray:
    """Mark the light curves whose redshift equals that of a light curve in `old`, unless chance explains them."""
    return shared_values(new["z"], old["z"], _WINDOW[0], has_log_period=False)


def _match_unless_names_differ(
    match: Callable[[Measurements, Measurements], np.ndarray], new: Measurements, old: Measurements
) -> np.ndarray:
    """Return the mask that `match` gives, without comparing supernovae whose IAU designations differ."""
    has_new_designation = _are_designated(new) & ~np.isin(_keys(new), _keys(old))
    is_match = np.zeros(len(new), bool)
    for rows, candidates in ((~has_new_designation, old), (has_new_designation, old.select(~_are_designated(old)))):
        if rows.any() and len(candidates):
            is_match[rows] = match(new.select(rows), candidates)
    return is_match


def copied_row_warnings(supernovae: Measurements, source: str) -> list[str]:
    """Warn if rows of one table have the redshifts and magnitudes of other rows, more often than chance gives."""
    is_copy = copied_rows(np.column_stack([supernovae["z"], supernovae["mB"]]), _WINDOW, has_log_period=False)
    first = np.unique(supernovae["name"], return_index=True)[1]
    if not len(names := supernovae["name"][np.intersect1d(first, np.flatnonzero(is_copy))]):
        return []
    return [
        f"{len(names)} supernovae of {source} have exactly the redshift and magnitude of an earlier row: "
        f"{some_of(names)}. If they are copies, H0's error is too small. Leave them out with {option('exclude')}"
    ]


def without_repeated_supernovae(part: Catalogue, earlier: Catalogue, label: str) -> Catalogue:
    """Remove from `part` the supernovae that `earlier` has, and rename other supernovae whose names clash.

    A duplicate keeps only the earlier table's light curves, since no covariance ties them to those of `part`.
    """
    new, old = part.supernovae, earlier.supernovae
    if not (new and old):
        return part
    are_mocks = bool(part.truth or earlier.truth)  # independent mocks share names and redshifts
    is_repeat = _match_unless_names_differ(_by_measurements, new, old)
    if not are_mocks:
        is_repeat |= _by_name(new, old)
    is_repeat = np.isin(new["name"], new["name"][is_repeat])
    if is_repeat.any():
        part = with_warnings(
            part,
            f"Left out {is_repeat.sum()} of the {len(new)} light curves of {label}, since an earlier table has their "
            f"supernovae: {some_of(new['name'][is_repeat])}.",
        )
    kept = new.select(~is_repeat)
    if not are_mocks and (is_suspect := _match_unless_names_differ(_by_redshift, kept, old)).any():
        part = with_warnings(
            part,
            f"{is_suspect.sum()} light curves of {label} have the redshifts of supernovae in an earlier table, more "
            f"than chance explains: {some_of(kept['name'][is_suspect])}. If they are the same supernovae, each counts "
            "twice. Give each supernova one name in both tables.",
        )
    name_clashes = np.isin(_keys(new), _keys(old)) & ~is_repeat
    if name_clashes.any():  # light curves with one name would share their intrinsic scatter
        new = new.with_columns(name=np.where(name_clashes, np.char.add(new["name"], f" ({label})"), new["name"]))
        part = with_notes(
            part,
            f"{name_clashes.sum()} light curves of {label} share their names with different supernovae of an earlier "
            f"table, so '({label})' was added to their names.",
        )
    if is_repeat.all():
        return replace(without_warning(part, Code.APPROXIMATE_SUPERNOVAE), supernovae=None)
    return replace(part, supernovae=new.select(~is_repeat))
