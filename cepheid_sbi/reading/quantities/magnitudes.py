"""Builds a Wesenheit magnitude from a table's bands, and records the definition of a tabulated magnitude."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading.quantities.columns import Columns
from cepheid_sbi.reading.tables.cells import is_number, to_number
from cepheid_sbi.reading.tables.names import error_names, simplify
from cepheid_sbi.reading.tables.raw import RawTable
from simulator.catalogue import Catalogue
from simulator.magnitude import Magnitude, band_named, band_spelt, colour_named, usual_name, without_padding
from simulator.support.errors import InputError
from simulator.support.spelling import option

_ABSOLUTE_BELOW = 0.0  # mag; only the very nearest Cepheid could be so bright


def weights_of(raw: RawTable, recipe: str) -> dict[int, float]:
    """Return each column's weight in a Wesenheit recipe.

    A band that appears twice, as I does in I − 1.55 (V − I), gets one combined weight, so its error counts once.
    """
    parts = [part.strip() for part in recipe.split(",")]
    if len(parts) not in (3, 4) or not is_number(parts[1]):
        raise InputError(
            f"{option('wesenheit')} takes BAND,COEFFICIENT,BLUE,RED or BAND,COEFFICIENT,COLOUR, not '{recipe}'."
        )
    weights: dict[int, float] = defaultdict(float)
    for band, weight in zip([parts[0], *parts[2:]], (1, -to_number(parts[1]), to_number(parts[1])), strict=False):
        weights[raw.find(band)] += weight
    return weights


def error_column(raw: RawTable, column: int, stems: list[str]) -> int | None:
    """Return the one column whose name is that of the errors of one of `stems`, which are spellings of `column`'s."""
    name = raw.names[column]
    matches = [i for i, other in enumerate(raw.names) if simplify(other) in error_names(stems) and i != column]
    if len(matches) > 1:  # as e_imag and e_Imag
        matches = [i for i in matches if raw.names[i].endswith(name) or raw.names[i].startswith(name)]
    return matches[0] if len(matches) == 1 else None


def wesenheit(reader: Columns, recipe: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the Wesenheit magnitudes and their errors, in mag. The bands' errors add in quadrature.

    The recipe `H,0.386,V,I` means H − 0.386 (V − I), and `G,1.9,BP-RP` takes a colour column.
    """
    raw = reader.raw
    weights = weights_of(reader.raw, recipe)
    parts = [part.strip() for part in recipe.split(",")]
    magnitude, variance = np.zeros((2, len(raw)))
    for column, weight in weights.items():
        name = raw.names[column]
        is_colour = len(parts) == 3 and column == raw.find(parts[2])
        values, errors = raw.measured(column)
        magnitude += weight * reader.without_placeholders(column, "colour" if is_colour else "band", values)
        if is_colour and np.any(values == 0):
            remedy = option("where", f"{name}!=0")
            raw.warnings.append(
                f"{name} is exactly 0 in {raw.listed(values == 0)}, which may stand for a blank. If so, add {remedy}"
            )
        if (of_errors := error_column(raw, column, [name])) is not None and "mW_err" not in reader.chosen:
            errors = reader.without_placeholders(of_errors, "error", raw.numbers(of_errors))
        variance += (weight * errors) ** 2
    reader.origins["mW"] = f"{parts[0]} − {parts[1]} ({' − '.join(parts[2:])})"
    if "mW_err" in reader.chosen or np.isnan(variance).all():
        return magnitude, reader.numbers("mW_err")
    reader.origins["mW_err"] = "the bands' errors, taken as independent"
    return magnitude, np.sqrt(variance)


def defined_by(recipe: str) -> Magnitude:
    """Return the magnitude that a recipe such as `H,0.386,V,I` describes."""
    band, *rest = (part.strip() for part in recipe.split(","))
    if not rest:
        return Magnitude(band_named(band) or band)
    if len(rest) not in (2, 3) or not is_number(rest[0]):
        raise InputError(f"{option('magnitude')} takes BAND, or BAND,COEFFICIENT,BLUE,RED, not '{recipe}'.")
    coefficient, *names = rest
    if len(names) == 1:
        colour = colour_named(simplify(names[0])) or (names[0],)
    else:
        colour = tuple(band_named(name) or name for name in names)
    return Magnitude(band_named(band) or band, to_number(coefficient), colour)


def with_definition(catalogue: Catalogue, reader: Columns, recipe: str | None, single_band: str | None) -> Catalogue:
    """Record the magnitude's band and definition, from the recipe or else from a column name such as W_G."""
    if single_band:
        definition = defined_by(recipe or single_band)._replace(coefficient=0.0, colour=())
    elif recipe:
        definition = defined_by(recipe)
    elif reader.raw.header and "mW" not in reader.chosen:
        return catalogue
    else:
        name = without_padding(simplify(reader.origins.get("mW", "")))
        definition = Magnitude(band_spelt(name.removeprefix("m").replace("w", "", 1)))
    band = "K" if definition.band == "K" else usual_name(definition.band)
    formula = "" if definition.coefficient is None else str(definition)
    return replace(
        catalogue, band=band if band_spelt(band.lower()) == band or len(band) == 1 else "", magnitude=formula
    )


def refuse_absolute(reader: Columns, mW: np.ndarray, has_parallaxes: bool) -> None:
    """Refuse magnitudes that look absolute, unless the user chose the column and the table has no parallaxes.

    The exception allows for an anchor whose distance modulus has been subtracted.
    """
    is_checked = not reader.raw.header and (has_parallaxes or "mW" not in reader.chosen)
    if is_checked and np.isfinite(mW).any() and (typical := np.nanmedian(mW)) < _ABSOLUTE_BELOW:
        raise InputError(
            f"{reader.raw.source}: {reader.origins['mW']} is typically {typical:.3g}, which looks like an absolute "
            f"magnitude. Which is the apparent one? Give {option('column', 'mW=NAME')}, or build it with "
            f"{option('wesenheit')}"
        )
