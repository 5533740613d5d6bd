"""Gaia's parallax zero-point (Lindegren et al. 2021). The only module that touches gaiadr3-zeropoint."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.quantities.hints.gaia_release import BIAS, DR4, Evidence, evidence_of_dr4
from cepheid_sbi.reading.quantities.hints.signal_to_noise import is_corrected, is_uncorrected
from cepheid_sbi.reading.tables.names import simplify, split_release
from simulator.catalogue import Catalogue
from simulator.model.description import Model
from simulator.model.priors import Prior
from simulator.support.errors import InputError
from simulator.support.spelling import option
from validation.outcome import Json

State = Literal["unknown", "raw", "applied"]

SOURCE = "Lindegren et al. 2021, A&A 649, A4 (parallax zero-point)"
# For each Gaia archive column: its name in VizieR, and the range over which the correction was derived.
_INPUTS = {
    "phot_g_mean_mag": ("Gmag", 6.0, 21.0),
    "nu_eff_used_in_astrometry": ("nueff", 1.1, 1.9),
    "pseudocolour": ("pscol", 1.24, 1.72),
    "ecl_lat": ("ELAT", -90.1, 90.1),
    "astrometric_params_solved": ("Solved", 0, 100),
}
_FIVE_PARAMETERS = 31
_SIX_PARAMETERS = 95
_GAIA_COLUMNS = {
    "sourceid",
    "ruwe",
    "gaiadr3",
    "gaiaedr3",
    "photgmeanmag",
    "intaverageg",
    "nueffusedinastrometry",
    "nueff",
}
_RAW_OFFSET = 25.0  # µas; the approximate amount by which Cepheids' raw parallaxes are too small
_MOST_NAMED = 20


def corrected(reader: Columns, parallax: np.ndarray, names: np.ndarray, wanted: bool) -> tuple[np.ndarray, State]:
    """Return the parallaxes in mas after any zero-point correction, and whether they are raw or corrected.

    The correction that is subtracted is Lindegren's if `wanted`, or else the column that the user chose.
    """
    raw = reader.raw
    flag = option("gaia-zero-point", True)
    state: State = raw.header.details.gaia_zero_point if raw.header else "unknown"
    origin = simplify(split_release(raw.names[reader.sources["parallax"]])[0]) if "parallax" in reader.sources else ""
    has_column = "parallax_correction" in reader.chosen
    dr4 = None if np.isnan(parallax).all() else evidence_of_dr4(raw, reader.sources.get("parallax"))
    if dr4 and not raw.header:
        advice = "" if has_column or wanted or is_corrected(origin) else f" {_dr4_advice(reader)}"
        raw.notes.append(f"The parallaxes look like Gaia DR4's, because {dr4.sign} indicates DR4.{advice}")
    if state == "applied" and (wanted or has_column):
        raw.notes.append("Gaia's zero-point correction had been applied already, and was not applied again.")
        return parallax, state
    if wanted and (has_column or is_corrected(origin)):
        raise InputError(
            f"{raw.source}: these parallaxes seem to be corrected already. Choose the raw ones, or leave out {flag}."
        )
    if has_column:
        raw.notes.append(
            f"The correction in {reader.chosen['parallax_correction']} was subtracted from the parallaxes."
        )
        return parallax - reader.numbers("parallax_correction"), "applied"
    if wanted:
        if dr4:
            _check_dr4_correction(reader, dr4)
        return parallax - _correction(reader, names, ~np.isnan(parallax)), "applied"
    is_from_gaia = dr4 or _GAIA_COLUMNS & set(map(simplify, raw.names))
    is_raw = (origin in ("parallax", "plx") or is_uncorrected(origin)) and not raw.header and is_from_gaia
    return parallax, "raw" if is_raw else state


def _dr4_advice(reader: Columns) -> str:
    """Return the advice on how to correct DR4's parallaxes."""
    columns = [i for i, name in enumerate(reader.raw.names) if simplify(BIAS) in simplify(name)]
    name = reader.raw.label(columns[0]) if columns else BIAS
    step = "give" if columns else "add that column to the table and give"
    return f"To subtract DR4's own estimate of its bias, {step} {option('column', f'parallax_correction={name}')}."


