"""Reads the optional columns that a catalogue keeps in addition to those that every fit needs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.quantities import placeholders
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.quantities.magnitudes import defined_by
from cepheid_sbi.reading.tables.cells import is_null
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import UNITS, Catalogue
from simulator.gaia import BP_RP, names_of_bp_rp, names_of_g
from simulator.magnitude import band_named
from simulator.support.errors import InputError
from simulator.support.spelling import option

COLOUR = "colour"
_COMPUTED_COLOUR = "bp_rp"
_COPY_OF_G = "Gmag"
_ALWAYS_KEPT = ("EBV", "EBV_err", "RUWE")
_RESERVED = {*UNITS, "name", "population", "mode", "OH_err", "star", "valid", "row", "shell", "from_pivot", "axes"}
_RESERVED |= {"variances", "beyond_sun", "sky_modes", "sky_variance", "density_slope", "density_curvature"}
_RESERVED |= {"density_OH_offset", "density_OH_factor"}
_LARGEST_NUMBER = 1e15  # beyond this a whole number is an identifier, which a float would not hold


def _numbers_or_text(raw: RawTable, column: int) -> np.ndarray:
    """Return a column as numbers if every cell is numeric or blank, and otherwise as text."""
    is_stored_text = raw.header and raw.cells[column].dtype.kind != "f"
    try:
        numbers = replace(raw, notes=[]).numbers(column)
        if not is_stored_text and not np.any(np.isfinite(numbers) & (np.abs(numbers) > _LARGEST_NUMBER)):
            return np.where(np.isinf(numbers), np.nan, numbers)
    except InputError:
        pass
    text = raw.text(column)
    return text if raw.header else np.where([is_null(cell) for cell in text.tolist()], "", text)


def _optional_column(reader: Columns, key: str) -> np.ndarray | None:
    """Return an optional numeric column, or None. An unreadable column is an error only if the user chose it."""
    raw = reader.raw
    if key in reader.chosen:
        return reader.numbers(key)
    if not (candidates := reader.candidates(key)):
        return None
    if len(candidates) > 1 or (values := _numbers_or_text(raw, candidates[0])).dtype.kind != "f":
        labels = [raw.label(column) for column in candidates]
        raw.notes.append(
            f"{key} was not kept, since {' or '.join(labels)} is not one column of numbers. To have it, give "
            f"{option('column', f'{key}={labels[0]}')}"
        )
        return None
    column = reader.column_for(key)
    return reader.without_placeholders(column, "error" if key.endswith("_err") else key, values)


def recipe_columns(raw: RawTable, recipe: str) -> dict[str, np.ndarray]:
    """Return a Wesenheit recipe's bands by column name, and its colour. Return nothing if a band is missing."""
    band, *rest = (part.strip() for part in recipe.split(","))
    try:
        columns = [raw.find(name) for name in (band, *rest[1:])]
    except InputError:
        return {}
    values = [_numbers_or_text(raw, column) for column in columns]
    if any(array.dtype.kind != "f" for array in values):
        return {}
    kinds = ["band", "colour"] if len(columns) == 2 else ["band"] * len(columns)
    values = [
        np.where(placeholders.is_placeholder(kind, array), np.nan, array)
        for kind, array in zip(kinds, values, strict=True)
    ]
    kept = {raw.names[column]: array for column, array in zip(columns, values, strict=True)}
    if len(values) > 1:
        kept[COLOUR] = values[1] - values[2] if len(values) == 3 else values[1]
    return {name: array for name, array in kept.items() if name not in _RESERVED}


def _gaia_column(reader: Columns, quantity: str, names: list[str], kind: str) -> np.ndarray | None:
    """Return the one column among `names` without its placeholders, or else note why there is none to keep."""
    raw = reader.raw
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
        return reader.without_placeholders(column, kind, np.where(np.isinf(numbers), np.nan, numbers))
    raw.notes.append(
        f"Gaia's {quantity} was not kept, since it could be {' or '.join(names)}. To have it, give "
        f"{option('keep', raw.label(raw.names.index(names[0])))}"
    )
    return None


