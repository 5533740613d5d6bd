"""The upper rungs of the SH0ES ladder, built from its upstream files: 3,130 Cepheids and 354 light curves."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cepheid_sbi.data import downloads, pantheon, sh0es
from simulator.catalogue import (
    COVARIANCE_ROW,
    UNITS,
    Catalogue,
    SharedErrors,
    split_covariance,
    with_kept,
    with_notes,
    with_warnings,
)
from simulator.measurements import VELOCITY_ERR, Z_CMB, Measurements, modulus_at_unit_H0
from simulator.support.coded_text import Code, CodedText
from simulator.support.errors import InputError
from simulator.support.storage import sha256
from simulator.systems.indicators import GROUND

NAME = "sh0es-ladder"
APPROXIMATE = "sh0es-approximate"  # names the approximate covariance; the full one is named by its file's checksum
NOT_FOR_QUOTING = CodedText.of(
    Code.APPROXIMATE_LADDER,
    "With the ladder's approximate covariance H0 is about half a sigma low, and is not for quoting.",
)

# Rows and columns of the SH0ES matrices.
_CEPHEIDS = np.s_[:3130]
_LIGHT_CURVES = np.r_[3130:3207, 3215:3492]
_IN_HOSTS = 77  # the first light curves are in Cepheid hosts, and the rest in the Hubble flow
_HOSTS = np.s_[:37]
_ANCHOR_COLUMNS = {"N4258": 37, "LMC": 39}
_GROUND_COLUMN = 45
_COSMOLOGY = (-0.55, 1.0)  # the q0 and j0 with which SH0ES subtracted the Hubble-flow distances

# The approximate covariance's shared errors, in mag.
_SMC_FROM_LMC = 0.017
_METALLICITY_SCALE = 0.11  # per dex of difference from NGC 4258's [O/H]
_N4258_OH = -0.1
_NEARBY = ("M31", "LMC", "SMC")  # galaxies with no crowding, and with metallicities on another scale
ROWS_SOURCE = "Högås & Mörtsell, arXiv:2412.07840 (the names of the ladder's rows; CC BY 4.0)"
_SOURCES = (*sh0es.ANCHOR_SOURCES, pantheon.SOURCE, ROWS_SOURCE)


def _errors_and_correlation(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not np.all(np.diag(covariance) > 0):
        raise InputError("The ladder's covariance is not positive definite. Fetch it again.")
    errors, correlation = split_covariance(covariance)
    np.fill_diagonal(correlation, 1)  # exactly 1, as after writing and reading a file
    return errors, correlation


class _LowRankErrors(NamedTuple):
    """The approximate covariance of the Cepheids, as total errors and a low-rank factor of the correlation matrix."""

    errors: np.ndarray
    factor: np.ndarray  # (shared terms, stars)

    def correlation(self) -> np.ndarray:
        correlation = self.factor.T @ self.factor
        np.fill_diagonal(correlation, 1)
        return correlation


class _FullErrors(NamedTuple):
    """The Cepheids' block of the full covariance, in single precision if that loses nothing."""

    covariance: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.abs(np.diag(self.covariance).astype(float)))

    def correlation(self) -> np.ndarray:
        return _errors_and_correlation(self.covariance.astype(float))[1]


def _approximate_cepheid_errors() -> _LowRankErrors:
    """Return the published errors, with shared terms for crowding, the SMC's distance and the metallicity scale."""
    published = sh0es.published_cepheids()
    galaxy = published["galaxy"]
    errors = published["mW_err"]
    y, design = sh0es.ladder()
    OH = sh0es.stars_in(y[_CEPHEIDS], design[_CEPHEIDS], 0.0)["OH"]
    is_far = ~np.isin(galaxy, _NEARBY)
    crowding = sh0es.CROWDING_CORRELATION**0.5 * errors * (galaxy == np.unique(galaxy[is_far])[:, None])
    added = np.array([_SMC_FROM_LMC * (galaxy == "SMC"), _METALLICITY_SCALE * (OH - _N4258_OH) * is_far])
    total = np.sqrt(errors**2 + np.sum(added**2, axis=0))
    return _LowRankErrors(total, np.vstack([crowding, added]) / total)


@lru_cache(maxsize=1)
def _cepheid_errors(name: str) -> _LowRankErrors | _FullErrors:
    """Return the Cepheids' covariance called `name`, which is APPROXIMATE or the name of the full covariance."""
    if name == APPROXIMATE:
        return _approximate_cepheid_errors()
    downloads.try_download_covariance(retry=True)  # the stored ladder requires the full covariance
    if not (full := sh0es.ladder_covariance()) or name != _full_covariance_name():
        raise InputError(
            f"This ladder was read with a full covariance that is not in {downloads.data_folder()}. Put it there, or "
            f"read '{NAME}' again. The published one is {downloads.FILES['C'].url}"
        )
    block = full[0][_CEPHEIDS, _CEPHEIDS]
    single = block.astype(np.float32)
    return _FullErrors(single if np.array_equal(single, block) else block.copy())


@dataclass(frozen=True, eq=False)
class _CorrelationLoader:
    """Lazy loader of the SH0ES Cepheids' correlation matrix. Pickling includes the data, for remote workers."""

    name: str
    pickled_errors: _LowRankErrors | _FullErrors | None = None

    def _errors(self) -> _LowRankErrors | _FullErrors:
        return self.pickled_errors or _cepheid_errors(self.name)

    def __call__(self) -> np.ndarray:
        return self._errors().correlation()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return _CorrelationLoader, (self.name, self._errors())


def _full_covariance_name() -> str:
    return f"sh0es-{sha256(downloads.data_folder() / downloads.FILES['C'].name)}"


