"""Readers that wrap a library: FITS, VOTable, ECSV, IPAC, HDF5, Parquet and xlsx files, and tables in memory."""

import io
import re
import traceback
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from cepheid_sbi.reading.tables.cells import is_number, to_number
from cepheid_sbi.reading.tables.delimited import read_delimited
from cepheid_sbi.reading.tables.names import is_position
from cepheid_sbi.reading.tables.raw import RawTable
from cepheid_sbi.storage.catalogue_file import read_header
from simulator.support.errors import MAX_STARS, InputError, check_count

if TYPE_CHECKING:
    from astropy.io import fits
    from pandas import DataFrame

_MAX_TABLES = 200
_MAX_FIELDS = 999
_NULL_WORDS = ("", "null", "NULL", "None", "NA", "N/A", "--", "---")  # the Gaia archive writes "null" into ECSV


def check_expansion(source: str, expanded: int, stored: int) -> None:
    """Raise InputError if a file expands implausibly on unpacking. No real table compresses a hundredfold."""
    if expanded > most_expanded(stored):
        raise InputError(f"{source} expands to more than {most_expanded(stored) // 10**6:,} MB. Is it a catalogue?")


def most_expanded(stored: int) -> int:
    """Return the largest size in bytes to which a file of `stored` bytes may expand."""
    return min(max(100 * stored, 20_000_000), 2**31)


class _Malformed(ValueError):
    """A defect in the file that this package detected, as opposed to one that a library reported."""


def _is_internal_error(error: Exception) -> bool:
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_globals["__name__"].startswith("cepheid_sbi.") and not isinstance(error, _Malformed)


@contextmanager
def parsing(kind: str, source: str) -> Iterator[None]:
    """Convert any exception from a parser into an InputError. The library must be given the file unmodified."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about harmless departures from a format's standard
            yield
    except InputError:
        raise
    except Exception as error:  # the libraries' many parsers raise anything
        reason = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        if _is_internal_error(error):
            raise InputError(
                f"{source} looks like {kind}, and cepheid-sbi failed to read it ({type(error).__name__}: {reason}). "
                "If other programs open it, the fault is ours: please report it, and save the table as CSV meanwhile."
            ) from error
        raise InputError(f"{source} looks like {kind}, but is damaged: {reason}") from None


def _cells(column: np.ndarray) -> np.ndarray:
    """Return a column as floats or text. Masked cells become NaN or "", and FITS's big-endian numbers native."""
    column = getattr(column, "value", column)
    blank = np.array(getattr(column, "mask", False))
    values = np.asarray(getattr(column, "unmasked", column))
    if values.dtype.kind == "f":
        exact = values.astype(str) if values.dtype.itemsize < 8 else values  # 0.1f is 0.1, not 0.10000000149
        return np.where(blank, np.nan, exact.astype(float))
    text = [
        c.decode("utf-8", "replace") if isinstance(c, bytes) else "" if c is None else str(c) for c in values.tolist()
    ]
    return np.where(blank, "", np.array(text, object))


def from_columns(source: str, names: Sequence[str], columns: Sequence[np.ndarray], units: Sequence[object]) -> RawTable:
    """Return a raw table of the given columns, leaving out any that hold an array in each cell."""
    kept = [i for i, column in enumerate(columns) if np.ndim(column) == 1 and not getattr(column.dtype, "names", None)]
    cells = [_cells(columns[i]) for i in kept]
    places = np.arange(len(columns[kept[0]]) if kept else 0) + 1
    return RawTable(source, [str(names[i]) for i in kept], cells, [str(units[i] or "") for i in kept], places)


def from_table(table: Table, source: str) -> RawTable:
    """Return an astropy Table as a raw table. A lone SkyCoord column supplies glon and glat if positions are absent."""
    columns = {name: table[name] for name in table.colnames if hasattr(table[name], "dtype")}
    coordinates = [table[name] for name in table.colnames if hasattr(table[name], "transform_to")]
    if len(coordinates) == 1 and not any(map(is_position, columns)):  # a SkyCoord
        galactic = coordinates[0].galactic
        columns |= {"glon": galactic.l, "glat": galactic.b}
    units = [getattr(column, "unit", None) for column in columns.values()]
    raw = from_columns(source, list(columns), list(columns.values()), units)
    raw.header = read_header(table.meta, source)
    return raw


