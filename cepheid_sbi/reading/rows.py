"""Drops excluded, incomplete and duplicate rows, and refuses invalid values and wrong units."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from cepheid_sbi.data.sh0es import star_key
from cepheid_sbi.reading.repeats.stars import copies_without_positions
from cepheid_sbi.reading.tables.cells import without_mark
from simulator.catalogue import Catalogue, with_warnings
from simulator.support.errors import InputError, suggest
from simulator.support.spelling import option

_MOST_LISTED = 200
_MOST_WITHOUT_A_TOTAL = 10
_SUMMARIES = ("total", "totals", "sum", "mean", "average", "median")  # a spreadsheet's last rows
# mas; Hipparcos's errors are about 2, and Gaia's 10 to 100 µas
_LARGEST_ERROR = 8.0
_LARGEST_UNSTATED_ERROR = 2.0


def are_summaries(names: np.ndarray) -> np.ndarray:
    """Return the mask of the rows whose name is that of a spreadsheet's total or mean."""
    return np.array([name.casefold().strip(" :") in _SUMMARIES for name in names.tolist()], bool)


def not_excluded(names: np.ndarray, excluded: Collection[str], source: str) -> np.ndarray:
    """Return the mask of the stars that are not in `excluded`, and refuse an excluded name that matches no star."""
    if not excluded:
        return np.ones(len(names), bool)
    keys = np.array([star_key(name) for name in names])
    excluded = [name if star_key(name) in keys else without_mark(name) for name in excluded]
    for name in excluded:
        if star_key(name) not in keys:
            raise InputError(f"{source} has no star '{name}' to exclude. {suggest(name, names)}")
    return ~np.isin(keys, [star_key(name) for name in excluded])


def drop_rows(catalogue: Catalogue, reasons: dict[str, np.ndarray], label: Callable[[int], str]) -> Catalogue:
    """Drop the rows marked by any mask in `reasons`, and list each row with its reasons in the notes."""
    dropped = np.flatnonzero(np.any(list(reasons.values()), axis=0))
    if not len(dropped):
        return catalogue
    notes = [
        f"Left out {label(row)}: {', '.join(why for why, mask in reasons.items() if mask[row])}."
        for row in dropped[:_MOST_LISTED]
    ]
    if len(dropped) > _MOST_WITHOUT_A_TOTAL:
        totals = ", ".join(f"{why} ({mask.sum()})" for why, mask in reasons.items() if mask.any())
        notes.insert(0, f"Left out {len(dropped)} rows in all: {totals}.")
    if len(dropped) == len(catalogue):
        raise InputError(f"No star can be used. {' '.join(notes[:3])}")
    kept = catalogue.select(np.setdiff1d(np.arange(len(catalogue)), dropped))
    return replace(kept, notes=(*catalogue.notes, *notes))


def blanks(catalogue: Catalogue) -> dict[str, np.ndarray]:
    """Return a mask of rows for each missing value that every model needs. Populations with no parallax are anchors."""
    needs_parallax = np.isin(
        catalogue["population"], np.unique(catalogue["population"][~np.isnan(catalogue["parallax"])])
    )
    reasons = {f"no {key}": np.isnan(catalogue[key]) for key in ("logP", "mW", "mW_err")}
    if catalogue.bands:  # mW is then blank only if every band is
        reasons = {"no logP": reasons["no logP"], "no magnitude in any band": reasons["no mW"]}
    reasons["no population"] = catalogue["population"] == ""
    return reasons | {f"no {key}": np.isnan(catalogue[key]) & needs_parallax for key in ("parallax", "parallax_err")}


def usable(catalogue: Catalogue, label: Callable[[int], str], may_have_totals: bool = False) -> Catalogue:
    """Drop the rows that lack a value which every model needs, and refuse rows with invalid values."""
    reasons = blanks(catalogue)
    if may_have_totals:
        reasons["a summary of the other rows"] = are_summaries(catalogue["name"])
    remaining = drop_rows(catalogue, reasons, label)
    kept = np.flatnonzero(~np.any(list(reasons.values()), axis=0))
    refuse_wrong_rows(remaining, lambda row: label(kept[row]))
    return remaining