def shared_errors(name: str) -> SharedErrors:
    """Return the Cepheids' correlated errors called `name`. The matrix is built or read only when a fit needs it."""
    return SharedErrors(str.strip(name), _CorrelationLoader(name))


def _light_curve_labels() -> list[list[str]]:
    """Return [host, supernova, survey] for each SH0ES light curve. Hubble-flow light curves have no host."""
    lines = downloads.locate(["rows"])["rows"].read_text("utf-8").splitlines()[1:]
    labels = [line.split()[0] for line in lines[_CEPHEIDS.stop :][: len(_LIGHT_CURVES)]]
    return [pantheon.plain_name(label).split("_") for label in labels]


def calibrator_hosts() -> dict[str, str]:
    """Return the host galaxy of each of SH0ES's calibrating supernovae, by the supernova's name."""
    return {name: host for host, name, _ in _light_curve_labels()[:_IN_HOSTS]}


def _pantheon_columns() -> dict[str, np.ndarray]:
    """Return the Pantheon+ columns for the SH0ES light curves, matched by supernova name and survey."""
    path = downloads.locate(["supernovae"])["supernovae"]
    header, *lines = (line.split() for line in path.read_text("utf-8").splitlines())
    rows = [dict(zip(header, line, strict=True)) for line in lines]
    unmatched: dict[tuple[str, ...], list[dict[str, str]]] = {}
    for row in (row for row in rows if "1" in (row["IS_CALIBRATOR"], row["USED_IN_SH0ES_HF"])):
        unmatched.setdefault((pantheon.plain_name(row["CID"]), row["IDSURVEY"]), []).append(row)
    matched = [unmatched[tuple(label[-2:])].pop(0) for label in _light_curve_labels()]
    columns = {key: np.array([row[key] for row in matched], float) for key in header[1:]}
    return columns | {"name": np.array([pantheon.plain_name(row["CID"]) for row in matched])}


def _supernovae(y: np.ndarray, design: np.ndarray, galaxy: np.ndarray, full: np.ndarray | None) -> Measurements:
    """Return the light curves, with their block of the `full` covariance, or else with statistical errors only."""
    table = _pantheon_columns()
    in_flow = np.arange(len(_LIGHT_CURVES)) >= _IN_HOSTS
    if full is None:
        covariance = pantheon.statistical_covariance(table["name"], table, in_flow)
    else:
        covariance = full[np.ix_(_LIGHT_CURVES, _LIGHT_CURVES)]
    errors, correlation = _errors_and_correlation(covariance)
    hosts = galaxy[design[_CEPHEIDS, _HOSTS].argmax(axis=0)]
    columns = {
        "name": table["name"],
        "host": np.where(in_flow, "", hosts[design[_LIGHT_CURVES, _HOSTS].argmax(axis=1)]),
        "mB": y[_LIGHT_CURVES] + in_flow * modulus_at_unit_H0(table["zHD"], *_COSMOLOGY),
        "mB_err": errors,
        "z": table["zHD"],
        Z_CMB: table["zCMB"],
        VELOCITY_ERR: in_flow * table[pantheon.VELOCITY_ERROR],
    }
    return Measurements(columns, correlation)


def _cepheids(y: np.ndarray, design: np.ndarray, errors_name: str) -> Catalogue:
    """Return the catalogue of the Cepheids in the given rows of the SH0ES matrices."""
    published = sh0es.published_cepheids()
    galaxy = published["galaxy"]
    rows = np.arange(len(galaxy))
    names = np.char.add(np.char.add(galaxy, " "), published["label"]).astype(object)
    _, name_index, counts = np.unique(names, return_inverse=True, return_counts=True)
    for row in np.flatnonzero(counts[name_index] > 1):
        names[row] += f" ({row})"
    subtracted = sum(modulus * design[:, _ANCHOR_COLUMNS[name]] for name, (_, modulus) in sh0es.ANCHORS.items())
    columns = {"name": names.astype(str), "population": galaxy} | {key: np.full(len(rows), np.nan) for key in UNITS}
    columns |= sh0es.stars_in(y, design, subtracted) | {"mW_err": _cepheid_errors(errors_name).errors}
    catalogue = Catalogue(columns, _shared_errors=shared_errors(errors_name))
    return with_kept(catalogue, {GROUND: design[:, _GROUND_COLUMN], COVARIANCE_ROW: 1.0 * rows})


def upper_rungs() -> Catalogue:
    """Return the SH0ES Cepheids and supernovae beyond the Milky Way as a catalogue.

    The full covariance is downloaded once. If it is unavailable, the catalogue has an approximate one and a warning.
    """
    paths = downloads.locate(["y", "L", "errors", *downloads.LADDER_FILES])
    why_absent = downloads.try_download_covariance()
    full = sh0es.ladder_covariance()
    if file := downloads.full_covariance_file():
        paths["C"] = file
    y, design = sh0es.ladder()
    catalogue = _cepheids(y[_CEPHEIDS], design[_CEPHEIDS], _full_covariance_name() if full else APPROXIMATE)
    supernovae = _supernovae(y, design, catalogue["population"], full[0] if full else None)
    catalogue = replace(catalogue, supernovae=supernovae, sources=_SOURCES, hashes=sh0es.hashes_of(paths))
    catalogue = with_notes(catalogue, "The SMC's magnitudes are as SH0ES gives them, shifted to the LMC's distance.")
    if not full:
        absent = f"The full covariance is absent, since {why_absent}. It is {downloads.FILES['C'].url}"
        return with_notes(with_warnings(catalogue, NOT_FOR_QUOTING), absent)
    is_published = downloads.FILES["C"].sha256 in catalogue.hashes.values()
    return (with_notes if is_published else with_warnings)(catalogue, f"The ladder uses {full[1]}.")
