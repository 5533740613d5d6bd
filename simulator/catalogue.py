"""The catalogue of stars, and its padded batch form for processing many catalogues at once."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from simulator.magnitude import Magnitude
from simulator.measurements import SUPERNOVAE, Measurements
from simulator.model.candles import CEPHEID, Candle
from simulator.model.passbands import Passband
from simulator.physics import Array
from simulator.support.coded_text import Code, code_of
from simulator.support.notebook import html_table

UNITS = {
    "l": "deg",
    "b": "deg",
    "logP": "",
    "mW": "mag",
    "mW_err": "mag",
    "OH": "",
    "parallax": "mas",
    "parallax_err": "mas",
}

Stars = dict[str, Array]  # one population's columns; in a Batch, of shape (catalogues, stars), with a mask "valid"
Batch = dict[str, Stars]  # by population

COVARIANCE_ROW = "covariance_row"  # the column that holds each star's row in the SharedErrors matrix, or NaN


class SharedErrors(NamedTuple):
    """A published correlation matrix between the stars of many galaxies. Being large, it is stored only by name."""

    name: str
    load: Callable[[], np.ndarray]


@dataclass(frozen=True, eq=False)
class Catalogue:
    """A table of stars, as returned by `read_catalogue` or `simulate`. `catalogue["mW"]` is a column.

    Attributes
    ----------
    columns : dict of arrays
        `name`, `population` and perhaps `mode` are text. The others are float64, with NaN for a blank: `l` and
        `b` in degrees, `logP` with P in days, `mW` and `mW_err` in mag, `OH` and perhaps `OH_err` in dex,
        `parallax` and `parallax_err` in mas, and any covariates. The bands and the `colour` that define mW are
        kept too, as are `EBV`, `RUWE` and any requested columns of numbers or text. `OH` is the metallicity minus the
        candle's pivot: [O/H] for Cepheids, and [Fe/H] + 1.36 for RR Lyrae.
    correlations : dict
        For an anchor, the correlation of its magnitude errors: one number for every pair, or a matrix.
    truth : dict
        The true parameter values of a mock.
    notes : tuple of str
        Notes on approximations and on omitted data.
    sources : tuple of str
        The publications to cite.
    hashes : dict
        The SHA-256 of each file that was read.
    warnings : tuple of str
        Problems that may make a result wrong. Each is also among the notes.
    gaia_zero_point : {"unknown", "raw", "applied"}
        "applied" if Lindegren's correction was applied on reading; "raw" if the parallaxes appear uncorrected.
    band : str
        The band of the Wesenheit magnitude, such as "G" or "H", for labels. Empty if the table does not state it.
    magnitude : str
        The magnitude's full definition, such as "G − 1.90 (BP − RP)", or "K" for a single band. Empty if unknown.
    parallax_cuts : dict
        The cuts on parallax that were made when the table was read, as a model file's `cuts` would declare them.
    supernovae : table or None
        A ladder's supernovae, one row per light curve. `supernovae["mB"]` is a column, as are `mB_err`, `z`, `name`
        and `host`, which is empty in the Hubble flow.
    indicators : dict of tables
        A ladder's further distance indicators, by the name of their table under [ladder]. Each has the columns `name`,
        `host`, `magnitude`, `magnitude_err` and `z`, and any others that the indicator reads. Published distances are
        under "moduli", and groups of galaxies under "groups". A ladder with such tables may have no stars.
    bands : dict
        The passband of each band, if several were read. `catalogue["K"]` and `catalogue["K_err"]` are then columns,
        and mW is an estimate of the dereddened magnitude in the reference band.

    Examples
    --------
    >>> catalogue = cs.simulate("mw")
    >>> len(catalogue), catalogue.counts, catalogue["parallax"].shape
    (64, {'C22': 42, 'C27': 22}, (64,))
    """

    columns: Mapping[str, np.ndarray]
    correlations: Mapping[str, float | np.ndarray] = field(default_factory=dict)
    truth: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    hashes: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    gaia_zero_point: Literal["unknown", "raw", "applied"] = "unknown"
    band: str = ""
    _overtone_periods: bool = False  # the file had a separate column of overtone periods, so they are unconverted
    magnitude: str = field(default="", kw_only=True)
    parallax_cuts: Mapping[str, Mapping[str, float]] = field(default_factory=dict, kw_only=True)
    _kept: tuple[str, ...] = field(default=(), kw_only=True)  # extra columns, which are stored unchanged
    supernovae: Measurements | None = field(default=None, kw_only=True)
    indicators: Mapping[str, Measurements] = field(default_factory=dict, kw_only=True)
    bands: Mapping[str, Passband] = field(default_factory=dict, kw_only=True)
    _shared_errors: SharedErrors | None = field(default=None, kw_only=True)
    _candle: Candle | None = field(default=None, kw_only=True)  # None means Cepheids by default
    _conditions: tuple[str, ...] = field(default=(), kw_only=True)  # the row filters applied, such as RUWE<1.4
    _excluded: tuple[str, ...] = field(default=(), kw_only=True)  # the stars and supernovae left out by name
    _gaia_release: str = field(default="", kw_only=True)  # "DR4" if the columns are from Gaia DR4, otherwise empty

    def __len__(self) -> int:
        return len(self.columns["name"])

    def __bool__(self) -> bool:
        return bool(len(self) or tables_of(self))

    def __getitem__(self, column: str) -> np.ndarray:
        return self.columns[column]

    def __repr__(self) -> str:
        return f"Catalogue({self.counts or {key: len(table) for key, table in tables_of(self).items()}})"

    def _repr_html_(self) -> str:
        counts = ", ".join(f"{count:,} in {name}" for name, count in self.counts.items())
        caption = " ".join([f"Stars: {counts}.", *(["The first five:"] if len(self) > 5 else [])])
        cells = ([f"{x:.4g}" if c.dtype.kind == "f" else x for x in c[:5]] for c in self.columns.values())
        header = [f"{key} [{UNITS[key]}]" if UNITS.get(key) else key for key in self.columns]
        return html_table(caption, header, zip(*cells, strict=True))

    @property
    def counts(self) -> dict[str, int]:
        """The number of stars in each population, in order of first appearance."""
        names, first, counts = np.unique(self["population"], return_index=True, return_counts=True)
        return {str(names[i]): int(counts[i]) for i in np.argsort(first)}

    def select(self, rows: np.ndarray | slice | Sequence[int]) -> "Catalogue":
        """Return a subset of the stars, with the matching rows and columns of each anchor's covariance.

        Parameters
        ----------
        rows : array of bool, array of int, or slice
            The stars to keep.

        Returns
        -------
        Catalogue

        Examples
        --------
        >>> catalogue = cs.simulate("mw")
        >>> catalogue.select(catalogue["population"] == "C27").counts
        {'C27': 22}
        """
        rows = np.arange(len(self))[rows]
        correlations = {}
        for name, correlation in self.correlations.items():
            member = self["population"] == name
            kept = (np.cumsum(member) - 1)[rows[member[rows]]]
            if len(kept):
                is_matrix = isinstance(correlation, np.ndarray)
                correlations[name] = np.asarray(correlation)[np.ix_(kept, kept)] if is_matrix else correlation
        columns = {key: column[rows] for key, column in self.columns.items()}
        return replace(self, columns=columns, correlations=correlations)


def starless() -> Catalogue:
    """Return a catalogue that has the standard columns and no stars, to hold the tables of a ladder."""
    return Catalogue({key: np.zeros(0, str) for key in ("name", "population")} | {key: np.zeros(0) for key in UNITS})


def candle_of(catalogue: Catalogue) -> Candle:
    return catalogue._candle or CEPHEID


def definition_of(catalogue: Catalogue) -> Magnitude:
    """Return the definition of the catalogue's magnitude: its band and any colour term."""
    return Magnitude.parse(catalogue.magnitude) if catalogue.magnitude else Magnitude(catalogue.band)