def from_data_frame(frame: "DataFrame", source: str) -> RawTable:
    frame = frame.reset_index() if frame.index.name else frame
    series = (frame.iloc[:, i] for i in range(frame.shape[1]))
    columns = [np.array(one.astype(object).where(one.notna(), "").map(str).tolist(), object) for one in series]
    return RawTable(source, list(map(str, frame.columns)), columns, [""] * len(columns), np.arange(len(frame)) + 1)


def read_ascii(text: str, kind: str, source: str) -> RawTable:
    read = partial(Table.read, text.split("\n"), format=f"ascii.{kind}", guess=False)
    with parsing(kind.upper(), source):
        try:
            table = read()
        except ValueError:  # null words are masked only on failure, since a text column may contain them
            table = read(fill_values=[(word, "0") for word in _NULL_WORDS])
        return from_table(table, source)


def _fits_text(hdu: "fits.TableHDU", content: bytes, index: int) -> np.ndarray:
    """Return the raw text of a FITS ASCII-table column, since astropy rejects a table with dashes in any column."""
    header = hdu.header
    size = re.search(r"\d+", hdu.header[f"TFORM{index}"])
    start = header[f"TBCOL{index}"] - 1
    width = int(size[0] if size else 1)
    stride = header["NAXIS1"]
    if not 0 <= start < start + width <= stride:
        raise _Malformed(f"column {index} lies outside its row")
    rows = range(first := hdu.fileinfo()["datLoc"] + start, first + stride * header["NAXIS2"], stride)
    cells = [content[at : at + width].decode("utf-8", "replace").strip(" \0") for at in rows]
    scale = header.get(f"TSCAL{index}", 1)
    zero = header.get(f"TZERO{index}", 0)
    null = header.get(f"TNULL{index}", "")
    if (scale, zero) != (1, 0):
        cells = [repr(zero + scale * to_number(c)) if is_number(c) and c != str(null).strip() else c for c in cells]
    return np.array(cells, object)


def _fits_table(hdu: "fits.TableHDU | fits.BinTableHDU", number: int, content: bytes, source: str) -> RawTable:
    header = hdu.header
    check_count(f"The number of rows in {source}", header["NAXIS2"], 0, MAX_STARS)
    if not 0 <= header["TFIELDS"] <= _MAX_FIELDS or hdu.fileinfo()["datLoc"] + hdu.size > len(content):
        raise _Malformed("it is cut short")
    fields = range(1, header["TFIELDS"] + 1)
    names, units = ([str(header.get(f"{key}{i}", "")).strip() for i in fields] for key in ("TTYPE", "TUNIT"))
    if header["XTENSION"].strip() == "TABLE":
        raw = from_columns(source, names, [_fits_text(hdu, content, i) for i in fields], units)
        raw.nulls = {i - 1: [str(header[f"TNULL{i}"]).strip()] for i in fields if f"TNULL{i}" in header}
        return raw
    if all(names) and len(set(names)) == len(names):
        with suppress(Exception):  # if astropy cannot parse the metadata, the numbers are still read below
            return _with_stated_units(from_table(Table.read(hdu), source), dict(zip(names, units, strict=True)))
    return from_columns(source, names, _columns_by_position(content, number), units)


def _with_stated_units(raw: RawTable, stated: dict[str, str]) -> RawTable:
    """Restore the units that the file states, since astropy drops or respells those that it does not know."""
    raw.units = [stated.get(name) or unit for name, unit in zip(raw.names, raw.units, strict=True)]
    return raw


def _columns_by_position(content: bytes, number: int) -> list[np.ndarray]:
    """Return the columns of HDU `number`, read under unique placeholder names.

    The header's comments are dropped, since astropy's metadata there refers to the columns by their original names.
    """
    from astropy.io import fits

    with fits.open(io.BytesIO(content), disable_image_compression=True) as file:
        header = file[number].header
        fields = range(1, header["TFIELDS"] + 1)
        header.remove("COMMENT", ignore_missing=True, remove_all=True)
        for i in fields:
            header[f"TTYPE{i}"] = f"column{i}"
            header.remove(f"TUNIT{i}", ignore_missing=True)
        table = Table.read(file[number])
        return [table[f"column{i}"] for i in fields]


def read_fits(content: bytes, source: str) -> list[RawTable]:
    from astropy.io import fits

    tables = []
    with parsing("FITS", source), fits.open(io.BytesIO(content), disable_image_compression=True) as file:
        for number, hdu in enumerate(islice(file, _MAX_TABLES)):
            if isinstance(hdu, fits.TableHDU | fits.BinTableHDU):
                tables.append(raw := _fits_table(hdu, number, content, source))
                raw.number = number
                raw.title = hdu.name
    return tables


