"""Recognition of the usual names and units of a table's columns."""

import re
import unicodedata
from functools import lru_cache

from astropy import units

# Aliases are in the form that `simplify` returns. An alias after a bar is used only if the table has none before it.
ALIASES = {
    "name": "name | star starname cepheid object target | id | source | sourceid gaiadr3 gaiaedr3 gaiaid designation"
    " | mainid",
    "population": "population pop campaign sample",
    "l": "glon gall gl | l",
    "b": "glat galb gb | b",
    "ra": "ra raj2000 raicrs radeg ra2000 | rightascension",
    "dec": "dec de decl dej2000 decj2000 declj2000 deicrs decicrs dedeg decdeg dec2000 | declination",
    "logP": "logp logper logperiod log10p log10period",
    "period": "period per p pf perioddays",
    "overtone_period": "p1o",
    "mW": "mw mwh mhw w wh wg wmag whmag wesenheit",
    "OH": "oh | 12logoh logoh12",
    "FeH": "feh | metallicity",
    "parallax": "parallax plx varpi pi plxcorr parallaxcorr piedr3 pidr3 pir16 plxedr3 plxdr3"
    " | gaiadr3parallax gaiaedr3parallax",
    "parallax_correction": "",
    "parallax_over_error": "parallaxovererror parallaxovererr plxovererror plxovererr rplx plxeplx parallaxsnr plxsnr"
    " parallaxsn plxsn parallaxs2n plxs2n snrparallax snrplx snparallax snplx",
    "EBV": "ebv ebminusv | reddening colourexcess colorexcess ebvmean meanebv",
    "RUWE": "ruwe",
    "colour": "",
    "mode": "mode modes pulsationmode pulsmode modebestclassification",
    "type": "typebestclassification type vartype vtype variabletype variabilitytype subtype ceptype class varclass",
    "cluster": "cluster clustername hostcluster opencluster",
    "host": "host galaxy hostgalaxy cloud gal dsph | field",
}
_ERROR_FORMS = ("e{}", "{}err", "{}error", "err{}", "sig{}", "sigma{}", "{}unc", "{}uncertainty", "{}e", "d{}")
_SPELLINGS = {"days": "d", "day": "d", "degrees": "deg", "degree": "deg", "microarcsec": "uas", "muas": "uas"}
_SPELLINGS |= dict.fromkeys(("°", r"^\circ", r"\degr", r"\arcdeg"), "deg")
_SPELLINGS |= dict.fromkeys(("hr", "hrs", "hour", "hours", "hourangle"), "h")
_PLAIN_UNITS = {"mas", "uas", "arcsec", "deg", "rad", "mag", "mmag", "d", "h", "yr", "dex", "Sun", "h:m:s", "d:m:s"}


def unit_text(text: str) -> str:
    """Return a unit in its standard spelling, such as `uas` for `(µas)`.

    CDS's brackets for a logarithm are removed too, since a column's name says whether the column is logarithmic.
    """
    text = unicodedata.normalize("NFKC", text).replace("μ", "u")
    text = re.sub(r"\\mathrm|\\rm|\\,|[{}$]", "", re.sub(r"\\mu\b[ $]*", "u", text)).strip("()[] ")  # LaTeX markup
    return _SPELLINGS.get(text.lower(), text)


def is_unit(text: str) -> bool:
    return unit_text(text) in _PLAIN_UNITS


def split_unit(name: str) -> tuple[str, str]:
    """Split a heading such as `Plx (mas)` or `plx_mas` into (name, unit). The unit is "" if there is none."""
    match = re.fullmatch(r"(.+?)\s*([(\[][^()\[\]]+[)\]])|(.+)_(mas|uas|arcsec|deg|mag|days|hours|hr)", name[:100])
    bare, unit = [part for part in match.groups() if part] if match else (name, "")
    return (bare, unit) if is_unit(unit) else (name, "")


@lru_cache(maxsize=4096)
def simplify(name: str) -> str:
    """Return a column's name without its unit, in lower-case letters and digits only."""
    return re.sub(r"[^a-z0-9]", "", split_unit(name)[0].lower().replace("ϖ", "varpi").replace("σ", "sig"))


def error_names(names: list[str]) -> set[str]:
    """Return the simplified names that the error columns of `names` may have."""
    return {form.format(simplify(name)) for name in names for form in _ERROR_FORMS}


# The columns whose names identify a line as a header.
_HEADER_KEYS = ("name", "population", "l", "b", "ra", "dec", "logP", "period", "mW", "OH", "FeH", "parallax")
_KNOWN = {alias for key in _HEADER_KEYS for alias in ALIASES[key].split()} - {"|"}
_KNOWN |= error_names(ALIASES["mW"].split() + ALIASES["parallax"].split())
_LABELS = ("name", "population", "mode", "type", "cluster", "host")
_MEASURED = [key for key in ALIASES if key not in _LABELS]
_BAND_OR_ERROR = re.compile(r"[UBVRIJHKG]|Ks|[BR]P|F\d{3}W|.*mag|e_.+|.+_err(or)?")
_OTHER_NUMBER = re.compile(r"n(_?obs|_?epochs?)?|epoch.*|t_?(0|max)|[mhb]?jd.*|amp.*|dist.*|phase|age", re.IGNORECASE)
_REMARK = re.compile(r"[fnr]_.+|.*flags?|notes?|refs?|reference|remarks?|comments?|survey|quality", re.IGNORECASE)


def is_known(name: str) -> bool:
    """Return whether `name` is one of the common column names that identify a header."""
    return simplify(name) in _KNOWN


def is_alias(name: str, *keys: str) -> bool:
    """Return whether `name` is a usual name for one of the catalogue columns `keys`."""
    return any(simplify(name) in ALIASES[key].split() for key in keys)


def is_position(name: str) -> bool:
    return is_alias(name, "l", "ra")


def is_signal_to_noise(name: str) -> bool:
    """Return whether `name` says that a column is the parallax over its error, in any release."""
    return is_alias(split_release(name)[0], "parallax_over_error")


def holds_numbers(name: str) -> bool:
    """Return whether a column of this name is a measurement, such as a period, a band or an error."""
    return is_alias(name, *_MEASURED) or bool(_BAND_OR_ERROR.fullmatch(name) or _OTHER_NUMBER.fullmatch(name))


def holds_words(name: str) -> bool:
    """Return whether a column of this name is a label or a remark."""
    return is_alias(name, *_LABELS) or _REMARK.fullmatch(name) is not None


def split_release(name: str) -> tuple[str, str]:
    """Split a name such as `parallax_2` into the base name and the suffix that a cross-match added."""
    match = re.fullmatch(r"(.+?)([_.](?:\d|[xy]|e?dr\d))", name[:100], re.IGNORECASE)
    return (match[1], match[2]) if match else (name, "")


def factor_to(unit: str, wanted: str) -> float:
    """Return the factor that converts `unit` to `wanted`. Raise ValueError if the units are incompatible."""
    if not (text := unit_text(unit)).strip("-"):
        return 1.0
    if text == "h" and wanted == "deg":
        return 15.0
    try:
        return float(units.Unit(text[:40]).to(wanted))
    except (ValueError, TypeError, ArithmeticError):
        return float(units.Unit(text[:40], format="cds").to(wanted))