def _check_dr4_correction(reader: Columns, dr4: Evidence) -> None:
    """Refuse Lindegren's correction for DR4's parallaxes, or warn if the table has signs of DR3 too."""
    fault = (
        f"Lindegren's correction is for Gaia DR3, and these parallaxes look like DR4's, because {dr4.sign} "
        "indicates DR4."
    )
    flag = option("gaia-zero-point", True)
    if not dr4.is_disputed:
        raise InputError(f"{reader.raw.source}: {fault} Leave out {flag}. {_dr4_advice(reader)}")
    reader.raw.warnings.append(
        f"{fault} It was applied, since the table has columns of an earlier release too. Leave out {flag} if they are "
        "DR4's, or else put DR3 in their column's name."
    )


def _candidates(reader: Columns, key: str) -> list[int]:
    """Return the columns that could hold the correction's input `key`, for the parallaxes' Gaia release."""
    if key in reader.chosen:
        return reader.candidates(key)
    names = reader.raw.names
    parallax = reader.sources["parallax"]
    vizier_name = _INPUTS[key][0]
    for suffix in dict.fromkeys([split_release(names[parallax])[1], ""]):
        archive_columns = [i for i, name in enumerate(names) if simplify(name) == simplify(key + suffix)]
        # In VizieR gmag is Sloan's g, and GMAG an absolute magnitude.
        normalise = str if vizier_name == "Gmag" else simplify
        if columns := archive_columns or [
            i for i, name in enumerate(names) if normalise(name) == normalise(vizier_name + suffix)
        ]:
            return reader.in_same_release(columns, parallax)
    return []


def _is_ambiguous(reader: Columns, columns: list[int]) -> bool:
    """Return whether there are several candidate columns, or the only one lies among another release's columns."""
    names = reader.raw.names
    parallax = reader.sources["parallax"]
    stem, suffix = split_release(names[parallax])
    if len(columns) > 1:
        return True
    if len(reader.same_named(columns[0])) > 1 or (suffix and names[columns[0]].endswith(suffix)):
        return False
    releases = [i for i, name in enumerate(names) if split_release(name)[0] == stem]
    return parallax != max((i for i in releases if i < columns[0]), default=releases[0])


def _inputs(reader: Columns) -> dict[str, np.ndarray]:
    """Return the five input columns of Lindegren's correction, and refuse any that is missing or ambiguous."""
    raw = reader.raw
    columns = {}
    if "parallax" not in reader.sources:
        raise InputError(f"{raw.source} has no parallaxes to correct. Give {option('column', 'parallax=NAME')}")
    for key in _INPUTS:
        if not (candidates := _candidates(reader, key)):
            continue
        labels = [raw.label(column) for column in candidates]
        if key not in reader.chosen and _is_ambiguous(reader, candidates):
            raise InputError(
                f"{raw.source}: is {' or '.join(labels)} from the same release as {reader.origins['parallax']}? The "
                f"correction is for Gaia DR3 alone. Say which column is {key}, as in "
                f"{option('column', f'{key}={labels[-1]}')}"
            )
        columns[key] = raw.numbers(candidates[0])
        reader.origins[key] = labels[0]
    if missing := [key for key in _INPUTS if key not in columns]:
        raise InputError(
            f"{option('gaia-zero-point', True)} needs the columns {', '.join(missing)}, which {raw.source} lacks. "
            f"Add them to your query of gaiadr3.gaia_source, or name them as in "
            f"{option('column', f'{missing[0]}=NAME')}. Parallaxes that are corrected already need no option."
        )
    return columns


