"""The names and units that people give to columns."""

import re
import unicodedata

from astropy import units

# In the form that `simplify` gives.
ALIASES = {
    "name": "name star starname cepheid object target id source",
    "population": "population pop campaign sample",
    "l": "l glon gall gl",
    "b": "b glat galb gb",
    "ra": "ra raj2000 raicrs radeg ra2000",
    "dec": "dec de dej2000 decj2000 deicrs decicrs dedeg decdeg dec2000",
    "logP": "logp logper logperiod log10p log10period",
    "period": "period per p pf perioddays",
    "mW": "mw mwh mhw w wh wg wmag whmag wesenheit",
    "OH": "oh",
    "FeH": "feh",
    "parallax": "parallax plx varpi pi plxcorr parallaxcorr piedr3 pidr3 pir16 plxedr3 plxdr3",
}
_ERROR_FORMS = ("e{}", "{}err", "{}error", "err{}", "sig{}", "sigma{}", "{}unc", "{}uncertainty", "{}e", "d{}")
_SPELLINGS = {"days": "d", "day": "d", "degrees": "deg", "degree": "deg", "microarcsec": "uas", "muas": "uas"}
_PLAIN_UNITS = {"mas", "uas", "arcsec", "deg", "rad", "mag", "mmag", "d", "h", "yr", "dex", "Sun", "h:m:s", "d:m:s"}


def unit_text(text: str) -> str:
    """`(µas)` as `uas`. CDS's brackets for a logarithm go too; a column's name says whether it is one."""
    text = unicodedata.normalize("NFKC", text).replace("μ", "u").strip("()[] ")
    return _SPELLINGS.get(text.lower(), text)


def is_unit(text: str) -> bool:
    return unit_text(text) in _PLAIN_UNITS


def split_unit(name: str) -> tuple[str, str]:
    """`Plx (mas)` and `plx_mas` as the name and the unit."""
    match = re.fullmatch(r"(.+?)\s*([(\[][^()\[\]]+[)\]])|(.+)_(mas|uas|arcsec|deg|mag|days)", name)
    bare, unit = [part for part in match.groups() if part] if match else (name, "")
    return (bare, unit) if is_unit(unit) else (name, "")


def simplify(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", split_unit(name)[0].lower().replace("ϖ", "varpi").replace("σ", "sig"))


def error_names(names: list[str]) -> set[str]:
    return {form.format(simplify(name)) for name in names for form in _ERROR_FORMS}


_KNOWN = {alias for aliases in ALIASES.values() for alias in aliases.split()}
_KNOWN |= error_names(ALIASES["mW"].split() + ALIASES["parallax"].split())


def is_known(name: str) -> bool:
    return simplify(name) in _KNOWN


def factor_to(unit: str, wanted: str) -> float:
    """ValueError if `unit` is not of the same kind."""
    return float(units.Unit(unit_text(unit)).to(wanted)) if unit_text(unit).strip("-") else 1.0
