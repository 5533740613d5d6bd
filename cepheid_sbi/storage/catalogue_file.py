"""Our own catalogue files: ECSV, with the truth, the correlations and the notes in the header."""

import base64
import csv
import io
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from cepheid_sbi.storage.folders import check_writable
from simulator.catalogue import UNITS, Catalogue
from simulator.support.errors import InputError, check_format
from simulator.support.storage import write_atomically

FORMAT = 1
HEADER_KEY = "cepheid_sbi"


def _pack(correlation: float | np.ndarray) -> float | str:
    if not isinstance(correlation, np.ndarray):
        return float(correlation)
    triangle = correlation[np.tril_indices(len(correlation), -1)].astype("<f8")
    return base64.b64encode(zlib.compress(triangle.tobytes())).decode()


def _unpack(packed: float | str) -> float | np.ndarray:
    if not isinstance(packed, str):
        return float(packed)
    triangle = np.frombuffer(zlib.decompress(base64.b64decode(packed)), "<f8")
    matrix = np.eye(round((1 + (1 + 8 * len(triangle)) ** 0.5) / 2))
    rows, columns = np.tril_indices(len(matrix), -1)
    matrix[rows, columns] = matrix[columns, rows] = triangle
    return matrix


def header_of(catalogue: Catalogue) -> dict[str, Any]:
    details = {
        "format": FORMAT,
        "stars": len(catalogue),
        "correlations": {name: _pack(correlation) for name, correlation in catalogue.correlations.items()},
        "notes": list(catalogue.notes),
        "sources": list(catalogue.sources),
        "hashes": dict(catalogue.hashes),
    }
    return {"truth": dict(catalogue.truth), HEADER_KEY: details}


def details_of(header: Mapping[str, Any], source: str) -> dict[str, Any]:
    """The Catalogue fields that one of our headers holds; nothing for anyone else's."""
    if HEADER_KEY not in header:
        return {}
    try:
        details = header[HEADER_KEY]
        check_format(source, details["format"], FORMAT)
        return {
            "truth": {str(name): float(value) for name, value in header.get("truth", {}).items()},
            "correlations": {name: _unpack(packed) for name, packed in details["correlations"].items()},
            "notes": tuple(details["notes"]),
            "sources": tuple(details["sources"]),
            "hashes": dict(details["hashes"]),
            "written": int(details["stars"]),
        }
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, zlib.error):
        raise InputError(
            f"The '{HEADER_KEY}' entry in the header of {source} is damaged. Remove it, or write the file again."
        ) from None


def as_ecsv(columns: Mapping[str, np.ndarray], units: Mapping[str, str], header: Mapping[str, Any]) -> bytes:
    """Text is always quoted: astropy would write a name such as `#1` as a comment."""
    empty = Table({key: column[:0] for key, column in columns.items()}, meta=dict(header))
    for key in empty.colnames:
        empty[key].unit = units.get(key) or None
    text = io.StringIO()
    empty.write(text, format="ascii.ecsv")
    cells = (["" if cell != cell else cell for cell in column.tolist()] for column in columns.values())
    csv.writer(text, delimiter=" ", quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(
        zip(*cells, strict=True)
    )
    return text.getvalue().encode()


def write_catalogue(catalogue: Catalogue, path: str | Path, *, overwrite: bool = False) -> None:
    """Save a catalogue as ECSV, which `read_catalogue` and astropy read back exactly."""
    if Path(path).suffix != ".ecsv":
        raise InputError(
            f"Catalogues are written as ECSV, which keeps their header. Use {Path(path).with_suffix('.ecsv')}."
        )
    check_writable(path, overwrite, folder=False)
    write_atomically(Path(path), as_ecsv(catalogue.columns, UNITS, header_of(catalogue)))


def read_own_table(path: Path) -> Table:
    return Table.read(path.read_text("utf-8").split("\n"), format="ascii.ecsv").filled(np.nan)


def read_own_catalogue(path: Path) -> Catalogue:
    """A file known to be as `write_catalogue` left it, which needs none of the reader's checks."""
    table = read_own_table(path)
    details = {key: value for key, value in details_of(table.meta, str(path)).items() if key != "written"}
    return Catalogue({key: np.array(table[key]) for key in table.colnames}, **details)
