"""Reads the stretches, colours, covariances, host masses and surveys of raw light-curve fits."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from cepheid_sbi.reading.conditions import Condition
from cepheid_sbi.reading.identity import some_of
from cepheid_sbi.reading.ladder.supernova_columns import FLAG, SupernovaColumns
from cepheid_sbi.reading.repeats.supernovae import SAME_REDSHIFT
from cepheid_sbi.reading.tables.cells import is_null
from cepheid_sbi.reading.tables.names import simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.measurements import (
    COVARIANCES,
    LIGHT_CURVE,
    MASS,
    SHARE,
    SURVEY,
    Z_HELIOCENTRIC,
    Measurements,
    light_curve_covariance,
)
from simulator.support.errors import InputError
from simulator.support.spelling import option

_MASSES = (5.0, 13.5)  # log of solar masses; tables mark an unknown mass by a number outside this range
_MAX_CORRELATION = 0.99  # of the errors, in any direction
_MAX_FRAME_SHIFT = 0.015  # in z; a cluster's galaxies move by up to this much
_NOMINAL_BETA = 3.0
_DISCORDANT = 1e-3  # the Bonferroni-corrected p-value below which a supernova's light curves are named


def _required(reader: SupernovaColumns, key: str, names: np.ndarray) -> np.ndarray:
    """Return a stretch, a colour or an error of one, which every row must have."""
    values = reader.numbers(key)
    if key not in reader.origins:
        constant = f", or give a constant, as in {option(FLAG, f'{key}=0')}" * key.endswith("_err")
        reason = (
            f"{reader.origins['mB']} is a raw magnitude, so it must be standardised, and the fit needs {key} for that."
        )
        raise reader.missing(key, f"{constant}. {reason}")
    for row in np.flatnonzero(~np.isfinite(values) | (key.endswith("_err") & (values < 0)))[:1]:
        raise InputError(
            f"{reader.raw.where(row)}: the supernova's {key} is blank or a placeholder. Correct it, or leave the "
            f"supernova out with {option('exclude', names[row])}"
        )
    return values


def _covariance(reader: SupernovaColumns, key: str) -> np.ndarray:
    """Return a covariance of two errors. SNANA's with the amplitude x0 is converted by dm = −2.5 dx0 / (x0 ln 10)."""
    raw = reader.raw
    by_name = {simplify(name): column for column, name in enumerate(raw.names)}
    other = key.removeprefix("cov_mB_")
    with_amplitude = by_name.get(f"cov{other}x0", by_name.get(f"covx0{other}"))
    if reader.has(key) or with_amplitude is None or "x0" not in by_name:
        return reader.numbers(key)
    reader.origins[key] = f"{raw.names[with_amplitude]} and x0"
    amplitude = raw.numbers(by_name["x0"])
    return -2.5 / np.log(10) * raw.numbers(with_amplitude) / np.where(amplitude > 0, amplitude, np.nan)


def _with_valid_covariances(table: Measurements, raw: RawTable) -> Measurements:
    """Shrink the covariances of any light curve whose matrix is not positive definite, and name it."""
    matrix = light_curve_covariance(table)
    errors = np.sqrt(np.diagonal(matrix, axis1=1, axis2=2)) + 1e-12
    off_diagonal = matrix / errors[:, None] / errors[..., None] * (1 - np.eye(3))
    strongest = -np.linalg.eigvalsh(off_diagonal)[:, 0]
    if not (is_invalid := strongest >= 1).any():
        return table
    raw.notes.append(
        f"The covariances of {is_invalid.sum()} light curves are not positive definite, so their correlations were "
        f"scaled down until they are: {some_of(table['name'][is_invalid])}."
    )
    factor = np.where(is_invalid, _MAX_CORRELATION / np.maximum(strongest, 1), 1.0)
    return table.with_columns(**{key: factor * table[key] for key in COVARIANCES})


def _heliocentric_redshifts(reader: SupernovaColumns, z: np.ndarray) -> np.ndarray:
    """Return the heliocentric redshifts, which differ from `z` by no more than a peculiar velocity."""
    observed = reader.numbers(Z_HELIOCENTRIC)
    for row in np.flatnonzero(np.abs(observed - z) > _MAX_FRAME_SHIFT * (1 + z))[:1]:
        raise InputError(
            f"{reader.raw.where(row)}: the heliocentric redshift {observed[row]:g} is far from z = {z[row]:g}. Correct "
            f"it, leave it blank, or do without that column with {option(FLAG, 'z_helio=')}"
        )
    return observed


def _surveys(reader: SupernovaColumns) -> np.ndarray:
    """Return each light curve's survey. Names that differ only in capitals take their first spelling."""
    if (cells := reader.text(SURVEY)) is None:
        if label := reader.chosen.get(SURVEY, ""):
            reader.raw.notes.append(f"The table has no column '{label}', so that is the survey of every supernova.")
        return np.full(len(reader.raw), label)
    first: dict[str, str] = {}
    labels = ("" if is_null(cell) else cell.removesuffix(".0") for cell in cells.tolist())
    return np.array([first.setdefault(label.casefold(), label) for label in labels], str)


