"""Parameters' symbols, and users' words made safe for LaTeX and for plots."""

import re

_SYMBOLS = {
    "M_W": r"M^W_{H,1}",
    "b_W": "b_W",
    "Z_W": "Z_W",
    "c_W": "c_W",
    "H0": "H_0",
    "parallax_offset": r"\delta_\varpi",
    "f_parallax": r"f_\varpi",
    "f_arm": r"f_\mathrm{arm}",
    "sigma_arm": r"\sigma_\mathrm{arm}",
    "sigma_int": r"\sigma_\mathrm{int}",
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


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def plot_text(text: str) -> str:
    """matplotlib reads dollars as mathematics, and leaves out of a legend whatever starts with an underscore."""
    return re.sub("^_", " _", text.replace("$", r"\$"))


def _parts(name: str) -> tuple[str, str]:
    """The words and the symbol of a name such as `C22.sigma_int`."""
    owner, _, key = name.rpartition(".")
    return ((f"{owner} " if owner else ""), f"${_SYMBOLS[key]}$") if key in _SYMBOLS else (name, "")


def plot_label(name: str, unit: str = "") -> str:
    words, symbol = _parts(name)
    return plot_text(words) + symbol + (f" [{unit}]" if unit else "")


def latex_name(name: str) -> str:
    words, symbol = _parts(name)
    return latex_text(words) + symbol


def latex_label(name: str, unit: str) -> str:
    """For GetDist, which sets a whole label as mathematics."""
    words, symbol = _parts(name)
    words = re.sub(r"[^A-Za-z0-9.]", r"\\,", words)
    units = r"\,[\mathrm{" + unit.replace("µ", r"\mu ") + "}]" if unit else ""
    return (rf"\mathrm{{{words}}}" if words else "") + symbol.strip("$") + units
