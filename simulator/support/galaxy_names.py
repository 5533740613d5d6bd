"""Matching the different spellings of a galaxy's name."""

import re
import unicodedata
from collections.abc import Iterable

OVERTONE_SUFFIX = "_1O"  # ends the name of a population of first overtones, and of that mode's coefficients

_PREFIXES = {
    "n": "ngc",
    "u": "ugc",
    "i": "ic",
    "messier": "m",
    "mkn": "mrk",
    "mark": "mrk",
    "markarian": "mrk",
    "leda": "pgc",
}
_MESSIER_TO_NGC = {
    31: 224, 32: 221, 33: 598, 49: 4472, 51: 5194, 58: 4579, 59: 4621, 60: 4649, 61: 4303, 63: 5055,
    64: 4826, 65: 3623, 66: 3627, 74: 628, 77: 1068, 81: 3031, 82: 3034, 83: 5236, 84: 4374, 85: 4382,
    86: 4406, 87: 4486, 88: 4501, 89: 4552, 90: 4569, 91: 4548, 94: 4736, 95: 3351, 96: 3368, 98: 4192,
    99: 4254, 100: 4321, 101: 5457, 104: 4594, 105: 3379, 106: 4258, 108: 3556, 109: 3992, 110: 205,
}  # fmt: skip
_ALIASES = {
    **{f"m{messier}": f"ngc{ngc}" for messier, ngc in _MESSIER_TO_NGC.items()},
    # As Riess et al. (2022) abbreviate them.
    "ngc105a": "ngc105",
    "ngc976a": "ngc976",
    "m1337": "mrk1337",
    "largemagellaniccloud": "lmc",
    "smallmagellaniccloud": "smc",
    "ngc292": "smc",
    **dict.fromkeys(("andromeda", "andromedagalaxy"), "ngc224"),
    **dict.fromkeys(("triangulum", "triangulumgalaxy"), "ngc598"),
    **dict.fromkeys(("antennae", "ngc4038-9", "ngc4038-39", "ngc4038-4039"), "ngc4038"),
    **dict.fromkeys(("cena", "centaurusa"), "ngc5128"),
    **dict.fromkeys(("wolflundmarkmelotte", "ddo221"), "wlm"),
    "m51a": "ngc5194",
    "sexa": "sextansa",
    "sexb": "sextansb",
}


def galaxy_key(name: str) -> str:
    """Return a key that is equal for all the spellings of one galaxy's name, and differs between galaxies.

    Case, spaces, leading zeros and the usual abbreviations and aliases are ignored: `NGC 4258`, `N4258` and `M106`
    have one key. A component's letter, a declination's sign and the breaks between numbers are kept. So is
    OVERTONE_SUFFIX, since a galaxy's overtones are a population of their own.
    """
    if name.endswith(OVERTONE_SUFFIX):
        return galaxy_key(name.removesuffix(OVERTONE_SUFFIX)) + OVERTONE_SUFFIX
    text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", name).casefold().strip())
    text = re.sub(r"^mcg[\s_]*-\s*(?=\d)", "mcgsouth", text)  # this hyphen is the sign of a declination zone
    text = re.sub(r"^(eso\W*\d+)[\W_]*i?g(?=\W*\d)", r"\1-", text)  # NED writes ESO 12-345 as ESO 012-G 345
    key = re.sub(r"[\W_]+", _significant_part, text)
    key = re.sub(r"(?<![\d.])0+(?=\d)", "", key)
    key = re.sub(r"^[a-z]+(?=\d)", lambda prefix: _PREFIXES.get(prefix[0], prefix[0]), key)
    return _ALIASES.get(key, key) or text


def _significant_part(separator: re.Match[str]) -> str:
    """Normalise punctuation in a galaxy's name: drop it, unless it separates two numbers or is a number's sign."""
    before = separator.string[: separator.start()][-1:]
    after = separator.string[separator.end() :][:1]
    if not after.isdigit():
        return ""
    if not before.isdigit():
        return "-" if not before and separator[0] == "-" else ""
    return separator[0].strip() if separator[0].strip() in ("+", ".") else "-"


def respellings(names: Iterable[str], preferred: Iterable[str] = ()) -> dict[str, str]:
    """Map each variant spelling in `names` to the canonical spelling of its galaxy.

    The canonical spelling is the galaxy's first in `preferred`, or else its first in `names`. A name in
    `preferred` is never changed. A population of overtones follows the spelling of its galaxy.
    """
    names = list(dict.fromkeys(names))
    preferred = list(preferred)
    spelling: dict[str, str] = {}
    for name in (*preferred, *names):
        galaxy = name.removesuffix(OVERTONE_SUFFIX)
        spelling.setdefault(galaxy_key(galaxy), galaxy)
    for name in preferred:
        spelling.setdefault(galaxy_key(name), name)
    changes = {}
    for name in (name for name in names if name not in preferred):
        galaxy = name.removesuffix(OVERTONE_SUFFIX)
        respelt = spelling.get(galaxy_key(name)) or spelling[galaxy_key(galaxy)] + name.removeprefix(galaxy)
        if respelt != name:
            changes[name] = respelt
    return changes
