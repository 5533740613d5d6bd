"""Detects parallaxes from Gaia DR4, to which DR3's zero-point and sky covariance do not apply."""

import re
from pathlib import PurePath
from typing import NamedTuple

from cepheid_sbi.reading.quantities.hints.signal_to_noise import parallax_columns
from cepheid_sbi.reading.tables.cells import is_null
from cepheid_sbi.reading.tables.names import simplify, split_release
from cepheid_sbi.reading.tables.raw import RawTable

DR4 = "DR4"
BIAS = "tentative_parallax_bias"  # DR4's own estimate of its zero-point [mas]

_RELEASE = re.compile(r"(?:^|[^a-z]|gaia|g|plx|parallax|pi)e?dr[ _-]?(\d)(?!\d)", re.IGNORECASE)
_OTHER_SURVEYS = "apogee|galah|lamost|rave|sdss|kids|vvv|vmc|vhs|ztf|ges|skymapper|smss|ogle"
_OTHER_SURVEY_RELEASE = re.compile(rf"(?<![a-z])(?:{_OTHER_SURVEYS})[ _-]?[ei]?dr[ _-]?\d+", re.IGNORECASE)
_DESIGNATION = re.compile(r"Gaia[ _]?E?DR(\d)[ _]?\d+", re.IGNORECASE)
_RELEASE_BY_COLUMN = {simplify(BIAS): DR4, "astrometricparams": DR4, "astrometricparamssolved": "DR3", "solved": "DR3"}
_REFERENCE_EPOCHS = {"2015.5": "DR2", "2016": "DR3", "2017.5": DR4}
_EPOCH_COLUMNS = {"epoch", "ep", "gaiaepoch", "referenceepoch", "epochref", "epochyr", "refepochyr"}
_RELEASE_COLUMNS = {"release", "datarelease", "dr", "gaiarelease", "gaiadatarelease", "gaiadr", "catalog", "catalogue"}
_RELEASE_CELL = re.compile(r"(Gaia)?[ _-]?E?DR[ _-]?(\d)", re.IGNORECASE)
_ROWS_TO_SAMPLE = 20


class Evidence(NamedTuple):
    sign: str  # the evidence for DR4, as in "the column astrometric_params"
    is_disputed: bool  # whether other evidence indicates an earlier release


def _release_named(name: str) -> str:
    """Return the Gaia release in a name such as `parallax_dr4`, or an empty string."""
    match = _RELEASE.search(_OTHER_SURVEY_RELEASE.sub(" ", name[:200]))
    return f"DR{match[1]}" if match else ""


def _release_of_column(raw: RawTable, column: int) -> str:
    """Return the Gaia release, such as "DR3", that a column's name or first cells indicate, or an empty string."""
    name = raw.names[column]
    stem = simplify(split_release(name)[0])
    if release := _release_named(name) or _RELEASE_BY_COLUMN.get(stem):
        return release
    rows = None if stem in _RELEASE_COLUMNS else _ROWS_TO_SAMPLE  # a compilation may list its DR4 stars last
    cells = {text for cell in raw.cells[column][:rows].tolist() if not is_null(text := str(cell).strip())}
    if stem in _EPOCH_COLUMNS and len(cells) > 1:  # per-star epochs, such as times of maximum light
        return ""
    return max((_release_of_cell(cell, stem) for cell in cells), default="")


def _release_of_cell(cell: str, stem: str) -> str:
    """Return the Gaia release in a cell that is a source designation, release name or reference epoch, or else "".

    `stem` is the simplified name of the cell's column.
    """
    if match := _DESIGNATION.fullmatch(cell):
        return f"DR{match[1]}"
    if (match := _RELEASE_CELL.fullmatch(cell)) and (match[1] or stem in _RELEASE_COLUMNS):
        return f"DR{match[2]}"
    if stem == "refepoch" or stem in _EPOCH_COLUMNS:
        return _REFERENCE_EPOCHS.get(re.sub(r"^J|\.?0+$", "", cell), "")
    return ""


def _belongs_to_other_parallax(names: list[str], column: int, parallax: int) -> bool:
    """Return whether a column with a duplicated name belongs to another parallax column of a cross-matched table."""
    equally_repeated = names.count(names[column]) == names.count(names[parallax])
    return equally_repeated and names[:column].count(names[column]) != names[:parallax].count(names[parallax])


def _same_release_columns(raw: RawTable, parallax: int) -> list[int]:
    """Return the columns that may come from the same Gaia release as the column `parallax` of a cross-matched table."""
    names = raw.names
    suffix = split_release(names[parallax])[1]
    other_parallaxes = [names[i] for i in parallax_columns(raw) if i != parallax]
    other_suffixes = {split_release(name)[1] for name in other_parallaxes} - {suffix, ""}
    other_releases = set(map(_release_named, other_parallaxes)) - {""}
    return [
        column
        for column, name in enumerate(names)
        if split_release(name)[1] not in other_suffixes
        and _release_named(name) not in other_releases
        and not _belongs_to_other_parallax(names, column, parallax)
    ]


def _is_named_dr4(raw: RawTable) -> bool:
    return (_release_named(raw.title) or _release_named(PurePath(raw.source).name)) == DR4


def release_of_whole_table(raw: RawTable) -> str:
    """Return "DR4" if a table's header says so, or if its name does and it has parallaxes. No cell is read."""
    if raw.header:
        return raw.header.details._gaia_release
    return DR4 if _is_named_dr4(raw) and parallax_columns(raw) else ""


def evidence_of_dr4(raw: RawTable, parallax: int | None) -> Evidence | None:
    """Return why the parallaxes in the column `parallax` look like DR4's, or None if they do not."""
    if parallax is None:
        return None
    if release := _release_named(raw.names[parallax]):
        return Evidence(f"the column {raw.names[parallax]}", False) if release == DR4 else None
    if raw.header:  # decided when the catalogue was written, with all the columns that the table had then
        return Evidence("the catalogue's header", False) if raw.header.details._gaia_release == DR4 else None
    signs = {f"the column {raw.label(i)}": _release_of_column(raw, i) for i in _same_release_columns(raw, parallax)}
    signs["one of the matched tables"] = raw.gaia_release
    if _is_named_dr4(raw):
        signs["the table's name"] = DR4
    sign = next((sign for sign, release in signs.items() if release == DR4), None)
    return Evidence(sign, bool(set(signs.values()) - {DR4, ""})) if sign else None
