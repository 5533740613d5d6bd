"""Reads a table of candidate stars, which need only a position, a period and a rough distance or magnitude."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cepheid_sbi.reading import rows
from cepheid_sbi.reading.loading import DataLike, raw_table
from cepheid_sbi.reading.options import Options
from cepheid_sbi.reading.quantities import labels, positions, types
from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.quantities.modes import split_by_mode
from cepheid_sbi.reading.tables.names import factor_to
from simulator.catalogue import Catalogue, with_notes, with_warnings
from simulator.model.description import Model
from simulator.physics import ln_distance_of
from simulator.support.errors import MAX_STARS, InputError, check_count
from simulator.support.spelling import option

_NEAREST = 0.05  # kpc; Polaris is at 0.13
_FARTHEST = 200.0
_LOG_PERIODS = (-1.5, 2.5)


class Candidates(NamedTuple):
    """The usable candidates, whose "distance" is blank where their mW gives it, and the columns that were read."""

    stars: Catalogue
    origins: dict[str, str]


def _tabulated_distances(reader: Columns) -> np.ndarray:
    """Return the column "distance" in kpc."""
    distances = reader.numbers("distance")
    if "distance" not in reader.sources:
        return distances
    unit = reader.units.get("distance") or reader.unit_of(reader.sources["distance"]) or "kpc"
    try:
        return distances * factor_to(unit, "kpc")
    except (ValueError, TypeError, ArithmeticError):
        raise InputError(
            f"{reader.raw.source}: '{unit}' is no length. Give the unit, as in {option('unit', 'distance=pc')}"
        ) from None


def _distances(reader: Columns, mW: np.ndarray) -> np.ndarray:
    """Return each star's distance in kpc, from its distance or modulus. A star without mW may take 1 / parallax."""
    distance = _tabulated_distances(reader)
    distance = np.where(np.isnan(distance), np.exp(ln_distance_of(reader.numbers("modulus"))), distance)
    parallax = reader.numbers("parallax")
    distance = np.where(np.isnan(distance) & np.isnan(mW), 1 / np.where(parallax > 0, parallax, np.nan), distance)
    for row in np.flatnonzero(distance > _FARTHEST)[:1]:
        raise InputError(
            f"{reader.raw.where(row)}: a distance of {distance[row]:g} kpc is not in the Milky Way. If the table is in "
            f"parsecs, say {option('unit', 'distance=pc')}"
        )
    for row in np.flatnonzero(distance < _NEAREST)[:1]:
        raise InputError(
            f"{reader.raw.where(row)}: a distance of {distance[row]:g} kpc is too near for a pulsating star. Leave an "
            f"unknown distance blank. If the parallaxes are in µas, say {option('unit', 'parallax=uas')}"
        )
    return distance


def read_candidates(
    source: DataLike, model: Model, campaign: str, columns: Mapping[str, str | float], units: Mapping[str, str]
) -> Candidates:
    """Read the candidates as stars of `campaign`, or of its overtones. Incomplete rows are left out, with a note."""
    raw, hashes = raw_table(source, None, Options())
    check_count(f"The number of rows in {raw.source}", len(raw), 1, MAX_STARS)
    copied = [key for key in (*model.copied_columns(campaign), *model.covariates) if key in (*raw.names, *columns)]
    reader = Columns(raw, columns, units, ["distance", "modulus", *copied])
    population = np.full(len(raw), campaign)
    stars = {"name": labels.names(reader, population), "population": population, "logP": reader.log_period()}
    stars["l"], stars["b"] = positions.galactic(reader, has_parallaxes=True)
    stars["mW"] = reader.numbers("mW")
    stars["distance"] = _distances(reader, stars["mW"])
    stars["parallax_err"] = reader.numbers("parallax_err")
    stars |= reader.metallicity(model.candle.metallicity) | {key: reader.numbers(key) for key in copied}
    if (mode := types.read_modes(reader, stars["name"], model.candle)) is not None:
        stars["mode"] = mode
    for row in np.flatnonzero((stars["logP"] < _LOG_PERIODS[0]) | (stars["logP"] > _LOG_PERIODS[1]))[:1]:
        raise InputError(f"{raw.where(row)}: log P = {stars['logP'][row]:g} is not plausible. Check the periods' unit.")
    for row in np.flatnonzero(stars["parallax_err"] <= 0)[:1]:
        raise InputError(f"{raw.where(row)}: the parallax error must be positive. Correct it, or leave it blank.")
    if "parallax_err" not in reader.with_units:
        rows.refuse_ambiguous_error_units(1 / stars["distance"], stars["parallax_err"], raw.source)
    blanks = {
        "no period": (np.isnan(stars["logP"]), "period=NAME"),
        "no position": (np.isnan(stars["l"] + stars["b"]), "ra=NAME"),
        "no distance, modulus, mW or parallax": (np.isnan(stars["distance"]) & np.isnan(stars["mW"]), "distance=NAME"),
    }
    for reason, (is_blank, remedy) in blanks.items():
        if is_blank.all():
            raise InputError(
                f"{raw.source} has {reason}. Its columns are {', '.join(raw.names[:100])}. "
                f"Give {option('column', remedy)}"
            )
    catalogue = Catalogue(stars, notes=tuple(raw.notes), warnings=tuple(raw.warnings), hashes=hashes)
    reasons = {reason: pair[0] for reason, pair in blanks.items()}
    reasons["a summary of the other rows"] = rows.are_summaries(stars["name"])
    catalogue = rows.drop_rows(catalogue, reasons, lambda row: stars["name"][row])
    if copies := len(catalogue) - len({*zip(*(catalogue[key].tolist() for key in ("l", "b", "logP")), strict=True)}):
        catalogue = with_warnings(
            catalogue, f"{copies} candidates have the position and period of earlier ones. Each counts as another star."
        )
    if "mode" in stars:
        catalogue = split_by_mode(catalogue, [name for name in model.campaigns if model.is_overtone(name)])
    if unused := [name for column, name in enumerate(raw.names) if name and column not in raw.used]:
        catalogue = with_notes(catalogue, f"The candidates' columns that were not used: {', '.join(unused)}.")
    return Candidates(catalogue, reader.origins)
