"""The package's catalogue format: ECSV, with the true parameters, the correlations and the notes in the header."""

import base64
import csv
import io
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from cepheid_sbi.data import ladder
from cepheid_sbi.storage.folders import write_file
from simulator.catalogue import UNITS, Catalogue, candle_of, kept_in
from simulator.measurements import TEXT, Measurements
from simulator.model.candles import CEPHEID, Candle
from simulator.model.passbands import Passband
from simulator.support.coded_text import Code, CodedText, code_of
from simulator.support.errors import MAX_ANCHOR_STARS, InputError, check_format
from validation.outcome import Json

# A catalogue is written in the oldest format that holds it: 2 adds ladders and other candles, and 3 adds further
# indicators, raw supernovae and several bands.
FORMAT = 3
HEADER_KEY = "cepheid_sbi"
_UNCODED_WORDING = {  # how earlier releases began these sentences, which therefore must never be edited here
    "With the ladder's approximate covariance H0 is": Code.APPROXIMATE_LADDER,
    "The supernovae's errors leave out Pantheon+'s systematic covariance": Code.APPROXIMATE_SUPERNOVAE,
    "No star's mode is given": Code.UNKNOWN_MODES,
    "Warning: no parallaxes were found": Code.NO_PARALLAXES,
}


def _pack_correlation(correlation: float | np.ndarray) -> float | str:
    """Encode a correlation for the header: a number, or a matrix's lower triangle compressed and in base64."""
    if not isinstance(correlation, np.ndarray):
        return float(correlation)
    triangle = correlation[np.tril_indices(len(correlation), -1)].astype("<f8")
    return base64.b64encode(zlib.compress(triangle.tobytes())).decode()


def _stripped_texts(listed: list[str]) -> tuple[str, ...]:
    return tuple(map(str.strip, listed))  # str.strip raises TypeError for anything but text


def _with_codes(listed: list[str], details: Json) -> tuple[str, ...]:
    """Return a header's notes or warnings with their codes. A file from before the codes is migrated by its wording."""
    texts = _stripped_texts(listed)
    migrated = {text: code for text in texts for start, code in _UNCODED_WORDING.items() if text.startswith(start)}
    codes = migrated | details.get("codes", {})
    return tuple(CodedText.of(Code(codes[text]), text) if codes.get(text) in list(Code) else text for text in texts)


def _unpack_correlation(packed: float | str, stars: int) -> float | np.ndarray:
    if not isinstance(packed, str):
        return float(packed)
    triangle = np.frombuffer(
        zlib.decompressobj().decompress(base64.b64decode(packed), 8 + 4 * min(stars, MAX_ANCHOR_STARS) ** 2), "<f8"
    )
    matrix = np.eye(round((1 + (1 + 8 * len(triangle)) ** 0.5) / 2))
    rows, columns = np.tril_indices(len(matrix), -1)
    matrix[rows, columns] = matrix[columns, rows] = triangle
    return matrix


def _pack_table(table: Measurements) -> Json:
    packed: Json = {key: column.tolist() for key, column in table.columns.items()}
    return packed if table.correlation is None else packed | {"correlation": _pack_correlation(table.correlation)}


def _unpack_table(packed: Json, magnitude: str) -> Measurements:
    keys = dict.fromkeys(
        ["name", "host", magnitude, f"{magnitude}_err", "z", *(key for key in packed if key != "correlation")]
    )
    columns = {key: np.array(packed[key], str if key in TEXT else float) for key in keys}
    (count,) = {len(column) for column in columns.values()}
    if "correlation" not in packed:
        return Measurements(columns)
    return Measurements(columns, np.reshape(_unpack_correlation(packed["correlation"], count), (count, count)))


@dataclass(frozen=True)
class Header:
    """The metadata of a saved catalogue: a Catalogue without columns, and the number of stars that were written."""

    details: Catalogue
    stars: int


def header_of(catalogue: Catalogue) -> Json:
    is_plain = candle_of(catalogue) == CEPHEID and not (catalogue.supernovae or catalogue._shared_errors)
    has_light_curves = catalogue.supernovae and catalogue.supernovae.is_raw
    details: Json = {
        "format": 3 if catalogue.indicators or catalogue.bands or has_light_curves else 1 if is_plain else 2,
        "stars": len(catalogue),
        "correlations": {name: _pack_correlation(correlation) for name, correlation in catalogue.correlations.items()},
        "notes": list(map(str, catalogue.notes)),
        "sources": list(catalogue.sources),
        "hashes": dict(catalogue.hashes),
    }
    details |= {"warnings": list(map(str, catalogue.warnings))} if catalogue.warnings else {}
    if codes := {str(text): code.value for text in (*catalogue.notes, *catalogue.warnings) if (code := code_of(text))}:
        details["codes"] = codes
    details |= {"gaia_zero_point": catalogue.gaia_zero_point} if catalogue.gaia_zero_point != "unknown" else {}
    details |= {"band": catalogue.band} if catalogue.band else {}
    details |= {"magnitude": catalogue.magnitude} if catalogue.magnitude else {}
    if catalogue.parallax_cuts:
        details["parallax_cuts"] = {name: dict(cut) for name, cut in catalogue.parallax_cuts.items()}
    details |= {"conditions": list(catalogue._conditions)} if catalogue._conditions else {}
    details |= {"excluded": list(catalogue._excluded)} if catalogue._excluded else {}
    details |= {"gaia_release": catalogue._gaia_release} if catalogue._gaia_release else {}
    details |= {"kept": list(kept)} if (kept := kept_in(catalogue)) else {}
    details |= {"overtone_periods": True} if catalogue._overtone_periods else {}
    details |= {"shared_errors": catalogue._shared_errors.name} if catalogue._shared_errors else {}
    details |= {"candle": catalogue._candle.model_dump(mode="json", exclude_none=True)} if catalogue._candle else {}
    if catalogue.bands:
        passbands = catalogue.bands.items()  # as a list, since the header does not keep the order of a table's keys
        details["bands"] = [[name, one.model_dump(mode="json", exclude_defaults=True)] for name, one in passbands]
    if supernovae := catalogue.supernovae:
        details["supernovae"] = _pack_table(supernovae)
    if catalogue.indicators:
        details["indicators"] = {name: _pack_table(table) for name, table in catalogue.indicators.items()}
    return {"truth": dict(catalogue.truth), HEADER_KEY: details}


