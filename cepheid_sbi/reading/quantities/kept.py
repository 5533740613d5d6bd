"""The columns that a catalogue keeps beside those that every fit needs."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.quantities import placeholders
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.quantities.magnitudes import defined_by
from cepheid_sbi.reading.tables.cells import is_null
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import UNITS
from simulator.gaia import BP_RP, names_of_bp_rp, names_of_g
from simulator.magnitude import band_named
from simulator.support.errors import InputError
from simulator.support.spelling import option

COLOUR = "colour"
_COMPUTED_COLOUR = "bp_rp"
_ALWAYS = ("EBV", "EBV_err", "RUWE")
_RESERVED = {*UNITS, "name", "population", "mode", "OH_err", "star", "valid", "row", "shell", "from_pivot", "axes"}
_RESERVED |= {"variances", "beyond_sun", "sky_modes", "sky_variance", "density_slope", "density_curvature"}
_MOST_DIGITS = 1e15  # beyond this a whole number is an identifier, which a float would not hold


def _as_it_is(raw: RawTable, column: int) -> np.ndarray:
    """Numbers if every cell is one or is blank, and else text."""
    is_stored_text = raw.header and raw.cells[column].dtype.kind != "f"
    try:
        numbers = replace(raw, notes=[]).numbers(column)
        if not is_stored_text and not np.any(np.isfinite(numbers) & (np.abs(numbers) > _MOST_DIGITS)):
            return np.where(np.isinf(numbers), np.nan, numbers)
    except InputError:
        pass
    text = raw.text(column)
    return text if raw.header else np.where([is_null(cell) for cell in text.tolist()], "", text)


def _if_it_can_be_read(found: Columns, key: str) -> np.ndarray | None:
    """A table is not refused for a column that nobody asked for."""
    raw = found.raw
    if key in found.chosen:
        return found.numbers(key)
    if not (candidates := found.candidates(key)):
        return None
    if len(candidates) > 1 or (values := _as_it_is(raw, candidates[0])).dtype.kind != "f":
        labels = [raw.label(column) for column in candidates]
        raw.notes.append(
            f"{key} was not kept, since {' or '.join(labels)} is not one column of numbers. To have it, give "
            f"{option('column', f'{key}={labels[0]}')}"
        )
        return None
    column = found.one(key)
    return found.without_placeholders(column, "error" if key.endswith("_err") else key, values)


def behind_the_magnitude(raw: RawTable, recipe: str) -> dict[str, np.ndarray]:
    """The recipe's bands under their own names, and its colour. None of them if the table lacks one."""
    band, *rest = (part.strip() for part in recipe.split(","))
    try:
        columns = [raw.find(name) for name in (band, *rest[1:])]
    except InputError:
        return {}
    values = [_as_it_is(raw, column) for column in columns]
    if any(own.dtype.kind != "f" for own in values):
        return {}
    kinds = ["band", "colour"] if len(columns) == 2 else ["band"] * len(columns)
    values = [np.where(placeholders.among(kind, own), np.nan, own) for kind, own in zip(kinds, values, strict=True)]
    kept = {raw.names[column]: own for column, own in zip(columns, values, strict=True)}
    if len(values) > 1:
        kept[COLOUR] = values[1] - values[2] if len(values) == 3 else values[1]
    return {name: own for name, own in kept.items() if name not in _RESERVED}


def _gaia_column(found: Columns, quantity: str, names: list[str], kind: str) -> np.ndarray | None:
    """Return the one column among `names` without its placeholders, or else note why there is none to keep."""
    raw = found.raw
    if not names:
        return None
    if len(names) == 1:
        column = raw.names.index(names[0])
        try:
            numbers = replace(raw, notes=[]).numbers(column)
        except InputError:
            raw.notes.append(f"Gaia's {quantity} was not kept, since {names[0]} is not a column of numbers.")
            return None
        raw.used.add(column)
        return found.without_placeholders(column, kind, np.where(np.isinf(numbers), np.nan, numbers))
    raw.notes.append(
        f"Gaia's {quantity} was not kept, since it could be {' or '.join(names)}. To have it, give "
        f"{option('keep', raw.label(raw.names.index(names[0])))}"
    )
    return None


def _gaia_photometry(
    found: Columns, kept: Collection[str], asked: Collection[str], has_colour: bool
) -> dict[str, np.ndarray]:
    """Return the table's G and BP − RP, except for those that are `kept` already, as the colour is if `has_colour`.

    Of several columns that could be one of them, the user chooses by having `asked` for it.
    """
    names = found.raw.names
    asked = [name for name in asked if name not in kept]
    columns = {}
    for quantity, candidates, kind in (("G", names_of_g(names), "band"), ("BP − RP", names_of_bp_rp(names), "colour")):
        chosen = [name for name in candidates if name in asked] or candidates
        is_kept = any(name in kept for name in candidates) or (kind == "colour" and has_colour)
        is_chosen_by_label = len(chosen) > 1 and any(names[found.raw.find(name)] in chosen for name in asked)
        if not (is_kept or is_chosen_by_label) and (values := _gaia_column(found, quantity, chosen, kind)) is not None:
            columns[chosen[0]] = values
    bands = {band: [name for name in names if band_named(name) == band] for band in BP_RP}
    if not (has_colour or names_of_bp_rp(names)) and all(bands.values()):
        blue, red = (_gaia_column(found, band, candidates, "band") for band, candidates in bands.items())
        if blue is not None and red is not None:
            columns[_COMPUTED_COLOUR] = blue - red
    return {name: values for name, values in columns.items() if not np.isnan(values).all()}


def kept_columns(found: Columns, recipe: str | None, asked: Sequence[str], with_gaia: bool) -> dict[str, np.ndarray]:
    """Return the further columns by name. `with_gaia` adds G and BP − RP, unless the table is a stored catalogue."""
    raw = found.raw
    kept = {raw.names[column]: _as_it_is(raw, column) for column in found.stored}
    if recipe:
        kept |= behind_the_magnitude(raw, recipe)
    for key in (key for key in (*_ALWAYS, COLOUR) if key in found.chosen or key not in (*kept, *found.extra)):
        if (key != "EBV_err" or "EBV" in kept) and (values := _if_it_can_be_read(found, key)) is not None:
            kept[key] = values
    if "cluster" not in kept and len(found.candidates("cluster")) == 1:
        kept["cluster"] = _as_it_is(raw, found.one("cluster"))
    if with_gaia and not raw.header:
        has_colour = COLOUR in kept and defined_by(recipe or "").colour == BP_RP
        kept |= _gaia_photometry(found, kept, asked, has_colour)
    for name in (name for name in asked if name not in kept):
        if name in _RESERVED:
            raise InputError(f"A column cannot be kept as '{name}', which has another use. Rename it in the table.")
        kept[name] = _as_it_is(raw, column := raw.find(name))
        raw.used.add(column)
    raw.used.update(found.stored)
    return {name: _without_impossible_errors(name, values) for name, values in kept.items() if name not in found.extra}


def _without_impossible_errors(name: str, values: np.ndarray) -> np.ndarray:
    is_an_error = name.endswith("_err") and values.dtype.kind == "f"
    return np.where(values > 0, values, np.nan) if is_an_error else values