def with_light_curves(table: Measurements, reader: SupernovaColumns) -> Measurements:
    """Return the supernovae with the further columns of their light-curve fits."""
    raw = reader.raw
    columns = {key: _required(reader, key, table["name"]) for key in ("x1", "x1_err", "c", "c_err")}
    covariances = {key: _covariance(reader, key) for key in COVARIANCES}
    if lacking := [key for key, column in covariances.items() if np.isnan(column).any()]:
        raw.notes.append(f"Where {raw.source} has no {' or '.join(lacking)}, that covariance is taken as 0.")
    columns |= {key: np.nan_to_num(column) for key, column in covariances.items()}
    mass = reader.numbers(MASS)
    if np.sum(mass > _MASSES[1]) > len(mass) / 2:
        raise InputError(
            f"{raw.source}: {reader.origins[MASS]} is not the log of the hosts' stellar masses. Name that column with "
            f"{option(FLAG, 'mass=NAME')}, or none with {option(FLAG, 'mass=')}"
        )
    columns[MASS] = np.where((_MASSES[0] < mass) & (mass < _MASSES[1]), mass, np.nan)
    columns[SURVEY] = _surveys(reader)
    if reader.has(Z_HELIOCENTRIC):
        columns[Z_HELIOCENTRIC] = _heliocentric_redshifts(reader, table["z"])
    return _with_valid_covariances(table.with_columns(**columns), raw)


def warn_of_cuts(conditions: Sequence[Condition], reader: SupernovaColumns) -> None:
    """Warn of the user's conditions on the magnitude, stretch or colour, which the model must know of."""
    for key, remedy in {"mB": "a limit", "x1": "x1_range", "c": "c_range"}.items():
        for condition in (one for one in conditions if reader.raw.find(one.column) == reader.sources.get(key)):
            reader.raw.warnings.append(
                f"{condition} is a selection, which biases H0 unless the model has it. Read the table without that "
                f"condition, and give {remedy} under [ladder.supernovae]."
            )


def with_namesakes_apart(names: np.ndarray, z_of_rows: np.ndarray, raw: RawTable) -> np.ndarray:
    """Return the supernovae's names, made distinct where rows share a name but differ in redshift."""
    redshifts: dict[str, list[float]] = {}
    renamed = []
    for name, z in zip(names.tolist(), z_of_rows.tolist(), strict=True):
        known = redshifts.setdefault(name, [])
        number = next((number for number, other in enumerate(known) if not abs(z - other) > SAME_REDSHIFT), len(known))
        known += [z] * (number == len(known))
        renamed.append(f"{name} ({number + 1})" if number else name)
    if changed := [new for old, new in zip(names, renamed, strict=True) if new != old]:
        raw.notes.append(f"{len(changed)} rows have another supernova's name but not its redshift: {some_of(changed)}.")
    return np.array(renamed, str)


def _warn_of_discordant_light_curves(
    table: Measurements, supernova: np.ndarray, weight: np.ndarray, raw: RawTable
) -> None:
    """Name the supernovae whose light curves give colour-corrected magnitudes that differ beyond their errors."""
    corrected = table["mB"] - _NOMINAL_BETA * table["c"]
    mean = np.bincount(supernova, weight * corrected) / np.bincount(supernova, weight)
    freedom = np.bincount(supernova) - 1
    p_values = chdtrc(np.maximum(freedom, 1), np.bincount(supernova, weight * (corrected - mean[supernova]) ** 2))
    if (is_discordant := p_values * np.count_nonzero(freedom) < _DISCORDANT).any():
        raw.warnings.append(
            f"The light curves of {some_of(table['name'][is_discordant[supernova]])} disagree by far more than their "
            "errors. Check that each name is one supernova, or leave those out."
        )


def averaged(table: Measurements, raw: RawTable) -> Measurements:
    """Return one row for each supernova, with the weighted mean of its light curves and that mean's covariance.

    The light curves share the supernova's true values, so their mean measures those too. Its other columns are those
    of the light curve with the most weight.
    """
    numbers: dict[str, int] = {}
    supernova = np.array([numbers.setdefault(name, len(numbers)) for name in table["name"].tolist()])
    if len(numbers) == len(table):
        return table
    weight = 1 / (table["mB_err"] ** 2 + (_NOMINAL_BETA * table["c_err"]) ** 2)
    _warn_of_discordant_light_curves(table, supernova, weight, raw)
    weight /= np.bincount(supernova, weight)[supernova]
    order = np.lexsort((-weight, table.in_flow, supernova))
    heaviest = table.select(order[np.unique(supernova[order], return_index=True)[1]])
    columns: dict[str, np.ndarray] = {key: np.bincount(supernova, weight * table[key]) for key in LIGHT_CURVE}
    columns |= {f"{key}_err": np.bincount(supernova, (weight * table[f"{key}_err"]) ** 2) ** 0.5 for key in LIGHT_CURVE}
    columns |= {key: np.bincount(supernova, weight**2 * table[key]) for key in COVARIANCES}
    is_known = ~np.isnan(table[MASS])
    with np.errstate(invalid="ignore"):
        columns[MASS] = np.bincount(supernova, np.nan_to_num(table[MASS])) / np.bincount(supernova, is_known)
    is_mixed = np.isin(supernova, supernova[table[SURVEY] != heaviest[SURVEY][supernova]])
    for name in dict.fromkeys(table[SURVEY][is_mixed].tolist()):
        columns[SHARE + name] = np.bincount(supernova, weight * (table[SURVEY] == name))
    raw.notes.append(f"Averaged {len(table)} light curves into {len(numbers)} supernovae.")
    return heaviest.with_columns(**columns)
