"""One table as the bytes of every format, and random damage to such bytes."""

import bz2
import gzip
import io
import tempfile
from pathlib import Path

import openpyxl

BY_ASTROPY = "fits votable hdf5 parquet ascii.ecsv ascii.mrt ascii.ipac ascii.latex ascii.aastex ascii.csv ascii.tab"
KINDS = [*BY_ASTROPY.split(), "ascii.basic", "ascii.fixed_width", "ascii.fixed_width_two_line", "xlsx", "gzip", "bzip2"]
_TOKENS = [
    *b'" \n \t , ; | & { } ( ) ^ _ \\ \\\\ $ % #'.split(b" "),
    *b"?= --- nan inf 1e999 -0 99999999999 \0 \xff \xc2\xb1 ------\n \\startdata".split(b" "),
    *(
        b" ",
        b"  ",
        b"\\begin{tabular}",
        b"\\multicolumn{9}{c}{",
        b"Byte-by-byte Description",
        b"Mode",
        b"RA",
        b"Dec",
        b"p1_o",
    ),
]


def written(table, kind):
    if kind in ("gzip", "bzip2"):
        return (gzip if kind == "gzip" else bz2).compress(written(table, "ascii.csv"))
    if kind == "xlsx":
        book, file = openpyxl.Workbook(), io.BytesIO()
        for row in [table.colnames, *zip(*(table[key].tolist() for key in table.colnames), strict=True)]:
            book.active.append(row)
        book.save(file)
        return file.getvalue()
    with tempfile.TemporaryDirectory() as folder:
        table = table.copy()
        if kind == "hdf5":
            table.convert_unicode_to_bytestring()
        table.write(path := str(Path(folder, "table")), format=kind, **({"path": "stars"} if kind == "hdf5" else {}))
        return Path(path).read_bytes()


def damaged(content, rng):
    for _ in range(rng.integers(1, 5)):
        start, length = rng.integers(len(content) + 1), rng.choice([0, 1, 1, 4, 40])
        inserted = [
            b"",
            rng.bytes(length),
            _TOKENS[rng.integers(len(_TOKENS))] * rng.choice([1, 1, 1, 3000]),
            content[(other := rng.integers(len(content) + 1)) : other + 60],
        ][rng.integers(4)]
        content = content[:start] + inserted + content[start + length :]
    return content
