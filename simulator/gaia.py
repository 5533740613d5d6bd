"""Finding Gaia photometry among a catalogue's columns, and the model terms for Gaia's systematic errors."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from simulator.catalogue import Catalogue, definition_of
from simulator.magnitude import band_named, colour_named
from simulator.model.description import Tables

BP_RP = ("BP", "RP")
COLOUR_TERM = "offset_colour"
BRIGHT_TERM = "bright_stars"
STEP_TERMS = {"offset_G11": 11.0, "offset_G13": 13.0}  # two G magnitudes where Lindegren's correction steps

_INDEX_COLOUR = "colour"  # the column that holds the colour of the Wesenheit index
_STEP_WIDTH = 0.5  # mag
_BRIGHT_BELOW = 9.0  # in G
_OFFSET_SD = 20.0  # µas, or µas/mag
_BRIGHT_SD = 0.05  # mag/mag
_MIN_COMPLETENESS = 0.95  # because a fit drops the stars that lack a value in a term's column
_MIN_STARS_PER_SIDE = 10
# A lower-case g is Sloan's band, and M_G and VizieR's GMAG are absolute magnitudes.
_NAMES_OF_G = re.compile(
    r"<?(m_?|mag_?)?G([_ ]?(mag|mean|avg))*>?|(?i:gaia_?(e?dr\d_?)?g(_?mag)?|phot_g_mean_mag|int_average_g)"
)


class GaiaColumns(NamedTuple):
    """The names of a catalogue's columns of G and of BP − RP. A name is empty if there is no such column."""

    magnitude: str
    colour: str


def names_of_g(names: Collection[str]) -> list[str]:
    """Return the column names that denote Gaia's G. A G alongside a Z is taken as a Sloan band in capitals."""
    return [
        name
        for name in names
        if _NAMES_OF_G.fullmatch(name) and not ("G" in name and name.replace("G", "Z", 1) in names)
    ]


def names_of_bp_rp(names: Collection[str]) -> list[str]:
    """Return the column names that stand for Gaia's BP − RP."""
    return [name for name in names if colour_named(name) == BP_RP]


def is_built_on_g(catalogue: Catalogue) -> bool:
    """Return whether the magnitude is Gaia's G or a Wesenheit index based on G, as opposed to Sloan's g."""
    definition = definition_of(catalogue)
    return definition.band == "G" and not {"R", "I", "Z"} & {band.upper() for band in definition.colour}


def gaia_columns(catalogue: Catalogue) -> GaiaColumns:
    """Return the columns of G and BP − RP, preferring the most complete among the stars with parallaxes."""
    names = [name for name, column in catalogue.columns.items() if column.dtype.kind == "f"]
    names = [name for name in names if name not in catalogue.bands]
    magnitudes = names_of_g(names)
    colours = names_of_bp_rp(names)
    if definition_of(catalogue).colour == BP_RP:
        colours = [name for name in names if name == _INDEX_COLOUR] + colours
        if is_built_on_g(catalogue) and not magnitudes:  # in Gaia's own index, even a lower-case g is Gaia's
            magnitudes = [name for name in names if band_named(name) == "G"][:1]
    has_parallax = ~np.isnan(catalogue["parallax"])

    def most_complete(candidates: list[str]) -> str:
        has_value = {name: ~np.isnan(catalogue[name]) for name in candidates}
        counts = {name: (np.sum(rows & has_parallax), np.sum(rows)) for name, rows in has_value.items() if rows.any()}
        return max(counts, key=counts.__getitem__, default="")

    return GaiaColumns(most_complete(magnitudes), most_complete(colours))


def usable_gaia_columns(catalogue: Catalogue, campaigns: list[str]) -> GaiaColumns:
    """Return the columns of G and BP − RP that at least 95% of these campaigns' stars have."""
    stars = catalogue.select(np.isin(catalogue["population"], campaigns))
    return GaiaColumns(
        *(name if name and np.mean(~np.isnan(stars[name])) >= _MIN_COMPLETENESS else "" for name in gaia_columns(stars))
    )


def gaia_terms(catalogue: Catalogue, campaigns: list[str]) -> dict[str, Tables]:
    """Return, by name, the [terms] tables for Gaia's systematic errors that these campaigns' stars can constrain."""
    stars = catalogue.select(np.isin(catalogue["population"], campaigns))
    magnitude, colour = usable_gaia_columns(stars, campaigns)

    def spans(at: float) -> bool:
        column = stars[magnitude] if magnitude else np.zeros(0)
        return bool(min(np.sum(column < at), np.sum(column > at)) >= _MIN_STARS_PER_SIDE)

    def zero_mean_prior(sd: float) -> Tables:
        return {"coefficient": {"normal": [0.0, sd], "truth": 0.0}}

    offset_term = {"adds_to": "parallax_offset", **zero_mean_prior(_OFFSET_SD)}
    terms: dict[str, Tables] = {
        name: {"column": magnitude, "shape": "step", "at": at, "width": _STEP_WIDTH, **offset_term}
        for name, at in STEP_TERMS.items()
        if spans(at)
    }
    if colour and np.nanmax(stars[colour]) > np.nanmin(stars[colour]):
        terms[COLOUR_TERM] = {
            "column": colour,
            "at": round(2 * float(np.nanmedian(stars[colour]))) / 2,
            **offset_term,
        }
    if is_built_on_g(catalogue) and spans(_BRIGHT_BELOW):
        slope = {"column": magnitude, "shape": "slope_below", "at": _BRIGHT_BELOW, "populations": list(campaigns)}
        terms[BRIGHT_TERM] = {**slope, **zero_mean_prior(_BRIGHT_SD)}
    return terms