def _correction(reader: Columns, names: np.ndarray, has_parallax: np.ndarray) -> np.ndarray:
    """Return Lindegren's correction for each star in mas, or NaN where a star lacks an input."""
    from zero_point import zpt

    def named(rows: np.ndarray) -> str:
        return ", ".join(names[rows][:_MOST_NAMED]) + (", ..." if rows.sum() > _MOST_NAMED else "")

    inputs = _inputs(reader)
    raw = reader.raw
    solved = inputs["astrometric_params_solved"]
    unused = {"nu_eff_used_in_astrometry": solved != _FIVE_PARAMETERS, "pseudocolour": solved != _SIX_PARAMETERS}
    inputs = {key: np.where(unused[key], 1.5, column) if key in unused else column for key, column in inputs.items()}
    usable = np.isin(solved, (_FIVE_PARAMETERS, _SIX_PARAMETERS)) & np.isfinite(list(inputs.values())).all(axis=0)
    clipped = {key: np.clip(inputs[key], low + 1e-9, high - 1e-9) for key, (_, low, high) in _INPUTS.items()}
    correction = np.full(len(raw), np.nan)
    if usable.any():
        zpt.load_tables()
        correction[usable] = zpt.get_zpt(*(column[usable] for column in clipped.values()))
        raw.notes.append(f"Lindegren's correction was applied: median {1000 * np.nanmedian(correction):.0f} µas.")
    if (lacking := has_parallax & ~usable).any():
        raw.notes.append(
            f"{lacking.sum()} stars lack what the correction needs, and so have no parallax: {named(lacking)}."
        )
    for key, (_, low, high) in _INPUTS.items():
        if (outside := has_parallax & usable & (clipped[key] != inputs[key])).any():
            raw.warnings.append(
                f"{outside.sum()} stars have {key} outside the zero-point correction's range, {low:g} to {high:g}, and "
                f"take its value at the nearest edge: {named(outside)}."
            )
    return correction


def release_of(reader: Columns) -> str:
    """Return "DR4" if the table's parallaxes seem to come from Gaia DR4, and otherwise an empty string."""
    return DR4 if evidence_of_dr4(reader.raw, reader.sources.get("parallax")) else ""


def offset_warnings(model: Model, catalogue: Catalogue, fitted: Mapping[str, Json]) -> list[str]:
    """Return warnings that the model's parallax offset or sky covariance does not suit the catalogue's parallaxes."""
    warnings = _offset_prior_warnings(model, catalogue, fitted)
    if catalogue._gaia_release == DR4 and model.sky_errors and model.single_stars:
        warnings.append(
            "The parallaxes look like Gaia DR4's, but [sky_errors] is the angular covariance of DR3's, so the errors "
            "of the zero-point and the offset may be wrong. Compare with a fit that has another scale under "
            "[sky_errors], or no such table."
        )
    return warnings


def _offset_prior_warnings(model: Model, catalogue: Catalogue, fitted: Mapping[str, Json]) -> list[str]:
    """Warn if the parallaxes look raw, by their columns or by the fit, and the prior assumes corrected ones."""
    name = model.source_of("parallax_offset")
    prior = model.settings[name]
    mean = fitted.get(name, {}).get("mean", np.nan)
    upper_limit = float(prior.from_normal(2.0)) if isinstance(prior, Prior) else model.range_of(name)[1]
    exceeds_prior = catalogue.gaia_zero_point == "unknown" and not catalogue.truth and mean > upper_limit > 0
    if not model.campaigns or upper_limit >= _RAW_OFFSET:
        return []
    if catalogue._gaia_release == DR4 and catalogue.gaia_zero_point != "applied":
        return [
            "The parallaxes look like Gaia DR4's and may lack a correction of their zero-point, but the prior on "
            "parallax_offset assumes corrected ones. Widen that prior, or subtract DR4's own estimate with "
            f"{option('column', f'parallax_correction={BIAS}')}"
        ]
    if not (catalogue.gaia_zero_point == "raw" or exceeds_prior):
        return []
    return [
        f"The parallaxes look like Gaia's raw ones, which are about {_RAW_OFFSET:.0f} µas too small, but the prior on "
        f"parallax_offset assumes corrected ones. Read them with {option('gaia-zero-point', True)}, or widen that "
        "prior."
    ]
