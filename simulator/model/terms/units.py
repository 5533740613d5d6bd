"""The unit of a coefficient that multiplies a column of the catalogue."""

import re

_UNITS = dict.fromkeys(("logP", "from_pivot", "OH", "OH_err"), "dex")
_UNITS |= dict.fromkeys(("mW", "mW_err", "colour", "EBV", "EBV_err", "reddening"), "mag")
_UNITS |= {"l": "deg", "b": "deg", "parallax_err": "mas"}
_BAND = r"(?:[UBVRIJHKG]|Ks|BP|RP|W[1-4]|F\d{3}W)"
_PHOTOMETRY = re.compile(rf"{_BAND}(?:[-−_]{_BAND})?|bp_rp|bp_g|g_rp|<?(?:{_BAND}|[ugrizy]|phot_\w+)?_?mag>?")


def slope_unit(unit: str, column: str) -> str:
    """Return `unit` per unit of `column`, such as µas/mag.

    A catalogue does not store the units of the columns that it keeps, so an unfamiliar column is named instead.
    """
    column_unit = "mag" if _PHOTOMETRY.fullmatch(column) else _UNITS.get(column)
    return f"{unit}/{column_unit}" if column_unit else f"{unit} per unit of {column}"