def _gaia_photometry(
    reader: Columns, kept: Collection[str], requested: Collection[str], has_colour: bool
) -> dict[str, np.ndarray]:
    """Return the table's G and BP − RP, unless they are in `kept`. `has_colour` means that BP − RP is kept already.

    If several columns could hold one of these quantities, a column in `requested` is preferred.
    """
    names = reader.raw.names
    requested = [name for name in requested if name not in kept]
    columns = {}
    for quantity, candidates, kind in (("G", names_of_g(names), "band"), ("BP − RP", names_of_bp_rp(names), "colour")):
        chosen = [name for name in candidates if name in requested] or candidates
        is_kept = any(name in kept for name in candidates) or (kind == "colour" and has_colour)
        is_chosen_by_label = len(chosen) > 1 and any(names[reader.raw.find(name)] in chosen for name in requested)
        if not (is_kept or is_chosen_by_label) and (values := _gaia_column(reader, quantity, chosen, kind)) is not None:
            columns[chosen[0]] = values
    bands = {band: [name for name in names if band_named(name) == band] for band in BP_RP}
    if not (has_colour or names_of_bp_rp(names)) and all(bands.values()):
        blue, red = (_gaia_column(reader, band, candidates, "band") for band, candidates in bands.items())
        if blue is not None and red is not None:
            columns[_COMPUTED_COLOUR] = blue - red
    return {name: values for name, values in columns.items() if not np.isnan(values).all()}


def kept_columns(
    reader: Columns, recipe: str | None, requested: Sequence[str], with_gaia: bool
) -> dict[str, np.ndarray]:
    """Return the further columns by name. `with_gaia` adds G and BP − RP, unless the table is a stored catalogue."""
    raw = reader.raw
    kept = {raw.names[column]: _numbers_or_text(raw, column) for column in reader.stored}
    if recipe:
        kept |= recipe_columns(raw, recipe)
    for key in (key for key in (*_ALWAYS_KEPT, COLOUR) if key in reader.chosen or key not in (*kept, *reader.extra)):
        if (key != "EBV_err" or "EBV" in kept) and (values := _optional_column(reader, key)) is not None:
            kept[key] = values
    if "cluster" not in kept and len(reader.candidates("cluster")) == 1:
        kept["cluster"] = _numbers_or_text(raw, reader.column_for("cluster"))
    if with_gaia and not raw.header:
        has_colour = COLOUR in kept and defined_by(recipe or "").colour == BP_RP
        kept |= _gaia_photometry(reader, kept, requested, has_colour)
    for name in (name for name in requested if name not in kept):
        if name in _RESERVED:
            raise InputError(f"A column cannot be kept as '{name}', which has another use. Rename it in the table.")
        kept[name] = _numbers_or_text(raw, column := raw.find(name))
        raw.used.add(column)
    raw.used.update(reader.stored)
    return {name: _without_impossible_errors(name, values) for name, values in kept.items() if name not in reader.extra}


def beside_bands(kept: Mapping[str, np.ndarray], stars: Catalogue, with_gaia: bool) -> dict[str, np.ndarray]:
    """Return the kept columns and the bands. If `with_gaia`, also copy any band G to a further column.

    Gaia's systematic errors depend on that copy, since mocks draw the band itself again.
    """
    columns = {**kept, **{key: stars[key] for name in stars.bands for key in (name, f"{name}_err")}}
    if with_gaia and "G" in stars.bands and names_of_g(columns) == ["G"]:
        columns[_COPY_OF_G] = stars["G"]
    return columns


def _without_impossible_errors(name: str, values: np.ndarray) -> np.ndarray:
    is_an_error = name.endswith("_err") and values.dtype.kind == "f"
    return np.where(values > 0, values, np.nan) if is_an_error else values