def stars_of(catalogue: Catalogue, population: str) -> Stars:
    """Return the numerical columns of one population."""
    member = catalogue["population"] == population
    return {key: column[member] for key, column in catalogue.columns.items() if column.dtype.kind == "f"}


def tables_of(catalogue: Catalogue) -> dict[str, Measurements]:
    """Return the table of each distance indicator other than the stars, starting with the supernovae."""
    return {**({SUPERNOVAE: catalogue.supernovae} if catalogue.supernovae else {}), **catalogue.indicators}


def with_tables(catalogue: Catalogue, tables: Mapping[str, Measurements]) -> Catalogue:
    """Return the catalogue with these tables of distance indicators in place of its own."""
    others = {name: table for name, table in tables.items() if name != SUPERNOVAE}
    return replace(catalogue, supernovae=tables.get(SUPERNOVAE), indicators=others)


def as_batch(catalogue: Catalogue) -> Batch:
    """Return the catalogue's numerical columns as a batch of one catalogue, each with shape (1, stars)."""
    return {
        name: {key: column[None] for key, column in stars_of(catalogue, name).items()}
        | {"valid": np.ones((1, count), bool)}
        for name, count in catalogue.counts.items()
    }


def catalogue_of(populations: Mapping[str, Stars]) -> Catalogue:
    """Build a catalogue from each population's columns. Stars without a name are numbered."""
    keys = dict.fromkeys([*UNITS, *(key for stars in populations.values() for key in stars if key != "name")])
    parts = []
    for name, stars in populations.items():
        count = len(stars["mW"])
        names = stars["name"] if "name" in stars else [f"{name}-{row + 1}" for row in range(count)]
        numbers = {key: np.asarray(stars.get(key, np.full(count, np.nan)), float) for key in keys}
        parts.append({"name": np.array(names, str), "population": np.full(count, name), **numbers})
    return Catalogue({key: np.concatenate([part[key] for part in parts]) for key in parts[0]})


