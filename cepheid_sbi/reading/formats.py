"""From a file's bytes, a Table or a DataFrame to a RawTable. The format is told from the content."""

import codecs
import gzip
import hashlib
import io
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from cepheid_sbi.reading.delimited import read_delimited
from cepheid_sbi.reading.raw import RawTable
from cepheid_sbi.storage.catalogue_file import details_of
from simulator.catalogue import Catalogue
from simulator.support.errors import InputError

_MOST_BYTES = 2**31
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(content: bytes, source: str, encoding: str | None) -> tuple[str, list[str]]:
    """Text with plain line ends, and a note if its encoding had to be assumed."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if not encoding and content[:400].count(0) > len(content[:400]) / 3:
        encoding = "utf-16-le" if content[1] == 0 else "utf-16-be"
    notes = []
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise InputError(f"{source} cannot be read as {encoding} ({error}). Give its --encoding.") from None
        # Only the stray bytes, since a file may have been edited in two programs.
        escaped = content.decode("utf-8", "surrogateescape")
        text = re.sub("[\udc80-\udcff]", lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), escaped)
        notes.append(f"{source} is not UTF-8 and was read as Windows-1252. If names look wrong, give its --encoding.")
    text = re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "")).rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(
            f"{source} is not a table in a format that can be read. Save it as CSV, ECSV, FITS or VOTable."
        )
    return text.replace("\xa0", " "), notes


def from_catalogue(catalogue: Catalogue, source: str) -> RawTable:
    details = {key: getattr(catalogue, key) for key in ("correlations", "truth", "notes", "sources", "hashes")}
    names, cells = list(catalogue.columns), list(catalogue.columns.values())
    return RawTable(source, names, cells, [""] * len(names), np.arange(len(catalogue)) + 1, details=details)


def from_table(table: Any, source: str) -> RawTable:
    """Masked cells become NaN or empty text, and FITS's big-endian numbers become native."""
    if not isinstance(table, Table):
        if not hasattr(table, "to_records"):
            raise InputError(f"Expected a file, 'sh0es', a Table or a DataFrame, not a {type(table).__name__}.")
        frame = table.reset_index() if table.index.name else table
        cells = [
            frame.iloc[:, i].astype(object).where(frame.iloc[:, i].notna(), "").map(str) for i in range(frame.shape[1])
        ]
        columns = [np.array(column.tolist(), object) for column in cells]
        return RawTable(
            source, list(map(str, frame.columns)), columns, [""] * len(columns), np.arange(1, len(frame) + 1)
        )
    names, columns, units = [], [], []
    for name in (name for name in table.colnames if np.ndim(table[name]) == 1):
        column = getattr(table[name], "value", table[name])
        blank, values = np.array(getattr(column, "mask", False)), np.asarray(getattr(column, "unmasked", column))
        if values.dtype.kind == "f":
            exact = values.astype(str) if values.dtype.itemsize < 8 else values  # 0.1f is 0.1, not 0.10000000149
            columns.append(np.where(blank, np.nan, exact.astype(float)))
        else:
            text = [
                cell.decode("utf-8", "replace") if isinstance(cell, bytes) else str(cell) for cell in values.tolist()
            ]
            columns.append(np.where(blank, "", np.array(text, object)))
        names.append(name)
        units.append(str(getattr(table[name], "unit", None) or ""))
    return RawTable(source, names, columns, units, np.arange(1, len(table) + 1), details=details_of(table.meta, source))


def _through_astropy(content: Any, kind: str, source: str, **options: Any) -> RawTable:
    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(content, format=kind, **options)
    except Exception as error:  # its many parsers raise anything
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise InputError(
            f"{source} looks like {kind.removeprefix('ascii.').upper()}, but is damaged: {reason}"
        ) from None
    return from_table(table, source)


def _from_latex(text: str, source: str) -> RawTable:
    text = re.sub(
        r"\\(?:top|mid|bottom)rule|\\hline|\\tableline|\\phn|\\phs|(?<!\\)\$|\\tablenotemark\{\w*\}", "", text
    )
    text = re.sub(r"\\(?:textbf|textit|mathrm|text|rm)\{([^{}]*)\}", r"\1", text).replace("~", " ")
    if r"\startdata" in text:
        head = text.partition(r"\tablehead")[2].partition(r"\startdata")[0].strip()[1:].rpartition("}")[0]
        body = text.partition(r"\startdata")[2].partition(r"\enddata")[0]
        text = re.sub(r"\\colhead\{((?:[^{}]|\{[^{}]*\})*)\}", r"\1", head) + "\\\\" + body
    else:
        text = re.split(r"\\begin\{(?:tabular|longtable)\*?\}.*", text)[1].partition(r"\end{")[0]
    rows = (re.split(r"(?<!\\)&", " ".join(row.split())) for row in re.sub(r"(?<!\\)%.*", "", text).split("\\\\"))
    raw = read_delimited("\n".join(re.sub(r"\\([&%_#$])", r"\1", "\t".join(row)) for row in rows), source)
    raw.place_word = "table line"
    return raw


def _from_text(text: str, source: str) -> RawTable:
    if text.lstrip().startswith("# %ECSV"):
        return _through_astropy(text.split("\n"), "ascii.ecsv", source, guess=False)
    if re.search(r"^\s*Byte-by-byte Description", text, re.MULTILINE | re.IGNORECASE):
        return _through_astropy(text.split("\n"), "ascii.cds", source, guess=False)
    if re.search(r"\\startdata|\\begin\{(tabular|longtable)", text):
        return _from_latex(text, source)
    return read_delimited(text, source)


def read_file(path: Path, encoding: str | None = None) -> RawTable:
    source = str(path)
    if not path.is_file():
        raise InputError(f"{source} is not a file. DATA is a catalogue file, or 'sh0es' for the real sample.")
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    try:
        with (gzip.open if compressed else open)(path, "rb") as file:
            content = b"".join(iter(lambda: file.read(2**24) if file.tell() <= _MOST_BYTES else b"", b""))
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source} cannot be read: {error}") from None
    if len(content) > _MOST_BYTES:
        raise InputError(f"{source} is larger than 2 GB. Keep only the Cepheids and the columns that are needed.")
    readme = path.with_name("ReadMe")
    if content.startswith(b"SIMPLE  ="):
        raw = _through_astropy(io.BytesIO(content), "fits", source)
    elif b"<VOTABLE" in content[:4000]:
        raw = _through_astropy(io.BytesIO(content), "votable", source, use_names_over_ids=True)
    elif readme.is_file() and path.name.removesuffix(".gz").encode() in readme.read_bytes() and ".dat" in path.suffixes:
        raw = _through_astropy(source, "ascii.cds", source, readme=str(readme))
    else:
        text, notes = decode(content, source, encoding)
        raw = _from_text(text, source)
        raw.notes += notes
    raw.details["hashes"] = raw.details.get("hashes", {}) | {path.name: hashlib.sha256(content).hexdigest()}
    return raw
