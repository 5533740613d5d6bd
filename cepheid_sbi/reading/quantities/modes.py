"""Pulsation modes and types. Only classical Cepheids in the fundamental mode follow the main relation."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables.cells import is_null
from simulator.catalogue import Catalogue, with_notes, with_warnings
from simulator.model.description import OVERTONE_SUFFIX, Model
from simulator.support.errors import InputError
from simulator.support.spelling import either, option

FUNDAMENTAL, FIRST_OVERTONE, UNKNOWN = "F", "1O", ""
# These match a cell in capitals, without punctuation, and without a leading DCEP.
_FUNDAMENTAL = re.compile(r"F|FU|FM|FUND|FUNDAMENTAL(MODE)?")
_FIRST_OVERTONE = re.compile(r"1O|FO|O1|1OT|(FIRST|1ST)?OVERTONE")
_SAYS_NOTHING = re.compile(r"|UNDEFINED|NOTAPPLICABLE|UNKNOWN|CLASSICAL|I")
_OTHER = re.compile(
    r"(F|FU|FO|[123]O)+|MULTI.*|.*OVERTONE|.*MODE|S|B|T2CEP.*|T?II.*|TYPEII.*|A(NOM.*|CEP.*)|BLHER|WVIR|RVTAU?|CW[AB]?|RR.*"
)
_MOST_NAMED = 10


def _mode(cell: str) -> str | None:
    """F, 1O, nothing, or another mode or type as it was written. None if it is not recognised."""
    if is_null(cell):
        return UNKNOWN
    key = re.sub(r"^(DCEP|CCEP|CEPHEID|CEP)", "", re.sub(r"[^A-Z0-9]", "", cell.upper()))
    for pattern, mode in ((_FUNDAMENTAL, FUNDAMENTAL), (_FIRST_OVERTONE, FIRST_OVERTONE), (_SAYS_NOTHING, UNKNOWN)):
        if pattern.fullmatch(key):
            return mode
    is_bare_letter = key in ("S", "B") and len(cell) == 1  # unlike DCEPS and CEP(B)
    return cell if _OTHER.fullmatch(key[:40]) and not is_bare_letter else None


def read_modes(found: Columns, names: np.ndarray) -> np.ndarray | None:
    """None if the table says nothing of them. Another type of star counts as another mode."""
    raw, modes = found.raw, np.full(len(found.raw), UNKNOWN, object)
    if found.has_overtone_periods:
        main, overtone = (~np.isnan(found.numbers(key)) for key in ("period", "overtone_period"))
        modes[:] = np.select([main & overtone, main, overtone], ["F/1O", FUNDAMENTAL, FIRST_OVERTONE], UNKNOWN)
    for key in ("mode", "type"):
        for column in found.candidates(key):
            cells, inverse = np.unique(raw.text(column), return_inverse=True)
            read = [_mode(cell) for cell in cells.tolist()]
            if key == "mode" and (strange := [cell for cell, mode in zip(cells, read, strict=True) if mode is None]):
                raw.warnings.append(
                    f"The modes {', '.join(strange[:_MOST_NAMED])} in '{raw.names[column]}' are not known, and are "
                    f"taken as the fundamental. Write F or 1O, or choose rows with {option('where')}"
                )
            own = np.array([mode or UNKNOWN for mode in read], object)[inverse]
            is_other = ~np.isin(own, (FUNDAMENTAL, FIRST_OVERTONE, UNKNOWN))
            modes = np.where((own != UNKNOWN) & ((key == "mode") | is_other | (modes == UNKNOWN)), own, modes)
            if any(read):
                found.origins.setdefault("mode", raw.names[column])
                raw.used.add(column)
    modes = modes.astype(str)
    if (differ := ~np.isin(modes, (FUNDAMENTAL, UNKNOWN))).any() and not raw.header:
        raw.notes.append(
            f"{differ.sum()} stars are overtones or of other types: {_counted(modes[differ], names[differ])}."
        )
    return modes if np.any(modes != UNKNOWN) else None


def _counted(modes: np.ndarray, names: np.ndarray) -> str:
    counts = Counter(modes.tolist()).most_common(_MOST_NAMED)
    return ", ".join(
        f"{count} {mode}" + (f" ({', '.join(names[modes == mode])})" if count <= _MOST_NAMED else "")
        for mode, count in counts
    )


def is_fundamental(catalogue: Catalogue) -> np.ndarray:
    """A star of unknown mode is taken to be."""
    return np.isin(catalogue["mode"], (FUNDAMENTAL, UNKNOWN))


def _without(catalogue: Catalogue, dropped: np.ndarray) -> Catalogue:
    if not dropped.any():
        return catalogue
    listed = _counted(catalogue["mode"][dropped], catalogue["name"][dropped])
    if dropped.all():
        raise InputError(f"No star is of a mode that the model describes: there are {listed}. See [overtones].")
    return with_notes(catalogue.select(~dropped), f"Left out {dropped.sum()} stars of other modes or types: {listed}.")


def by_mode(catalogue: Catalogue, populations: Collection[str]) -> Catalogue:
    """First overtones of a population X go to X_1O, if that is among `populations`. Other stars are left out."""
    own = np.char.endswith(catalogue["population"], OVERTONE_SUFFIX)
    target = np.where(own, catalogue["population"], np.char.add(catalogue["population"], OVERTONE_SUFFIX))
    moved = (catalogue["mode"] == FIRST_OVERTONE) & np.isin(target, list(populations))
    columns = {**catalogue.columns, "population": np.where(moved, target, catalogue["population"])}
    return _without(replace(catalogue, columns=columns), ~(moved | is_fundamental(catalogue)))


def for_modes_of(model: Model, catalogue: Catalogue) -> Catalogue:
    """A forward model without [overtones] takes every period as a fundamental's, as it may have been converted."""
    if "mode" not in catalogue.columns:
        return catalogue
    if model.overtones or model.likelihood == "conditional":
        return by_mode(catalogue, [name for name in model.campaigns if model.is_overtone(name)])
    catalogue = _without(catalogue, (catalogue["mode"] == FIRST_OVERTONE) & catalogue._overtone_periods)
    if not (differ := ~is_fundamental(catalogue)).any():
        return catalogue
    return with_warnings(
        catalogue,
        f"{differ.sum()} overtone or other pulsators follow another relation, and this model fits them as fundamental "
        f"ones. Add an [overtones] table, as {either('`cepheid-sbi model --from DATA`', 'propose_model')} does, or "
        f"keep the fundamental mode with {option('where')}",
    )
