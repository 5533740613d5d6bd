"""Stacks tables into one catalogue, in which each galaxy, star and supernova counts once."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from cepheid_sbi.reading import loading, real_sample, rows
from cepheid_sbi.reading.identity import extragalactic_populations, with_one_spelling
from cepheid_sbi.reading.loading import DataLike, describe
from cepheid_sbi.reading.model_bands import with_synonyms_from
from cepheid_sbi.reading.options import Options
from cepheid_sbi.reading.repeats.stars import without_repeated_stars
from cepheid_sbi.reading.repeats.supernovae import without_repeated_supernovae
from simulator.catalogue import Catalogue, candle_of, definition_of, join, with_warnings
from simulator.components.bands import with_default_magnitudes
from simulator.support.coded_text import Code, code_of
from simulator.support.errors import InputError
from simulator.support.galaxy_names import respellings
from simulator.support.spelling import option


def _check_magnitudes(parts: Sequence[tuple[str, Catalogue]]) -> list[str]:
    """Refuse tables whose magnitude definitions differ, and return a warning for each pair that cannot be compared."""
    warnings = []
    for (first, one), (second, other) in combinations([pair for pair in parts if len(pair[1])], 2):
        if bool(one.bands) != bool(other.bands):
            raise InputError(
                f"Of {first} and {second}, one has several bands and the other has one magnitude. Read both with "
                f"{option('bands')}. They need not have the same bands."
            )
        if one.bands:
            warnings += [
                f"{name} has one passband in {first} and another in {second}. All the stars take the first."
                for name, passband in one.bands.items()
                if other.bands.get(name, passband) != passband
            ]
            continue
        agreement = definition_of(one).agreement_with(definition_of(other))
        if agreement == "different":
            raise InputError(
                f"The magnitude of {first} is {definition_of(one)}, and that of {second} is {definition_of(other)}. "
                f"One relation cannot describe both. Build the same one for each with {option('wesenheit')}"
            )
        if agreement == "unknown" and not (one.truth and other.truth):
            warnings.append(
                f"It is not known whether {first} and {second} have the same magnitude. If they do not, a fit is "
                f"wrong. Say what each is, as in {option('magnitude', 'H,0.386,V,I')}"
            )
    return warnings


def _with_common_band_names(parts: Sequence[tuple[str, Catalogue]]) -> list[tuple[str, Catalogue]]:
    """Give a band that has two names, such as K and Ks, the name that it has in the first table with it."""
    names: list[str] = []
    renamed = []
    for label, part in parts:
        renamed.append((label, part := with_synonyms_from(part, names)))
        names += part.bands
    return renamed


def _with_common_spellings(parts: Sequence[tuple[str, Catalogue]]) -> list[tuple[str, Catalogue]]:
    """Give each galaxy one spelling in all tables: the real sample's, which the presets use, or else the first seen."""
    real = [name for _, part in parts for name in sorted(real_sample.galaxies_in(part))]
    galaxies = [*real, *(name for _, part in parts for name in extragalactic_populations(part))]
    changes = respellings(galaxies)
    spellings = [changes.get(name, name) for name in galaxies]
    return [(label, with_one_spelling(part, spellings)) for label, part in parts]


def _refuse_to_mix(first: Catalogue, second: Catalogue, label: str) -> None:
    """Refuse two tables whose stars cannot share a relation, a distance or a covariance."""
    if candle_of(first) != candle_of(second):
        raise InputError(
            f"{label} has the candle {candle_of(second).name}, and the stars before it {candle_of(first).name}. One "
            f"relation cannot describe both. If they are of one kind, say which with {option('candle')}"
        )
    for name in sorted(first.counts.keys() & second.counts.keys()):
        remedy = f"Leave them out of one table with {option('where', f'population!={name}')}"
        if name in first.correlations or name in second.correlations:
            raise InputError(f"{name} has a covariance, so the stars that {label} has there cannot join it. {remedy}")
        if real_sample.is_shifted(first, name) != real_sample.is_shifted(second, name):
            raise InputError(
                f"The SH0ES ladder's {name} magnitudes are shifted to the LMC's distance, so other {name} stars cannot "
                f"join them. {remedy}"
            )
    if first._shared_errors and second._shared_errors and first._shared_errors.name != second._shared_errors.name:
        raise InputError(f"{label} has another covariance of the SH0ES ladder than an earlier table. Read both again.")


def _concatenated(first: Catalogue, second: Catalogue) -> Catalogue:
    """Return the rows of both catalogues, with their headers merged."""
    if first.supernovae and second.supernovae and first.supernovae.is_raw != second.supernovae.is_raw:
        raise InputError("One table has raw supernovae, and another has standardised ones. Give one kind alone.")
    for key in first.indicators.keys() & second.indicators.keys():
        raise InputError(f"Two of the tables have the indicator {key}. Put all its rows in one file, and give it once.")
    best_described = max(first, second, key=lambda part: (bool(part.magnitude), bool(part.band)))
    with_parallaxes = [part for part in (first, second) if not np.isnan(part["parallax"]).all()]
    states = {part.gaia_zero_point for part in with_parallaxes}
    joined = replace(
        join(first, second),
        truth=first.truth if first.truth == second.truth else {},
        warnings=first.warnings + second.warnings,
        gaia_zero_point="raw" if "raw" in states else "applied" if states == {"applied"} else "unknown",
        band=best_described.band,
        magnitude=best_described.magnitude,
        parallax_cuts={**second.parallax_cuts, **first.parallax_cuts},
        _overtone_periods=first._overtone_periods or second._overtone_periods,
    )
    if len(with_parallaxes) == 2 and first.parallax_cuts != second.parallax_cuts:
        return with_warnings(joined, "The tables had different cuts on parallax. Declare each for its own stars only.")
    return joined


def _conditions(parts: Sequence[tuple[str, Catalogue]]) -> tuple[str, ...]:
    """Return the tables' conditions on rows, each with its table's name unless all the tables had it."""
    common = set.intersection(*(set(part._conditions) for _, part in parts))
    labelled = (
        text if text in common else f"{text} (in {label})" for label, part in parts for text in part._conditions
    )
    return tuple(dict.fromkeys(labelled))


def stack_tables(inputs: Sequence[tuple[DataLike | None, Options]]) -> Catalogue:
    """Read each table and concatenate the rows, without duplicate stars or supernovae."""
    parts = []
    for number, (source, options) in enumerate(inputs, 1):
        part = loading.load(source, None, options).catalogue
        rows.refuse_wrong_units(part, describe(source))
        label = describe(source).replace("\\", "/").rpartition("/")[2]
        is_unique = [describe(other).endswith(label) for other, _ in inputs].count(True) == 1
        parts.append((label if is_unique else f"table {number}", part))
    warnings = _check_magnitudes(parts)
    parts = _with_common_spellings(_with_common_band_names(parts))
    joined = parts[0][1]
    for label, part in parts[1:]:
        new = without_repeated_supernovae(without_repeated_stars(part, joined, label), joined, label)
        _refuse_to_mix(joined, new, label)
        joined = _concatenated(joined, new)
    joined = with_default_magnitudes(joined) if joined.bands else joined
    notes = [note for note in joined.notes if code_of(note) != Code.NO_PARALLAXES]
    if counts := [f"{len(part):,} stars of {label}" for label, part in parts if len(part)]:
        notes.append(f"Stacked {', '.join(counts)}.")
    joined = with_warnings(
        replace(joined, notes=tuple(dict.fromkeys(notes)), _conditions=_conditions(parts)), *warnings
    )
    return rows.usable(joined, lambda row: joined["name"][row])