def refuse_wrong_rows(catalogue: Catalogue, label: Callable[[int], str]) -> None:
    """Raise an error for the first impossible value or duplicate star name. `label` describes a row."""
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


def _repeats(catalogue: Catalogue, keys: tuple[str, ...]) -> np.ndarray:
    """Mark the rows that equal an earlier row in all of `keys`. A match without a parallax or position is chance."""
    values = np.column_stack([np.nan_to_num(catalogue[key], nan=np.inf) for key in keys])
    repeated = np.ones(len(catalogue), bool)
    repeated[np.unique(values, axis=0, return_index=True)[1]] = False
    return repeated & ~(np.isnan(catalogue["parallax"]) & np.isnan(catalogue["l"]))


def without_repeats(catalogue: Catalogue, has_names: bool, listed: Callable[[np.ndarray], str]) -> Catalogue:
    """Warn of duplicate stars, which would count twice. Drop only the exact copies in a table without names."""
    if (unplaced := copies_without_positions(catalogue)).any():
        catalogue = with_warnings(
            catalogue,
            f"{unplaced.sum()} rows have exactly the period and magnitude of earlier rows of their population, more "
            f"than chance explains: {listed(unplaced)}. If they are the same stars, each counts twice. Leave them out "
            f"with {option('exclude')}",
        )
    same_star = ("logP", "l", "b", "parallax", "parallax_err")
    if not (is_duplicate := _repeats(catalogue, same_star)).any():
        return catalogue
    copies = _repeats(catalogue, (*same_star, "mW", "mW_err", "OH")) & (not has_names)
    warnings = []
    if copies.any():
        warnings.append(f"{copies.sum()} rows repeat earlier ones, and were left out: {listed(copies)}.")
    if (kept := is_duplicate & ~copies).any():
        warnings.append(
            f"{kept.sum()} rows have the period, position and parallax of earlier ones, and so seem to be the same "
            f"stars again: {listed(kept)}. If they are, leave them out with {option('exclude')}"
        )
    return with_warnings(catalogue.select(~copies), *warnings)


def _typical(column: np.ndarray) -> float:
    """Return the median absolute value, ignoring NaN."""
    values = np.abs(column[~np.isnan(column)])
    return float(np.median(values)) if len(values) else np.nan


def refuse_ambiguous_error_units(parallax: np.ndarray, errors: np.ndarray, source: str) -> None:
    """Refuse parallax errors without a stated unit whose size is plausible both in mas and in µas."""
    if _LARGEST_UNSTATED_ERROR < _typical(errors) <= _LARGEST_ERROR and _typical(parallax) <= 30:
        raise InputError(
            f"{source}: parallax_err is typically {_typical(errors):g}, which suits Hipparcos in mas, or Gaia in µas. "
            f"Say {option('unit', 'parallax_err=mas')} or {option('unit', 'parallax_err=uas')}"
        )


def refuse_wrong_units(catalogue: Catalogue, source: str) -> None:
    """Refuse a column whose typical value indicates a wrong unit or a wrong quantity."""

    if not len(catalogue):
        return

    def typical(key: str) -> float:
        return _typical(catalogue[key])

    for key, largest in (("parallax", 30), ("parallax_err", _LARGEST_ERROR)):
        if typical(key) > largest:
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
    if np.median(catalogue["mW"]) < 0 and len(parallax) == len(catalogue) and not catalogue.truth:
        raise InputError(f"{source}: mW is typically negative, as absolute magnitudes are. Give the apparent ones.")
    if typical("OH") > 6:
        raise InputError(f"{source}: OH looks like 12 + log(O/H). Subtract the Sun's 8.69 to get [O/H].")
