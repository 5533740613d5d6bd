"""Gaia's G and BP − RP, which are kept for the terms that describe Gaia's systematic errors."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.quantities.columns import Columns
from simulator.gaia import BP_RP, names_of_bp_rp, names_of_g
from simulator.magnitude import band_named
from simulator.support.errors import InputError
from simulator.support.spelling import option

COMPUTED_COLOUR = "bp_rp"


def _only_one(found: Columns, quantity: str, names: list[str], kind: str) -> np.ndarray | None:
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


def gaia_photometry(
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
        if not (is_kept or is_chosen_by_label) and (values := _only_one(found, quantity, chosen, kind)) is not None:
            columns[chosen[0]] = values
    bands = {band: [name for name in names if band_named(name) == band] for band in BP_RP}
    if not (has_colour or names_of_bp_rp(names)) and all(bands.values()):
        blue, red = (_only_one(found, band, candidates, "band") for band, candidates in bands.items())
        if blue is not None and red is not None:
            columns[COMPUTED_COLOUR] = blue - red
    return {name: values for name, values in columns.items() if not np.isnan(values).all()}
