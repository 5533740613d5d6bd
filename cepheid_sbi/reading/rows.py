"""Which rows are wanted, which can be used, and which cannot be right."""

import operator
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from cepheid_sbi.data.sh0es import star_key
from cepheid_sbi.reading.names import simplify
from cepheid_sbi.reading.raw import RawTable, is_number, to_number
from simulator.catalogue import Catalogue
from simulator.support.errors import InputError, suggest

_TESTS = {
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}
_OVERTONE = re.compile(r"(?<![0-9A-Z])F?([123]O)+(?![A-Z])|^FO$|DCEPS|OVERTONE|MULTI")
_MODE_COLUMNS = ("mode", "modes", "type", "vartype", "class", "pulsationmode", "modebestclassification")
_MOST_LISTED = 200


def meeting(raw: RawTable, conditions: Sequence[str]) -> np.ndarray:
    """The rows that meet every condition, such as `Mode=DCEP_F` or `RUWE<1.4`. A blank number meets none."""
    kept = np.ones(len(raw), bool)
    for condition in conditions:
        if not (match := re.fullmatch(rf"\s*(.+?)\s*({'|'.join(_TESTS)})\s*(.*?)\s*", condition)):
            raise InputError(f"--where takes a column, one of {' '.join(_TESTS)}, and a value, not '{condition}'.")
        column, test, value = raw.find(match[1]), _TESTS[match[2]], match[3]
        text = raw.text(column)
        if test in (operator.eq, operator.ne) and (value in text or not is_number(value)):
            kept &= test(text, value)
        elif is_number(value):
            numbers = raw.numbers(column)
            kept &= test(numbers, to_number(value)) & ~np.isnan(numbers)
        else:
            raise InputError(f"--where '{condition}' needs a number after {match[2]}.")
        if not kept.any():
            raise InputError(
                f"No row of {raw.source} is left after --where '{condition}'. {suggest(value, np.unique(text))}"
            )
    return kept


def not_excluded(names: np.ndarray, excluded: Collection[str], source: str) -> np.ndarray:
    keys = np.array([star_key(name) for name in names])
    for name in excluded:
        if star_key(name) not in keys:
            raise InputError(f"{source} has no star '{name}' to exclude. {suggest(name, names)}")
    return ~np.isin(keys, [star_key(name) for name in excluded])


def overtone_warnings(raw: RawTable) -> list[str]:
    modes = [column for column, name in enumerate(raw.names) if simplify(name) in _MODE_COLUMNS]
    counts = {raw.names[i]: sum(bool(_OVERTONE.search(cell.upper())) for cell in raw.text(i)) for i in modes}
    return [
        f"Warning: the column '{name}' marks {count} stars as overtone or multi-mode pulsators, which "
        f"follow another relation. Keep the fundamental mode with --where {name}=..."
        for name, count in counts.items()
        if count
    ]


def without(catalogue: Catalogue, reasons: dict[str, np.ndarray], label: Callable[[int], str]) -> Catalogue:
    """Drop the rows that any of the masks marks, and list each in the notes."""
    dropped = np.flatnonzero(np.any(list(reasons.values()), axis=0))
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
                    f"{label(row)}: {key} = {column[row]:g} {fault}. Correct it, blank it, or --exclude the star."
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
                f"{source}: {key} is typically {typical(key):g}, which looks like µas, not mas. Give --unit {key}=uas"
            )
    if typical("parallax_err") < 2e-4:
        raise InputError(f"{source}: the parallaxes look like arcseconds, not mas. Give --unit parallax=arcsec")
    if np.median(catalogue["logP"]) > 2.8 or np.mean(catalogue["logP"] > 4) > 0.5:
        raise InputError(
            f"{source}: logP is typically {typical('logP'):g}, which looks like P in days. Give --column period=..."
        )
    if typical("OH") > 6:
        raise InputError(f"{source}: OH looks like 12 + log(O/H). Subtract the Sun's 8.69 to get [O/H].")
