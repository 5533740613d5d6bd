"""The supernovae of a table that an earlier table has: by name, or by identical measurements."""

import re
from dataclasses import replace

import numpy as np

from cepheid_sbi.data import pantheon
from cepheid_sbi.reading.identity import some_of
from cepheid_sbi.reading.repeats.coincidences import identical_rows
from simulator.catalogue import Catalogue, with_notes, with_warnings, without_warning
from simulator.supernovae import Supernovae, supernova_key
from simulator.support.galaxy_names import galaxy_key

_DESIGNATION = re.compile(r"(19|20)\d\d[a-z]{1,4}")
_SAME_REDSHIFT = 0.005  # allows for another frame, or another correction for peculiar velocity
_SAME_MAGNITUDE = 0.6  # allows for another survey's light curve, or another standardisation
_WINDOW = (0.002, 0.1)  # in z, and in mag
_ROUNDING = 6e-4  # mag


def _name_key(name: str) -> str:
    """Return a supernova's normalised name, without the Pantheon+ suffix _ANU or _comb."""
    return supernova_key(pantheon.without_ending(name))


def _by_name(new: Supernovae, old: Supernovae, twin: np.ndarray) -> np.ndarray:
    """Mark the light curves whose supernova `old` has by name. Names other than IAU designations need matching data."""
    is_namesake = twin >= 0
    hosts, twins_hosts = (np.array(list(map(galaxy_key, names.tolist()))) for names in (new["host"], old["host"][twin]))
    has_another_host = (hosts != "") & (twins_hosts != "") & (hosts != twins_hosts)
    is_alike = is_namesake & ~has_another_host & ~(np.abs(new["z"] - old["z"][twin]) > _SAME_REDSHIFT)
    is_alike &= np.abs(new["mB"] - old["mB"][twin]) < _SAME_MAGNITUDE
    is_designated = np.array([bool(_DESIGNATION.fullmatch(_name_key(name))) for name in new["name"].tolist()])
    names_identify = 2 * is_alike[~is_designated].sum() >= is_namesake[~is_designated].sum()
    return np.where(is_designated, is_namesake, is_alike & names_identify)


def _by_measurements(new: Supernovae, old: Supernovae) -> np.ndarray:
    """Mark the light curves whose magnitude, and redshift or host, match those of a light curve in `old`."""
    new_rows, old_rows = (np.column_stack([table["z"], table["mB"]]) for table in (new, old))
    is_repeat = identical_rows(new_rows, old_rows, _WINDOW, of_periods=False)
    old_hosts = np.array(list(map(galaxy_key, old["host"].tolist())))
    for row in np.flatnonzero(~new.in_flow):
        in_its_host = old["mB"][old_hosts == galaxy_key(new["host"][row])]
        is_repeat[row] |= np.any(np.abs(in_its_host - new["mB"][row]) < _ROUNDING)
    return is_repeat


def without_repeated_supernovae(part: Catalogue, earlier: Catalogue, label: str) -> Catalogue:
    """Return `part` without the supernovae that `earlier` has, and with names of its own for the others.

    A supernova keeps the earlier table's light curves alone, since no covariance ties them to those of `part`.
    """
    new, old = part.supernovae, earlier.supernovae
    if not (new and old):
        return part
    rows = {_name_key(name): row for row, name in enumerate(old["name"].tolist())}
    twin = np.array([rows.get(_name_key(name), -1) for name in new["name"].tolist()], int)
    is_repeat = _by_measurements(new, old)
    if not (part.truth or earlier.truth):  # independent mocks share names and redshifts
        is_repeat |= _by_name(new, old, twin)
    is_repeat = np.isin(new["name"], new["name"][is_repeat])
    if is_repeat.any():
        part = with_warnings(
            part,
            f"Left out {is_repeat.sum()} of the {len(new)} light curves of {label}, since an earlier table has their "
            f"supernovae: {some_of(new['name'][is_repeat])}.",
        )
    if (is_taken := (twin >= 0) & ~is_repeat).any():  # light curves of one name would share their scatter
        new = new.with_columns(name=np.where(is_taken, np.char.add(new["name"], f" ({label})"), new["name"]))
        part = with_notes(part, f"{is_taken.sum()} names in {label} are other supernovae's, and now end in ({label}).")
    if is_repeat.all():
        return replace(without_warning(part, pantheon.WITHOUT_SYSTEMATICS), supernovae=None)
    return replace(part, supernovae=new.select(~is_repeat))
