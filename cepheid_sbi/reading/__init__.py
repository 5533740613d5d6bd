"""Reads a table in any supported format and returns a validated Catalogue."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from astropy.table import Table

from cepheid_sbi.reading import covariances as anchor_covariances
from cepheid_sbi.reading import matching, real_ladder, rows
from cepheid_sbi.reading.loading import DataLike, describe, load
from cepheid_sbi.reading.options import Matrix, Options
from simulator.catalogue import UNITS, Catalogue
from simulator.model.description import Model

__all__ = ["DataLike", "for_model", "read_catalogue"]


def read_catalogue(
    source: DataLike | None = None,
    *,
    columns: Mapping[str, str | float] | None = None,
    units: Mapping[str, str] | None = None,
    wesenheit: str | None = None,
    where: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    include: str | Sequence[str] = (),
    population: str | None = None,
    anchors: str | None = None,
    covariances: Mapping[str, Matrix] | None = None,
    covariates: str | Sequence[str] = (),
    encoding: str | None = None,
    null: str | float | Sequence[str | float] = (),
    table: str | int | None = None,
    readme: str | Path | None = None,
    names: str | Sequence[str] = (),
    gaia_zero_point: bool = False,
    magnitude: str | None = None,
    band: str | None = None,
    keep: str | Sequence[str] = (),
    supernovae: str | Path | Table | None = None,
    candle: str | Path | None = None,
    supernova_columns: Mapping[str, str | float] | None = None,
    indicators: Mapping[str, str | Path | Table] | None = None,
    bands: str | Sequence[str] | Mapping[str, str] = (),
    computed: str | Sequence[str] = (),
    moduli: str | Path | Table | Sequence[str | Path | Table] | None = None,
    moduli_columns: Mapping[str, str | float] | None = None,
    groups: str | Path | Table | None = None,
    supernova_where: str | Sequence[str] = (),
) -> Catalogue:
    """Read a table of stars. The format is detected from the content, and the columns from their names.

    Parameters
    ----------
    source : str, path, astropy Table, pandas DataFrame or Catalogue, optional
        The table to read, or "sh0es" for the real sample, "sh0es-ladder" for the whole ladder, or "h0dn" for the H0
        Distance Network. A ladder of `moduli` and secondary indicators needs none.
    columns : dict, optional
        The table's column for each quantity, as in `{"mW": "mh"}`, or a constant, as in `{"mW_err": 0.02}`.
    units : dict, optional
        Units that the table does not state, as in `{"parallax": "uas"}`. The defaults are mas, mag, days and degrees.
    wesenheit : str, optional
        Build mW from bands: "H,0.386,V,I" is H − 0.386 (V − I), and "G,1.9,BP-RP" takes a colour column.
    where : str or sequence of str, default none
        Conditions that a row must meet, such as "RUWE<1.4".
    exclude : str or sequence of str, default none
        Stars or supernovae to leave out, by name.
    include : str or sequence of str, default none
        Put "S Vul", "SV Vul" or "AG Cru" back into "sh0es".
    population : str, optional
        The population of every row. The default is the table's column of populations or galaxies, or else "MW".
    anchors : {"sh0es", "sh0es-ladder"}, optional
        Join the real LMC and NGC 4258 stars, or all of the ladder beyond the Milky Way.
    covariances : dict, optional
        By anchor, the covariance of its magnitudes in mag²: an array, or a .npy, FITS or text file.
    covariates : str or sequence of str, default none
        Further columns to keep with their errors, for a model's [covariates].
    encoding : str, optional
        The encoding of a text file that is not Unicode.
    null : str, float or a sequence of them, default none
        Values that stand for a blank: in every column, or in one if written as "COLUMN=VALUE".
    table : str or int, optional
        The table to read from a file, by number or name. "1,2" joins two tables that have the same columns.
    readme : str or path, optional
        The ReadMe of a CDS table, if it is not beside the file.
    names : str or sequence of str, default none
        The columns' names, for a table without a header.
    gaia_zero_point : bool, default False
        Apply the correction of Lindegren et al. (2021) to raw parallaxes from the Gaia archive.
    magnitude : str, optional
        The definition of the table's mW: its band, as in "G", or its full definition, written as for `wesenheit`.
    band : str, optional
        Take this column of one band's magnitudes as mW. It is still reddened, so the model needs [reddening].
    keep : str or sequence of str, default none
        Further numeric or text columns to keep unchanged. The bands that make up mW, E(B−V) and RUWE are always kept.
    supernovae : str, path or Table, optional
        A ladder's supernovae: a table with the columns name, host, mB, mB_err and z; Pantheon+SH0ES.dat as published;
        or "sh0es-ladder" for the real ones. Their covariance goes under the name "supernovae".
    candle : str or path, optional
        "cepheid", "rr-lyrae" or a candle's TOML file. By default it is inferred from the types, or else the periods.
    supernova_columns : dict, optional
        As `columns`, for the table of supernovae: `{"mB": "Bpeak", "mB_err": 0.15}`. The keys are name, host, mB,
        mB_err, z, the flags calibrator and flow, and a host's modulus and modulus_err. Raw light-curve fits also have
        x1, c, their errors, cov_mB_x1, cov_mB_c, cov_x1_c, mass, survey and z_helio.
    indicators : dict, optional
        The file or Table of each further distance indicator, by the name of its table under [ladder.secondary]. It
        has a magnitude, modulus or distance with its error, a host or a redshift z, and any columns that it reads.
    bands : str, sequence of str or dict, default none
        Several bands to fit together, as in "V,I,K". Each is found by name, with its errors, and a star may lack any.
        "K=Ksmag" names a column, "I=W+1.55*VI" a sum of columns, and "X@1.25um" or "X@filter.txt" a passband.
    computed : str or sequence of str, default none
        Bands that were computed from others: in every row, as "I", or in some, as "I:r_Imag!=Lit".
    moduli : str, path, Table or a sequence of them, optional
        Published distances, with the columns host, method, anchor, modulus, modulus_err and perhaps source. A row
        whose host is its anchor gives the error that the rows of its method, anchor and source share.
    moduli_columns : dict, optional
        As `columns`, for the published distances: `{"modulus": "mu_TRGB", "method": "trgb", "anchor": "N4258"}`.
    groups : str, path or Table, optional
        Galaxies in groups, with the columns host, group and depth, which is in mag.
    supernova_where : str or sequence of str, default none
        As `where`, for the table of supernovae: "subtype!=Ia-SC".

    Returns
    -------
    Catalogue
        The stars. The catalogue's `notes` say what was guessed or left out, and why.

    Raises
    ------
    InputError
        If the table is damaged or ambiguous. The message names the place, and the argument that resolves the problem.

    Examples
    --------
    >>> from astropy.table import Table
    >>> stars = Table({"Per": [10.0, 5.5], "mh": [5.1, 6.3], "Plx": [0.61, 0.55], "e_Plx": [0.02, 0.02]})
    >>> cs.read_catalogue(stars, columns={"mW": "mh", "mW_err": 0.02})["logP"].round(2)
    array([1.  , 0.74])
    """
    options = Options.given(
        columns=columns,
        units=units,
        wesenheit=wesenheit,
        where=where,
        exclude=exclude,
        include=include,
        population=population,
        anchors=anchors,
        covariances=covariances,
        covariates=covariates,
        encoding=encoding,
        null=null,
        table=table,
        readme=readme,
        names=names,
        gaia_zero_point=gaia_zero_point,
        magnitude=magnitude,
        band=band,
        keep=keep,
        supernovae=supernovae,
        candle=candle,
        supernova_columns=supernova_columns,
        indicators=indicators,
        bands=bands,
        computed=computed,
        moduli=moduli,
        moduli_columns=moduli_columns,
        groups=groups,
        supernova_where=supernova_where,
    )
    catalogue = load(source, None, options).catalogue
    rows.refuse_wrong_units(catalogue, describe(source))
    return catalogue


def _has_standard_columns(catalogue: Catalogue) -> bool:
    """Return whether a catalogue has the standard columns and dtypes. If not, it is read like any other table."""
    dtypes = {key: getattr(column, "dtype", None) for key, column in catalogue.columns.items()}
    text = {key for key, dtype in dtypes.items() if dtype is not None and dtype.kind == "U"}
    numbers = {key for key, dtype in dtypes.items() if dtype == np.dtype(float)}
    return {"name", "population"} <= text and UNITS.keys() <= numbers and text | numbers == dtypes.keys()


def for_model(data: DataLike, model: Model, *, strict: bool = True) -> Catalogue:
    """Return the stars of `data` that the model can use.

    Without `strict`, implausible stars are not refused, and are left for the misspecification test to detect.
    """
    if isinstance(data, Catalogue) and len(data) and _has_standard_columns(data):
        # The caller may have modified the arrays, so their values are validated again.
        catalogue = rows.usable(data, lambda row: f"{data['name'][row]} (row {row + 1})")
        anchor_covariances.refuse_indefinite(catalogue)
    else:
        catalogue = load(data, model, Options()).catalogue
    catalogue = matching.match(real_ladder.completed_for(catalogue, model), model)
    if strict:
        rows.refuse_wrong_units(catalogue, describe(data))
        matching.refuse_impossible_stars(catalogue, model)
    return catalogue