def with_kept(catalogue: Catalogue, columns: Mapping[str, np.ndarray]) -> Catalogue:
    """Add or replace columns, and mark them as extra columns to be stored with the catalogue."""
    kept = tuple(dict.fromkeys((*catalogue._kept, *columns)))
    return replace(catalogue, columns={**catalogue.columns, **columns}, _kept=kept)


def kept_in(catalogue: Catalogue) -> dict[str, np.ndarray]:
    """Return the extra columns that are stored with the catalogue."""
    return {key: catalogue[key] for key in catalogue._kept if key in catalogue.columns}


def with_notes(catalogue: Catalogue, *notes: str) -> Catalogue:
    return replace(catalogue, notes=tuple(dict.fromkeys((*catalogue.notes, *notes))))


def with_warnings(catalogue: Catalogue, *warnings: str) -> Catalogue:
    marked = replace(catalogue, warnings=tuple(dict.fromkeys((*catalogue.warnings, *warnings))))
    return with_notes(marked, *map(as_note, warnings))


def without_warning(catalogue: Catalogue, code: Code) -> Catalogue:
    """Return the catalogue without the warning of this code, which no longer holds."""
    warnings = tuple(warning for warning in catalogue.warnings if code_of(warning) != code)
    removed = {as_note(warning) for warning in catalogue.warnings if code_of(warning) == code}
    return replace(catalogue, warnings=warnings, notes=tuple(note for note in catalogue.notes if note not in removed))


def as_note(warning: str) -> str:
    return f"Warning: {warning}"


def join(first: Catalogue, second: Catalogue) -> Catalogue:
    """Concatenate two catalogues, filling with blanks any column that only one of them has."""

    def column(key: str, part: Catalogue, like: np.ndarray) -> np.ndarray:
        cells = part.columns.get(key, np.full(len(part), np.nan if like.dtype.kind == "f" else ""))
        is_text = any(key in either.columns and either[key].dtype.kind != "f" for either in (first, second))
        if is_text and cells.dtype.kind == "f":
            return np.array(["" if np.isnan(cell) else f"{cell:.15g}" for cell in cells.tolist()], str)
        return cells

    tables = tables_of(first)
    for name, table in tables_of(second).items():
        tables[name] = tables[name].joined(table) if name in tables else table
    return replace(
        with_tables(first, tables),
        columns={
            key: np.concatenate([column(key, part, like) for part in (first, second)])
            for key, like in {**first.columns, **second.columns}.items()
        },
        correlations={**first.correlations, **second.correlations},
        notes=first.notes + second.notes,
        sources=tuple(dict.fromkeys(first.sources + second.sources)),
        hashes={**first.hashes, **second.hashes},
        bands={**second.bands, **first.bands},
        _kept=tuple(dict.fromkeys(first._kept + second._kept)),
        _shared_errors=first._shared_errors or second._shared_errors,
        _conditions=tuple(dict.fromkeys(first._conditions + second._conditions)),
        _excluded=tuple(dict.fromkeys(first._excluded + second._excluded)),
        _gaia_release=first._gaia_release or second._gaia_release,
    )


def covariance(errors: np.ndarray, correlation: float | np.ndarray) -> np.ndarray:
    """Return the covariance matrix ρ_ij σ_i σ_j, where `correlation` is a matrix or one value for all pairs."""
    matrix = correlation * np.outer(errors, errors)
    np.fill_diagonal(matrix, errors**2)
    return matrix


def split_covariance(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split a covariance matrix into standard errors and a symmetrised correlation matrix."""
    errors = np.sqrt(np.diag(matrix))
    return errors, (matrix + matrix.T) / (2 * np.outer(errors, errors))


def fingerprint(catalogue: Catalogue) -> str:
    """Return a SHA-256 hash of the catalogue's data that does not depend on the source file."""
    digest = hashlib.sha256()
    tables = [table for _, table in sorted(tables_of(catalogue).items())]  # a file does not keep their order
    all_columns = [catalogue.columns, *(table.columns for table in tables)]
    for key, column in [item for columns in all_columns for item in sorted(columns.items())]:
        numbers = column.dtype.kind == "f"
        digest.update(key.encode())
        digest.update(np.nan_to_num(column, nan=np.inf).tobytes() if numbers else "\0".join(column).encode())
    for _, correlation in sorted(catalogue.correlations.items()):
        digest.update(np.asarray(correlation, float).tobytes())
    for table in tables:
        if table.correlation is not None:
            digest.update(table.correlation.tobytes())
    if catalogue._shared_errors:
        digest.update(catalogue._shared_errors.name.encode())
    return digest.hexdigest()
