"""Reading of the tables in a file. The format is detected from the file's content."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from cepheid_sbi.reading.tables import cds, latex, libraries
from cepheid_sbi.reading.tables.delimited import read_delimited
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.support.errors import MAX_STARS, InputError
from simulator.support.spelling import option

_COMPRESSED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_READMES = ("ReadMe", "ReadMe.txt", "README", "README.txt", "readme", "readme.txt", "Readme", "Readme.txt")
_SNANA_HEADER = re.compile(r"^ *VARNAMES: ", re.MULTILINE)
_MAX_BYTES = 2**31
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(content: bytes, source: str, encoding: str | None) -> tuple[str, list[str]]:
    """Return the decoded text with Unix line endings, and a note if the encoding had to be assumed."""
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if not encoding and len(content) > 1 and content[:400].count(0) > len(content[:400]) / 3:
        encoding = "utf-16-le" if content[1] == 0 else "utf-16-be"
    notes = []
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"{source} cannot be read as {encoding} ({error}). Give its {option('encoding')}."
            ) from None
        # Only the invalid bytes are read as Windows-1252, since a file may have been edited in two programs.
        escaped = content.decode("utf-8", "surrogateescape")
        text = re.sub("[\udc80-\udcff]", lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), escaped)
        notes.append(
            f"{source} is not UTF-8 and was read as Windows-1252. If names look wrong, give {option('encoding')}."
        )
    text = re.sub(r"\r++\n?", "\n", text.replace("\ufeff", "")).rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(
            f"{source} is not a table in a format that can be read. Save it as CSV, ECSV, FITS or VOTable."
        )
    return text.replace("\xa0", " "), notes


def content_of(path: Path) -> bytes:
    """Return a file's bytes, decompressed if the file is gzip, bzip2 or xz."""
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give a catalogue file, or 'sh0es' for the real sample.")
    if (size := path.stat().st_size) > _MAX_BYTES:
        raise InputError(f"{path} is larger than 2 GB. Keep only the Cepheids and the columns that are needed.")
    try:
        with path.open("rb") as file:
            start = file.read(6)
        if not (opener := next((unpack for mark, unpack in _COMPRESSED.items() if start.startswith(mark)), None)):
            return path.read_bytes()
        parts: list[bytes] = []
        with opener(path, "rb") as unpacked:  # type: ignore[operator]
            while part := unpacked.read(2**22):
                parts.append(part)
                libraries.check_expansion(str(path), unpacked.tell(), size)
        return b"".join(parts)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None


def _read_by_readme(text: str, path: Path, readme: str | Path | None) -> RawTable | None:
    """Read a CDS table by the given ReadMe, or by one beside a .dat file that describes it. Otherwise return None."""
    beside = (path.with_name(name) for name in _READMES if ".dat" in path.suffixes)
    for file in [Path(readme)] if readme else filter(Path.is_file, beside):
        if not file.is_file():
            raise InputError(f"The ReadMe {file} is not a file.")
        description = content_of(file).decode("utf-8", "replace").replace("\r", "")
        name = re.sub(r"\.(gz|bz2|xz)$", "", path.name)
        if raw := cds.read_by_readme(text, name, description, str(path), any_name=bool(readme)):
            return raw
    if readme:
        raise InputError(
            f"{readme} has no byte-by-byte description of {path.name}. Give the file the name that it lists."
        )
    return None


def _is_ipac(text: str) -> bool:
    """Return whether the text is an IPAC table, which has bars in its header lines and none in its rows."""
    lines = [line for line in text[:1_000_000].split("\n") if line.strip() and not line.startswith("\\")][:5]
    return (
        bool(lines) and lines[0].startswith("|") and any("|" not in line and re.search(r"\d", line) for line in lines)
    )


def _without_snana_keys(text: str) -> str:
    """Return the header and the rows of an SNANA FITRES file, without their keys. Every other line becomes blank."""
    parts = (line.strip().partition(":") for line in text.split("\n"))
    return "\n".join(rest.strip() if key in ("VARNAMES", "SN") else "" for key, _, rest in parts)


def _from_text(text: str, path: Path, readme: str | Path | None, names: Sequence[str]) -> list[RawTable]:
    source = str(path)
    if text.count("\n") > 3 * MAX_STARS:
        raise InputError(f"{source} has more than {MAX_STARS:,} rows. Keep only the Cepheids.")
    if text.lstrip().startswith("# %ECSV"):
        return [libraries.read_ascii(text, "ecsv", source)]
    if _SNANA_HEADER.search(text):
        return [read_delimited(_without_snana_keys(text), source, names)]
    if cds.has_description(text) and not readme:
        return [cds.read_with_description(text, source)]
    if (raw := _read_by_readme(text, path, readme)) is not None:
        return [raw]
    if latex.is_latex(text):
        return latex.read_latex(text, source, names)
    return [libraries.read_ascii(text, "ipac", source) if _is_ipac(text) else read_delimited(text, source, names)]


def tables_in(
    content: bytes, path: Path, encoding: str | None = None, readme: str | Path | None = None, names: Sequence[str] = ()
) -> list[RawTable]:
    """Return every table in a file's `content`."""
    source = str(path)
    if content.startswith(b"SIMPLE  ="):
        tables = libraries.read_fits(content, source)
    elif content.startswith(b"\x89HDF"):
        tables = libraries.read_hdf5(content, source)
    elif content.startswith(b"PAR1") and b"\0" in content:
        tables = [libraries.read_parquet(content, source)]
    elif content.startswith(b"PK\x03\x04"):
        tables = libraries.read_xlsx(content, source, names)
    elif b"<VOTABLE" in content[:4000]:
        tables = libraries.read_votable(content, source)
    else:
        text, notes = decode(content, source, encoding)
        tables = _from_text(text, path, readme, names)
        for raw in tables:
            raw.notes += notes
    if not tables:
        raise InputError(f"{source} holds no table of numbers.")
    return tables
