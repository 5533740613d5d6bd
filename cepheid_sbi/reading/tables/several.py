"""Selection and concatenation of the tables in a file that holds more than one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.tables.raw import RawTable
from simulator.support.errors import InputError
from simulator.support.spelling import option


def _describe(raw: RawTable) -> str:
    title = f" '{raw.title}'" if raw.title else ""
    return f"{raw.number}{title} ({len(raw)} rows: {', '.join(raw.names[:8])}{', ...' * (len(raw.names) > 8)})"


def joined(tables: list[RawTable]) -> RawTable:
    """Concatenate tables, which must have the same columns and units."""
    first = tables[0]
    if any(raw.names != first.names or (any(raw.units) and raw.units != first.units) for raw in tables):
        raise InputError(f"The tables of {first.source} that are to be joined have different columns or units.")
    cells = [np.concatenate([raw.text(i) for raw in tables]).astype(object) for i in range(len(first.names))]
    places = np.concatenate(
        [raw.places + sum(t.places.max(initial=0) for t in tables[:i]) for i, raw in enumerate(tables)]
    )
    notes = [*(note for raw in tables for note in raw.notes), f"Several tables of {first.source} were read as one."]
    return replace(first, cells=cells, places=places, notes=notes)


def choose(
    tables: list[RawTable], wanted: str | int | None, could_be_catalogue: Callable[[RawTable], bool]
) -> RawTable:
    """Return the table `wanted` or, if that is None, the only table that could be a catalogue.

    `wanted` is a table's number or name, or a comma-separated list of tables to concatenate.
    """
    source = tables[0].source
    listing = "; ".join(map(_describe, tables[:20]))
    if wanted is not None:
        by_key = {raw.title.lower(): raw for raw in tables[::-1] if raw.title} | {
            str(raw.number): raw for raw in tables
        }
        text = str(wanted).strip().lower()
        keys = [text] if text in by_key else [key.strip() for key in text.split(",")]
        for key in (key for key in keys if key not in by_key):
            raise InputError(f"{source} has no table '{key}'. Its tables are {listing}.")
        return joined([by_key[key] for key in keys]) if len(keys) > 1 else by_key[keys[0]]
    if len(tables) == 1:
        return tables[0]
    if len(candidates := list(filter(could_be_catalogue, tables))) != 1:
        first, last = (str(raw.number) for raw in ((candidates or tables)[0], (candidates or tables)[-1]))
        raise InputError(
            f"{source} holds {len(tables)} tables: {listing}. Which is the catalogue? Say so, as in "
            f"{option('table', first)}, or join some with {option('table', f'{first},{last}')}"
        )
    candidates[0].notes.append(
        f"Of the {len(tables)} tables in {source}, only table {candidates[0].number} can be a catalogue."
    )
    return candidates[0]