def read_votable(content: bytes, source: str) -> list[RawTable]:
    from astropy.io import votable

    if re.search(rb"<!ENTITY|STREAM[^<>]{0,500}href", content):
        raise InputError(f"{source} points to data outside itself, which is not fetched. Save it with its rows inside.")
    for size in re.findall(rb"""(?:nrows|arraysize)\s*=\s*["']([\dx]{1,60})""", content):
        check_expansion(source, 100 * int(np.prod([float(part or 1) for part in size.split(b"x")])), 10 * len(content))
    tables = []
    with parsing("a VOTable", source):
        file = votable.parse(io.BytesIO(content), verify="ignore", invalid="mask")
        for number, table in enumerate(islice(file.iter_tables(), _MAX_TABLES), 1):
            names = [field.name for field in table.fields]
            units = [field.unit for field in table.fields]
            tables.append(
                raw := from_columns(source, names, [table.array[key] for key in table.array.dtype.names], units)
            )
            raw.number = number
            raw.title = table.name or ""
    return tables


def read_hdf5(content: bytes, source: str) -> list[RawTable]:
    """Read the tables of an HDF5 file. A table is a dataset with named fields, or a group of equally long datasets."""
    import h5py

    tables = []
    with parsing("HDF5", source), h5py.File(io.BytesIO(content)) as file:
        objects: dict[str, object] = {}
        file.visititems(objects.__setitem__)
        datasets = {path: s for path, s in objects.items() if isinstance(s, h5py.Dataset) and s.ndim == 1}
        datasets = {
            path: s
            for path, s in datasets.items()
            if not (s.external or s.is_virtual or "__table_column_meta__" in path)
        }
        check_expansion(source, sum(dataset.nbytes for dataset in datasets.values()), len(content))
        groups: dict[tuple[str, int], dict[str, np.ndarray]] = {}
        for path, dataset in datasets.items():
            if dataset.dtype.names:
                tables.append(raw := from_table(Table.read(file, path=path, format="hdf5"), source))
                raw.title = path
            else:
                group, _, name = path.rpartition("/")
                groups.setdefault((group, len(dataset)), {})[name] = dataset
        for (group, _), columns in groups.items():
            units = [getattr(column, "attrs", {}).get("unit") for column in columns.values()]
            tables.append(raw := from_columns(source, list(columns), [c[:] for c in columns.values()], units))
            raw.title = group
    for number, raw in enumerate(tables, 1):
        raw.number = number
    return tables


def read_parquet(content: bytes, source: str) -> RawTable:
    from pyarrow import parquet

    with parsing("Parquet", source):
        file = parquet.ParquetFile(io.BytesIO(content))
        metadata = file.metadata
        check_count(f"The number of rows in {source}", metadata.num_rows, 0, MAX_STARS)
        declared = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
        check_expansion(source, max(declared, metadata.num_rows * metadata.num_columns), len(content))
        if b"table_meta_yaml" in (file.schema_arrow.metadata or {}):  # written by astropy, with units and masks
            return from_table(Table.read(io.BytesIO(content), format="parquet"), source)
        table = file.read(use_threads=False)
        columns = [
            column.to_numpy() if str(column.type) in ("float", "double") else np.fromiter(column.to_pylist(), object)
            for column in table.columns
        ]
        return from_columns(source, table.column_names, columns, [""] * len(columns))


def read_xlsx(content: bytes, source: str, names: Sequence[str]) -> list[RawTable]:
    """Read each sheet of a workbook as tab-separated text, so that a sheet may have a title and a row of units."""
    import openpyxl

    sheets = {}
    with parsing("an Excel workbook", source):
        check_expansion(
            source, sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()), len(content)
        )
        for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets[
            :_MAX_TABLES
        ]:
            sheet.reset_dimensions()  # the stored dimensions may cover the whole grid
            rows = islice(sheet.iter_rows(values_only=True), 2 * MAX_STARS)
            sheets[sheet.title] = "\n".join("\t".join(map(_sheet_text, row[:_MAX_FIELDS])) for row in rows)
    tables = []
    for number, (title, text) in enumerate(sheets.items(), 1):
        with suppress(*([InputError] if len(sheets) > 1 and not re.search(r"\d\t-?\d", text) else [])):
            tables.append(raw := read_delimited(text, source, names, "\t"))
            raw.number = number
            raw.title = title
            raw.place_word = "row"
    return tables


def _sheet_text(cell: object) -> str:
    return "" if cell is None else " ".join(str(cell).replace('"', "'").split())
