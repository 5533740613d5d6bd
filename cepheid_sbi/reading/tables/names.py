"""The names and units that people give to columns."""

import re
import unicodedata
from functools import lru_cache

from astropy import units

# In the form that `simplify` gives. Those after a bar count only if the table has none of those before it.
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
    """`(µas)` as `uas`. CDS's brackets for a logarithm go too; a column's name says whether it is one."""
    text = unicodedata.normalize("NFKC", text).replace("μ", "u")
    text = re.sub(r"\\mathrm|\\rm|\\,|[{}$]", "", re.sub(r"\\mu\b[ $]*", "u", text)).strip("()[] ")  # as LaTeX has it
    return _SPELLINGS.get(text.lower(), text)


def is_unit(text: str) -> bool:
    return unit_text(text) in _PLAIN_UNITS


def split_unit(name: str) -> tuple[str, str]:
    """`Plx (mas)` and `plx_mas` as the name and the unit."""
    match = re.fullmatch(r"(.+?)\s*([(\[][^()\[\]]+[)\]])|(.+)_(mas|uas|arcsec|deg|mag|days|hours|hr)", name[:100])
    bare, unit = [part for part in match.groups() if part] if match else (name, "")
    return (bare, unit) if is_unit(unit) else (name, "")


@lru_cache(maxsize=4096)
def simplify(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", split_unit(name)[0].lower().replace("ϖ", "varpi").replace("σ", "sig"))


def error_names(names: list[str]) -> set[str]:
    return {form.format(simplify(name)) for name in names for form in _ERROR_FORMS}


_TELLING = ("name", "population", "l", "b", "ra", "dec", "logP", "period", "mW", "OH", "FeH", "parallax")  # of a header
_KNOWN = {alias for key in _TELLING for alias in ALIASES[key].split()} - {"|"}
_KNOWN |= error_names(ALIASES["mW"].split() + ALIASES["parallax"].split())
_LABELS = ("name", "population", "mode", "type", "cluster", "host")
_MEASURED = [key for key in ALIASES if key not in _LABELS]
_BAND_OR_ERROR = re.compile(r"[UBVRIJHKG]|Ks|[BR]P|F\d{3}W|.*mag|e_.+|.+_err(or)?")
_OTHER_NUMBER = re.compile(r"n(_?obs|_?epochs?)?|epoch.*|t_?(0|max)|[mhb]?jd.*|amp.*|dist.*|phase|age", re.IGNORECASE)
_REMARK = re.compile(r"[fnr]_.+|.*flags?|notes?|refs?|reference|remarks?|comments?|survey|quality", re.IGNORECASE)


def is_known(name: str) -> bool:
    return simplify(name) in _KNOWN


def is_alias(name: str, *keys: str) -> bool:
    """Return whether `name` is a usual name of one of our columns `keys`."""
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
    """`parallax_2` as the name and the ending that a cross-match gave it."""
    match = re.fullmatch(r"(.+?)([_.](?:\d|[xy]|e?dr\d))", name[:100], re.IGNORECASE)
    return (match[1], match[2]) if match else (name, "")


def factor_to(unit: str, wanted: str) -> float:
    """ValueError if `unit` is not of the same kind."""
    if not (text := unit_text(unit)).strip("-"):
        return 1.0
    if text == "h" and wanted == "deg":
        return 15.0
    try:
        return float(units.Unit(text[:40]).to(wanted))
    except (ValueError, TypeError, ArithmeticError):
        return float(units.Unit(text[:40], format="cds").to(wanted))
