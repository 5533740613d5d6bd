"""Symbols for the parameters, and escaping of users' text for LaTeX and matplotlib."""

import re
import unicodedata
from typing import NamedTuple

AT_SOLAR_IRON = "M_W at [Fe/H] = 0"
_SYMBOLS = {
    "b_W": "b_W",
    "Z_W": "Z_W",
    "M_W_1O": r"M^W_\mathrm{1O}",
    "b_W_1O": r"b_{W,\mathrm{1O}}",
    "outlier_share": r"f_\mathrm{out}",
    "outlier_scatter": r"\sigma_\mathrm{out}",
    "OH_gradient": r"\nabla_R\mathrm{[O/H]}",
    "OH_gradient_break": r"\Delta\nabla_R\mathrm{[O/H]}",
    "OH_period_slope": r"\partial\mathrm{[O/H]}/\partial\log P",
    "f_OH": r"f_\mathrm{[O/H]}",
    "c_W": "c_W",
    "leak": r"\lambda_E",
    "leak_curvature": r"\lambda_{E^2}",
    "leak_scatter": r"\sigma_\lambda",
    "b_W_break": r"\Delta b_W",
    "b_W_OH": r"b_{W,\mathrm{[O/H]}}",
    "R_V": "R_V",
    "R_V_scatter": r"\sigma_{R_V}",
    "infrared_slope": r"\alpha_\mathrm{IR}",
    "colour_outlier_share": r"f_\mathrm{colour}",
    "colour_outlier_scatter": r"\sigma_\mathrm{colour}",
    "mu_EBV": r"\langle E(B-V) \rangle",
    "H0": "H_0",
    "M_B": "M_B",
    "mB": "m_B",
    "alpha": r"\alpha",
    "beta": r"\beta",
    "delta_beta": r"\Delta\beta",
    "mass_step": r"\gamma",
    "mu_x1": r"\mu_{x_1}",
    "sigma_x1": r"\sigma_{x_1}",
    "mu_c": r"\mu_c",
    "sigma_c": r"\sigma_c",
    "tau_c": r"\tau_c",
    "cepheid_scatter": r"\sigma_\mathrm{Cepheids}",
    "ground_offset": r"\Delta m_\mathrm{ground}",
    "parallax_offset": r"\delta_\varpi",
    "offset_G11": r"\Delta\delta_{\varpi,11}",
    "offset_G13": r"\Delta\delta_{\varpi,13}",
    "offset_colour": r"\delta_{\varpi,\mathrm{colour}}",
    "bright_stars": r"s_\mathrm{bright}",
    "f_parallax": r"f_\varpi",
    "f_arm": r"f_\mathrm{arm}",
    "sigma_arm": r"\sigma_\mathrm{arm}",
    "sigma_int": r"\sigma_\mathrm{int}",
    "photometric_offset": r"\Delta m",
    "outlier_shift": r"\Delta_\mathrm{out}",
    "mu": r"\mu",
    "mu_logP": r"\mu_{\log P}",
    "sigma_logP": r"\sigma_{\log P}",
    "mu_OH": r"\mu_\mathrm{[O/H]}",
    "sigma_OH": r"\sigma_\mathrm{[O/H]}",
    "mW": "m^W",
    "mW_min": r"m^W_\mathrm{min}",
    "mW_max": r"m^W_\mathrm{max}",
    "parallax": r"\varpi",
    "parallax_min": r"\varpi_\mathrm{min}",
    "logP": r"\log P",
}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}"}
_LATEX |= {">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$", "µ": r"$\mu$", "σ": r"$\sigma$", "−": "$-$"}
_LATEX |= {character: "\\" + character for character in "&%$#_{}"}
_LATEX |= {
    "–": "--",
    "—": "---",
    "’": "'",
    "‘": "`",
    "°": r"$^\circ$",
    "×": r"$\times$",
    "²": "$^2$",
    "ß": r"\ss{}",
    "ϖ": r"$\varpi$",
}
_LATEX |= {
    letter: f"\\{name}{{}}"
    for letter, name in zip("øØæÆœŒłŁ", ["o", "O", "ae", "AE", "oe", "OE", "l", "L"], strict=True)
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau "
    "upsilon phi chi psi omega"
)
_LATEX |= {chr(0x3B1 + i): f"$\\{name}$" if name != "o" else "$o$" for i, name in enumerate(_GREEK.split())}
_LATEX |= {c: f"$\\{unicodedata.name(c).split()[-1].title().replace('Lamda', 'Lambda')}$" for c in "ΓΔΘΛΞΠΣΥΦΨΩ"}
_LATEX |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True))


def _latex_character(character: str) -> str:
    """Return a character as plain pdflatex can typeset it, or as its code point if pdflatex cannot."""
    if character in _LATEX or (character.isascii() and character.isprintable()):
        return _LATEX.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFKD", character))
    if letter != character and not marks:
        return _latex_character(letter)
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return " " if character.isspace() else f"(U+{ord(character):04X})"


def latex_text(text: str) -> str:
    return "".join(map(_latex_character, unicodedata.normalize("NFC", text)))


def with_minus_signs(text: str) -> str:
    """Return numbers written as text with true minus signs in place of their hyphens."""
    return text.replace("-", "−")


def plot_text(text: str) -> str:
    """Escape text for matplotlib, which reads $ as mathematics and omits legend labels that start with _."""
    return re.sub("^_", " _", text.replace("$", r"\$"))


class Notation(NamedTuple):
    """The band, the pivot in log P and the metallicity scale that appear in the parameters' symbols."""

    band: str = ""
    pivot: float = 1.0
    metallicity: str = "[O/H]"


CEPHEID_NOTATION = Notation()


def _words_and_symbol(name: str, notation: Notation) -> tuple[str, str]:
    """Split a parameter's name, such as `C22.sigma_int`, into plain words and a LaTeX symbol."""
    owner, _, key = name.rpartition(".")
    if name in ("M_W", AT_SOLAR_IRON):
        band = f"{notation.band}," if notation.band.isascii() and notation.band.isalpha() else ""
        subscript = f"{band}{notation.pivot:g}"
        return "", f"$M^W_{subscript if len(subscript) == 1 else f'{{{subscript}}}'}$" + name.removeprefix("M_W")
    if key not in _SYMBOLS:
        return name, ""
    return f"{owner} " if owner else "", f"${_SYMBOLS[key]}$".replace("[O/H]", notation.metallicity.replace("−", "-"))


def plot_label(name: str, unit: str = "", notation: Notation = CEPHEID_NOTATION) -> str:
    words, symbol = _words_and_symbol(name, notation)
    return plot_text(words) + symbol + (f" [{plot_text(unit)}]" if unit else "")


def latex_name(name: str, notation: Notation = CEPHEID_NOTATION) -> str:
    words, symbol = _words_and_symbol(name, notation)
    return latex_text(words) + symbol


def latex_label(name: str, unit: str, notation: Notation) -> str:
    """Return a parameter's label for GetDist, which typesets the whole label in math mode."""
    words, symbol = _words_and_symbol(name, notation)
    words = re.sub(r"[^A-Za-z0-9.]", r"\\,", words)
    unit = re.sub(r"[^A-Za-z0-9./µ²]", r"\\,", unit)  # the unit may contain a user's column name
    units = r"\,[\mathrm{" + unit.replace("µ", r"\mu ") + "}]" if unit else ""
    return (rf"\mathrm{{{words}}}" if words else "") + symbol.strip("$") + units