def read_header(header: Json, source: str) -> Header | None:
    """Parse an ECSV header. Return None if cepheid-sbi did not write the file."""
    if HEADER_KEY not in header:
        return None
    try:
        details = header[HEADER_KEY]
        check_format(source, details["format"], FORMAT)
        metadata = Catalogue(
            {},
            truth={str(name): float(value) for name, value in header.get("truth", {}).items()},
            correlations={
                name: _unpack_correlation(packed, int(details["stars"]))
                for name, packed in details["correlations"].items()
            },
            notes=_with_codes(details["notes"], details),
            sources=_stripped_texts(details["sources"]),
            hashes=dict(details["hashes"]),
            warnings=_with_codes(details.get("warnings", ()), details),
            gaia_zero_point=details.get("gaia_zero_point", "unknown"),
            band=str.strip(details.get("band", "")),
            _overtone_periods=details.get("overtone_periods") is True,
            _conditions=_stripped_texts(details.get("conditions", ())),
            _excluded=_stripped_texts(details.get("excluded", ())),
            _gaia_release=str.strip(details.get("gaia_release", "")),
            _kept=tuple(map(str, details.get("kept", ()))),
            magnitude=str.strip(details.get("magnitude", "")),
            parallax_cuts={
                str(name): {key: float(cut[key]) for key in ("at", "width")}
                for name, cut in details.get("parallax_cuts", {}).items()
            },
            supernovae=_unpack_table(details["supernovae"], "mB") if "supernovae" in details else None,
            indicators={
                str(name): _unpack_table(table, "magnitude") for name, table in details.get("indicators", {}).items()
            },
            bands={str(name): Passband(**one).of_band(name) for name, one in details.get("bands", ())},
            _shared_errors=ladder.shared_errors(details["shared_errors"]) if "shared_errors" in details else None,
            _candle=Candle.model_validate(details["candle"]) if "candle" in details else None,
        )
        return Header(metadata, int(details["stars"]))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, zlib.error):
        raise InputError(
            f"The '{HEADER_KEY}' entry in the header of {source} is damaged. Remove it, or write the file again."
        ) from None


def as_ecsv(columns: Mapping[str, np.ndarray], units: Mapping[str, str], header: Json) -> bytes:
    """Return the columns as ECSV. Text is always quoted, since astropy would write a name such as `#1` as a comment."""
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
    """Save a catalogue as ECSV, which `read_catalogue` and astropy read back exactly.

    Parameters
    ----------
    catalogue : Catalogue
        The stars. Their truth, notes and covariances go into the header.
    path : str or path
        It must end in `.ecsv`.
    overwrite : bool, default False
        Replace a file that is there.

    Raises
    ------
    InputError
        If the file exists and may not be replaced, or has another ending.

    Examples
    --------
    >>> cs.write_catalogue(cs.simulate("mw"), "mock.ecsv")
    >>> len(cs.read_catalogue("mock.ecsv"))
    64
    """
    if Path(path).suffix != ".ecsv":
        raise InputError(
            f"Catalogues are written as ECSV, which keeps their header. Use {Path(path).with_suffix('.ecsv')}."
        )
    write_file(path, as_bytes(catalogue), overwrite)


def as_bytes(catalogue: Catalogue) -> bytes:
    return as_ecsv(catalogue.columns, UNITS, header_of(catalogue))


def _parse_ecsv(content: bytes) -> Table:
    table = Table.read(content.decode().replace("\r\n", "\n").split("\n"), format="ascii.ecsv")
    for key in (key for key in table.colnames if hasattr(table[key], "mask")):
        table[key] = table[key].filled(np.nan if table[key].dtype.kind == "f" else "")
    return table


def read_saved_table(path: Path) -> Table:
    return _parse_ecsv(path.read_bytes())


def from_bytes(content: bytes, source: str) -> Catalogue:
    """Parse the unaltered output of `as_bytes`, skipping the checks that a user's table needs."""
    table = _parse_ecsv(content)
    header = read_header(table.meta, source)
    assert header
    return replace(header.details, columns={key: np.array(table[key]) for key in table.colnames})


def read_saved_catalogue(path: Path) -> Catalogue:
    return from_bytes(path.read_bytes(), str(path))


def as_array(catalogue: Catalogue) -> np.ndarray:
    """Return the bytes of a catalogue's file as an array, to store beside a network's or a batch's other arrays."""
    return np.frombuffer(as_bytes(catalogue), np.uint8)


def from_array(array: np.ndarray, source: str) -> Catalogue:
    """Return the catalogue that `as_array` stored. Errors name the file `source`."""
    return from_bytes(array.tobytes(), source)
