"""Which rows are wanted, which can be used, and which cannot be right."""

import operator
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from cepheid_sbi.data.sh0es import star_key
from cepheid_sbi.reading.tables.cells import is_number, to_number, without_mark
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import option

_TESTS = {
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}
_MOST_LISTED = 200


def meeting(raw: RawTable, conditions: Sequence[str]) -> np.ndarray:
    """The rows that meet every condition, such as `Mode=DCEP_F` or `RUWE<1.4`. A blank number meets none."""
    kept = np.ones(len(raw), bool)
    for condition in conditions:
        if not (match := re.fullmatch(rf"\s*(.+?)\s*({'|'.join(_TESTS)})\s*(.*?)\s*", condition)):
            raise InputError(
                f"{option('where')} takes a column, one of {' '.join(_TESTS)}, and a value, not '{condition}'."
            )
        column, test, value = raw.find(match[1]), _TESTS[match[2]], match[3]
        text = raw.text(column)
        raw.used.add(column)
        if test in (operator.eq, operator.ne) and (value in text or not is_number(value)):
            kept &= test(text, value)
        elif is_number(value):
            numbers = raw.numbers(column)
            kept &= test(numbers, to_number(value)) & ~np.isnan(numbers)
        else:
            raise InputError(f"{option('where', condition)} needs a number after {match[2]}.")
        if not kept.any():
            raise InputError(
                f"No row of {raw.source} is left after {option('where', condition)}. {suggest(value, np.unique(text))}"
            )
    return kept


def not_excluded(names: np.ndarray, excluded: Collection[str], source: str) -> np.ndarray:
    if not excluded:
        return np.ones(len(names), bool)
    keys = np.array([star_key(name) for name in names])
    excluded = [name if star_key(name) in keys else without_mark(name) for name in excluded]
    for name in excluded:
        if star_key(name) not in keys:
            raise InputError(f"{source} has no star '{name}' to exclude. {suggest(name, names)}")
    return ~np.isin(keys, [star_key(name) for name in excluded])


def without(catalogue: Catalogue, reasons: dict[str, np.ndarray], label: Callable[[int], str]) -> Catalogue:
    """Drop the rows that any of the masks marks, and list each in the notes."""
    dropped = np.flatnonzero(np.any(list(reasons.values()), axis=0))
    if not len(dropped):
        return catalogue
    notes = [
        f"Left out {label(row)}: {', '.join(why for why, mask in reasons.items() if mask[row])}."
        for row in dropped[:_MOST_LISTED]
    ]
    if len(dropped) > _MOST_LISTED:
        totals = ", ".join(f"{why} ({mask.sum()})" for why, mask in reasons.items() if mask.any())
        notes.append(f"Left out {len(dropped)} rows in all: {totals}.")
    if len(dropped) == len(catalogue):
        raise InputError(f"No star can be used. {' '.join(notes[:3])}")
    kept = catalogue.select(np.setdiff1d(np.arange(len(catalogue)), dropped))
    return replace(kept, notes=(*catalogue.notes, *notes))


def blanks(catalogue: Catalogue) -> dict[str, np.ndarray]:
    """What makes a row useless to any model. A population with no parallax at all is an anchor."""
    placed = np.isin(catalogue["population"], np.unique(catalogue["population"][~np.isnan(catalogue["parallax"])]))
    reasons = {f"no {key}": np.isnan(catalogue[key]) for key in ("logP", "mW", "mW_err")}
    reasons["no population"] = catalogue["population"] == ""
    return reasons | {f"no {key}": np.isnan(catalogue[key]) & placed for key in ("parallax", "parallax_err")}


def usable(catalogue: Catalogue, label: Callable[[int], str]) -> Catalogue:
    """Without the rows that lack what every model needs. A row that cannot be right is an error."""
    reasons = blanks(catalogue)
    left, kept = without(catalogue, reasons, label), np.flatnonzero(~np.any(list(reasons.values()), axis=0))
    refuse_wrong_rows(left, lambda row: label(kept[row]))
    return left


def refuse_wrong_rows(catalogue: Catalogue, label: Callable[[int], str]) -> None:
    for key, column in catalogue.columns.items():
        if column.dtype.kind != "f":
            continue
        faults = {"is not finite": np.isinf(column), "is beyond ±90°": (np.abs(column) > 90) & (key == "b")}
        faults["is not positive, as an uncertainty must be"] = (column <= 0) & key.endswith("_err")
        faults["looks like a placeholder for a blank"] = (np.abs(column) >= 90) & (key in ("mW", "mW_err", "OH"))
        for fault, rows in faults.items():
            for row in np.flatnonzero(rows)[:1]:
                raise InputError(
                    f"{label(row)}: {key} = {column[row]:g} {fault}. Correct it, blank it, or leave the star out "
                    f"with {option('exclude')}."
                )
    seen: dict[str, int] = {}
    for row, name in enumerate(catalogue["name"].tolist()):
        if seen.setdefault(name, row) != row:
            raise InputError(f"Duplicate star: {label(row)} repeats {label(seen[name])}. Remove or rename one.")


def refuse_wrong_units(catalogue: Catalogue, source: str) -> None:
    def typical(key: str) -> float:
        values = np.abs(catalogue[key][~np.isnan(catalogue[key])])
        return float(np.median(values)) if len(values) else np.nan

    for key, most in (("parallax", 30), ("parallax_err", 2)):
        if typical(key) > most:
            raise InputError(
                f"{source}: {key} is typically {typical(key):g}, which looks like µas, not mas. Give "
                f"{option('unit', f'{key}=uas')}"
            )
    if typical("parallax_err") < 2e-4:
        raise InputError(
            f"{source}: the parallaxes look like arcseconds, not mas. Give {option('unit', 'parallax=arcsec')}"
        )
    parallax = catalogue["parallax"][~np.isnan(catalogue["parallax"])]
    if len(parallax) >= 20 and np.mean(parallax < 0) > 0.8:
        raise InputError(
            f"{source}: nearly all the parallaxes are negative, as corrections to them would be. Name the parallaxes "
            f"themselves, and subtract these with {option('column', 'parallax_correction=NAME')}"
        )
    if np.median(catalogue["logP"]) > 2.8 or np.mean(catalogue["logP"] > 4) > 0.5:
        raise InputError(
            f"{source}: logP is typically {typical('logP'):g}, which looks like P in days. Give "
            f"{option('column', 'period=NAME')}"
        )
    if typical("OH") > 6:
        raise InputError(f"{source}: OH looks like 12 + log(O/H). Subtract the Sun's 8.69 to get [O/H].")
